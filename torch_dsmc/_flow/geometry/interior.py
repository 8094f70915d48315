"""Whether points lie in a solid, by the elements that a ray from each passes."""

import numpy as np

from .obstacles import ACROSS, ALONG, CORNER, FLOOR, NORMAL, by_bin, covered_bins, numbered

# No mesh that anyone draws has an edge along this ray, or two vertices in line with it.
_RAY = np.array([1.0, 0.0372677996249965, 0.0618033988749895 * 2**0.5])

_MOST_LISTED, _PAIRS_AT_ONCE = 2**22, 2**18


class Interior:
    """Of one body. Its closed elements are sorted into columns along the ray."""

    def __init__(self, corners: np.ndarray, planes: np.ndarray, is_vessel: bool) -> None:
        self._planes, self._is_vessel, self._axes = planes, is_vessel, corners.shape[1]
        shadows = self._shadow(corners)
        self._low, self._extent = shadows.min((0, 1)), np.ptp(shadows, axis=(0, 1))
        self._count = int(len(corners) ** (1 / (self._axes - 1))) + 1
        while True:
            first, last = self._index(shadows.min(1)), self._index(shadows.max(1))
            if (last - first + 1).prod(1).sum() <= max(_MOST_LISTED, 4 * len(corners)):
                break
            self._count = (self._count + 1) // 2
        element, index = covered_bins(first, last)
        columns = self._count ** (self._axes - 1)
        self._starts, self._listed = by_bin(self._column(index), element, columns)

    def _shadow(self, points: np.ndarray) -> np.ndarray:
        return points[..., 1:] - points[..., :1] * _RAY[1 : self._axes]

    def _index(self, shadow: np.ndarray) -> np.ndarray:
        place = (shadow - self._low) / self._extent * self._count
        return place.clip(0, self._count - 1).astype(np.int64)

    def _column(self, index: np.ndarray) -> np.ndarray:
        return index @ self._count ** np.arange(self._axes - 1)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """From shape (n, D). A point right on the surface is in the gas."""
        column = self._column(self._index(self._shadow(points)))
        pieces = 1 + int(np.diff(self._starts)[column].sum()) // _PAIRS_AT_ONCE
        parts = zip(np.array_split(points, pieces), np.array_split(column, pieces), strict=True)
        return np.concatenate([self._net_exits(*part) for part in parts]) + self._is_vessel > 0

    def _net_exits(self, points: np.ndarray, column: np.ndarray) -> np.ndarray:
        point, number = numbered(self._starts[column + 1] - self._starts[column])
        planes, ray = self._planes[self._listed[self._starts[column[point]] + number]], _RAY
        corner, normal, along, across = (
            planes[:, first : first + self._axes] for first in (CORNER, NORMAL, ALONG, ACROSS)
        )
        offset, ray = points[point] - corner, ray[: self._axes]
        height, rise = (offset * normal).sum(1), normal @ ray
        with np.errstate(all="ignore"):
            at = offset - (height / rise)[:, None] * ray
            u, w = (at * along).sum(1), (at * across).sum(1)
            is_passed = (u >= 0) & (w >= 0) & (u + w < 1)
        is_ahead = (height > planes[:, FLOOR]) == (rise < 0)
        return np.bincount(point, np.sign(rise) * (is_passed & is_ahead), len(points))
