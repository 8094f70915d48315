"""A record's entries as columns on the device, and one round of them as the adjoint sees it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import AT_REST, dot, undo
from ..._physics.law import SHARE
from ..._support.tensors import Entries, constant
from ..problem import Problem
from ..record import Record
from ..seam import Adjoint


class Collisions(NamedTuple):
    """The n entries of one round. A column of length 1 stands for all of them."""

    round: int
    entries: slice  # of the record
    pairs: Tensor  # (2, n)
    a: Tensor
    b: Tensor
    unit: Tensor
    u: Tensor  # (3, n) in `Gas.unit`
    u_after: Tensor
    before: Tensor  # (3, 2, n) by axis and side
    after: Tensor
    gamma: Tensor  # (3, n) after the collision
    gamma1: Tensor

    def part(self, column: Tensor) -> Tensor:
        """Of a column of the whole record."""
        return _part(column, self.entries)


class Columns:
    """What need not wait for gamma is found for all rounds at once, in few operations."""

    def __init__(self, problem: Problem, record: Record, like: Tensor) -> None:
        gas, self.record = problem.gas, record
        self.entries = entries = Entries(record.counts.numpy(), like)
        self.a = entries.spread(gas.coefficients[..., SHARE])
        self.b, self.unit = 1 - self.a, entries.spread(gas.unit[:, None])
        self._pairs, self._raw_u = record.pairs.T.long(), record.before.T.contiguous()
        self.u = self._raw_u / self.unit
        self.speed = dot(self.u, self.u).clamp_min(AT_REST).sqrt()

        centre = np.broadcast_to(gas.centre.T[..., None], (3, *entries.shape))
        self._centre = entries.by_channel(constant(centre.reshape(3, -1), like))
        group = np.arange(len(gas.keys))[:, None] * gas.sizes.shape[1] + gas.channels.T[:, None]
        # Of each side: its member times S, plus its species.
        self.group = entries.by_channel(constant(group.reshape(2, -1), like, torch.int64))

    def backwards(self, state: Adjoint) -> Iterator[Collisions]:
        """Each is read from the state as it is when it is asked for."""
        for number, entries in reversed(self.record.rounds()):
            pairs = self._pairs[:, entries].contiguous()
            a, b, unit, u = (_part(x, entries) for x in (self.a, self.b, self.unit, self.u))
            after = pairs_in(state.v, pairs)
            v, v1 = after.unbind(1)
            before = torch.stack(undo(v, v1, self._raw_u[:, entries], a, b), 1)
            gamma, gamma1 = pairs_in(state.gamma, pairs).unbind(1)
            yield Collisions(
                number, entries, pairs, a, b, unit, u, (v - v1) / unit, before, after, gamma, gamma1
            )

    def points(self, now: Collisions) -> Tensor:
        """By axis, after or before, side and collision; in the frame of a `Sample`."""
        centre = now.part(self._centre)[:, None, None]
        return (torch.stack([now.after, now.before], 1) - centre) / now.unit


def _part(column: Tensor, entries: slice) -> Tensor:
    return column if column.shape[-1] == 1 else column[..., entries]


def pairs_in(state: Tensor, pairs: Tensor) -> Tensor:
    """The rows of `pairs` (2, n), by axis, side and collision: (3, 2, n)."""
    return state.index_select(0, pairs.reshape(-1)).T.contiguous().view(3, *pairs.shape)
