"""The keyed permutation that `_torch.pairing` describes, on a row of places."""

from typing import Any

import numpy as np

from .._random import FEISTEL_MIX, word
from .jit import inline, stage

# Numba widens integers to 64 bits; narrowing each result lets the compiler use 32-bit lanes.
u32 = np.uint32


@inline
def _wrap(x: Any, length: Any) -> Any:
    return min(u32(x), u32(x - length))


@inline
def _turn(x: Any, by: Any, key: Any, length: Any) -> Any:
    mixed = u32(u32(by ^ key) * FEISTEL_MIX[0])
    mixed = u32(u32(mixed ^ u32(mixed >> u32(15))) * FEISTEL_MIX[1])
    return _wrap(u32(x + u32(u32(u32(mixed >> u32(16)) * length) >> u32(16))), length)


@stage
def shuffle(
    places: np.ndarray, count: int, key: Any, size: int, shuffles: int, start: int
) -> None:
    """Replace the first `count` places by `start` + their images."""
    bits = 0
    while size >> 2 * bits + 1:
        bits += 1
    shift, columns = u32(bits & 15), u32(1 << bits)
    mask, rows, ragged = u32(columns - 1), u32(size >> bits), u32(size & columns - 1)
    for number in range(shuffles):
        halves = word(key, number + 1)
        low, high = u32(halves), u32(halves >> np.uint64(32))
        for k in range(count):
            row, column = u32(places[k] >> shift), u32(places[k] & mask)
            row = _turn(row, column, low, u32(rows + u32(column < ragged)))
            column = _turn(column, row, high, columns if row < rows else ragged)
            places[k] = u32(row << shift) + column
    rotation = u32(word(key, 0) % np.uint64(size))
    for k in range(count):
        places[k] = _wrap(u32(places[k] + rotation), u32(size)) + u32(start)
