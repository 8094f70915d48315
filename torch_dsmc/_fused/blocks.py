"""Scratch records, and moving vectors between their rows and the state."""

from typing import Any

import numpy as np

from .._collision import AT_REST, Scalar, Vector, dot, times
from .intrinsics import like
from .jit import inline

BLOCK = 512

# Rows a power of two apart would compete for the same cache sets.
ROW = BLOCK + 16


def scratch(kind: np.dtype, count: int = 1) -> np.ndarray:
    """Uninitialised records, aligned to cache lines.

    Fields of one record have fixed offsets, so the compiler can see that its rows do not overlap.
    """
    raw = np.empty(count * kind.itemsize + 64, np.uint8)
    skip = -raw.__array_interface__["data"][0] % 64
    return raw[skip : skip + count * kind.itemsize].view(kind)


@inline
def read(rows: Any, k: int) -> Vector:
    return rows[0, k], rows[1, k], rows[2, k]


@inline
def write(rows: Any, k: int, vector: Vector) -> None:
    rows[0, k], rows[1, k], rows[2, k] = vector


@inline
def get(state: np.ndarray, index: Any) -> Vector:
    at = np.uint64(index)  # An unsigned index needs no test for counting from the end.
    return state[at, 0], state[at, 1], state[at, 2]


@inline
def put(state: np.ndarray, index: Any, vector: Vector) -> None:
    at = np.uint64(index)
    state[at, 0], state[at, 1], state[at, 2] = vector


@inline
def direction(u: Vector) -> tuple[Vector, Scalar, Scalar]:
    """u/|u|, |u| and 1/|u|; the first and last are zero for a pair at rest."""
    square = dot(u, u)
    speed = np.sqrt(square)
    inverse = like(square, 1) / speed if square > like(square, AT_REST) else like(square, 0)
    return times(inverse, u), speed, inverse
