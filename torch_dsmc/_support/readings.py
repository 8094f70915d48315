"""Attributes that are computed from a stored tensor, such as `diameter` from `log_diameter`.

Each read gives a new plain tensor. Released programs change it in place, as in
`gas.diameter.clamp_(...)`, and torch has no hook for that. So a module remembers its latest
readings, and passes such a change on to the stored tensor before that is used again. Only then
does a read write anything, and all the state for it is in this file.
"""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .eager import eager
from .warnings import GradientWarning

_REMEMBERED = 8

# For the value of a learned number, the logarithm it was computed from.
logarithms = WeakIdKeyDictionary()


class WritesBack(nn.Module):
    """Passes changes on before its stored tensors are handed out, converted, saved or loaded."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("log_"):
            write_back(self, name.removeprefix("log_"))
        return super().__getattr__(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        write_back(self)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *arguments: Any, **options: Any) -> None:
        write_back(self)
        super()._save_to_state_dict(*arguments, **options)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        write_back(self)
        super()._load_from_state_dict(*arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        write_back(self)
        return super().__getstate__()


@dataclass
class _Reading:
    value: Tensor
    source: Tensor
    invert: Callable[[Tensor], Tensor]  # from a value to its source

    def __post_init__(self) -> None:
        self._mark()

    def _mark(self) -> None:
        self._value_then = self.value.detach().clone()
        self._source_then = self.source.detach().clone()
        self._writes = _writes(self.value)

    def write_back(self, name: str) -> None:
        # Values are compared too, because a write through `.data` is not counted.
        changed = not _same(self.value, self._value_then)
        if not changed and _writes(self.value) == self._writes:
            return
        before, is_current = self._value_then, _same(self.source, self._source_then)
        self._mark()
        if not (is_current and self.source.is_leaf):
            warnings.warn(
                f"{name} was changed in place, to no effect: it is computed from a tensor that "
                "has changed since, or is itself computed. Change the stored parameter, or read "
                f"the attribute anew after each optimiser step: module.{name}.clamp_(...).",
                GradientWarning,
                stacklevel=2,
            )
        elif changed:
            with torch.no_grad():
                new, old = (self.invert(value).to(self.source) for value in (self.value, before))
                self.source.copy_(self.source.where(new == old, new))  # The rest keeps its bits.
            self._mark()


# Outside the modules, so that copies and pickles do not hold them.
_readings: WeakKeyDictionary[nn.Module, dict[str, deque[_Reading]]] = WeakKeyDictionary()


def remember(
    module: nn.Module, name: str, value: Tensor, source: Tensor, invert: Callable[[Tensor], Tensor]
) -> Tensor:
    """Note that `value`, which is returned, was computed from `source` as `module.<name>`."""
    if torch.func.debug_unwrap(value) is value and not value.is_meta:
        latest = _readings.setdefault(module, {}).setdefault(name, deque(maxlen=_REMEMBERED))
        latest.append(_Reading(value, source, invert))
    return value


@eager
def write_back(module: nn.Module, name: str | None = None) -> None:
    """Pass on what was done in place to the readings of one attribute, or of all."""
    for each, latest in list(_readings.get(module, {}).items()):
        if name in (None, each):
            for reading in list(latest):
                reading.write_back(each)


def source_of(module: nn.Module, name: str, value: object) -> Tensor | None:
    """The stored tensor, if `value` is a reading of this attribute."""
    latest = list(_readings.get(module, {}).get(name, ()))
    return next((reading.source for reading in latest if reading.value is value), None)


def _writes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _same(now: Tensor, then: Tensor) -> bool:
    if (now.shape, now.dtype, now.device) != (then.shape, then.dtype, then.device):
        return False
    return torch.equal(now, then) or bool(((now == then) | (now.isnan() & then.isnan())).all())
