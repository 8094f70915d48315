"""The pairs and random numbers of a round.

They do not depend on the velocities, so those of many steps are drawn at once: a device would
otherwise spend its time on launching small operations.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.random import ACCEPT, ANGLES, ROUNDS_PER_STEP, streams, words
from ..._support.tensors import Entries, upload
from ..problem import Plan, Problem
from .pairing import draw_pairs

# Pairs drawn ahead. On the CPU they should fit in the cache.
_AHEAD_ON_CPU, _AHEAD_ON_DEVICE = 2**17, 2**21

# A split step has a plan for each of its rounds.
_MOST_PLANS = 4


class Draws(NamedTuple):
    entries: Entries
    number: Tensor  # (n,) of each pair in its channel
    pairs: Tensor  # (2, n)
    accept_bits: Tensor  # (n,)
    accept: Tensor  # (n,) uniform
    angle_keys: Tensor  # (B·C,)

    def angle_bits(self, entries: Entries, number: Tensor) -> Tensor:
        """For some of the pairs."""
        return words(entries.by_lane(self.angle_keys), number)


def draws_of(problem: Problem, plan: Plan, clock: int, like: Tensor) -> Draws:
    plans, wanted = problem.memo.setdefault("draws", {}), int(plan.pairs.sum())
    step, round_number = divmod(clock, ROUNDS_PER_STEP)
    # A single channel's first pairs are the same however many follow, so they outlast the plan.
    is_single, may_grow = plan.pairs.size == 1, np.isfinite(plan.radius).all()
    key = (round_number, b"" if is_single else plan.pairs.tobytes())
    first, rounds = plans.get(key, (step, []))
    if not 0 <= step - first < len(rounds) or len(rounds[0].number) < wanted:
        for stale in [old for old, (begin, held) in plans.items() if begin + len(held) <= step]:
            del plans[stale]
        pairs_ahead = _AHEAD_ON_CPU if like.is_cpu else _AHEAD_ON_DEVICE
        count = min(
            pairs_ahead // int(plan.pairs.clip(1).sum()), problem.timeline.steps - step, 256
        )
        if may_grow and not is_single:  # The plan has to prove that it lasts.
            count = min(count, max(4 * len(rounds), 16))
        if len(plans) >= _MOST_PLANS or count < 1:
            count = 1
        if may_grow and is_single and count > 4:
            plan = plan._replace(pairs=np.minimum(plan.pairs * 3 // 2, problem.gas.sizes // 2))
        first, rounds = plans[key] = step, _draw_ahead(problem, plan, clock, count, like)
    draws = rounds[step - first]
    if len(draws.number) == wanted:
        return draws
    number, pairs, bits, accept = (column[..., :wanted] for column in draws[1:5])
    return Draws(draws.entries.subset(number), number, pairs, bits, accept, draws.angle_keys)


def _draw_ahead(problem: Problem, plan: Plan, clock: int, count: int, like: Tensor) -> list[Draws]:
    entries, clocks = (
        Entries(plan.pairs, like),
        clock + ROUNDS_PER_STEP * np.arange(count, dtype=np.int64),
    )
    begins = plan.pairs.cumsum().reshape(plan.pairs.shape) - plan.pairs
    number = torch.arange(entries.total, device=like.device) - entries.spread(begins, torch.int64)
    pairs = draw_pairs(problem, plan, entries, number, clocks)
    keys = np.stack(
        [streams(problem.gas.keys, clocks, use, entries.shape[1]) for use in (ACCEPT, ANGLES)]
    )
    accept_keys, angle_keys = upload(keys.view(np.int64), like, torch.int64).flatten(2)
    bits = words(entries.by_lane(accept_keys), number)
    columns = zip(pairs, bits, uniform(bits, 33, like), angle_keys, strict=True)
    return [Draws(entries, number, *one) for one in columns]


def uniform(bits: Tensor, shift: int, like: Tensor) -> Tensor:
    """31 of the bits, as a number in (0, 1]."""
    return ((bits >> shift if shift else bits) & 2**31 - 1).to(like.dtype).add_(0.5).mul_(2.0**-31)
