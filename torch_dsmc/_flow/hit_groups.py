"""Sort hits into the groups within which a diffuse wall lets ψ forget."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import upload
from .census import Census
from .faces import NORMAL, TANGENTIAL
from .plan import Plan
from .problem import CELL, KIND, REEMITTED, SPECIES, TIME_LEFT, Groups, Log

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
        self._forgets = ((table[..., NORMAL] == 1) & (table[..., TANGENTIAL] == 1)).ravel()
        groups = len(self._forgets) * math.prod(self._splits) * self._slots
        self._memory = like.new_zeros(groups, 2)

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
        forgets = self._forgets[row] & (tags[:, KIND] == REEMITTED)
        on_device = upload(group, self._like, torch.int32), upload(forgets, self._like, torch.bool)
        return Groups(*on_device, self._memory)
