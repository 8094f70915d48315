"""Rounds of the adjoint: fit the potential, then take gamma and v back through the collisions."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._collision import (
    AT_REST,
    adjoint,
    collide,
    dot,
    minus,
    plus,
    pull_on_angle,
    pull_on_mass_share,
    score_weight,
    times,
)
from .._potential.quartic import invariant_ridge, polynomial
from .._potential.sample import QUARTIC_SIZES, Sizes, misfit_sizes
from .._problem import BETA, KAPPA, LOG_RATE, SHARE, Adjoint, Gas, Problem, Span
from .._random import ROUNDS_PER_STEP, SAMPLE, stream
from . import potential
from .blocks import BLOCK, ROW, direction, get, put, read, scratch, write
from .intrinsics import fetch_add, like, log
from .jit import entry, inline, stage, summing_stage
from .state import NO_ORDER
from .threads import FINISHED, TICKETS, share, wait_for

# A member's fit takes these stages for each species, and then the adjoint takes one.
_GATHER, _MOMENTS, _SOLVE = range(3)

# Threads share a member from this many collisions in a round; below, each takes whole members.
_SHARED_FROM = 1024


@cache
def _work(real: np.dtype) -> np.dtype:
    vectors = [(name, real, (3, ROW)) for name in ("v", "v1", "gamma", "gamma1", "u")]
    values = [("g", real, (4, ROW)), ("weight", real, ROW), ("fit", real, 48)]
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


def _run(problem: Problem, state: Adjoint, span: Span | int, weight: Tensor | None, sizes: Sizes) -> _Job:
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
def _rewind(counters: np.ndarray, works: np.ndarray, slots: np.ndarray, gas: Gas, job: _Job) -> None:
    """A task is one part of one stage of one round of one member, in that order from the inside."""
    work, parts = works[0], len(slots)
    rounds, members = job.begins.shape
    stages = 3 * job.fitted_species + 1
    tasks_per_member = rounds * stages * parts
    tasks_per_ticket = 1 if job.shared else tasks_per_member
    while True:
        first = fetch_add(counters, TICKETS, tasks_per_ticket)
        if first >= members * tasks_per_member:
            return
        if job.shared:
            wait_for(counters, first - first % parts)
        for task in range(first, first + tasks_per_ticket):
            member, part, stage_number = task // tasks_per_member, task % parts, task // parts % stages
            at = rounds - 1 - task // (parts * stages) % rounds
            counts, begin = job.counts[at, member], job.begins[at, member]
            if stage_number == stages - 1:
                for channel in range(len(counts)):
                    start = begin + counts[channel] * part // parts
                    end = begin + counts[channel] * (part + 1) // parts
                    for block in range(start, end, BLOCK):
                        _rewind_block(work, gas, job, member, channel, part, block, min(BLOCK, end - block))
                    begin += counts[channel]
                continue

            species, fit_stage = stage_number // 3, stage_number % 3
            collided = len(job.pairs) == 0  # `misfit` wants the fit all the same
            for channel in range(len(counts)):
                own = gas.channels[channel, 0] == species or gas.channels[channel, 1] == species
                collided |= own and counts[channel] > 0
            size, centre, unit = gas.sizes[member, species], gas.centre[member], gas.unit[member]
            if collided and fit_stage == _GATHER:
                key = stream(gas.keys[member], job.clock + at * ROUNDS_PER_STEP, SAMPLE, species)
                potential.gather_sample(
                    work, slots[part], part, parts, job.v, job.gamma, job.pairs[begin:], counts,
                    gas.channels, species, size, gas.starts[member, species], job.order,
                    np.int64(key & np.uint64(0xFFFF)), job.sizes,
                )  # fmt: skip
                potential.add_up(slots[part], centre, unit)
            elif collided and fit_stage == _MOMENTS:
                potential.sum_moments(work, slots, part)
            elif collided and fit_stage == _SOLVE and part == 0:
                potential.solve(work, slots, job.fits[member, species], size, job.ridge, centre, unit)
        fetch_add(counters, FINISHED, tasks_per_ticket)


@inline
def _rewind_block(
    work: Any, gas: Gas, job: _Job, member: int, channel: int, part: int, first: int, count: int
) -> None:
    numbers, pairs = gas.coefficients[member, channel], job.pairs[first:]
    a, b = like(job.v[0, 0], numbers[SHARE]), like(job.v[0, 0], 1 - numbers[SHARE])
    inverse_unit = like(a, 1 / gas.unit[member])
    _undo(work, job.v, job.gamma, pairs, job.u[first:], count, a, b)

    if job.fitted_species:
        for side in range(2):
            fit = job.fits[member, gas.channels[channel, side]]
            _potential_changes(work, fit, side, count, -a if side else b, inverse_unit)
        for k in range(count):
            work.weight[k] = score_weight(work.g[0, k], work.g[1, k], work.g[2, k], work.g[3, k])
    else:
        for k in range(count):
            work.weight[k] = job.weight[first + k] if len(job.weight) else 0

    if len(job.sums):
        _sum_coefficient_terms(work, count, a, b, inverse_unit, job.sums[member, part, channel])
    beta, anisotropic = like(a, numbers[BETA]), like(a, job.anisotropic[member, channel])
    _step_gamma_back(work, job.gamma, pairs, count, a, b, inverse_unit, beta, anisotropic)


@stage
def _undo(
    work: Any, v: np.ndarray, gamma: np.ndarray, pairs: np.ndarray, u: np.ndarray, count: int, a: Any, b: Any
) -> None:
    """Gather the block as it is after the collisions, and put the state back to before them."""
    for k in range(count):
        i, j = np.uint32(pairs[k, 0]), np.uint32(pairs[k, 1])
        write(work.v, k, get(v, i))
        write(work.v1, k, get(v, j))
        write(work.gamma, k, get(gamma, i))
        write(work.gamma1, k, get(gamma, j))
    for k in range(count):
        after, after1, u_before = read(work.v, k), read(work.v1, k), get(u, k)
        before, before1 = collide(after, after1, minus(u_before, minus(after, after1)), a, b)
        write(work.u, k, u_before)
        put(v, np.uint32(pairs[k, 0]), before)
        put(v, np.uint32(pairs[k, 1]), before1)


@stage
def _potential_changes(work: Any, fit: Any, side: int, count: int, arm: Any, inverse_unit: Any) -> None:
    """g / `Gas.unit` of one side, after and before. It moved by `arm` times the change of u."""
    centre, inverse = (fit.centre[0], fit.centre[1], fit.centre[2]), like(arm, 1) / fit.scale
    for k in range(len(fit.coefficients)):  # A copy in `work` cannot alias the rows written below.
        work.fit[k] = fit.coefficients[k] * (fit.scale * inverse_unit)
    own = work.v1 if side else work.v
    for k in range(count):
        after = minus(read(own, k), centre)
        undo = minus(read(work.u, k), minus(read(work.v, k), read(work.v1, k)))
        write(work.rows[0:3], k, times(inverse, after))
        write(work.rows[3:6], k, times(inverse, plus(after, times(arm, undo))))
    for when in range(2):
        _evaluate(work.fit, work.rows[3 * when :], work.g[2 * side + when], count)


@stage
def _evaluate(coefficients: np.ndarray, points: np.ndarray, values: np.ndarray, count: int) -> None:
    for k in range(count):
        values[k] = polynomial(coefficients, read(points, k))


@stage
def _step_gamma_back(
    work: Any, gamma: np.ndarray, pairs: np.ndarray, count: int, a: Any, b: Any, inverse_unit: Any, beta: Any, anisotropic: Any
) -> None:
    for k in range(count):
        alpha, _, inverse_speed = direction(times(inverse_unit, read(work.u, k)))
        sigma = direction(times(inverse_unit, minus(read(work.v, k), read(work.v1, k))))[0]
        score = work.weight[k] * beta * inverse_speed
        before, before1 = adjoint(
            read(work.gamma, k), read(work.gamma1, k), alpha, sigma, a, b, anisotropic, score
        )
        write(work.gamma, k, before)
        write(work.gamma1, k, before1)
    for k in range(count):
        put(gamma, np.uint32(pairs[k, 0]), read(work.gamma, k))
        put(gamma, np.uint32(pairs[k, 1]), read(work.gamma1, k))


@summing_stage
def _sum_coefficient_terms(
    work: Any, count: int, a: Any, b: Any, inverse_unit: Any, sums: np.ndarray
) -> None:
    """The terms of `_torch.backward.rewind`, summed over the block."""
    one = like(a, 1)
    by_rate = by_beta = by_kappa = by_share = like(a, 0)
    for k in range(count):
        u = times(inverse_unit, read(work.u, k))
        u_after = times(inverse_unit, minus(read(work.v, k), read(work.v1, k)))
        alpha, speed, inverse_speed = direction(u)
        sigma = direction(u_after)[0]
        gamma, gamma1, middle = read(work.gamma, k), read(work.gamma1, k), plus(alpha, sigma)
        half = min(max(dot(middle, middle) / like(a, 4), like(a, AT_REST)), like(a, 1 - 1e-6))
        dcos = log(half) / (like(a, 2) * (half - one))
        by_rate += work.weight[k]
        by_beta += work.weight[k] * log(speed if inverse_speed > 0 else one)
        by_kappa += speed * pull_on_angle(gamma, gamma1, alpha, sigma, a, b) * dcos
        by_share += pull_on_mass_share(gamma, gamma1, minus(u_after, u))
    sums[LOG_RATE] += by_rate
    sums[BETA] += by_beta
    sums[KAPPA] += by_kappa
    sums[SHARE] += by_share
