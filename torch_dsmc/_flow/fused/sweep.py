"""Take ψ back through a segment's events, one round at a time."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._compile.intrinsics import like, prefetch
from ..._compile.jit import entry, inline, scratch, stage
from ..._compile.lanes import LANES, store, store_all, transposed
from ..adjoint.potential import FRAME_COLUMNS, before_collision, correction_weight, strength
from ..adjoint.sweep import Fits, Sweep
from ..adjoint.tuning import BASELINE_MEMORY
from ..events.log import (
    CELL,
    COLLISION_STATES,
    EARNED,
    KIND,
    LEFT,
    PARTICLE,
    PARTNER_SPECIES,
    PROBE_STATES,
    SPECIES,
    STEP_SHIFT,
    TURNED,
    WEIGHT,
    Log,
)
from .basis import STATE_ROWS, WIDEST, expand, fitted, put_state
from .fit import CORRECTION, LOSS, Waiting, add_sample, gather, solve, waiting_for
from .space import AHEAD


class _Room(NamedTuple):
    """What a sweep keeps between its stages."""

    waiting: Waiting
    common: np.ndarray  # (S,) what ψ leaves out in the present round
    sums: np.ndarray  # (hit groups, 4) ψ and count of a round's hits, and of those that forget


@cache
def _work_record(real: np.dtype) -> np.dtype:
    """Tiles and rows of lanes."""
    tiles = dict.fromkeys(("terms", "samples", "coefficients"), WIDEST)
    tiles |= {"frames": LANES, "corrections": LANES, "states": 4 * STATE_ROWS}
    tiles |= dict.fromkeys(("ones", "shared", "weights", "pulls"), 1)
    fields: list[Any] = [(name, real, rows * LANES) for name, rows in tiles.items()]
    fields += [(name, real, (2, LANES)) for name in ("loss", "gain", "correction")]
    return np.dtype([*fields, ("groups", np.uint32, (2, LANES)), ("lanes", np.uint32, LANES)], True)


def _arrays(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value)(*map(_arrays, value))
    return value.numpy() if isinstance(value, Tensor) else value


def sweep(job: Sweep) -> None:
    job = _arrays(job)
    frames = np.pad(job.fits.frames, ((0, 0), (0, LANES - FRAME_COLUMNS)))
    work = scratch(_work_record(frames.dtype))
    work.view(np.uint8)[:] = 0  # The padding of the basis meets coefficients of 0.
    work["ones"], work["lanes"] = 1, range(LANES)
    waiting = waiting_for(job.fits, molecular=job.probes.values.shape[1] > PROBE_STATES + 3)
    room = _Room(waiting, job.common[0].copy(), np.zeros((len(job.groups.memory), 4)))
    _sweep(work, job._replace(fits=job.fits._replace(frames=frames)), room)


@inline
def _last_time(log: Log, end: int) -> int:
    return log.when[end - 1] if end else -1


@inline
def _round_begins(log: Log, end: int, when: int) -> int:
    while end and log.when[np.uint64(end - 1)] == when:
        end -= 1
    return end


@entry
def _sweep(works: np.ndarray, job: Sweep, room: _Room) -> None:
    work, probes, collisions, hits = works[0], job.probes, job.collisions, job.hits
    ends = len(probes.when), len(collisions.when), len(hits.when)
    while ends[0] or ends[1] or ends[2]:
        when = max(
            _last_time(probes, ends[0]), _last_time(collisions, ends[1]), _last_time(hits, ends[2])
        )
        begins = (
            _round_begins(probes, ends[0], when),
            _round_begins(collisions, ends[1], when),
            _round_begins(hits, ends[2], when),
        )
        for species in range(len(room.common)):
            room.common[species] = job.common[when >> STEP_SHIFT, species] - job.fits.level[species]
        if begins[2] < ends[2]:
            _undo_hits(job, room, begins[2], ends[2])
        else:
            due = _add_probes(work, job, room, begins[0], ends[0])
            _add_collisions(work, job, room, begins[1], ends[1])
            _solve_due(work, room.waiting, due, job.fits)
            _undo_collisions(work, job, room, begins[1], ends[1])
        ends = begins
    for group in range(len(room.waiting.filled)):
        _gather_rest(work, room.waiting, group, job.fits)


@stage
def _undo_hits(job: Sweep, room: _Room, begin: int, end: int) -> None:
    """`room.sums` is zero before and after."""
    hits, psi, groups, found, sums = job.hits, job.psi, job.groups, job.found.hits, room.sums
    for k in range(np.uint64(begin), np.uint64(end)):
        particle, group = np.uint32(hits.tags[k, PARTICLE]), np.uint32(groups.of_hit[k])
        earned = hits.values[k, EARNED] - room.common[np.uint32(hits.tags[k, SPECIES])]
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


@inline
def _group_of(log: Log, event: Any, side: int, patch: np.ndarray, species: int) -> Any:
    own = log.tags[event, np.uint64(SPECIES + 2 * side)]
    return np.uint32(patch[np.uint32(log.tags[event, CELL])] * species + own)


@inline
def _psi_of(log: Log, event: Any, side: int, psi: np.ndarray, common: np.ndarray) -> Any:
    particle = np.uint32(log.tags[event, np.uint64(PARTICLE + 2 * side)])
    species = np.uint32(log.tags[event, np.uint64(SPECIES + 2 * side)])
    return psi[particle] - (log.values[event, np.uint64(EARNED + side)] - common[species])


@inline
def _forgotten(shares: np.ndarray, log: Log, event: Any, species: int) -> tuple[Any, Any]:
    """By each side."""
    law = np.uint32(log.tags[event, SPECIES] * species + log.tags[event, PARTNER_SPECIES])
    turned, a = log.values[event, TURNED], shares[law]
    return strength(turned, like(a, 1) - a), strength(turned, a)


@inline
def _ask_ahead(log: Log, event: int, side: int, psi: np.ndarray) -> None:
    ahead = np.uint64(min(event + AHEAD, len(log.when) - 1))
    prefetch(psi, log.tags[ahead, np.uint64(PARTICLE + 2 * side)])


@stage
def _add_probes(work: Any, job: Sweep, room: _Room, begin: int, end: int) -> Any:
    """Returns the number of groups that are now due."""
    log, psi, fits, waiting, common = job.probes, job.psi, job.fits, room.waiting, room.common
    due, which, width = np.uint64(0), np.int64(LOSS), log.values.shape[1]
    for k in range(begin, end):
        _ask_ahead(log, k, 0, psi)
        event, logged = np.uint64(k), (log.values, k * width + PROBE_STATES, width - PROBE_STATES)
        group, weight = _group_of(log, event, 0, fits.patch, len(common)), log.values[event, WEIGHT]
        if waiting.weight[group] < fits.batch <= waiting.weight[group] + weight:
            waiting.due[due], due = group, due + np.uint64(1)
        waiting.weight[group] += weight
        if add_sample(waiting, group, which, weight, _psi_of(log, event, 0, psi, common), logged):
            gather(work, waiting, np.int64(group), which, fits)
    return due


@stage
def _add_collisions(work: Any, job: Sweep, room: _Room, begin: int, end: int) -> None:
    log, psi, fits, waiting, common = job.collisions, job.psi, job.fits, room.waiting, room.common
    width, which = log.values.shape[1], np.int64(CORRECTION)
    size = (width - COLLISION_STATES) // 4
    for k in range(begin, end):
        event = np.uint64(k)
        forgotten = _forgotten(job.shares, log, event, len(common))
        for side in range(2):
            _ask_ahead(log, k, side, psi)
            group = _group_of(log, event, side, fits.patch, len(common))
            weight, value = (
                correction_weight(forgotten[side]),
                _psi_of(log, event, side, psi, common),
            )
            after = k * width + COLLISION_STATES + (2 + side) * size
            if add_sample(waiting, group, which, weight, value, (log.values, after, size)):
                gather(work, waiting, np.int64(group), which, fits)


@stage
def _gather_rest(work: Any, waiting: Waiting, group: int, fits: Fits) -> None:
    for which in range(2):
        if waiting.filled[group, which]:
            gather(work, waiting, group, which, fits)


@stage
def _solve_due(work: Any, waiting: Waiting, due: int, fits: Fits) -> None:
    for k in range(due):
        group = waiting.due[k]
        waiting.weight[group] = 0
        _gather_rest(work, waiting, np.int64(group), fits)
        solve(group, fits)


@stage
def _evaluate(work: Any, log: Log, first: int, count: int, species: int, fits: Fits) -> None:
    """For a tile of collisions: g⁻ before and after them, and the correction after them."""
    groups, width = fits.coefficients.shape[1:]
    size = (log.values.shape[1] - COLLISION_STATES) // 4
    for k in range(LANES):
        event = first + min(k, count - 1)
        for side in range(2):
            work.groups[side, k] = _group_of(log, np.uint64(event), side, fits.patch, species)
        for state in range(4):
            at = event * log.values.shape[1] + COLLISION_STATES + state * size
            put_state(work.states, state * STATE_ROWS * LANES + k, log.values, at, size)
    for side in range(2):
        own = work.groups[side]
        if not side or species > 1:
            store_all(work.frames, 0, transposed(fits.frames, 0, LANES, own))
            for block in range(0, width, LANES):
                tile = transposed(fits.coefficients, block, width, own)
                store_all(work.coefficients, block * LANES, tile)
            tile = transposed(fits.coefficients, CORRECTION * groups * width, width, own)
            store_all(work.corrections, 0, tile)
        for after in range(2):
            states = (2 * after + side) * STATE_ROWS * LANES
            expand(work.terms, work.frames, work.states, states, size > 3, fits.terms)
            values = work.gain if after else work.loss
            store(values, side * LANES, fitted(work.terms, work.coefficients, width))
        store(work.correction, side * LANES, fitted(work.terms, work.corrections, np.int64(LANES)))


@stage
def _undo_collisions(work: Any, job: Sweep, room: _Room, begin: int, end: int) -> None:
    log, psi, fits, found, common = job.collisions, job.psi, job.fits, job.found, room.common
    loss, correction, stride = fits.coefficients[LOSS], fits.coefficients[CORRECTION], found.stride
    for first in range(begin, end, LANES):
        count = min(LANES, end - first)
        _evaluate(work, log, first, count, len(common), fits)
        for k in range(count):
            event = np.uint64(first + k)
            forgotten = _forgotten(job.shares, log, event, len(common))
            gains = (
                work.gain[0, k] + correction_weight(forgotten[0]) * work.correction[0, k],
                work.gain[1, k] + correction_weight(forgotten[1]) * work.correction[1, k],
            )
            found.collisions[event] = (gains[0] - work.loss[0, k]) + (gains[1] - work.loss[1, k])
            for side in range(2):
                after = _psi_of(log, event, side, psi, common)
                damping = like(psi, fits.damping) * forgotten[side]
                partner = gains[1 - side], work.loss[1 - side, k]
                before = before_collision(after, gains[side], *partner, damping)
                psi[np.uint32(log.tags[event, np.uint64(PARTICLE + 2 * side)])] += before - after
                species = np.uint32(log.tags[event, np.uint64(SPECIES + 2 * side)])
                fits.level[species] += fits.per_particle[species] * (partner[0] - partner[1])
        for chosen in range(-(-first // stride), -(-(first + count) // stride) if stride else 0):
            for side in range(2):
                group = work.groups[side, chosen * stride - first]
                for term in range(loss.shape[1]):
                    found.potentials[chosen, side, term] = (
                        loss[group, term] + correction[group, term]
                    )
