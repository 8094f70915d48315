"""The fit of `potential`, for `LANES` small members at once, each in a lane of the vectors.

Alone, such a member spends its time on summing across vectors and on waiting for pivots.
"""

from functools import cache
from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK, ROW, get, get_four, like
from ..._compile.jit import inline, stage, summing_stage
from ..potential.quartic import CONSTANT, IS_SQUARE, LEAST_SCALE, TERMS
from ..problem import Gas
from .batch_intrinsics import (
    LANES,
    TILE,
    gather,
    inverse_or_zero,
    load,
    monomial_sums,
    spread,
    store,
    subtract_tiles,
)
from .job import Job
from .moments import EXPONENTS, SUMS, WHICH, WIDTH
from .potential import choose_sample, weigh_sample

_TERMS = len(TERMS)
_WEIGHT, _GAMMA, _V = 0, 1, 4  # among the seven rows of a sampled particle
_CHUNK = 768 // LANES  # particles, whose rows stay in the first-level cache while they are summed
_add_monomials = monomial_sums(np.pad(EXPONENTS, ((0, 0), (1, 0)), constant_values=1))


@cache
def batch_record(real: np.dtype) -> np.dtype:
    rows = {
        "sample": 7 * BLOCK,
        "centre": 3,
        "mean": 3,  # of gamma
        "inverse_unit": 1,
        "count": 1,
        "scale": 1,  # in `Gas.unit`
        "slope": 1,  # of gamma along v
        "sums": SUMS,
        "normal": _TERMS * WIDTH,
        "factors": _TERMS,
        "inverses": _TERMS,  # of the pivots
        "solution": _TERMS,
    }
    fields: list[Any] = [(name, real, (count, LANES)) for name, count in rows.items()]
    return np.dtype(
        [*fields, ("index", np.uint32, (LANES, ROW)), ("weights", real, (LANES, ROW))], align=True
    )


@stage
def fit_members(batch: Any, gas: Gas, job: Job, first: int, at: int, species: int) -> None:
    """Fit one species in round `at` of the job, for the members from `first` on."""
    members, longest = min(LANES, len(gas.keys) - first), np.int64(0)
    part, parts = np.int64(0), np.int64(1)
    for lane in range(LANES):
        member = first + min(lane, members - 1)
        index, weights, size = batch.index[lane], batch.weights[lane], gas.sizes[member, species]
        count, listed = choose_sample(index, part, parts, gas, job, at, member, species)
        weighted = weigh_sample(weights, index, count, listed, size, job, at, member)
        weights[weighted:count] = 1
        batch.count[0, lane], batch.inverse_unit[0, lane] = count, 1 / gas.unit[member]
        longest = max(longest, count)
    _gather(batch, longest, job.v, job.gamma)
    _find_frame(batch, longest)
    _sum_moments(batch, longest)
    _solve(batch, job.multiples)
    for lane in range(members):
        fit = job.fits[first + lane, species]
        _write_fit(batch, lane, fit, gas.unit[first + lane])
        if len(job.pairs) == 0:
            fit.misfit = _misfit(batch, lane)


@stage
def _gather(batch: Any, longest: int, v: np.ndarray, gamma: np.ndarray) -> None:
    """A shorter sample is padded with its first particle, at no weight."""
    index, rows = batch.index, batch.sample
    for lane in range(LANES):
        for k in range(np.int64(batch.count[0, lane]), longest):
            index[lane, k], batch.weights[lane, k] = index[lane, 0], 0
        for k in range(longest):
            rows[7 * k + _WEIGHT, lane] = batch.weights[lane, k]
    for k in range(longest):
        points, values = gather(v, index, k), gather(gamma, index, k)
        for axis in range(3):
            store(rows, 7 * k + _V + axis, points[axis])
            store(rows, 7 * k + _GAMMA + axis, values[axis])


@stage
def _find_frame(batch: Any, longest: int) -> None:
    """The sample's centre and scale, and the mean and slope of its gamma."""
    rows, count, inverse_unit = batch.sample, load(batch.count, 0), load(batch.inverse_unit, 0)
    zero, three = spread(rows, 0), spread(rows, 3)

    # Offsets from the first particle are small despite a drift, and 0 for the padding.
    square = product = zero
    for axis in range(3):
        first_point, first_value = load(rows, _V + axis), load(rows, _GAMMA + axis)
        points = values = squares = products = zero
        for k in range(longest):
            point = (load(rows, 7 * k + _V + axis) - first_point) * inverse_unit
            value = load(rows, 7 * k + _GAMMA + axis) - first_value
            points, values = points + point, values + value
            squares, products = squares + point * point, products + point * value
        centre = points / count
        square, product = square + squares - centre * points, product + products - centre * values
        store(batch.centre, axis, first_point + centre / inverse_unit)
        store(batch.mean, axis, first_value + values / count)
    store(batch.scale, 0, square / (three * count))
    for lane in range(LANES):
        batch.scale[0, lane] = np.sqrt(max(batch.scale[0, lane], LEAST_SCALE * LEAST_SCALE))
    store(batch.slope, 0, product / (three * count * load(batch.scale, 0)))


@stage
def _sum_moments(batch: Any, longest: int) -> None:
    """Fill `sums` with means. The sample is left in its frame, without gamma's mean and slope."""
    rows, sums, count, slope = batch.sample, batch.sums, load(batch.count, 0), load(batch.slope, 0)
    inverse_scale, one = load(batch.inverse_unit, 0) / load(batch.scale, 0), spread(sums, 1)
    for product in range(SUMS):
        store(sums, product, spread(sums, 0))
    for first in range(0, longest, _CHUNK):
        last = min(first + _CHUNK, longest)
        for k in range(first, last):
            for axis in range(3):
                point = (load(rows, 7 * k + _V + axis) - load(batch.centre, axis)) * inverse_scale
                value = load(rows, 7 * k + _GAMMA + axis) - load(batch.mean, axis) - slope * point
                store(rows, 7 * k + _V + axis, point)
                store(rows, 7 * k + _GAMMA + axis, value)
        _add_monomials(rows[7 * first :], last - first, sums)
    share = one / count
    for product in range(SUMS):
        store(sums, product, load(sums, product) * share)


@stage
def _solve(batch: Any, multiples: np.ndarray) -> None:
    """Build and eliminate the upper triangle row by row, then substitute backwards."""
    normal, sums, factors, inverses = batch.normal, batch.sums, batch.factors, batch.inverses
    for p in range(_TERMS):
        for entry in range(p * WIDTH + p // TILE * TILE, (p + 1) * WIDTH):
            x, y, z, ridge = get_four(multiples, entry)
            i, j, k = get(WHICH, entry)
            total = spread(sums, ridge) + spread(sums, x) * load(sums, i)
            total = total + spread(sums, y) * load(sums, j) + spread(sums, z) * load(sums, k)
            store(normal, entry, total)
        for earlier in range(p):
            store(factors, earlier, load(normal, earlier * WIDTH + p) * load(inverses, earlier))
        for q in range(p // TILE * TILE, WIDTH, TILE):
            subtract_tiles(normal, q, WIDTH, factors, p)
        store(inverses, p, inverse_or_zero(load(normal, p * WIDTH + p)))
    for p in range(_TERMS - 1, -1, -1):
        total = load(normal, p * WIDTH + _TERMS)
        for q in range(_TERMS - 1, p, -1):
            total = total - load(normal, p * WIDTH + q) * load(batch.solution, q)
        store(batch.solution, p, total * load(inverses, p))


@inline
def _write_fit(batch: Any, lane: int, fit: Any, unit: float) -> None:
    """With the mean and the slope of gamma put back."""
    half_slope = batch.slope[0, lane] / like(batch.slope, 2)
    for p in range(_TERMS):
        taken_out = batch.mean[p, lane] if p < 3 else IS_SQUARE[p] * half_slope
        fit.coefficients[p] = batch.solution[p, lane] + taken_out
    for axis in range(3):
        fit.centre[axis] = batch.centre[axis, lane]
    fit.scale = unit * batch.scale[0, lane]


@summing_stage
def _misfit(batch: Any, lane: int) -> float:
    """In float64, where the square of gamma neither overflows nor vanishes."""
    count, rest, explained, mean_square = np.int64(batch.count[0, lane]), 0.0, 0.0, 0.0
    for axis in range(3):
        mean_square += np.float64(batch.mean[axis, lane]) ** 2
        for k in range(count):
            rest += np.float64(batch.sample[7 * k + _GAMMA + axis, lane]) ** 2
    for p in range(_TERMS):
        right = np.float64(batch.normal[p * WIDTH + _TERMS, lane])
        explained += right * right * batch.inverses[p, lane]
    variance = rest / count + 3 * np.float64(batch.slope[0, lane]) ** 2
    return (rest / count - explained) / (variance + CONSTANT * mean_square + 1e-300)
