"""Pass the verdict on a loss back along a chain of solver calls, on autograd's own nodes."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from .adjoint.judge import Link

_NODES_SEARCHED = 500


def join(node: Any) -> None:
    """Called in the forward run. A reentrant checkpoint runs its calls inside its own node."""
    node.dsmc_verdict = None
    outer = torch._C._current_autograd_node()
    node.dsmc_checkpoint = outer if _is_checkpoint(outer) else None


@contextmanager
def linked(node: Any) -> Iterator[Link]:
    """Around a call's backward pass."""
    checkpoint = node.dsmc_checkpoint
    from_later = node.dsmc_verdict or getattr(checkpoint, "dsmc_verdict", None)
    earlier = _earlier_nodes(node) or (_earlier_nodes(checkpoint) if checkpoint else [])
    link = Link(from_later, has_earlier=bool(earlier))
    yield link
    for one in (node, checkpoint) if checkpoint else (node,):
        one.dsmc_verdict = None
    for one in earlier:
        one.dsmc_verdict = link.for_earlier


def _earlier_nodes(node: Any) -> list[Any]:
    """The nearest call that this one's input was computed from, and the checkpoints on the way."""
    nodes, seen = [node], {None}
    found: list[Any] = []
    for later in itertools.islice(nodes, _NODES_SEARCHED):
        for earlier, _ in later.next_functions:
            if hasattr(earlier, "dsmc_checkpoint"):
                return [*found, earlier]
            if earlier not in seen:
                seen.add(earlier)
                nodes.append(earlier)
                found += [earlier] * _is_checkpoint(earlier)
    return found


def _is_checkpoint(node: Any) -> bool:
    return hasattr(node, "run_function")
