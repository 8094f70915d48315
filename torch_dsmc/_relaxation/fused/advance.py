"""Rounds of DSMC: draw pairs, accept some, scatter those."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import (
    BLOCK,
    atomic_max,
    atomic_read,
    fetch_add,
    float_bits,
    get,
    get_pair,
    like,
    put,
    put_pair,
)
from ..._compile.jit import entry, scratch
from ..._compile.tickets import FINISHED, RECORDED, STOP, TICKETS, TOO_FAST, share, wait_for
from ..._physics.law import BETA, KAPPA, SHARE
from ..._physics.packing import WITH_ANGLES, Tables
from ..._support.random import ACCEPT, ANGLES, ROUNDS_PER_STEP, stream
from ..problem import Gas, Problem
from ..record import Record
from ..seam import Outcome, Plan
from . import collide_block as block
from .collide_block import PAIRS_PER_TICKET
from .state import NO_ORDER

# A small member is fetched whole during the turn of the one before it, if it has no more particles
# than this for each drawn pair. Its few pairs would otherwise wait for memory.
_PREFETCHED_PER_PAIR = 32


class _Results(NamedTuple):
    real: np.ndarray
    pairs: np.ndarray
    u: np.ndarray
    reach: np.ndarray
    fastest2: np.ndarray
    outside: np.ndarray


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
        outside=np.zeros(len(problem.gas.channels), np.int64),
    )
    if not drawn:
        return Outcome(out.real, None, out.reach)
    order = NO_ORDER if problem.order is None else problem.order.numpy()
    kind = block.work_record(v.dtype)
    job = v, order, problem.gas, problem.tables, plan, ends, clock, out
    counters = share(drawn, lambda counters: _advance(counters, scratch(kind), *job))
    real, kept = out.real, None
    if counters[STOP]:
        real = real[: counters[STOP]].copy()
    if record and counters[RECORDED]:
        out.pairs.resize((counters[RECORDED], 2), refcheck=False)
        out.u.resize((counters[RECORDED], 3), refcheck=False)
        kept = Record(clock, *map(torch.from_numpy, (real, out.pairs, out.u)))
    fastest = float(out.fastest2[0]) ** 0.5
    return Outcome(real, kept, out.reach, int(counters[TOO_FAST]), fastest, out.outside)


@entry
def _advance(
    counters: np.ndarray,
    works: np.ndarray,
    v: np.ndarray,
    order: np.ndarray,
    gas: Gas,
    tables: Tables | None,
    plan: Plan,
    ends: np.ndarray,
    first_clock: int,
    out: _Results,
) -> None:
    """A ticket is a stretch of one round's pairs, which has a run for each member and channel.

    Without `tables`, Numba does not compile their branches.
    """
    keys, coefficients, least_speeds, channels, _, _, _, _, centre, units = gas
    pairs, firsts, gain, top_speed2, _, log_peaks, radius = plan
    counts, record_pairs, record_u, reached, fastest2, outside = out
    work, total, particles = works[0], ends[-1], len(v) // len(keys)
    tickets_per_round = (total + PAIRS_PER_TICKET - 1) // PAIRS_PER_TICKET
    run = 0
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
        first = (ticket - repeat * tickets_per_round) * PAIRS_PER_TICKET
        last = min(first + PAIRS_PER_TICKET, total)
        if run and ends[run - 1] > first:
            run = 0
        recorded, outgrown = np.int64(0), False
        while first < last:
            while ends[run] <= first:
                run += 1
            member, channel = run // len(channels), run % len(channels)
            count = min(last, ends[run], first + BLOCK) - first
            number = first - ends[run] + pairs[member, channel]
            first += count
            key, inverse_unit = keys[member], like(v, 1 / units[member])
            kappa = coefficients[member, channel, KAPPA]
            share = coefficients[member, channel, SHARE]
            a, b, both = like(v, share), like(v, 1 - share), get_pair(channels, channel)

            first_places = get_pair(firsts, run)
            block.draw_pairs(work, gas, member, channel, clock, first_places, number, count)
            block.gather(work, v, order, count)
            if member + 1 < len(keys) and particles < _PREFETCHED_PER_PAIR * count:
                block.prefetch_rows(v, (member + 1) * particles, particles)

            beta, top = coefficients[member, channel, BETA], top_speed2[member, channel]
            least = like(v, least_speeds[member, channel])
            too_fast = block.find_rates(
                work, count, inverse_unit, like(v, beta), least, like(v, top)
            )
            if tables is not None and tables.tabulated[channel]:
                log_unit, log_peak = like(v, (np.log(units[member]), log_peaks[member, channel]))
                block.look_up_rates(work, tables, channel, count, log_unit, log_peak)
            if too_fast:
                fetch_add(counters, TOO_FAST, too_fast)
                for k in range(count):
                    square = work.square[k] * units[member] * units[member]
                    atomic_max(fastest2, 0, float_bits(square))
            accept_key = stream(key, clock, np.int64(ACCEPT), channel)
            real = block.accept(work, v, count, accept_key, number, like(v, gain[member, channel]))

            limits = like(v, (radius[member, both[0]], radius[member, both[1]]))
            if limits[0] < np.inf and block.outgrows(
                work, real, like(v, get(centre, member)), inverse_unit, a, b, limits
            ):
                outgrown = True
                row = member * radius.shape[1]
                for k in range(real):
                    atomic_max(reached, row + both[0], float_bits(work.half[k]))
                    atomic_max(reached, row + both[1], float_bits(work.turn[k]))
            angle_key = stream(key, clock, np.int64(ANGLES), channel)
            block.draw_angles(work, real, angle_key, number, like(v, 1 / (1 + kappa)))
            anisotropic = kappa != 0
            if tables is not None and tables.tabulated[channel]:
                beyond = block.look_up_angles(work, tables, channel, real, accept_key, number)
                fetch_add(outside, channel, beyond)
                anisotropic = tables.tabulated[channel] == WITH_ANGLES
            block.find_changes(work, real, like(v, anisotropic), inverse_unit)
            block.write_back(work, v, real, a, b, recorded)
            recorded += real
            fetch_add(counts, repeat * len(ends) + run, real)

        # Tickets finish in order, so the record is the same on any number of threads.
        wait_for(counters, ticket)
        at = fetch_add(counters, RECORDED, recorded)
        if outgrown:
            counters[STOP] = repeat + 1
        fetch_add(counters, FINISHED, 1)
        for k in range(recorded if len(record_u) else 0):
            put_pair(record_pairs, at + k, get_pair(work.record_pairs, k))
            put(record_u, at + k, get(work.record_u, k))
