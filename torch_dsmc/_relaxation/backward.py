"""The backward pass: walk the record from the last saved state to the start."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._physics.law import BETA, KAPPA, LOG_RATE
from .._physics.packing import Values
from .._support.random import ROUNDS_PER_STEP
from .forward import Tape
from .potential import refined
from .problem import Adjoint, Problem, Settings, Span
from .schedule import Schedule, round_up
from .stepper import Stepper

# An interval below this share of a step has too few collisions to tell how fast the loss changes.
_SHORT = 0.1


def run_backward(
    settings: Settings,
    tape: Tape,
    saved: Tensor,
    cotangents: Tensor,
    phi: Tensor | None,
    law_tensors: tuple[Tensor, ...],
    wanted: tuple[bool, ...],
) -> tuple[Tensor | None, ...]:
    """The gradients of v0, the coefficients, the times and each tensor of the law.

    `cotangents` and `phi` belong to the `saved` states. `wanted` says which of the
    coefficients, the times and the law's tensors need a gradient.
    """
    backend, gas = settings.backend, tape.gas
    leaves = tuple(
        tensor.detach().requires_grad_(want)
        for tensor, want in zip(law_tensors, wanted[2:], strict=True)
    )
    law = settings.make_law(leaves, False) if settings.make_law else None
    problem = Problem(settings, gas, tape.dt, tape.timeline, tape.order, law, tape.tables)

    anisotropic = (gas.coefficients[..., KAPPA] != 0) | (law is not None)
    if tape.tables is not None:
        anisotropic |= tape.tables.tabulated == 2
    if settings.with_b_tilde is not None:
        anisotropic = np.full_like(anisotropic, settings.with_b_tilde)
    rate_varies = bool(law or settings.tables or gas.coefficients[..., BETA].any())
    state = Adjoint(
        v=backend.empty(saved.shape[1:], saved).copy_(saved[-1]),
        gamma=backend.empty(saved.shape[1:], saved).copy_(cotangents[-1]),
        psi=None if phi is None else torch.zeros_like(phi[0]),
        needs_weight=settings.with_score and (rate_varies or any(wanted[:2])),
        anisotropic=anisotropic.astype(np.float64),
        coefficient_sums=np.zeros_like(gas.coefficients) if any(wanted[:2]) else None,
        law_tensors=tuple(leaf for leaf in leaves if leaf.requires_grad),
    )
    if settings.tables and state.law_tensors:
        state.table_sums = Values(*(np.zeros(leaf.shape) for leaf in leaves))

    rough = np.zeros(len(gas.keys), bool)
    slot, save_at = len(saved), tape.timeline.save_at.tolist()
    by_time = _TimeGradient(problem, state) if wanted[1] else None

    def take_in_losses_after(clock: int) -> None:
        nonlocal slot
        while slot and save_at[slot - 1] * ROUNDS_PER_STEP > clock:
            slot -= 1
            if slot < len(saved) - 1:
                state.gamma += cotangents[slot]
            if phi is not None and state.psi is not None:
                state.psi += _centred(phi[slot], problem)
            elif state.needs_weight and (clock >= 0 or by_time):
                at = save_at[slot] * ROUNDS_PER_STEP
                rough[:] |= refined.is_needed(problem, saved[slot], cotangents[slot], at)
            if by_time:
                by_time.enter_interval(slot, rough)

    for span in _spans_backwards(problem, tape):
        take_in_losses_after(span.clock)
        _rewind(problem, state, span, rough)
    take_in_losses_after(-1)
    for leaf, sums in zip(leaves, state.table_sums or (), strict=False):
        leaf.grad = torch.from_numpy(sums)

    return (
        state.gamma.view(len(gas.keys), -1, 3),
        finish_coefficient_gradient(problem, state.coefficient_sums if wanted[0] else None),
        by_time.finish() if by_time else None,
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
        weight = backend.refined_weights(problem.of_members(rough), state, packed)
        backend.rewind(problem, state, one, weight)


class _TimeGradient:
    """Stretching an interval multiplies its collision rates, so LOG_RATE's terms serve it too."""

    def __init__(self, problem: Problem, state: Adjoint) -> None:
        timeline = problem.timeline
        assert timeline.counts is not None and timeline.lengths is not None
        self._problem, self._state = problem, state
        self._durations = (timeline.counts * timeline.lengths)[:, 0] * problem.dt[0]
        longest = timeline.lengths.max(0)
        self._step = np.where(longest > 0, longest, 1.0)  # (B,) in dt
        self._sums = np.zeros(len(self._durations) + 1)  # from each interval's start on
        self._probed: dict[int, float] = {}

    def enter_interval(self, slot: int, rough: np.ndarray) -> None:
        self._sums[slot + 1] = self._by_log_rate(self._state).sum()
        if self._durations[slot] < _SHORT * (self._step * self._problem.dt).min():
            self._probed[slot] = self._probe(slot, rough)

    def finish(self) -> Tensor:
        self._sums[0] = self._by_log_rate(self._state).sum()
        by_duration = -np.diff(self._sums) / np.where(self._durations > 0, self._durations, 1)
        by_duration[list(self._probed)] = list(self._probed.values())
        return torch.from_numpy(-np.diff(by_duration, append=0))

    def _by_log_rate(self, state: Adjoint) -> np.ndarray:
        assert state.coefficient_sums is not None
        return state.coefficient_sums[..., LOG_RATE] * self._problem.gas.unit[:, None]

    def _probe(self, slot: int, rough: np.ndarray) -> float:
        """The loss's rate of change, from a round of trial collisions on a copy of the gas.

        They are rewound as if they had led to the present state, where gamma is known. That
        gives each the weight -W.
        """
        state, gas = self._state, self._problem.gas
        settings = replace(self._problem.settings, estimator="potential")
        problem, trial = replace(self._problem, settings=settings), torch.empty_like(state.v)
        radius = settings.backend.load(
            trial, state.v.view(len(gas.keys), -1, 3), gas.centre, None, 1
        )
        radius = round_up(radius / gas.unit[:, None]).repeat(settings.species_count, 1)
        length = self._step[:, None].repeat(len(gas.channels), 1)
        plan, left, _ = Schedule(problem).plan(radius, length)
        unused_clock = (problem.timeline.steps + slot) * ROUNDS_PER_STEP
        span = settings.backend.advance(problem, trial, plan, unused_clock, 1, True).span
        if span is None:
            return 0.0
        first, second = (trial.index_select(0, side) for side in span.pairs.T)
        sums = np.zeros_like(gas.coefficients)
        copy = Adjoint(
            state.v.clone(),
            state.gamma.clone(),
            None,
            state.needs_weight,
            state.anisotropic,
            sums,
            (),
        )
        _rewind(problem, copy, span._replace(u=first - second), rough)
        done = (length - left) * problem.dt[:, None]
        return -float((self._by_log_rate(copy) / np.where(done > 0, done, np.inf)).sum())


def finish_coefficient_gradient(problem: Problem, sums: np.ndarray | None) -> Tensor | None:
    """From sums of `collision.coefficient_terms`, in `Gas.unit`. The least speed gets 0."""
    if sums is None:
        return None
    unit = problem.gas.unit[:, None]
    gradient = sums * unit[..., None]
    gradient[..., BETA] += np.log(unit) * gradient[..., LOG_RATE]
    gradient[..., KAPPA] /= 1 + problem.gas.coefficients[..., KAPPA]
    return torch.from_numpy(np.concatenate([gradient, np.zeros_like(gradient[..., :1])], -1))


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
