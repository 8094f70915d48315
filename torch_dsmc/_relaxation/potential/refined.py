"""The score weight for losses that a quartic fits badly.

What the quartic leaves of gamma is averaged over cells of velocity space. W gains the integral
of that field along the arc from alpha to sigma on the pair's own collision sphere. Every point of
the arc is a possible outcome of the collision, so there are particles along it, even between cold
beams. The cells shrink as the sample grows, and so does the remaining bias.
"""

import numpy as np

from ..._physics.collision import Scalar, Vector, direction, dot, minus, plus, times
from ..._support.random import DITHER, streams
from ..problem import Problem
from . import sample

# With fewer particles of a species, cells would be no finer than the quartic is.
LEAST_PARTICLES = 256

# With so many, the bias is below 5 % even of a derivative that nearly cancels.
ENOUGH = 10_000

SIZES = sample.Sizes(least_pairs=0, one_pair_in=1, least_spread=16320)
POINTS_ON_ARC, CELLS_PER_PARTICLE = 4, 4


def shifts(problem: Problem, clock: int) -> np.ndarray:
    """For each member, of its cells along the three axes and of the points on its arcs: (B, 4)."""
    return (streams(problem.gas.keys, clock, DITHER, 4) >> np.uint64(40)) / 2**24


def arc_plane(u: Vector, u_after: Vector) -> tuple[Vector, Vector, Scalar, Scalar]:
    """u, the vector of its length at a right angle toward `u_after`, and sin θ and cos θ."""
    (alpha, speed, _), (sigma, _, _) = direction(u), direction(u_after)
    # Straight back, any way round will do: the nudge picks one.
    nudged = plus(sigma, (1e-5 * alpha[1], -2e-5 * alpha[2], 3e-5 * alpha[0]))
    across, sin_theta, _ = direction(minus(nudged, times(dot(alpha, nudged), alpha)))
    return times(speed, alpha), times(speed, across), sin_theta, dot(alpha, sigma)


def arc_point(along: Vector, aside: Vector, angle: Scalar) -> tuple[Vector, Vector]:
    """The change of u on turning by `angle`, and its derivative by the angle."""
    cos, sin = angle.cos(), angle.sin()
    return plus(times(cos - 1, along), times(sin, aside)), minus(
        times(cos, aside), times(sin, along)
    )
