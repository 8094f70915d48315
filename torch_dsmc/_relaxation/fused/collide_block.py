"""The stages that take one block of drawn pairs through its collisions, in their order."""

from functools import cache
from typing import Any

import numpy as np

from ..._compile import tables as look_up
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
from ..._compile.jit import inline, share_formulas, stage
from ..._compile.tracing import traced
from ..._physics import draws
from ..._physics.collision import Scalar, collide, deflect, dot, minus, reach, times
from ..._physics.draws import power_and_rest
from ..._physics.packing import WITH_ANGLES, Tables
from ..._support.random import SHUFFLE, stream, word
from ..problem import Gas
from . import pairing
from .pairing import filled

share_formulas(draws)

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
            ("log_speed", real, ROW),
            ("rate", real, ROW),
            ("is_real", np.uint32, ROW),
            # The real ones among them.
            ("chosen", np.uint32, ROW),
            ("real_u", real, (3, ROW)),
            ("v", real, (3, ROW)),
            ("half", real, ROW),
            ("away", real, ROW),
            ("turn", real, ROW),
            ("change", real, (3, ROW)),
            # A ticket's part of the record.
            ("record_pairs", np.int32, (PAIRS_PER_TICKET, 2)),
            ("record_u", real, (PAIRS_PER_TICKET, 3)),
        ],
        align=True,
    )


@inline
def draw_pairs(
    work: Any, gas: Gas, member: int, channel: int, clock: int, firsts: Any, number: int, count: int
) -> None:
    """List a channel's pairs from `number` on in `work.i` and `work.j`.

    `firsts` holds each side's first place in its species' shuffle.
    """
    both = get_pair(gas.channels, channel)
    alike = both[0] == both[1]
    for side in range(2 - alike):
        species = both[side]
        skip = pairing.draw(
            work, firsts[side] + (number << alike), count << alike,
            stream(gas.keys[member], clock, np.int64(SHUFFLE), species), gas.sizes[member, species],
            gas.tiles[member, species], gas.shuffles[member, species],
        )  # fmt: skip
        _assign(work, skip, count, side, alike, gas.starts[member, species])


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


@stage
def prefetch_rows(v: np.ndarray, first: int, count: int) -> None:
    for k in range(3 * first, 3 * (first + count), 64 // v.itemsize):
        prefetch(v[0], k)


@traced
def _power(base: Scalar, exponent: Scalar) -> Scalar:
    return (exponent * base.log()).exp()


@stage
def find_rates(
    work: Any,
    count: int,
    inverse_unit: Scalar,
    beta: Scalar,
    least_speed: Scalar,
    top_speed2: Scalar,
) -> Any:
    """|u|^beta of each pair. Returns how many break the majorant."""
    square, rate, too_fast = work.square, work.rate, np.uint32(0)
    for k in range(count):
        u = times(inverse_unit, read(work.u, k))
        square[k] = dot(u, u)
        too_fast = np.uint32(too_fast + np.uint32(square[k] > top_speed2))
        rate[k] = like(beta, 1) if beta == 0 else square[k] if beta == 2 else np.sqrt(square[k])
    for k in range(0 if beta == 0 or beta == 1 or beta == 2 else count):
        rate[k] = _power(max(rate[k], least_speed), beta)
    return np.int64(too_fast)


@stage
def look_up_rates(
    work: Any, tables: Tables, channel: int, count: int, log_unit: Scalar, log_peak: Scalar
) -> None:
    log_speed, rate = work.log_speed, work.rate
    for k in range(count):
        log_speed[k] = log_unit + like(rate, 0.5) * look_up.logarithm(work.square[k])
    for k in range(count):
        rate[k] = look_up.log_rate(tables, look_up.locate(tables, channel, log_speed[k]))
    for k in range(count):
        rate[k] = look_up.exponential(rate[k] - log_peak)


@inline
def uniform(example: Scalar, bits: Any) -> Scalar:
    """The low 31 bits, as a number in (0, 1]."""
    whole = like(example, np.int32(bits & np.uint64(2**31 - 1)))
    return (whole + like(example, 0.5)) * like(example, 2.0**-31)


@stage
def accept(work: Any, v: np.ndarray, count: int, key: Any, number: int, gain: Scalar) -> Any:
    """Collect the real pairs, without a branch to mispredict, and return how many there are."""
    is_real, chosen = work.is_real, work.chosen
    for k in range(filled(count)):
        is_real[k] = uniform(gain, word(key, number + k) >> np.uint64(33)) <= gain * work.rate[k]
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
def draw_angles(work: Any, real: int, key: Any, number: int, exponent: Scalar) -> None:
    """(1 ± cos θ)/2 by inverse transform, and the azimuth."""
    half, away, turn = work.half, work.away, work.turn
    real = filled(real)
    for k in range(real):
        bits = word(key, number + work.chosen[k])
        half[k], turn[k] = uniform(exponent, bits >> np.uint64(33)), uniform(exponent, bits)
        away[k] = like(away, 1) - half[k]
    for k in range(real if exponent != 1 else 0):
        half[k], away[k] = power_and_rest(half[k], exponent)


@stage
def look_up_angles(
    work: Any, tables: Tables, channel: int, real: int, accept_key: Any, number: int
) -> int:
    """Transform the isotropic angles by the table. Returns how many speeds it does not cover."""
    half, away, chosen, outside = work.half, work.away, work.chosen, 0
    for k in range(real):
        outside += look_up.is_outside(tables, channel, work.log_speed[chosen[k]])
    for k in range(real if tables.tabulated[channel] == WITH_ANGLES else 0):
        place = look_up.locate(tables, channel, work.log_speed[chosen[k]])
        pick = uniform(half, word(accept_key, number + chosen[k]))
        away[k] = look_up.draw_deflection(tables, place, pick, half[k])
        half[k] = like(half, 1) - away[k]
    return outside


@stage
def find_changes(work: Any, real: int, anisotropic: Scalar, inverse_unit: Scalar) -> None:
    for k in range(filled(real)):
        u = read(work.real_u, k)
        change = deflect(u, inverse_unit, work.half[k], work.away[k], work.turn[k], anisotropic)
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
