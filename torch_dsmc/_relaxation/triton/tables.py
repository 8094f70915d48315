"""The look-ups of `_physics.tables`, for a block of pairs of one channel."""

from typing import Any, NamedTuple

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from ..._physics import packing
from ..._physics.collision import AT_REST
from .formulas import log, quotient
from .launch import in_precision

_LEAST_SPEED, _LEAST_DEFLECTION = tl.constexpr(AT_REST**0.5), tl.constexpr(packing.LEAST_DEFLECTION)


class Tables(NamedTuple):
    """Those arrays of `packing.Tables` that kernels use. The first three hold integers."""

    has_angles: Any
    first_row: Any
    axes: Any
    covered: Any
    nodes: Any
    inverse_width: Any
    log_rate: Any
    edges: Any
    shares: Any
    tails: Any


def tables_of(tables: packing.Tables | None, like: Tensor) -> Tables:
    tables = tables or packing.pack({}, 0)
    integers = tables.tabulated == packing.WITH_ANGLES, tables.first_row, tables.axes
    reals = (in_precision(getattr(tables, name), like) for name in Tables._fields[len(integers) :])
    return Tables(*(array.astype(np.int32) for array in integers), *reals)


@triton.jit
def log_speed_of(speed, log_unit):
    return log(tl.maximum(speed, tl.full((), _LEAST_SPEED, speed.dtype))) + log_unit


@triton.jit
def locate(tables, channel, log_speed):
    """The node below, the fraction of the way to the next, and its slope by log speed."""
    first, intervals = _axis(tables, 2 * channel)
    node = first + _search(tables.nodes + first, intervals, log_speed, True)
    inverse_width = tl.load(tables.inverse_width + node)
    beyond = (log_speed - tl.load(tables.nodes + node)) * inverse_width
    fraction = tl.where(beyond > 0, tl.where(beyond < 1, beyond, 1.0), 0.0)
    return node, fraction, tl.where(beyond == fraction, inverse_width, 0.0)


@triton.jit
def log_rate(tables, node, fraction):
    below, above = tl.load(tables.log_rate + node), tl.load(tables.log_rate + node + 1)
    return below + fraction * (above - below)


@triton.jit
def rate_slope(tables, node, inverse_width):
    return (tl.load(tables.log_rate + node + 1) - tl.load(tables.log_rate + node)) * inverse_width


@triton.jit
def is_outside(tables, channel, log_speed):
    covered = tables.covered + 2 * channel
    return (log_speed < tl.load(covered)) | (log_speed > tl.load(covered + 1))


@triton.jit
def draw_deflection(tables, channel, node, fraction, pick, uniform):
    first_edge, cells = _axis(tables, 2 * channel + 1)
    tails = tables.tails + _row(tables, channel, node + (pick <= fraction).to(tl.int32), cells)
    tail = _search(tails, cells, uniform, False)
    low, high = tl.load(tails + tail), tl.load(tails + tail + 1)
    edge = tables.edges + first_edge + cells - 1 - tail
    near, far = tl.load(edge), tl.load(edge + 1)
    return tl.minimum(near + quotient(high - uniform, high - low) * (far - near), far)


@triton.jit
def cell_of(tables, channel, node, fraction, deflection):
    """A deflection's cell in the rows below and above, their difference, and the cell's chance."""
    first_edge, cells = _axis(tables, 2 * channel + 1)
    logarithm = log(tl.maximum(deflection, tl.full((), _LEAST_DEFLECTION, deflection.dtype)))
    below = _row(tables, channel, node, cells)
    below += _search(tables.nodes + first_edge, cells, logarithm, True)
    above = below + cells + 1
    difference = tl.load(tables.shares + above) - tl.load(tables.shares + below)
    chance = tl.load(tables.shares + below) + fraction * difference
    return below, above, difference, tl.where(chance > 1e-30, chance, 1.0)


@triton.jit
def _axis(tables, axis):
    """Its first node, and its number of intervals."""
    first = tl.load(tables.axes + 4 * axis)
    return first, tl.load(tables.axes + 4 * axis + 1) - first + 1


@triton.jit
def _row(tables, channel, node, cells):
    first_node = tl.load(tables.axes + 8 * channel)
    return tl.load(tables.first_row + channel) + (node - first_node) * (cells + 1)


@triton.jit
def _search(increasing, count, value, or_equal: tl.constexpr):
    """The last of so many numbers that is below the value, or else the first."""
    found = tl.full(value.shape, 0, tl.int32)
    while count > 1:
        half = count >> 1
        middle = tl.load(increasing + found + half)
        found += tl.where(middle <= value if or_equal else middle < value, half, 0)
        count -= half
    return found
