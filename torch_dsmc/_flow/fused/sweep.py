"""Take ψ back through a segment's events, one round at a time."""

from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from ..._compile.intrinsics import like
from ..._compile.jit import entry, inline, scratch, stage
from ..._physics.law import SHARE
from ..potential import DAMPING, LEADING_TERMS, before_collision, correction_weight, strength
from ..problem import (
    BASELINE_MEMORY,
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
    Fits,
    Groups,
    Log,
    Model,
    Record,
    Weights,
)
from .fit import WIDEST, expand, gather, solve_due, value_at

_BLOCK = 64


@cache
def _work_record(real: np.dtype) -> np.dtype:
    rows = [
        ("weights", real, _BLOCK),
        ("residuals", real, _BLOCK),
    ]
    values = [(name, real, (2, _BLOCK)) for name in ("loss", "gain", "correction", "forgotten")]
    return np.dtype(
        [("basis", real, (2, _BLOCK * WIDEST)), *rows, *values, ("groups", np.uint32, (2, _BLOCK))],
        align=True,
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
    def arrays(tensors: Any) -> Any:
        return type(tensors)(*(x.numpy() if isinstance(x, Tensor) else x for x in tensors))

    sums = np.zeros((len(groups.memory), 4))
    logs = map(arrays, record[:3])
    work = scratch(_work_record(model.laws.dtype))
    work.view(np.uint8)[:] = 0  # The padding of the basis meets coefficients of 0.
    rest = map(arrays, (fits, groups, found))
    _sweep(work, model.laws, *logs, psi.numpy(), drift.numpy(), *rest, sums, stride)


@inline
def _round_begins(log: Log, end: int, when: int) -> int:
    while end and log.when[np.uint64(end - 1)] == when:
        end -= 1
    return end


@entry
def _sweep(
    works: np.ndarray,
    laws: np.ndarray,
    probes: Log,
    collisions: Log,
    hits: Log,
    psi: np.ndarray,
    drifts: np.ndarray,
    fits: Fits,
    groups: Groups,
    found: Weights,
    sums: np.ndarray,
    stride: int,
) -> None:
    work, ends = works[0], (len(probes.when), len(collisions.when), len(hits.when))
    while ends[0] or ends[1] or ends[2]:
        when = max(
            probes.when[ends[0] - 1] if ends[0] else -1,
            collisions.when[ends[1] - 1] if ends[1] else -1,
            hits.when[ends[2] - 1] if ends[2] else -1,
        )
        begins = (
            _round_begins(probes, ends[0], when),
            _round_begins(collisions, ends[1], when),
            _round_begins(hits, ends[2], when),
        )
        drift = drifts[when >> STEP_SHIFT]
        if begins[2] < ends[2]:
            _undo_hits(hits, begins[2], ends[2], psi, drift, groups, sums, found.hits)
        else:
            _gather_probes(work, probes, begins[0], ends[0], psi, drift, fits)
            _gather_collisions(work, laws, collisions, begins[1], ends[1], psi, drift, fits)
            _solve(work, probes, begins[0], ends[0], len(drift), fits)
            _undo_collisions(
                work, laws, collisions, begins[1], ends[1], psi, drift, fits, found, stride
            )
        ends = begins


@stage
def _undo_hits(
    hits: Log,
    begin: int,
    end: int,
    psi: np.ndarray,
    drift: np.ndarray,
    groups: Groups,
    sums: np.ndarray,
    found: np.ndarray,
) -> None:
    """`sums` is zero before and after: each group's ψ and count, and those of hits that forget."""
    for k in range(np.uint64(begin), np.uint64(end)):
        particle, group = np.uint32(hits.tags[k, PARTICLE]), np.uint32(groups.of_hit[k])
        earned = hits.values[k, EARNED] - drift[np.uint32(hits.tags[k, SPECIES])]
        if hits.tags[k, KIND] == LEFT:
            psi[particle] = earned
        found[k, 0] = psi[particle] - earned
        stays, forgets = hits.tags[k, KIND] != LEFT, groups.forgets[k]
        sums[group, 0] += found[k, 0]
        sums[group, 1] += stays
        sums[group, 2] += found[k, 0] * forgets
        sums[group, 3] += forgets
    for k in range(np.uint64(begin), np.uint64(end)):
        particle, group = np.uint32(hits.tags[k, PARTICLE]), np.uint32(groups.of_hit[k])
        mean, weight = groups.memory[group, 0], groups.memory[group, 1]
        others = sums[group, 0] - found[k, 0] + mean * weight
        found[k, 1] = others / max(sums[group, 1] - 1 + weight, 1.0)
        if groups.forgets[k]:
            psi[particle] += sums[group, 2] / sums[group, 3] - found[k, 0]
    for k in range(np.uint64(begin), np.uint64(end)):
        group = np.uint32(groups.of_hit[k])
        if sums[group, 1]:
            mean, weight = groups.memory[group, 0], groups.memory[group, 1]
            groups.memory[group, 0] = (sums[group, 0] + mean * weight) / (sums[group, 1] + weight)
            groups.memory[group, 1] = min(weight + sums[group, 1], BASELINE_MEMORY)
        for column in range(4):
            sums[group, column] = 0


@stage
def _find_groups(
    groups: np.ndarray, log: Log, first: int, count: int, side: int, patch: np.ndarray, species: int
) -> None:
    for k in range(count):
        event = np.uint64(first + k)
        own = log.tags[event, np.uint64(SPECIES + 2 * side)]
        groups[k] = patch[np.uint32(log.tags[event, CELL])] * species + own


@inline
def _psi_of(log: Log, event: Any, side: int, psi: np.ndarray, drift: np.ndarray) -> Any:
    particle = np.uint32(log.tags[event, np.uint64(PARTICLE + 2 * side)])
    species = np.uint32(log.tags[event, np.uint64(SPECIES + 2 * side)])
    return psi[particle] - (log.values[event, np.uint64(EARNED + side)] - drift[species])


@stage
def _solve(work: Any, probes: Log, begin: int, end: int, species: int, fits: Fits) -> None:
    for first in range(begin, end, _BLOCK):
        count = min(_BLOCK, end - first)
        _find_groups(work.groups[0], probes, first, count, np.int64(0), fits.patch, species)
        solve_due(work.groups[0], count, fits)


@stage
def _gather_probes(
    work: Any, probes: Log, begin: int, end: int, psi: np.ndarray, drift: np.ndarray, fits: Fits
) -> None:
    basis, groups, loss = work.basis[0], work.groups[0], fits.coefficients[0]
    size, column = probes.values.shape[1] - PROBE_STATES, np.int64(PROBE_STATES)
    for first in range(begin, end, _BLOCK):
        count = min(_BLOCK, end - first)
        _find_groups(groups, probes, first, count, np.int64(0), fits.patch, len(drift))
        expand(basis, groups, count, fits.frames, probes.values, first, column, size, fits.terms[0])
        for k in range(count):
            event, fitted = np.uint64(first + k), value_at(basis, k, loss, groups[k], loss.shape[1])
            work.residuals[k] = _psi_of(probes, event, 0, psi, drift) - fitted
            work.weights[k] = probes.values[event, WEIGHT]
        gather(
            basis,
            groups,
            work.weights,
            work.residuals,
            count,
            fits.gram,
            fits.right[0],
        )


@stage
def _evaluate(
    work: Any,
    laws: np.ndarray,
    log: Log,
    first: int,
    count: int,
    species: int,
    fits: Fits,
    after: int,
) -> None:
    """g⁺ of both sides after the collision, into `work.gain`; or g⁻ before it, into `work.loss`."""
    size, loss = (log.values.shape[1] - COLLISION_STATES) // 4, fits.coefficients[0]
    for side in range(2):
        basis, groups = work.basis[side], work.groups[side]
        values, column = (
            work.gain[side] if after else work.loss[side],
            COLLISION_STATES + (2 * after + side) * size,
        )
        _find_groups(groups, log, first, count, side, fits.patch, species)
        expand(basis, groups, count, fits.frames, log.values, first, column, size, fits.terms[0])
        for k in range(count):
            values[k] = value_at(basis, k, loss, groups[k], loss.shape[1])
    for k in range(count * after):
        event = np.uint64(first + k)
        a = laws[
            np.uint32(log.tags[event, SPECIES] * species + log.tags[event, SPECIES + 2]), SHARE
        ]
        work.forgotten[0, k] = strength(log.values[event, TURNED], like(a, 1) - a)
        work.forgotten[1, k] = strength(log.values[event, TURNED], a)
        for side in range(2):
            fitted = value_at(
                work.basis[side], k, fits.coefficients[1], work.groups[side, k], LEADING_TERMS
            )
            work.correction[side, k] = fitted
            work.gain[side, k] += correction_weight(work.forgotten[side, k]) * fitted


@stage
def _gather_collisions(
    work: Any,
    laws: np.ndarray,
    log: Log,
    begin: int,
    end: int,
    psi: np.ndarray,
    drift: np.ndarray,
    fits: Fits,
) -> None:
    for first in range(begin, end, _BLOCK):
        count = min(_BLOCK, end - first)
        _evaluate(work, laws, log, first, count, len(drift), fits, np.int64(1))
        for side in range(2):
            for k in range(count):
                weight = work.weights[k] = correction_weight(work.forgotten[side, k])
                fitted = work.gain[side, k] + (1 - weight) * work.correction[side, k]
                work.residuals[k] = _psi_of(log, np.uint64(first + k), side, psi, drift) - fitted
            gather(
                work.basis[side], work.groups[side], work.weights, work.residuals, count,
                fits.correction_gram, fits.right[1],
            )  # fmt: skip


@stage
def _undo_collisions(
    work: Any,
    laws: np.ndarray,
    log: Log,
    begin: int,
    end: int,
    psi: np.ndarray,
    drift: np.ndarray,
    fits: Fits,
    found: Weights,
    stride: int,
) -> None:
    loss, correction, species = fits.coefficients[0], fits.coefficients[1], len(drift)
    for first in range(begin, end, _BLOCK):
        count = min(_BLOCK, end - first)
        _evaluate(work, laws, log, first, count, species, fits, np.int64(0))
        _evaluate(work, laws, log, first, count, species, fits, np.int64(1))
        for k in range(count):
            event = np.uint64(first + k)
            found.collisions[event] = (work.gain[0, k] - work.loss[0, k]) + (
                work.gain[1, k] - work.loss[1, k]
            )
            for side in range(2):
                group, after = work.groups[side, k], _psi_of(log, event, side, psi, drift)
                damping = fits.frames[group, DAMPING] * work.forgotten[side, k]
                gains = work.gain[side, k], work.gain[1 - side, k]
                before = before_collision(after, *gains, work.loss[1 - side, k], damping)
                psi[np.uint32(log.tags[event, np.uint64(PARTICLE + 2 * side)])] += before - after
        for chosen in range(-(-first // stride), -(-(first + count) // stride) if stride else 0):
            for side in range(2):
                group = work.groups[side, chosen * stride - first]
                for term in range(loss.shape[1]):
                    found.potentials[chosen, side, term] = (
                        loss[group, term] + correction[group, term]
                    )
