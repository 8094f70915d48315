"""The rounds compiled by Numba. A ticket is one block of one member's pairs in one round."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import (
    BLOCK,
    ROW,
    fetch_add,
    get,
    get_field,
    get_pair,
    like,
    prefetch,
    put,
    put_pair,
    read,
    write,
)
from ..._compile.jit import entry, scratch, share_formulas, stage, summing_stage
from ..._compile.tickets import FINISHED, TICKETS, share, wait_for
from ..._physics import coulomb
from ..._physics.collision import Scalar, collide, minus, times, undo
from ..._physics.coulomb import adjoint_of_turn, fitted_gamma, turn
from ..._physics.law import SHARE
from ..._support.random import ANGLES, stream, word
from ..fused import collide_block, pairing
from ..fused.state import NO_ORDER
from ..problem import Gas, Problem
from .rounds import Record, Rounds, Terms

share_formulas(coulomb)

# How many pairs ahead the gather asks for memory.
_AHEAD = 16


@cache
def _work_record(real: np.dtype) -> np.dtype:
    indices = [(name, np.uint32, ROW) for name in ("i", "j")]
    vectors = [(name, real, (3, ROW)) for name in ("u", "change", "gamma", "gamma1")]
    both_sides = [(name, real, (2, 3, ROW)) for name in ("after", "fitted")]
    return np.dtype([*pairing.WORK_FIELDS, *indices, *vectors, *both_sides], align=True)


def advance(problem: Problem, v: Tensor, rounds: Rounds, record: Record | None) -> None:
    order = NO_ORDER if problem.order is None else problem.order.numpy()
    kept = record or Record(torch.empty((0, 2), dtype=torch.int32, device="cpu"), v[:0])
    _share(_advance, v, rounds, kept, problem.gas, order)


def rewind(
    problem: Problem,
    v: Tensor,
    gamma: Tensor,
    rounds: Rounds,
    record: Record,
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


def _share(loop: Any, v: Tensor, rounds: Rounds, record: Record, *others: Any) -> None:
    if blocks := _blocks(rounds):
        begins = rounds.pairs.cumsum().reshape(rounds.pairs.shape) - rounds.pairs
        common = v.numpy(), rounds, blocks, begins, record.pairs.numpy(), record.u.numpy()
        kind = _work_record(common[0].dtype)
        work = 4 * int(rounds.pairs.sum(1).max())
        share(work, lambda counters: loop(counters, scratch(kind), *common, *others))


@entry
def _advance(
    counters: np.ndarray,
    works: np.ndarray,
    v: np.ndarray,
    rounds: Rounds,
    blocks: int,
    begins: np.ndarray,
    pairs: np.ndarray,
    u: np.ndarray,
    gas: Gas,
    order: np.ndarray,
) -> None:
    work, per_round = works[0], blocks * len(gas.keys)
    while True:
        ticket = fetch_add(counters, TICKETS, 1)
        at, member, first = (
            ticket // per_round,
            ticket % per_round // blocks,
            ticket % blocks * BLOCK,
        )
        if at >= len(begins):
            return
        wait_for(counters, at * per_round)
        count = min(BLOCK, rounds.pairs[at, member] - first)
        if count > 0:
            key, clock, channel = gas.keys[member], rounds.clock[at], rounds.channel[at]
            collide_block.draw_pairs(work, gas, member, channel, clock, (0, 0), first, count)
            collide_block.gather(work, v, order, count)
            a = gas.coefficients[member, channel, SHARE]
            constants = like(v, (1 / gas.unit[member], a, 1 - a, rounds.slow[at, member]))
            key = stream(key, clock, np.int64(ANGLES), np.int64(0))
            _turn_block(work, v, count, key, first, constants)
            for k in range(count if len(u) else 0):
                place = begins[at, member] + first + k
                put_pair(pairs, place, (np.int32(work.i[k]), np.int32(work.j[k])))
                put(u, place, read(work.u, k))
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
    v: np.ndarray,
    rounds: Rounds,
    blocks: int,
    begins: np.ndarray,
    pairs: np.ndarray,
    u: np.ndarray,
    gas: Gas,
    gamma: np.ndarray,
    field: np.ndarray,
    terms: Terms,
    sums: np.ndarray,
) -> None:
    work, per_round = works[0], blocks * len(gas.keys)
    while True:
        ticket = fetch_add(counters, TICKETS, 1)
        done, member, block = ticket // per_round, ticket % per_round // blocks, ticket % blocks
        if done >= len(begins):
            return
        wait_for(counters, done * per_round)
        at = len(begins) - 1 - done
        count = min(BLOCK, rounds.pairs[at, member] - block * BLOCK)
        if count > 0:
            channel, first = rounds.channel[at], begins[at, member] + block * BLOCK
            a = gas.coefficients[member, channel, SHARE]
            constants = like(v, (1 / gas.unit[member], a, 1 - a, rounds.slow[at, member]))
            _undo_block(work, v, gamma, pairs, u, first, count, constants[1], constants[2])
            for side in range(2):
                row = member * field.shape[1] + gas.channels[channel, side]
                _evaluate_field(work, field, row, side, count)
            shares = (
                terms.b_tilde[member, channel],
                terms.own_share[member, channel],
                terms.fitted_share[member, channel],
            )
            by_strength, by_share = _step_gamma_back(work, count, constants, like(v, shares))
            sums[member, block, channel, 0] += by_strength
            sums[member, block, channel, 1] += by_share
            for k in range(count):
                i, j = get_pair(pairs, first + k)
                put(gamma, i, read(work.gamma, k))
                put(gamma, j, read(work.gamma1, k))
        fetch_add(counters, FINISHED, 1)


@stage
def _undo_block(
    work: Any,
    v: np.ndarray,
    gamma: np.ndarray,
    pairs: np.ndarray,
    u: np.ndarray,
    first: int,
    count: int,
    a: Scalar,
    b: Scalar,
) -> None:
    for k in range(count):
        for ahead in get_pair(pairs, min(first + k + _AHEAD, len(pairs) - 1)):
            prefetch(v, ahead)
            prefetch(gamma, ahead)
        i, j = get_pair(pairs, first + k)
        after, after1, u_before = get(v, i), get(v, j), get(u, first + k)
        before, before1 = undo(after, after1, u_before, a, b)
        put(v, i, before)
        put(v, j, before1)
        write(work.gamma, k, get(gamma, i))
        write(work.gamma1, k, get(gamma, j))
        write(work.u, k, u_before)
        write(work.after, k, after)
        write(work.after, 3 * ROW + k, after1)


@stage
def _evaluate_field(work: Any, field: np.ndarray, row: int, side: int, count: int) -> None:
    numbers, points, values = get_field(field, row), work.after[side], work.fitted[side]
    for k in range(count):
        write(values, k, fitted_gamma(numbers, read(points, k)))


@summing_stage
def _step_gamma_back(work: Any, count: int, constants: Any, shares: Any) -> tuple[Scalar, Scalar]:
    inverse_unit, a, b, slow = constants
    by_strength = by_share = like(a, 0)
    for k in range(count):
        u_after = minus(read(work.after, k), read(work.after, 3 * ROW + k))
        before = adjoint_of_turn(
            (read(work.gamma, k), read(work.gamma1, k)),
            (read(work.fitted, k), read(work.fitted, 3 * ROW + k)),
            times(inverse_unit, read(work.u, k)), times(inverse_unit, u_after),
            a, b, slow, shares[0], shares[1], shares[2],
        )  # fmt: skip
        write(work.gamma, k, before[0])
        write(work.gamma1, k, before[1])
        by_strength, by_share = by_strength + before[2], by_share + before[3]
    return by_strength, by_share
