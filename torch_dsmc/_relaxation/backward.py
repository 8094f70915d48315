"""The backward pass: walk the record from the last saved state to the start."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._physics.law import BETA, KAPPA, LOG_RATE
from .._physics.packing import Values
from .._support.random import ROUNDS_PER_STEP
from .forward import Tape
from .potential.losses import Judge
from .potential.refined import rewind
from .problem import Adjoint, Backend, Problem, Settings, Span, Wanted
from .stepper import Stepper
from .time_gradient import TimeGradient

# For a smaller state, waking torch's threads takes longer than the copy.
_THREADED_COPY_BYTES = 2**22


def run_backward(
    settings: Settings,
    tape: Tape,
    saved: Tensor,
    cotangents: Tensor,
    phi: Tensor | None,
    law_tensors: tuple[Tensor, ...],
    wanted: Wanted,
) -> tuple[Tensor | None, ...]:
    """The gradients of v0, the coefficients, the times and each tensor of the law.

    `cotangents` and `phi` belong to the `saved` states.
    """
    backend, gas = settings.backend, tape.gas
    leaves = tuple(
        tensor.detach().requires_grad_(want)
        for tensor, want in zip(law_tensors, wanted.law_tensors, strict=True)
    )
    law = settings.make_law(leaves, False) if settings.make_law else None
    problem = Problem(settings, gas, tape.dt, tape.timeline, tape.order, law, tape.tables)

    anisotropic = (gas.coefficients[..., KAPPA] != 0) | (law is not None)
    if tape.tables is not None:
        anisotropic |= tape.tables.tabulated == 2
    if settings.with_b_tilde is not None:
        anisotropic = np.full_like(anisotropic, settings.with_b_tilde)
    rate_varies = bool(law or settings.tables or np.count_nonzero(gas.coefficients[..., BETA]))
    needs_sums = wanted.coefficients or wanted.times
    state = Adjoint(
        v=saved[-1],
        gamma=_copy_of(cotangents[-1], backend),
        psi=None if phi is None else torch.zeros_like(phi[0]),
        needs_weight=settings.with_score and (rate_varies or needs_sums),
        anisotropic=anisotropic.astype(np.float64),
        coefficient_sums=np.zeros_like(gas.coefficients) if needs_sums else None,
        law_tensors=tuple(leaf for leaf in leaves if leaf.requires_grad),
    )
    if settings.tables and state.law_tensors:
        state.table_sums = Values(*(np.zeros(leaf.shape) for leaf in leaves))

    judge = Judge(problem)
    slot, save_at = len(saved), tape.timeline.save_at.tolist()
    by_time = TimeGradient(problem, state) if wanted.times else None

    def take_in_losses_after(clock: int) -> None:
        nonlocal slot
        while slot and save_at[slot - 1] * ROUNDS_PER_STEP > clock:
            slot -= 1
            if slot < len(saved) - 1:
                state.gamma += cotangents[slot]
            if phi is not None and state.psi is not None:
                state.psi += _centred(phi[slot], problem)
            elif state.needs_weight and (clock >= 0 or by_time):
                at, earlier = save_at[slot] * ROUNDS_PER_STEP, saved[slot - 1] if slot else None
                judge.take_in(saved[slot], cotangents[slot], at, earlier)
            if by_time:
                by_time.enter_interval(slot, judge.rough)

    # Nothing reads the velocities before a run's only round, unless the loss is in doubt.
    has_one_round = [len(span.counts) for span in tape.spans] == [1] and by_time is None
    for span in _spans_backwards(problem, tape):
        take_in_losses_after(span.clock)
        if not state.rewinds_v and (judge.has_suspects or not has_one_round):
            state.v, state.rewinds_v = _copy_of(state.v, backend), True
        rewind(problem, state, span, judge.rough & (state.needs_weight and phi is None))
    take_in_losses_after(-1)
    if state.needs_weight and phi is None:
        judge.finish(state.v, state.gamma)
    for leaf, sums in zip(leaves, state.table_sums or (), strict=False):
        leaf.grad = torch.from_numpy(sums)

    return (
        state.gamma.view(settings.shape),
        finish_coefficient_gradient(
            problem, state.coefficient_sums if wanted.coefficients else None
        ),
        by_time.finish() if by_time else None,
        *(_gradient_of(leaf) for leaf in leaves),
    )


def finish_coefficient_gradient(problem: Problem, sums: np.ndarray | None) -> Tensor | None:
    """From sums of `collision.coefficient_terms`, in `Gas.unit`. The least speed gets 0."""
    if sums is None:
        return None
    unit = problem.gas.unit[:, None]
    gradient = sums * unit[..., None]
    gradient[..., BETA] += np.log(unit) * gradient[..., LOG_RATE]
    gradient[..., KAPPA] /= 1 + problem.gas.coefficients[..., KAPPA]
    return torch.from_numpy(np.concatenate([gradient, np.zeros_like(gradient[..., :1])], -1))


def _copy_of(state: Tensor, backend: Backend) -> Tensor:
    copy = backend.empty(state.shape, state)
    if not state.is_cpu or state.nbytes >= _THREADED_COPY_BYTES:
        return copy.copy_(state)
    np.copyto(copy.numpy(), state.numpy(force=True))
    return copy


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
    save_at = problem.timeline.save_at.tolist()
    end = save_at[-1]
    for checkpoint in reversed(tape.checkpoints):
        stepper = Stepper(problem, checkpoint.state.clone(), checkpoint.radius, checkpoint.step)
        stops = save_at[bisect_right(save_at, checkpoint.step) : bisect_left(save_at, end)]
        spans = [span for stop in (*stops, end) for span in stepper.run_to(stop, record=True)]
        while spans:
            yield spans.pop()
        end = checkpoint.step
