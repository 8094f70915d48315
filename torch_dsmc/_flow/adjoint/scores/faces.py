"""The scores of a wall's accommodation, and of what it re-emits.

Near the end of its range, an accommodation coefficient's other outcome is too rare to have a
score. There, g is fitted over what leaves the wall, and evaluated on outcomes that might have been.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._physics import likelihoods, walls
from ...._physics.molecules import ROTATION, VIBRATION, Traits, thermalise
from ...._support.tensors import components
from ...._support.warnings import GradientWarning
from ...geometry.faces import (
    ACCOMMODATION,
    COLUMNS,
    NORMAL,
    TANGENTIAL,
    THERMAL,
    VARIANCE,
    inward_normals,
)
from ...run.plan import Numbers, Plan
from ...run.problem import CELL, HIT_STATES, KIND, LEFT, REEMITTED, SPECIES, SPECULAR, Log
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


class _Hits:
    """Some hits, with the numbers of their face cells."""

    def __init__(self, plan: Plan, log: Log, found: Tensor, chosen: np.ndarray) -> None:
        index = torch.from_numpy(np.flatnonzero(chosen))
        self.log = log = Log(*(part.index_select(0, index) for part in log))
        self.count, size = len(index), 3 + plan.model.molecules.columns
        self.place, self.species = log.tags[:, CELL].long(), log.tags[:, SPECIES].long()
        self.row = self.place * len(plan.names) + self.species
        states = log.values[:, HIT_STATES : HIT_STATES + 2 * size].double()
        self.before, self.after = states[:, :size], states[:, size:]
        psi, baseline = found.index_select(0, index).double().unbind(1)
        self.advantage = psi - baseline
        normals = torch.from_numpy(inward_normals(plan.model.faces).T.copy())
        self.inward: Any = normals.index_select(1, self.place).unbind()
        table = torch.from_numpy(plan.values.surroundings.reshape(-1, COLUMNS).T.copy())
        self.numbers = table.index_select(1, self.row)
        gas = plan.model.molecules
        self.traits = Traits(gas, *(torch.from_numpy(x)[self.species] for x in gas[:2]))


class FaceScores:
    def __init__(self, plan: Plan, generator: torch.Generator) -> None:
        self._plan, self._generator, self._distances = plan, generator, np.zeros(2)
        self._thermal = ThermalScores(plan)
        table, tracked = plan.values.surroundings, plan.tracked
        share, normal, tangential = (table[..., k] for k in (ACCOMMODATION, NORMAL, TANGENTIAL))
        self._by_fit = {
            ACCOMMODATION: tracked.accommodation[:, None] & (abs(share - 0.5) > 0.5 - _NEAR_END),
            NORMAL: tracked.normal[:, None] & (normal < _NEAR_END),
            TANGENTIAL: tracked.tangential[:, None] & (abs(tangential - 1) > 1 - _NEAR_END),
        }

    def add(self, log: Log, found: Tensor, sums: Numbers) -> None:
        plan, gradient = self._plan, sums.surroundings.view(-1, COLUMNS)
        place, species, kind = (log.tags.numpy()[:, column] for column in (CELL, SPECIES, KIND))
        if plan.tracked.law.any():
            self._thermal.add(log, found)
        remembers = plan.tracked.law[:, None] & ~self._thermal.is_maxwellian
        if remembers.any() and (chosen := remembers[place, species] & (kind == REEMITTED)).any():
            self._add_lampis(_Hits(plan, log, found, chosen), gradient)

        chosen = plan.tracked.accommodation[place] & ~self._by_fit[ACCOMMODATION][place, species]
        if chosen.any():
            row = place[chosen] * len(plan.names) + species[chosen]
            share = plan.values.surroundings[..., ACCOMMODATION].ravel()[row]
            advantage = found.numpy()[chosen] @ np.array([1.0, -1.0])
            slopes = advantage / (share - (kind[chosen] == SPECULAR))
            gradient[:, ACCOMMODATION] += torch.from_numpy(np.bincount(row, slopes, len(gradient)))

        chosen = np.logical_or.reduce([*self._by_fit.values()])[place, species] & (kind != LEFT)
        if chosen.any():
            self._add_by_fit(_Hits(plan, log, found, chosen), gradient)

    def _add_lampis(self, hits: _Hits, gradient: Tensor) -> None:
        numbers: Any = hits.numbers.clone().requires_grad_()
        v, outcome = components(hits.before[:, :3]), components(hits.after[:, :3])
        with torch.enable_grad():
            columns = numbers.unbind()
            shares = (
                columns[k].where(~self._uses_fit(k, hits), columns[k].detach())
                for k in (NORMAL, TANGENTIAL)
            )
            log_chance = likelihoods.log_reemission(
                v, outcome, hits.inward, columns[:3], columns[VARIANCE], *shares
            )
            (slopes,) = torch.autograd.grad(hits.advantage @ log_chance, numbers)
        gradient.T.index_add_(1, hits.row, slopes)

    def _uses_fit(self, column: int, hits: _Hits) -> Tensor:
        return torch.from_numpy(self._by_fit[column].ravel())[hits.row]

    def _add_by_fit(self, hits: _Hits, gradient: Tensor) -> None:
        face = torch.from_numpy(self._plan.model.faces.face_of)[hits.place]
        whole = face * len(self._plan.names) + hits.species
        fit = WallFit(hits.after, hits.advantage, whole, hits.row, hits.log.when)
        v, numbers = components(hits.before[:, :3]), hits.numbers
        noise = torch.randn(
            4, hits.count, dtype=torch.float64, device="cpu", generator=self._generator
        )

        def reemitted(numbers: Any, noise: Any, energies: Tensor) -> Tensor:
            shares = numbers[NORMAL], numbers[TANGENTIAL]
            outcome = walls.reemit(v, hits.inward, numbers[:3], numbers[VARIANCE], *shares, noise)
            return torch.cat([torch.stack(outcome, 1), energies], 1)

        for column in self._by_fit:
            uses_fit = self._uses_fit(column, hits)
            if not uses_fit.any():
                continue
            if column == ACCOMMODATION:
                is_specular, share = hits.log.tags[:, KIND] == SPECULAR, numbers[column]
                mirrored = torch.cat(
                    [torch.stack(walls.reflect(v, hits.inward), 1), hits.before[:, 3:]], 1
                )
                other = reemitted(numbers, noise, self._thermalised(hits)).where(
                    is_specular[:, None], mirrored
                )
                value, distance = fit.at(other)
                self._distances += distance * hits.count, hits.count
                score = (1 / (share - 1 * is_specular)).clamp(-_HEAVIEST, _HEAVIEST)
                slopes = (fit.fitted - value) * (1 - 2 * is_specular) + (
                    hits.advantage - fit.fitted
                ) * score
            else:
                ends, slopes = [], 0 * hits.advantage
                for sign in (1, -1):
                    moved = numbers.clone()
                    moved[column] = (numbers[column] + sign * _STEP).clamp(
                        0, 1 + (column == TANGENTIAL)
                    )
                    ends.append(moved[column])
                    for mirror in (noise, -noise):  # The pair cancels what goes as √step.
                        slopes += sign / 2 * fit.at(reemitted(moved, mirror, hits.after[:, 3:]))[0]
                slopes /= ends[0] - ends[1]
            gradient[:, column].index_add_(0, hits.row, slopes * uses_fit)

    def _thermalised(self, hits: _Hits) -> Tensor:
        gas = hits.traits.gas
        if not gas.columns:
            return hits.after[:, 3:]
        shape = hits.count, gas.uniforms_for(ROTATION) + gas.uniforms_for(VIBRATION)
        uniform = 1 - torch.rand(
            shape, dtype=torch.float64, device="cpu", generator=self._generator
        )
        return thermalise(hits.traits, hits.numbers[THERMAL : THERMAL + 2].T, uniform)

    def finish(self, sums: Numbers) -> None:
        if self._plan.tracked.law.any():
            self._thermal.add_slopes(sums.surroundings.view(-1, COLUMNS))
        if self._distances[0] > _REACH * self._distances[1]:
            warnings.warn(
                "A wall's accommodation is so near 0 or 1 that one outcome hardly occurs, and the "
                "gas that arrives is so unlike the wall's own that its effect had to be "
                "extrapolated. That gradient may be biased. Take it between 0.15 and 0.85, or use "
                "differences.",
                GradientWarning,
                stacklevel=2,
            )
