"""The collision record, which is all that the adjoint needs beside the final state."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.random import ROUNDS_PER_STEP
from .._support.tensors import upload


class Record(NamedTuple):
    """The collisions of consecutive rounds, in the order of round, member, channel and draw.

    The estimators "paper" and "exact" also record the rejected pairs, one round at a time.
    """

    clock: int  # of the first round; the others are the first rounds of the following steps
    counts: Tensor  # (rounds, B, C) entries, on the host
    pairs: Tensor  # (n, 2) int32 indices into the B·N particles
    before: Tensor  # u = v - v1 before the collision, (n, 3); for a rule both states, (n, 2, d)
    cos_theta: Tensor | None = None  # (n,) for a kernel made of functions
    chance: Tensor | None = None  # (n,) of acceptance; only beside `real`
    real: Tensor | None = None  # (n,) False for a rejected pair

    @staticmethod
    def joined(clock: int, counts: np.ndarray, parts: "list[Record]") -> "Record":
        """Of rounds with these `counts`, from the records of those that have entries."""
        pieces = zip(*(part[2:] for part in parts), strict=True)
        columns: Any = (None if piece[0] is None else torch.cat(piece) for piece in pieces)
        return Record(clock, torch.from_numpy(counts), *columns)

    def rounds(self) -> list[tuple[int, slice]]:
        """The number and the entries of each round that has any."""
        ends = [0, *self.counts.numpy().sum((1, 2)).cumsum().tolist()]
        return [(k, slice(*span)) for k, span in enumerate(pairwise(ends)) if span[1] > span[0]]

    def round(self, number: int, entries: slice) -> "Record":
        columns: Any = (None if column is None else column[entries] for column in self[2:])
        clock = self.clock + number * ROUNDS_PER_STEP
        return Record(clock, self.counts[number : number + 1], *columns)

    def of_members(self, chosen: np.ndarray) -> tuple["Record", Tensor]:
        """As if the other members did not exist; and the places of the entries that are left."""
        counts = self.counts.numpy()
        kept = np.repeat(np.broadcast_to(chosen[:, None], counts.shape), counts.ravel())
        places = upload(np.flatnonzero(kept), self.before, torch.int64)
        columns: Any = (None if x is None else x.index_select(0, places) for x in self[2:])
        return Record(self.clock, torch.from_numpy(counts[:, chosen]), *columns), places
