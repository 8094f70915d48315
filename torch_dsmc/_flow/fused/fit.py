"""The least-squares fits of g: gather samples in each group, and solve once it has enough."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import like
from ..._compile.jit import inline, stage
from ..potential import (
    FRAME_COLUMNS,
    LEADING_TERMS,
    MOLECULE_TERMS,
    RICH_TERMS,
    in_frame,
    leading_terms,
    molecule_terms,
    rich_terms,
)
from ..problem import FIRST_RIDGE, RELATIVE_RIDGE, SAMPLES_TO_SOLVE
from .lanes import LANES, add_product, add_up, getter, load, put_all, store, zeros

# The most terms that a basis has, in whole lanes.
WIDEST = 3 * LANES

_get_frame, _get_three = getter(FRAME_COLUMNS), getter(3)


@stage
def expand(
    basis: np.ndarray,
    groups: np.ndarray,
    count: int,
    frames: np.ndarray,
    values: np.ndarray,
    first: int,
    column: int,
    size: int,
    terms: int,
) -> None:
    """The basis of so many events' states, each in a row of WIDEST."""
    width, none = values.shape[1], like(values, 0)
    for k in range(count):
        start, rotation, vibration = (first + k) * width + column, none, none
        if size > 3:
            rotation = _get_three(values, start + 1)[2]
            for ladder in range(4, size):
                vibration += _get_three(values, start + ladder - 2)[2]
        frame = _get_frame(frames, np.int64(groups[k]) * FRAME_COLUMNS)
        point = in_frame(frame, _get_three(values, start), rotation, vibration)
        put_all(basis, k * WIDEST, leading_terms(*point))
        if size > 3:
            put_all(basis, k * WIDEST + LEADING_TERMS, molecule_terms(*point))
        if terms > LEADING_TERMS + MOLECULE_TERMS:
            put_all(basis, k * WIDEST + terms - RICH_TERMS, rich_terms(point[0]))


@inline
def value_at(basis: np.ndarray, k: int, coefficients: np.ndarray, group: Any, width: int) -> Any:
    """Of the first `width` terms."""
    total, first = zeros(basis), np.int64(group) * coefficients.shape[1]
    for lane in range(0, width, LANES):
        total = add_product(total, load(basis, k * WIDEST + lane), load(coefficients, first + lane))
    return add_up(total)


@stage
def gather(
    basis: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    count: int,
    gram: np.ndarray,
    right: np.ndarray,
    weighted: np.ndarray,
) -> None:
    """Add samples to their groups' normal equations; the lower triangle may be left out."""
    width, begin, one = gram.shape[1], 0, like(basis, 1)
    while begin < count:  # A run of one group's samples is summed in registers.
        group, end = np.int64(groups[np.uint64(begin)]), begin + 1
        while end < count and groups[np.uint64(end)] == group:
            end += 1
        for lane in range(0, width, LANES):
            total = load(right, group * right.shape[1] + lane)
            for k in range(begin, end):
                terms = add_product(
                    zeros(basis), weights[np.uint64(k)], load(basis, k * WIDEST + lane)
                )
                store(weighted, k * LANES, terms)
                total = add_product(total, residuals[np.uint64(k)], terms)
            store(right, group * right.shape[1] + lane, total)
            for row in range(0, lane + LANES, 4):
                a = b = c = d = zeros(basis)
                for k in range(begin, end):
                    terms, factors = load(weighted, k * LANES), _get_four(basis, k * WIDEST + row)
                    a, b = add_product(a, factors[0], terms), add_product(b, factors[1], terms)
                    c, d = add_product(c, factors[2], terms), add_product(d, factors[3], terms)
                at = (group * width + row) * width + lane
                store(gram, at, add_product(load(gram, at), one, a))
                store(gram, at + width, add_product(load(gram, at + width), one, b))
                store(gram, at + 2 * width, add_product(load(gram, at + 2 * width), one, c))
                store(gram, at + 3 * width, add_product(load(gram, at + 3 * width), one, d))
        begin = end


_get_four = getter(4)


@stage
def solve_due(
    groups: np.ndarray,
    count: int,
    gram: np.ndarray,
    right: np.ndarray,
    ridge: np.ndarray,
    seen: np.ndarray,
    coefficients: np.ndarray,
    terms: int,
) -> None:
    """Move the fit of each listed group that has enough samples, and empty its equations."""
    width, one = gram.shape[1], like(gram, 1)
    for k in range(count):
        group = groups[k]
        if gram[group, 0, 0] < SAMPLES_TO_SOLVE:
            continue
        matrix, side, known = gram[group], right[group], seen[group]
        seen[group] += matrix[0, 0]
        for p in range(terms):
            prior = min(ridge[p], like(gram, FIRST_RIDGE) * ridge[p] + known)
            matrix[p, p] += prior + like(gram, RELATIVE_RIDGE) * matrix[p, p]
        for p in range(terms):
            inverse = one / matrix[p, p] if matrix[p, p] > 0 else like(gram, 0)
            for row in range(np.uint64(p + 1), np.uint64(terms)):
                factor, at = -matrix[p, row] * inverse, np.int64(row) * width
                side[row] += factor * side[p]
                for lane in range(np.int64(row) & -LANES, width, LANES):
                    update = add_product(
                        load(matrix, at + lane), factor, load(matrix, p * width + lane)
                    )
                    store(matrix, at + lane, update)
            matrix[p, p] = inverse
        for back in range(terms):
            p = np.uint64(terms - 1 - back)
            step = side[p] * matrix[p, p]
            coefficients[group, p] += step
            for row in range(p):
                side[row] -= matrix[row, p] * step
        for at in range(0, width * width, LANES):
            store(matrix, at, zeros(gram))
        for lane in range(0, width, LANES):
            store(side, lane, zeros(gram))
