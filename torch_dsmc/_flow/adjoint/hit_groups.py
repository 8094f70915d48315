"""Sort hits into the groups within which a wall lets ψ forget."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._physics.likelihoods import chance_of_fresh_start
from ..._support.tensors import components, upload
from ..geometry.faces import COLUMNS, DRIFT, NORMAL, TANGENTIAL, VARIANCE, inward_normals
from ..run.census import Census
from ..run.plan import Plan
from ..run.problem import (
    CELL,
    FIRST_HIT,
    HIT_STATES,
    KIND,
    MAX_ROUNDS,
    PARTICLE,
    REEMITTED,
    SPECIES,
    STEP_SHIFT,
    TIME_LEFT,
    Log,
)
from .sweep import Groups
from .tuning import PIECES, SHARE_OF_BOX

# The bits of a hit's time that count its particle's earlier hits in the same slot.
_RANK_BITS = MAX_ROUNDS.bit_length()


class HitGroups:
    def __init__(self, plan: Plan, census: Census, like: Tensor) -> None:
        grid, table = plan.grid, plan.values.surroundings
        self._plan, self._like = plan, like
        self._splits = [math.ceil(PIECES.get(len(grid.cells), 1) / count) for count in grid.cells]
        reach = census.flight / (SHARE_OF_BOX * min(grid.size, default=1))
        self._slots = min(max(round(reach), 1), 2 ** (STEP_SHIFT - _RANK_BITS - 1))
        self._is_diffuse = ((table[..., NORMAL] == 1) & (table[..., TANGENTIAL] == 1)).ravel()
        groups = len(self._is_diffuse) * math.prod(self._splits)
        self._memory = like.new_zeros(groups, 2)
        self._generator = np.random.default_rng(int(plan.model.key))

    def in_order(self, hits: Log) -> Log:
        """Sorted into the rounds that a sweep takes together, with one hit of a particle at most.

        A step's n-th hits make such a round. But in a long step they lie far apart in time, and so
        have different futures. Then the rounds are the n-th hits in each slot of time.
        """
        hits = _sorted(hits)
        if self._slots == 1:
            return hits
        particle, time_left = hits.tags[:, PARTICLE].cpu(), hits.values[:, TIME_LEFT].cpu()
        passed = 1 - time_left.numpy().astype(np.float64) / self._plan.model.dt
        slot = (passed * self._slots).astype(np.int64).clip(0, self._slots - 1)
        when = (hits.when.numpy() >> STEP_SHIFT << STEP_SHIFT) + FIRST_HIT + (slot << _RANK_BITS)
        when += _repeats(particle.numpy(), when)
        return _sorted(hits._replace(when=torch.from_numpy(when)))

    def of(self, hits: Log) -> Groups:
        grid, tags, values = self._plan.grid, hits.tags.cpu().numpy(), hits.values.cpu().numpy()
        group = row = tags[:, CELL] * len(self._plan.names) + tags[:, SPECIES]
        for axis, splits in enumerate(self._splits):
            if splits > 1:
                x = values[:, axis - len(grid.cells)] / grid.spacing[axis]
                group = group * splits + (x * splits).astype(np.int32) % splits
        forgets = tags[:, KIND] == REEMITTED
        if len(unsure := np.flatnonzero(forgets & ~self._is_diffuse[row])):
            chance = self._chance_to_forget(row[unsure], values[unsure, HIT_STATES:])
            forgets[unsure] = self._generator.random(len(unsure)) < chance
        on_device = upload(group, self._like, torch.int32), upload(forgets, self._like, torch.bool)
        return Groups(*on_device, self._memory)

    def _chance_to_forget(self, row: np.ndarray, states: np.ndarray) -> np.ndarray:
        plan = self._plan
        size = 3 + plan.model.molecules.columns
        inward = inward_normals(plan.model.faces)[row // len(plan.names)]
        wall = plan.values.surroundings.reshape(-1, COLUMNS)[row]
        vectors: Any = (
            components(torch.from_numpy(x).double())
            for x in (states[:, :3], states[:, size : size + 3], inward, wall[:, DRIFT : DRIFT + 3])
        )
        numbers = torch.from_numpy(wall[:, [VARIANCE, NORMAL, TANGENTIAL]]).unbind(1)
        return chance_of_fresh_start(*vectors, *numbers).numpy()


def _sorted(log: Log) -> Log:
    if (log.when[1:] >= log.when[:-1]).all():
        return log
    order = torch.from_numpy(np.argsort(log.when.numpy(), kind="stable"))
    on_device = order.to(log.tags.device)
    return Log(
        log.when[order], log.tags.index_select(0, on_device), log.values.index_select(0, on_device)
    )


def _repeats(particle: np.ndarray, when: np.ndarray) -> np.ndarray:
    """For hits in order of time, how many before each have the same particle and `when`."""
    order, places = np.argsort(particle, kind="stable"), np.arange(len(when))
    is_first = (np.diff(particle[order], prepend=-1) != 0) | (np.diff(when[order], prepend=0) != 0)
    counts = np.empty_like(places)
    counts[order] = places - np.maximum.accumulate(places * is_first)
    return counts
