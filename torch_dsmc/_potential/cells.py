"""Local means of a sample in velocity space, on nested cubic cells."""

import numpy as np
import torch
from torch import Tensor

from .._tensors import upload
from .quartic import Quartic

_HALF_WIDTH = 4.8  # of the grid, in standard deviations; the outermost cells reach to infinity
_MOST_BITS = 7
_LEVELS = 4

# Bit k of a coordinate becomes bit 3k. In this order (Morton's) a cell's parent is its number / 8.
_SPREAD = sum(((np.arange(2**_MOST_BITS) >> k) & 1) << 3 * k for k in range(_MOST_BITS))


class Cells:
    """For each member, a grid of at least `wanted` cells, shifted by `shift` of a cell."""

    def __init__(self, fit: Quartic, wanted: int, shift: Tensor | float) -> None:
        self._bits = min(max(-(-wanted.bit_length() // 3), _LEVELS - 1), _MOST_BITS)
        side = 2**self._bits
        width = 2 * _HALF_WIDTH * fit.scale / side
        self._corner, self._density = fit.centre - (side / 2 + shift - 0.5) * width, 1 / width
        self._count = len(width) << 3 * self._bits

    def of(self, points: Tensor, member: Tensor) -> Tensor:
        """The cells of points (3, ...) whose members broadcast to that shape, flattened."""
        index = member.new_zeros((), dtype=torch.int32)
        for axis in range(3):
            position = (points[axis] - self._corner[member, axis, 0]) * self._density[member, 0, 0]
            whole = position.nan_to_num_(0).clamp_(0, 2**self._bits - 1).int()
            spread = upload(np.asarray(_SPREAD) << axis, points, torch.int32)
            index = index + spread.index_select(0, whole.view(-1)).view(whole.shape)
        return (index + (member << 3 * self._bits)).view(-1)

    def of_sample(self, points: Tensor) -> Tensor:
        member = torch.arange(len(points), device=points.device)[:, None]
        return self.of(points.transpose(0, 1).contiguous(), member)

    def totals(self, index: Tensor, values: Tensor, level: int = 0) -> Tensor:
        """Sums of a sample's values (B, k, M) over the cells of a level, shape (k, cells)."""
        rows = values.transpose(0, 1).flatten(1)
        sums = rows.new_zeros(len(rows), self._count >> 3 * level)
        return sums.scatter_add_(1, (index >> 3 * level).expand_as(rows), rows)

    def local_mean(
        self, sample: Tensor, values: Tensor, present: Tensor, points: Tensor, member: Tensor
    ) -> Tensor:
        """At each of `points`, the mean of `values` in the smallest cell that holds any."""
        index, columns = self.of_sample(sample), torch.cat([values, present], 1)
        asked, sums = self.of(points, member), points.new_zeros(())
        for level in reversed(range(_LEVELS)):
            finer = self.totals(index, columns, level).gather(1, (asked >> 3 * level).expand(4, -1))
            sums = torch.where(finer[3] > 0, finer, sums)
        return (sums[:3] / sums[3].clamp_min(1)).view(points.shape)
