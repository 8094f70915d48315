"""The autograd Functions. Autograd never sees the time loop, only these two nodes.

The adjoint is a Function of its own so that `torch.func` unwraps its tensors before a backend
reads them. The record goes through `save_for_backward`, so it is freed after `backward`, and
activation checkpointing can drop it.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._physics.packing import Tables
from .._support.functions import FirstOrderFunction, readable, slices, stack_results
from .._support.tensors import keeping_constants
from . import chain
from .adjoint.loop import Wanted, run_backward
from .problem import Gas, Settings
from .run.loop import run_forward
from .run.set_up import Inputs
from .run.timeline import Timeline

_WITHOUT_TENSORS = {type(None), np.ndarray, int, Gas, Timeline, Tables}


@dataclass(frozen=True)
class _Opaque:
    """Hides a container from the transforms: a history, under vmap a list of them, or flags."""

    content: Any


class Call(NamedTuple):
    """The inputs of `Relaxation`, but for the start and the seed."""

    settings: Settings
    coefficients: Tensor
    times: Tensor | None
    dt: Tensor
    labels: Tensor | None
    weights: Tensor | None  # from the step before; their gradient is psi
    law_tensors: tuple[Tensor, ...]

    def run(self, v0: Tensor, seed: int | Tensor) -> tuple[Tensor, Tensor | None]:
        """The saved states (saved, B·N, d), and their weights."""
        settings, coefficients, times, dt, labels, weights, law_tensors = self
        flat = None if weights is None else weights.flatten()
        inputs = (v0, coefficients, times, flat, dt, seed, labels, *law_tensors)
        states, weights, _ = Relaxation.apply(settings, *inputs)
        return states, weights


class Relaxation(FirstOrderFunction):
    """DSMC. Returns the saved states, particle weights, and the history.

    The weights are ones, and exist for the estimators "paper" and "exact" only: in a weighted
    mean of phi, their cotangent is phi.
    """

    @staticmethod
    def forward(
        settings: Settings,
        v0: Tensor,
        coefficients: Tensor,
        times: Tensor | None,
        weights: Tensor | None,
        dt: Tensor,
        seed: int | Tensor,
        labels: Tensor | None,
        *law_tensors: Tensor,
    ) -> tuple[Tensor, Tensor | None, _Opaque]:
        with _without_autocast(v0), keeping_constants():
            plain = tuple(tensor.detach() for tensor in law_tensors)
            members = v0.detach().reshape(-1, *settings.shape[-2:])
            inputs = Inputs(members, coefficients.detach(), times, dt, seed, labels, plain)
            saved, history = settings.run(run_forward, inputs)
        weights = None if settings.estimator == "potential" else torch.ones_like(saved[..., 0])
        return saved, weights, _Opaque(history)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        saved, _, opaque = output
        ctx.settings, law_tensors = inputs[0], inputs[8:]
        chain.join(ctx)
        record: list[Tensor] = []
        ctx.skeleton = _Opaque(_map_tensors(opaque.content, record.append))
        ctx.save_for_backward(saved, *law_tensors, *record)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        needs = ctx.needs_input_grad
        # Without a transform or a graph of the gradient, the adjoint needs no node of its own.
        is_plain = not (torch.is_grad_enabled() or torch._C._are_functorch_transforms_active())
        adjoint = _AdjointRelaxation.forward if is_plain else _AdjointRelaxation.apply
        with chain.linked(ctx) as link:
            wanted = Wanted(coefficients=needs[2], times=needs[3], law_tensors=needs[8:], link=link)
            v0, coefficients, times, psi, *law = adjoint(
                ctx.settings, _Opaque(wanted), ctx.skeleton, *cotangents[:2], *ctx.saved_tensors
            )
        return None, v0, coefficients, times, psi if needs[4] else None, None, None, None, *law

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        runs = [Relaxation.apply(*one) for one in slices(info.batch_size, in_dims, inputs)]
        (saved, weights), dims = stack_results([run[:2] for run in runs])
        return (saved, weights, _Opaque([run[2].content for run in runs])), (*dims, None)


class _AdjointRelaxation(FirstOrderFunction):
    @staticmethod
    def forward(
        settings: Settings,
        wanted: _Opaque,
        skeleton: _Opaque,
        cotangents: Tensor,
        phi: Tensor | None,
        saved: Tensor,
        *others: Tensor,
    ) -> tuple[Tensor | None, ...]:
        law_count = len(wanted.content.law_tensors)
        record = iter(others[law_count:])
        history = _map_tensors(skeleton.content, lambda _: next(record))
        with _without_autocast(saved), keeping_constants():
            return settings.run(
                run_backward,
                history,
                saved.detach(),
                readable(cotangents),
                None if phi is None else readable(phi),
                others[:law_count],
                wanted.content,
            )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        calls = [list(one) for one in slices(info.batch_size, in_dims, inputs)]
        forward_was_mapped = in_dims[5] is not None
        if forward_was_mapped:  # else it is jacrev: many cotangents for one history
            _, wanted, skeleton = inputs[:3]
            record_start = 6 + len(wanted.content.law_tensors)
            record = iter(inputs[record_start:])
            for call, histories in zip(calls, skeleton.content, strict=True):
                own: list[Tensor] = []
                _map_tensors(histories, lambda _, own=own: own.append(next(record)))  # type: ignore[misc]
                call[2], call[record_start:] = _Opaque(histories), own
        return stack_results([_AdjointRelaxation.apply(*call) for call in calls])


# `Function.apply` inspects `forward` and binds its arguments on every call. This keeps that short.
for _function in (Relaxation, _AdjointRelaxation):
    _function.forward.__signature__ = inspect.signature(lambda *inputs: None)  # type: ignore[union-attr]


def _without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    is_on = torch.is_autocast_enabled(like.device.type)
    return torch.autocast(like.device.type, enabled=False) if is_on else nullcontext()


def _map_tensors(tree: Any, change: Callable[[Any], Tensor | None]) -> Any:
    """Rebuild histories with `change` applied to each tensor, or to its place."""
    if isinstance(tree, Tensor) or tree is Ellipsis:
        changed = change(tree)
        return ... if changed is None else changed
    if not isinstance(tree, (list, tuple)):
        return tree
    items = [x if type(x) in _WITHOUT_TENSORS else _map_tensors(x, change) for x in tree]
    return items if isinstance(tree, list) else type(tree)(*items)
