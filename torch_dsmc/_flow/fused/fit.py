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
from ..problem import LARGE_BATCH, OUTLYING, RELATIVE_RIDGE, Fits
from .lanes import (
    LANES,
    add_outer,
    add_product,
    add_tile,
    add_up,
    empty_tile,
    getter,
    load,
    put_all,
    store,
    zeros,
)

# The most terms that a basis has, in whole lanes.
WIDEST = 3 * LANES

_get_frame, _get_one, _get_three = getter(FRAME_COLUMNS), getter(1), getter(3)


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
            rotation = _get_one(values, start + 3)[0]
            for ladder in range(4, size):
                vibration += _get_one(values, start + ladder)[0]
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
) -> None:
    """Add samples to their groups' normal equations; tiles below the diagonal are left out."""
    (_, height, width), begin = gram.shape, np.uint64(0)
    while begin < np.uint64(count):  # A run of one group's samples is summed in registers.
        group, end = np.int64(groups[begin]), begin
        for lane in range(0, width, LANES):
            for row in range(0, min(lane + 1, height), LANES):
                tile, total, end = empty_tile(basis), zeros(basis), begin
                while end < np.uint64(count) and groups[end] == group:
                    at = np.int64(end) * WIDEST
                    terms = add_product(zeros(basis), weights[end], load(basis, at + lane))
                    tile = add_outer(tile, basis, at + row, terms)
                    total, end = add_product(total, residuals[end], terms), end + np.uint64(1)
                add_tile(gram, (group * height + row) * width + lane, width, tile)
            at = group * right.shape[1] + lane
            store(right, at, add_product(load(right, at), like(basis, 1), total))
        begin = end


@inline
def _solve(matrix: np.ndarray, side: np.ndarray, ridge: np.ndarray, terms: int, lanes: int) -> None:
    """Leave the solution in `side`, by elimination within the upper triangle of so many `lanes`."""
    width = matrix.shape[1]
    for p in range(terms):
        matrix[p, p] += ridge[p] + like(side, RELATIVE_RIDGE) * matrix[p, p]
    for p in range(terms):
        pivot, own = _get_one(matrix, p * width + p)[0], _get_one(side, p)[0]
        inverse = like(matrix, 1) / pivot if pivot > 0 else like(matrix, 0)
        for row in range(p + 1, terms):
            factor = -inverse * _get_one(matrix, p * width + row)[0]
            for lane in range(row & -LANES, lanes, LANES):
                at, pivots = row * width + lane, load(matrix, p * width + lane)
                store(matrix, at, add_product(load(matrix, at), factor, pivots))
        # This spoils `side` up to p, so the pivot's place takes over its entry.
        for lane in range(p & -LANES, lanes, LANES):
            pivots = add_product(zeros(side), inverse, load(matrix, p * width + lane))
            store(side, lane, add_product(load(side, lane), -own, pivots))
            store(matrix, p * width + lane, pivots)
        put_all(matrix, p * width + p, (own * inverse,))
    for lane in range(0, lanes, LANES):
        store(side, lane, zeros(side))
    for p in range(terms - 1, -1, -1):
        step = _get_one(matrix, p * width + p)[0]
        for later in range(terms - 1, p, -1):
            step -= _get_one(matrix, p * width + later)[0] * _get_one(side, later)[0]
        put_all(side, p, (step,))


@inline
def _move(fit: np.ndarray, side: np.ndarray, matrix: np.ndarray) -> None:
    """Add the solution to the fit, and empty the equations."""
    for lane in range(0, len(side), LANES):
        store(fit, lane, add_product(load(fit, lane), like(fit, 1), load(side, lane)))
        store(side, lane, zeros(side))
    for at in range(0, matrix.size, LANES):
        store(matrix, at, zeros(side))


@stage
def solve_due(groups: np.ndarray, count: int, fits: Fits) -> None:
    """Move both fits of each listed group that has enough probes."""
    lanes, one_row = fits.gram.shape[1], np.int64(LANES)
    for k in range(count):
        group = groups[k]
        if fits.gram[group, 0, 0] < fits.batch:
            continue
        matrix, other = fits.gram[group], fits.correction_gram[group]
        side, other_side = fits.right[0, group], fits.right[1, group]
        weight, owed, ridge = matrix[0, 0], fits.owed[group], fits.ridge[0, group]
        is_large = weight >= LARGE_BATCH
        forgives = is_large
        for p in range(fits.terms[0]):
            forgives |= matrix[p, p] > OUTLYING * (weight + ridge[p])
        if not is_large:
            ratio = -other[0, 0] / weight
            store(other_side, 0, add_product(load(other_side, 0), ratio, load(side, 0)))
        for lane in range(0, lanes, LANES):
            due = load(owed, lane)
            store(owed, lane, add_product(due, 1, load(side, lane)))
            store(side, lane, add_product(load(side, lane), load(fits.repaid, lane), due))
        if fits.terms[0] == LANES:  # With constant sizes, the compiler unrolls it all.
            _solve(matrix, side, ridge, one_row, one_row)
        else:
            _solve(matrix, side, ridge, fits.terms[0], lanes)
        for lane in range(0, lanes, LANES):
            step = load(side, lane)
            paid = add_product(add_product(zeros(side), weight, step), load(ridge, lane), step)
            left = zeros(side) if forgives else add_product(load(owed, lane), -1, paid)
            store(owed, lane, left)
        for p in range(fits.terms[1] * is_large):
            total = zeros(side)
            for lane in range(0, lanes, LANES):
                total = add_product(total, load(other, p * lanes + lane), load(side, lane))
            other_side[p] -= add_up(total)
        _solve(other, other_side, fits.ridge[1, group], fits.terms[1], one_row)
        other_side[LANES:] = 0
        _move(fits.coefficients[0, group], side, matrix)
        _move(fits.coefficients[1, group], other_side, other)
