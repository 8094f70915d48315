"""The scores of what a boundary draws from its own equilibrium: velocities and internal energies.

Their log density is linear in a few sums over the hits. So those are kept for each row of the
boundaries' table, and differentiated once.
"""

import numpy as np
import torch
from torch import Tensor

from ...._physics.collision import dot
from ...._physics.molecules import log_partition
from ...events.each import vector
from ...events.log import ENTERED, KIND, REDRAWN, REEMITTED, Log, around_hits
from ...run.layout import MODES
from ...run.plan import Plan
from ...walls import maxwell, reservoir
from ...walls.table import DENSITY, DRIFT, MODEL, OPEN, THERMAL, VARIANCE
from .hits import rows_of, table_of

# The sums: of the baselines, and then of the advantages times 1, v and |v|². For each mode, of the
# advantages of the hits that drew it anew, and of those times its energy.
_BASELINE, _COUNT, _MOMENTUM, _SQUARES, _REDRAWN, _ENERGY, _SUMS = 0, 1, 2, 5, 6, 8, 10


class ThermalScores:
    def __init__(self, plan: Plan, is_maxwellian: np.ndarray) -> None:
        """It scores the velocities of those rows only."""
        self._plan, self._is_maxwellian = plan, is_maxwellian
        self._sums = np.zeros((_SUMS, len(is_maxwellian)))

    def add(self, log: Log, found: Tensor) -> None:
        model, tags, row = self._plan.model, log.tags.numpy(), rows_of(self._plan, log)
        is_drawn = (tags[:, KIND] == REEMITTED) | (tags[:, KIND] == ENTERED)
        psi, baseline = np.array(found.numpy().T, np.float64, order="C")
        after = np.array(around_hits(log.values.numpy(), model.layout)[1].T, np.float64, order="C")
        drawn, v = (psi - baseline) * is_drawn, after[:3]
        weights = [baseline * is_drawn, drawn, *(drawn * v), drawn * (v * v).sum(0)]
        if model.molecules.present:
            redrawn = (psi - baseline) * (tags[:, REDRAWN] >> np.arange(2)[:, None] & 1)
            weights += [*redrawn, redrawn[0] * after[MODES], redrawn[1] * after[MODES + 1 :].sum(0)]
        for total, weight in zip(self._sums, weights, strict=False):
            total += np.bincount(row, weight, len(total))

    def add_slopes(self, gradient: Tensor) -> None:
        """To that by the table."""
        rows = np.flatnonzero(self._sums.any(0))
        numbers = torch.from_numpy(table_of(self._plan)[rows])
        with torch.enable_grad():
            worth = self._worth(rows, numbers.requires_grad_().T)
            gradient[torch.from_numpy(rows)] += torch.autograd.grad(worth, numbers)[0]

    def _worth(self, rows: np.ndarray, wall: Tensor) -> Tensor:
        gas, sums = self._plan.model.molecules, torch.from_numpy(self._sums[:, rows])
        element, species = np.divmod(rows, len(self._plan.names))
        baseline, count = sums[_BASELINE], sums[_COUNT]
        drift, variance, is_open = vector(wall, DRIFT), wall[VARIANCE], wall[MODEL] == OPEN
        squares = sums[_SQUARES] + dot(drift, count * drift - 2 * vector(sums, _MOMENTUM))

        # A wall returns what arrives, and a reservoir sends its own flux. There, the baseline
        # meets only the number that enter, which has far less noise.
        normal = torch.from_numpy(self._plan.surface.normal[element].T)
        entering = reservoir.log_maxwellian(count, squares, variance)
        entering = entering + (count + baseline) * wall[DENSITY].where(is_open, 1).log()
        entering = entering + baseline * reservoir.log_flux(normal, drift, variance)
        velocities = entering.where(is_open, maxwell.log_density_of_all(count, squares, variance))
        worth = velocities[torch.from_numpy(self._is_maxwellian[rows])].sum()
        if not gas.present:
            return worth
        thermal, redrawn = wall[THERMAL : THERMAL + 2].T, sums[_REDRAWN:_ENERGY].T
        modes = torch.from_numpy(gas.freedom[species]), torch.from_numpy(gas.quanta[species])
        return worth - (sums[_ENERGY:].T / thermal + redrawn * log_partition(*modes, thermal)).sum()
