"""A flight among bodies.

No particle can leak, whatever the rounding: it only ever moves between two positions as they are
stored, and only if the line between those passes no element. That test is made in float64.
"""

from typing import Any

import torch

from ..._physics.collision import Scalar, Vector, dot, minus, plus, times
from ..geometry.obstacles import ACROSS, ALONG, CORNER, FLOOR, IS_SOLID, NORMAL, SLACK, Obstacles
from ..geometry.surface import NO_FACE
from ..run.problem import Model
from .each import like, maybe, pick, row_of, vector
from .flight import accelerate, inside, next_face, shift

# In place of the element that a flight ends on: its time is up, or it has passed a periodic face.
ARRIVED, WRAPPED = -1, -2

# In place of the share of a path at which it meets an element.
MISSED = 2.0

_PAIRS_AT_ONCE = 2**18


def height(plane: Any, point: Vector) -> Scalar:
    return dot(minus(point, vector(plane, CORNER)), vector(plane, NORMAL))


def is_within(plane: Any, start: Vector, end: Vector, share: Scalar, slack: Scalar) -> Any:
    """Whether the point at that share of a path lies over the element."""
    at = plus(minus(start, vector(plane, CORNER)), times(share, minus(end, start)))
    u, w = dot(at, vector(plane, ALONG)), dot(at, vector(plane, ACROSS))
    return (u >= -slack) & (w >= -slack) & (u + w <= 1 + slack)


def share_to_hit(plane: Any, start: Vector, end: Vector, margin: float) -> Scalar:
    """Of the path, or MISSED. A path that ends within the margin hits too."""
    above, below = height(plane, start), height(plane, end)
    descends = (above > plane[FLOOR]) & (below < margin) & (below < above)
    if not maybe(descends):
        return MISSED
    share = inside(above / (above - below), 1.0)
    return pick(descends & is_within(plane, start, end, share, plane[SLACK]), share, MISSED)


def exit_through(plane: Any, start: Vector, end: Vector) -> tuple[Scalar, Scalar]:
    """1 if the path leaves a solid through the element, -1 if it enters, else 0; and where."""
    first, last = height(plane, start), height(plane, end)
    share = first / (first - last)
    passes = ((first < 0) != (last < 0)) & is_within(plane, start, end, share, 0.0)
    return pick(passes, pick(first < 0, plane[IS_SOLID], -plane[IS_SOLID]), 0.0), share


def first_hit(obstacles: Obstacles, start: Vector, end: Vector) -> tuple[Scalar, Any]:
    """The least `share_to_hit`, and its plane. For tensors, all planes are tried."""
    planes, margin = obstacles.planes.T, obstacles.margin
    found = [share_to_hit(planes, a, b, margin).min(1) for a, b in _paths(planes, start, end)]
    share, plane = map(torch.cat, zip(*found, strict=True))
    return share, plane


def net_exits(obstacles: Obstacles, start: Vector, end: Vector) -> Scalar:
    """The sum of `exit_through` over all planes."""
    planes = obstacles.planes.T
    return torch.cat([exit_through(planes, *path)[0].sum(1) for path in _paths(planes, start, end)])


def _paths(planes: Any, start: Vector, end: Vector) -> Any:
    """A few at a time, each in a row of its own."""
    count = _PAIRS_AT_ONCE // planes.shape[1] + 1
    ends = (torch.stack(tuple(x))[..., None].split(count, 1) for x in (start, end))
    return zip(*ends, strict=True)


def position(model: Model, rows: Any, particle: Any) -> Vector:
    """In float64, with 0 in a missing direction."""
    row, wide = model.layout.position, model.obstacles.planes
    x, y = like(wide, rows[row, particle]), like(wide, rows[row + 1, particle])
    return x, y, like(wide, rows[row + 2, particle]) if model.mesh.axes > 2 else 0 * x


def set_position(model: Model, rows: Any, particle: Any, point: Vector) -> None:
    for axis in range(model.mesh.axes):
        rows[model.layout.position + axis, particle] = like(rows, point[axis])


def fly_on(
    model: Model, rows: Any, particle: Any, time: Scalar, dither: float, has_bodies: bool
) -> Any:
    """Up to the next element, if it comes in that time. Returns the time flown, and the element."""
    flown, face = next_face(model, rows, particle, time)
    if has_bodies:
        flown, element = shift_among_bodies(model, rows, particle, flown, face)
    else:
        element = pick(face == NO_FACE, ARRIVED, shift(model, rows, particle, flown, face))
    accelerate(model, rows, particle, flown, dither)
    return flown, element


def shift_among_bodies(model: Model, rows: Any, particle: Any, time: Scalar, face: Any) -> Any:
    obstacles, start = model.obstacles, position(model, rows, particle)
    element = pick(face == NO_FACE, ARRIVED, shift(model, rows, particle, time, face))
    end = position(model, rows, particle)
    share, index = first_hit(obstacles, start, end)
    hits = share < MISSED
    if maybe(hits):
        plane = row_of(obstacles.planes, index)
        above, below = height(plane, start), height(plane, end)
        kept = inside(above / 2, obstacles.skin)
        share = pick(hits, inside((above - kept) / (above - below), 1.0), 1.0)
        stop = plus(start, times(share, minus(end, start)))
        set_position(model, rows, particle, pick(hits, stop, end))
        # In a corner, rounding may have put it behind another element. Then it stays where it was.
        stop = position(model, rows, particle)
        is_clear = first_hit(obstacles, start, stop)[0] == MISSED
        set_position(model, rows, particle, pick(is_clear, stop, start))
        time = time * like(time, share)
        element = pick(hits, model.surface.first[NO_FACE] + index, element)
    for axis in range(model.mesh.axes):
        wraps, row = (face >> 1 == axis) & ~hits, model.layout.position + axis
        if model.mesh.periodic[axis] and maybe(wraps):
            x = rows[row, particle]
            rows[row, particle] = pick(wraps, like(x, model.mesh.size[axis] - x), x)
            element = pick(wraps, WRAPPED, element)
    return time, element


def is_in_gas(model: Model, rows: Any, particle: Any, element: Any) -> Any:
    """For one that enters there. A body may cover part of a face, and the box part of a body."""
    obstacles, point = model.obstacles, position(model, rows, particle)
    normal = row_of(model.surface.frame, element)
    beacon, rise = row_of(obstacles.beacons, element), obstacles.margin / 4
    # An element of a body may lie in a face of the box, which is then open only with gas on both
    # of its sides. Behind a body's own inlet there is none.
    behind = 1 - 2 * (element < model.surface.first[NO_FACE])
    off = like(point[0], normal[0]), like(point[0], normal[1]), like(point[0], normal[2])
    is_free = point[0] >= 0
    for back in range(2):
        step = times(rise * like(point[0], 1 + back * (behind - 1)), off)
        exits = net_exits(obstacles, plus(point, step), vector(beacon, 0))
        is_free = is_free & (beacon[3] + exits == 0)
    for axis in range(model.mesh.axes):
        is_free = is_free & (point[axis] >= 0) & (point[axis] <= model.mesh.size[axis])
    return is_free
