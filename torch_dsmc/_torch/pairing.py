"""Draw disjoint random pairs without touching the other particles.

A keyed permutation sends place p to a particle. The places of a species form a grid with 2^bits
columns and a ragged last row. Each Feistel round turns every column, then every row, by a hash
of its number; that is a bijection for any size. A last rotation makes each particle equally likely.
"""

import numpy as np
import torch
from torch import Tensor

from .._problem import Plan, Problem
from .._random import FEISTEL_MIX, SHUFFLE, streams, word
from .._tensors import Entries

_MIX = [int(multiplier.view(np.int32)) for multiplier in FEISTEL_MIX]


def draw_pairs(
    problem: Problem, plan: Plan, entries: Entries, number: Tensor, clock: int
) -> Tensor:
    """The particles (2, n) of the pairs with these `number`s in their channels."""
    gas = problem.gas

    def by_side(table: np.ndarray, dtype: torch.dtype = torch.int32) -> Tensor:
        return torch.stack([entries.spread(table[:, side], dtype) for side in gas.channels.T])

    first = torch.stack([entries.spread(plan.first[..., side], torch.int32) for side in range(2)])
    stride = entries.spread(1 + (gas.channels[:, 0] == gas.channels[:, 1]), torch.int32)
    place = first + number.int() * stride

    sizes = np.maximum(gas.sizes, 1)
    size, bits = by_side(sizes), by_side(np.frexp(sizes)[1] // 2)
    columns = 1 << bits
    rows, ragged = size >> bits, size & (columns - 1)
    row, column = place >> bits, place & (columns - 1)

    key = streams(gas.keys, clock, SHUFFLE, sizes.shape[1])
    shuffles = np.where(gas.sizes > 0, gas.shuffles, 0)
    for shuffle in range(shuffles.max()):
        halves = word(key, np.array([shuffle + 1]))
        low, high = (by_side((halves >> np.uint64(n)).astype(np.uint32).view("i4")) for n in (0, 32))
        active = 1 if (shuffles > shuffle).all() else by_side(shuffles > shuffle)
        row = _turn(row, column, low, rows - ((column - ragged) >> 31), active)
        in_last_row = (rows - 1 - row) >> 31
        column = _turn(column, row, high, columns + (in_last_row & (ragged - columns)), active)

    rotation = word(key, np.array([0])) % sizes.astype(np.uint64)
    index = _wrap((row << bits) + column + by_side(rotation.view("i8")), size) + by_side(gas.starts)
    return index if problem.order is None else problem.order.index_select(0, index.view(-1)).view(2, -1)


def _turn(x: Tensor, by: Tensor, key: Tensor, length: Tensor, active: Tensor | int) -> Tensor:
    mixed = (by ^ key).mul_(_MIX[0])
    mixed ^= (mixed >> 15).bitwise_and_(0x1FFFF)
    fraction = mixed.mul_(_MIX[1]).bitwise_right_shift_(16).bitwise_and_(0xFFFF)
    amount = fraction.mul_(length).bitwise_right_shift_(16).bitwise_and_(0xFFFF)
    return _wrap(amount.mul_(active).add_(x), length)


def _wrap(x: Tensor, length: Tensor) -> Tensor:
    """x mod length, for x below twice the length; overwrites x."""
    x -= length
    return x.add_((x >> 31).bitwise_and_(length))
