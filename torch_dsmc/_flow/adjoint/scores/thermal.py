"""The scores of what a face draws from its own equilibrium: diffuse hits, and entries.

Their log density is linear in a few sums over the hits. So those are kept for each face cell and
species, and differentiated once.
"""

import numpy as np
import torch
from torch import Tensor

from ...._physics.likelihoods import log_flux, log_maxwellian
from ...._physics.molecules import Traits, log_partition
from ...._support.tensors import components
from ...geometry.faces import (
    COLUMNS,
    DENSITY,
    NORMAL,
    OPEN,
    TANGENTIAL,
    THERMAL,
    VARIANCE,
    inward_normals,
)
from ...run.plan import Plan
from ...run.problem import CELL, ENTERED, HIT_STATES, KIND, REEMITTED, SPECIES, Log


class ThermalScores:
    def __init__(self, plan: Plan) -> None:
        self._plan, table, tracked = plan, plan.values.surroundings, plan.tracked
        # The rest have a velocity that remembers the old one, or must be scored as if it did.
        is_diffuse = (table[..., NORMAL] == 1) & (table[..., TANGENTIAL] == 1)
        self.is_maxwellian = is_diffuse & ~(tracked.normal | tracked.tangential)[:, None]
        # Of the baselines; then of the advantages times 1, v, |v|²/2 and both internal energies.
        self._sums = np.zeros((8, is_diffuse.size))

    def add(self, log: Log, found: Tensor) -> None:
        plan, tags, size = self._plan, log.tags.numpy(), 3 + self._plan.model.molecules.columns
        is_drawn = (tags[:, KIND] == REEMITTED) | (tags[:, KIND] == ENTERED)
        row = tags[:, CELL].astype(np.int64) * len(plan.names) + tags[:, SPECIES]
        psi, baseline = np.array(found.numpy().T, np.float64, order="C") * is_drawn
        states = log.values.numpy()[:, HIT_STATES + size : HIT_STATES + 2 * size]
        after, advantage = np.array(states.T, np.float64, order="C"), psi - baseline
        terms = [*after[:3], (after[:3] ** 2).sum(0) / 2]
        terms += [after[3], after[4:].sum(0)] if size > 3 else []
        weights = baseline, advantage, *(advantage * term for term in terms)
        for total, weight in zip(self._sums, weights, strict=False):
            total += np.bincount(row, weight, len(total))

    def add_slopes(self, gradient: Tensor) -> None:
        """To that by the table of the surroundings, with a row for each face cell and species."""
        rows = np.flatnonzero(self._sums.any(0))
        numbers = torch.from_numpy(self._plan.values.surroundings.reshape(-1, COLUMNS)[rows])
        with torch.enable_grad():
            worth = self._worth(rows, numbers.requires_grad_())
            gradient[torch.from_numpy(rows)] += torch.autograd.grad(worth, numbers)[0]

    def _worth(self, rows: np.ndarray, numbers: Tensor) -> Tensor:
        faces, gas = self._plan.model.faces, self._plan.model.molecules
        place, species = np.divmod(rows, len(self._plan.names))
        sums = torch.from_numpy(self._sums[:, rows])
        baseline, count, kinetic, energies = sums[0], sums[1], sums[5], sums[6:].T
        drift, variance = components(numbers[:, :3]), numbers[:, VARIANCE]
        flux = log_flux(components(torch.from_numpy(inward_normals(faces)[place])), drift, variance)
        velocities = log_maxwellian(count, components(sums[2:5].T), kinetic, drift, variance)

        # A wall returns what arrives, and a reservoir sends its own flux. There, the baseline
        # meets only the number that enter, which has far less noise.
        is_open = torch.from_numpy(faces.kinds[faces.face_of[place]] == OPEN)
        log_density = numbers[:, DENSITY].where(is_open, 1).log()
        number = ((count + baseline) * log_density + baseline * flux).where(is_open, -count * flux)
        worth = (velocities + number)[torch.from_numpy(self.is_maxwellian.ravel()[rows])].sum()
        if not gas.columns:
            return worth
        traits = Traits(gas, *(torch.from_numpy(x[species]) for x in gas[:2]))
        thermal = numbers[:, THERMAL : THERMAL + 2]
        return worth - (energies / thermal + count[:, None] * log_partition(traits, thermal)).sum()
