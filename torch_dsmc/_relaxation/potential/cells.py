"""Local means of a sample in velocity space, on nested cubic cells."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import constant
from .quartic import frame
from .sample import Sample

_HALF_WIDTH = 4.8  # of the grid, in standard deviations; the outermost cells reach to infinity
_MOST_BITS = 7
_LEVELS = 4

# Bit k of a coordinate becomes bit 3k. In this order (Morton's) a cell's parent is its number / 8.
_SPREAD = sum(((np.arange(2**_MOST_BITS) >> k) & 1) << 3 * k for k in range(_MOST_BITS))


class Cells:
    """Around each member's sample, a grid of at least `wanted` cells, moved by `shift` of one."""

    def __init__(self, sample: Sample, wanted: int, shift: Tensor | float) -> None:
        centre, scale = frame(sample.v, sample.present)
        self._bits = min(max(-(-wanted.bit_length() // 3), _LEVELS - 1), _MOST_BITS)
        side = 2**self._bits
        width = 2 * _HALF_WIDTH * scale / side
        self._corner, self._density = centre - (side / 2 + shift - 0.5) * width, 1 / width
        self._count = len(width) << 3 * self._bits
        member = torch.arange(len(width), device=width.device)[:, None]
        self._index = self._of(sample.v.transpose(0, 1).contiguous(), member)
        self._present = sample.present

    def _of(self, points: Tensor, member: Tensor) -> Tensor:
        """The cells of points (3, ...) whose members broadcast to that shape, flattened."""
        index = member.new_zeros((), dtype=torch.int32)
        for axis in range(3):
            position = (points[axis] - self._corner[member, axis, 0]) * self._density[member, 0, 0]
            whole = position.nan_to_num_(0).clamp_(0, 2**self._bits - 1).int()
            spread = constant(np.asarray(_SPREAD) << axis, points, torch.int32)
            index = index + spread.index_select(0, whole.view(-1)).view(whole.shape)
        return (index + (member << 3 * self._bits)).view(-1)

    def totals(self, values: Tensor, level: int = 0) -> Tensor:
        """Sums of the sample's values (B, k, M) over the cells of a level, shape (k, cells)."""
        rows = values.transpose(0, 1).flatten(1)
        sums = rows.new_zeros(len(rows), self._count >> 3 * level)
        return sums.scatter_add_(1, (self._index >> 3 * level).expand_as(rows), rows)

    def volumes(self) -> Tensor:
        """The share of a coarse cell that each particle of the sample has to itself, (B, 1, M)."""
        level = _LEVELS - 2
        counts = self.totals(self._present, level)[0].index_select(0, self._index >> 3 * level)
        return self._present / counts.view_as(self._present).clamp_min(1)

    def local_mean(self, values: Tensor, points: Tensor, member: Tensor) -> Tensor:
        """At each of `points`, the mean of `values` in the smallest cell that holds any.

        Averaging blurs by the square of the cell size. Extrapolating from the parent cell, which
        is twice as wide, takes that term out (Richardson's method).
        """
        asked = self._of(points, member)
        columns = torch.cat([values * self._present, self._present], 1)

        def mean_at(level: int) -> tuple[Tensor, Tensor]:
            sums = self.totals(columns, level).gather(1, (asked >> 3 * level).expand(4, -1))
            return sums[:3] / sums[3].clamp_min(1), sums[3] > 0

        best = parent = mean_at(_LEVELS - 1)[0]
        for level in reversed(range(_LEVELS - 1)):
            mean, occupied = mean_at(level)
            best, parent = torch.where(occupied, mean + (mean - parent) / 3, best), mean
        return best.view(points.shape)
