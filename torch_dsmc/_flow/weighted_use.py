"""Notice a loss that uses a flow's particles without their weights.

Velocities and positions have no gradient, since the weights carry all of it. If they were plain
constants, a term such as `p.velocity.mean()` would drop out of a loss's gradient in silence. So
they come from a node that, in `backward`, checks where they were used.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._support import checks
from .._support.functions import FirstOrderFunction

_WEIGHT, _GUARD = "torch_dsmc.weight", "torch_dsmc.guard"

# The names of nodes that can weigh each particle's term, and of those that sum over particles.
_PRODUCTS = ("Mul", "Div", "Dot", "Mv", "Mm", "Bmm", "Addmm", "Addmv", "Addcmul")
_SUMS = ("Sum", "Mean", "Dot")


class _Guard(FirstOrderFunction):
    generate_vmap_rule = True

    @staticmethod
    def forward(weight: Tensor, *parts: Tensor) -> Any:
        return tuple(part.clone() for part in parts)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if _reaches_loss_unweighted():
            raise RuntimeError(
                "The loss uses a flow's particles without their weights, which alone carry the "
                "gradient. Write each mean as (p.weight * phi).sum() / p.weight.sum(); or use "
                "p.detach() where no gradient is wanted."
            )
        return None, *[None] * len(cotangents)


def guard(weight: Tensor, parts: list[Tensor]) -> list[Tensor]:
    if not weight.requires_grad:
        return parts
    guarded = _Guard.apply(weight, *parts)
    guarded[0].grad_fn.metadata[_GUARD] = True
    return list(guarded)


def is_trained(values: Tensor) -> bool:
    """Whether the tensor depends on anything with a gradient, other than through a guard."""
    if not checks.needs_gradient(values):
        return False
    nodes, seen = [values.grad_fn], set()
    while nodes:
        node: Any = nodes.pop()
        if node is None or hasattr(node, "variable"):
            return True
        if node not in seen and _GUARD not in node.metadata:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions if earlier is not None]
    return False


def _reaches_loss_unweighted() -> bool:
    """Whether some path from a guard to the loss meets no product with the weights."""
    nodes = []
    with suppress(AttributeError, RuntimeError), torch.autograd.set_multithreading_enabled(False):
        nodes = torch._C._current_graph_task_execution_order()  # type: ignore[attr-defined]
    bare, weighted, used = set(), set(), set()
    for node in reversed(nodes):
        earlier = {each for each, _ in node.next_functions}
        used |= earlier
        name, meets_weights = node.name(), not earlier.isdisjoint(weighted)
        if _WEIGHT in node.metadata or (meets_weights and not _is_total(node)):
            weighted.add(node)
        weighs = meets_weights and name.startswith(_PRODUCTS)
        if _GUARD in node.metadata or (not earlier.isdisjoint(bare) and not weighs):
            bare.add(node)
    return bool(bare - used)


def _is_total(node: Any) -> bool:
    shapes = [metadata.shape for metadata in node._input_metadata]
    return node.name().startswith(_SUMS) and all(not len(shape) for shape in shapes)
