"""Find two elements that touch or cross, other than at the vertices that they share."""

from collections.abc import Iterator

import numpy as np

_PAIRS_AT_ONCE = 2**13


def first_crossing(vertices: np.ndarray, elements: np.ndarray) -> tuple[int, int] | None:
    """Two elements meet if an edge of one meets the other."""
    points = np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1]))).T.copy()
    corners, columns, sides = vertices[elements], elements.T.copy(), elements.shape[1]
    for pairs in overlapping(corners.min(1), corners.max(1)):
        for own, other in (pairs, pairs[::-1]) if sides == 3 else (pairs,):
            ends, targets = columns.take(own, 1), columns.take(other, 1)
            is_own = (ends[:, None] != targets).all(1)
            corner, pair = np.nonzero((is_own & np.roll(is_own, -1, 0))[: 3 if sides == 3 else 1])
            edges = np.stack([ends[corner, pair], ends[(corner + 1) % sides, pair]])
            met = pair[_meeting(points.take(np.vstack([edges, targets.take(pair, 1)]), 1))]
            if len(met):
                return int(pairs[:, met[0]].min()), int(pairs[:, met[0]].max())
    return None


def _meeting(points: np.ndarray) -> np.ndarray:
    """Which edges meet their element, from shape (3, 2 + D, n): the ends, then the corners.

    They miss each other if an axis or one of a few directions separates them.
    Unlike solving for the point where they meet, that stays right for the neighbours in a flat
    face, whatever the rounding.
    """
    edge, element = points[:, :2], points[:, 2:]
    left = np.flatnonzero(
        ((edge.min(1) <= element.max(1)) & (element.min(1) <= edge.max(1))).all(0)
    )
    points = points.take(left, 2)
    points -= points[:, :1].copy()
    is_flat = points.shape[1] == 4

    def along(start: int, end: int) -> np.ndarray:
        return points[:, end] - points[:, start]

    def normal() -> np.ndarray:
        return np.eye(3)[:, 2:] if is_flat else np.cross(along(2, 3), along(2, 4), axis=0)

    def directions() -> Iterator[np.ndarray]:
        edges = [(0, 1), (2, 3)] + ([] if is_flat else [(3, 4), (4, 2)])
        if not is_flat:
            yield normal()
        yield from (np.cross(normal(), along(*edge), axis=0) for edge in edges)
        yield from (np.cross(along(0, 1), along(*edge), axis=0) for edge in edges[1:])

    for direction in directions():
        heights = (points * direction[:, None]).sum(0)
        edge, element = heights[:2], heights[2:]
        overlap = (edge.min(0) <= element.max(0)) & (element.min(0) <= edge.max(0))
        points, left = points.compress(overlap, 2), left[overlap]
    return left


def overlapping(low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
    """The pairs of boxes that overlap, in pieces of shape (2, n), by a tree of halves."""
    count, depth = len(low), (len(low) - 1).bit_length()
    order = np.arange(2**depth)
    middles = (low + high)[order % count].T
    for level in range(depth):
        nodes = order.reshape(2**level, -1)
        places = middles[:, nodes]
        longest = places[np.ptp(places, axis=2).argmax(0), np.arange(len(nodes))]
        halves = longest.argpartition(nodes.shape[1] // 2, axis=1)
        order = np.take_along_axis(nodes, halves, 1).ravel()

    # A box is (low, -high), so that the least of two is their union. Spare leaves are empty.
    boxes = [np.where(order < count, np.hstack([low, -high])[order % count].T, np.inf)]
    for _ in range(depth):
        boxes.insert(0, np.minimum(boxes[0][:, ::2], boxes[0][:, 1::2]))

    children, axes = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]), low.shape[1]
    stack = [(0, np.zeros((2, 1), np.int64))]
    while stack:
        level, pairs = stack.pop()
        if level == depth:
            yield order[pairs[:, pairs[0] != pairs[1]]]
            continue
        pairs = (2 * pairs[:, :, None] + children[:, None]).reshape(2, -1)
        a, b = boxes[level + 1].take(pairs[0], 1), boxes[level + 1].take(pairs[1], 1)
        overlap = ((a[:axes] <= -b[axes:]) & (b[:axes] <= -a[axes:])).all(0)
        pairs = pairs.compress(overlap & (pairs[0] <= pairs[1]), 1)
        starts = range(0, pairs.shape[1], _PAIRS_AT_ONCE)[::-1]
        stack += [(level + 1, pairs[:, start : start + _PAIRS_AT_ONCE]) for start in starts]
