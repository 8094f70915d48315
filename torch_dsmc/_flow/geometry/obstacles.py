"""The bodies' elements as a flight sees them, in float64, and the bins that find those near it."""

from typing import Any, NamedTuple

import numpy as np

# The columns of a plane. With d from CORNER to a point, d·ALONG and d·ACROSS are the point's shares
# of the element's two edges, which may be SLACK beyond it. Above the height FLOOR, a point is on
# the element's side. IS_SOLID is 0 for either side of a thin wall.
CORNER, NORMAL, ALONG, ACROSS, SLACK, FLOOR, IS_SOLID, PLANE_COLUMNS = 0, 3, 6, 9, 12, 13, 14, 15

# The columns of a bin: where its elements begin in `listed`, and the bins to the nearest with any.
FIRST, CLEARANCE = 0, 1

# Neighbours overlap by so many margins, so that no path slips between them.
_OVERLAP = 1000

_BINS_PER_ELEMENT, _LEAST_BINS, _MOST_BINS, _MOST_LISTED = 16, 2**10, 2**21, 2**22
_MOST_CLEARANCE = 16


class Obstacles(NamedTuple):
    """B is the number of the bodies' elements, with each side of a thin wall apart."""

    planes: Any  # (B, PLANE_COLUMNS)
    margin: float  # far above the rounding of a height, and far below any length that matters
    skin: float  # a hit stops so far short of its element, which rounding cannot undo

    # Cubic bins cover what the box holds of the elements.
    low: tuple[float, ...]
    density: float  # bins per length
    counts: tuple[int, ...]
    bins: Any  # (bins + 1, 2)
    listed: Any

    beacons: Any  # (F, 4) a point near each element of the surface, and the solids that hold it


NO_OBSTACLES = Obstacles(
    planes=np.zeros((0, PLANE_COLUMNS)),
    margin=0.0,
    skin=0.0,
    low=(0.0, 0.0, 0.0),
    density=0.0,
    counts=(1, 1, 1),
    bins=np.zeros((2, 2), np.int32),
    listed=np.zeros(0, np.int32),
    beacons=np.zeros((0, 4)),
)


def in_space(points: np.ndarray) -> np.ndarray:
    """With 0 in missing directions."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def outlines_of(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From shape (B, D, D): a corner and the two edges from it (B, 3, 3), and normal times area."""
    outline = np.zeros((len(corners), 3, 3))
    outline[:, : corners.shape[1]] = in_space(corners)
    outline[:, 1 : corners.shape[1]] -= outline[:, :1]
    if corners.shape[1] == 2:
        return outline, np.cross([0, 0, 1], outline[:, 1])
    return outline, np.cross(outline[:, 1], outline[:, 2]) / 2


def planes_of(corners: np.ndarray, is_solid: Any, is_back: Any, margin: float) -> np.ndarray:
    """A point right on a thin wall belongs to its front."""
    outline, vectors = outlines_of(corners)
    normal = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    edge, other = outline[:, 1], outline[:, 2]
    if corners.shape[1] == 2:
        along, across = edge / np.square(edge).sum(1, keepdims=True), 0 * edge
    else:
        twice = 2 * np.linalg.norm(vectors, axis=1, keepdims=True)
        along, across = np.cross(other, normal) / twice, np.cross(normal, edge) / twice
    slack = _OVERLAP * margin * (np.linalg.norm(along, axis=1) + np.linalg.norm(across, axis=1))
    floor = np.where(is_back, margin / 2, -margin / 2)
    return np.column_stack([outline[:, 0], normal, along, across, slack, floor, is_solid])


def covered_bins(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For blocks of bins between two indices (n, axes): each bin's block, and its indices."""
    shape = last - first + 1
    block, number = numbered(shape.prod(1))
    index = np.empty((len(block), first.shape[1]), np.int64)
    for axis in range(first.shape[1]):
        number, index[:, axis] = np.divmod(number, shape[block, axis])
    return block, index + first[block]


def numbered(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """So many entries for each owner: their owners, and their numbers within those."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def by_bin(bin_of: np.ndarray, elements: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each bin's elements begin, and all of them in that order."""
    starts = np.r_[0, np.bincount(bin_of, minlength=bins).cumsum()]
    return starts, elements[np.argsort(bin_of, kind="stable")]


def make_obstacles(
    corners: np.ndarray, planes: np.ndarray, size: np.ndarray, margin: float, skin: float
) -> Obstacles:
    """Without beacons."""
    axes, pad = len(size), 4 * skin + 4 * _OVERLAP * margin
    lows, highs = np.maximum(corners.min(1), 0) - pad, np.minimum(corners.max(1), size) + pad
    in_box = np.flatnonzero((lows <= highs).all(1))
    lows, highs = lows[in_box], highs[in_box]
    low, extent = lows.min(0), highs.max(0) - lows.min(0)
    wanted = np.clip(_BINS_PER_ELEMENT * len(in_box), _LEAST_BINS, _MOST_BINS)
    density = wanted ** (1 / axes) / extent.max()
    while True:
        first, last = (((x - low) * density).astype(np.int64) for x in (lows, highs))
        if (last - first + 1).prod(1).sum() <= max(_MOST_LISTED, 8 * len(in_box)):
            break
        density /= 1.5

    counts, (block, index) = last.max(0) + 1, covered_bins(first, last)
    element = in_box[block]
    offset = low + (index + 0.5) / density - planes[element, CORNER : CORNER + axes]
    normal = planes[element, NORMAL : NORMAL + axes]
    is_cut = np.abs((offset * normal).sum(1)) <= np.abs(normal).sum(1) * (0.5 / density + pad)
    bin_of = np.ravel_multi_index(tuple(index[is_cut].T), tuple(counts))
    starts, listed = by_bin(bin_of, element[is_cut], int(counts.prod()))

    reached = (np.diff(starts) > 0).reshape(counts)
    clearance = np.zeros(reached.shape, np.int32)
    for _ in range(_MOST_CLEARANCE):
        clearance += ~reached
        reached = widened(reached)
    return NO_OBSTACLES._replace(
        planes=planes,
        margin=margin,
        skin=skin,
        low=tuple(in_space(low).tolist()),
        density=float(density),
        counts=(*counts.tolist(), 1)[:3],
        bins=np.column_stack([starts, np.r_[clearance.ravel(), 0]]).astype(np.int32),
        listed=listed.astype(np.int32),
    )


def widened(mask: np.ndarray) -> np.ndarray:
    """By all neighbours, the diagonal ones too."""
    mask = mask.copy()
    for axis in range(mask.ndim):
        along = mask.swapaxes(0, axis)
        along[1:] |= along[:-1]
        along[:-1] |= along[1:]
    return mask
