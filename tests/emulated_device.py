"""A stand-in for a second device, named "gpu", that keeps an accelerator's rules on the CPU.

Inside `with emulate() as device:`, `.to("gpu")` works, while mixing devices and `.numpy()` raise.
It shows where tensors are and when the host would wait; it says nothing about a real GPU's speed
or arithmetic. Torch cannot forget a device, so use it in a process of its own: `run_on_device`.
"""

import textwrap
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
from helpers import run_python
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITING = {
    *("_local_scalar_dense", "_linalg_check_errors"),
    *("nonzero", "masked_select", "equal", "allclose"),
}
_FREE = {
    "detach",
    "_unsafe_view",
    "lift_fresh",
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}

_generator = torch.Generator()


def run_on_device(code, **rules):
    """Run a script inside `emulate(**rules)`, which it sees as `device`. Returns its output."""
    script = f"""
        import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})
        import torch, torch_dsmc as td
        from emulated_device import emulate
        with emulate(**{rules!r}) as device:
            exec(sys.argv[1])
    """
    return run_python(script, textwrap.dedent(code))


@contextmanager
def emulate(float64=True):
    """`float64=False` is Apple's rule. Products round to TF32 where torch allows CUDA that."""
    _register()
    with (
        patch.object(DeviceTensor, "device_rules", Device(float64)) as device,
        patch("torch.tensor", _through_the_host(torch.tensor)),
        patch("torch.as_tensor", _through_the_host(torch.as_tensor)),
        patch("torch.Generator", _HostGenerator),
        torch.autograd.set_multithreading_enabled(False),
        device,
    ):
        yield device


class DeviceTensor(torch.Tensor):
    """Says that it is on the device, and holds its values in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    device_rules = None

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not cls.device_rules.float64:
            raise TypeError("The device has no float64.")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=torch.device("gpu", 0), **layout
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return cls.device_rules.__torch_dispatch__(operation, types, args, kwargs)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert gpu:0 device type tensor to numpy")
        return self.detach().cpu().numpy()

    def new_tensor(self, data, *, dtype=None, device=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device or self.device)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"{self.host!r} on gpu:0"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __deepcopy__(self, memo):
        rebuild, arguments = self.__reduce_ex__(None)
        copy = memo[id(self)] = rebuild(*arguments)
        return copy

    def __reduce_ex__(self, protocol):
        return _rebuilt, (self.host.detach(), self.requires_grad, getattr(self, "_is_param", False))


def _rebuilt(host, requires_grad, is_parameter):
    tensor = DeviceTensor(host.clone()).requires_grad_(requires_grad)
    tensor._is_param = is_parameter
    return tensor


torch.serialization.add_safe_globals([_rebuilt])


class Device(TorchDispatchMode):
    """`counts` tallies "kernels", "waits", "uploads" and "non-blocking uploads"."""

    def __init__(self, float64):
        super().__init__()
        self.float64, self.counts = float64, Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = []
        _map_tensors(tensors.append, (*args, *kwargs.values()))
        on_host = [x for x in tensors if not isinstance(x, DeviceTensor)]
        reads_device, target = len(on_host) < len(tensors), kwargs.get("device")
        ends_on_device = reads_device if target is None else _is_device(target)
        if not reads_device and not ends_on_device:
            return operation(*args, **kwargs)

        name = operation.overloadpacket.__name__
        if name == "_to_copy" and reads_device != ends_on_device:
            self._count_transfer(ends_on_device, kwargs.get("non_blocking"))
        elif name == "copy_" and on_host:
            self._count_transfer(isinstance(args[0], DeviceTensor), any(args[2:]))
        else:
            if reads_device and on_host:
                _check_mixing(operation, name, args, on_host)
            self._count_operation(operation, name, args)

        host_args = _map_tensors(_values, args)
        host_kwargs = {key: _map_tensors(_values, value) for key, value in kwargs.items()}
        if target is not None:
            host_kwargs["device"] = torch.device("cpu")
        if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            host_args = (*host_args[:-2], *map(_rounded_to_tf32, host_args[-2:]))
        with _own_random_numbers(operation):
            result = operation(*host_args, **host_kwargs)

        changes_shape = torch.Tag.inplace_view in operation.tags
        if operation._schema.is_mutable and not changes_shape:
            return None if result is None else kwargs.get("out", args[0])
        if ends_on_device:
            result = _map_tensors(DeviceTensor, result)
        if changes_shape:
            return return_and_correct_aliasing(operation, args, kwargs, result)
        return result

    def _count_transfer(self, is_upload, non_blocking):
        self.counts["uploads" if is_upload else "waits"] += 1
        self.counts["non-blocking uploads"] += bool(is_upload and non_blocking)

    def _count_operation(self, operation, name, args):
        masked = name in _INDEXING and any(x is not None and x.dtype == torch.bool for x in args[1])
        if masked or name in _WAITING:
            self.counts["waits"] += 1
        elif not (operation.is_view or name in _FREE or torch.Tag.inplace_view in operation.tags):
            self.counts["kernels"] += 1


@contextmanager
def _own_random_numbers(operation):
    """The device's global generator stands in for the host's during one operation."""
    if torch.Tag.nondeterministic_seeded not in operation.tags:
        yield
        return
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(_generator.get_state())
        yield
        _generator.set_state(torch.get_rng_state())


def _check_mixing(operation, name, args, on_host):
    """Host tensors may index a device tensor, and join an operation if they have no dimension."""
    if name in _INDEXING:
        allowed = isinstance(args[0], DeviceTensor)
    else:
        writes_host = operation._schema.is_mutable and not isinstance(args[0], DeviceTensor | list)
        allowed = not writes_host and not any(x.ndim for x in on_host)
    if not allowed:
        raise RuntimeError(
            f"{operation}: Expected all tensors to be on the same device, but found gpu:0 and cpu"
        )


def _map_tensors(change, x):
    if type(x) in (list, tuple):
        return type(x)([_map_tensors(change, item) for item in x])
    return change(x) if isinstance(x, torch.Tensor) else x


def _values(x):
    return x.host if isinstance(x, DeviceTensor) else x


def _is_device(device):
    return device is not None and torch.device(device).type == "gpu"


def _rounded_to_tf32(x):
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _through_the_host(factory):
    """`torch.tensor` writes into new memory directly, which this device does not have."""

    def make(data, dtype=None, device=None, requires_grad=False):
        if device is None and _is_device(default := torch.empty(0).device):
            device = default
        if not _is_device(device):
            tensor = factory(data, dtype=dtype, device=device)
        elif torch.is_tensor(data):
            tensor = data.to("gpu:0", dtype)
        else:
            tensor = factory(data, dtype=dtype, device="cpu").to("gpu:0")
        return tensor.requires_grad_() if requires_grad else tensor

    return make


class _EveryGenerator(type):
    def __instancecheck__(cls, instance):
        return isinstance(instance, torch._C.Generator)

    def __call__(cls, device="cpu"):
        return torch._C.Generator()


class _HostGenerator(metaclass=_EveryGenerator):
    """Stands for `torch.Generator`: one that is made for the device runs on the host."""


class _BackendModule(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, *_):
        return _generator.get_state()

    def set_rng_state(self, state, *_):
        _generator.set_state(state)

    def manual_seed_all(self, seed):
        _generator.manual_seed(seed ^ 0x5EED)  # Not the host's numbers.


@cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(
        "gpu", backend_module=_BackendModule()
    )
