"""How large the terms of g's basis get in each patch, relative to the local equilibrium.

A few fast particles in a cold gas would carry the fit's noise far beyond its own size. Results have
shape (patches, S, degrees), and estimate a term's mean square.
"""

import numpy as np
import torch

from ..geometry.mesh import cell_at
from ..run.census import variance
from ..run.plan import Plan
from ..run.problem import State
from ..run.tallies import COUNT, MOMENTUM
from .potential import CENTRE, INVERSE_SPREAD
from .tuning import HARMLESS_HEAT

# The means of |c|^(2·degree) in equilibrium.
_MAXWELLIAN = np.array([1, 3, 15, 105, 945])

_SAMPLES_IN_PATCH = 500


def sampled(plan: Plan, states: list[State], patch: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """From the particles of some states, which may mix a hot and a cold wall's."""
    patches, species = frames.shape[:2]
    stride = sum(len(state.species) for state in states) // (_SAMPLES_IN_PATCH * patches) + 1
    rows = torch.cat([state.rows[:, ::stride] for state in states], 1).cpu().numpy()
    kinds = torch.cat([state.species[::stride] for state in states]).cpu().numpy()
    cell = cell_at(plan.mesh, torch.from_numpy(rows[plan.model.layout.columns["position"]])).numpy()
    group = patch[cell] * species + kinds
    columns = frames.reshape(patches * species, -1).T
    square = sum((rows[axis] - columns[CENTRE + axis].take(group)) ** 2 for axis in range(3))
    square *= columns[INVERSE_SPREAD].take(group) ** 2
    fourth = square * square
    powers = None, square, fourth, fourth * square, fourth * fourth
    sums = np.stack([np.bincount(group, power, patches * species) for power in powers], 1)
    return (sums / sums[:, :1].clip(1) / _MAXWELLIAN).clip(1).reshape(patches, species, -1)


def of_visitors(plan: Plan, sums: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """As if a patch were nearly as hot as the whole gas. A sample misses those ahead of a shock."""
    whole = sums.sum(0)
    mean = plan.model.centre + whole[:, MOMENTUM : MOMENTUM + 3] / whole[:, COUNT, None].clip(1)
    visitors = variance(whole) + ((frames[..., CENTRE : CENTRE + 3] - mean) ** 2).mean(-1)
    excess = (visitors * frames[..., INVERSE_SPREAD] ** 2 / HARMLESS_HEAT).clip(1, 1e4)
    return excess[..., None] ** np.arange(len(_MAXWELLIAN))
