"""Local means of a sample in velocity space, on nested cubic cells."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import constant
from .quartic import frame
from .sample import Sample

HALF_WIDTH = 4.8  # of the grid, in standard deviations; the outermost cells reach to infinity
LARGEST_DIMENSION = 3
_MOST_BITS = 7
LEVELS = 4
VOLUME_LEVEL = LEVELS - 2  # of the cells whose particles share a unit weight


def spread_bits(x: Any) -> Any:
    """Bit k becomes bit 3k. In this order (Morton's) a cell's parent is its number / 8."""
    x = (x | x << 8) & 0x00F00F
    x = (x | x << 4) & 0x0C30C3
    return (x | x << 2) & 0x249249


def morton(coordinates: np.ndarray) -> np.ndarray:
    """The cell numbers of whole coordinates (n, d) below 128, in the same order for any d."""
    d, bit = coordinates.shape[-1], np.arange(_MOST_BITS)
    spread = ((np.arange(2**_MOST_BITS)[:, None] >> bit & 1) << d * bit).sum(-1)
    return (spread[coordinates] << np.arange(d)).sum(-1)


def bits_for(cells: int) -> int:
    """A grid of 2^bits cells along each axis has at least so many in all, if that is allowed."""
    return min(max(-(-cells.bit_length() // 3), LEVELS - 1), _MOST_BITS)


class Cells:
    """Around each member's sample, a grid of at least `wanted` cells, moved by `shift` of one."""

    def __init__(self, sample: Sample, wanted: int, shift: Tensor | float) -> None:
        centre, scale = frame(sample.v, sample.present)
        self._bits = bits_for(wanted)
        side = 2**self._bits
        width = 2 * HALF_WIDTH * scale / side
        self._corner, self._density = centre - (side / 2 + shift - 0.5) * width, 1 / width
        self._count = len(width) << 3 * self._bits
        member = torch.arange(len(width), device=width.device)[:, None]
        self._index = self._of(sample.v.transpose(0, 1).contiguous(), member)
        self._present = sample.present

    def _of(self, points: Tensor, member: Tensor) -> Tensor:
        """The cells of points (d, ...) whose members broadcast to that shape, flattened."""
        index = member.new_zeros((), dtype=torch.int32)
        for axis in range(len(points)):
            position = (points[axis] - self._corner[member, axis, 0]) * self._density[member, 0, 0]
            whole = position.nan_to_num_(0).clamp_(0, 2**self._bits - 1).int()
            spread = constant(spread_bits(np.arange(2**_MOST_BITS)) << axis, points, torch.int32)
            index = index + spread.index_select(0, whole.view(-1)).view(whole.shape)
        return (index + (member << 3 * self._bits)).view(-1)

    def totals(self, values: Tensor, level: int = 0) -> Tensor:
        """Sums of the sample's values (B, k, M) over the cells of a level, shape (k, cells)."""
        rows = values.transpose(0, 1).flatten(1)
        sums = rows.new_zeros(len(rows), self._count >> 3 * level)
        return sums.scatter_add_(1, (self._index >> 3 * level).expand_as(rows), rows)

    def volumes(self) -> Tensor:
        """The share of a coarse cell that each particle of the sample has to itself, (B, 1, M)."""
        level = VOLUME_LEVEL
        counts = self.totals(self._present, level)[0].index_select(0, self._index >> 3 * level)
        return self._present / counts.view_as(self._present).clamp_min(1)

    def is_empty(self, points: Tensor, member: Tensor) -> Tensor:
        """Whether no particle is in each point's cell of twice the finest width."""
        counts = self.totals(self._present, 1)[0]
        return (counts.index_select(0, self._of(points, member) >> 3) == 0).view(points.shape[1:])

    def local_mean(self, values: Tensor, points: Tensor, member: Tensor) -> Tensor:
        """At each of `points`, the mean of `values` in the smallest cell that holds any.

        Averaging blurs by the square of the cell size. Extrapolating from the parent cell, which
        is twice as wide, takes that term out (Richardson's method).
        """
        asked = self._of(points, member)
        columns = torch.cat([values * self._present, self._present], 1)

        def mean_at(level: int) -> tuple[Tensor, Tensor]:
            sums = self.totals(columns, level).gather(
                1, (asked >> 3 * level).expand(len(points) + 1, -1)
            )
            return sums[:-1] / sums[-1].clamp_min(1), sums[-1] > 0

        best = parent = mean_at(LEVELS - 1)[0]
        for level in reversed(range(LEVELS - 1)):
            mean, occupied = mean_at(level)
            best, parent = torch.where(occupied, mean + (mean - parent) / 3, best), mean
        return best.view(points.shape)
