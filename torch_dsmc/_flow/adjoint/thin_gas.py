"""Gradients by gas that is too thin to have particles, from weightless molecules in its place.

They enter through a thin reservoir as if it were denser, and `fill` puts some in thin cells.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload
from ..._support.warnings import GradientWarning
from ..run.census import Census
from ..run.plan import Numbers, Plan, inflow
from ..run.problem import Backend, State
from ..walls.table import COLUMNS, DENSITY, DRIFT, MODEL, OPEN
from . import tuning
from .earnings import Earnings
from .scores.hits import rows_of
from .scores.thermal import ThermalScores
from .sweep import Fits
from .weightless import Weightless


def thin_reservoirs(plan: Plan, census: Census, goes_on: bool) -> np.ndarray:
    """Which elements and species (F, S) need a gradient that their own particles cannot give.

    `goes_on` says that the loss depends on the last particles. Weightless molecules miss that part,
    so then even a few real particles are better.
    """
    table, face = plan.values.surroundings, plan.surface.boundary
    density, at_rest = table[..., DENSITY], table.copy()
    at_rest[..., DRIFT : DRIFT + 3] = 0  # A stream that leaves sends few back, but is not thin.
    each_step = inflow(at_rest, plan.surface, plan.mesh, plan.model.dt)
    entering = np.maximum(each_step, plan.model.candidates) * plan.steps
    in_box = census.particles * plan.weight / plan.mesh.volume.sum()
    through_face = np.zeros((face.max(initial=0) + 1, len(plan.names)))
    np.add.at(through_face, face, entering)
    share = tuning.TRACE_SHARE if goes_on else tuning.THIN_SHARE
    is_thin = density <= share * max(in_box, density.max(initial=0))
    is_thin &= entering < tuning.THIN_ELEMENT
    is_thin |= (through_face[face] < tuning.THIN_FACE) & (not goes_on)
    is_wanted = plan.tracked[..., DENSITY] | (plan.tracked.any(-1) & (density > 0))
    return is_thin & is_wanted & (table[..., MODEL] == OPEN) & (plan.steps > 0)


class ThinGas:
    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        census: Census,
        fits: Fits,
        thin: np.ndarray,
        first: State,
        earnings: Earnings,
    ) -> None:
        self._plan, self._thin = plan, thin
        self._table = table = plan.values.surroundings.copy()
        table[..., DENSITY] = self._thin
        candidates = inflow(table, plan.surface, plan.mesh, plan.model.dt)
        density = _density_for(plan, census, candidates.sum()) if candidates.any() else 0.0
        table[..., DENSITY] *= density

        (rows, species), like = plan.thin_start, first.rows
        crowd = State(first.step, upload(rows, like), upload(species, like, torch.int32))
        self.molecules = Weightless(plan, backend, fits, crowd, candidates * density)
        self.molecules.live(first, earnings)
        self._has_fit = census.counts.real > 0

    def replace_gradients(self, gradients: Numbers, final: Tensor) -> None:
        """Once their worth is whole. `final` is ψ at the end; all are in the same unit."""
        plan, worth = self._plan, self.molecules.worth
        started, entered = worth.tensor_split([len(plan.values.thin_weight)])
        if gradients.thin_weight is not None:
            gradients.thin_weight.copy_(started / plan.weight)
        if len(entered) and gradients.surroundings is not None:
            thin = torch.from_numpy(self._thin)
            gradients.surroundings[thin] = self._slopes(entered)[thin]

        unknown = len(self.molecules.alive) * final.abs().sum() / max(len(final), 1)
        if unknown > tuning.STEADY_SHARE * worth.abs().sum():
            _warn(
                "what it adds to the run's last particles. Take the loss from this run's fields "
                "and walls, and not from its particles or a later run"
            )
        if not self._has_fit and self.molecules.collisions > tuning.STEADY_SHARE * len(worth):
            _warn("what it does to a gas that has no collisions of its own. Make that gas denser")

    def _slopes(self, worth: Tensor) -> Tensor:
        """By the boundaries' table, from the scores of an ordinary reservoir."""
        plan, entries = self._plan, self.molecules.entries
        row = torch.from_numpy(rows_of(plan, entries))
        others = torch.bincount(row, worth)[row] - worth
        baseline = others / (torch.bincount(row)[row] - 1).clamp_min(1)
        denser = replace(plan, values=plan.values._replace(surroundings=self._table))
        scores = ThermalScores(denser, self._thin.ravel())
        scores.add(entries, torch.stack([worth, baseline], 1))
        slopes = torch.zeros(self._table.shape, dtype=torch.float64, device="cpu")
        scores.add_slopes(slopes.view(-1, COLUMNS))
        # The loss is linear in so thin a gas, so its other slopes shrink with its density.
        share = plan.values.surroundings[..., DENSITY, None] / self._table[..., DENSITY].max()
        return slopes * torch.from_numpy(np.where(np.arange(COLUMNS) == DENSITY, 1, share))


def _density_for(plan: Plan, census: Census, each_step: float) -> float:
    """That would fill the box with a crowd of them, or let it in before the end of a short run.

    `each_step` so many enter at unit density.
    """
    least, most = tuning.CROWDS
    crowd = np.clip(tuning.WEIGHTLESS_MOVES / plan.steps, least, max(most, census.particles))
    in_box = (plan.mesh.volume / plan.mesh.weight).sum()
    return crowd / min(in_box, each_step * plan.steps)


def _warn(missing: str) -> None:
    warnings.warn(
        "A reservoir or a start is too thin to have particles in some place, and its gradient "
        f"there leaves out {missing}; or raise its density.",
        GradientWarning,
        stacklevel=2,
    )
