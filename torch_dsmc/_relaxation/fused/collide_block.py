"""The stages that take one block of drawn pairs through its collisions, in their order."""

from functools import cache
from typing import Any

import numpy as np

from ..._compile.intrinsics import (
    BLOCK,
    ROW,
    get,
    get_pair,
    like,
    prefetch,
    put,
    put_pair,
    read,
    write,
)
from ..._compile.jit import inline, stage
from ..._compile.tracing import traced
from ..._physics.collision import Scalar, collide, dot, minus, reach, scatter, times
from ..._support.random import word
from . import pairing

PAIRS_PER_TICKET = 2 * BLOCK

# How many pairs ahead the gather asks for memory: one patch of tiles.
_AHEAD = 64


@cache
def work_record(real: np.dtype) -> np.dtype:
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
            ("record_pairs", np.int32, (PAIRS_PER_TICKET, 2)),
            ("record_u", real, (PAIRS_PER_TICKET, 3)),
        ],
        align=True,
    )


@stage
def assign(work: Any, skip: int, count: int, side: int, alike: bool, start: int) -> None:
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
def gather(work: Any, v: np.ndarray, order: np.ndarray, count: int) -> None:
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
def find_rates(
    work: Any, count: int, inverse_unit: Scalar, beta: Scalar, top_speed2: Scalar
) -> Any:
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
def accept(work: Any, v: np.ndarray, count: int, key: Any, number: int, gain: Scalar) -> Any:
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
def outgrows(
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
def draw_changes(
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
def write_back(work: Any, v: np.ndarray, real: int, a: Scalar, b: Scalar, recorded: int) -> None:
    for k in range(real):
        i, j = work.i[work.chosen[k]], work.j[work.chosen[k]]
        after, after1 = collide(read(work.v, k), get(v, j), read(work.change, k), a, b)
        put(v, i, after)
        put(v, j, after1)
        put_pair(work.record_pairs, recorded + k, (np.int32(i), np.int32(j)))
        put(work.record_u, recorded + k, read(work.real_u, k))
