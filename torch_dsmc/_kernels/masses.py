"""The tensor that `Mixture.mass` returns: on the host, read-only, and indexed from any device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_READ_ONLY = (
    "mixture.mass is a copy of the species' masses, so changing it in place has no effect. Change "
    "a species' own, mixture[name].mass, or work on a .clone()."
)


def read_only(masses: Tensor) -> Tensor:
    if torch.func.debug_unwrap(masses) is not masses:  # A transform's wrapper has no subclasses.
        return masses
    result = masses.as_subclass(_Masses)
    result.is_read_only = True
    return result


class _Masses(Tensor):
    """Like a Parameter, it gives plain tensors in all operations. Its copies are plain too."""

    # A __torch_function__ of its own would keep it out of `torch.compile`.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    is_read_only = False

    @property
    def data(self) -> Tensor:
        return read_only(super().detach()) if self.is_read_only else super().detach()

    @data.setter
    def data(self, values: Tensor) -> None:
        if self.is_read_only:
            raise RuntimeError(_READ_ONLY)
        Tensor.data.__set__(self, values)  # type: ignore[attr-defined]

    def __getitem__(self, index: Any) -> Tensor:
        parts = index if isinstance(index, tuple) else (index,)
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


def _refusing_changes(method: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(self: _Masses, *args: Any, **kwargs: Any) -> Any:
        before = Tensor.detach(self).clone()
        result = method(self, *args, **kwargs)
        if self.is_read_only and not torch.equal(self, before):
            raise RuntimeError(_READ_ONLY)
        return result

    return guarded


_IN_PLACE = [name for name in dir(Tensor) if name.endswith("_") and not name.startswith("_")]
_IN_PLACE += ["__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"]
for _name in _IN_PLACE:
    setattr(_Masses, _name, _refusing_changes(getattr(Tensor, _name)))
