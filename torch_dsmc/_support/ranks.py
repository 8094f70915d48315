"""A mean across the ranks of a `torch.distributed` job."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def mean_across_ranks(x: Tensor, weight: float = 1.0, group: Any = None) -> Tensor:
    """The mean of `x` over all ranks, differentiably; outside a distributed job, `x` itself.

    Have every rank compute the same loss from the result and call `backward`. The mean of the
    ranks' parameter gradients, which DistributedDataParallel takes, is then that loss's gradient.

    Args:
        x: This rank's particle mean of something, the same shape on each rank.
        weight: This rank's number of particles, if they differ between ranks.
        group: The process group; by default, all ranks.

    >>> td.mean_across_ranks(torch.ones(3))
    tensor([1., 1., 1.])
    """
    if not (dist.is_available() and dist.is_initialized()):
        return x
    total = _Sum.apply(torch.cat([x.flatten(), x.new_ones(1)]) * weight, group)
    return (total[:-1] / total[-1].detach()).view_as(x)


class _Sum(torch.autograd.Function):
    """An all-reduce, which is its own adjoint."""

    @staticmethod
    def forward(x: Tensor, group: Any) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.group = inputs[1]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return _Sum.apply(cotangent, ctx.group), None
