"""The look-ups of `_physics.tables` for compiled code, one pair at a time.

`tables` comes from `pack`, in the precision of the other arguments. A guide gives the first
interval that a value can be in, so a search seldom takes more than one step, which has no branch.
"""

from typing import Any

import numpy as np

from .._physics.collision import Scalar
from .._physics.packing import LEAST_DEFLECTION, Tables
from .intrinsics import get_four, get_one, get_pair, get_two, like
from .jit import inline
from .tracing import traced

# The channel, the node below, the fraction of the way to the next, and its slope by log speed.
Place = tuple[int, int, Scalar, Scalar]


@traced
def logarithm(x: Scalar) -> Scalar:
    """Of a speed or a deflection. It is finite at 0, and a loop of it uses vector instructions."""
    return x.clamp_min(LEAST_DEFLECTION).log()


@traced
def exponential(x: Scalar) -> Scalar:
    return x.exp()


@traced
def _within(x: Scalar, high: Scalar) -> Scalar:
    """NaN becomes 0, so no index leaves its array."""
    return x.clamp_min(0).where(x < high, high.where(x > 0, 0))


@inline
def _interval(tables: Tables, axis: int, value: Scalar) -> Any:
    _, last, guide, last_bin = get_four(tables.axes, axis)
    origin, scale = get_pair(tables.bins, axis)
    number = np.int64(_within((value - origin) * scale, like(value, last_bin)))
    node = np.int64(get_one(tables.axis_guide, guide + number)[0])
    node += (get_one(tables.nodes, node + 1)[0] <= value) & (node < last)
    while (get_one(tables.nodes, node + 1)[0] <= value) & (node < last):
        node += 1
    return node


@inline
def locate(tables: Tables, channel: int, log_speed: Scalar) -> Place:
    node = _interval(tables, 2 * channel, log_speed)
    inverse_width = get_one(tables.inverse_width, node)[0]
    beyond = (log_speed - get_one(tables.nodes, node)[0]) * inverse_width
    fraction = _within(beyond, like(beyond, 1))
    return channel, node, fraction, inverse_width if beyond == fraction else like(beyond, 0)


@inline
def log_rate(tables: Tables, place: Place) -> Scalar:
    below, above = get_two(tables.log_rate, place[1])
    return below + place[2] * (above - below)


@inline
def rate_slope(tables: Tables, place: Place) -> Scalar:
    below, above = get_two(tables.log_rate, place[1])
    return (above - below) * place[3]


@inline
def largest_log_rate(tables: Tables, place: Place) -> Scalar:
    return max(get_one(tables.log_peak, place[1])[0], log_rate(tables, place))


@inline
def is_outside(tables: Tables, channel: int, log_speed: Scalar) -> bool:
    low, high = get_pair(tables.covered, channel)
    return (log_speed < low) | (log_speed > high)


@inline
def _row(tables: Tables, channel: int, node: int) -> tuple[int, int, int]:
    """Where a node's row begins, its length, and the channel's first edge."""
    first_edge, last_cell, _, _ = get_four(tables.axes, 2 * channel + 1)
    length, number = last_cell - first_edge + 2, node - get_four(tables.axes, 2 * channel)[0]
    return get_one(tables.first_row, channel)[0] + number * length, length, first_edge


@inline
def draw_deflection(tables: Tables, place: Place, pick: Scalar, uniform: Scalar) -> Scalar:
    """Both uniform numbers must be in (0, 1]."""
    row, length, first_edge = _row(tables, place[0], place[1] + (pick <= place[2]))
    number = np.int64(uniform * like(uniform, 2 * length - 1))
    tail = row + get_one(tables.tail_guide, 2 * row + number)[0]
    tail += get_one(tables.tails, tail + 1)[0] < uniform
    while get_one(tables.tails, tail + 1)[0] < uniform:
        tail += 1
    low, high = get_two(tables.tails, tail)
    near, far = get_two(tables.edges, first_edge + length - 2 - (tail - row))
    return min(near + (high - uniform) / (high - low) * (far - near), far)


@inline
def cell_of(tables: Tables, place: Place, deflection: Scalar) -> tuple[int, int, Scalar, Scalar]:
    """A deflection's cell in the rows below and above, their difference, and the cell's chance."""
    row, length, first_edge = _row(tables, place[0], place[1])
    cell = row + _interval(tables, 2 * place[0] + 1, logarithm(deflection)) - first_edge
    below, above = get_one(tables.shares, cell)[0], get_one(tables.shares, cell + length)[0]
    chance = below + place[2] * (above - below)
    return cell, cell + length, above - below, chance if chance > 1e-30 else like(chance, 1)
