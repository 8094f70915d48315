"""The box and its cells."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support import checks

AXES = "xyz"


@dataclass(frozen=True, init=False)
class Grid:
    """A box with 0 to 3 axes of equal cells. `Grid()` is a uniform gas.

    The box is one unit long in each missing direction. Velocities always have three components.

    Args:
        size: The length of each axis.
        cells: The number of cells along each.
        origin: The box's lower corner: one number, or one for each axis.

    >>> grid = td.Grid(size=[1.0], cells=[4])
    >>> grid.faces, grid.centres("x")
    (('x-', 'x+'), tensor([0.1250, 0.3750, 0.6250, 0.8750]))
    """

    size: tuple[float, ...]
    cells: tuple[int, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        size: Iterable[float] = (),
        cells: Iterable[int] = (),
        *,
        origin: Iterable[float] | float = 0,
    ) -> None:
        lengths, counts = _listed("size", size), _listed("cells", cells)
        if len(lengths) != len(counts) or len(lengths) > 3:
            raise ValueError(
                f"size and cells must list the same 0 to 3 axes, got size={size!r} and "
                f"cells={cells!r}. Give one length and one number of cells for each axis."
            )
        lengths = [constant("size", length, checks.POSITIVE) for length in lengths]
        counts = [checks.whole_number("Each of cells", count, least=1) for count in counts]
        object.__setattr__(self, "size", tuple(lengths))
        object.__setattr__(self, "cells", tuple(counts))
        corner = _listed("origin", origin) if _is_listed(origin) else [origin] * len(counts)
        if len(corner) != len(counts):
            raise ValueError(
                f"origin must be one number, or one for each of the {len(counts)} axes, got "
                f"{origin!r}."
            )
        corner = [constant("origin", x, checks.FINITE) for x in corner]
        object.__setattr__(self, "origin", tuple(corner))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"origin": (0.0,) * len(state["size"])} | state)  # 0.1.0 had none.

    def __repr__(self) -> str:
        moved = f", origin={self.origin}" if any(self.origin) else ""
        return f"Grid(size={self.size}, cells={self.cells}{moved})"

    @property
    def faces(self) -> tuple[str, ...]:
        """Their names, in the order of the axes."""
        return tuple(axis + side for axis in AXES[: len(self.cells)] for side in "-+")

    @property
    def spacing(self) -> tuple[float, ...]:
        """A cell's length along each axis."""
        return tuple(length / count for length, count in zip(self.size, self.cells, strict=True))

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    def centres(self, axis: str = "x") -> Tensor:
        """The coordinates of the cells' centres along an axis."""
        index = AXES.index(checks.one_of("axis", axis, tuple(AXES[: len(self.cells)])))
        return (torch.arange(self.cells[index]) + 0.5) * self.spacing[index] + self.origin[index]

    def face_cells(self, face: str) -> tuple[int, ...]:
        """The shape of a face's cells: the grid's, without the face's own axis."""
        axis = self.faces.index(checks.one_of("face", face, self.faces)) // 2
        return self.cells[:axis] + self.cells[axis + 1 :]


torch.serialization.add_safe_globals([Grid])


def constant(name: str, value: Any, allowed: checks.Range) -> float:
    """One number that no score reaches."""
    allowed.check(name, value)
    if not isinstance(value, Tensor):
        return float(value)
    if checks.needs_gradient(value):
        raise ValueError(
            f"{name} needs a gradient, which a Flow cannot give: it changes no probability. "
            f"Pass {name}.detach(), and take differences for that derivative."
        )
    if value.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(value.shape)}. Pick one.")
    return float(checks.values_of(value))


def _is_listed(values: Any) -> bool:
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) != 0


def _listed(name: str, values: Any) -> list[Any]:
    if not _is_listed(values):
        raise TypeError(f"{name} must list a number for each axis, got {values!r}. Use [{values}].")
    return list(values)
