"""The score weight W for states of any dimension and distribution.

The potential g is a sum of parts, each fitted to what the ones before it leave of gamma:

1. A parabola along each axis. It keeps means and variances exact, however heavy the tails.
2. The quartic, in coordinates that are logarithmic in a heavy tail.
3. For a rough loss only, the cells of `potential.refined`, along the straight way.
4. A function of each coordinate alone: the integral of the residual over the sorted sample. In one
   dimension this leaves nothing over, whatever the loss.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import constant, upload
from ..._support.warnings import GradientWarning
from ..potential import quartic, refined, sample
from ..potential.cells import LARGEST_DIMENSION, Cells
from ..problem import Problem
from ..record import Record
from ..seam import Adjoint
from .advance import states_of
from .members import Padded

# Every collider is in the sample, so that it reaches as far into a tail as the collisions do.
_SIZES = sample.Sizes(least_pairs=0, one_pair_in=1, least_spread=512)

# So many particles on a line leave the quartic nothing to add.
_DENSE = 4096

# The cells serve while no more than this share of the ways leads through empty ones.
_MOST_UNSEEN = 0.4

# An axis stays straight while no state is further out than so many mean deviations.
_LIGHT_TAIL = 6.0

_NEAR_ZERO = 0.1  # of the mean


class _Frame(NamedTuple):
    """A sample (B, d, M) and other points (B, d, m) in bent coordinates."""

    z: Tensor
    gamma: Tensor  # the gradient by z that the parabolas leave
    points: Tensor
    parabolas: Tensor  # their sum at the points, (B, m)
    stretch: Tensor  # dv/dz in the sample
    crowds: Tensor  # (B, d, 1) whether an axis is one-sided, and reaches down close to 0
    trust: Tensor  # (B, 1, M) below 1 close to that 0, where gamma may have no bound


def fitted_weights(problem: Problem, state: Adjoint, now: Record, refine: bool = False) -> Tensor:
    """W of each collision of one round."""
    sampler = sample.Sampler(problem, now, [0], refined.SIZES if refine else _SIZES, state.v)
    drawn, counts = sampler.draw(state.v, state.gamma), now.counts.numpy().ravel()
    padded, unit = Padded(counts, state.v), constant(problem.gas.unit[:, None], state.v)
    # Each collision has four points: two sides, after and before.
    ends = padded.spread(torch.stack([states_of(state.v, now.pairs), now.before], 1))
    points = ends.flatten(1, 3).mT / unit[..., None]
    frame = _bend(drawn, points)

    weight, cells = drawn.present, None
    if refine and frame.z.shape[1] <= LARGEST_DIMENSION:
        shift = upload(refined.shifts(problem, now.clock)[..., None], state.v)
        wanted = refined.CELLS_PER_PARTICLE * frame.z.shape[-1]
        bent = sample.Sample(frame.z, frame.gamma, drawn.present)
        cells = Cells(bent, wanted, shift[:, : frame.z.shape[1]])
        weight = cells.volumes()
    g, residual, gained = frame.parabolas, frame.gamma, torch.zeros_like(ends[..., 0, :, 0])
    if frame.z.shape[1] > 1 or sampler.particles[0] < _DENSE:
        lightness = sampler.lightness(0, now.pairs.long(), state.v)
        fit = quartic.fit(frame.z, frame.gamma, weight * frame.trust, sampler.particles, lightness)
        g, residual = g + fit.at(frame.points), residual - fit.gradient(frame.z)
    if cells is not None:
        gained, residual, unseen = _through_cells(cells, frame, residual, shift[:, 3])
        if problem.settings.basis == "auto" and padded.collect(unseen).mean() > _MOST_UNSEEN:
            warnings.warn(
                "The gradient may be off by more than 5 %: the loss is no polynomial, and the "
                "collisions cross states that no particle has, as between cold beams. Use "
                "expectation(phi, v0, rule, estimator='exact'), or give the start some spread.",
                GradientWarning,
                stacklevel=2,
            )

    g = g + _axis_by_axis(*_along_lines(drawn, points, frame, residual), drawn.present)
    after, before = g.view(len(counts), -1, 2, 2).unbind(2)
    return padded.collect((after - before + gained).sum(-1) * unit)


def refined_weights(problem: Problem, state: Adjoint, record: Record) -> Tensor:
    return fitted_weights(problem, state, record, refine=True)


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    sampler = sample.Sampler(problem, clock, [0], sample.misfit_sizes(problem), v)
    points, values, present = sampler.draw(v, gamma)
    values = values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    frame = _bend(sample.Sample(points, values, present), points[..., :1])
    fit = quartic.fit(frame.z, frame.gamma, present, sampler.particles)
    residual = frame.gamma - fit.gradient(frame.z)
    # A function of one coordinate is nearly the same for neighbours along it.
    z, order = frame.z.sort(-1)
    are_close = z.diff(dim=-1) < 0.2
    left = (residual.gather(-1, order).diff(dim=-1) * are_close).square().sum((1, 2)) / 2
    whole = values * _mean((points - _mean(points, present)).abs(), present)
    variance = (whole - _mean(whole, present)).square() + quartic.CONSTANT * whole.square()
    variance = torch.maximum(variance.sum((1, 2)), frame.gamma.square().sum((1, 2)))
    return (left / (variance + 1e-37)).cpu().numpy()[:, None]


def _mean(values: Tensor, present: Tensor) -> Tensor:
    return (values * present).sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1)


def _bend(drawn: sample.Sample, points: Tensor) -> _Frame:
    v, gamma, present = drawn
    centre = _mean(v, present)
    relative = (v / centre).where(present > 0, 1)
    least = torch.minimum(relative.amin(-1, True), (points / centre).amin(-1, True))
    crowds = (least > 0) & (least < _NEAR_ZERO)
    trust = (relative / _NEAR_ZERO).clamp_max(1).where(crowds, 1).square().prod(1, keepdim=True)
    spread = _mean((v - centre).abs(), present)
    spread = spread.where(spread > 1e-30, 1)
    x, points, gamma = (v - centre) / spread * present, (points - centre) / spread, gamma * spread

    reach = torch.maximum(x.abs().amax(-1, True), points.abs().amax(-1, True))
    bend = (1 - _LIGHT_TAIL / reach.clamp_min(1)).clamp_min(1e-3)
    stretch = (1 + (bend * x).square()).sqrt()  # dx/dz

    # The parabolas are fitted in the tails, where the later parts have the fewest particles.
    weight = present * relative.where(crowds, stretch).square()
    middle, mean = _mean(x, weight), _mean(gamma, weight)
    offset = x - middle
    slope = _mean((gamma - mean) * offset, weight) / _mean(offset.square(), weight).clamp_min(0.1)
    parabolas = (points * (mean + slope * (points / 2 - middle))).sum(1)
    z, points = ((bend * one).asinh() / bend for one in (x, points))
    left = (gamma - mean - slope * offset) * stretch
    return _Frame(z, left, points, parabolas, stretch * spread, crowds, trust)


def _along_lines(
    drawn: sample.Sample, points: Tensor, frame: _Frame, residual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sample, the points and the residual by z; by log |v| on an axis that crowds toward 0."""
    v, crowds = drawn.v.where(drawn.present > 0, _mean(drawn.v, drawn.present)), frame.crowds
    return (
        v.abs().log().where(crowds, frame.z),
        points.abs().log().where(crowds, frame.points),
        (residual / frame.stretch * v).where(crowds, residual),
    )


def _axis_by_axis(z: Tensor, points: Tensor, residual: Tensor, present: Tensor) -> Tensor:
    """At the points, the sum over the axes of the residual's integral along each."""
    # Padding becomes a copy of a real particle, and so takes up no room.
    own = torch.arange(present.shape[-1], device=present.device)
    chosen = own.where(present > 0, present.argmax(-1, keepdim=True)).expand_as(residual)
    z, order = z.gather(-1, chosen).sort(-1)
    residual = residual.gather(-1, chosen.gather(-1, order))
    # The slope in each gap by the trapezoid rule; beyond the ends, the last residual's.
    outer = torch.cat([residual[..., :1], residual, residual[..., -1:]], -1)
    slopes = (outer[..., 1:] + outer[..., :-1]) / 2
    integrals = (slopes[..., :-1] * z.diff(dim=-1, prepend=z[..., :1])).cumsum(-1)
    gap = torch.searchsorted(z, points.contiguous())
    below = (gap - 1).clamp_min(0)
    beyond = (points - z.gather(-1, below)) * slopes.gather(-1, gap)
    return (integrals.gather(-1, below) + beyond).sum(1)


def _through_cells(
    cells: Cells, frame: _Frame, residual: Tensor, phase: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The integral of the local mean residual from before to after, shape (B, n, 2).

    Also what is left of the residual, and the share of each way that leads through empty cells.
    """
    after, before = frame.points.transpose(0, 1).unflatten(-1, (-1, 2, 2)).unbind(3)
    members, count, nodes = after.shape[1], after.shape[2], refined.POINTS_ON_ARC
    member, collision, node = (
        torch.arange(k, device=after.device) for k in (members, count, nodes)
    )
    offset = (phase + 0.618034 * collision).frac()[..., None, None]
    step = (after - before)[..., None] / nodes
    way = before[..., None] + (node + offset) * step
    trusted = residual * frame.trust
    gained = (cells.local_mean(trusted, way, member[:, None, None, None]) * step).sum((0, -1))
    at_sample = cells.local_mean(trusted, frame.z.transpose(0, 1), member[:, None])
    unseen = cells.is_empty(way, member[:, None, None, None]).to(way.dtype).mean(-1)
    return gained, residual - at_sample.transpose(0, 1), unseen
