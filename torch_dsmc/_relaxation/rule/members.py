"""Rows that are listed member by member, as a table with one line for each member."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload


def all_of_first(rows: int, members: int) -> np.ndarray:
    """The counts of each member, if all rows belong to the first."""
    return np.array([rows] + [0] * (members - 1), np.int64)


class Padded:
    """A short line repeats its last row. An empty one holds a row of another member."""

    def __init__(self, counts: np.ndarray, like: Tensor) -> None:
        self._is_one, columns = len(counts) == 1, np.arange(counts.max() * (len(counts) > 1))
        if not self._is_one:
            ends = counts.cumsum()[:, None]
            rows = np.minimum(ends - counts[:, None] + columns, ends - 1).clip(0)
            kept = np.flatnonzero(columns < counts[:, None])
            self._rows, self._kept = (upload(x, like, torch.int64) for x in (rows, kept))

    def spread(self, rows: Tensor) -> Tensor:
        """(n, ...) to (B, longest, ...)."""
        return rows[None] if self._is_one else rows[self._rows]

    def collect(self, table: Tensor) -> Tensor:
        """And back."""
        return table[0] if self._is_one else table.flatten(0, 1).index_select(0, self._kept)
