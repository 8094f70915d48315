"""Sums and affine maps along the columns of many particles (..., N, d).

On short rows torch's CPU loops use no vector instructions. So where autograd need not
follow, rows are joined into wide ones, which is several times as fast.
"""

import torch
from torch import Tensor

from . import buffers

_JOINED = 64


def is_large(v: Tensor) -> bool:
    """Whether these are many particles in plain CPU memory."""
    plain = not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())
    return plain and v.is_cpu and v.shape[-2] >= 2**12 and v.is_contiguous()


def column_sums(v: Tensor) -> Tensor:
    """Shape (..., d)."""
    if not _can_join(v):
        return v.sum(-2)
    wide, rest = _join(v)
    return wide.sum(-2).unflatten(-1, (_JOINED, v.shape[-1])).sum(-2) + rest.sum(-2)


def column_products(v: Tensor, w: Tensor) -> Tensor:
    """The column sums of v·w."""
    if not (_can_join(v, w) and w.is_contiguous()):
        return (v * w).sum(-2)
    return column_sums(torch.mul(v, w, out=buffers.empty(v.shape, v)))


def affine(v: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    """v·scale + shift, both of shape (..., d)."""
    scale, shift = scale[..., None, :], shift[..., None, :]
    if not _can_join(v, scale, shift):
        return torch.addcmul(shift, v, scale)
    result = buffers.empty(v.shape, v)
    for part, out, copies in zip(_join(v), _join(result), (_JOINED, 1), strict=True):
        torch.addcmul(shift.tile(copies), part, scale.tile(copies), out=out)
    return result


def _can_join(v: Tensor, *others: Tensor) -> bool:
    """Not under autograd of either mode, nor for the batched cotangents of `is_grads_batched`."""
    if torch.is_grad_enabled() or not is_large(v) or torch.autograd.forward_ad._current_level >= 0:
        return False
    return not any(map(torch._C._functorch.is_legacy_batchedtensor, (v, *others)))


def _join(v: Tensor) -> tuple[Tensor, Tensor]:
    whole = v.shape[-2] // _JOINED * _JOINED
    return v[..., :whole, :].view(*v.shape[:-2], -1, v.shape[-1] * _JOINED), v[..., whole:, :]
