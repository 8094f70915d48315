"""Modules whose physical numbers may be floats, tensors or parameters."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from . import readings
from .checks import Number, Range, values_of, warn_if_stale
from .eager import eager
from .per_rank import PerRank
from .warnings import GradientWarning

BOLTZMANN = 1.380649e-23  # J/K, exact in the SI

# exp of a logarithm within these limits is positive and finite in float32.
LOG_LIMIT = 85.0


@eager
def on_host(value: Number) -> Tensor:
    """A number as a float64 CPU tensor, still differentiable. Constants are formed this way."""
    if not isinstance(value, Tensor):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    if value.dtype == torch.float64:
        return value.cpu()
    if (logarithm := readings.logarithms.get(value)) is not None:
        # In SI units the derivative by the value may not fit float32. That by its logarithm does.
        logarithm = logarithm.cpu().double()
        return value.detach().cpu().double() * (logarithm - logarithm.detach()).exp()
    wide = value.cpu().double()
    if wide.requires_grad:
        wide.register_hook(partial(_warn_if_lost, value.dtype, wide.detach()))
    return wide


def as_array(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        if isinstance(value, list | tuple) and any(isinstance(x, Tensor) for x in value):
            return torch.stack([on_host(as_array(name, x)) for x in value])
        return torch.from_numpy(np.asarray(value).astype(np.float64, casting="same_kind"))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a tensor, an array or a list of real numbers, with rows of one "
            f"length, got {value!r:.80}."
        ) from None


def _warn_if_lost(dtype: torch.dtype, value: Tensor, gradient: Tensor | None) -> None:
    """Warn only if the number's unit is the cause. Else a tiny gradient is mere rounding."""
    if gradient is None or not gradient.numel():
        return
    largest, limits = float(values_of(gradient).abs().max()), torch.finfo(dtype)
    if 100 * limits.eps * limits.tiny <= largest <= limits.max:
        return
    if limits.tiny < largest * float(values_of(value).abs().max()) < limits.max:
        warnings.warn(
            f"The gradient of a {dtype} number is {largest:.3g}, which that dtype cannot hold. "
            "Give the number as a float64 tensor, train its logarithm with learn(), or rescale "
            "the loss.",
            GradientWarning,
            stacklevel=2,
        )


def describe(value: Number) -> str:
    if isinstance(value, Tensor):
        values = values_of(value)
        if values.is_meta or values.numel() > 6:
            return f"tensor{list(values.shape)}"
        if values.ndim:
            return f"({', '.join(f'{x:g}' for x in values.flatten().tolist())})"
        value = values
    return f"{float(value):g}"


class Physical(PerRank, readings.WritesBack):
    """Holds the numbers named in `_ranges`. Those in `_optional` may be None.

    A float is a plain attribute, and a Parameter is registered. A positive number that is being
    learned is stored as the parameter `log_<name>`.

    Any other tensor is a buffer. One that needs a gradient stays the caller's: `.to()` would cut it
    off from its optimiser, so it is converted at each use instead.
    """

    _ranges: ClassVar[dict[str, Range]] = {}
    _optional: ClassVar[tuple[str, ...]] = ()
    _arrays: ClassVar[tuple[str, ...]] = ()  # whose axes are not batch axes; `_numbers` skips them

    def __init__(self) -> None:
        super().__init__()
        # A format is an empty tensor with the dtype and device that `.to()` asked for.
        self._format: Tensor | None = None
        # By name: each buffer that `.to()` left as it was, and its format.
        self._unconverted: dict[str, tuple[Tensor, Tensor]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._ranges:
            super().__setattr__(name, value)
            return
        if value is not None or name not in self._optional:
            self._ranges[name].check(name, value)
        if self._is_parametrized(name):
            object.__setattr__(self, name, torch.as_tensor(value).to(getattr(self, name)))
        elif (source := readings.source_of(self, name, value)) is not None:
            self._put_back(name, value, source)
        elif isinstance(value, nn.Parameter):
            self._forget(name)
            self._parameters[name] = value
        elif isinstance(value, Tensor):
            self._forget(name)
            self._buffers[name] = value
        else:
            self._forget(name)
            self.__dict__[name] = None if value is None else float(value)

    def _put_back(self, name: str, value: Tensor, source: Tensor) -> None:
        """`gas.diameter *= 2` and `functional_call` assign what they have read."""
        readings.write_back(self, name)
        if self._is_parametrized(f"log_{name}"):
            return
        self._forget(name)
        if isinstance(source, nn.Parameter):
            self._parameters[f"log_{name}"] = source
        else:
            self._buffers[name] = source
            self._unconverted[name] = source, value.detach().new_empty(0)

    def __getattr__(self, name: str) -> Any:
        if name in self._ranges and name not in self._parameters:
            return self._read(name)
        return super().__getattr__(name)

    @eager
    def _read(self, name: str) -> Tensor:
        readings.write_back(self, name)
        if (source := self._buffers.get(name)) is not None:
            if (wanted := self._wanted_format(name)) is None:
                return source
            warn_if_stale(name, source)
            value = source.to(wanted)
            return readings.remember(self, name, value, source, lambda value: value)
        if self._is_parametrized(name):  # It raised AttributeError. Run it again, to show that.
            return self.get_submodule("parametrizations").get_submodule(name)()
        if not self._has(name):
            return super().__getattr__(name)
        source = getattr(self, f"log_{name}")
        logarithm = source.clamp(-LOG_LIMIT, LOG_LIMIT)
        value = logarithm.exp()
        readings.logarithms[value] = logarithm
        return readings.remember(self, name, value, source, partial(_logarithm, name))

    def _wanted_format(self, name: str) -> Tensor | None:
        """None also for a tensor that `functional_call` has put in the buffer's place."""
        tensor, wanted = self._unconverted.get(name, (None, None))
        return wanted if tensor is self._buffers[name] else None

    def __delattr__(self, name: str) -> None:
        if name in self._ranges and self._has(name):
            self._forget(name)
        else:
            super().__delattr__(name)

    def _is_parametrized(self, name: str) -> bool:
        return name in (self._modules.get("parametrizations") or ())  # type: ignore[operator]

    def _is_learned(self, name: str) -> bool:
        stored = (name, f"log_{name}")
        return any(each in self._parameters or self._is_parametrized(each) for each in stored)

    def _has(self, name: str) -> bool:
        """Whether the number has a value. Unlike `hasattr`, this hides no error."""
        if self.__dict__.get(name) is not None or self._buffers.get(name) is not None:
            return True
        is_pruned = f"log_{name}" in self.__dict__
        return is_pruned or self._is_learned(name)

    def _forget(self, name: str) -> None:
        if self._is_parametrized(f"log_{name}"):
            raise ValueError(
                f"{name} cannot be replaced while log_{name} has a parametrization. Assign to "
                f"log_{name}, or call torch.nn.utils.parametrize.remove_parametrizations first."
            )
        stores: Any = (self.__dict__, self._parameters, self._buffers, self._unconverted)
        for store in stores:
            store.pop(name, None)
        self._parameters.pop(f"log_{name}", None)

    def _numbers(self, prefix: str = "") -> Iterator[tuple[str, Number, Range]]:
        """The numbers of this module and of those inside it."""
        for path, module in self.named_modules(prefix=prefix):
            if isinstance(module, Physical):
                for name, allowed in module._ranges.items():
                    if name not in module._arrays and module._has(name):
                        yield f"{path}.{name}" if path else name, getattr(module, name), allowed

    def _like(self) -> Tensor:
        """An empty tensor with the dtype and device for a new parameter."""
        if self._format is not None and not self._format.is_meta:
            return self._format
        # A module on "meta" may have been given real tensors since.
        like = torch.empty(0) if self._format is None else self._format
        tensors = itertools.chain(self.parameters(), self.buffers(recurse=False))
        return like.new_empty(0, device=next((tensor.device for tensor in tensors), like.device))

    def _learn(self, name: str, value: Tensor, logarithmic: bool) -> None:
        self._forget(name)
        if logarithmic:
            name, value = f"log_{name}", _logarithm(name, value.detach())
        self._parameters[name] = nn.Parameter(
            value.detach().clone(memory_format=torch.contiguous_format)
        )

    def learn(self, *names: str) -> Self:
        """Turn the named numbers into parameters, and return the module.

        A positive number is stored as its logarithm. So it stays positive, and a learning rate
        of 0.01 moves it by about 1 %, whatever its unit. Call this before making the optimiser.
        """
        for name in names:
            if name not in self._ranges:
                raise ValueError(
                    f"{type(self).__name__} has no number {name!r} to learn. "
                    f"Choose from: {', '.join(self._ranges) or 'none'}."
                )
            if self._is_learned(name):
                continue
            if not self._has(name):
                raise ValueError(
                    f"{name} has no value to start from. Set it first; for a pair of species, "
                    f"use mixture.learn({name!r}, pair=...)."
                )
            value, like = getattr(self, name), self._like()
            dtype = torch.promote_types(like.dtype, torch.float32)
            if not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=dtype, device=like.device)
            value = value if value.is_floating_point() else value.to(dtype)
            self._learn(name, value, self._ranges[name].is_scale)
        return self

    def extra_repr(self) -> str:
        with torch.no_grad():
            present = filter(self._has, self._ranges)
            return ", ".join(f"{name}={describe(getattr(self, name))}" for name in present)

    def _own_buffer_names(self) -> set[str]:
        numbers = [name for name in self._ranges if name not in self._parameters]
        originals = [f"parametrizations.{name}.original" for name in numbers]
        return {*self._buffers, *numbers, *originals} - dict(self.named_parameters()).keys()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._format = fn(self._like())
        unconverted: dict[str, tuple[Tensor, Tensor]] = {}
        for name, tensor in self._buffers.items():
            if name in self._ranges and tensor is not None:
                before = self._wanted_format(name)
                wanted = fn(tensor.detach().new_empty(0) if before is None else before)
                differs = (wanted.dtype, wanted.device) != (tensor.dtype, tensor.device)
                if differs and (tensor.requires_grad or before is not None):
                    unconverted[name] = tensor, wanted
        self._unconverted = unconverted
        self._buffers.update(dict.fromkeys(unconverted))
        try:
            return super()._apply(fn, recurse)
        finally:
            self._buffers.update({name: tensor for name, (tensor, _) in unconverted.items()})

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, (_, wanted) in self._unconverted.items():
            destination[prefix + name] = destination[prefix + name].to(wanted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_format": None, "_unconverted": {}} | state)  # 0.1.0 had neither.


def _logarithm(name: str, value: Tensor) -> Tensor:
    if not value.is_meta and not (values_of(value) >= 0).all():
        raise ValueError(
            f"{name} is learned through its logarithm, so it cannot be {describe(value)}. "
            "Keep it positive."
        )
    return value.log().clamp_min(-LOG_LIMIT)
