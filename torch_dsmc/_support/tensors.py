"""Small tensor helpers that never make the host wait for the device."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._physics.collision import Vector
from .memory import Recent

_constants: ContextVar[Recent | None] = ContextVar("constants", default=None)
_MOST_CONSTANTS = 256

_BACKENDS = ("cuda", "mkldnn")  # that may round the factors of a float32 product


def upload(array: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A host array on `like`'s device. It is cast first, as some devices have no float64."""
    kind = str(dtype or like.dtype).removeprefix("torch.")
    with np.errstate(over="ignore"):
        tensor = torch.from_numpy(np.asarray(array).astype(kind, order="C"))
    # Only CUDA has read pageable memory when the call returns; elsewhere it could be freed first.
    return tensor.to(like.device, non_blocking=like.device.type == "cuda")


def constant(array: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`upload`, but only once for equal arrays inside `keeping_constants`. Never change it."""
    kept, array = _constants.get(), np.asarray(array)
    if kept is None:
        return upload(array, like, dtype)
    key = (array.tobytes(), array.shape, array.dtype, dtype or like.dtype, like.device)
    known = kept.get(key)
    return kept.put(key, upload(array, like, dtype)) if known is None else known


@contextmanager
def keeping_constants() -> Iterator[None]:
    token = _constants.set(Recent(_MOST_CONSTANTS))
    try:
        yield
    finally:
        _constants.reset(token)


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep TF32 and bfloat16 out of float32 matrix products: a fit needs every bit."""
    try:
        level = torch.get_float32_matmul_precision()
    except RuntimeError:  # It was set through `fp32_precision`, and torch refuses to mix the two.
        level = None
    if level == "highest":
        yield
        return
    with _own_precisions_kept():
        if level:
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            torch._C._set_fp32_precision_setter(backend, "matmul", "ieee")
        try:
            yield
        finally:
            if level:
                torch.set_float32_matmul_precision(level)


@contextmanager
def _own_precisions_kept() -> Iterator[None]:
    """Restore each setting, also that it was inherited.

    Torch reports the inherited value for one that is unset, so each is read with its parents unset.
    """
    parents_first = [("generic", "all"), *itertools.product(_BACKENDS, ("all", "matmul"))]
    own = {}
    for setting in parents_first:
        own[setting] = torch._C._get_fp32_precision_getter(*setting)
        torch._C._set_fp32_precision_setter(*setting, "none")
    try:
        yield
    finally:
        for setting, precision in own.items():
            torch._C._set_fp32_precision_setter(*setting, precision)


def download(*tensors: Tensor) -> list[np.ndarray]:
    """Several tensors of any dtypes, in one transfer: the one synchronisation of a round."""
    packed = torch.cat([t.contiguous().view(-1).view(torch.uint8) for t in tensors]).cpu()
    pieces = packed.split([t.numel() * t.element_size() for t in tensors])
    return [
        piece.clone().view(t.dtype).view(t.shape).numpy()
        for piece, t in zip(pieces, tensors, strict=True)
    ]


@full_precision()
def long_product(p: Tensor, q: Tensor) -> Tensor:
    """p @ q.mT in pieces: one float32 product of ten million terms is off by 1 %."""
    if p.shape[-1] <= 8192:
        return p @ q.mT
    pieces = zip(p.split(8192, -1), q.split(8192, -1), strict=True)
    return torch.stack([left @ right.mT for left, right in pieces]).sum(0)


class Entries:
    """A flat list of entries, `counts[member, channel]` in each channel of each member.

    `counts` may have a first axis of rounds, whose entries then follow each other.
    """

    def __init__(self, counts: np.ndarray, like: Tensor) -> None:
        self.total, self.shape, self._like = int(counts.sum()), counts.shape[-2:], like
        self.channel: Tensor | None = None  # member·C + channel; None if there is only one
        channels = self.shape[0] * self.shape[1]
        if channels > 1:
            repeats = upload(counts.ravel(), like, torch.int64)
            self.channel = torch.repeat_interleave(repeats, output_size=self.total)
            self.channel = self.channel % channels if counts.size > channels else self.channel

    def subset(self, chosen: Tensor) -> "Entries":
        """Those with these indices."""
        some = copy.copy(self)
        some.total = len(chosen)
        some.channel = None if self.channel is None else self.channel.index_select(0, chosen)
        return some

    def by_channel(self, values: Tensor) -> Tensor:
        """Each entry's value from (..., B·C) on the device; shape (..., n) or (..., 1)."""
        return values if self.channel is None else values.index_select(-1, self.channel)

    def spread(self, table: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        """Each entry's value from a table that broadcasts to (B, C); shape (n,) or (1,)."""
        return self.by_channel(
            constant(np.broadcast_to(table, self.shape).ravel(), self._like, dtype)
        )

    def counts(self) -> np.ndarray:
        """Of each member and channel, on the host."""
        if self.channel is None:
            return np.array([[self.total]], np.int64)
        return self.reduce(torch.ones_like(self.channel), "sum").cpu().numpy()

    def reduce(self, values: Tensor, how: str) -> Tensor:
        """The "sum" or the "amax" with 0 of the entries' values, shape (B, C)."""
        if self.channel is None:
            return getattr(values, how)().view(1, 1)
        zeros = values.new_zeros(self.shape[0] * self.shape[1])
        return zeros.scatter_reduce_(0, self.channel, values, how).view(self.shape)


def gather(state: Tensor, index: Tensor) -> Tensor:
    """Those rows of a state, as a vector (3, n)."""
    return state.index_select(0, index).T.contiguous()


def put(state: Tensor, index: Tensor, vector: Vector) -> None:
    rows = vector.T if isinstance(vector, Tensor) else torch.stack(vector, 1)
    state.index_copy_(0, index.long(), rows)


def tensors_in(values: Any) -> list[Tensor]:
    """Among nested lists and tuples."""
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in tensors_in(value)]
    return [values] if isinstance(values, Tensor) else []
