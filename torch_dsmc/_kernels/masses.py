"""The tensor that `Mixture.mass` returns: on the host, read-only, and indexed from any device."""

from typing import Any

import torch
from torch import Tensor


def read_only(masses: Tensor) -> Tensor:
    if torch.func.debug_unwrap(masses) is not masses:  # A transform's wrapper has no subclasses.
        return masses
    result = masses.as_subclass(_Masses)
    result.is_read_only = True
    return result


class _Masses(Tensor):
    """Like a Parameter, it gives plain tensors in all operations. Its copies are plain too."""

    is_read_only = False

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        guarded = [x for x in (*args, *kwargs.values()) if isinstance(x, cls) and x.is_read_only]
        with torch._C.DisableTorchFunctionSubclass():
            if func is Tensor.copy_ and not args[0].ndim:
                guarded = []  # `load_state_dict` does this to a module that was given one mass.
            before = [x.tolist() for x in guarded]
            result = func(*args, **kwargs)
            if before != [x.tolist() for x in guarded]:
                raise RuntimeError(
                    "mixture.mass is a copy of the species' masses, so changing it in place has no "
                    "effect. Change a species' own, mixture[name].mass, or work on a .clone()."
                )
        return result

    @property
    def data(self) -> Tensor:  # type: ignore[override]
        return read_only(super().detach())

    def __getitem__(self, index: Any) -> Tensor:
        parts = index if isinstance(index, tuple) else (index,)
        if all(isinstance(part, int) for part in parts):
            return read_only(super().__getitem__(index))
        devices = [part.device for part in parts if isinstance(part, Tensor) and not part.is_cpu]
        if not devices:
            return super().__getitem__(index)
        chosen = super().__getitem__(tuple(x.cpu() if isinstance(x, Tensor) else x for x in parts))
        try:
            return chosen.to(devices[0])
        except TypeError:  # The device has no float64.
            return chosen.float().to(devices[0])

    def detach(self) -> Tensor:  # nn.Parameter insists on the same class.
        return super().detach().as_subclass(_Masses)

    def _plain(self) -> Tensor:
        return super().detach().requires_grad_(self.requires_grad)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        copy = memo[id(self)] = super().detach().clone().requires_grad_(self.requires_grad)
        return copy

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.view_as(self))

    def __format__(self, specification: str) -> str:
        return format(self.view_as(self), specification)
