"""The adjoint in its plainest form: autograd through `collide`, plus the score W·∂log rate."""

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import LOG_RATE
from ..._support.tensors import Entries
from ..problem import Problem
from ..record import Record
from ..seam import FITTED, FROM_PHI, Adjoint, Weights
from ..torch.weights import weight_from_phi
from .advance import seed_of_round
from .weights import fitted_weights


def rewind(problem: Problem, state: Adjoint, record: Record, weights: Weights) -> None:
    for number, entries in reversed(record.rounds()):
        now = record.round(number, entries)
        weight = _weight(problem, state, now, weights.source[number], weights.refined)
        rows = now.pairs.reshape(-1).long()
        gamma = state.gamma.index_select(0, rows).view_as(now.before)

        with torch.enable_grad():
            before = now.before.detach().requires_grad_()
            after = _replay(problem, now, before)
            surrogate = (gamma * after).sum()  # Its derivative is the paper's D·gamma (35b) ...
            if weight is not None:
                surrogate = surrogate + _score(problem, now, before, weight)  # ... plus eta (36).
            surrogate.backward(inputs=[before, *state.law_tensors])

        _check_replay(after.detach().flatten(0, 1), state.v.index_select(0, rows))
        by_state = torch.zeros_like(before) if before.grad is None else before.grad
        state.gamma.index_copy_(0, rows, by_state.flatten(0, 1))
        if state.rewinds_v:
            state.v.index_copy_(0, rows, now.before.flatten(0, 1))
        if weight is not None and state.coefficient_sums is not None:
            state.coefficient_sums[..., LOG_RATE] += by_member(problem, now, weight)


def by_member(problem: Problem, now: Record, weight: Tensor) -> np.ndarray:
    """The sums of a round's W / `Gas.unit`, shape (B, 1)."""
    sums = Entries(now.counts.numpy(), weight).reduce(weight, "sum")
    return sums.cpu().numpy() / problem.gas.unit[:, None]


def _weight(
    problem: Problem, state: Adjoint, now: Record, source: np.ndarray, refined: Tensor | None
) -> Tensor | None:
    if state.psi is not None and (source == FROM_PHI).all():
        return weight_from_phi(state.psi, now, problem.settings.estimator)
    if not (source == FITTED).any():
        return refined
    fitted = fitted_weights(problem, state, now)
    if refined is None:
        return fitted
    is_fitted = Entries(now.counts.numpy(), fitted).spread(source == FITTED, torch.bool)
    return fitted.where(is_fitted, refined)


def _replay(problem: Problem, now: Record, before: Tensor) -> Tensor:
    """The states after the round, with the random numbers of the forward run."""
    assert problem.rule is not None
    seed = seed_of_round(problem, now.clock)
    if now.real is None:
        return problem.rule.collide(before, now.counts.numpy().ravel(), seed)
    (real,), counts = now.real.nonzero(as_tuple=True), _counts(now, now.real)
    if not len(real):
        return before
    return before.index_copy(0, real, problem.rule.collide(before[real], counts, seed))


def _score(problem: Problem, now: Record, before: Tensor, weight: Tensor) -> Tensor:
    assert problem.rule is not None
    counts = now.counts.numpy().ravel()
    if now.chance is not None:  # A rejected pair may have had no chance at all.
        possible = now.chance > 0
        before, weight, counts = before[possible], weight[possible], _counts(now, possible)
    return (weight * problem.rule.rate(before, counts).log()).sum() if len(before) else weight.sum()


def _counts(now: Record, chosen: Tensor) -> np.ndarray:
    return Entries(now.counts.numpy(), chosen).reduce(chosen.long(), "sum").cpu().numpy().ravel()


def _check_replay(replayed: Tensor, kept: Tensor) -> None:
    if (replayed - kept).abs().sum() > 1e-3 * (
        kept - kept.mean(0)
    ).abs().sum() + 1e-5 * kept.abs().sum():
        raise RuntimeError(
            "The rule's collide gives other states in backward than in forward, so the gradient "
            "would be wrong. Keep no state in it, and let no other thread draw from torch's global "
            "generator during a run."
        )
