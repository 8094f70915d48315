"""The score weight for losses that a quartic fits badly.

What the quartic leaves of gamma is averaged over cells of velocity space. W gains the integral
of that field along the arc from alpha to sigma on the pair's own collision sphere. Every point of
the arc is a possible outcome of the collision, so there are particles along it, even between cold
beams. The cells shrink as the sample grows, and so does the remaining bias.
"""

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import direction, dot, minus, plus, times
from ..._support.random import DITHER, streams
from ..._support.tensors import upload
from ..problem import Adjoint, Problem, Span
from . import quartic, sample
from .cells import Cells
from .weights import Collisions, Record

# "auto" refines where a quartic misses this share of the variance of the loss's gradient.
_MISFIT = 0.02

# With fewer particles of a species, cells would be no finer than the quartic is.
LEAST_PARTICLES = 256

SIZES = sample.Sizes(least_pairs=0, one_pair_in=1, least_spread=16384)
POINTS_ON_ARC = 4


def is_needed(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    """Which members' potentials to refine, judged by the gradient of a loss at a saved state."""
    large = problem.gas.sizes >= LEAST_PARTICLES
    if problem.settings.basis != "auto" or not large.any():
        return large.max(axis=1) & (problem.settings.basis == "refined")
    suspect = large & ~(problem.settings.backend.misfit(problem, v, gamma, clock) <= _MISFIT)
    for species in np.flatnonzero(suspect.any(0)).tolist():
        members = suspect[:, species].copy()
        some = problem.of_members(members)
        suspect[members, species] = _has_structure(some, v, gamma, species, clock)
    return suspect.max(axis=1)


def _has_structure(
    problem: Problem, v: Tensor, gamma: Tensor, species: int, clock: int
) -> np.ndarray:
    """Whether neighbours share their residuals. A gamma from a later solver call is just noisy."""
    sizes = SIZES._replace(least_spread=8192)
    drawn = sample.Sampler(problem, clock, [species], sizes, v).draw(v, gamma)
    points, values, present = drawn
    values = values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    fit = quartic.fit(points, values, present, problem.gas.sizes[:, species])
    residual = (values - fit.gradient(points)) * present
    columns = torch.cat([residual, residual.square().sum(1, keepdim=True), present], 1)
    sums = Cells(drawn, points.shape[-1], 0.5).totals(columns)
    shared = (sums[:3].square().sum(0) - sums[3]) / (sums[4] - 1).clamp_min(1)
    shared = shared.view(len(points), -1)
    variance = ((values - values.mean(-1, keepdim=True)) * present).square().sum((1, 2))
    threshold = torch.maximum(_MISFIT / 4 * variance, 3.5 * shared.norm(dim=1))
    # A narrow feature's gradient sits on a few particles, whose neighbours may point elsewhere.
    energy = columns[:, 3]
    concentrated = energy.square().sum(1) * present.sum((1, 2)) > 10 * energy.sum(1).square()
    return ((shared.sum(1) > threshold) | concentrated).cpu().numpy()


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
        cells, size = Cells(drawn, 4 * drawn.v.shape[-1], shift[:, :3]), gas.sizes[:, species]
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


def _arcs(collisions: Collisions, ends: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
    """Quadrature points on both particles' arcs, and the steps dv there: (3, 2, points, n)."""
    x, y, z = ends[:, :, 0] - ends[:, :, 1]
    sigma, _, _ = direction((x[0], y[0], z[0]))
    alpha, speed, _ = direction((x[1], y[1], z[1]))
    cos_theta = dot(alpha, sigma)
    # Straight back, any way round will do: the nudge picks one.
    nudged = plus(sigma, (1e-5 * alpha[1], -2e-5 * alpha[2], 3e-5 * alpha[0]))
    across, sin_theta, _ = direction(minus(nudged, times(dot(alpha, nudged), alpha)))
    theta = torch.atan2(sin_theta, cos_theta)

    angle = (torch.arange(POINTS_ON_ARC, device=speed.device)[:, None] + phase) * (
        theta / POINTS_ON_ARC
    )
    along, aside = (speed * torch.stack(unit)[:, None] for unit in (alpha, across))
    cos, sin = angle.cos(), angle.sin()
    change = (along * (cos - 1) + aside * sin)[:, None]
    step = ((aside * cos - along * sin) * (theta / POINTS_ON_ARC))[:, None]
    arms = torch.stack([collisions.b, -collisions.a])[:, None]
    return ends[:, 1, :, None] + arms * change, arms * step
