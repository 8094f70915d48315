"""The score weight W of each collision of a round, in tensor operations."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import score_weight, undo
from ..._physics.law import SHARE
from ..._support.tensors import Entries, constant
from ..problem import Problem, Span
from . import quartic


class Record:
    """A span's entries with what each needs of its member and channel."""

    def __init__(self, problem: Problem, span: Span, like: Tensor) -> None:
        gas, counts = problem.gas, span.counts.numpy()
        self.entries = entries = Entries(counts, like)
        self._ends = [0, *counts.sum((1, 2)).cumsum().tolist()]
        member = np.arange(len(gas.keys))[:, None]
        group = member * gas.sizes.shape[1] + gas.channels.T[:, None]
        centre = np.broadcast_to(gas.centre.T[..., None], (3, *entries.shape))
        self.pairs, self.u = span.pairs.T.long(), span.u.T.contiguous()
        self.a = entries.spread(gas.coefficients[..., SHARE])
        self.b, self.unit = 1 - self.a, entries.spread(gas.unit[:, None])
        self.centre = entries.by_lane(constant(centre.reshape(3, -1), like))
        # Of each side: its member times S, plus its species.
        self.group = entries.by_lane(constant(group.reshape(2, -1), like, torch.int64))

    def rounds(self) -> list[tuple[int, slice]]:
        """The number and the entries of each round that has any."""
        return [
            (k, slice(*ends)) for k, ends in enumerate(pairwise(self._ends)) if ends[1] > ends[0]
        ]


def part_of(values: Tensor, entries: slice) -> Tensor:
    """Of (..., n); or of (..., 1), which stands for all."""
    return values if values.shape[-1] == 1 else values[..., entries]


def pairs_in(state: Tensor, pairs: Tensor) -> Tensor:
    """The rows of `pairs` (2, n), by axis, side and collision: (3, 2, n)."""
    return state.index_select(0, pairs.reshape(-1)).T.contiguous().view(3, *pairs.shape)


class Collisions:
    """A round's collisions: where each particle was, before and after."""

    def __init__(self, record: Record, entries: slice, v: Tensor) -> None:
        self.pairs, self.u = record.pairs[:, entries].contiguous(), record.u[:, entries]
        self.a, self.b, self.unit, self._centre, self.group = (
            part_of(values, entries)
            for values in (record.a, record.b, record.unit, record.centre, record.group)
        )
        self.after = pairs_in(v, self.pairs)
        self.before = torch.stack(
            undo(self.after[:, 0], self.after[:, 1], self.u, self.a, self.b), 1
        )

    def points(self) -> Tensor:
        """By axis, after or before, side and collision; in the frame of a `Sample`."""
        return (torch.stack([self.after, self.before], 1) - self._centre[:, None, None]) / self.unit

    def weights(self, fit: quartic.Quartic) -> Tensor:
        """W / `Gas.unit`, from the potential of every group."""
        one_group = len(fit.scale) == 1
        group = self.group[0] if one_group else self.group.expand(self.pairs.shape).reshape(-1)
        g = fit.value(self.points().flatten(2), group).view(2, 2, -1)
        return score_weight(g[0, 0], g[1, 0], g[0, 1], g[1, 1])
