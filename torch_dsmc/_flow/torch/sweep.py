"""Take ψ back through a segment's events, one round at a time."""

import numpy as np
import torch
from torch import Tensor

from ..._support.least_squares import solve_normal_equations
from ..adjoint.basis import basis, grouped_gram
from ..adjoint.potential import before_collision, correction_weight, strength
from ..adjoint.sweep import Fits, Groups, Sweep
from ..adjoint.tuning import BASELINE_MEMORY, CAUTION, LARGE_BATCH, RELATIVE_RIDGE
from ..events.log import (
    CELL,
    COLLISION_STATES,
    EARNED,
    KIND,
    LEFT,
    PARTICLE,
    PROBE_STATES,
    SPECIES,
    STEP_SHIFT,
    TURNED,
    WEIGHT,
    Log,
)


def sweep(job: Sweep) -> None:
    psi, fits, groups, found = job.psi, job.fits, job.groups, job.found
    times = [log.when.numpy() for log in (job.probes, job.collisions, job.hits)]
    for when in np.unique(np.concatenate(times))[::-1].tolist():
        probes, collisions, hits = (
            slice(*np.searchsorted(t, [when, when + 1]).tolist()) for t in times
        )
        common = job.common[when >> STEP_SHIFT] - fits.level
        if hits.start < hits.stop:
            own = Groups(groups.of_hit[hits].long(), groups.forgets[hits], groups.memory)
            found.hits[hits] = _undo_hits(job.hits.take(hits), psi, common, own)
            continue
        sides = _Sides(job.collisions.take(collisions), psi, common, fits, job.shares)
        _gather(fits, 1, sides.after, sides.group, correction_weight(sides.forgotten), sides.psi)
        if probes.start < probes.stop:
            _gather_probes(job.probes.take(probes), psi, common, fits)
            _solve(fits)
        found.collisions[collisions] = sides.undo(psi, fits)
        if stride := found.stride:
            chosen = sides.group.view(2, -1).T[-collisions.start % stride :: stride]
            first = -(-collisions.start // stride)
            found.potentials[first : first + len(chosen)] = fits.coefficients[:, chosen].sum(0)


def _undo_hits(log: Log, psi: Tensor, common: Tensor, groups: Groups) -> Tensor:
    particle, stays = log.tags[:, PARTICLE], log.tags[:, KIND] != LEFT
    earned = log.values[:, EARNED] - common[log.tags[:, SPECIES]]
    after = (psi[particle] - earned).where(stays, 0)
    columns = torch.stack(
        [after, stays.to(psi.dtype), after * groups.forgets, groups.forgets.to(psi.dtype)], 1
    )
    sums = psi.new_zeros(len(groups.memory), 4).index_add_(0, groups.of_hit, columns)
    total, count, forgetting_total, forgetting = sums[groups.of_hit].unbind(1)
    mean, weight = groups.memory[groups.of_hit].unbind(1)
    baseline = (total - after + mean * weight) / (count - 1 + weight).clamp_min(1)
    psi[particle] = earned + (forgetting_total / forgetting).where(groups.forgets, after)
    mean = (total + mean * weight) / (count + weight).clamp_min(1)
    groups.memory[groups.of_hit] = torch.stack(
        [mean, (count + weight).clamp_max(BASELINE_MEMORY)], 1
    )
    return torch.stack([after, baseline], 1)


def _value(terms: Tensor, coefficients: Tensor) -> Tensor:
    return (terms * coefficients[:, : terms.shape[1]]).sum(1)


def _gather(
    fits: Fits, which: int, terms: Tensor, group: Tensor, weights: Tensor, values: Tensor
) -> None:
    """Add samples to the equations of g⁻ if `which` is 0, and of the correction if 1."""
    gram, size = fits.correction_gram if which else fits.gram, fits.solved
    products = grouped_gram(terms[:, :size], weights, group, len(gram))[:, : gram.shape[1]]
    gram[:, :size, :size] += products
    if not which and size < fits.terms:
        fits.trace.index_add_(0, group, weights * terms[:, size:].square().sum(1))
    residuals = values - _value(terms, fits.coefficients[: 1 + which, group].sum(0))
    fits.right[which, :, : fits.terms].index_add_(0, group, terms * (weights * residuals)[:, None])


def _gather_probes(log: Log, psi: Tensor, common: Tensor, fits: Fits) -> None:
    species = log.tags[:, SPECIES]
    group = fits.patch[log.tags[:, CELL]] * len(common) + species
    terms = basis(fits.frames[group], log.values[:, PROBE_STATES:], fits.terms)
    values = psi[log.tags[:, PARTICLE]] - log.values[:, EARNED] + common[species]
    _gather(fits, 0, terms, group, log.values[:, WEIGHT], values)


def _step(gram: Tensor, right: Tensor, ridge: Tensor) -> Tensor:
    size = right.shape[1]
    return solve_normal_equations(
        gram[:, :size, :size], right, ridge=ridge[:, :size], relative_ridge=RELATIVE_RIDGE
    )


def _solve(fits: Fits) -> None:
    """Move both fits of each group that has enough probes.

    The correction must not take up the lag of g⁻, or it would feed that back into ψ. So it fits
    what the new g⁻ leaves. In a small batch, the probes' residuals are subtracted instead. Their
    Gram matrix is added, or one fast probe could throw the correction far beyond its own residual.
    """
    solved, few, other = fits.solved, fits.corrected, fits.correction_gram
    weights = torch.stack([fits.gram[:, 0, 0], other[:, 0, 0]], 1)
    due, is_large = weights[:, :1] >= fits.batch, weights[:, :1] >= LARGE_BATCH
    fits.seen.copy_((fits.memory * fits.seen + weights).where(due, fits.seen))
    right, ridge = fits.right[0], fits.ridge[0]
    step = right / (ridge + CAUTION * fits.trace[:, None])
    step[:, :solved] = _step(fits.gram, right[:, :solved], ridge)
    fits.coefficients[0] += step * due

    of_new_fit = (other[:, :few, :solved] * step[:, None, :solved]).sum(2)
    ratio = ~is_large * fits.seen[:, 1:] / fits.seen[:, :1].clamp_min(fits.batch)
    rest = fits.right[1, :, :few] - of_new_fit.where(is_large, ratio * right[:, :few])
    both = other[:, :few, :few] + ratio[..., None] * fits.gram[:, :few, :few]
    fits.coefficients[1, :, :few] += _step(both, rest, fits.ridge[1]) * due
    fits.right.mul_(~due)
    fits.trace.mul_(~due[:, 0])
    for gram in (fits.gram, other):
        gram.mul_(~due[..., None])


class _Sides:
    """The particles of a round's collisions: one side of every pair, and then the other."""

    def __init__(self, log: Log, psi: Tensor, common: Tensor, fits: Fits, shares: Tensor) -> None:
        self._count = count = len(log.when)
        self._particle = log.tags[:, PARTICLE::2].T.flatten()
        self._species = species = log.tags[:, SPECIES::2].T.flatten()
        self.group = fits.patch[log.tags[:, CELL]].repeat(2) * len(common) + species
        states = torch.cat(log.values[:, COLLISION_STATES:].tensor_split(4, 1))
        terms = basis(fits.frames[self.group].repeat(2, 1), states, fits.terms)
        self._before, self.after = terms.tensor_split(2)
        earned = log.values[:, EARNED : EARNED + 2].T.flatten() - common[species]
        self.psi = psi[self._particle] - earned
        partners_share = shares[species.roll(count) * len(common) + species]
        self.forgotten = strength(log.values[:, TURNED].repeat(2), partners_share)

    def undo(self, psi: Tensor, fits: Fits) -> Tensor:
        """Returns W."""
        count, (fit, correction) = self._count, fits.coefficients[:, self.group]
        loss = _value(self._before, fit)
        gain = _value(self.after, fit + correction_weight(self.forgotten)[:, None] * correction)
        damping = fits.damping * self.forgotten
        before = before_collision(self.psi, gain, gain.roll(count), loss.roll(count), damping)
        psi[self._particle] += before - self.psi
        gained = (gain - loss).roll(count) * fits.per_particle[self._species]
        fits.level.index_add_(0, self._species, gained)
        return (gain - loss).view(2, count).sum(0)
