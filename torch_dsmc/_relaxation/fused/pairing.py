"""The keyed permutation that `torch.pairing` describes, for the places of a block."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK
from ..._compile.jit import inline, stage
from ..._support.random import FEISTEL_MIX, STRATUM_KEY, word

# Numba widens integers to 64 bits; narrowing each result lets the compiler use 32-bit lanes.
u32 = np.uint32

# The places of a block's like pairs touch fewer than this many patches.
_PLACES = 128 * (2 * BLOCK // 128 + 2)

WORK_FIELDS = [("places", u32, _PLACES), ("permuted", u32, _PLACES), ("tweaks", u32, _PLACES)]


@inline
def filled(count: int) -> int:
    """Rounded up to whole vectors, for loops of pure arithmetic: their scalar tail is slow."""
    return (count + 15) & -16


@inline
def _hash(x: Any) -> Any:
    mixed = u32(x * FEISTEL_MIX[0])
    return u32(u32(mixed ^ u32(mixed >> u32(15))) * FEISTEL_MIX[1])


@inline
def _add_modulo(x: Any, amount: Any, length: Any) -> Any:
    return min(u32(x + amount), u32(x + amount - length))


@inline
def _turn(x: Any, by: Any, length: Any) -> Any:
    return _add_modulo(x, u32(u32(u32(_hash(by) >> u32(16)) * length) >> u32(16)), length)


@stage
def draw(work: Any, first: int, count: int, key: Any, size: int, tiles: int, shuffles: int) -> int:
    """Put the images of `count` places in `work.places`, and return where `first`'s is."""
    places, permuted, tweaks = work.places, work.permuted, work.tweaks
    skip = first & 127 if tiles else 0
    patches = min((skip + count + 127) >> 7, max((tiles >> 1) - (first >> 7), 0))

    # What the Feistel rounds permute: each patch's 8 even and 8 odd tiles, or else the places.
    salt_key = u32(word(key, np.int64(1)))
    for k in range(16 * patches):
        permuted[k] = 2 * (first >> 7) + (k >> 3)
        salt = _hash(u32(permuted[k] ^ salt_key))
        stratum = u32(u32(k ^ u32(salt >> u32(29))) & u32(7))
        tweaks[k] = stratum * STRATUM_KEY
        places[k] = u32(stratum * u32(8 * tiles)) + u32(u32(salt >> u32(26)) & u32(7))
    for k in range(0 if tiles else filled(count)):
        permuted[k], tweaks[k] = first + k, 0

    # The Feistel rounds, on a grid of 2^bits columns.
    domain, bits = tiles if tiles else size, 0
    while domain >> 2 * bits + 1:
        bits += 1
    shift, columns = u32(bits & 15), u32(1 << bits)
    mask, rows, ragged = u32(columns - 1), u32(domain >> bits), u32(domain & columns - 1)
    for number in range(shuffles):
        halves = word(key, number + 2)
        low, high = u32(halves), u32(halves >> np.uint64(32))
        for k in range(16 * patches if tiles else filled(count)):
            row, column = u32(permuted[k] >> shift), u32(permuted[k] & mask)
            row = _turn(row, u32(column ^ low ^ tweaks[k]), u32(rows + u32(column < ragged)))
            column = _turn(column, u32(row ^ high ^ tweaks[k]), columns if row < rows else ragged)
            permuted[k] = u32(row << shift) + column

    # In a patch, each even tile meets each odd one. Places after the last patch stay as they are.
    for k in range(16 * patches):
        tweaks[k] = places[k] + u32(permuted[k] << u32(3))  # Now a tile's first particle.
    for patch in range(patches):
        for a in range(8):
            for b in range(8):
                places[128 * patch + 16 * a + 2 * b] = tweaks[16 * patch + a] ^ u32(b)
                places[128 * patch + 16 * a + 2 * b + 1] = tweaks[16 * patch + 8 + b] ^ u32(a)
    for k in range(np.uint64(128 * patches), np.uint64(filled(skip + count))):
        places[k] = u32(first - skip) + u32(k) if tiles else permuted[k]

    rotation = u32(word(key, np.int64(0)) % np.uint64(size))
    for k in range(filled(skip + count)):
        places[k] = _add_modulo(places[k], rotation, u32(size))
    return skip
