"""`torch_loops`, compiled by Numba. A ticket is one block of one member's pairs in one round."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import (
    BLOCK,
    ROW,
    fetch_add,
    get,
    getter,
    like,
    put,
    put_pair,
    read,
    write,
)
from ..._compile.jit import entry, inline, scratch, share_formulas, stage, summing_stage
from ..._compile.tickets import FINISHED, TICKETS, share, wait_for
from ..._physics import coulomb
from ..._physics.collision import Scalar, collide, minus, times
from ..._physics.coulomb import FIELD_SIZE, adjoint_of_turn, fitted_gamma, turn
from ..._physics.law import SHARE
from ..._support.random import ANGLES, stream, word
from ..fused import collide_block, pairing
from ..fused.rewind_block import AFTER, AFTER1, undo_collisions, write_gamma
from ..fused.state import NO_ORDER
from ..problem import Gas, Problem
from .rounds import Rounds, Terms, Turns

share_formulas(coulomb)

_get_field = getter(FIELD_SIZE)


class _Job(NamedTuple):
    v: np.ndarray
    rounds: Rounds
    blocks: int  # of the member and round that has most
    begins: np.ndarray  # (R, B) where a member's pairs begin in the record
    pairs: np.ndarray
    u: np.ndarray  # empty if there is no record


@cache
def _work_record(real: np.dtype) -> np.dtype:
    indices = [(name, np.uint32, ROW) for name in ("i", "j")]
    vectors = [(name, real, (3, ROW)) for name in ("u", "change", "gamma", "gamma1")]
    both_sides = [(name, real, (2, 3, ROW)) for name in ("points", "fitted")]
    return np.dtype([*pairing.WORK_FIELDS, *indices, *vectors, *both_sides], align=True)


def advance(problem: Problem, v: Tensor, rounds: Rounds, record: Turns | None) -> None:
    order = NO_ORDER if problem.order is None else problem.order.numpy()
    kept = record or Turns(torch.empty((0, 2), dtype=torch.int32, device="cpu"), v[:0])
    _share(_advance, v, rounds, kept, problem.gas, order)


def rewind(
    problem: Problem,
    v: Tensor,
    gamma: Tensor,
    rounds: Rounds,
    record: Turns,
    field: Tensor,
    terms: Terms,
) -> Tensor:
    members, channels = problem.gas.coefficients.shape[:2]
    # A place for each ticket of a round, so that sums are the same on any number of threads.
    sums = np.zeros((members, _blocks(rounds), channels, 2))
    _share(_rewind, v, rounds, record, problem.gas, gamma.numpy(), field.numpy(), terms, sums)
    return torch.from_numpy(sums.sum(1))


def _blocks(rounds: Rounds) -> int:
    return -(-int(rounds.pairs.max()) // BLOCK)


def _share(loop: Any, v: Tensor, rounds: Rounds, record: Turns, *others: Any) -> None:
    if blocks := _blocks(rounds):
        begins = rounds.pairs.cumsum().reshape(rounds.pairs.shape) - rounds.pairs
        job = _Job(v.numpy(), rounds, blocks, begins, record.pairs.numpy(), record.u.numpy())
        kind, work = _work_record(job.v.dtype), 4 * int(rounds.pairs.sum(1).max())
        share(work, lambda counters: loop(counters, scratch(kind), job, *others))


@inline
def _take_ticket(counters: np.ndarray, job: _Job) -> tuple[int, int, int]:
    """Wait for the rounds before the next ticket. Returns their number, its member and block."""
    ticket, (rounds, members) = fetch_add(counters, TICKETS, 1), job.begins.shape
    per_round = job.blocks * members
    done = ticket // per_round
    if done < rounds:
        wait_for(counters, done * per_round)
    return done, ticket % per_round // job.blocks, ticket % job.blocks


@inline
def _constants(job: _Job, gas: Gas, at: int, member: int) -> tuple[Scalar, ...]:
    a = gas.coefficients[member, job.rounds.channel[at], SHARE]
    return like(job.v, (1 / gas.unit[member], a, 1 - a, job.rounds.slow[at, member]))


@entry
def _advance(
    counters: np.ndarray, works: np.ndarray, job: _Job, gas: Gas, order: np.ndarray
) -> None:
    work, rounds = works[0], job.rounds
    while True:
        at, member, block = _take_ticket(counters, job)
        if at >= len(job.begins):
            return
        first, clock = block * BLOCK, rounds.clock[at]
        count = min(BLOCK, rounds.pairs[at, member] - first)
        if count > 0:
            channel = rounds.channel[at]
            collide_block.draw_pairs(work, gas, member, channel, clock, (0, 0), first, count)
            collide_block.gather(work, job.v, order, count)
            key = stream(gas.keys[member], clock, np.int64(ANGLES), np.int64(0))
            _turn_block(work, job.v, count, key, first, _constants(job, gas, at, member))
            for k in range(count if len(job.u) else 0):
                place = job.begins[at, member] + first + k
                put_pair(job.pairs, place, (np.int32(work.i[k]), np.int32(work.j[k])))
                put(job.u, place, read(work.u, k))
        fetch_add(counters, FINISHED, 1)


@stage
def _turn_block(work: Any, v: np.ndarray, count: int, key: Any, first: int, constants: Any) -> None:
    inverse_unit, a, b, slow = constants
    for k in range(count):
        bits = np.int32(word(key, first + k) & np.uint64(2**24 - 1))
        azimuth = (like(a, bits) + like(a, 1)) * like(a, 2.0**-24)
        write(work.change, k, turn(read(work.u, k), inverse_unit, slow, azimuth))
    for k in range(count):
        i, j = work.i[k], work.j[k]
        after, after1 = collide(get(v, i), get(v, j), read(work.change, k), a, b)
        put(v, i, after)
        put(v, j, after1)


@entry
def _rewind(
    counters: np.ndarray,
    works: np.ndarray,
    job: _Job,
    gas: Gas,
    gamma: np.ndarray,
    field: np.ndarray,
    terms: Terms,
    sums: np.ndarray,
) -> None:
    work, rounds = works[0], job.rounds
    while True:
        done, member, block = _take_ticket(counters, job)
        at = len(job.begins) - 1 - done
        if at < 0:
            return
        count = min(BLOCK, rounds.pairs[at, member] - block * BLOCK)
        if count > 0:
            channel, first = rounds.channel[at], job.begins[at, member] + block * BLOCK
            _, a, b, _ = constants = _constants(job, gas, at, member)
            undo_collisions(work, job.v, gamma, job.pairs, job.u, first, count, a, b, True)
            for side in range(2):
                row = member * field.shape[1] + gas.channels[channel, side]
                _evaluate_field(work, field, row, side, count)
            shares = (
                terms.b_tilde[member, channel],
                terms.own_share[member, channel],
                terms.fitted_share[member, channel],
            )
            by_strength, by_share = _step_gamma_back(work, count, constants, like(a, shares))
            sums[member, block, channel, 0] += by_strength
            sums[member, block, channel, 1] += by_share
            write_gamma(work, gamma, job.pairs, first, count)
        fetch_add(counters, FINISHED, 1)


@stage
def _evaluate_field(work: Any, field: np.ndarray, row: int, side: int, count: int) -> None:
    numbers = _get_field(field, row * FIELD_SIZE)
    points, values = work.points[side], work.fitted[side]
    for k in range(count):
        write(values, k, fitted_gamma(numbers, read(points, k)))


@summing_stage
def _step_gamma_back(work: Any, count: int, constants: Any, shares: Any) -> tuple[Scalar, Scalar]:
    inverse_unit, a, b, slow = constants
    by_strength = by_share = like(a, 0)
    for k in range(count):
        u_after = minus(read(work.points, AFTER + k), read(work.points, AFTER1 + k))
        before = adjoint_of_turn(
            (read(work.gamma, k), read(work.gamma1, k)),
            (read(work.fitted, AFTER + k), read(work.fitted, AFTER1 + k)),
            times(inverse_unit, read(work.u, k)), times(inverse_unit, u_after),
            a, b, slow, shares[0], shares[1], shares[2],
        )  # fmt: skip
        write(work.gamma, k, before[0])
        write(work.gamma1, k, before[1])
        by_strength, by_share = by_strength + before[2], by_share + before[3]
    return by_strength, by_share
