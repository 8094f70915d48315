"""Small tensor helpers that never make the host wait for the device."""

import numpy as np
import torch
from torch import Tensor

from .._physics.collision import Vector


def upload(array: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A host array on `like`'s device. It is cast first, as some devices have no float64."""
    kind = str(dtype or like.dtype).removeprefix("torch.")
    with np.errstate(over="ignore"):
        tensor = torch.from_numpy(np.asarray(array).astype(kind, order="C"))
    return tensor.to(like.device, non_blocking=True)


def download(*tensors: Tensor) -> list[np.ndarray]:
    """Several tensors of any dtypes, in one transfer: the one synchronisation of a round."""
    packed = torch.cat([t.contiguous().view(-1).view(torch.uint8) for t in tensors]).cpu()
    pieces = packed.split([t.numel() * t.element_size() for t in tensors])
    return [
        piece.clone().view(t.dtype).view(t.shape).numpy()
        for piece, t in zip(pieces, tensors, strict=True)
    ]


def long_product(p: Tensor, q: Tensor) -> Tensor:
    """p @ q.mT in pieces: one float32 product of ten million terms is off by 1 %."""
    pieces = zip(p.split(8192, -1), q.split(8192, -1), strict=True)
    return torch.stack([left @ right.mT for left, right in pieces]).sum(0)


class Entries:
    """A flat list of entries, `counts[member, channel]` in each channel of each member."""

    def __init__(self, counts: np.ndarray, like: Tensor) -> None:
        self.total, self.shape, self._like = int(counts.sum()), counts.shape, like
        self.lane: Tensor | None = None  # member·C + channel; None if there is only one
        if counts.size > 1:
            repeats = upload(counts.ravel(), like, torch.int64)
            self.lane = torch.repeat_interleave(repeats, output_size=self.total)

    def spread(self, table: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        """Each entry's value from a table that broadcasts to (B, C); shape (n,) or (1,)."""
        values = upload(np.broadcast_to(table, self.shape).ravel(), self._like, dtype)
        return values if self.lane is None else values.index_select(0, self.lane)

    def reduce(self, values: Tensor, how: str) -> Tensor:
        """The "sum" or the "amax" with 0 of the entries' values, shape (B, C)."""
        if self.lane is None:
            return getattr(values, how)().view(1, 1)
        zeros = values.new_zeros(self.shape[0] * self.shape[1])
        return zeros.scatter_reduce_(0, self.lane, values, how).view(self.shape)


def components(rows: Tensor) -> Vector:
    """Rows (n, 3) as the tuple that `collision` takes."""
    x, y, z = rows.T.contiguous()
    return x, y, z


def gather(state: Tensor, index: Tensor) -> Vector:
    return components(state.index_select(0, index))


def put(state: Tensor, index: Tensor, vector: Vector) -> None:
    state.index_copy_(0, index.long(), torch.stack(vector, 1))
