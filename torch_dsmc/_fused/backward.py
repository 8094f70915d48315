"""Rounds of the adjoint: fit the potential, then take gamma and v back through the collisions."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._collision import (
    Scalar,
    Vector,
    adjoint,
    coefficient_terms,
    minus,
    score_weight,
    times,
    undo,
)
from .._potential.quartic import invariant_ridge, polynomial
from .._potential.sample import QUARTIC_SIZES, Sizes, misfit_sizes
from .._problem import BETA, SHARE, Adjoint, Gas, Problem, Span
from .._random import ROUNDS_PER_STEP, SAMPLE, stream
from . import potential
from .intrinsics import (
    BLOCK,
    ROW,
    fetch_add,
    get,
    get_coefficients,
    get_pair,
    like,
    prefetch,
    put,
    read,
    write,
)
from .jit import entry, scratch, stage, summing_stage
from .state import NO_ORDER
from .tickets import FINISHED, TICKETS, share, wait_for
from .tracing import traced

# How many collisions ahead the gather asks for memory.
_AHEAD = 16

# A member's fit takes these stages for each species, and then the adjoint takes one.
_GATHER, _MOMENTS, _SOLVE = range(3)

# Threads share a member from this many collisions in a round; below, each takes whole members.
_SHARED_FROM = 1024


@cache
def _work(real: np.dtype) -> np.dtype:
    vectors = [(name, real, (3, ROW)) for name in ("gamma", "gamma1", "u", "u_after")]
    # v after and before, then v1 after and before; and g at each.
    values = [("points", real, (4, 3, ROW)), ("g", real, (4, ROW)), ("weight", real, ROW)]
    return np.dtype([*vectors, *values, *potential.work_fields(real)], align=True)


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


def rewind(problem: Problem, state: Adjoint, span: Span, weight: Tensor | None) -> None:
    job = _run(problem, state, span, weight, QUARTIC_SIZES)
    if state.coefficient_sums is not None:
        state.coefficient_sums += job.sums.sum(1)


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    """Rewind a round without collisions, which only fits."""
    lanes = problem.gas.coefficients.shape[:2]
    state = Adjoint(v, gamma.contiguous(), None, True, np.zeros(lanes), None, ())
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
    parts = potential.parts_needed(counts, int(gas.sizes.max()), sizes)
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
        fits=np.zeros((members, species), potential.fit_record(v.dtype)),
        sums=np.zeros(sums_shape),
    )
    slot_kind = potential.slot_record(v.dtype)
    common = scratch(slot_kind, parts) if shared else None

    def run(counters: np.ndarray) -> None:
        slots = scratch(slot_kind, parts) if common is None else common
        _rewind(counters, scratch(_work(v.dtype)), slots, gas, job)

    work = 4 * len(pairs) + 1000 * by_member.size * job.fitted_species
    share(work if shared or members > 1 else 0, run)
    return job


@entry
def _rewind(
    counters: np.ndarray, works: np.ndarray, slots: np.ndarray, gas: Gas, job: _Job
) -> None:
    """A task is one part of one stage of one round of one member, in that order from the inside."""
    keys, coefficients, channels, sizes, starts, _, _, centres, units = gas
    v, gamma, order, clock, all_counts, begins, pairs, u, weight, anisotropic = job[:10]
    fitted_species, sample_sizes, ridge, shared, fits, sums = job[10:]
    work, parts, (rounds, members) = works[0], len(slots), begins.shape
    stages = 3 * fitted_species + 1
    tasks_per_member = rounds * stages * parts
    tasks_per_ticket = 1 if shared else tasks_per_member
    while True:
        ticket = fetch_add(counters, TICKETS, tasks_per_ticket)
        if ticket >= members * tasks_per_member:
            return
        if shared:
            wait_for(counters, ticket - ticket % parts)
        member = ticket // tasks_per_member
        centre, inverse_unit = get(centres, member), like(v, 1 / units[member])
        for task in range(ticket, ticket + tasks_per_ticket):
            part, stage_number = task % parts, task // parts % stages
            at = rounds - 1 - task // (parts * stages) % rounds
            counts, begin = all_counts[at, member], begins[at, member]
            species, fit_stage = stage_number // 3, stage_number % 3

            if species < fitted_species:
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
                    count = potential.choose_sample(
                        work, part, parts, pairs[begin:], counts, channels, species, size,
                        starts[member, species], order, np.int64(key & np.uint64(0xFFFF)), sample_sizes,
                    )  # fmt: skip
                    potential.gather_sample(
                        work, slots[part], count, v, gamma, like(v, centre), inverse_unit
                    )
                    continue
                sample = potential.frame(slots)
                if fit_stage == _MOMENTS:
                    potential.sum_moments(work, slots[part], sample)
                else:
                    potential.solve(
                        work,
                        slots,
                        sample,
                        fits[member, species],
                        size,
                        ridge,
                        centre,
                        units[member],
                    )
                continue

            for channel in range(len(counts)):
                share, beta = (
                    coefficients[member, channel, SHARE],
                    coefficients[member, channel, BETA],
                )
                a, b = like(v, share), like(v, 1 - share)
                first = begin + counts[channel] * part // parts
                last = begin + counts[channel] * (part + 1) // parts
                begin += counts[channel]
                while first < last:
                    count = min(BLOCK, last - first)
                    _undo(work, v, gamma, pairs, u, first, count, a, b, inverse_unit)
                    for point in range(4 if fitted_species else 0):
                        fit = fits[member, channels[channel, point >> 1]]
                        _evaluate_potential(work, fit, point, count, inverse_unit)
                    _weigh(work, weight, first, count, fitted_species > 0)
                    if len(sums):
                        _add_coefficient_terms(work, count, a, b, sums[member, part, channel])
                    _step_gamma_back(
                        work, gamma, pairs, first, count, a, b,
                        like(v, anisotropic[member, channel]), like(v, beta),
                    )  # fmt: skip
                    first += count
        fetch_add(counters, FINISHED, tasks_per_ticket)


@stage
def _undo(
    work: Any,
    v: np.ndarray,
    gamma: np.ndarray,
    pairs: np.ndarray,
    u: np.ndarray,
    first: int,
    count: int,
    a: Scalar,
    b: Scalar,
    inverse_unit: Scalar,
) -> None:
    """Gather a block of the record, and put the state back to before its collisions."""
    points = work.points
    for k in range(count):
        i, j = get_pair(pairs, min(first + k + _AHEAD, len(pairs) - 1))
        prefetch(v, i)
        prefetch(v, j)
        prefetch(gamma, i)
        prefetch(gamma, j)
        i, j = get_pair(pairs, first + k)
        after, after1, u_before = get(v, i), get(v, j), get(u, first + k)
        before, before1 = undo(after, after1, u_before, a, b)
        put(v, i, before)
        put(v, j, before1)
        write(work.gamma, k, get(gamma, i))
        write(work.gamma1, k, get(gamma, j))
        write(work.u, k, u_before)
        write(points, k, after)
        write(points, 6 * ROW + k, after1)
    for k in range(count):
        after, after1, u_before = read(points, k), read(points, 6 * ROW + k), read(work.u, k)
        before, before1 = undo(after, after1, u_before, a, b)
        write(points, 3 * ROW + k, before)
        write(points, 9 * ROW + k, before1)
        write(work.u, k, times(inverse_unit, u_before))
        write(work.u_after, k, times(inverse_unit, minus(after, after1)))


@traced
def _potential(coefficients: Any, centre: Vector, scale: Scalar, v: Vector) -> Scalar:
    return polynomial(coefficients, times(1 / scale, minus(v, centre)))


@stage
def _evaluate_potential(work: Any, fit: Any, point: int, count: int, inverse_unit: Scalar) -> None:
    """g / `Gas.unit` at one of the four points of each collision."""
    coefficients, centre, scale = (
        get_coefficients(fit.coefficients, 0),
        get(fit.centre, 0),
        fit.scale,
    )
    points, values = work.points[point], work.g[point]
    for k in range(count):
        values[k] = scale * inverse_unit * _potential(coefficients, centre, scale, read(points, k))


@stage
def _weigh(work: Any, given: np.ndarray, first: int, count: int, fitted: bool) -> None:
    g, weight = work.g, work.weight
    for k in range(count):
        weight[k] = score_weight(g[0, k], g[1, k], g[2, k], g[3, k]) if fitted else like(g, 0)
    for k in range(count if len(given) else 0):
        weight[k] = given[first + k]


@stage
def _step_gamma_back(
    work: Any,
    gamma: np.ndarray,
    pairs: np.ndarray,
    first: int,
    count: int,
    a: Scalar,
    b: Scalar,
    anisotropic: Scalar,
    beta: Scalar,
) -> None:
    mine, partners = work.gamma, work.gamma1
    for k in range(count):
        u, u_after, score = read(work.u, k), read(work.u_after, k), work.weight[k] * beta
        before = adjoint(read(mine, k), read(partners, k), u, u_after, a, b, anisotropic, score)
        write(mine, k, before[0])
        write(partners, k, before[1])
    for k in range(count):
        i, j = get_pair(pairs, first + k)
        put(gamma, i, read(mine, k))
        put(gamma, j, read(partners, k))


@summing_stage
def _add_coefficient_terms(work: Any, count: int, a: Scalar, b: Scalar, sums: np.ndarray) -> None:
    totals = like(a, (0, 0, 0, 0))
    for k in range(count):
        terms = coefficient_terms(
            read(work.gamma, k), read(work.gamma1, k), read(work.u, k), read(work.u_after, k),
            a, b, work.weight[k],
        )  # fmt: skip
        totals = (
            totals[0] + terms[0],
            totals[1] + terms[1],
            totals[2] + terms[2],
            totals[3] + terms[3],
        )
    for k in range(4):
        sums[k] += totals[k]
