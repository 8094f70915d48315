"""The score weight for losses that a quartic fits badly.

What the quartic leaves of gamma is averaged over cells of velocity space. W gains the integral
of that field along the arc from alpha to sigma on the pair's own collision sphere. Every point of
the arc is a possible outcome of the collision, so there are particles along it, even between cold
beams. The cells shrink as the sample grows, and so does the remaining bias.
"""

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector, direction, dot, minus, plus, times
from ..._support.random import DITHER, streams
from ..._support.tensors import upload
from ..problem import Adjoint, Problem, Span
from . import quartic, sample
from .cells import Cells
from .weights import Collisions, Record

# With fewer particles of a species, cells would be no finer than the quartic is.
LEAST_PARTICLES = 256

SIZES = sample.Sizes(least_pairs=0, one_pair_in=1, least_spread=16320)
POINTS_ON_ARC, CELLS_PER_PARTICLE = 4, 4


def rewind(problem: Problem, state: Adjoint, span: Span, rough: np.ndarray) -> None:
    """Members are independent, so those whose potential is `rough` can go apart, round by round."""
    backend = problem.settings.backend
    if not rough.any():
        backend.rewind(problem, state, span, None)
        return
    smooth = span.of_members(~rough)
    if len(smooth.pairs):
        backend.rewind(problem, state, smooth, None)
    for one in reversed(span.of_members(rough).rounds()):
        packed = one._replace(counts=torch.from_numpy(one.counts.numpy()[:, rough]))
        weight = backend.refined_weights(problem.of_members(rough), state, packed)
        backend.rewind(problem, state, one, weight)


def weights(problem: Problem, state: Adjoint, span: Span) -> Tensor:
    """W / `Gas.unit` of a round."""
    gas, species_count = problem.gas, problem.gas.sizes.shape[1]
    collisions = Collisions(Record(problem, span, state.v), slice(None), state.v)
    shift = upload(shifts(problem, span.clock)[..., None], state.v)
    member, ends = collisions.group[0] // species_count, collisions.points()
    # Each pair has its own phase, which must not depend on what else is in the batch.
    jitter = (collisions.pairs[0] * 40503 & 0xFFFF) / 65536
    points, steps = _arcs(collisions, ends, (shift[member, 3, 0] + jitter).frac())
    total = torch.zeros_like(span.u[:, 0])
    for species in np.unique(gas.channels[span.counts[0].numpy().any(0)]).tolist():
        drawn = sample.Sampler(problem, span, [species], SIZES, state.v).draw(state.v, state.gamma)
        cells, size = (
            Cells(drawn, CELLS_PER_PARTICLE * drawn.v.shape[-1], shift[:, :3]),
            gas.sizes[:, species],
        )
        # Cells are coarse where particles are sparse, so that is where the quartic must be good.
        fit = quartic.fit(drawn.v, drawn.gamma, cells.volumes(), size)
        field = cells.local_mean(drawn.gamma - fit.gradient(drawn.v), points, member)
        integral = (field * steps).sum((0, 2)) * upload(size >= LEAST_PARTICLES, field)[member]
        after, before = fit.value(ends, member)
        total += ((after - before + integral) * (collisions.group % species_count == species)).sum(
            0
        )
    return total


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


def _arcs(collisions: Collisions, ends: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
    """Quadrature points on both particles' arcs, and the steps dv there: (3, 2, points, n)."""
    u_after, u = (ends[:, :, 0] - ends[:, :, 1]).unbind(1)
    along, aside, sin_theta, cos_theta = arc_plane(u, u_after)
    width = torch.atan2(sin_theta, cos_theta) / POINTS_ON_ARC
    angle = (torch.arange(POINTS_ON_ARC, device=u.device)[:, None] + phase) * width
    change, tangent = (
        torch.stack(x)[:, None] for x in arc_point(tuple(along), tuple(aside), angle)
    )
    arms = torch.stack([collisions.b, -collisions.a])[:, None]
    return ends[:, 1, :, None] + arms * change, arms * width * tangent
