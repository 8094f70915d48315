"""Rounds of the adjoint: fit the potential, then take gamma and v back through the collisions."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._compile.intrinsics import (
    BLOCK,
    fetch_add,
    get,
    get_pair,
    like,
)
from ..._compile.jit import entry, scratch
from ..._compile.tickets import FINISHED, TICKETS, share, wait_for
from ..._physics.law import BETA, SHARE
from ..._physics.packing import Tables
from ..._support.random import ROUNDS_PER_STEP, SAMPLE, stream
from ..potential.quartic import PARTICLES_NEEDED, invariant_ridge
from ..potential.sample import QUARTIC_SIZES, Sizes, misfit_sizes, sample_counts
from ..problem import Adjoint, Gas, Problem, Span
from . import batch_fit, potential
from . import rewind_block as block
from .lanes import LANES
from .state import NO_ORDER

# A member's fit takes these stages for each species, and then the adjoint takes one.
_GATHER, _MOMENTS, _SOLVE = range(3)

# Threads share a member from this many collisions in a round; below, each takes whole members.
_SHARED_FROM = 1024

# So many small members, most of which collide in a round, are fitted side by side.
_IN_LANES_FROM = 4 * LANES


class _Job(NamedTuple):
    v: np.ndarray
    gamma: np.ndarray
    order: np.ndarray
    clock: int
    counts: np.ndarray  # (rounds, B, C)
    begins: np.ndarray  # (rounds, B) where a member's collisions begin in the record
    pairs: np.ndarray
    u: np.ndarray
    weight: np.ndarray  # empty unless given
    anisotropic: np.ndarray
    fitted_species: int  # S, or 0 if no potential is needed
    sizes: Sizes
    ridge: np.ndarray
    shared: bool
    fits: np.ndarray  # (B, S)
    sums: np.ndarray  # (B, parts, C, 4), or empty if the coefficients need no gradient
    table_scores: np.ndarray  # (n,), or empty if no table needs a gradient
    rewinds_v: bool
    largest_sample: int


def rewind(problem: Problem, state: Adjoint, span: Span, given: Tensor | None) -> None:
    job = _run(problem, state, span, given, QUARTIC_SIZES)
    if state.coefficient_sums is not None:
        state.coefficient_sums += job.sums.sum(1)
    if state.table_sums is not None:
        block.add_table_scores(
            problem.tables, job.counts, problem.gas.unit, job.table_scores, state.table_sums
        )


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    """Rewind a round without collisions, which only fits."""
    lanes = problem.gas.coefficients.shape[:2]
    state = Adjoint(v, gamma.contiguous(), None, True, np.zeros(lanes), None)
    return _run(problem, state, clock, None, misfit_sizes(problem)).fits["misfit"]


def _run(
    problem: Problem, state: Adjoint, span: Span | int, weight: Tensor | None, sizes: Sizes
) -> _Job:
    gas, v = problem.gas, state.v.numpy()
    members, species = gas.sizes.shape
    if isinstance(span, Span):
        clock, counts = span.clock, span.counts.numpy()
        pairs, u = span.pairs.numpy(), span.u.numpy()
    else:
        clock, counts = span, np.zeros((1, members, len(gas.channels)), np.int64)
        pairs, u = np.empty((0, 2), np.int32), v[:0]
    by_member = counts.sum(2)
    shared = bool(by_member.max() >= _SHARED_FROM)
    largest_sample = int(sample_counts(gas, counts, sizes).max())
    parts = -(-largest_sample // BLOCK)
    parts += parts % 2 * shared
    sums_shape = (members * (state.coefficient_sums is not None), parts, len(gas.channels), 4)
    job = _Job(
        v=v,
        gamma=state.gamma.numpy(),
        order=NO_ORDER if problem.order is None else problem.order.numpy(),
        clock=clock,
        counts=counts,
        begins=by_member.cumsum().reshape(by_member.shape) - by_member,
        pairs=pairs,
        u=u,
        weight=np.empty(0, v.dtype) if weight is None else weight.numpy(),
        anisotropic=state.anisotropic,
        fitted_species=species if state.needs_weight and weight is None else 0,
        sizes=sizes,
        ridge=invariant_ridge(float(np.finfo(v.dtype).eps)),
        shared=shared,
        largest_sample=largest_sample,
        rewinds_v=state.rewinds_v,
        fits=np.zeros((members, species), potential.fit_record(v.dtype)),
        sums=np.zeros(sums_shape),
        table_scores=np.empty(
            len(pairs) * (state.table_sums is not None), block.score_record(v.dtype)
        ),
    )
    slot_kind = potential.slot_record(v.dtype)
    common = scratch(slot_kind, parts) if shared else None
    in_lanes = members >= _IN_LANES_FROM and parts == 1 and job.fitted_species > 0
    in_lanes = (
        in_lanes and gas.sizes.min() >= PARTICLES_NEEDED.max() and (by_member > 0).mean() > 0.4
    )

    def run(counters: np.ndarray) -> None:
        slots = scratch(slot_kind, parts) if common is None else common
        batches = scratch(batch_fit.batch_record(v.dtype)) if in_lanes else None
        _rewind(
            counters, scratch(block.work_record(v.dtype)), slots, batches, gas, problem.tables, job
        )

    work = 4 * len(pairs) + 1000 * by_member.size * job.fitted_species
    share(work if shared or members > 1 else 0, run)
    return job


@entry
def _rewind(
    counters: np.ndarray,
    works: np.ndarray,
    slots: np.ndarray,
    batches: np.ndarray | None,
    gas: Gas,
    tables: Tables | None,
    job: _Job,
) -> None:
    """A task is one part of one stage of one round of one member, in that order from the inside.

    With `batches`, a group of members takes the place of one, and each task is done for all.
    """
    keys, coefficients, least_speeds, channels, sizes, starts, _, _, centres, units = gas
    v, gamma, order, clock, all_counts, begins, pairs, u, weight, anisotropic = job[:10]
    fitted_species, sample_sizes, ridge, shared, fits, sums, table_scores, rewinds_v, _ = job[10:]
    work, parts, (rounds, members) = works[0], len(slots), begins.shape
    stages = 3 * fitted_species + 1
    tasks_per_member = rounds * stages * parts
    tasks_per_ticket = 1 if shared else tasks_per_member
    group = 1 if batches is None else LANES
    while True:
        ticket = fetch_add(counters, TICKETS, tasks_per_ticket)
        if ticket // tasks_per_member > (members - 1) // group:
            return
        first_member = ticket // tasks_per_member * group
        if shared:
            wait_for(counters, ticket - ticket % parts)
        for task in range(ticket, ticket + tasks_per_ticket):
            part, stage_number = task % parts, task // parts % stages
            at = rounds - 1 - task // (parts * stages) % rounds
            species, fit_stage = stage_number // 3, stage_number % 3

            if batches is not None and species < fitted_species:
                if fit_stage == _GATHER:
                    batch_fit.fit_members(batches[0], work, gas, job, first_member, at, species)
                continue
            if species < fitted_species:
                member, counts, begin = (
                    first_member,
                    all_counts[at, first_member],
                    begins[at, first_member],
                )
                centre, inverse_unit = get(centres, member), like(v, 1 / units[member])
                needed = len(pairs) == 0  # `misfit` wants the fit without any collision.
                for channel in range(len(counts)):
                    first, second = get_pair(channels, channel)
                    needed |= (first == species or second == species) and counts[channel] > 0
                if not needed or (fit_stage == _SOLVE and part):
                    continue
                size = sizes[member, species]
                if fit_stage == _GATHER:
                    key = stream(
                        keys[member], clock + at * ROUNDS_PER_STEP, np.int64(SAMPLE), species
                    )
                    phase = np.int64(key & np.uint64(0xFFFF))
                    count = potential.choose_sample(
                        work, part, parts, pairs[begin:], counts, channels, species, size,
                        starts[member, species], order, phase, sample_sizes,
                    )  # fmt: skip
                    potential.gather_sample(
                        work, slots[part], count, v, gamma, like(v, centre), inverse_unit
                    )
                    continue
                sample = potential.frame(slots)
                if fit_stage == _MOMENTS:
                    potential.sum_moments(work, slots[part], sample, None)
                else:
                    fit = fits[member, species]
                    potential.solve(work, slots, sample, fit, size, ridge, centre, units[member])
                continue

            member, channel, begin = first_member, -1, begins[at, first_member]
            for _ in range(min(group, members - first_member) * len(channels)):
                channel += 1
                if channel == len(channels):
                    member, channel = member + 1, 0
                counts, inverse_unit = all_counts[at, member], like(v, 1 / units[member])
                numbers = coefficients[member, channel]
                a, b = like(v, numbers[SHARE]), like(v, 1 - numbers[SHARE])
                b_tilde, beta = like(v, anisotropic[member, channel]), like(v, numbers[BETA])
                least = like(v, least_speeds[member, channel])
                first = begin + counts[channel] * part // parts
                last = begin + counts[channel] * (part + 1) // parts
                begin += counts[channel]
                while first < last:
                    count = min(BLOCK, last - first)
                    block.undo_collisions(
                        work, v, gamma, pairs, u, first, count, a, b, inverse_unit, rewinds_v
                    )
                    for point in range(4 if fitted_species else 0):
                        fit = fits[member, channels[channel, point >> 1]]
                        block.evaluate_potential(work, fit, point, count, inverse_unit)
                    block.weigh(work, weight, first, count, fitted_species > 0)
                    if len(sums):
                        block.add_coefficient_terms(
                            work, count, a, b, least, sums[member, part, channel]
                        )
                    block.find_slopes(work, count, beta, least)
                    if tables is not None and tables.tabulated[channel]:
                        block.look_up_slopes(
                            work, tables, channel, first, count, units[member], table_scores
                        )
                    block.step_gamma_back(work, gamma, pairs, first, count, a, b, b_tilde)
                    first += count
        fetch_add(counters, FINISHED, tasks_per_ticket)
