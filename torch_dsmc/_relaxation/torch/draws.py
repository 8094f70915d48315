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
from ..problem import Problem
from ..seam import Plan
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
        return words(entries.by_channel(self.angle_keys), number)


class _Ahead(NamedTuple):
    """Of consecutive steps. The tensors of `draws` from `pairs` on have a first axis for those."""

    steps: range
    counts: np.ndarray  # (B, C)
    draws: Draws

    def narrowed(self, counts: np.ndarray, like: Tensor) -> "_Ahead":
        """To the first pairs of each channel."""
        entries, number = _numbered(counts, like)
        index = number + entries.spread(_begins(self.counts), torch.int64)
        pairs, bits, accept = (column.index_select(-1, index) for column in self.draws[2:5])
        return _Ahead(
            self.steps, counts, Draws(entries, number, pairs, bits, accept, self.draws.angle_keys)
        )


def draw(problem: Problem, plan: Plan, clock: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """For a rule: the pairs (n, 2), and the uniform number that accepts each."""
    draws = draws_of(problem, plan, clock, like)
    return draws.pairs.T.contiguous(), draws.accept


def draws_of(problem: Problem, plan: Plan, clock: int, like: Tensor) -> Draws:
    plans = problem.memo.setdefault("draws", {})
    step, round_number = divmod(clock, ROUNDS_PER_STEP)
    # With one species, the first pairs are the same however many follow: they outlast the plan.
    key = (round_number, b"" if plan.pairs.shape[1] == 1 else plan.pairs.tobytes())
    held, used = plans.get(key, (None, None))
    if held is None or step not in held.steps or (held.counts < plan.pairs).any():
        for stale in [old for old, (ahead, _) in plans.items() if step not in ahead.steps]:
            del plans[stale]
        lasted = 0 if held is None else len(held.steps)
        most = 1 if len(plans) >= _MOST_PLANS else problem.timeline.steps - step
        held = used = _draw_ahead(problem, plan, clock, most, lasted, like)
    if not np.array_equal(used.counts, plan.pairs):
        used = held.narrowed(plan.pairs, like)
    plans[key] = held, used
    return Draws(*used.draws[:2], *(column[step - used.steps.start] for column in used.draws[2:]))


def _draw_ahead(
    problem: Problem, plan: Plan, clock: int, most: int, lasted: int, like: Tensor
) -> _Ahead:
    pairs_ahead = _AHEAD_ON_CPU if like.is_cpu else _AHEAD_ON_DEVICE
    count = max(min(pairs_ahead // int(plan.pairs.clip(1).sum()), most, 256), 1)
    if np.isfinite(plan.radius).all() and count > 4:  # The plan grows with the fastest particle.
        if plan.pairs.shape[1] == 1:
            plan = plan._replace(pairs=np.minimum(plan.pairs * 3 // 2, problem.gas.sizes // 2))
        else:
            count = min(count, max(4 * lasted, 4))
    entries, number = _numbered(plan.pairs, like)
    clocks, step = (
        clock + ROUNDS_PER_STEP * np.arange(count, dtype=np.int64),
        clock // ROUNDS_PER_STEP,
    )
    pairs = draw_pairs(problem, plan.first_places, entries, number, clocks)
    keys = np.stack(
        [streams(problem.gas.keys, clocks, use, entries.shape[1]) for use in (ACCEPT, ANGLES)]
    )
    accept_keys, angle_keys = upload(keys.view(np.int64), like, torch.int64).flatten(2)
    bits = words(entries.by_channel(accept_keys), number)
    draws = Draws(entries, number, pairs, bits, uniform(bits, 33, like), angle_keys)
    return _Ahead(range(step, step + count), plan.pairs, draws)


def _numbered(counts: np.ndarray, like: Tensor) -> tuple[Entries, Tensor]:
    entries = Entries(counts, like)
    number = torch.arange(entries.total, device=like.device)
    return entries, number - entries.spread(_begins(counts), torch.int64)


def _begins(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum().reshape(counts.shape) - counts


def uniform(bits: Tensor, shift: int, like: Tensor) -> Tensor:
    """31 of the bits, as a number in (0, 1]."""
    return ((bits >> shift if shift else bits) & 2**31 - 1).to(like.dtype).add_(0.5).mul_(2.0**-31)
