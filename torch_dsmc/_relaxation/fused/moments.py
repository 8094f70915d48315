"""The sums over a sample that a quartic's normal equations are made of.

They are the 84 moments of v up to degree 6, then each component of gamma times each of the slopes.
"""

from functools import cache

import numpy as np

from ..potential.quartic import DERIVATIVE, SLOPES, TERMS, ridge

_TERMS, _SLOPES = len(TERMS), len(SLOPES)


def _moment_tables() -> tuple[np.ndarray, np.ndarray]:
    factors: dict[tuple[int, ...], tuple[int, int]] = {}
    for p, q in np.ndindex(_SLOPES, _SLOPES):
        factors.setdefault(tuple(SLOPES[p] + SLOPES[q]), (p, q))
    number = {powers: k for k, powers in enumerate(factors)}
    moment = [[number[tuple(p + q)] for q in SLOPES] for p in SLOPES]
    return np.array(list(factors.values())), np.array(moment)


def _parents(slope: np.ndarray) -> tuple[int, int]:
    """An earlier slope, and the one of x, y and z that it is multiplied by."""
    candidates = ((p, q) for q in (1, 2, 3) for p in range(_SLOPES))
    return next((p, q) for p, q in candidates if (SLOPES[p] + SLOPES[q] == slope).all())


# The two slopes whose product is each moment, and the moment of each two slopes.
_FACTORS, _MOMENT = _moment_tables()
PARENTS = np.array([_parents(slope) for slope in SLOPES[1:]], np.uint8)

# The two factors of each sum, among the slopes and then gamma's components.
PRODUCTS = np.array([*_FACTORS, *((_SLOPES + a, s) for a, s in np.ndindex(3, _SLOPES))], np.uint8)
SUMS = len(PRODUCTS)

# The same as exponents of the components of gamma and of v, shape (SUMS, 6).
EXPONENTS = np.vstack([np.pad(SLOPES, ((0, 0), (3, 0))), np.eye(3, 6, dtype=int)])[PRODUCTS].sum(1)

# The derivative of a term along an axis is POWER times the slope LOWERED. Both are (3, 34).
LOWERED = DERIVATIVE.argmax(1).astype(np.uint8)
POWER = DERIVATIVE.max(1).astype(np.float64)

# Of the normal matrix, with its right side and a column of padding.
WIDTH = 36


def _sums_of_entries() -> np.ndarray:
    which = np.zeros((_TERMS, WIDTH, 3), np.uint8)
    for axis, lowered in enumerate(LOWERED):
        which[:, :_TERMS, axis] = _MOMENT[np.ix_(lowered, lowered)]
        which[:, _TERMS, axis] = len(_FACTORS) + axis * _SLOPES + lowered
    return which


# The three sums, one for each axis, that an entry (p, q) of the normal matrix combines.
WHICH = _sums_of_entries()


@cache
def multiples(real: np.dtype) -> np.ndarray:
    """For each entry (p, q), the multiples of its three sums, and then the ridge to add."""
    factor, added = ridge(float(np.finfo(real).eps))
    table = np.zeros((_TERMS, WIDTH, 4), real)
    for axis, power in enumerate(POWER):
        table[:, :_TERMS, axis] = factor * np.outer(power, power)
        table[:, _TERMS, axis] = power
    table[:, :_TERMS, 3] = added
    return table
