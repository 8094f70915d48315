"""What a flow's outputs are formed from, and how it is saved: as plain values, with a version."""

from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from . import released
from .checks.float_range import as_output

_VERSION = 1


@dataclass(frozen=True)
class Setting:
    """What a result must know of its run. Tensors are float64 on the host."""

    size: tuple[float, ...]
    cells: tuple[int, ...]
    origin: tuple[float, ...]
    walls: dict[str, tuple[int, tuple[int, ...]]]  # each one's first element, and its shape
    backs: dict[str, Tensor]  # a body's two-sided elements, whose backs follow all its fronts
    density: Tensor  # (C,) that one particle gives its cell
    flux: Tensor  # (F,) that one particle in each step gives its element
    area: Tensor  # (F,)
    normal: Tensor  # (F, 3) into the gas
    has_torque: bool  # false if it was saved by a release that tallied none
    dt: float
    steps: int
    window_ends: list[int]
    window_length: int
    names: tuple[str, ...]
    boltzmann: float
    freedom: Tensor  # (S, 2)
    quanta: Tensor  # (S, ladders)
    centre: Tensor  # (3,) the velocity that cells were tallied about
    like: Tensor  # empty, with the outputs' dtype and device
    # Each body's surface as the run saw it, in the grid's frame.
    vertices: dict[str, Tensor] = field(default_factory=dict)
    elements: dict[str, Tensor] = field(default_factory=dict)

    @property
    def has_molecules(self) -> bool:
        return self.quanta.shape[1] > 0


@dataclass(frozen=True)
class Means:
    """Tallies of windows. Any leading dimensions come before the rows."""

    setting: Setting
    cells: Tensor  # (..., C·S, terms) per volume
    faces: Tensor  # (..., F·S, terms) per area and time
    crowds: Tensor  # (..., rows, terms) as they were summed
    masses: Tensor  # (S,)
    only: int | None = None  # the one species that is meant
    is_error: bool = False  # then each entry of the first dimension lacks one block of steps
    ledger: Tensor | None = None  # see `float_range`; it is not saved

    @property
    def species(self) -> slice:
        return slice(None) if self.only is None else slice(self.only, self.only + 1)

    def finish(self, values: Tensor) -> Tensor:
        """The last thing done to each output."""
        if self.is_error:  # by the jackknife
            values = ((len(values) - 1) * values.var(0, correction=0)).sqrt()
        return as_output(values, self.setting.like, self.ledger)


class Outputs:
    """Holds `Means`, and otherwise only what a default `torch.load` accepts."""

    def __init__(self, means: Means) -> None:
        self._means = means

    def __init_subclass__(cls) -> None:
        torch.serialization.add_safe_globals([cls])

    def __copy__(self) -> Self:
        """Unlike a saved one, it keeps its gradient."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        means = vars(self._means) | {"setting": vars(self._means.setting)}
        del means["ledger"]
        means |= {name: x.detach() for name, x in means.items() if isinstance(x, Tensor)}
        return vars(self) | {"_means": means, "version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state) if "version" in state else released.upgraded(state)
        if (version := state.pop("version")) > _VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this torch_dsmc "
                f"reads up to format {_VERSION}. Upgrade torch_dsmc."
            )
        state = _on_host(state)
        setting = Setting(**state["_means"]["setting"])
        vars(self).update(state, _means=Means(**state["_means"] | {"setting": setting}))


def _on_host(saved: dict[str, Any]) -> dict[str, Any]:
    """`map_location` may have moved all tensors, and is meant for the outputs only."""
    moved: dict[str, Any] = {k: _on_host(x) for k, x in saved.items() if isinstance(x, dict)}
    moved |= {k: x.cpu() for k, x in saved.items() if isinstance(x, Tensor) and k != "like"}
    return saved | moved
