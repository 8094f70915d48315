"""The exact volume that a closed surface leaves open in each cell.

By the divergence theorem, a solid is the sum of the prisms under its elements, which count as
negative where the normal points down. Each element is cut into a piece for each cell. The piece's
prism fills part of that cell, and the whole height of those under it.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from .topology import cone_volumes

_ROUNDING = 1e-11  # A cell that is within this share of being open or shut, is.


def open_volumes(
    corners: np.ndarray, low: Sequence[float], size: Sequence[float], cells: Sequence[int]
) -> np.ndarray:
    """Shape (C,), from `corners` (F, D, D) that are wound as in `Shape`, and may leave the box."""
    spacing = np.divide(size, cells)
    polygons = (corners - np.asarray(low)) / spacing  # Cells are now unit cubes.
    if len(cells) == 2:  # A segment is a rectangle, in one layer of cells.
        polygons = np.pad(polygons[:, [0, 0, 1, 1]], ((0, 0), (0, 0), (1, 0)))
        polygons[:, 1:3, 0], cells = 1, (1, *cells)

    slabs = (cells[0], cells[1], cells[2] + 1)  # The last one holds all that is above the box.
    planes = [np.arange(count + 1.0) for count in slabs]
    planes[2][-1] = np.inf
    cell = np.zeros(len(polygons), np.int64)
    for axis in range(3):
        polygons, source, slab = _sliced(polygons, axis, planes[axis])
        cell = cell[source] * slabs[axis] + slab

    arms = polygons - polygons[:, :1]
    a, b = arms[:, :-1], arms[:, 1:]
    shadows = (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2  # of a fan of triangles
    heights = (polygons[:, 0, 2] - slab)[:, None] + (a[..., 2] + b[..., 2]) / 3
    shadow, own = (
        np.bincount(cell, each.sum(1), math.prod(slabs)).reshape(slabs)
        for each in (shadows, shadows * heights)
    )
    solid = own[..., :-1] + shadow[..., :0:-1].cumsum(2)[..., ::-1]
    is_vessel = bool(cone_volumes(torch.tensor(corners)).sum() < 0)
    share = (0.0 if is_vessel else 1.0) - solid.ravel()
    share[share < _ROUNDING], share[share > 1 - _ROUNDING] = 0, 1
    return share * spacing.prod()


def _sliced(
    polygons: np.ndarray, axis: int, planes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces of convex polygons between neighbouring planes, each with its source and slab."""
    first = planes.searchsorted(polygons[..., axis].min(1), "right") - 1
    last = np.maximum(first, planes.searchsorted(polygons[..., axis].max(1)) - 1)
    is_whole = first == last
    first, last = np.maximum(first, 0), np.minimum(last, len(planes) - 2)
    counts = np.maximum(last - first + 1, 0)
    source = np.arange(len(polygons)).repeat(counts)
    slab = np.arange(len(source)) + (first + counts - counts.cumsum())[source]

    # Two planes add at most two corners. Spare ones repeat the first.
    pieces = polygons[source][:, [*range(polygons.shape[1]), 0, 0]]
    cut = np.flatnonzero(~is_whole[source])
    start = polygons[source[cut]]
    edge = np.roll(start, -1, 1) - start
    begins, ends = start[..., axis], np.roll(start[..., axis], -1, 1)
    low, high = planes[slab[cut], None], planes[slab[cut] + 1, None]
    enters, leaves = begins.clip(low, high), ends.clip(low, high)
    rise = np.where(begins == ends, 1, ends - begins)
    points = np.stack(
        [start + edge * ((x - begins) / rise)[..., None] for x in (enters, leaves)], 2
    )
    points[..., axis] = np.stack([enters, leaves], 2)

    is_within = (np.minimum(begins, ends) <= high) & (np.maximum(begins, ends) >= low)
    is_corner = np.stack([is_within & edge.any(2), is_within & (leaves != ends)], 2)
    flat = (len(cut), 2 * polygons.shape[1])
    is_corner, points = is_corner.reshape(flat), points.reshape(*flat, 3)
    order = (~is_corner).argsort(1, kind="stable")[:, : pieces.shape[1]]
    order = np.where(np.take_along_axis(is_corner, order, 1), order, order[:, :1])
    pieces[cut] = np.take_along_axis(points, order[..., None], 1)
    return pieces, source, slab
