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
from ..run.problem import CELL, HIT_STATES, KIND, REEMITTED, SPECIES, TIME_LEFT, Groups, Log

# A face is cut into at least so many pieces along an axis, however coarse the grid is.
_PIECES = {2: 32, 3: 12}

# A step is cut into slots, in each of which a particle flies about this share of the box.
_SHARE_OF_BOX, _MOST_SLOTS = 1 / 16, 256


class HitGroups:
    def __init__(self, plan: Plan, census: Census, like: Tensor) -> None:
        grid, table = plan.grid, plan.values.surroundings
        self._plan, self._like = plan, like
        self._splits = [math.ceil(_PIECES.get(len(grid.cells), 1) / count) for count in grid.cells]
        reach = census.flight / (_SHARE_OF_BOX * min(grid.size, default=1))
        self._slots = min(max(round(reach), 1), _MOST_SLOTS)
        self._is_diffuse = ((table[..., NORMAL] == 1) & (table[..., TANGENTIAL] == 1)).ravel()
        groups = len(self._is_diffuse) * math.prod(self._splits) * self._slots
        self._memory = like.new_zeros(groups, 2)
        self._generator = np.random.default_rng(int(plan.model.key))

    def of(self, hits: Log) -> Groups:
        grid, tags, values = self._plan.grid, hits.tags.cpu().numpy(), hits.values.cpu().numpy()
        group = row = tags[:, CELL] * len(self._plan.names) + tags[:, SPECIES]
        for axis, splits in enumerate(self._splits):
            if splits > 1:
                x = values[:, axis - len(grid.cells)] / grid.spacing[axis]
                group = group * splits + (x * splits).astype(np.int32) % splits
        if self._slots > 1:
            slot = (values[:, TIME_LEFT] * (self._slots / self._plan.model.dt)).astype(np.int32)
            group = group * self._slots + slot.clip(0, self._slots - 1)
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
