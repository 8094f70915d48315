"""Take ψ back through a segment's events, one round at a time."""

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import SHARE
from ..._support.tensors import upload
from ..fitting import basis, grouped_gram
from ..potential import DAMPING, before_collision, correction_weight, strength
from ..problem import (
    BASELINE_MEMORY,
    CELL,
    COLLISION_STATES,
    EARNED,
    KIND,
    LARGE_BATCH,
    LEFT,
    OUTLYING,
    PARTICLE,
    PROBE_STATES,
    RELATIVE_RIDGE,
    SPECIES,
    STEP_SHIFT,
    TURNED,
    WEIGHT,
    Fits,
    Groups,
    Log,
    Model,
    Record,
    Weights,
)


def sweep(
    model: Model,
    record: Record,
    psi: Tensor,
    drift: Tensor,
    fits: Fits,
    groups: Groups,
    found: Weights,
    stride: int,
) -> None:
    shares, times = upload(model.laws[:, SHARE], psi), [log.when.numpy() for log in record[:3]]
    for when in np.unique(np.concatenate(times))[::-1].tolist():
        probes, collisions, hits = (
            slice(*np.searchsorted(t, [when, when + 1]).tolist()) for t in times
        )
        shared = drift[when >> STEP_SHIFT]
        if hits.start < hits.stop:
            own = Groups(groups.of_hit[hits].long(), groups.forgets[hits], groups.memory)
            found.hits[hits] = _undo_hits(record.hits.take(hits), psi, shared, own)
            continue
        log = record.collisions.take(collisions)
        sides = _Sides(log, psi, shared, fits, shares)
        _gather(fits, 1, sides.after, sides.group, correction_weight(sides.forgotten), sides.psi)
        if probes.start < probes.stop:
            _gather_probes(record.probes.take(probes), psi, shared, fits)
            _solve(fits)
        found.collisions[collisions] = sides.undo(psi, fits)
        if stride:
            chosen = sides.group.view(2, -1).T[-collisions.start % stride :: stride]
            first = -(-collisions.start // stride)
            found.potentials[first : first + len(chosen)] = fits.coefficients[:, chosen].sum(0)


def _undo_hits(log: Log, psi: Tensor, drift: Tensor, groups: Groups) -> Tensor:
    particle, stays = log.tags[:, PARTICLE], log.tags[:, KIND] != LEFT
    earned = log.values[:, EARNED] - drift[log.tags[:, SPECIES]]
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
    gram, size = fits.correction_gram if which else fits.gram, terms.shape[1]
    products = grouped_gram(terms, weights, group, len(gram))[:, : gram.shape[1]]
    gram[:, :size, :size] += products
    residuals = values - _value(terms, fits.coefficients[: 1 + which, group].sum(0))
    fits.right[which, :, :size].index_add_(0, group, terms * (weights * residuals)[:, None])


def _gather_probes(log: Log, psi: Tensor, drift: Tensor, fits: Fits) -> None:
    species = log.tags[:, SPECIES]
    group = fits.patch[log.tags[:, CELL]] * len(drift) + species
    terms = basis(fits.frames[group], log.values[:, PROBE_STATES:], fits.terms[0])
    values = psi[log.tags[:, PARTICLE]] - log.values[:, EARNED] + drift[species]
    _gather(fits, 0, terms, group, log.values[:, WEIGHT], values)


def _step(gram: Tensor, right: Tensor, ridge: Tensor) -> Tensor:
    size = right.shape[1]
    matrix = gram[:, :size, :size]
    prior = ridge[:, :size] + RELATIVE_RIDGE * matrix.diagonal(dim1=1, dim2=2)
    return torch.linalg.solve_ex(matrix + prior.diag_embed(), right)[0]


def _solve(fits: Fits) -> None:
    """Move both fits of each group that has enough probes."""
    (terms, few), weight, other = fits.terms, fits.gram[:, :1, 0], fits.correction_gram
    due, is_large = weight >= fits.batch, weight >= LARGE_BATCH
    right, owed = fits.right[0, :, :terms], fits.owed[:, :terms]
    step = _step(fits.gram, right + fits.repaid[:terms] * owed, fits.ridge[0]) * due
    left = owed + right - (weight + fits.ridge[0, :, :terms]) * step
    diagonal, nominal = fits.gram.diagonal(dim1=1, dim2=2), weight + fits.ridge[0]
    forgives = is_large | (diagonal > OUTLYING * nominal).any(1, keepdim=True)
    owed.copy_((left * ~forgives).where(due, owed))
    fits.coefficients[0, :, :terms] += step

    of_new_fit = (other[:, :few, :terms] * step[:, None]).sum(2)
    of_probes = right[:, :few] * other[:, :1, 0] / weight.clamp_min(fits.batch)
    rest = fits.right[1, :, :few] - of_new_fit.where(is_large, of_probes)
    fits.coefficients[1, :, :few] += _step(other, rest, fits.ridge[1]) * due
    fits.right.mul_(~due)
    for gram in (fits.gram, other):
        gram.mul_(~due[..., None])


class _Sides:
    """The particles of a round's collisions: one side of every pair, and then the other."""

    def __init__(self, log: Log, psi: Tensor, drift: Tensor, fits: Fits, shares: Tensor) -> None:
        self._count = count = len(log.when)
        self._particle, species = (
            log.tags[:, column::2].T.flatten() for column in (PARTICLE, SPECIES)
        )
        self.group = fits.patch[log.tags[:, CELL]].repeat(2) * len(drift) + species
        states = torch.cat(log.values[:, COLLISION_STATES:].tensor_split(4, 1))
        terms = basis(fits.frames[self.group].repeat(2, 1), states, fits.terms[0])
        self._before, self.after = terms.tensor_split(2)
        earned = log.values[:, EARNED : EARNED + 2].T.flatten() - drift[species]
        self.psi = psi[self._particle] - earned
        partners_share = shares[species.roll(count) * len(drift) + species]
        self.forgotten = strength(log.values[:, TURNED].repeat(2), partners_share)

    def undo(self, psi: Tensor, fits: Fits) -> Tensor:
        """Returns W."""
        count, (fit, correction) = self._count, fits.coefficients[:, self.group]
        loss = _value(self._before, fit)
        gain = _value(self.after, fit + correction_weight(self.forgotten)[:, None] * correction)
        damping = fits.frames[self.group, DAMPING] * self.forgotten
        before = before_collision(self.psi, gain, gain.roll(count), loss.roll(count), damping)
        psi[self._particle] += before - self.psi
        return (gain - loss).view(2, count).sum(0)
