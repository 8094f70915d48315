"""Look at autograd's graph."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

Edge = tuple[Any, int]  # a node, and which of its operation's results is meant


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
