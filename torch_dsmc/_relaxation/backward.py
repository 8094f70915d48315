"""The backward pass: walk the record from the last saved state to the start."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._physics.law import BETA, KAPPA, LOG_RATE
from .._support.random import ROUNDS_PER_STEP
from .forward import Stepper, Tape
from .potential import refined
from .problem import Adjoint, Problem, Settings, Span


def run_backward(
    settings: Settings,
    tape: Tape,
    saved: Tensor,
    cotangents: Tensor,
    phi: Tensor | None,
    law_tensors: tuple[Tensor, ...],
    wanted: tuple[bool, ...],
) -> tuple[Tensor | None, ...]:
    """The gradients of v0, the coefficients and each tensor of the law.

    `cotangents` and `phi` belong to the `saved` states. `wanted` says which of the
    coefficients and the law's tensors need a gradient.
    """
    backend, gas = settings.backend, tape.gas
    leaves = tuple(
        tensor.detach().requires_grad_(want)
        for tensor, want in zip(law_tensors, wanted[1:], strict=True)
    )
    law = settings.make_law(leaves, False) if settings.make_law else None
    problem = Problem(settings, gas, tape.dt, tape.order, law)

    anisotropic = (gas.coefficients[..., KAPPA] != 0) | (law is not None)
    if settings.with_b_tilde is not None:
        anisotropic = np.full_like(anisotropic, settings.with_b_tilde)
    rate_varies = law is not None or bool(gas.coefficients[..., BETA].any())
    state = Adjoint(
        v=backend.empty(saved.shape[1:], saved).copy_(saved[-1]),
        gamma=backend.empty(saved.shape[1:], saved).copy_(cotangents[-1]),
        psi=None if phi is None else torch.zeros_like(phi[0]),
        needs_weight=settings.with_score and (rate_varies or wanted[0]),
        anisotropic=anisotropic.astype(np.float64),
        coefficient_sums=np.zeros_like(gas.coefficients) if wanted[0] else None,
        law_tensors=tuple(leaf for leaf in leaves if leaf.requires_grad),
    )

    rough = np.zeros(len(gas.keys), bool)
    slot = len(saved)

    def take_in_losses_after(clock: int) -> None:
        nonlocal slot
        while slot and settings.save_at[slot - 1] * ROUNDS_PER_STEP > clock:
            slot -= 1
            if slot < len(saved) - 1:
                state.gamma += cotangents[slot]
            if phi is not None and state.psi is not None:
                state.psi += _centred(phi[slot], problem)
            elif state.needs_weight and clock >= 0:
                at = settings.save_at[slot] * ROUNDS_PER_STEP
                rough[:] |= refined.is_needed(problem, saved[slot], cotangents[slot], at)

    for span in _spans_backwards(problem, tape):
        take_in_losses_after(span.clock)
        _rewind(problem, state, span, rough)
    take_in_losses_after(-1)

    return (
        state.gamma.view(len(gas.keys), -1, 3),
        finish_coefficient_gradient(problem, state.coefficient_sums),
        *(_gradient_of(leaf) for leaf in leaves),
    )


def _rewind(problem: Problem, state: Adjoint, span: Span, rough: np.ndarray) -> None:
    """Members are independent, so those whose potential is `rough` can go apart, round by round."""
    backend = problem.settings.backend
    if not rough.any():
        backend.rewind(problem, state, span, None)
        return
    smooth = span.of_members(~rough)
    if len(smooth.pairs):
        backend.rewind(problem, state, smooth, None)
    for one in reversed(span.of_members(rough).rounds()):
        packed = one._replace(counts=torch.from_numpy(one.counts.numpy()[:, rough]))
        weight = refined.weights(problem.of_members(rough), state, packed)
        backend.rewind(problem, state, one, weight)


def finish_coefficient_gradient(problem: Problem, sums: np.ndarray | None) -> Tensor | None:
    """From sums of `collision.coefficient_terms`, which are in `Gas.unit`."""
    if sums is None:
        return None
    unit = problem.gas.unit[:, None]
    gradient = sums * unit[..., None]
    gradient[..., BETA] += np.log(unit) * gradient[..., LOG_RATE]
    gradient[..., KAPPA] /= 1 + problem.gas.coefficients[..., KAPPA]
    return torch.from_numpy(gradient)


def _gradient_of(leaf: Tensor) -> Tensor | None:
    if not leaf.requires_grad:
        return None
    return torch.zeros_like(leaf) if leaf.grad is None else leaf.grad


def _centred(phi: Tensor, problem: Problem) -> Tensor:
    """The estimator "exact" drops phi's mean, which is only noise; "paper" stays as printed."""
    if problem.settings.estimator == "paper":
        return phi
    by_member = phi.reshape(len(problem.gas.keys), -1)
    return (by_member - by_member.mean(1, keepdim=True)).view(-1)


def _spans_backwards(problem: Problem, tape: Tape) -> Iterator[Span]:
    yield from reversed(tape.spans)
    save_at = problem.settings.save_at
    end = save_at[-1]
    for checkpoint in reversed(tape.checkpoints):
        stepper = Stepper(problem, checkpoint.state.clone(), checkpoint.radius, checkpoint.step)
        stops = [step for step in save_at if checkpoint.step < step < end]
        spans = [span for stop in (*stops, end) for span in stepper.run_to(stop, record=True)]
        while spans:
            yield spans.pop()
        end = checkpoint.step
