"""The pairs and acceptance numbers of a round, for a rule whose functions run in torch."""

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import BLOCK, put_pair
from ..._compile.jit import entry, scratch
from ..._support.random import ACCEPT, stream, word
from ..problem import Gas, Problem
from ..seam import Plan
from . import collide_block as block


def draw(problem: Problem, plan: Plan, clock: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """As the torch backend's, for one species."""
    count, real = int(plan.pairs.sum()), np.dtype(f"f{like.element_size()}")
    pairs, accept = np.empty((count, 2), np.int32), np.empty(count, real)
    _draw(scratch(block.work_record(real)), problem.gas, plan.pairs, clock, pairs, accept)
    return torch.from_numpy(pairs), torch.from_numpy(accept)


@entry
def _draw(
    works: np.ndarray,
    gas: Gas,
    counts: np.ndarray,
    clock: int,
    pairs: np.ndarray,
    accept: np.ndarray,
) -> None:
    work, place, channel = works[0], 0, np.int64(0)
    for member in range(len(counts)):
        key = stream(gas.keys[member], clock, np.int64(ACCEPT), channel)
        for number in range(0, counts[member, 0], BLOCK):
            count, uniforms = min(BLOCK, counts[member, 0] - number), accept[place:]
            block.draw_pairs(work, gas, member, channel, clock, (0, 1), number, count)
            for k in range(count):
                put_pair(pairs, place + k, (np.int32(work.i[k]), np.int32(work.j[k])))
            for k in range(count):
                uniforms[k] = block.uniform(accept, word(key, number + k) >> np.uint64(33))
            place += count
