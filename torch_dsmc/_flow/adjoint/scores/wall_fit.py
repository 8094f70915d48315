"""A fit of g over the particles that leave the walls in one segment.

At a wall, g jumps between arriving and leaving particles, so the gas's own fit does not serve.
"""

import math

import torch
from torch import Tensor

from ...._physics.molecules import by_mode
from ...._support.least_squares import solve_normal_equations
from ...events.log import STEP_SHIFT
from ...run.layout import MODES
from .. import potential
from ..basis import basis, grouped_gram

# A face's fit is made anew for each stretch of time with about so many hits.
_HITS_IN_STRETCH = 3000


class WallFit:
    """One fit for each face and species in each stretch of time; then one of the rest in each cell.

    `whole` numbers a hit's face and species, and `local` its face cell and species.
    """

    def __init__(
        self, states: Tensor, values: Tensor, whole: Tensor, local: Tensor, when: Tensor
    ) -> None:
        self._whole, local = (torch.unique(x, return_inverse=True)[1] for x in (whole, local))
        self._counts = torch.bincount(self._whole).double()
        self._frames = self._frames_of(states)[self._whole]
        self._terms = potential.LEADING_TERMS + potential.RICH_TERMS
        self._terms += potential.MOLECULE_TERMS * (states.shape[1] > 3)
        terms, ones = basis(self._frames, states, self._terms), torch.ones_like(values)
        # The mean Gram matrix of a face is the unit that ridges are counted in.
        identity = torch.eye(self._terms, dtype=torch.float64, device="cpu")
        wholes = len(self._counts)
        stretches = max(len(values) // (wholes * _HITS_IN_STRETCH), 1)
        step = when >> STEP_SHIFT
        timed = self._whole * stretches + step * stretches // (int(step.max()) + 1)
        gram = grouped_gram(terms, ones, timed, wholes * stretches)
        self._metric = (
            gram.view(wholes, stretches, *identity.shape).sum(1) / self._counts[:, None, None]
        )
        self._metric += (1e-4 + 0.1 / self._counts[:, None, None]) * identity

        self.fitted, self._levels = torch.zeros_like(values), []
        levels = [(timed, gram, 1.0)]
        if int(local.max()) >= wholes:
            levels.append((local, grouped_gram(terms, ones, local, int(local.max()) + 1), 10.0))
        for group, gram, ridge in levels:
            owner = group.new_zeros(len(gram)).index_put_((group,), self._whole)
            right = terms.new_zeros(len(gram), self._terms)
            right.index_add_(0, group, terms * (values - self.fitted)[:, None])
            coefficients = solve_normal_equations(gram + ridge * self._metric[owner], right)[group]
            self.fitted += (terms * coefficients).sum(1)
            self._levels.append(coefficients)
        self._coefficients = sum(self._levels)

    def _mean(self, values: Tensor) -> Tensor:
        totals = values.new_zeros(len(self._counts), values.shape[1])
        return totals.index_add_(0, self._whole, values) / self._counts[:, None]

    def _frames_of(self, states: Tensor) -> Tensor:
        columns = torch.cat(
            [states[:, :3], states[:, 3:4].sum(1, True), states[:, 4:].sum(1, True)], 1
        )
        mean = self._mean(columns)
        variance = self._mean((columns - mean[self._whole]).square())
        variance = torch.cat([variance[:, :3].mean(1, keepdim=True), variance[:, 3:]], 1)
        inverse = variance.rsqrt().where(variance > 0, 0)
        return torch.cat([mean[:, :3], inverse[:, :1], mean[:, 3:], inverse[:, 1:]], 1)

    def at(self, states: Tensor) -> tuple[Tensor, float]:
        """g at another outcome of each hit, and how far their mean lies from the fitted ones."""
        terms = basis(self._frames, states, self._terms)
        mean = self._mean(terms)
        distances = (mean * solve_normal_equations(self._metric, mean)).sum(1)
        distance = float(distances @ self._counts) / len(states)
        # The fit is blind to an energy that was the same in all of its hits.
        means, inverse = self._frames[:, potential.MODE_MEAN :].tensor_split(2, 1)
        is_blind = ((inverse == 0) & (by_mode(states[:, MODES:]) != means)).double().mean() > 0.01
        return (terms * self._coefficients).sum(1), math.inf if is_blind else distance
