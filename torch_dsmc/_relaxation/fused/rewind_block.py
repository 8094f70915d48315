"""The stages that take one block of the record back through its collisions, in their order."""

from functools import cache
from typing import Any

import numpy as np

from ..._compile import tables as look_up
from ..._compile.intrinsics import ROW, get, get_one, get_pair, like, prefetch, put, read, write
from ..._compile.jit import entry, stage, summing_stage
from ..._physics.collision import (
    Scalar,
    adjoint,
    coefficient_terms,
    deflection,
    dot,
    minus,
    own_weight,
    score_weight,
    times,
    undo,
)
from ..._physics.packing import WITH_ANGLES, Tables, Values
from . import potential
from .pairing import filled

# How many collisions ahead the gather asks for memory.
_AHEAD = 48

# Where v and v1, after and before a collision, begin in `work.points`. `work.g` has the same order.
AFTER, AFTER1, _BEFORE, _BEFORE1 = range(0, 12 * ROW, 3 * ROW)


@cache
def work_record(real: np.dtype) -> np.dtype:
    vectors = [(name, real, (3, ROW)) for name in ("gamma", "gamma1", "u", "u_after")]
    values = [("points", real, (4, 3, ROW)), ("g", real, (4, ROW))]
    scalars = [(name, real, ROW) for name in ("weight", "slope", "log_speed", "away")]
    return np.dtype([*vectors, *values, *scalars, *potential.work_fields(real)], align=True)


@stage
def undo_collisions(
    work: Any,
    v: np.ndarray,
    gamma: np.ndarray,
    pairs: np.ndarray,
    u: np.ndarray,
    first: int,
    count: int,
    a: Scalar,
    b: Scalar,
    rewinds_v: bool,
) -> None:
    """Gather a block of the record, and put the state back to before its collisions."""
    for k in range(count):
        i, j = get_pair(pairs, min(first + k + _AHEAD, len(pairs) - 1))
        prefetch(v, i)
        prefetch(v, j)
        prefetch(gamma, i)
        prefetch(gamma, j)
        i, j = get_pair(pairs, first + k)
        after, after1, u_before = get(v, i), get(v, j), get(u, first + k)
        if rewinds_v:
            before, before1 = undo(after, after1, u_before, a, b)
            put(v, i, before)
            put(v, j, before1)
        write(work.gamma, k, get(gamma, i))
        write(work.gamma1, k, get(gamma, j))
        write(work.u, k, u_before)
        write(work.points, AFTER + k, after)
        write(work.points, AFTER1 + k, after1)


@stage
def complete_points(work: Any, count: int, a: Scalar, b: Scalar, inverse_unit: Scalar) -> None:
    """Add the velocities from before, and leave u before and after in `Gas.unit`."""
    points = work.points
    for k in range(count):
        after, after1, u = read(points, AFTER + k), read(points, AFTER1 + k), read(work.u, k)
        before, before1 = undo(after, after1, u, a, b)
        write(points, _BEFORE + k, before)
        write(points, _BEFORE1 + k, before1)
        write(work.u, k, times(inverse_unit, u))
        write(work.u_after, k, times(inverse_unit, minus(after, after1)))


@stage
def evaluate_potential(work: Any, fit: Any, point: int, count: int, inverse_unit: Scalar) -> None:
    """g / `Gas.unit` at one of the four points of each collision."""
    coefficients, centre, scale = potential.numbers_of(fit)
    points, values = work.points[point], work.g[point]
    for k in range(filled(count)):
        g = potential.potential_at(coefficients, centre, scale, read(points, k))
        values[k] = scale * inverse_unit * g


@stage
def weigh_by_potential(work: Any, count: int) -> None:
    g, weight = work.g, work.weight
    for k in range(count):
        weight[k] = score_weight(g[0, k], g[2, k], g[1, k], g[3, k])


@stage
def weigh_by_own_gamma(work: Any, count: int, a: Scalar, b: Scalar, kappa: Scalar) -> None:
    for k in range(count):
        gamma, gamma1 = read(work.gamma, k), read(work.gamma1, k)
        u, u_after = read(work.u, k), read(work.u_after, k)
        work.weight[k] = own_weight(gamma, gamma1, u, u_after, a, b, kappa)


@stage
def find_slopes(work: Any, count: int, beta: Scalar, least_speed: Scalar) -> None:
    """∂log q/∂log|u| of a power law."""
    for k in range(count):
        u = read(work.u, k)
        work.slope[k] = beta if dot(u, u) > least_speed * least_speed else like(beta, 0)


@cache
def score_record(real: np.dtype) -> np.dtype:
    """Where a collision lies in its table, and its weight for the rate and for the angle."""
    places = [(name, np.uint32) for name in ("node", "below", "above")]
    return np.dtype([*places, *((name, real) for name in ("fraction", "of_rate", "of_angle"))])


@stage
def look_up_slopes(
    work: Any, tables: Tables, channel: int, first: int, count: int, unit: float, scores: np.ndarray
) -> None:
    """∂log q/∂log|u| of a table. `scores`, unless empty, gets each collision's `score_record`."""
    log_speed, away = work.log_speed, work.away
    log_unit, has_angles = like(away, np.log(unit)), tables.tabulated[channel] == WITH_ANGLES
    for k in range(count):
        u = read(work.u, k)
        log_speed[k] = log_unit + like(away, 0.5) * look_up.logarithm(dot(u, u))
        away[k] = deflection(u, read(work.u_after, k))
    for k in range(count):
        place = look_up.locate(tables, channel, log_speed[k])
        slope, of_angle, below, above = look_up.rate_slope(tables, place), like(away, 0), 0, 0
        if has_angles:
            below, above, difference, chance = look_up.cell_of(tables, place, away[k])
            slope, of_angle = slope + difference * place[3] / chance, work.weight[k] / chance
        work.slope[k] = slope
        if len(scores):
            score = scores[np.uint64(first + k)]
            score.node, score.below, score.above = place[1], below, above
            score.fraction, score.of_rate, score.of_angle = place[2], work.weight[k], of_angle


@entry
def add_table_scores(
    tables: Tables, counts: np.ndarray, units: np.ndarray, scores: np.ndarray, sums: Values
) -> None:
    """On one thread, so that the sums are the same on any number of them."""
    first, (rates, shares) = 0, sums
    for run in range(counts.size):
        member, channel = divmod(run % (counts.shape[1] * counts.shape[2]), counts.shape[2])
        count, unit = get_one(counts, run)[0], units[member]
        for k in range(count if tables.tabulated[channel] else 0):
            score = scores[np.uint64(first + k)]
            upper, lower = unit * score.fraction, unit - unit * score.fraction
            rates[score.node] += lower * score.of_rate
            rates[score.node + np.uint32(1)] += upper * score.of_rate
            shares[score.below] += lower * score.of_angle
            shares[score.above] += upper * score.of_angle
        first += count


@stage
def step_gamma_back(work: Any, count: int, a: Scalar, b: Scalar, anisotropic: Scalar) -> None:
    mine, partners = work.gamma, work.gamma1
    for k in range(filled(count)):
        u, u_after, score = read(work.u, k), read(work.u_after, k), work.weight[k] * work.slope[k]
        before = adjoint(read(mine, k), read(partners, k), u, u_after, a, b, anisotropic, score)
        write(mine, k, before[0])
        write(partners, k, before[1])


@stage
def write_gamma(work: Any, gamma: np.ndarray, pairs: np.ndarray, first: int, count: int) -> None:
    for k in range(count):
        i, j = get_pair(pairs, first + k)
        put(gamma, i, read(work.gamma, k))
        put(gamma, j, read(work.gamma1, k))


@summing_stage
def add_coefficient_terms(
    work: Any, count: int, a: Scalar, b: Scalar, least_speed: Scalar, sums: np.ndarray
) -> None:
    totals = like(a, (0, 0, 0, 0))
    for k in range(count):
        terms = coefficient_terms(
            read(work.gamma, k), read(work.gamma1, k), read(work.u, k), read(work.u_after, k),
            a, b, work.weight[k], least_speed,
        )  # fmt: skip
        totals = (
            totals[0] + terms[0],
            totals[1] + terms[1],
            totals[2] + terms[2],
            totals[3] + terms[3],
        )
    for k in range(4):
        sums[k] += totals[k]
