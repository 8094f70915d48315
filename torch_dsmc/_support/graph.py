"""Look at autograd's graph, and at the backward pass that is running."""

import inspect
import sys
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor

Edge = tuple[Any, int]  # a node, and which of its operation's results is meant

# The functions that start a backward pass, and their argument that holds the losses.
_STARTERS = {
    inspect.unwrap(torch.autograd.backward).__code__: "tensors",
    inspect.unwrap(torch.autograd.grad).__code__: "outputs",
}


def running_losses() -> list[Edge]:
    """Where the pass began; none if that cannot be told.

    Torch does not tell a node this, so it is read from the arguments of the call that waits for it.
    A device's nodes run on a thread of their own, and that call is then on another.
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


def in_forward_order(ends: list[Edge], is_start: Callable[[Any], bool]) -> list[Any]:
    """The nodes that lead to `ends`, each after its inputs. Those of a start are left out."""
    ordered, seen = [], set()
    stack = [(node, False) for node, _ in ends]
    while stack:
        node, has_inputs = stack.pop()
        if has_inputs:
            ordered.append(node)
        elif node is not None and node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not is_start(node):
                stack += [(earlier, False) for earlier, _ in node.next_functions]
    return ordered


def notes_at(tensor: Tensor) -> Any:
    """The metadata of the node that made it."""
    assert tensor.grad_fn is not None
    return tensor.grad_fn.metadata


def result_shapes(node: Any) -> list[tuple[int, ...]]:
    """Of the node's operation. Raises AttributeError if torch has moved this private attribute."""
    return [tuple(result.shape) for result in node._input_metadata]
