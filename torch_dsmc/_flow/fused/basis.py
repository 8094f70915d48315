"""The basis of g and its fitted value, for sixteen particles at once.

A tile holds one number of each particle in a row of lanes. Rows are frame columns, states or terms.
"""

from typing import Any

import numpy as np

from ..._compile.intrinsics import get_one, like, put_one
from ..._compile.jit import inline, stage
from ..._compile.lanes import LANES, add_product, lanes_getter, load, store_all, zeros
from ..adjoint.potential import (
    AXIS,
    FRAME_COLUMNS,
    LEADING_TERMS,
    MOLECULE_TERMS,
    RICH_TERMS,
    in_frame,
    leading_terms,
    molecule_terms,
    rich_terms,
    wall_terms,
)

# The most terms that a basis has, in whole lanes.
WIDEST = 3 * LANES

# The rows of a molecule's state.
STATE_ROWS = 5

_get_frames, _get_velocities = lanes_getter(FRAME_COLUMNS), lanes_getter(3)


@inline
def put_state(tile: np.ndarray, first: int, values: np.ndarray, state: int, size: int) -> None:
    """From `size` numbers of a log into a lane: the velocity, and a molecule's two energies."""
    for row in range(3):
        put_one(tile, first + row * LANES, get_one(values, state + row))
    if size > 3:
        vibration = like(values, 0)
        for ladder in range(4, size):
            vibration += get_one(values, state + ladder)[0]
        put_one(tile, first + 3 * LANES, get_one(values, state + 3))
        put_one(tile, first + 4 * LANES, (vibration,))


@stage
def expand(
    terms: np.ndarray, frames: np.ndarray, tile: np.ndarray, first: int, molecular: bool, count: int
) -> None:
    """Fill `count` rows of `terms`, from the states at that flat element of the tile."""
    rotation = vibration = zeros(tile)
    if molecular:
        rotation, vibration = load(tile, first + 3 * LANES), load(tile, first + 4 * LANES)
    frame, filled = _get_frames(frames, 0), LEADING_TERMS
    point = in_frame(frame, _get_velocities(tile, first), rotation, vibration)
    store_all(terms, 0, leading_terms(*point))
    if molecular:
        store_all(terms, filled * LANES, molecule_terms(*point))
        filled += MOLECULE_TERMS
    if count == filled + RICH_TERMS:
        store_all(terms, filled * LANES, rich_terms(point[0]))
    else:
        store_all(terms, filled * LANES, wall_terms(point[0], frame[AXIS]))


@inline
def fitted(terms: np.ndarray, coefficients: np.ndarray, width: int) -> Any:
    """Each particle has its own coefficients, in a tile like that of the terms."""
    total = zeros(terms)
    for block in range(0, width, LANES):
        part = zeros(terms)
        for term in range(LANES):
            at = (block + term) * LANES
            part = add_product(part, load(coefficients, at), load(terms, at))
        total = add_product(total, 1, part)
    return total
