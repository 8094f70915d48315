"""Find the elements near a path through their bins. `events.bodies` decides what it hits."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import like
from ..._compile.jit import inline, share_version, stage
from ..._physics.collision import minus, plus, times
from ..events import bodies
from ..events.bodies import MISSED, exit_through, share_to_hit
from ..events.each import row_of
from ..geometry.obstacles import CLEARANCE, FIRST, Obstacles
from ..run.layout import Layout
from . import scalars  # noqa: F401  (it lets compiled code call the rules)

# In bins. It covers the rounding of a point on a path.
_ROUNDING = 1e-9


@inline
def _in_bins(obstacles: Obstacles, point: Any) -> Any:
    return times(obstacles.density, minus(point, obstacles.low))


@inline
def _index(obstacles: Obstacles, at: Any, axis: int, nudge: float) -> Any:
    return np.int64(min(max(at[axis] + nudge, 0.0), obstacles.counts[axis] - 1.0))


@inline
def _bin_at(obstacles: Obstacles, at: Any) -> int:
    """The nearest one."""
    own = 0
    for axis in range(3):
        own = own * obstacles.counts[axis] + _index(obstacles, at, axis, 0.0)
    return own


@inline
def _clearance(obstacles: Obstacles, at: Any) -> float:
    """In bins: so far along every axis, there is no element."""
    free = obstacles.bins[_bin_at(obstacles, at), CLEARANCE] - 1.0
    for axis in range(3):
        free = max(free, -at[axis], at[axis] - obstacles.counts[axis])
    return free


@stage
def _walk(obstacles: Obstacles, start: Any, end: Any, counts_exits: bool) -> Any:
    """In pieces of a bin's length at most. Returns `first_hit`, and `net_exits`."""
    origin, way = _in_bins(obstacles, start), times(obstacles.density, minus(end, start))
    length, (_, rows, columns) = max(abs(way[0]), abs(way[1]), abs(way[2])), obstacles.counts
    done, least, found, exits = 0.0, MISSED, 0, 0.0
    while done < 1 and done <= least:
        here = plus(origin, times(done, way))
        free = _clearance(obstacles, here)
        if free > 0.5:
            done += free / length
            continue
        until = min(done + 1 / length, 1.0)
        there = plus(origin, times(until, way))
        low = min(here[0], there[0]), min(here[1], there[1]), min(here[2], there[2])
        high = max(here[0], there[0]), max(here[1], there[1]), max(here[2], there[2])
        xs, ys = _between(obstacles, low, high, 0), _between(obstacles, low, high, 1)
        zs = _between(obstacles, low, high, 2)
        for i in range(xs[0], xs[1]):
            for j in range(ys[0], ys[1]):
                for k in range(zs[0], zs[1]):
                    own = (i * rows + j) * columns + k
                    for place in range(obstacles.bins[own, FIRST], obstacles.bins[own + 1, FIRST]):
                        index: Any = np.int64(obstacles.listed[place])
                        plane = row_of(obstacles.planes, index)
                        if counts_exits:  # An element is in many bins, and must count once.
                            sign, share = exit_through(plane, start, end)
                            if sign and done <= share < until:
                                at = plus(origin, times(share, way))
                                exits += sign * (_bin_at(obstacles, at) == own)
                        else:
                            share = share_to_hit(plane, start, end, obstacles.margin)
                            if share < least or (share == least and index < found):
                                least, found = share, index
        done = until
    return least, found, exits


@inline
def _between(obstacles: Obstacles, low: Any, high: Any, axis: int) -> Any:
    return _index(obstacles, low, axis, -_ROUNDING), _index(obstacles, high, axis, _ROUNDING) + 1


@share_version(bodies.first_hit)
def first_hit(obstacles: Obstacles, start: Any, end: Any) -> Any:
    share, index, _ = _walk(obstacles, start, end, np.bool_(False))
    return share, index


@share_version(bodies.net_exits)
def net_exits(obstacles: Obstacles, start: Any, end: Any) -> Any:
    return _walk(obstacles, start, end, np.bool_(True))[2]


@stage
def flag_near_bodies(
    work: Any, rows: np.ndarray, begin: int, end: int, obstacles: Obstacles, layout: Layout, dt: Any
) -> None:
    """Add to `work.leaves` those that may reach an element in this step."""
    x: Any
    passes, axes = work.chosen, layout.earned - layout.position
    for k in range(end - begin):
        passes[k] = 1
    for axis in range(axes):
        x, v = rows[layout.position + axis, begin:end], rows[axis, begin:end]
        low = like(rows, obstacles.low[axis])
        high = like(rows, obstacles.low[axis] + obstacles.counts[axis] / obstacles.density)
        for k in range(len(x)):
            to = x[k] + v[k] * dt
            passes[k] &= np.uint32(((x[k] >= low) | (to >= low)) & ((x[k] <= high) | (to <= high)))
    for k in range(end - begin):
        if passes[k]:
            particle, row = begin + k, layout.position
            x, y = np.float64(rows[row, particle]), np.float64(rows[row + 1, particle])
            z = np.float64(rows[row + 2, particle]) if axes > 2 else 0.0
            speed = max(
                abs(rows[0, particle]), abs(rows[1, particle]), abs(rows[axes - 1, particle])
            )
            free = _clearance(obstacles, _in_bins(obstacles, (x, y, z)))
            work.leaves[k] |= np.uint8(speed * dt * obstacles.density >= free)
