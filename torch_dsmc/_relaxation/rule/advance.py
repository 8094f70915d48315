"""Rounds of a rule: draw pairs, accept each by its rate, and let the rule collide those."""

import torch
from torch import Tensor

from ..._support.random import ANGLES, streams
from ..._support.tensors import Entries
from ..problem import Problem
from ..record import Record
from ..seam import Outcome, Plan
from ..torch.advance import repeat


def advance(
    problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
) -> Outcome:
    return repeat(_round, problem, state, plan, clock, repeats, record)


def seed_of_round(problem: Problem, clock: int) -> int:
    """For the random numbers that the rule draws itself."""
    return int(streams(problem.gas.keys[:1], clock, ANGLES, 1)[0, 0])


def states_of(state: Tensor, pairs: Tensor) -> Tensor:
    """Of pairs (n, 2), shape (n, 2, d)."""
    rows = state[:, 0] if state.shape[1] == 1 else state  # which torch gathers much faster
    return rows.index_select(0, pairs.reshape(-1)).view(len(pairs), 2, -1)


def draw_pairs(problem: Problem, state: Tensor, plan: Plan, clock: int) -> tuple[Tensor, ...]:
    """The pairs, their states, their rates and the numbers that accept them."""
    assert problem.rule is not None
    pairs, accept = problem.rule.pairing.run(
        lambda backend: backend.draw(problem, plan, clock, state)
    )
    before = states_of(state, pairs)
    return pairs, before, problem.rule.rate(before, plan.pairs.ravel()), accept


def _round(problem: Problem, state: Tensor, plan: Plan, clock: int, record: bool) -> Outcome:
    rule, drawn = problem.rule, Entries(plan.pairs, state)
    assert rule is not None
    pairs, before, rate, accept = draw_pairs(problem, state, plan, clock)
    highest = rule.checked_maxima(before, rate, drawn)
    chance = drawn.spread(plan.gain) * rate
    missed = int((chance - 1).clamp_min(0).sum()) if (highest * plan.gain > 1).any() else 0

    is_real = accept <= chance
    chosen = is_real.nonzero()[:, 0]
    real = drawn.subset(chosen).counts()
    real_pairs, real_before = pairs.index_select(0, chosen), before.index_select(0, chosen)
    if len(chosen):
        after = rule.collide(real_before, real.ravel(), seed_of_round(problem, clock))
        rule.check_outcomes(real_before, after)
        state.index_copy_(0, real_pairs.view(-1).long(), after.flatten(0, 1))

    kept = None
    if record and problem.settings.estimator != "potential":
        counts = torch.from_numpy(plan.pairs[None])
        kept = Record(clock, counts, pairs, before, chance=chance, real=is_real)
    elif record and len(chosen):
        kept = Record(clock, torch.from_numpy(real[None]), real_pairs, real_before)
    return Outcome(real[None], kept, highest, too_fast=missed)
