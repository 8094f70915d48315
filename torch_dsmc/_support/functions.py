"""What the package's autograd Functions share."""

from collections.abc import Iterator
from typing import Any, NoReturn

import torch
from torch import Tensor


class FirstOrderFunction(torch.autograd.Function):
    """A Function that says why it has no forward mode and, unless overridden, no backward."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise NotImplementedError(
            "torch_dsmc has no second derivatives: its adjoint is a first-order estimator. "
            "For the uncertainty of a fit, use td.error_bars. To optimise, use a first-order or "
            "quasi-Newton method. A difference of two gradients needs a step of several per cent "
            "and a mean over many runs, or noise swamps it."
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError(
            "torch_dsmc has no forward-mode derivatives (jvp, jacfwd). Use reverse mode: "
            "backward(), torch.func.grad, vjp or jacrev."
        )


def readable(cotangent: Tensor) -> Tensor:
    """With its numbers in memory. Autograd may hand in a lazy zero, or a lazily negated view."""
    plain = cotangent.detach()
    return plain.clone() if plain._is_zerotensor() else plain.resolve_neg()


def slices(count: int, in_dims: tuple[Any, ...], inputs: tuple[Any, ...]) -> Iterator[list[Any]]:
    """The inputs of each call that vmap stands for."""
    for k in range(count):
        yield [
            x.select(dim, k) if isinstance(dim, int) else x
            for x, dim in zip(inputs, in_dims, strict=True)
        ]


def stack_results(results: list[tuple[Tensor | None, ...]]) -> tuple[tuple[Any, ...], ...]:
    """The outputs and their dimensions, as a vmap rule returns them."""
    columns = zip(*results, strict=True)
    outputs = tuple(None if column[0] is None else torch.stack(column) for column in columns)
    return outputs, tuple(None if output is None else 0 for output in outputs)


def backward_pass() -> int:
    """A number for the backward pass that this thread is in, or -1."""
    return torch._C._current_graph_task_id()


def is_recomputing() -> bool:
    """Whether a forward run is a repeat, as activation checkpointing makes during `backward`."""
    return backward_pass() != -1
