"""The score weight W / `Gas.unit` of each collision, from each of its sources."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import own_weight, score_weight
from ..._physics.law import KAPPA
from ..potential import quartic, sample
from ..problem import Problem
from ..record import Record
from ..seam import FITTED, FROM_PHI, NO_SCORE, OWN, REFINED, Adjoint, Weights
from .collisions import Collisions, Columns


class Weigher:
    def __init__(self, problem: Problem, state: Adjoint, columns: Columns, weights: Weights):
        self._problem, self._state, self._columns, self._weights = problem, state, columns, weights

    def __call__(self, now: Collisions) -> Tensor:
        formulas = {
            NO_SCORE: lambda now: torch.zeros_like(now.u[0]),
            FITTED: self._fitted,
            REFINED: self._refined,
            OWN: self._own,
            FROM_PHI: self._from_phi,
        }
        source, counts = self._weights.source[now.round], self._columns.record.counts.numpy()
        first, *others = np.unique(source[counts[now.round] > 0]).tolist()
        weight = formulas[first](now)
        for other in others:
            chosen = now.part(self._columns.entries.spread(source == other, torch.bool))
            weight = formulas[other](now).where(chosen, weight)
        return weight

    @cached_property
    def _sampler(self) -> sample.Sampler:
        every_species = list(range(self._problem.gas.sizes.shape[1]))
        record, like = self._columns.record, self._state.v
        return sample.Sampler(self._problem, record, every_species, sample.QUARTIC_SIZES, like)

    def _fitted(self, now: Collisions) -> Tensor:
        drawn = self._sampler.draw(self._state.v, self._state.gamma, now.round)
        lightness = self._sampler.lightness(now.round, now.pairs, self._state.v)
        fit = quartic.fit(*drawn, self._sampler.particles, lightness)
        group = now.part(self._columns.group)
        group = group[0] if len(fit.scale) == 1 else group.expand(now.pairs.shape).reshape(-1)
        g = fit.value(self._columns.points(now).flatten(2), group).view(2, 2, -1)
        return score_weight(g[0, 0], g[1, 0], g[0, 1], g[1, 1])

    def _refined(self, now: Collisions) -> Tensor:
        assert self._weights.refined is not None
        return self._weights.refined

    def _own(self, now: Collisions) -> Tensor:
        kappa = now.part(self._columns.entries.spread(self._problem.gas.coefficients[..., KAPPA]))
        return own_weight(now.gamma, now.gamma1, now.u, now.u_after, now.a, now.b, kappa)

    def _from_phi(self, now: Collisions) -> Tensor:
        assert self._state.psi is not None
        estimator = self._problem.settings.estimator
        return weight_from_phi(self._state.psi, self._columns.record, estimator) / now.unit


def weight_from_phi(psi: Tensor, record: Record, estimator: str) -> Tensor:
    """W of one round. For "paper", psi is the final phi; for "exact", it gains the partner's.

    A rejection has the chance 1 - p, and ∂log(1 - p) is -p/(1 - p) times ∂log p. That factor is
    included, so that every entry's score is W·∂log p. These are the two cases of the paper's (36).
    """
    assert record.real is not None and record.chance is not None
    odds = torch.where(record.real, 1, -record.chance / (1 - record.chance))
    i, j = record.pairs.T.long()
    mine, partners = psi.index_select(0, i), psi.index_select(0, j)
    if estimator == "exact":
        psi.index_copy_(0, i, mine + odds * partners)
        psi.index_copy_(0, j, partners + odds * mine)
    return odds * (mine + partners)


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    every_species = list(range(problem.gas.sizes.shape[1]))
    sampler = sample.Sampler(problem, clock, every_species, sample.misfit_sizes(problem), v)
    points, values, present = sampler.draw(v, gamma)
    values = values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    residual = values - quartic.fit(points, values, present, sampler.particles).gradient(points)
    return quartic.unexplained(residual, values, present).reshape(problem.gas.sizes.shape)
