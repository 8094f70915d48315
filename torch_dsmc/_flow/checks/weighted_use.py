"""Notice a loss that uses a flow's particles without their weights.

Velocities and positions have no gradient, since the weights carry all of it. If they were plain
constants, a term such as `p.velocity.mean()` would drop out of a loss's gradient in silence. So
they come from a guard, which in `backward` follows them through the loss: each particle's values
must meet its weight before anything sums over the particles. It refuses a loss only if they never
do, and warns if it cannot tell.
"""

import re
import warnings
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support import checks
from ..._support.functions import FirstOrderFunction
from ..._support.graph import Edge, in_forward_order, notes_at, result_shapes
from ..._support.warnings import GradientWarning
from .running_losses import running_losses

# Keys of a node's metadata. Their value says which set of particles is meant.
_WEIGHT, _GUARD = "torch_dsmc.weight", "torch_dsmc.guard"

# Operations that may change the length of the particles' axis without summing over it.
_REARRANGEMENTS = {
    *("Index", "IndexSelect", "MaskedSelect", "Gather", "Take", "Slice", "Cat", "Repeat"),
    *("Split", "SplitWithSizes", "View", "UnsafeView", "ReshapeAlias", "ConstantPadNd"),
}


class _Holds(Enum):
    VALUES = auto()  # of single particles, not yet weighted
    WEIGHTS = auto()  # perhaps times such values
    LOG_WEIGHTS = auto()  # or any function of those


class _PerParticle(NamedTuple):
    holds: _Holds
    length: int  # of the particles' axis


class _Identity:
    """Of one set of particles: the weights of another set do not do."""


class _Guard(FirstOrderFunction):
    generate_vmap_rule = True

    @staticmethod
    def forward(identity: _Identity, weight: Tensor, *parts: Tensor) -> Any:
        return tuple(part.clone(memory_format=torch.contiguous_format) for part in parts)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.identity = inputs[0]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        _require_weights(ctx.identity)
        return (None,) * (2 + len(cotangents))


def guard(weight: Tensor, parts: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The weights and copies of the particles' other tensors, as a loss may use them."""
    if not weight.requires_grad or not torch.is_grad_enabled():
        return weight, [part.clone(memory_format=torch.contiguous_format) for part in parts]
    identity = _Identity()
    guarded, marked = _Guard.apply(identity, weight, *parts), weight.clone()
    notes_at(guarded[0])[_GUARD] = notes_at(marked)[_WEIGHT] = identity
    return marked, list(guarded)


def is_trained(values: Tensor) -> bool:
    """Whether the tensor depends on anything with a gradient, other than through a guard."""
    if not checks.needs_gradient(values):
        return False
    if values.grad_fn is None:
        return True
    nodes = in_forward_order([(values.grad_fn, 0)], lambda node: _GUARD in node.metadata)
    return any(hasattr(node, "variable") for node in nodes)


def _require_weights(identity: _Identity) -> None:
    remedy = (
        "Write each mean as (p.weight * phi).sum() / p.weight.sum(), with the weights of the same "
        "particles; or use p.detach() where no gradient is wanted."
    )
    try:
        alone, fed_back = _unweighted_uses(running_losses(), identity)
    except (AttributeError, LookupError):
        doubt = f"With torch {torch.__version__}, torch_dsmc cannot check that the loss weights"
    else:
        if alone:
            raise RuntimeError(
                "The loss uses a flow's particles without their weights, which alone carry the "
                f"gradient. {remedy}"
            )
        if not fed_back:
            return
        doubt = "A weighted sum in the loss depends on an unweighted one, or on an extreme, of"
    warnings.warn(
        f"{doubt} a flow's particles. What is not weighted is missing from the gradient, unless it "
        f"cancels. {remedy}",
        GradientWarning,
        stacklevel=2,
    )


def _unweighted_uses(losses: list[Edge], identity: _Identity) -> tuple[bool, bool]:
    """Whether there is a term that never meets the weights; and a sum that meets them too late.

    The second may be harmless, as the largest exponent is in a hand-written logsumexp.
    """

    def source_of(node: Any) -> _Holds | None:
        if node.metadata.get(_GUARD) is identity:
            return _Holds.VALUES
        return _Holds.WEIGHTS if node.metadata.get(_WEIGHT) is identity else None

    nodes = in_forward_order(losses, lambda node: source_of(node) is not None)
    if not any(source_of(node) is _Holds.VALUES for node in nodes):
        raise LookupError("The losses that were found do not lead to the guard.")
    followed: dict[Edge, _PerParticle] = {}
    sums: dict[Any, set[Any]] = {}  # for each node, the unweighted sums that it depends on
    fed_back: set[Any] = set()
    for node in nodes:
        sums[node] = set().union(*(sums.get(earlier, ()) for earlier, _ in node.next_functions))
        if holds := source_of(node):
            counts: list[int | None] = [shape[0] for shape in result_shapes(node)]
        elif edge := _deciding_input(node, followed):
            holds, count = followed[edge]
            before = result_shapes(edge[0])[edge[1]]
            counts = [_count_after(node, count, before, shape) for shape in result_shapes(node)]
        else:
            continue
        if holds is not _Holds.VALUES:
            fed_back |= sums[node]
            holds = _Holds.LOG_WEIGHTS if _operation(node).startswith("Log") else holds
        elif set(counts) == {None}:
            sums[node].add(node)
        for index, remaining in enumerate(counts):
            if remaining is not None:
                followed[node, index] = _PerParticle(holds, remaining)
    is_bare = any(followed[loss].holds is _Holds.VALUES for loss in losses if loss in followed)
    return is_bare or any(found - fed_back for found in sums.values()), bool(fed_back)


def _deciding_input(node: Any, followed: dict[Edge, _PerParticle]) -> Edge | None:
    """Weights, unless values stay unweighted in this node; None if it has neither.

    Whatever combines the two may weight the values, except a sum with weights as they are.
    """
    edges = list(node.next_functions)
    by_kind = {
        kind: [x for x in edges if x in followed and followed[x].holds is kind] for kind in _Holds
    }
    values, weights = by_kind[_Holds.VALUES], by_kind[_Holds.WEIGHTS]
    if _operation(node).startswith(("Add", "Sub")):
        summands = edges if len(edges) == 2 else edges[:1]  # Addmm and its kin add to a product.
        weights = [edge for edge in values if edge in summands] + weights
    return next(iter(by_kind[_Holds.LOG_WEIGHTS] + weights + values), None)


def _count_after(
    node: Any, count: int, before: tuple[int, ...], after: tuple[int, ...]
) -> int | None:
    """The length of the particles' axis in a result; None if it was summed over."""
    if count in after:
        return count
    if after and _operation(node) in _REARRANGEMENTS:
        return max(set(after) - set(before) or after)
    return None


def _operation(node: Any) -> str:
    return re.sub(r"Backward\d*$", "", node.name())
