"""Notice a loss that uses a flow's particles without their weights.

Velocities and positions have no gradient, since the weights carry all of it. If they were plain
constants, a term such as `p.velocity.mean()` would drop out of a loss's gradient in silence. So
they come from a guard, which in `backward` follows them through the loss: each particle's values
must be multiplied by its weight before anything sums over the particles.
"""

import re
import warnings
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..._support import checks
from ..._support.functions import FirstOrderFunction
from ..._support.graph import Edge, in_forward_order, notes_at, result_shapes, running_losses
from ..._support.warnings import GradientWarning

# Keys of a node's metadata. Their value says which set of particles is meant.
_WEIGHT, _GUARD = "torch_dsmc.weight", "torch_dsmc.guard"

# Operations that multiply their last two inputs.
_PRODUCTS = {"Mul", "Dot", "Vdot", "Mv", "Mm", "Bmm", "Addmv", "Addmm", "Baddbmm", "Addcmul"}

# Operations that may change the length of the particles' axis without summing over it.
_REARRANGEMENTS = {
    *("Index", "IndexSelect", "MaskedSelect", "Gather", "Take", "Slice", "Cat", "Repeat"),
    *("Split", "SplitWithSizes", "View", "UnsafeView", "ReshapeAlias", "ConstantPadNd"),
}


class _Holds(Enum):
    VALUES = auto()  # of single particles, not yet weighted
    WEIGHTS = auto()  # perhaps times such values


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
        is_misused = _has_unweighted_use(running_losses(), identity)
    except (AttributeError, LookupError):
        warnings.warn(
            f"With torch {torch.__version__}, torch_dsmc cannot check that the loss weights a "
            f"flow's particles. A term that does not is missing from the gradient. {remedy}",
            GradientWarning,
            stacklevel=2,
        )
        return
    if is_misused:
        raise RuntimeError(
            "The loss uses a flow's particles without their weights, which alone carry the "
            f"gradient. {remedy}"
        )


def _has_unweighted_use(losses: list[Edge], identity: _Identity) -> bool:
    def source_of(node: Any) -> _Holds | None:
        if node.metadata.get(_GUARD) is identity:
            return _Holds.VALUES
        return _Holds.WEIGHTS if node.metadata.get(_WEIGHT) is identity else None

    nodes = in_forward_order(losses, lambda node: source_of(node) is not None)
    if not any(source_of(node) is _Holds.VALUES for node in nodes):
        raise LookupError("The losses that were found do not lead to the guard.")
    followed: dict[Edge, _PerParticle] = {}
    for node in nodes:
        if holds := source_of(node):
            counts: list[int | None] = [shape[0] for shape in result_shapes(node)]
        elif edge := _deciding_input(node, followed):
            holds, count = followed[edge]
            before = result_shapes(edge[0])[edge[1]]
            counts = [_count_after(node, count, before, shape) for shape in result_shapes(node)]
        else:
            continue
        if holds is _Holds.VALUES and set(counts) == {None}:
            return True
        for index, remaining in enumerate(counts):
            if remaining is not None:
                followed[node, index] = _PerParticle(holds, remaining)
    return any(followed[loss].holds is _Holds.VALUES for loss in losses if loss in followed)


def _deciding_input(node: Any, followed: dict[Edge, _PerParticle]) -> Edge | None:
    """Values that stay unweighted in this node, or else weights; None if it has neither."""
    edges = list(node.next_functions)
    inputs = [(place, edge) for place, edge in enumerate(edges) if edge in followed]
    weights = {place: edge for place, edge in inputs if followed[edge].holds is _Holds.WEIGHTS}
    for place, edge in inputs:
        if place not in weights and weights.keys().isdisjoint(_factors_of(node, place, len(edges))):
            return edge
    return next(iter(weights.values()), None)


def _factors_of(node: Any, place: int, inputs: int) -> range:
    """The places of the inputs that the one at `place` is multiplied by."""
    if isinstance(node, BackwardCFunction):  # Compiled or checkpointed code cannot be looked into.
        return range(inputs)
    if _operation(node) in _PRODUCTS and place >= inputs - 2:
        return range(max(inputs - 2, 0), inputs)
    return range(1 if _operation(node) == "Div" else 0)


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
