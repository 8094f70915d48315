"""Draw disjoint random pairs without touching the other particles.

A keyed permutation sends each place of a species to one of its particles, and a round takes the
first places. The permutation ends with a random rotation, so each particle is equally likely.

Feistel permutation: the places form a grid with 2^bits columns and a ragged last row. A double
round turns every column, then every row, by a hash of its number. That is a bijection at any size.

Tiles: a large species is read 8 neighbours at a time, which is what memory is fast at. It is cut
into 8 strata. A patch of 128 places takes two random tiles from each stratum, one for the even
places and one for the odd, and each even tile meets each odd tile in one pair. So neighbours
get unrelated partners, and sorted input is sampled evenly.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._support.random import FEISTEL_MIX, SHUFFLE, STRATUM_KEY, streams, word
from ..._support.tensors import Entries, constant, upload
from ..problem import Problem

_MIX = [int(multiplier.view(np.int32)) for multiplier in FEISTEL_MIX]

# Gives each side of each pair its species' value in a table (..., B, S).
_BySide = Callable[[np.ndarray], Tensor]


def draw_pairs(
    problem: Problem, first_places: np.ndarray, entries: Entries, number: Tensor, clocks: np.ndarray
) -> Tensor:
    """The particles (rounds, 2, n) of the pairs with these `number`s in their channels."""
    gas = problem.gas

    def by_channel(table: np.ndarray) -> Tensor:
        """From a table (..., B, C, 2). One that has rounds is not needed again."""
        table = table.reshape(*table.shape[:-3], -1, 2).swapaxes(-1, -2)
        return entries.by_channel(
            (upload if table.ndim > 2 else constant)(table, number, torch.int32)
        )

    def by_side(table: np.ndarray) -> Tensor:
        return by_channel(table[..., gas.channels])

    stride = entries.spread(1 + (gas.channels[:, 0] == gas.channels[:, 1]), torch.int32)
    place = by_channel(first_places) + number.int() * stride

    key = streams(gas.keys, clocks, SHUFFLE, gas.sizes.shape[1])
    sizes = np.maximum(gas.sizes, 1)
    shuffles = np.where(gas.sizes > 0, gas.shuffles, 0)
    if gas.tiles.any():
        tiles, odd = by_side(gas.tiles), place & 1
        tiled = (place - (tiles << 6)) >> 31  # all bits set, but for leftovers and small species
        is_large = -by_side(gas.tiles > 0)
        a, b = (place >> 4) & 7, (place >> 1) & 7
        swap = (a ^ b) & -odd
        slot = ((place >> 7) << 1) + odd
        salt = _hash(slot, by_side(_halves(word(key, np.array([1])))[0]))
        stratum, offset = (a ^ swap ^ (salt >> 29)) & 7, (b ^ swap ^ (salt >> 26)) & 7
        domain = np.where(gas.tiles > 0, gas.tiles, sizes)
        tweak = (stratum * int(STRATUM_KEY)) & tiled
        image = _permute(
            (slot & tiled) | (place & ~is_large), tweak, key, domain, shuffles, by_side
        )
        in_tile = ((stratum * tiles + image) << 3) + offset
        place = (in_tile & tiled) | (place & is_large & ~tiled) | (image & ~is_large)
    else:
        place = _permute(place, 0, key, sizes, shuffles, by_side)

    rotation = word(key, np.array([0])) % sizes.astype(np.uint64)
    index = _wrap(place + by_side(rotation.view(np.int64)), by_side(sizes)) + by_side(gas.starts)
    if problem.order is None:
        return index
    return problem.order.index_select(0, index.view(-1)).view(index.shape)


def _permute(
    place: Tensor,
    tweak: Tensor | int,
    key: np.ndarray,
    domain: np.ndarray,
    shuffles: np.ndarray,
    by_side: _BySide,
) -> Tensor:
    size, bits = by_side(domain), by_side(np.frexp(domain)[1] // 2)
    columns = 1 << bits
    rows, ragged = size >> bits, size & (columns - 1)
    row, column = place >> bits, place & (columns - 1)
    for shuffle in range(shuffles.max()):
        low, high = map(by_side, _halves(word(key, np.array([shuffle + 2]))))
        active = None if (shuffles > shuffle).all() else by_side(shuffles > shuffle)
        height = rows - ((column - ragged) >> 31)
        row = _turn(row, _hash(column, low ^ tweak), height, active)
        width = columns + (((rows - 1 - row) >> 31) & (ragged - columns))
        column = _turn(column, _hash(row, high ^ tweak), width, active)
    return (row << bits) + column


def _halves(bits: np.ndarray) -> list[np.ndarray]:
    return [(bits >> np.uint64(shift)).astype(np.uint32).view(np.int32) for shift in (0, 32)]


def _hash(x: Tensor, key: Tensor) -> Tensor:
    mixed = (x ^ key).mul_(_MIX[0])
    mixed ^= (mixed >> 15).bitwise_and_(0x1FFFF)
    return mixed.mul_(_MIX[1])


def _turn(x: Tensor, hashed: Tensor, length: Tensor, active: Tensor | None) -> Tensor:
    fraction = hashed.bitwise_right_shift_(16).bitwise_and_(0xFFFF)
    amount = fraction.mul_(length).bitwise_right_shift_(16).bitwise_and_(0xFFFF)
    return _wrap((amount if active is None else amount.mul_(active)).add_(x), length)


def _wrap(x: Tensor, length: Tensor) -> Tensor:
    """x mod length, for x below twice the length; overwrites x."""
    x -= length
    return x.add_((x >> 31).bitwise_and_(length))
