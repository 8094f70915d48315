"""The fit that `potential.quartic` describes, in three stages that threads can share.

Each part of a sample has a `slot`. The normal matrix needs only the sums of `moments`.
"""

from functools import cache
from typing import Any

import numpy as np

from ..._compile.intrinsics import ROW, get, get_pair, getter, like, prefetch, put, read, write
from ..._compile.jit import inline, share_rules, stage, summing_stage
from ..._compile.lanes import accessors, add_product
from ..._compile.tracing import traced
from ..._physics.collision import Scalar, Vector, dot, minus, plus, times
from ..._support.random import ROUNDS_PER_STEP, SAMPLE, stream
from ..potential import quartic
from ..potential.quartic import (
    CONSTANT,
    DEGREES,
    IS_SQUARE,
    LEAST_SCALE,
    PARTICLES_NEEDED,
    SLOPES,
    TERMS,
)
from ..potential.sample import LIGHT, MARKED_BELOW, pairs_taken, spread_place, spread_taken
from ..problem import Gas
from .job import Job
from .moments import LOWERED, PARENTS, POWER, PRODUCTS, SUMS, WHICH, WIDTH
from .pairing import filled

share_rules(pairs_taken, spread_taken, spread_place)

_TERMS, _SLOPES = len(TERMS), len(SLOPES)
_AHEAD = 48  # particles, that the gather asks for memory

# Elimination takes a row of the normal matrix in vectors of this length.
_PIECE = WIDTH // 3
_load_piece, _store_piece = accessors(_PIECE, stride=1)
_get_coefficients = getter(_TERMS)

# How many terms a species of each size up to the last supports.
_TERMS_BY_SIZE = np.array(
    [(size >= PARTICLES_NEEDED[DEGREES]).sum() for size in range(PARTICLES_NEEDED.max() + 1)]
)


@cache
def slot_record(real: np.dtype) -> np.dtype:
    return np.dtype(
        [
            ("v", real, (3, ROW)),
            ("gamma", real, (3, ROW)),
            ("weights", real, ROW),
            ("count", np.int64),
            ("weighted", np.int64),  # the particles beyond so many have the weight 1
            ("grid", np.float64, 4),  # for `refined`
            ("totals", np.float64, (3, 3)),  # of v, of gamma, and (|v|², the weight, v·gamma)
            ("sums", np.float64, SUMS + 7),  # `moments`, then the rest of gamma, squared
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
        ("normal", np.float64, (_TERMS, WIDTH)),
        ("sums", np.float64, SUMS + 8),
    ]


@stage
def choose_sample(
    index: np.ndarray, part: int, parts: int, gas: Gas, job: Any, at: int, member: int, species: int
) -> tuple[int, int]:
    """List a part of `Sampler`'s sample for round `at` in `index`.

    Returns its length, and how many of its first particles are the listed colliders.
    """
    counts, channels, sizes, order = job.counts[at, member], gas.channels, job.sizes, job.order
    size, start = gas.sizes[member, species], gas.starts[member, species]
    colliders, collided = 0, np.int64(0)
    for channel in range(len(channels)):
        sides = (channels[channel, 0] == species) + (channels[channel, 1] == species)
        colliders += sides * pairs_taken(counts[channel], sizes)
        collided += sides * counts[channel]
    spread = spread_taken(collided, size, sizes)
    first, last = (colliders + spread) * part // parts, (colliders + spread) * (part + 1) // parts

    passed, begin = 0, job.begins[at, member]
    for channel in range(len(channels)):
        taken = pairs_taken(counts[channel], sizes)
        for side in range(2):
            if channels[channel, side] == species:
                for k in range(max(first - passed, 0), min(last - passed, taken)):
                    index[np.uint64(passed + k - first)] = get_pair(job.pairs, begin + k)[side]
                passed += taken
        begin += counts[channel]
    key = stream(gas.keys[member], job.clock + at * ROUNDS_PER_STEP, np.int64(SAMPLE), species)
    stride, phase = (size << 16) // max(spread, 1), np.int64(key & np.uint64(0xFFFF))
    skipped = max(first - passed, 0)
    count, places = last - passed - skipped, index[passed + skipped - first :]
    for k in range(filled(count)):
        places[k] = start + spread_place(skipped + k, stride, phase)
    for k in range(count if len(order) else 0):
        places[k] = order[places[k]]
    return last - first, max(min(passed, last) - first, 0)


@stage
def weigh_sample(
    weights: np.ndarray,
    index: np.ndarray,
    count: int,
    listed: int,
    size: int,
    job: Job,
    at: int,
    member: int,
) -> int:
    """`Sampler.lightness` in round `at`. Returns how many it has set; the others' would be 1."""
    for k in range(listed):
        weights[k] = LIGHT
    if size >= MARKED_BELOW or len(job.pairs) == 0:
        return listed
    marks, begin = job.marks, job.begins[at, member]
    for entry in range(begin, begin + job.counts[at, member].sum()):
        i, j = get_pair(job.pairs, entry)
        marks[np.uint64(i)] = marks[np.uint64(j)] = at + 1
    for k in range(listed, count):
        weights[k] = LIGHT if marks[index[k]] == at + 1 else 1
    return count


@summing_stage
def gather_sample(
    work: Any,
    slot: Any,
    count: int,
    v: np.ndarray,
    gamma: np.ndarray,
    centre: Any,
    inverse_unit: Any,
) -> None:
    """Fill the slot, with v in the gas's frame and unit, and total it."""
    index, points, values = work.index, slot.v, slot.gamma
    for k in range(count):
        ahead = index[np.uint64(min(k + _AHEAD, count - 1))]
        prefetch(v, ahead)
        prefetch(gamma, ahead)
        write(points, k, get(v, index[k]))
        write(values, k, get(gamma, index[k]))
    v_total = gamma_total = (0.0, 0.0, 0.0)
    square_total = product_total = 0.0
    for k in range(count):
        write(points, k, times(inverse_unit, minus(read(points, k), centre)))
        point, value = like(0.0, read(points, k)), like(0.0, read(values, k))
        v_total, square_total = plus(v_total, point), square_total + dot(point, point)
        gamma_total, product_total = plus(gamma_total, value), product_total + dot(point, value)
    slot.count = count
    put(slot.totals, 0, v_total)
    put(slot.totals, 1, gamma_total)
    put(slot.totals, 2, (square_total, float(count), product_total))


@stage
def frame(slots: np.ndarray) -> tuple[Any, ...]:
    """The whole sample's count, centre and scale, and the mean and slope of its gamma."""
    centre = mean = rest = (0.0, 0.0, 0.0)
    for part in range(len(slots)):
        totals = slots[part].totals
        centre, mean = plus(centre, get(totals, 0)), plus(mean, get(totals, 1))
        rest = plus(rest, get(totals, 2))
    inverse = 1 / max(rest[1], 1.0)
    centre, mean = times(inverse, centre), times(inverse, mean)
    scale = np.sqrt(max((rest[0] * inverse - dot(centre, centre)) / 3, LEAST_SCALE * LEAST_SCALE))
    return rest[1], centre, scale, mean, (rest[2] * inverse - dot(centre, mean)) / (3 * scale)


@summing_stage
def sum_moments(work: Any, slot: Any, sample: tuple[Any, ...]) -> None:
    rows, count, variance = work.rows, slot.count, 0.0
    centre, inverse, mean = like(rows, sample[1]), like(rows, 1 / sample[2]), like(rows, sample[3])
    padded, nothing = (count + 31) & -32, like(rows, (0, 0, 0))  # Zeros spare each sum its tail.
    for k in range(padded):
        rows[0, k] = k < count
        point = times(inverse, minus(read(slot.v, k), centre))
        value = minus(minus(read(slot.gamma, k), mean), times(like(rows, sample[4]), point))
        if k >= count:
            point, value = nothing, nothing
        write(rows, ROW + k, point)
        write(rows, _SLOPES * ROW + k, value)
        variance += dot(like(0.0, value), like(0.0, value))
    slot.sums[SUMS] = variance
    for row in range(4, _SLOPES):
        p, q = PARENTS[row - 1, 0], PARENTS[row - 1, 1]
        for k in range(padded):
            rows[row, k] = rows[p, k] * rows[q, k]
    for k in range(slot.weighted):
        rows[0, k] = np.sqrt(slot.weights[k])
    for row in range(1, _SLOPES + 3):
        for k in range(filled(slot.weighted)):
            rows[row, k] *= rows[0, k]
    for product in range(SUMS):
        p, q, total = PRODUCTS[product, 0], PRODUCTS[product, 1], like(rows, 0)
        for k in range(padded):
            total += rows[p, k] * rows[q, k]
        slot.sums[product] = total


@stage
def solve(
    work: Any,
    slots: np.ndarray,
    sample: tuple[Any, ...],
    fit: Any,
    size: int,
    multiples: np.ndarray,
    gas_centre: Any,
    unit: float,
) -> None:
    count, centre, scale, mean, slope_of_gamma = sample
    sums, normal = work.sums, work.normal
    for part in range(len(slots)):
        for k in range(SUMS + 1):
            sums[k] = (sums[k] if part else 0.0) + slots[part].sums[k] * (1 / max(count, 1.0))
    variance, unexplained = sums[SUMS] + 3 * slope_of_gamma * slope_of_gamma, sums[SUMS]

    # Build the normal matrix row by row, with the right side as one more column, and eliminate.
    terms = _TERMS_BY_SIZE[min(size, len(_TERMS_BY_SIZE) - 1)] if count else 0
    for p in range(terms):
        for q in range(p):
            normal[p, q] = 0
        for q in range(p, WIDTH):
            entry = np.float64(multiples[p, q, 3])
            for axis in range(3):
                entry += multiples[p, q, axis] * sums[WHICH[p, q, axis]]
            normal[p, q] = entry
    for p in range(terms):
        inverse = 1 / normal[p, p] if normal[p, p] > 0 else 0.0
        unexplained -= normal[p, _TERMS] * normal[p, _TERMS] * inverse
        for row in range(p + 1, terms):
            factor = normal[p, row] * inverse
            for column in range(0, WIDTH, _PIECE):
                if row < column + _PIECE:  # Nothing reads the columns left of the diagonal.
                    own = _load_piece(normal, WIDTH * row + column)
                    pivots = _load_piece(normal, WIDTH * p + column)
                    _store_piece(normal, WIDTH * row + column, add_product(own, -factor, pivots))
        normal[p, p] = inverse
    for p in range(_TERMS - 1, -1, -1):
        solution = normal[p, _TERMS] * normal[p, p] if p < terms else 0.0
        for row in range(p if p < terms else 0):
            normal[row, _TERMS] -= normal[row, p] * solution
        fit.coefficients[p] = solution + (mean[p] if p < 3 else IS_SQUARE[p] * slope_of_gamma / 2)

    put(fit.centre, 0, like(fit.centre, plus(gas_centre, times(unit, centre))))
    fit.scale = unit * scale
    fit.misfit = unexplained / (variance + CONSTANT * dot(mean, mean) + 1e-300)


@inline
def numbers_of(fit: Any) -> tuple[Any, Vector, Scalar]:
    """As plain values, which stay in registers through a loop."""
    return _get_coefficients(fit.coefficients, 0), get(fit.centre, 0), fit.scale


@traced
def potential_at(coefficients: Any, centre: Vector, scale: Scalar, v: Vector) -> Scalar:
    return quartic.polynomial(coefficients, times(1 / scale, minus(v, centre)))


@stage
def subtract_gradient(work: Any, slot: Any, fit: Any) -> None:
    """Leave in the slot what a fit in the sample's frame misses of gamma.

    Each component of ∇g is a constant plus a cubic, which `potential_at` evaluates as it would g.
    """
    slopes, centre, scale = work.rows[0], get(fit.centre, 0), fit.scale
    for axis in range(3):
        for term in range(_TERMS + 1):
            slopes[term] = 0
        for term in range(_TERMS):
            slopes[LOWERED[axis, term]] += POWER[axis, term] * fit.coefficients[term]
        first, others, values = slopes[0], _get_coefficients(slopes[1:], 0), slot.gamma[axis]
        for k in range(slot.count):
            values[k] -= first + potential_at(others, centre, scale, read(slot.v, k))
