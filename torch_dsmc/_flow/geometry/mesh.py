"""The cells: where each is, and tables of what collisions and outputs must know of it."""

import math
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import Scalar
from ..events.each import whole
from ..grid import Grid


class Mesh(NamedTuple):
    """Cells are numbered with the last axis running fastest. Tuples are padded to three axes.

    Within a run, positions are measured from the box's lower corner.
    """

    axes: int
    size: tuple[float, ...]
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    wraps: tuple[bool, ...]  # whether a flight passes the faces in one go; among bodies it stops
    volume: Any  # (C,) that is open to the gas
    weight: Any  # (C,) the molecules that a particle stands for


def make_mesh(grid: Grid, named_faces: Container[str], weight: float, real: Any) -> Mesh:
    """The size is rounded to `real`, the positions' type, so that one can lie on a face."""
    missing, count = 3 - len(grid.cells), math.prod(grid.cells)
    largest = float(np.finfo(real).max)  # A run refuses far less, and says why.
    periodic = tuple(face not in named_faces for face in grid.faces[::2]) + (True,) * missing
    return Mesh(
        axes=len(grid.cells),
        size=tuple(float(real(min(length, largest))) for length in grid.size) + (1.0,) * missing,
        cells=grid.cells + (1,) * missing,
        periodic=periodic,
        wraps=periodic,
        volume=np.full(count, grid.cell_volume, np.float64),
        weight=np.full(count, weight, np.float64),
    )


def extents(grid: Grid, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower corners and the widths of these cells, shape (n, D) each."""
    indices = np.array(np.unravel_index(cell, grid.cells or (1,)))[: len(grid.cells)].T
    return indices * np.array(grid.spacing), np.full(indices.shape, grid.spacing)


def place_along(x: Scalar, density: Scalar, last: Scalar) -> Scalar:
    """Its whole part is the index along an axis with so many cells per length."""
    return (x * density).clamp(0, last)


def index_along(mesh: Mesh, axis: int, x: Scalar) -> Any:
    count = mesh.cells[axis]
    return whole(place_along(x, count / mesh.size[axis], count - 1.0))


def cell_at(mesh: Mesh, position: Tensor) -> Tensor:
    """From shape (D, n)."""
    cell = position.new_zeros(position.shape[1], dtype=torch.int64)
    for axis, x in enumerate(position):
        cell = cell * mesh.cells[axis] + index_along(mesh, axis, x)
    return cell
