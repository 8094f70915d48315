"""Rounds of a rule: draw pairs, accept each by its rate, and let the rule collide those."""

import numpy as np
import torch
from torch import Tensor

from ..._support.random import ANGLES, streams
from ..._support.tensors import download
from ..problem import Problem
from ..record import Record
from ..seam import Outcome, Plan
from ..torch.advance import repeat
from ..torch.draws import draws_of


def advance(
    problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
) -> Outcome:
    return repeat(_round, problem, state, plan, clock, repeats, record)


def seed_of_round(problem: Problem, clock: int) -> int:
    """For the random numbers that the rule draws itself."""
    return int(streams(problem.gas.keys[:1], clock, ANGLES, 1)[0, 0])


def states_of(state: Tensor, pairs: Tensor) -> Tensor:
    """Of pairs (n, 2), shape (n, 2, d)."""
    return state.index_select(0, pairs.reshape(-1)).view(len(pairs), 2, -1)


def _round(problem: Problem, state: Tensor, plan: Plan, clock: int, record: bool) -> Outcome:
    rule, draws = problem.rule, draws_of(problem, plan, clock, state)
    assert rule is not None
    drawn, pairs = draws.entries, draws.pairs.T.contiguous()
    before = states_of(state, pairs)
    rate = rule.rate(before, plan.pairs.ravel())
    chance = drawn.spread(plan.gain) * rate
    is_real = draws.accept <= chance
    real, highest, lowest, missed = download(
        drawn.reduce(is_real.long(), "sum"),
        drawn.reduce(rate, "amax"),
        rate.min(),
        (chance - 1).clamp_min(0).sum(),
    )
    rule.check_rates(before, rate, float(lowest), float(highest.max()))

    # The count is on the host now, so the real pairs are found without a second synchronisation.
    ranks = torch.arange(1, int(real.sum()) + 1, device=state.device)
    chosen = torch.searchsorted(is_real.cumsum(0), ranks)
    real_pairs, real_before = pairs.index_select(0, chosen), before.index_select(0, chosen)
    if len(chosen):
        after = rule.collide(real_before, real.ravel(), seed_of_round(problem, clock))
        rule.check_outcomes(real_before, after)
        state.index_copy_(0, real_pairs.view(-1).long(), after.flatten(0, 1))

    kept = None
    if record and problem.settings.estimator != "potential":
        kept = Record(
            clock, torch.from_numpy(plan.pairs[None]), pairs, before, None, chance, is_real
        )
    elif record and len(chosen):
        kept = Record(clock, torch.from_numpy(real[None]), real_pairs, real_before)
    return Outcome(real[None], kept, highest.astype(np.float64), too_fast=int(missed))
