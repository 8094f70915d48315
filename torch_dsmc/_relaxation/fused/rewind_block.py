"""The stages that take one block of the record back through its collisions, in their order."""

from functools import cache
from typing import Any

import numpy as np

from ..._compile.intrinsics import (
    ROW,
    get,
    get_coefficients,
    get_pair,
    like,
    prefetch,
    put,
    read,
    write,
)
from ..._compile.jit import stage, summing_stage
from ..._compile.tracing import traced
from ..._physics.collision import (
    Scalar,
    Vector,
    adjoint,
    coefficient_terms,
    minus,
    score_weight,
    times,
    undo,
)
from ..potential.quartic import polynomial
from . import potential

# How many collisions ahead the gather asks for memory.
_AHEAD = 16


@cache
def work_record(real: np.dtype) -> np.dtype:
    vectors = [(name, real, (3, ROW)) for name in ("gamma", "gamma1", "u", "u_after")]
    # v after and before, then v1 after and before; and g at each.
    values = [("points", real, (4, 3, ROW)), ("g", real, (4, ROW)), ("weight", real, ROW)]
    return np.dtype([*vectors, *values, *potential.work_fields(real)], align=True)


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
    inverse_unit: Scalar,
) -> None:
    """Gather a block of the record, and put the state back to before its collisions."""
    points = work.points
    for k in range(count):
        i, j = get_pair(pairs, min(first + k + _AHEAD, len(pairs) - 1))
        prefetch(v, i)
        prefetch(v, j)
        prefetch(gamma, i)
        prefetch(gamma, j)
        i, j = get_pair(pairs, first + k)
        after, after1, u_before = get(v, i), get(v, j), get(u, first + k)
        before, before1 = undo(after, after1, u_before, a, b)
        put(v, i, before)
        put(v, j, before1)
        write(work.gamma, k, get(gamma, i))
        write(work.gamma1, k, get(gamma, j))
        write(work.u, k, u_before)
        write(points, k, after)
        write(points, 6 * ROW + k, after1)
    for k in range(count):
        after, after1, u_before = read(points, k), read(points, 6 * ROW + k), read(work.u, k)
        before, before1 = undo(after, after1, u_before, a, b)
        write(points, 3 * ROW + k, before)
        write(points, 9 * ROW + k, before1)
        write(work.u, k, times(inverse_unit, u_before))
        write(work.u_after, k, times(inverse_unit, minus(after, after1)))


@traced
def _potential(coefficients: Any, centre: Vector, scale: Scalar, v: Vector) -> Scalar:
    return polynomial(coefficients, times(1 / scale, minus(v, centre)))


@stage
def evaluate_potential(work: Any, fit: Any, point: int, count: int, inverse_unit: Scalar) -> None:
    """g / `Gas.unit` at one of the four points of each collision."""
    coefficients, centre, scale = (
        get_coefficients(fit.coefficients, 0),
        get(fit.centre, 0),
        fit.scale,
    )
    points, values = work.points[point], work.g[point]
    for k in range(count):
        values[k] = scale * inverse_unit * _potential(coefficients, centre, scale, read(points, k))


@stage
def weigh(work: Any, given: np.ndarray, first: int, count: int, fitted: bool) -> None:
    g, weight = work.g, work.weight
    for k in range(count):
        weight[k] = score_weight(g[0, k], g[1, k], g[2, k], g[3, k]) if fitted else like(g, 0)
    for k in range(count if len(given) else 0):
        weight[k] = given[first + k]


@stage
def step_gamma_back(
    work: Any,
    gamma: np.ndarray,
    pairs: np.ndarray,
    first: int,
    count: int,
    a: Scalar,
    b: Scalar,
    anisotropic: Scalar,
    beta: Scalar,
) -> None:
    mine, partners = work.gamma, work.gamma1
    for k in range(count):
        u, u_after, score = read(work.u, k), read(work.u_after, k), work.weight[k] * beta
        before = adjoint(read(mine, k), read(partners, k), u, u_after, a, b, anisotropic, score)
        write(mine, k, before[0])
        write(partners, k, before[1])
    for k in range(count):
        i, j = get_pair(pairs, first + k)
        put(gamma, i, read(mine, k))
        put(gamma, j, read(partners, k))


@summing_stage
def add_coefficient_terms(work: Any, count: int, a: Scalar, b: Scalar, sums: np.ndarray) -> None:
    totals = like(a, (0, 0, 0, 0))
    for k in range(count):
        terms = coefficient_terms(
            read(work.gamma, k), read(work.gamma1, k), read(work.u, k), read(work.u_after, k),
            a, b, work.weight[k],
        )  # fmt: skip
        totals = (
            totals[0] + terms[0],
            totals[1] + terms[1],
            totals[2] + terms[2],
            totals[3] + terms[3],
        )
    for k in range(4):
        sums[k] += totals[k]
