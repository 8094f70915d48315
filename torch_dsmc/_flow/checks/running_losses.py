"""Find the losses of the backward pass that is running. Nothing else reads Python's stack.

Cotangents alone cannot show a term without weights beside one with them, so `weighted_use` needs
the graph between the particles and the loss. Torch lets a node see only what came before it.
"""

import inspect
import sys
import traceback
from types import FrameType

import torch
from torch import Tensor

from ..._support.graph import Edge

# The functions that start a backward pass, and their argument that holds the losses.
_STARTERS = {
    inspect.unwrap(torch.autograd.backward).__code__: "tensors",
    inspect.unwrap(torch.autograd.grad).__code__: "outputs",
}


def running_losses() -> list[Edge]:
    """Where the pass began; none if that cannot be told.

    They are the arguments of the call that waits for the pass. A device's nodes run on a thread of
    their own, and that call is then on another.
    """
    losses = _losses_in(inspect.currentframe())
    if losses:
        return losses
    return [edge for found in map(_losses_in, sys._current_frames().values()) for edge in found]


def _losses_in(innermost: FrameType | None) -> list[Edge]:
    for frame, _ in traceback.walk_stack(innermost):
        if frame.f_code in _STARTERS:
            given = frame.f_locals[_STARTERS[frame.f_code]]
            is_single = isinstance(given, Tensor | torch.autograd.graph.GradientEdge)
            losses = [given] if is_single else given
            return [(x.grad_fn if isinstance(x, Tensor) else x.node, x.output_nr) for x in losses]
    return []
