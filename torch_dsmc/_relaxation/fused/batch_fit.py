"""The fit of `potential`, for `LANES` small members at once, each in a lane of the vectors.

Alone, such a member spends its time on summing across vectors and on waiting for pivots.
"""

from functools import cache
from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK, ROW, get, like
from ..._compile.jit import inline, stage
from ..._support.random import ROUNDS_PER_STEP, SAMPLE, stream
from ..potential.quartic import DEGREES, IS_SQUARE, LEAST_SCALE, RIDGE, SLOPES, TERMS
from ..problem import Gas
from .lanes import LANES, inverse_or_zero, load, spread, store
from .potential import LOWERED, MOMENT, MOMENTS, PARENTS, POWER, PRODUCTS, SUMS, choose_sample

_TERMS, _SLOPES = len(TERMS), len(SLOPES)
_WIDTH = _TERMS + 1  # of the normal matrix, with its right side
_CHUNK = 8  # particles, whose monomials are held at once; samples are padded to a multiple

# The rows of `frame`.
_CENTRE, _MEAN, _SCALE, _SLOPE, _COUNT = 0, 3, 6, 7, 8


@cache
def batch_record(real: np.dtype) -> np.dtype:
    rows = {
        "sample": 6 * BLOCK,  # v and gamma of each particle
        "present": BLOCK,
        "frame": 9,
        "monomials": (_SLOPES + 3) * _CHUNK,
        "sums": SUMS,
        "normal": _TERMS * _WIDTH,
        "factors": _TERMS,
        "inverses": _TERMS,
    }
    fields: list[Any] = [(name, real, (count, LANES)) for name, count in rows.items()]
    return np.dtype(
        [*fields, ("index", np.uint32, (LANES, ROW)), ("counts", np.uint32, LANES)], align=True
    )


@stage
def _enter(batch: Any, lane: int, index: np.ndarray, count: int, padded: int) -> None:
    """Give a lane its sample. Padding repeats a particle of its own, with no weight."""
    own, batch.counts[lane] = batch.index[lane], count
    for k in range(padded):
        own[k] = index[k]
    for k in range(count, padded):
        own[k] = index[0]


@stage
def _gather(batch: Any, padded: int, v: np.ndarray, gamma: np.ndarray) -> None:
    rows = batch.sample
    for k in range(padded):
        for lane in range(LANES):
            particle, row = batch.index[lane, k], 6 * k
            batch.present[k, lane] = k < batch.counts[lane]
            rows[row, lane], rows[row + 1, lane], rows[row + 2, lane] = get(v, particle)
            rows[row + 3, lane], rows[row + 4, lane], rows[row + 5, lane] = get(gamma, particle)


@stage
def _find_frame(batch: Any, padded: int) -> None:
    """Given the gas's centre and inverse unit in `frame`, put the sample's there instead.

    The sample is left centred, with v in `Gas.unit`.
    """
    rows, frame, present = batch.sample, batch.frame, batch.present
    zero = count = spread(rows, 0)
    for k in range(padded):
        count = count + load(present, k)
    share = inverse_or_zero(count)
    for column in range(6):
        origin = load(frame, _CENTRE + column) if column < 3 else zero
        factor, total = load(frame, _SCALE) if column < 3 else spread(rows, 1), zero
        for k in range(padded):
            total = total + (load(rows, 6 * k + column) - origin) * load(present, k)
        mean = total * share
        for k in range(padded):
            value = (load(rows, 6 * k + column) - origin - mean) * factor
            store(rows, 6 * k + column, value * load(present, k))
        store(frame, column, origin + mean)
    square = product = zero
    for k in range(padded):
        for row in range(6 * k, 6 * k + 3):
            square = square + load(rows, row) * load(rows, row)
            product = product + load(rows, row) * load(rows, row + 3)
    store(frame, _SCALE, square * share / spread(rows, 3))
    for lane in range(LANES):
        frame[_SCALE, lane] = max(np.sqrt(frame[_SCALE, lane]), LEAST_SCALE)
    store(frame, _SLOPE, product * share / (spread(rows, 3) * load(frame, _SCALE)))
    store(frame, _COUNT, count)


@stage
def _sum_moments(batch: Any, padded: int) -> None:
    rows, monomials, sums = batch.sample, batch.monomials, batch.sums
    inverse, slope = inverse_or_zero(load(batch.frame, _SCALE)), load(batch.frame, _SLOPE)
    share = inverse_or_zero(load(batch.frame, _COUNT))
    for product in range(SUMS):
        store(sums, product, spread(sums, 0))
    for first in range(0, padded, _CHUNK):
        for k in range(_CHUNK):
            store(monomials, k, load(batch.present, first + k))
            for axis in range(3):
                point = load(rows, 6 * (first + k) + axis) * inverse
                value = load(rows, 6 * (first + k) + 3 + axis) - slope * point
                store(monomials, (1 + axis) * _CHUNK + k, point)
                store(monomials, (_SLOPES + axis) * _CHUNK + k, value)
        for row in range(4, _SLOPES):
            p, q = PARENTS[row - 1, 0] * _CHUNK, PARENTS[row - 1, 1] * _CHUNK
            for k in range(_CHUNK):
                store(monomials, row * _CHUNK + k, load(monomials, p + k) * load(monomials, q + k))
        held = np.int64(0)  # Products with one left factor follow each other.
        left = _chunk(monomials, held)
        for product in range(SUMS):
            if PRODUCTS[product, 0] != held:
                held = np.int64(PRODUCTS[product, 0])
                left = _chunk(monomials, held)
            right = _chunk(monomials, np.int64(PRODUCTS[product, 1]))
            one = left[0] * right[0] + left[1] * right[1] + left[2] * right[2] + left[3] * right[3]
            two = left[4] * right[4] + left[5] * right[5] + left[6] * right[6] + left[7] * right[7]
            store(sums, product, load(sums, product) + (one + two) * share)


@inline
def _chunk(rows: np.ndarray, monomial: Any) -> tuple[Any, ...]:
    k = monomial * _CHUNK
    half = load(rows, k), load(rows, k + 1), load(rows, k + 2), load(rows, k + 3)
    return (*half, load(rows, k + 4), load(rows, k + 5), load(rows, k + 6), load(rows, k + 7))


@stage
def _solve(batch: Any, invariant_ridge: np.ndarray) -> None:
    """Build and eliminate the normal matrix row by row. Its last column ends as the solution."""
    normal, sums, factors, inverses = batch.normal, batch.sums, batch.factors, batch.inverses
    for p in range(_TERMS):
        row = p * _WIDTH
        for q in range(p, _WIDTH):
            store(normal, row + q, spread(sums, RIDGE * invariant_ridge[p, q] if q < 9 else 0))
        for axis in range(3):
            power, slope = POWER[axis, p], LOWERED[axis, p]
            for q in range(p, _WIDTH if power else 0):
                is_right = q == _TERMS
                moment = (
                    MOMENTS + axis * _SLOPES + slope
                    if is_right
                    else MOMENT[slope, LOWERED[axis, q]]
                )
                multiple = spread(sums, power if is_right else power * POWER[axis, q])
                store(normal, row + q, load(normal, row + q) + multiple * load(sums, moment))
        if DEGREES[p] > 2:
            diagonal = load(normal, row + p)
            store(normal, row + p, diagonal + spread(sums, RIDGE) * (diagonal + spread(sums, 1)))
        for earlier in range(p):
            store(factors, earlier, load(normal, earlier * _WIDTH + p) * load(inverses, earlier))
        for q in range(p, _WIDTH):
            total = load(normal, row + q)
            for earlier in range(p):
                total = total - load(factors, earlier) * load(normal, earlier * _WIDTH + q)
            store(normal, row + q, total)
        store(inverses, p, inverse_or_zero(load(normal, row + p)))
    for p in range(_TERMS - 1, -1, -1):
        total = load(normal, p * _WIDTH + _TERMS)
        for q in range(_TERMS - 1, p, -1):
            total = total - load(normal, p * _WIDTH + q) * load(normal, q * _WIDTH + _TERMS)
        store(normal, p * _WIDTH + _TERMS, total * load(inverses, p))


@stage
def _fit_entered(
    batch: Any,
    fits: np.ndarray,
    padded: int,
    v: np.ndarray,
    gamma: np.ndarray,
    centres: np.ndarray,
    units: np.ndarray,
    invariant_ridge: np.ndarray,
) -> None:
    """Fill `fits` from the samples that were entered. It may be shorter than `LANES`."""
    frame = batch.frame
    for lane in range(LANES):
        member = min(lane, len(fits) - 1)
        frame[_CENTRE, lane], frame[_CENTRE + 1, lane], frame[_CENTRE + 2, lane] = get(
            centres, member
        )
        frame[_SCALE, lane] = 1 / units[member]
    _gather(batch, padded, v, gamma)
    _find_frame(batch, padded)
    _sum_moments(batch, padded)
    _solve(batch, invariant_ridge)
    for lane in range(len(fits)):
        fit, half_slope = fits[lane], frame[_SLOPE, lane] / like(frame, 2)
        for p in range(_TERMS):
            taken_out = frame[_MEAN + p, lane] if p < 3 else IS_SQUARE[p] * half_slope
            fit.coefficients[p] = batch.normal[p * _WIDTH + _TERMS, lane] + taken_out
        for axis in range(3):
            fit.centre[axis] = frame[_CENTRE + axis, lane]
        fit.scale = units[lane] * frame[_SCALE, lane]


@stage
def fit_members(
    batch: Any, work: Any, gas: Gas, job: Any, first: int, at: int, species: int
) -> None:
    """Fit one species in round `at` of a backward job, for the members from `first` on."""
    last, padded = min(first + LANES, len(gas.keys)), (job.largest_sample + _CHUNK - 1) & -_CHUNK
    clock, longest = job.clock + at * ROUNDS_PER_STEP, 0
    for lane in range(LANES):
        member = min(first + lane, last - 1)
        key = stream(gas.keys[member], clock, np.int64(SAMPLE), species)
        count = choose_sample(
            work, np.int64(0), np.int64(1), job.pairs[job.begins[at, member] :],
            job.counts[at, member], gas.channels, species, gas.sizes[member, species],
            gas.starts[member, species], job.order, np.int64(key & np.uint64(0xFFFF)), job.sizes,
        )  # fmt: skip
        _enter(batch, lane, work.index, count, padded)
        longest = max(longest, count)
    fits, padded = job.fits[first:last, species], (longest + _CHUNK - 1) & -_CHUNK
    _fit_entered(
        batch, fits, padded, job.v, job.gamma, gas.centre[first:], gas.unit[first:], job.ridge
    )
