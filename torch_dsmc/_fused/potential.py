"""The fit that `_potential.quartic` describes, in three stages that threads can share.

Each part of a sample has a `slot`. The normal matrix needs only the sample's 84 moments.
"""

from functools import cache
from typing import Any

import numpy as np

from .._collision import dot, minus, plus, times
from .._potential import quartic
from .._potential.quartic import (
    CONSTANT,
    DEGREES,
    LEAST_SCALE,
    PARTICLES_NEEDED,
    RIDGE,
    SLOPES,
    TERMS,
)
from .._potential.sample import Sizes, pairs_taken, spread_place
from .blocks import BLOCK, ROW, get, read, write
from .intrinsics import like
from .jit import stage, summing_stage

_TERMS, _SLOPES = len(TERMS), len(SLOPES)


def _tables() -> tuple[np.ndarray, ...]:
    products: dict[tuple[int, ...], tuple[int, int]] = {}
    for p, q in np.ndindex(_SLOPES, _SLOPES):
        products.setdefault(tuple(SLOPES[p] + SLOPES[q]), (p, q))
    number = {powers: k for k, powers in enumerate(products)}
    moment = np.array([[number[tuple(p + q)] for q in SLOPES] for p in SLOPES], np.uint8)
    # A slope of degree 2 or 3 is an earlier one times x, y or z.
    parents = [
        next((p, q) for q in (1, 2, 3) for p in range(_SLOPES) if (SLOPES[p] + SLOPES[q] == s).all())
        for s in SLOPES[1:]
    ]
    return np.array(list(products.values()), np.uint8), moment, np.array(parents, np.uint8)


# The two slopes whose product is each moment; the moment of each two slopes; see `_tables`.
_FACTORS, _MOMENT, _PARENTS = _tables()
_MOMENTS = len(_FACTORS)

# The derivative of a term along an axis is _POWER times the slope _LOWERED. Both are (3, 34).
_LOWERED = quartic.DERIVATIVE.argmax(1).astype(np.uint8)
_POWER = quartic.DERIVATIVE.max(1).astype(np.float64)


@cache
def slot_record(real: np.dtype) -> np.dtype:
    return np.dtype(
        [
            ("v", real, (3, ROW)),
            ("gamma", real, (3, ROW)),
            ("count", np.int64),
            ("totals", np.float64, 7),  # of v, gamma and |v|²
            ("sums", np.float64, _MOMENTS + 3 * _SLOPES + 1),  # the last is of |gamma - mean|²
            ("padding", np.float64, 7),
        ],
        align=True,
    )


@cache
def fit_record(real: np.dtype) -> np.dtype:
    """g(v) = scale · polynomial(coefficients, (v - centre)/scale)."""
    fields = [("coefficients", real, _TERMS), ("centre", real, 3), ("scale", real)]
    return np.dtype([*fields, ("misfit", np.float64)], align=True)


def work_fields(real: np.dtype) -> list[tuple[Any, ...]]:
    return [
        ("rows", real, (_SLOPES + 3, ROW)),
        ("index", np.uint32, ROW),
        ("normal", np.float64, (_TERMS, 40)),
        ("sums", np.float64, _MOMENTS + 3 * _SLOPES + 8),
        ("solution", np.float64, 40),
    ]


def parts_needed(counts: np.ndarray, largest_species: int, sizes: Sizes) -> int:
    """Slots enough for any species' sample in any round."""
    colliders = 2 * int(pairs_taken(counts, sizes).sum(-1).max())
    return -(-(colliders + min(largest_species, max(sizes.least_spread, colliders))) // BLOCK)


@stage
def gather_sample(
    work: Any,
    slot: Any,
    part: int,
    parts: int,
    v: np.ndarray,
    gamma: np.ndarray,
    pairs: np.ndarray,
    counts: np.ndarray,
    channels: np.ndarray,
    species: int,
    size: int,
    start: int,
    order: np.ndarray,
    phase: int,
    sizes: Sizes,
) -> None:
    """Fill the slot with its part of `_potential.sample.draw`. `pairs` begins at this member."""
    colliders = 0
    for channel in range(len(channels)):
        sides = (channels[channel, 0] == species) + (channels[channel, 1] == species)
        colliders += sides * pairs_taken(counts[channel], sizes)
    spread = min(size, max(sizes.least_spread, colliders))
    first, last = (colliders + spread) * part // parts, (colliders + spread) * (part + 1) // parts

    passed = begin = 0
    for channel in range(len(channels)):
        taken = pairs_taken(counts[channel], sizes)
        for side in range(2):
            if channels[channel, side] == species:
                for k in range(max(first - passed, 0), min(last - passed, taken)):
                    work.index[passed + k - first] = pairs[begin + k, side]
                passed += taken
        begin += counts[channel]
    stride = (size << 16) // max(spread, 1)
    for k in range(max(first - passed, 0), last - passed):
        place = start + spread_place(k, stride, phase)
        work.index[np.uint64(passed + k - first)] = order[place] if len(order) else place

    slot.count = last - first
    for k in range(last - first):
        write(slot.v, k, get(v, work.index[k]))
        write(slot.gamma, k, get(gamma, work.index[k]))


@summing_stage
def add_up(slot: Any, centre: np.ndarray, unit: float) -> None:
    """Put the slot's v in the gas's frame and unit, and total it."""
    zero = like(slot.v[0, 0], 0)
    point = like(zero, centre[0]), like(zero, centre[1]), like(zero, centre[2])
    inverse_unit = like(zero, 1 / unit)
    v_total = gamma_total = (zero, zero, zero)
    square_total = 0.0
    for k in range(slot.count):
        v = times(inverse_unit, minus(read(slot.v, k), point))
        write(slot.v, k, v)
        v_total, gamma_total = plus(v_total, v), plus(gamma_total, read(slot.gamma, k))
        square_total += np.float64(v[0]) ** 2 + np.float64(v[1]) ** 2 + np.float64(v[2]) ** 2
    for axis in range(3):
        slot.totals[axis], slot.totals[3 + axis] = v_total[axis], gamma_total[axis]
    slot.totals[6] = square_total


@stage
def _frame(slots: np.ndarray) -> tuple[Any, ...]:
    """The whole sample's count, centre, scale and mean gamma."""
    count, square = 0, 0.0
    centre = mean = (0.0, 0.0, 0.0)
    for part in range(len(slots)):
        totals = slots[part].totals
        count, square = count + slots[part].count, square + totals[6]
        centre = plus(centre, (totals[0], totals[1], totals[2]))
        mean = plus(mean, (totals[3], totals[4], totals[5]))
    inverse = 1 / max(count, 1)
    centre, mean = times(inverse, centre), times(inverse, mean)
    scale = np.sqrt(max((square * inverse - dot(centre, centre)) / 3, LEAST_SCALE**2))
    return count, centre, scale, mean


@summing_stage
def sum_moments(work: Any, slots: np.ndarray, part: int) -> None:
    slot, rows = slots[part], work.rows
    _, centre, scale, mean = _frame(slots)
    zero = like(rows[0, 0], 0)
    point = like(zero, centre[0]), like(zero, centre[1]), like(zero, centre[2])
    offset = like(zero, mean[0]), like(zero, mean[1]), like(zero, mean[2])
    inverse, count, variance = like(zero, 1 / scale), slot.count, 0.0
    for k in range(count):
        rows[0, k] = 1
        rows[1, k], rows[2, k], rows[3, k] = times(inverse, minus(read(slot.v, k), point))
        x, y, z = minus(read(slot.gamma, k), offset)
        rows[_SLOPES, k], rows[_SLOPES + 1, k], rows[_SLOPES + 2, k] = x, y, z
        variance += np.float64(x) ** 2 + np.float64(y) ** 2 + np.float64(z) ** 2
    slot.sums[-1] = variance

    padded = -(-count // 32) * 32  # Zeros spare every sum below its scalar tail.
    for row in (0, 1, 2, 3, _SLOPES, _SLOPES + 1, _SLOPES + 2):
        for k in range(count, padded):
            rows[row, k] = 0
    for row in range(4, _SLOPES):
        p, q = _PARENTS[row - 1, 0], _PARENTS[row - 1, 1]
        for k in range(padded):
            rows[row, k] = rows[p, k] * rows[q, k]
    for moment in range(_MOMENTS + 3 * _SLOPES):
        if moment < _MOMENTS:
            p, q = _FACTORS[moment, 0], _FACTORS[moment, 1]
        else:
            p = np.uint8(_SLOPES + (moment - _MOMENTS) // _SLOPES)
            q = np.uint8((moment - _MOMENTS) % _SLOPES)
        total = zero
        for k in range(padded):
            total += rows[p, k] * rows[q, k]
        slot.sums[moment] = total


@stage
def solve(
    work: Any,
    slots: np.ndarray,
    fit: Any,
    size: int,
    invariant_ridge: np.ndarray,
    gas_centre: np.ndarray,
    unit: float,
) -> None:
    count, centre, scale, mean = _frame(slots)
    sums, normal, solution = work.sums, work.normal, work.solution
    for k in range(_MOMENTS + 3 * _SLOPES + 1):
        sums[k] = 0
    for part in range(len(slots)):
        for k in range(_MOMENTS + 3 * _SLOPES + 1):
            sums[k] += slots[part].sums[k] * (1 / max(count, 1))

    # The upper triangle of the normal matrix, with the right side as one more column.
    terms = 0
    while count and terms < _TERMS and size >= PARTICLES_NEEDED[DEGREES[terms]]:
        terms += 1
    for p in range(terms):
        for q in range(40):
            normal[p, q] = 0
        for axis in range(3):
            if _POWER[axis, p]:
                slope = _LOWERED[axis, p]
                for q in range(p, terms):
                    moment = sums[_MOMENT[slope, _LOWERED[axis, q]]]
                    normal[p, np.uint64(q)] += _POWER[axis, p] * _POWER[axis, q] * moment
                normal[p, _TERMS] += _POWER[axis, p] * sums[_MOMENTS + axis * _SLOPES + slope]
        if DEGREES[p] > 2:
            normal[p, p] += RIDGE * (normal[p, p] + 1)
        for q in range(p, 9):
            normal[p, q] += RIDGE * invariant_ridge[p, q]

    explained = _eliminate(normal, solution, terms)
    for k in range(_TERMS):
        fit.coefficients[k] = solution[k]
    for axis in range(3):
        fit.coefficients[axis] = solution[axis] + mean[axis]
        fit.centre[axis] = gas_centre[axis] + unit * centre[axis]
    fit.scale = unit * scale
    variance = sums[_MOMENTS + 3 * _SLOPES]
    fit.misfit = (variance - explained) / (variance + CONSTANT * dot(mean, mean) + 1e-300)


@summing_stage
def _eliminate(normal: np.ndarray, solution: np.ndarray, terms: int) -> float:
    """Symmetric Gaussian elimination. Returns the solution times the right side."""
    explained = 0.0
    for p in range(terms):
        inverse = 1 / normal[p, p] if normal[p, p] > 0 else 0.0
        explained += normal[p, _TERMS] ** 2 * inverse
        for row in range(p + 1, terms):
            factor = normal[p, row] * inverse
            for q in range(row, _TERMS + 1):
                normal[row, np.uint64(q)] -= factor * normal[p, np.uint64(q)]
        normal[p, p] = inverse
    for p in range(_TERMS):
        solution[p] = 0
    for p in range(terms - 1, -1, -1):
        total = normal[p, _TERMS]
        for q in range(p + 1, terms):
            total -= normal[p, np.uint64(q)] * solution[np.uint64(q)]
        solution[p] = total * normal[p, p]
    return explained
