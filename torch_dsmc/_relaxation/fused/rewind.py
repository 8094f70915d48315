"""Rounds of the adjoint: fit the potential, then take gamma and v back through the collisions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import BLOCK, fetch_add, get, get_pair, like
from ..._compile.jit import entry, inline, scratch, stage
from ..._compile.tickets import FINISHED, TICKETS, share, wait_for
from ..._physics.law import BETA, KAPPA, SHARE
from ..._physics.packing import Tables
from ..potential.quartic import PARTICLES_NEEDED
from ..potential.sample import MARKED_BELOW, QUARTIC_SIZES, Sizes, misfit_sizes, sample_counts
from ..problem import Gas, Problem
from ..record import Record
from ..seam import FITTED, OWN, REFINED, Adjoint, Weights
from . import batch_fit, potential
from . import rewind_block as block
from .batch_intrinsics import LANES
from .job import Job
from .moments import multiples
from .state import NO_ORDER

# A member's fit takes these stages for each species, and then the adjoint takes one.
_GATHER, _MOMENTS, _SOLVE = range(3)

# Threads share a member from this many collisions in a round; below, each takes whole members.
_SHARED_FROM = 1024

# So many small members, most of which collide in a round, are fitted side by side.
_IN_LANES_FROM = 64


def rewind(problem: Problem, state: Adjoint, record: Record, weights: Weights) -> None:
    job = _run(problem, state, record, weights, QUARTIC_SIZES)
    if state.coefficient_sums is not None:
        state.coefficient_sums += job.sums.sum(1)
    if state.table_sums is not None:
        block.add_table_scores(
            problem.tables, job.counts, problem.gas.unit, job.table_scores, state.table_sums
        )


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    """Rewind a round without collisions, which only fits."""
    shape = (1, *problem.gas.coefficients.shape[:2])
    state = Adjoint(v, gamma.contiguous(), None, np.zeros(shape[1:]), None)
    counts, no_pairs = np.zeros(shape, np.int64), np.empty((0, 2), np.int32)
    empty = Record(clock, torch.from_numpy(counts), torch.from_numpy(no_pairs), v[:0])
    weights = Weights(np.full(shape, FITTED, np.int8))
    return _run(problem, state, empty, weights, misfit_sizes(problem)).fits["misfit"]


def _run(problem: Problem, state: Adjoint, record: Record, weights: Weights, sizes: Sizes) -> Job:
    gas, v = problem.gas, state.v.numpy()
    members, species = gas.sizes.shape
    counts, pairs, is_fitted = record.counts.numpy(), record.pairs.numpy(), weights.source == FITTED
    by_member = counts.sum(2)
    shared = bool(by_member.max() >= _SHARED_FROM)
    parts = -(-int(sample_counts(gas, counts, sizes).max()) // BLOCK)
    if shared:  # An even number keeps two threads equally busy.
        parts += parts % 2
    summed_members = 0 if state.coefficient_sums is None else members
    scored_pairs = 0 if state.table_sums is None else len(pairs)
    job = Job(
        v=v,
        gamma=state.gamma.numpy(),
        order=NO_ORDER if problem.order is None else problem.order.numpy(),
        clock=record.clock,
        counts=counts,
        begins=by_member.cumsum().reshape(by_member.shape) - by_member,
        pairs=pairs,
        u=record.before.numpy(),
        source=weights.source,
        refined=np.empty(0, v.dtype) if weights.refined is None else weights.refined.numpy(),
        anisotropic=state.anisotropic,
        fitted_species=species if np.count_nonzero(is_fitted) else 0,
        sizes=sizes,
        marks=np.zeros(len(v) if gas.sizes.min() < MARKED_BELOW else 0, np.uint16),
        multiples=multiples(v.dtype),
        shared=shared,
        rewinds_v=state.rewinds_v,
        fits=np.zeros((members, species), potential.fit_record(v.dtype)),
        sums=np.zeros((summed_members, parts, len(gas.channels), 4)),
        table_scores=np.empty(scored_pairs, block.score_record(v.dtype)),
    )
    slot_kind = potential.slot_record(v.dtype)
    common = scratch(slot_kind, parts) if shared else None
    in_lanes = (
        parts == 1
        and members >= _IN_LANES_FROM
        and _suits_lanes(gas, job, (counts * is_fitted).sum(2))
    )

    def run(counters: np.ndarray) -> None:
        works = scratch(block.work_record(v.dtype))
        if in_lanes:
            batches = scratch(batch_fit.batch_record(v.dtype))
            _rewind_in_lanes(counters, works, batches, gas, problem.tables, job)
        else:
            slots = scratch(slot_kind, parts) if common is None else common
            _rewind(counters, works, slots, gas, problem.tables, job)

    work = 4 * len(pairs) + 1000 * by_member.size * job.fitted_species
    share(work if shared or members > 1 else 0, run)
    return job


def _suits_lanes(gas: Gas, job: Job, collisions: np.ndarray) -> bool:
    """Whether the members support every term and mostly need a fit."""
    return bool(
        job.fitted_species > 0
        and gas.sizes.min() >= PARTICLES_NEEDED.max()
        and (len(job.pairs) == 0 or np.count_nonzero(collisions) > 0.4 * collisions.size)
    )


@entry
def _rewind(
    counters: np.ndarray,
    works: np.ndarray,
    slots: np.ndarray,
    gas: Gas,
    tables: Tables | None,
    job: Job,
) -> None:
    """A task is one part of one stage of one round of one member, in that order from the inside."""
    work, parts, (rounds, members) = works[0], len(slots), job.begins.shape
    stages = 3 * job.fitted_species + 1
    tasks_per_member = rounds * stages * parts
    tasks_per_ticket = 1 if job.shared else tasks_per_member
    while True:
        ticket = fetch_add(counters, TICKETS, tasks_per_ticket)
        member = ticket // tasks_per_member
        if member >= members:
            return
        if job.shared:
            wait_for(counters, ticket - ticket % parts)
        for task in range(ticket, ticket + tasks_per_ticket):
            part, stage_number = task % parts, task // parts % stages
            at = rounds - 1 - task // (parts * stages) % rounds
            species, fit_stage = stage_number // 3, stage_number % 3
            if species == job.fitted_species:
                _rewind_round(work, gas, tables, job, at, member, member + 1, part, parts)
                continue
            if len(job.pairs) and not _needs_fit(gas, job, at, member, species):
                continue
            size, slot = gas.sizes[member, species], slots[part]
            centre, unit = get(gas.centre, member), gas.unit[member]
            if fit_stage == _GATHER:
                count, listed = potential.choose_sample(
                    work.index, part, parts, gas, job, at, member, species
                )
                slot.weighted = potential.weigh_sample(
                    slot.weights, work.index, count, listed, size, job, at, member
                )
                origin, inverse_unit = like(job.v, centre), like(job.v, 1 / unit)
                potential.gather_sample(work, slot, count, job.v, job.gamma, origin, inverse_unit)
            elif fit_stage == _MOMENTS:
                potential.sum_moments(work, slot, potential.frame(slots))
            elif part == 0:
                fit, frame = job.fits[member, species], potential.frame(slots)
                potential.solve(work, slots, frame, fit, size, job.multiples, centre, unit)
        fetch_add(counters, FINISHED, tasks_per_ticket)


@inline
def _needs_fit(gas: Gas, job: Job, at: int, member: int, species: int) -> bool:
    for channel in range(len(gas.channels)):
        first, second = get_pair(gas.channels, channel)
        is_fitted = job.counts[at, member, channel] and job.source[at, member, channel] == FITTED
        if is_fitted and (first == species or second == species):
            return True
    return False


@entry
def _rewind_in_lanes(
    counters: np.ndarray,
    works: np.ndarray,
    batches: np.ndarray,
    gas: Gas,
    tables: Tables | None,
    job: Job,
) -> None:
    """A ticket is all rounds of `LANES` members."""
    (rounds, members), part, parts = job.begins.shape, np.int64(0), np.int64(1)
    while True:
        first = fetch_add(counters, TICKETS, LANES)
        if first >= members:
            return
        last = min(first + LANES, members)
        for at in range(rounds - 1, -1, -1):
            for species in range(job.fitted_species):
                batch_fit.fit_members(batches[0], gas, job, first, at, species)
            _rewind_round(works[0], gas, tables, job, at, first, last, part, parts)


@stage
def _rewind_round(
    work: Any,
    gas: Gas,
    tables: Tables | None,
    job: Job,
    at: int,
    first_member: int,
    last_member: int,
    part: int,
    parts: int,
) -> None:
    """One part of each channel's collisions in round `at`, whose potentials are in `job.fits`."""
    v, gamma, pairs = job.v, job.gamma, job.pairs
    for member in range(first_member, last_member):
        begin, unit = job.begins[at, member], gas.unit[member]
        for channel in range(len(gas.channels)):
            numbers, collisions = gas.coefficients[member, channel], job.counts[at, member, channel]
            a, b, beta = like(v, (numbers[SHARE], 1 - numbers[SHARE], numbers[BETA]))
            inverse_unit, least = like(v, (1 / unit, gas.least_speed[member, channel]))
            b_tilde = like(v, job.anisotropic[member, channel])
            source = job.source[at, member, channel]
            last = begin + collisions * (part + 1) // parts
            for first in range(begin + collisions * part // parts, last, BLOCK):
                count = min(BLOCK, last - first)
                block.undo_collisions(
                    work, v, gamma, pairs, job.u, first, count, a, b, job.rewinds_v
                )
                block.complete_points(work, count, a, b, inverse_unit)
                if source == FITTED:
                    for point in range(4):
                        fit = job.fits[member, gas.channels[channel, point % 2]]
                        block.evaluate_potential(work, fit, point, count, inverse_unit)
                    block.weigh_by_potential(work, count)
                elif source == OWN:
                    block.weigh_by_own_gamma(work, count, a, b, like(v, numbers[KAPPA]))
                else:
                    for k in range(count):
                        work.weight[k] = job.refined[first + k] if source == REFINED else 0
                if len(job.sums):
                    sums = job.sums[member, part, channel]
                    block.add_coefficient_terms(work, count, a, b, least, sums)
                block.find_slopes(work, count, beta, least)
                if tables is not None and tables.tabulated[channel]:
                    block.look_up_slopes(
                        work, tables, channel, first, count, unit, job.table_scores
                    )
                block.step_gamma_back(work, count, a, b, b_tilde)
                block.write_gamma(work, gamma, pairs, first, count)
            begin += collisions
