"""The least-squares fits of g: gather samples in each group, and solve once it has enough.

A group's samples wait until they fill a tile. Its fit changes only when it is solved, so the wait
changes no result.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compile.intrinsics import get_one, like, prefetch, put_one
from ..._compile.jit import inline, scratch, stage
from ..._compile.lanes import (
    BAND,
    LANES,
    add_band,
    add_outer,
    add_product,
    add_up,
    empty_band,
    load,
    store,
    store_all,
    transposed,
    zeros,
)
from ..adjoint.potential import CENTRE, FRAME_COLUMNS
from ..adjoint.sweep import Fits
from ..adjoint.tuning import CAUTION, LARGE_BATCH, RELATIVE_RIDGE
from .basis import STATE_ROWS, expand, put_state

# The two fits, and the rows of a tile of samples. The state's rows come last.
LOSS, CORRECTION = range(2)
_WEIGHT, _PSI, _STATE = range(3)


class Waiting(NamedTuple):
    tiles: np.ndarray  # (Q, 2, rows, LANES); lanes that are not filled have no weight
    filled: np.ndarray  # (Q, 2)
    weight: np.ndarray  # (Q,) of the probes since the last solve
    due: np.ndarray  # (Q,) the groups that this round's probes gave a whole batch


def waiting_for(fits: Fits, molecular: bool) -> Waiting:
    groups, real, rows = len(fits.frames), fits.frames.dtype, _STATE + (3, STATE_ROWS)[molecular]
    tiles = scratch(real, groups * 2 * rows * LANES).reshape(groups, 2, rows, LANES)
    tiles[:] = 0
    tiles[:, :, _STATE : _STATE + 3] = fits.frames[:, None, CENTRE : CENTRE + 3, None]
    # Rounding must not make a group due already: it is listed when it passes the batch.
    weight = fits.gram[:, 0, 0].clip(max=0.999 * fits.batch)
    return Waiting(tiles, np.zeros((groups, 2), np.uint32), weight, np.empty(groups, np.uint32))


@inline
def add_sample(
    waiting: Waiting, group: Any, which: int, weight: Any, psi: Any, logged: Any
) -> bool:
    """`logged` is a log's values, where the state begins in them, and its size.

    Returns whether the tile is full.
    """
    tiles, lane = waiting.tiles, waiting.filled[group, which]
    first = (2 * np.int64(group) + which) * tiles.shape[2] * LANES + np.int64(lane)
    put_one(tiles, first + _WEIGHT * LANES, (weight,))
    put_one(tiles, first + _PSI * LANES, (psi,))
    put_state(tiles, first + _STATE * LANES, *logged)
    waiting.filled[group, which] = lane + np.uint32(1)
    return lane == LANES - 1


@stage
def gather(work: Any, waiting: Waiting, group: int, which: int, fits: Fits) -> None:
    """Add a tile of samples to its group's normal equations, but not below the diagonal tiles."""
    tiles, terms, none = waiting.tiles, work.terms, zeros(waiting.tiles)
    groups, width = fits.coefficients.shape[1:]
    first, own = (2 * group + which) * tiles.shape[2] * LANES, (which * groups + group) * width
    gram, ones = fits.gram if which == LOSS else fits.correction_gram, load(work.ones, 0)
    for at in range(0, LANES * LANES, 8):  # With many groups, the cache has lost them.
        prefetch(gram, group * gram.shape[1] * gram.shape[2] + at)
    for column in range(FRAME_COLUMNS):
        number = get_one(fits.frames, group * fits.frames.shape[1] + column)[0]
        store(work.frames, column * LANES, add_product(none, number, ones))
    molecular = tiles.shape[2] == _STATE + STATE_ROWS
    expand(terms, work.frames, tiles, first + _STATE * LANES, molecular, fits.terms)

    weights, residuals = load(tiles, first + _WEIGHT * LANES), load(tiles, first + _PSI * LANES)
    store(tiles, first + _WEIGHT * LANES, none)
    waiting.filled[np.uint64(group), np.uint64(which)] = 0
    squares, solved = none, fits.gram.shape[1]
    for block in range(0, width, LANES):
        both = load(fits.coefficients, group * width + block)
        store(work.shared, 0, add_product(both, which, load(fits.coefficients, own + block)))
        value = square = none
        for term in range(LANES):
            row = load(terms, (block + term) * LANES)
            value = add_product(value, work.shared[term], row)
            square = add_product(square, row, row)
        residuals = add_product(residuals, -1, value)
        squares = add_product(squares, block >= solved, square)
    store(work.weights, 0, weights)
    store(work.pulls, 0, add_product(none, weights, residuals))
    if which == LOSS:
        fits.trace[np.uint64(group)] += add_up(add_product(none, weights, squares))

    for block in range(0, width if which == LOSS else solved, LANES):
        # Now each sample's terms are a row.
        store_all(work.samples, block * LANES, transposed(terms, block * LANES, LANES, work.lanes))
        total = load(fits.right, own + block)
        for k in range(LANES):
            total = add_product(total, work.pulls[k], load(work.samples, (block + k) * LANES))
        store(fits.right, own + block, total)
        rows = solved if which == LOSS else fits.corrected
        for row in range(0, min(block + LANES, rows) * (block < solved), BAND):
            band, column = empty_band(terms), (row & -LANES) * LANES + row % LANES
            for k in range(LANES):
                own_terms = load(work.samples, (block + k) * LANES)
                weighted = add_product(none, work.weights[k], own_terms)
                band = add_outer(band, work.samples, column + k * LANES, weighted)
            add_band(gram, (group * gram.shape[1] + row) * solved + block, solved, band)


@inline
def _solve(matrix: np.ndarray, side: np.ndarray, ridge: np.ndarray, terms: int, lanes: int) -> None:
    """Leave the solution in `side`, by elimination within the upper triangle of so many `lanes`."""
    width = matrix.shape[1]
    for p in range(terms):
        matrix[p, p] += ridge[p] + like(side, RELATIVE_RIDGE) * matrix[p, p]
    for p in range(terms):
        pivot, own = get_one(matrix, p * width + p)[0], get_one(side, p)[0]
        inverse = like(matrix, 1) / pivot if pivot > 0 else like(matrix, 0)
        for row in range(p + 1, terms):
            factor = -inverse * get_one(matrix, p * width + row)[0]
            for lane in range(row & -LANES, lanes, LANES):
                at, pivots = row * width + lane, load(matrix, p * width + lane)
                store(matrix, at, add_product(load(matrix, at), factor, pivots))
        # This spoils `side` up to p, so the pivot's place takes over its entry.
        for lane in range(p & -LANES, lanes, LANES):
            pivots = add_product(zeros(side), inverse, load(matrix, p * width + lane))
            store(side, lane, add_product(load(side, lane), -own, pivots))
            store(matrix, p * width + lane, pivots)
        put_one(matrix, p * width + p, (own * inverse,))
    for lane in range(0, lanes, LANES):
        store(side, lane, zeros(side))
    for p in range(terms - 1, -1, -1):
        step = get_one(matrix, p * width + p)[0]
        for later in range(terms - 1, p, -1):
            step -= get_one(matrix, p * width + later)[0] * get_one(side, later)[0]
        put_one(side, p, (step,))


@inline
def _move(fit: np.ndarray, side: np.ndarray, matrix: np.ndarray) -> None:
    """Add the solution to the fit, and empty the equations."""
    for lane in range(0, len(side), LANES):
        store(fit, lane, add_product(load(fit, lane), like(fit, 1), load(side, lane)))
        store(side, lane, zeros(side))
    for at in range(0, matrix.size, LANES):
        store(matrix, at, zeros(side))


@stage
def solve(group: Any, fits: Fits) -> None:
    """Move both fits of a group, as `torch.sweep._solve` explains."""
    lanes, one_row, none = fits.gram.shape[1], np.int64(LANES), zeros(fits.gram)
    matrix, other = fits.gram[group], fits.correction_gram[group]
    side, other_side = fits.right[LOSS, group], fits.right[CORRECTION, group]
    ridge, seen, is_large = fits.ridge[LOSS, group], fits.seen[group], matrix[0, 0] >= LARGE_BATCH
    seen[LOSS] = fits.memory * seen[LOSS] + matrix[0, 0]
    seen[CORRECTION] = fits.memory * seen[CORRECTION] + other[0, 0]
    if not is_large:
        ratio = seen[CORRECTION] / seen[LOSS]
        store(other_side, 0, add_product(load(other_side, 0), -ratio, load(side, 0)))
        for at in range(0, fits.corrected * lanes, lanes):
            store(other, at, add_product(load(other, at), ratio, load(matrix, at)))
    if fits.solved == LANES:  # With constant sizes, the compiler unrolls it all.
        _solve(matrix, side, ridge, one_row, one_row)
    else:
        _solve(matrix, side, ridge, fits.solved, lanes)
    caution, fits.trace[group] = like(side, CAUTION) * fits.trace[group], 0
    for p in range(np.uint64(lanes), np.uint64(len(side))):
        side[p] /= ridge[p] + caution

    for p in range(fits.corrected * is_large):
        total = none
        for lane in range(0, lanes, LANES):
            total = add_product(total, load(other, p * lanes + lane), load(side, lane))
        other_side[p] -= add_up(total)
    _solve(other, other_side, fits.ridge[CORRECTION, group], fits.corrected, one_row)
    for lane in range(LANES, len(other_side), LANES):
        store(other_side, lane, none)
    _move(fits.coefficients[LOSS, group], side, matrix)
    _move(fits.coefficients[CORRECTION, group], other_side, other)
