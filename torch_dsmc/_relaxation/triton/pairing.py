"""The generator of `_support.random`, and the keyed permutation that `torch.pairing` describes."""

import triton
import triton.language as tl

from ..._support import random

_GOLDEN = tl.constexpr(int(random.GOLDEN))
_MIX_1, _MIX_2 = (tl.constexpr(int(multiplier)) for multiplier in random.MIX)
_SHIFT_1, _SHIFT_2, _SHIFT_3 = (tl.constexpr(int(shift)) for shift in random.SHIFTS)
_FEISTEL_1, _FEISTEL_2 = (tl.constexpr(int(multiplier)) for multiplier in random.FEISTEL_MIX)
_STRATUM_KEY = tl.constexpr(int(random.STRATUM_KEY))
_SHUFFLE = tl.constexpr(random.SHUFFLE)


@triton.jit
def word(key, counter):
    z = key + (tl.cast(counter, tl.uint64) + 1) * _GOLDEN
    z = (z ^ (z >> _SHIFT_1)) * _MIX_1
    z = (z ^ (z >> _SHIFT_2)) * _MIX_2
    return z ^ (z >> _SHIFT_3)


@triton.jit
def stream(round_key, purpose, index):
    return word(round_key, 8 * index + purpose)


@triton.jit
def uniform(bits, like):
    """The low 31 bits, as a number in (0, 1]."""
    return ((bits & 0x7FFFFFFF).to(tl.int32).to(like.dtype) + 0.5) * 2.0**-31


@triton.jit
def particle_at(place, round_key, species, own_number, row):
    """The particle at each place of a species' shuffle, as an index into `Problem.order`."""
    key, place = stream(round_key, _SHUFFLE, own_number), place.to(tl.uint32)
    size = tl.load(species.size + row).to(tl.uint32)
    tiles = tl.load(species.tiles + row).to(tl.uint32)
    bits, shuffles = tl.load(species.column_bits + row), tl.load(species.shuffles + row)
    if tiles > 0:
        odd = place & 1
        a, b, slot = (place >> 4) & 7, (place >> 1) & 7, ((place >> 7) << 1) + odd
        swap, salt = (a ^ b) * odd, _hash(slot ^ word(key, 1).to(tl.uint32))
        stratum, in_tile = (a ^ swap ^ (salt >> 29)) & 7, (b ^ swap ^ (salt >> 26)) & 7
        tile = _permute(slot, stratum * _STRATUM_KEY, key, tiles, bits.to(tl.uint32), shuffles)
        place = tl.where(place < tiles << 6, ((stratum * tiles + tile) << 3) + in_tile, place)
    else:
        place = _permute(place, 0, key, size, bits.to(tl.uint32), shuffles)
    rotation = (word(key, 0) % size.to(tl.uint64)).to(tl.uint32)
    return tl.load(species.start + row) + _wrap(place + rotation, size).to(tl.int32)


@triton.jit
def _permute(place, tweak, key, domain, bits, shuffles):
    columns = tl.full((), 1, tl.uint32) << bits
    rows, ragged = domain >> bits, domain & (columns - 1)
    row, column = place >> bits, place & (columns - 1)
    shuffle = 0
    while shuffle < shuffles:
        halves = word(key, shuffle + 2)
        height = rows + (column < ragged).to(tl.uint32)
        row = _turn(row, column ^ halves.to(tl.uint32) ^ tweak, height)
        width = tl.where(row < rows, columns, ragged)
        column = _turn(column, row ^ (halves >> 32).to(tl.uint32) ^ tweak, width)
        shuffle += 1
    return (row << bits) + column


@triton.jit
def _hash(x):
    mixed = x * _FEISTEL_1
    return (mixed ^ (mixed >> 15)) * _FEISTEL_2


@triton.jit
def _turn(x, by, length):
    return _wrap(x + (((_hash(by) >> 16) * length) >> 16), length)


@triton.jit
def _wrap(x, length):
    """x mod length, for x below twice the length."""
    return tl.where(x >= length, x - length, x)
