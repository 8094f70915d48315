"""The backward pass, the paper's Algorithm 2: from the last saved state back to the start."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import BETA, KAPPA, LOG_RATE
from ..._physics.packing import WITH_ANGLES, Values
from ..problem import Problem, Settings
from ..run.loop import History
from ..seam import Adjoint, Backend
from .judge import Judge, Link

# For a smaller state, waking torch's threads takes longer than the copy.
_THREADED_COPY_BYTES = 2**22

_OWN_MEAN_FROM = 200  # particles


class Wanted(NamedTuple):
    """Which inputs need a gradient beside v0, and what the neighbours in a chain of calls say."""

    coefficients: bool
    times: bool
    law_tensors: tuple[bool, ...]
    link: Link


class Walk(Protocol):
    """Takes an `Adjoint` back through the intervals, each of which ends with a saved state."""

    def take_in(self, slot: int, cotangent: Tensor) -> None:
        """Look at the loss's gradient at a saved state, which has just joined gamma."""

    def rewind(self, slot: int) -> None:
        """Through the interval that ends there."""

    def rate_of_change(self, slot: int) -> np.ndarray:
        """Each member's d loss / d time there, if its interval is too short to tell; else NaN."""


def run_backward(
    settings: Settings,
    history: History,
    saved: Tensor,
    cotangents: Tensor,
    phi: Tensor | None,
    law_tensors: tuple[Tensor, ...],
    wanted: Wanted,
) -> tuple[Tensor | None, ...]:
    """The gradients of v0, the coefficients, the times, the weights and each tensor of the law.

    `cotangents` and `phi` belong to the `saved` states.
    """
    leaves = tuple(
        tensor.detach().requires_grad_(want)
        for tensor, want in zip(law_tensors, wanted.law_tensors, strict=True)
    )
    law = settings.make_law(leaves, False) if settings.make_law else None
    rule = settings.make_rule(leaves, False) if settings.make_rule else None
    gas, dt, timeline, order, tables, trail = history
    problem = Problem(settings, gas, dt, timeline, order, law, rule, tables)
    needs_sums = wanted.coefficients or wanted.times
    state = Adjoint(
        v=saved[-1],
        gamma=copy_of(cotangents[-1], settings.backend),  # the paper's (35a)
        psi=None if phi is None else torch.zeros_like(phi[0]),
        anisotropic=_where_b_tilde_applies(problem),
        coefficient_sums=np.zeros_like(gas.coefficients) if needs_sums else None,
        law_tensors=tuple(leaf for leaf in leaves if leaf.requires_grad),
    )
    if settings.tables and state.law_tensors:
        state.table_sums = Values(*(np.zeros(leaf.shape) for leaf in leaves))

    judge = Judge(problem, saved, wanted.link)
    walk = settings.scheme.walk(problem, trail, state, judge, wanted.times)
    by_duration = np.zeros((len(saved), len(gas.keys)))
    for slot in reversed(range(len(saved))):
        if slot < len(saved) - 1:
            state.gamma += cotangents[slot]
        if phi is not None and state.psi is not None:
            state.psi += _centred(phi[slot], problem)
        walk.take_in(slot, cotangents[slot])
        if wanted.times:
            by_duration[slot] = _rewind_and_stretch(problem, walk, state, slot)
        else:
            walk.rewind(slot)
    state.settle()
    judge.finish(state.v, state.gamma)

    for leaf, sums in zip(leaves, state.table_sums or (), strict=False):
        leaf.grad = torch.from_numpy(sums)
    return (
        state.gamma.view(settings.shape),
        _coefficient_gradient(problem, state) if wanted.coefficients else None,
        torch.from_numpy(-np.diff(by_duration, axis=0, append=0)) if wanted.times else None,
        state.psi,
        *(_gradient_of(leaf) for leaf in leaves),
    )


def _where_b_tilde_applies(problem: Problem) -> np.ndarray:
    settings, kappa = problem.settings, problem.gas.coefficients[..., KAPPA]
    if settings.with_b_tilde is not None:
        return np.full(kappa.shape, float(settings.with_b_tilde))
    anisotropic = (kappa != 0) | (problem.law is not None)
    if problem.tables is not None:
        anisotropic |= problem.tables.tabulated == WITH_ANGLES
    return anisotropic.astype(np.float64)


def _centred(phi: Tensor, problem: Problem) -> Tensor:
    """The estimator "exact" drops phi's mean, which is only noise; "paper" stays as printed.

    A gas's own mean follows its collisions, which is a bias of 2/N. A small one takes the others'.
    """
    if problem.settings.estimator == "paper":
        return phi
    by_member = phi.reshape(len(problem.gas.keys), -1)
    mean = by_member.mean(1, keepdim=True)
    if by_member.shape[1] < _OWN_MEAN_FROM:
        mean = (mean.sum() - mean) / max(len(mean) - 1, 1)
    return (by_member - mean).view(-1)


def _rewind_and_stretch(problem: Problem, walk: Walk, state: Adjoint, slot: int) -> np.ndarray:
    """The derivative by an interval's duration. Stretching it multiplies its collision rates."""
    assert state.coefficient_sums is not None
    probed, later = walk.rate_of_change(slot), state.coefficient_sums[..., LOG_RATE].sum(1)
    walk.rewind(slot)
    state.settle()
    by_log_rate = (state.coefficient_sums[..., LOG_RATE].sum(1) - later) * problem.gas.unit
    duration = problem.timeline.duration(slot) * problem.dt
    return np.where(np.isnan(probed), by_log_rate / np.where(duration > 0, duration, 1), probed)


def _coefficient_gradient(problem: Problem, state: Adjoint) -> Tensor:
    """The sums were taken with speeds in `Gas.unit`. The least speed gets 0."""
    assert state.coefficient_sums is not None
    unit = problem.gas.unit[:, None]
    gradient = state.coefficient_sums * unit[..., None]
    gradient[..., BETA] += np.log(unit) * gradient[..., LOG_RATE]
    gradient[..., KAPPA] /= 1 + problem.gas.coefficients[..., KAPPA]
    return torch.from_numpy(np.concatenate([gradient, np.zeros_like(gradient[..., :1])], -1))


def copy_of(state: Tensor, backend: Backend) -> Tensor:
    copy = backend.empty(state.shape, state)
    if not state.is_cpu or state.nbytes >= _THREADED_COPY_BYTES:
        return copy.copy_(state)
    np.copyto(copy.numpy(), state.numpy(force=True))
    return copy


def _gradient_of(leaf: Tensor) -> Tensor | None:
    if not leaf.requires_grad:
        return None
    return torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
