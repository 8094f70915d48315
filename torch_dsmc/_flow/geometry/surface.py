"""What bounds the gas, as one row of elements. A named face has one for each cell beside it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._physics.collision import Vector, dot, plus, times
from ..events.each import vector
from ..grid import Grid
from .mesh import Mesh, extents

# Face 2·axis is the lower one of that axis.
NO_FACE = 6

Frame = tuple[Vector, Vector, Vector]


class Surface(NamedTuple):
    area: Any  # (F,)
    frame: Any  # (F, 9) the unit normal into the gas, and two tangents
    outline: Any  # (F, 9) a corner and the two edges from it; 0 in missing directions
    cell: Any  # (F,) beside it
    boundary: Any  # (F,) which of the grid's faces it belongs to, or NO_FACE + which body

    # A hit on a face is on element first[face] + Σ strides[face, axis]·(index along that axis).
    # The bodies' elements begin at first[NO_FACE]. In 3D they are triangles: half their outline.
    first: Any  # (NO_FACE + 1,)
    strides: Any  # (NO_FACE + 1, 3)

    @property
    def normal(self) -> Any:
        return self.frame[:, :3]


def make_surface(grid: Grid, mesh: Mesh) -> Surface:
    numbers = np.arange(len(mesh.volume)).reshape(mesh.cells)
    cells, strides = [np.zeros(0, np.int64)] * (NO_FACE + 1), np.zeros((NO_FACE + 1, 3), np.int64)
    for face in range(NO_FACE):
        axis, side = divmod(face, 2)
        if not mesh.periodic[axis]:
            beside = numbers.take([-side], axis)
            cells[face] = beside.ravel()
            strides[face] = [math.prod(beside.shape[k + 1 :]) * (k != axis) for k in range(3)]
    counts, cell = np.array([len(each) for each in cells]), np.concatenate(cells)
    boundary = np.repeat(np.arange(len(counts)), counts)
    axes, is_upper, elements = boundary // 2, boundary % 2, np.arange(len(cell))

    corner, widths = (np.pad(x, ((0, 0), (0, 3 - mesh.axes))) for x in extents(grid, cell))
    corner[elements, axes] = is_upper * np.array(mesh.size)[axes]
    edges = [np.eye(3)[(axes + turn) % 3] * widths for turn in (1, 2)]
    return Surface(
        area=widths.prod(1, where=widths > 0) / widths[elements, axes],
        frame=frames_of(np.eye(3)[axes] * (1 - 2 * is_upper)[:, None]),
        outline=np.hstack([corner, *edges]),
        cell=cell,
        boundary=boundary,
        first=counts.cumsum() - counts,
        strides=strides,
    )


def frames_of(normal: np.ndarray) -> np.ndarray:
    """For any unit normals (F, 3). The first tangent is across the axis they have least of."""
    tangent = np.cross(normal, np.eye(3)[np.abs(normal).argmin(1)])
    tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
    return np.hstack([normal, tangent, np.cross(normal, tangent)])


def three_vectors(row: Any) -> Frame:
    """Of a row of `frame` or `outline`."""
    return vector(row, 0), vector(row, 3), vector(row, 6)


def into_frame(frame: Frame, v: Vector) -> Vector:
    """The first component is along the normal."""
    return dot(frame[0], v), dot(frame[1], v), dot(frame[2], v)


def out_of_frame(frame: Frame, v: Vector) -> Vector:
    return plus(plus(times(v[0], frame[0]), times(v[1], frame[1])), times(v[2], frame[2]))
