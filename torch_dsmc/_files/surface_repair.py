"""Turn the elements that a file lists into a connected surface."""

from typing import NamedTuple

import numpy as np

from .._flow.geometry.crossings import overlapping
from .._flow.geometry.topology import lowest_linked, ridges_of

_ROUNDING = 1e-7  # of the body's size: an element that is thinner is empty
_CRACK = 1e-5  # of the body's size: what six digits may leave between two patches


class Listing(NamedTuple):
    points: np.ndarray  # (V, D)
    elements: np.ndarray  # (F, D)
    groups: np.ndarray  # (F,) names

    @classmethod
    def of_corners(cls, corners: np.ndarray, groups: np.ndarray, axes: int) -> "Listing":
        points = corners.reshape(-1, axes)
        return cls(points, np.arange(len(points)).reshape(-1, axes), groups)

    def only(self, chosen: np.ndarray) -> "Listing":
        return Listing(self.points, self.elements[chosen], self.groups[chosen])


def repaired(listing: Listing) -> Listing:
    """Points and elements keep their order. Only rims are welded across a gap: details stay."""
    points, elements, groups = listing
    _, firsts, same = np.unique(points + 0.0, True, True, axis=0)  # Adding 0 turns -0 into 0.
    elements = firsts[same.ravel()][elements]
    edges = np.stack([elements, np.roll(elements, -1, 1)]).reshape(2, -1)
    lengths = np.linalg.norm(points[edges[0]] - points[edges[1]], axis=1)
    size = np.ptp(points[edges[0]], axis=0).max()
    rounding, crack = np.minimum([_ROUNDING * size, _CRACK * size], np.median(lengths) / 10)

    listing = _welded(Listing(points, elements, groups), edges[:, lengths <= rounding], rounding)
    if len(ends := np.unique(rim(listing.elements)[1])):
        near = np.hstack([*overlapping(points[ends], points[ends] + crack)])
        listing = _welded(listing, ends[near], rounding)
    while points.shape[1] == 3 and (mended := _split_at_seams(listing, crack)) is not None:
        listing = mended
    used, elements = np.unique(listing.elements, return_inverse=True)
    return Listing(points[used], elements.reshape(listing.elements.shape), listing.groups)


def rim(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each ridge that only one element has: that element, and the ridge's vertices."""
    ridge = ridges_of(elements)[0]
    row, corner = np.nonzero(np.bincount(ridge.ravel())[ridge] == 1)
    axes = elements.shape[1]
    return row, elements[row[:, None], (corner[:, None] + np.arange(axes - 1)) % axes]


def _welded(listing: Listing, links: np.ndarray, rounding: float) -> Listing:
    """Without the elements that are then empty or repeated."""
    elements = lowest_linked(len(listing.points), links[0], links[1])[listing.elements]
    corners = listing.points[elements]
    edges = corners - np.roll(corners, 1, 1)
    longest = np.linalg.norm(edges, axis=2).max(1)
    has_area = longest > 0
    if elements.shape[1] == 3:
        has_area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) > rounding * longest
    firsts = np.sort(np.unique(np.sort(elements), return_index=True, axis=0)[1])
    return listing._replace(elements=elements).only(firsts[has_area[firsts]])


def _split_at_seams(listing: Listing, crack: float) -> Listing | None:
    """Split triangles where a vertex of one rim lies on an edge of another; None if none does."""
    points, elements, _ = listing
    owner, ends = rim(elements)
    if not len(owner):
        return None
    pairs = np.hstack([*overlapping(points[ends].min(1), points[ends].max(1) + crack)])
    edge, vertex = pairs.ravel().repeat(2), ends[pairs[::-1]].ravel()
    start = points[ends[edge, 0]]
    along, arm = points[ends[edge, 1]] - start, points[vertex] - start
    share = np.vecdot(arm, along) / np.vecdot(along, along)
    is_on = np.linalg.norm(arm - share[:, None] * along, axis=1) <= crack
    is_on &= (share > 0) & (share < 1) & (elements[owner[edge]] != vertex[:, None]).all(1)
    # The vertex must get a shorter edge to each end than the one it splits, or this might not stop.
    is_on &= np.minimum(share, 1 - share) * np.linalg.norm(along, axis=1) > crack
    rows, once = np.unique(owner[edge[is_on]], return_index=True)
    if not len(rows):
        return None
    edge, vertex = edge[is_on][once], vertex[is_on][once]
    split = listing.only(np.sort(np.r_[np.arange(len(elements)), rows]))
    for half in range(2):
        is_replaced = elements[rows] == ends[edge, half, None]
        places = rows + np.arange(len(rows)) + half
        split.elements[places] = np.where(is_replaced, vertex[:, None], elements[rows])
    return split


def capped(listing: Listing, faces: list[str]) -> Listing:
    """Close the rims that lie on these sides of the surface, by cones that point away from it."""
    points, elements, groups = listing
    owner, ends = rim(elements)
    bounds, size = np.stack([points.min(0), points.max(0)]), np.ptp(points, axis=0).max()
    tips = np.tile(bounds.mean(0), (len(owner), 1))
    is_cut = np.zeros(len(owner), bool)
    for face in faces:
        axis, side = "xyz".index(face[0]), "-+".index(face[1])
        is_on = (np.abs(points[ends, axis] - bounds[side, axis]) <= _CRACK * size).all(1)
        is_cut |= is_on
        # Sides that are not opposite share one tip, so that a rim may pass from one to the next.
        has_opposite = face[0] + "+-"[side] in faces
        tips[is_on | (not has_opposite), axis] = bounds[side, axis] + (side - 0.5) * size / 5
    tips, tip = np.unique(tips[is_cut], return_inverse=True, axis=0)
    cones = np.c_[ends[is_cut], len(points) + tip.ravel()]
    return Listing(
        np.r_[points, tips], np.r_[elements, cones], np.r_[groups, groups[owner[is_cut]]]
    )


def triangles_of(points: np.ndarray, face: list[int]) -> list[list[int]]:
    """Of a polygon, concave or not, by cutting off ears."""
    face, triangles = list(face), []
    while len(face) > 3:
        corners = points[face] - points[face[0]]
        normal = np.cross(corners[:-1], corners[1:]).sum(0)
        ear = next((k for k in range(len(face)) if _is_ear(corners, k, normal)), 0)
        triangles.append([face[ear - 1], face[ear], face[(ear + 1) % len(face)]])
        del face[ear]
    return [*triangles, face]


def _is_ear(corners: np.ndarray, k: int, normal: np.ndarray) -> bool:
    ear = corners.take([k - 1, k, k + 1], 0, mode="wrap")
    inward, arms = np.cross(normal, ear[[1, 2, 0]] - ear), corners[:, None] - ear
    is_within = (np.vecdot(arms, inward) >= 0).all(1) & arms.any(2).all(1)
    return bool(inward[0] @ (ear[2] - ear[0]) > 0 and not is_within.any())
