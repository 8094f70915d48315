"""Rounds of DSMC: draw pairs, accept some, scatter those."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._collision import collide, deflect, dot, mass_centre_distance2, minus, times
from .._problem import BETA, KAPPA, SHARE, Gas, Outcome, Plan, Problem, Span
from .._random import ACCEPT, ANGLES, ROUNDS_PER_STEP, SHUFFLE, stream, word
from .blocks import BLOCK, ROW, direction, get, put, read, scratch, write
from .intrinsics import atomic_max, atomic_read, cos_sin, exp, fetch_add, like, log
from .jit import entry, inline, stage
from .pairing import shuffle
from .state import NO_ORDER
from .threads import FINISHED, RECORDED, STOP, TICKETS, TOO_FAST, share, wait_for

_PAIRS_PER_TICKET = 2 * BLOCK


@cache
def _work(real: np.dtype) -> np.dtype:
    return np.dtype(
        [
            # The drawn pairs of a block.
            ("index", np.uint32, (2, ROW)),
            ("u", real, (3, ROW)),
            ("square", real, ROW),
            ("rate", real, ROW),
            ("is_real", np.uint32, ROW),
            # The real ones among them.
            ("chosen", np.uint32, ROW),
            ("real_u", real, (3, ROW)),
            ("v", real, (3, ROW)),
            ("half", real, ROW),
            ("azimuth", real, ROW),
            ("change", real, (3, ROW)),
            # A ticket's part of the record.
            ("record_pairs", np.int32, (_PAIRS_PER_TICKET, 2)),
            ("record_u", real, (_PAIRS_PER_TICKET, 3)),
        ],
        align=True,
    )


class _Results(NamedTuple):
    real: np.ndarray
    pairs: np.ndarray
    u: np.ndarray
    reach: np.ndarray
    fastest: np.ndarray


def advance(
    problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
) -> Outcome:
    v, ends = state.numpy(), plan.pairs.cumsum()
    drawn = int(ends[-1]) * repeats
    room = drawn if record else 0  # Pages that stay untouched cost nothing, and are given back.
    out = _Results(
        real=np.zeros((repeats, *plan.pairs.shape), np.int64),
        pairs=np.empty((room, 2), np.int32),
        u=np.empty((room, 3), v.dtype),
        reach=np.zeros(plan.radius.shape),
        fastest=np.zeros(1),
    )
    if not drawn:
        return Outcome(out.real, None, out.reach, 0, 0.0)
    order = NO_ORDER if problem.order is None else problem.order.numpy()
    counters = share(
        drawn,
        lambda counters: _advance(
            counters, scratch(_work(v.dtype)), v, order, problem.gas, plan, ends, clock, out
        ),
    )
    real, span = out.real, None
    if counters[STOP]:
        real = real[: counters[STOP]].copy()
    if record and counters[RECORDED]:
        out.pairs.resize((counters[RECORDED], 2), refcheck=False)
        out.u.resize((counters[RECORDED], 3), refcheck=False)
        span = Span(clock, *map(torch.from_numpy, (real, out.pairs, out.u)))
    return Outcome(real, span, out.reach, int(counters[TOO_FAST]), float(out.fastest[0]))


@entry
def _advance(
    counters: np.ndarray,
    works: np.ndarray,
    v: np.ndarray,
    order: np.ndarray,
    gas: Gas,
    plan: Plan,
    ends: np.ndarray,
    first_clock: int,
    out: _Results,
) -> None:
    """A ticket is a stretch of one round's pairs, counted through all members and channels."""
    work, channels = works[0], len(gas.channels)
    tickets_per_round = -(-ends[-1] // _PAIRS_PER_TICKET)
    lane = 0
    while True:
        ticket = fetch_add(counters, TICKETS, 1)
        repeat = ticket // tickets_per_round
        if repeat >= len(out.real):
            return
        wait_for(counters, repeat * tickets_per_round)
        if 0 < atomic_read(counters, STOP) <= repeat:
            fetch_add(counters, FINISHED, len(out.real) * tickets_per_round)  # Release the others.
            return

        clock = first_clock + repeat * ROUNDS_PER_STEP
        first = ticket % tickets_per_round * _PAIRS_PER_TICKET
        last = min(first + _PAIRS_PER_TICKET, ends[-1])
        if lane and ends[lane - 1] > first:
            lane = 0
        recorded, outgrown = 0, False
        while first < last:
            while ends[lane] <= first:
                lane += 1
            member, channel = lane // channels, lane % channels
            count = min(last, ends[lane], first + BLOCK) - first
            number = first - ends[lane] + plan.pairs[member, channel]
            first += count
            key, inverse_unit = gas.keys[member], like(v[0, 0], 1 / gas.unit[member])
            numbers = gas.coefficients[member, channel]

            for side in range(2):
                species = gas.channels[channel, side]
                stride = 1 + (species == gas.channels[channel, 1 - side])
                _draw(
                    work.index[side], count, plan.first[member, channel, side] + stride * number,
                    stride, stream(key, clock, SHUFFLE, species), gas.sizes[member, species],
                    gas.shuffles[member, species], gas.starts[member, species], order,
                )  # fmt: skip
            _gather(work, v, count)
            too_fast = _rates(
                work, count, inverse_unit, numbers[BETA], plan.top_speed2[member, channel]
            )
            if too_fast:
                fetch_add(counters, TOO_FAST, too_fast)
                for k in range(count):
                    atomic_max(out.fastest, 0, np.sqrt(work.square[k]) * gas.unit[member])
            accept_key = stream(key, clock, ACCEPT, channel)
            real = _accept(work, count, accept_key, number, plan.gain[member, channel])
            if real == 0:
                continue

            _choose_angles(work, v, real, stream(key, clock, ANGLES, channel), number, numbers[KAPPA])
            if plan.radius[member, 0] < np.inf:
                outgrown |= _track_reach(
                    work, real, gas.centre[member], inverse_unit, numbers[SHARE],
                    gas.channels[channel], plan.radius[member], out.reach[member],
                )  # fmt: skip
            _scatter(work, real, inverse_unit, numbers[KAPPA] != 0)
            _write_back(work, v, real, numbers[SHARE], recorded)
            recorded += real
            fetch_add(out.real, repeat * len(ends) + lane, real)

        # Tickets finish in order, so the record is the same on any number of threads.
        wait_for(counters, ticket)
        at = counters[RECORDED]
        counters[RECORDED] = at + recorded
        if outgrown:
            counters[STOP] = repeat + 1
        fetch_add(counters, FINISHED, 1)
        if len(out.u):
            for k in range(recorded):
                entry_at = np.uint64(at + k)
                out.pairs[entry_at, 0] = work.record_pairs[k, 0]
                out.pairs[entry_at, 1] = work.record_pairs[k, 1]
                put(out.u, entry_at, get(work.record_u, k))


@stage
def _draw(
    index: np.ndarray,
    count: int,
    first: int,
    stride: int,
    key: Any,
    size: int,
    shuffles: int,
    start: int,
    order: np.ndarray,
) -> None:
    for k in range(count):
        index[k] = first + stride * k
    shuffle(index, count, key, size, shuffles, start)
    if len(order):
        for k in range(count):
            index[k] = order[index[k]]


@stage
def _gather(work: Any, v: np.ndarray, count: int) -> None:
    for k in range(count):
        write(work.u, k, minus(get(v, work.index[0, k]), get(v, work.index[1, k])))


@stage
def _rates(work: Any, count: int, inverse_unit: Any, beta: float, top_speed2: float) -> int:
    """|u|^beta of each pair. Returns how many break the majorant."""
    too_fast, top = np.uint32(0), like(inverse_unit, top_speed2)
    for k in range(count):
        u = times(inverse_unit, read(work.u, k))
        square = dot(u, u)
        work.square[k] = square
        too_fast = np.uint32(too_fast + np.uint32(square > top))
    if beta == 1:
        for k in range(count):
            work.rate[k] = np.sqrt(work.square[k])
    elif beta == 2:
        for k in range(count):
            work.rate[k] = work.square[k]
    elif beta == 0:
        for k in range(count):
            work.rate[k] = 1
    else:
        half_beta, zero = like(top, beta / 2), like(top, 0)
        for k in range(count):
            power = exp(half_beta * log(work.square[k]))
            work.rate[k] = power if work.square[k] > zero else zero
    return np.int64(too_fast)


@inline
def _uniform(example: Any, bits: Any) -> Any:
    """The low 31 bits, as a number in (0, 1]."""
    whole = like(example, np.int32(bits & np.uint64(2**31 - 1)))
    return (whole + like(example, 0.5)) * like(example, 2.0**-31)


@stage
def _accept(work: Any, count: int, key: Any, number: int, gain: float) -> int:
    """List the real pairs in `work.chosen`, without a branch to mispredict; return how many."""
    factor = like(work.rate[0], gain)
    for k in range(count):
        uniform = _uniform(factor, word(key, number + k) >> np.uint64(33))
        work.is_real[k] = uniform <= factor * work.rate[k]
    real = np.uint64(0)
    for k in range(count):
        work.chosen[real] = k
        real += work.is_real[k]
    return np.int64(real)


@stage
def _choose_angles(work: Any, v: np.ndarray, real: int, key: Any, number: int, kappa: float) -> None:
    """Collect the real pairs; draw each azimuth, and (1 + cos θ)/2 by inverse transform."""
    for k in range(real):
        write(work.real_u, k, read(work.u, work.chosen[k]))
        write(work.v, k, get(v, work.index[0, work.chosen[k]]))
    exponent = like(work.half[0], 1 / (1 + kappa))
    for k in range(real):
        bits = word(key, number + work.chosen[k])
        work.half[k] = _uniform(exponent, bits >> np.uint64(33))
        work.azimuth[k] = _uniform(exponent, bits) - like(exponent, 0.5)
    if kappa != 0:
        for k in range(real):
            work.half[k] = exp(exponent * log(work.half[k]))


@stage
def _scatter(work: Any, real: int, inverse_unit: Any, anisotropic: bool) -> None:
    zero, one, two = like(inverse_unit, 0), like(inverse_unit, 1), like(inverse_unit, 2)
    unit = one / inverse_unit
    for k in range(real):
        half, u = work.half[k], read(work.real_u, k)
        sin_theta = two * np.sqrt(max(half * (one - half), zero))
        cos_phi, sin_phi = cos_sin(work.azimuth[k])
        sigma = sin_theta * cos_phi, sin_theta * sin_phi, two * half - one
        alpha, speed, _ = direction(times(inverse_unit, u))
        if anisotropic:
            sigma = deflect(alpha, -one if alpha[2] < zero else one, sigma)
        write(work.change, k, minus(times(speed * unit, sigma), u))


@stage
def _write_back(work: Any, v: np.ndarray, real: int, share: float, recorded: int) -> None:
    a, b = like(v[0, 0], share), like(v[0, 0], 1 - share)
    for k in range(real):
        i, j = work.index[0, work.chosen[k]], work.index[1, work.chosen[k]]
        after, after1 = collide(read(work.v, k), get(v, j), read(work.change, k), a, b)
        put(v, i, after)
        put(v, j, after1)
        at = np.uint64(recorded + k)
        work.record_pairs[at, 0], work.record_pairs[at, 1] = i, j
        put(work.record_u, at, read(work.real_u, k))


@stage
def _track_reach(
    work: Any,
    real: int,
    centre: np.ndarray,
    inverse_unit: Any,
    share: float,
    species: np.ndarray,
    radius: np.ndarray,
    reach: np.ndarray,
) -> bool:
    """Note how far from the centre the pairs can land, at any angle, if that is beyond `radius`."""
    a, b = like(inverse_unit, share), like(inverse_unit, 1 - share)
    point = like(a, centre[0]), like(a, centre[1]), like(a, centre[2])
    limit, limit1 = like(a, radius[species[0]]), like(a, radius[species[1]])
    beyond = np.uint32(0)
    for k in range(real):
        u = times(inverse_unit, read(work.real_u, k))
        offset = times(inverse_unit, minus(read(work.v, k), point))
        middle, speed = np.sqrt(mass_centre_distance2(offset, u, b)), np.sqrt(dot(u, u))
        work.square[k], work.rate[k] = middle + b * speed, middle + a * speed
        beyond |= np.uint32((work.square[k] > limit) | (work.rate[k] > limit1))
    if beyond:
        for k in range(real):
            if work.square[k] > limit or work.rate[k] > limit1:
                atomic_max(reach, species[0], work.square[k])
                atomic_max(reach, species[1], work.rate[k])
    return beyond != 0
