"""The gamma recursion, round by round. `weights` finds W, and `scores` the derivatives of log q."""

import torch
from torch import Tensor

from ..._physics.collision import adjoint, adjoint_of_rejection, coefficient_terms
from ..._support.tensors import put
from ..problem import Problem
from ..record import Record
from ..seam import OWN, Adjoint, Weights
from .collisions import Columns
from .scores import score_of
from .weights import Weigher


def rewind(problem: Problem, state: Adjoint, record: Record, weights: Weights) -> None:
    columns = Columns(problem, record, state.v)
    weigh, score = Weigher(problem, state, columns, weights), score_of(problem, state, columns)
    anisotropic = columns.entries.spread(state.anisotropic)
    has_parameters = state.coefficient_sums is not None or state.table_sums is not None

    seen = []
    for now in columns.backwards(state):
        weight = weigh(now)
        if (is_own := weights.source[now.round] == OWN).any():
            where = now.part(columns.entries.spread(is_own, torch.bool))
            weight = score.fit_own_weights(now, weight, where)
        by_log_speed = score.by_log_speed(now, weight)
        b_tilde = now.part(anisotropic)
        gammas = torch.stack(
            adjoint(now.gamma, now.gamma1, now.u, now.u_after, now.a, now.b, b_tilde, by_log_speed),
            1,
        )
        if record.real is not None:
            rejected = adjoint_of_rejection(now.gamma, now.gamma1, now.u, by_log_speed)
            gammas = gammas.where(record.real, torch.stack(rejected, 1))
        put(state.gamma, now.pairs.view(-1), gammas.flatten(1))
        if state.rewinds_v:
            put(state.v, now.pairs.view(-1), now.before.flatten(1))
        if has_parameters:
            seen.append((now.gamma, now.gamma1, now.u_after, weight))

    if seen:
        gamma, gamma1, u_after, weight = (torch.cat(x, -1) for x in zip(*seen[::-1], strict=True))
        score.add_table_gradient(weight)
        _add_coefficient_terms(problem, state, columns, gamma, gamma1, u_after, weight)


def _add_coefficient_terms(
    problem: Problem,
    state: Adjoint,
    columns: Columns,
    gamma: Tensor,
    gamma1: Tensor,
    u_after: Tensor,
    weight: Tensor,
) -> None:
    if state.coefficient_sums is None:
        return
    entries, a, b = columns.entries, columns.a, columns.b
    least = entries.spread(problem.gas.least_speed)
    terms = torch.stack(coefficient_terms(gamma, gamma1, columns.u, u_after, a, b, weight, least))
    if columns.record.real is not None:  # The last two move the outcome, and a rejection has none.
        terms[2:] *= columns.record.real
    sums = torch.stack([entries.reduce(term, "sum") for term in terms], -1)
    state.coefficient_sums += sums.cpu().numpy()
