"""Rounds of DSMC: draw pairs, accept some, scatter those."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._collision import Scalar, collide, dot, minus, reach, scatter, times
from .._problem import BETA, KAPPA, SHARE, Gas, Outcome, Plan, Problem, Span
from .._random import ACCEPT, ANGLES, ROUNDS_PER_STEP, SHUFFLE, stream, word
from . import pairing
from .intrinsics import (
    BLOCK,
    ROW,
    atomic_max,
    atomic_read,
    fetch_add,
    float_bits,
    get,
    get_pair,
    like,
    prefetch,
    put,
    put_pair,
    read,
    write,
)
from .jit import entry, inline, scratch, stage
from .state import NO_ORDER
from .tickets import FINISHED, RECORDED, STOP, TICKETS, TOO_FAST, share, wait_for
from .tracing import traced

_PAIRS_PER_TICKET = 2 * BLOCK

# How many pairs ahead the gather asks for memory: one patch of tiles.
_AHEAD = 64


@cache
def _work(real: np.dtype) -> np.dtype:
    return np.dtype(
        [
            *pairing.WORK_FIELDS,
            # The drawn pairs of a block.
            ("i", np.uint32, ROW),
            ("j", np.uint32, ROW),
            ("u", real, (3, ROW)),
            ("square", real, ROW),
            ("rate", real, ROW),
            ("is_real", np.uint32, ROW),
            # The real ones among them.
            ("chosen", np.uint32, ROW),
            ("real_u", real, (3, ROW)),
            ("v", real, (3, ROW)),
            ("half", real, ROW),
            ("turn", real, ROW),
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
    fastest2: np.ndarray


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
        fastest2=np.zeros(1),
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
    return Outcome(real, span, out.reach, int(counters[TOO_FAST]), float(out.fastest2[0]) ** 0.5)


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
    keys, coefficients, channels, sizes, starts, tiles, shuffles, centre, units = gas
    pairs, firsts, gain, top_speed2, _, radius = plan
    counts, record_pairs, record_u, reached, fastest2 = out
    work, total = works[0], ends[-1]
    tickets_per_round = (total + _PAIRS_PER_TICKET - 1) // _PAIRS_PER_TICKET
    lane = 0
    while True:
        ticket = fetch_add(counters, TICKETS, 1)
        repeat = ticket // tickets_per_round
        if repeat >= len(counts):
            return
        wait_for(counters, repeat * tickets_per_round)
        if 0 < atomic_read(counters, STOP) <= repeat:
            fetch_add(counters, FINISHED, len(counts) * tickets_per_round)  # Release the others.
            return

        clock = first_clock + repeat * ROUNDS_PER_STEP
        first = (ticket - repeat * tickets_per_round) * _PAIRS_PER_TICKET
        last = min(first + _PAIRS_PER_TICKET, total)
        if lane and ends[lane - 1] > first:
            lane = 0
        recorded, outgrown = np.int64(0), False
        while first < last:
            while ends[lane] <= first:
                lane += 1
            member, channel = lane // len(channels), lane % len(channels)
            count = min(last, ends[lane], first + BLOCK) - first
            number = first - ends[lane] + pairs[member, channel]
            first += count
            key, inverse_unit = keys[member], like(v, 1 / units[member])
            kappa, share = (
                coefficients[member, channel, KAPPA],
                coefficients[member, channel, SHARE],
            )
            a, b, both = like(v, share), like(v, 1 - share), get_pair(channels, channel)

            alike = both[0] == both[1]
            for side in range(2 - alike):
                species = both[side]
                skip = pairing.draw(
                    work, firsts[member, channel, side] + (number << alike), count << alike,
                    stream(key, clock, np.int64(SHUFFLE), species), sizes[member, species],
                    tiles[member, species], shuffles[member, species],
                )  # fmt: skip
                _assign(work, skip, count, side, alike, starts[member, species])
            _gather(work, v, order, count)

            beta, top = coefficients[member, channel, BETA], top_speed2[member, channel]
            too_fast = _rates(work, count, inverse_unit, like(v, beta), like(v, top))
            if too_fast:
                fetch_add(counters, TOO_FAST, too_fast)
                for k in range(count):
                    atomic_max(
                        fastest2, 0, float_bits(work.square[k] * units[member] * units[member])
                    )
            accept_key = stream(key, clock, np.int64(ACCEPT), channel)
            real = _accept(work, v, count, accept_key, number, like(v, gain[member, channel]))

            limits = like(v, (radius[member, both[0]], radius[member, both[1]]))
            if limits[0] < np.inf and _outgrows(
                work, real, like(v, get(centre, member)), inverse_unit, a, b, limits
            ):
                outgrown = True
                for k in range(real):
                    atomic_max(
                        reached, member * radius.shape[1] + both[0], float_bits(work.half[k])
                    )
                    atomic_max(
                        reached, member * radius.shape[1] + both[1], float_bits(work.turn[k])
                    )
            angle_key = stream(key, clock, np.int64(ANGLES), channel)
            _scatter(
                work, real, angle_key, number, like(v, 1 / (1 + kappa)), kappa != 0, inverse_unit
            )
            _write_back(work, v, real, a, b, recorded)
            recorded += real
            fetch_add(counts, repeat * len(ends) + lane, real)

        # Tickets finish in order, so the record is the same on any number of threads.
        wait_for(counters, ticket)
        at = fetch_add(counters, RECORDED, recorded)
        if outgrown:
            counters[STOP] = repeat + 1
        fetch_add(counters, FINISHED, 1)
        for k in range(recorded if len(record_u) else 0):
            put_pair(record_pairs, at + k, get_pair(work.record_pairs, k))
            put(record_u, at + k, get(work.record_u, k))


@stage
def _assign(work: Any, skip: int, count: int, side: int, alike: bool, start: int) -> None:
    """Make the drawn places both sides of like pairs, or one side of unlike pairs."""
    places, offset = work.places[skip:], np.uint32(start)
    if alike:
        for k in range(count):
            i, j = get_pair(places, k)
            work.i[k], work.j[k] = offset + i, offset + j
    else:
        index = work.j if side else work.i
        for k in range(count):
            index[k] = offset + places[k]


@stage
def _gather(work: Any, v: np.ndarray, order: np.ndarray, count: int) -> None:
    i, j, u = work.i, work.j, work.u
    if len(order):
        for k in range(count):
            ahead = np.uint64(min(k + _AHEAD, count - 1))
            prefetch(order, i[ahead])
            prefetch(order, j[ahead])
            i[k], j[k] = order[i[k]], order[j[k]]
    for k in range(min(_AHEAD, count)):
        prefetch(v, i[k])
        prefetch(v, j[k])
    for k in range(count):
        ahead = np.uint64(min(k + _AHEAD, count - 1))
        prefetch(v, i[ahead])
        prefetch(v, j[ahead])
        write(u, k, minus(get(v, i[k]), get(v, j[k])))


@traced
def _power(base: Scalar, exponent: Scalar) -> Scalar:
    return (exponent * base.log()).exp().where(base > 0, 0)


@stage
def _rates(work: Any, count: int, inverse_unit: Scalar, beta: Scalar, top_speed2: Scalar) -> Any:
    """|u|^beta of each pair. Returns how many break the majorant."""
    square, rate, too_fast = work.square, work.rate, np.uint32(0)
    for k in range(count):
        u = times(inverse_unit, read(work.u, k))
        square[k] = dot(u, u)
        too_fast = np.uint32(too_fast + np.uint32(square[k] > top_speed2))
        rate[k] = like(beta, 1) if beta == 0 else square[k] if beta == 2 else np.sqrt(square[k])
    for k in range(0 if beta == 0 or beta == 1 or beta == 2 else count):
        rate[k] = _power(rate[k], beta)
    return np.int64(too_fast)


@inline
def _uniform(example: Scalar, bits: Any) -> Scalar:
    """The low 31 bits, as a number in (0, 1]."""
    whole = like(example, np.int32(bits & np.uint64(2**31 - 1)))
    return (whole + like(example, 0.5)) * like(example, 2.0**-31)


@stage
def _accept(work: Any, v: np.ndarray, count: int, key: Any, number: int, gain: Scalar) -> Any:
    """Collect the real pairs, without a branch to mispredict, and return how many there are."""
    is_real, chosen = work.is_real, work.chosen
    for k in range(count):
        is_real[k] = _uniform(gain, word(key, number + k) >> np.uint64(33)) <= gain * work.rate[k]
    real = np.uint64(0)
    for k in range(count):
        chosen[real] = k
        real += is_real[k]
    for k in range(np.int64(real)):
        write(work.real_u, k, read(work.u, chosen[k]))
        write(work.v, k, get(v, work.i[chosen[k]]))
    return np.int64(real)


@stage
def _outgrows(
    work: Any, real: int, centre: Any, inverse_unit: Scalar, a: Scalar, b: Scalar, limits: Any
) -> bool:
    """Whether a pair can land beyond its radius. Each side's reach is left in `half` and `turn`."""
    beyond = np.uint32(0)
    for k in range(real):
        offset = times(inverse_unit, minus(read(work.v, k), centre))
        mine, partners = reach(offset, times(inverse_unit, read(work.real_u, k)), a, b)
        work.half[k], work.turn[k] = mine, partners
        beyond = np.uint32(beyond | np.uint32((mine > limits[0]) | (partners > limits[1])))
    return beyond != 0


@stage
def _scatter(
    work: Any,
    real: int,
    key: Any,
    number: int,
    exponent: Scalar,
    anisotropic: bool,
    inverse_unit: Scalar,
) -> None:
    half, turn = work.half, work.turn
    for k in range(real):
        bits = word(key, number + work.chosen[k])
        half[k], turn[k] = _uniform(exponent, bits >> np.uint64(33)), _uniform(exponent, bits)
    for k in range(real if anisotropic else 0):  # (1 + cos θ)/2 by inverse transform
        half[k] = _power(half[k], exponent)
    for k in range(real):
        change = scatter(
            read(work.real_u, k), inverse_unit, half[k], turn[k], like(half, anisotropic)
        )
        write(work.change, k, change)


@stage
def _write_back(work: Any, v: np.ndarray, real: int, a: Scalar, b: Scalar, recorded: int) -> None:
    for k in range(real):
        i, j = work.i[work.chosen[k]], work.j[work.chosen[k]]
        after, after1 = collide(read(work.v, k), get(v, j), read(work.change, k), a, b)
        put(v, i, after)
        put(v, j, after1)
        put_pair(work.record_pairs, recorded + k, (np.int32(i), np.int32(j)))
        put(work.record_u, recorded + k, read(work.real_u, k))
