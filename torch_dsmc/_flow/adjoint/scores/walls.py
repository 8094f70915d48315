"""The scores of a hit's choices, and of what a wall model re-emits.

A hit makes three choices: whether to re-emit, and whether to draw each mode anew. Near 0 or 1, the
other outcome of one is too rare to have a score, and so is a model's near where it has no spread.
There, g is fitted over what leaves the wall, and evaluated on outcomes that might have been.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from ...._support.warnings import GradientWarning
from ...events.each import vector
from ...events.hits import meet
from ...events.internal import thermalise
from ...events.log import KIND, REDRAWN, REEMITTED, Log
from ...run.layout import MODES
from ...run.plan import Numbers, Plan
from ...run.problem import as_tensors
from ...walls import reemit
from ...walls.table import ACCOMMODATION, COLUMNS, DRIFT, MODEL, REDRAWS, SHARES, THERMAL, VARIANCE
from .hits import Hits, each_model, is_diffuse, rows_of, table_of
from .thermal import ThermalScores
from .wall_fit import WallFit

# Within this of an end where the outcome becomes certain, a coefficient's gradient uses the fit.
_NEAR_END = 0.12

# A rare outcome corrects the fit with at most this weight.
_HEAVIEST = 20.0

# Of the differences on the fit, which have no noise to amplify.
_STEP = 0.002

# Beyond this squared distance in the fit's own metric, an outcome is out of the fit's reach.
_REACH = 150.0

# The choices are the two modes and this one. Each has its chance in these columns of the table.
_REEMITS = 2
_COLUMNS_OF_CHOICES = [REDRAWS, REDRAWS + 2], [REDRAWS + 1, REDRAWS + 3], [ACCOMMODATION]


class WallScores:
    def __init__(self, plan: Plan, generator: torch.Generator) -> None:
        self._plan, self._generator, table = plan, generator, table_of(plan)
        self._gas = as_tensors(plan.model.molecules, torch.from_numpy(table))
        tracked = plan.tracked.copy()
        tracked[..., REDRAWS:SHARES] &= np.tile(plan.model.molecules.has_mode, 2)
        self._tracked = tracked = tracked.reshape(-1, COLUMNS)

        self._by_fit = np.zeros_like(tracked)
        self._by_fit[:, ACCOMMODATION:SHARES] = _near_an_end(table[:, ACCOMMODATION:SHARES], 0, 1)
        for model, own in each_model(plan):
            for column, ends in enumerate(model.SHARES.values(), SHARES):
                self._by_fit[own, column] = _near_an_end(table[own, column], *ends)
        self._by_fit &= tracked
        self._distances = np.zeros((len(_COLUMNS_OF_CHOICES), 2))

        shapes_law = tracked[:, :MODEL].any(1) | tracked[:, SHARES:].any(1)
        is_maxwellian = is_diffuse(plan) & ~tracked[:, SHARES:].any(1)
        self._by_model = shapes_law & ~is_maxwellian
        self._thermal = ThermalScores(plan, is_maxwellian) if shapes_law.any() else None

    def add(self, log: Log, found: Tensor, sums: Numbers) -> None:
        plan, gradient, tags = self._plan, sums.surroundings.view(-1, COLUMNS), log.tags.numpy()
        row, advantage = rows_of(plan, log), found[:, 0].double() - found[:, 1]
        if self._thermal:
            self._thermal.add(log, found)
        for model, own in each_model(plan):
            if (own & self._by_model).any():
                hits = Hits(plan, log, (own & self._by_model)[row] & (tags[:, KIND] == REEMITTED))
                with torch.enable_grad():
                    log_density = model.log_density(*hits.as_seen_by(hits.wall.requires_grad_()))
                    (slopes,) = torch.autograd.grad(advantage[hits.index] @ log_density, hits.wall)
                gradient.T.index_add_(1, hits.row, slopes.masked_fill(self._uses_fit(hits), 0))

        by_score = self._tracked & ~self._by_fit
        for choice, columns in enumerate(_COLUMNS_OF_CHOICES):
            if by_score[:, columns].any():
                column, is_made = _choice(choice, tags)
                entry = row * COLUMNS + column
                chosen = by_score.ravel()[entry]
                chance, scored = table_of(plan).ravel()[entry[chosen]], advantage.numpy()[chosen]
                slopes = torch.from_numpy(scored / (chance - ~is_made[chosen]))
                gradient.view(-1).index_add_(0, torch.from_numpy(entry[chosen]), slopes)

        if self._by_fit.any() and (chosen := np.take(self._by_fit.any(1), row)).any():
            hits = Hits(plan, log, chosen)
            self._add_by_fit(hits, advantage[hits.index], gradient)

    def _uses_fit(self, hits: Hits) -> Tensor:
        return torch.from_numpy(self._by_fit)[hits.row].T

    def _add_by_fit(self, hits: Hits, advantage: Tensor, gradient: Tensor) -> None:
        boundary = torch.from_numpy(self._plan.surface.boundary)[hits.element]
        whole = boundary * len(self._plan.names) + hits.species
        fit = WallFit(hits.after.T, advantage, whole, hits.row, hits.log.when)
        uses_fit, slopes = self._uses_fit(hits), torch.zeros_like(hits.wall)
        for choice, columns in enumerate(_COLUMNS_OF_CHOICES):
            if uses_fit[columns].any():
                own_column, is_made = map(torch.from_numpy, _choice(choice, hits.log.tags.numpy()))
                value, distance = fit.at(self._otherwise(hits, choice, is_made).T)
                self._distances[choice] += distance * len(value), len(value)
                score = 1 / (hits.wall.gather(0, own_column[None])[0] - 1 * ~is_made)
                correction = (advantage - fit.fitted) * score.clamp(-_HEAVIEST, _HEAVIEST)
                gain = (fit.fitted - value) * (2 * is_made - 1) + correction
                slopes.scatter_(0, own_column[None], gain[None])
        for model, own in each_model(self._plan):
            for column, ends in enumerate(model.SHARES.values(), SHARES):
                if (is_own := torch.from_numpy(own)[hits.row] & uses_fit[column]).any():
                    slope = self._slope_on_fit(hits, fit, column, ends, is_own)
                    slopes[column] = slope.where(is_own, slopes[column])
        gradient.T.index_add_(1, hits.row, slopes.where(uses_fit, 0))

    def _otherwise(self, hits: Hits, choice: int, is_made: Tensor) -> Tensor:
        """The outcomes if that choice had gone the other way."""
        each = torch.arange(len(is_made), device="cpu")
        keys = torch.randint(2**62, each.shape, device="cpu", generator=self._generator)
        if choice == _REEMITS:
            rows, wall = hits.before.clone(), hits.wall.clone()
            wall[ACCOMMODATION] = ~is_made
            meet(self._gas, wall, hits.frame, rows, each, hits.species, keys)
            return rows
        rows, own = hits.after.clone(), slice(MODES + choice, None if choice else MODES + 1)
        rows[own] = hits.before[own]
        thermal = hits.wall[THERMAL + choice]
        thermalise(self._gas, rows, each, hits.species, choice, ~is_made, thermal, keys)
        return rows

    def _slope_on_fit(
        self, hits: Hits, fit: WallFit, column: int, ends: tuple[float, float], chosen: Tensor
    ) -> Tensor:
        """By a model's own coefficient, from outcomes at two values of it with the same noise."""
        noise = torch.randn(
            4, len(chosen), dtype=torch.float64, device="cpu", generator=self._generator
        )
        change, step = torch.zeros_like(noise[0]), torch.zeros_like(noise[0])
        for sign in (1, -1):
            wall = hits.wall.clone()
            wall[column] = (wall[column] + sign * _STEP).clamp(*ends).where(chosen, wall[column])
            step += sign * wall[column]
            law = hits.frame, vector(wall, DRIFT), wall[VARIANCE], vector(wall, SHARES)
            for each in (noise, -noise):  # The pair cancels what goes as √step.
                outcome = torch.stack(
                    tuple(reemit(wall[MODEL], hits.before[:3], *law, each.unbind()))
                )
                change += sign / 2 * fit.at(torch.cat([outcome, hits.after[3:]]).T)[0]
        return (change / step).where(hits.log.tags[:, KIND] == REEMITTED, 0)

    def finish(self, sums: Numbers) -> None:
        if self._thermal:
            self._thermal.add_slopes(sums.surroundings.view(-1, COLUMNS))
        if (self._distances[:, 0] > _REACH * self._distances[:, 1]).any():
            warnings.warn(
                "A wall's accommodation is so near 0 or 1 that one outcome hardly occurs, and the "
                "gas that arrives is so unlike the wall's own that its effect had to be "
                "extrapolated. That gradient may be biased. Take it between 0.15 and 0.85, or use "
                "differences.",
                GradientWarning,
                stacklevel=2,
            )


def _near_an_end(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values < low + _NEAR_END) | (values > high - _NEAR_END)


def _choice(choice: int, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each hit, the column of that choice's chance, and whether it was made."""
    reemits = tags[:, KIND] == REEMITTED
    if choice == _REEMITS:
        return np.full(len(tags), ACCOMMODATION), reemits
    return REDRAWS + choice + 2 * reemits.astype(np.int64), tags[:, REDRAWN] >> choice & 1 == 1
