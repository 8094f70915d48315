"""Take ψ back through a segment's events, one round at a time."""

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import SHARE
from ..._support.tensors import upload
from ..fitting import basis, grouped_gram
from ..potential import DAMPING, LEADING_TERMS, before_collision, correction_weight, strength
from ..problem import (
    BASELINE_MEMORY,
    CELL,
    COLLISION_STATES,
    EARNED,
    FIRST_RIDGE,
    KIND,
    LEFT,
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
        if probes.start < probes.stop:
            _fit_loss(record.probes.take(probes), psi, shared, fits)
        if collisions.start < collisions.stop:
            log = record.collisions.take(collisions)
            found.collisions[collisions], group = _undo_collisions(log, psi, shared, fits, shares)
            if stride:
                chosen = group.view(2, -1).T[-collisions.start % stride :: stride]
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


def _value(terms: Tensor, coefficients: Tensor, group: Tensor) -> Tensor:
    return (terms * coefficients[group, : terms.shape[1]]).sum(1)


def _refit(
    fits: Fits, which: int, terms: Tensor, group: Tensor, weights: Tensor, values: Tensor
) -> None:
    """Add the samples, and solve the groups that have enough."""
    size, coefficients, seen = terms.shape[1], fits.coefficients[which], fits.seen[which]
    gram = (fits.correction_gram if which else fits.gram)[:, :size, :size]
    right, ridge = fits.right[which, :, :size], fits.ridge[which, :size]
    gram += grouped_gram(terms, weights, group, len(gram))
    right.index_add_(
        0, group, terms * (weights * (values - _value(terms, coefficients, group)))[:, None]
    )
    due = gram[:, 0, 0] >= fits.batch[which]
    prior = ridge.minimum(FIRST_RIDGE * ridge + seen[:, None])
    prior = prior + RELATIVE_RIDGE * gram.diagonal(dim1=1, dim2=2)
    coefficients[:, :size] += (
        torch.linalg.solve_ex(gram + prior.diag_embed(), right)[0] * due[:, None]
    )
    seen += gram[:, 0, 0] * due
    gram *= ~due[:, None, None]
    right *= ~due[:, None]


def _fit_loss(log: Log, psi: Tensor, drift: Tensor, fits: Fits) -> None:
    species = log.tags[:, SPECIES]
    group = fits.patch[log.tags[:, CELL]] * len(drift) + species
    terms = basis(fits.frames[group], log.values[:, PROBE_STATES:], fits.terms)
    values = psi[log.tags[:, PARTICLE]] - log.values[:, EARNED] + drift[species]
    _refit(fits, 0, terms, group, log.values[:, WEIGHT], values)


def _undo_collisions(
    log: Log, psi: Tensor, drift: Tensor, fits: Fits, shares: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns W, and the groups. One side of every pair comes first, and then the other."""
    count = len(log.when)
    particle, species = (log.tags[:, column::2].T.flatten() for column in (PARTICLE, SPECIES))
    group = fits.patch[log.tags[:, CELL]].repeat(2) * len(drift) + species
    states = log.values[:, COLLISION_STATES:].unflatten(1, (4, -1)).transpose(0, 1).flatten(0, 1)
    before, after = basis(fits.frames[group].repeat(2, 1), states, fits.terms).split(2 * count)
    loss, gain = (_value(terms, fits.coefficients[0], group) for terms in (before, after))
    now = psi[particle] - log.values[:, EARNED : EARNED + 2].T.flatten() + drift[species]

    forgotten = strength(
        log.values[:, TURNED].repeat(2), shares[species.roll(count) * len(drift) + species]
    )
    weights, leading = correction_weight(forgotten), after[:, :LEADING_TERMS]
    _refit(fits, 1, leading, group, weights, now - gain)
    gain = gain + weights * _value(leading, fits.coefficients[1], group)

    damping = fits.frames[group, DAMPING] * forgotten * (fits.seen[0, group] > 0)
    psi[particle] += before_collision(now, gain, gain.roll(count), loss.roll(count), damping) - now
    return (gain - loss).view(2, count).sum(0), group
