"""A rough picture of a run, from a few of its states: for the advice, and to lay out the fit."""

import math

import numpy as np

from .plan import Plan
from .problem import Counts, Stepper
from .tallies import COUNT, MOMENTUM, SQUARES


class Census:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.sums, self.states, self.counts = plan.sums().cells, 0, Counts()
        # Summed over cells and states: particles, ordered pairs and ordered triples in a cell.
        self._tuples = np.zeros(3)
        self._scatter = np.zeros(2)  # of velocities within their cell, and its degrees of freedom

    def take(self, stepper: Stepper) -> None:
        sums = self._plan.sums()
        stepper.advance(0, sums)
        self.sums += sums.cells
        self.states += 1
        count = sums.cells[:, COUNT]
        n = count.reshape(-1, len(self._plan.names)).sum(1)
        self._tuples += n.sum(), (n * (n - 1)).sum(), (n * (n - 1) * (n - 2)).sum()
        self._scatter += (variance(sums.cells) * count).sum(), (count - 1).clip(0).sum()

    def include(self, other: "Census") -> None:
        """Add another run's, which was tallied about its own centre. `sums` of higher degree than
        those that give a variance keep their centres."""
        shift, sums = other._plan.model.centre - self._plan.model.centre, other.sums
        count, momentum = sums[:, COUNT, None], sums[:, MOMENTUM : MOMENTUM + 3]
        self.sums += sums
        self.sums[:, MOMENTUM : MOMENTUM + 3] += shift * count
        self.sums[:, SQUARES] += shift * (2 * momentum + shift * count)
        self.states += other.states
        self.counts = self.counts.plus(other.counts)
        self._tuples += other._tuples
        self._scatter += other._scatter

    @property
    def particles(self) -> float:
        return self._tuples[0] / self.states

    @property
    def pairs(self) -> float:
        """That share a cell."""
        return self._tuples[1] / (2 * self.states)

    @property
    def company(self) -> float:
        """The other particles in a typical particle's cell."""
        return self._tuples[1] / max(self._tuples[0], 1)

    @property
    def collisions_per_step(self) -> float:
        """Of one particle."""
        return 2 * self.counts.real / max(self.particles * self._plan.steps, 1)

    @property
    def crowding(self) -> float:
        """The density where collisions happen, over that where particles are."""
        return max(self._tuples[2] / max(self._tuples[1] * self.company, 1), 1)

    @property
    def flight(self) -> float:
        """The mean thermal speed times dt."""
        spread = self._scatter[0] / max(self._scatter[1], 1)
        return math.sqrt(8 * spread / math.pi) * self._plan.model.dt

    @property
    def mean_free_path(self) -> float:
        """Where collisions happen."""
        frequency = self.collisions_per_step * self.crowding
        return self.flight / frequency if frequency else math.inf


def variance(sums: np.ndarray) -> np.ndarray:
    """Along one axis, of the velocities in each row of tallies."""
    count = sums[..., COUNT].clip(1e-300)
    mean = sums[..., MOMENTUM : MOMENTUM + 3] / count[..., None]
    return ((sums[..., SQUARES].sum(-1) / count - (mean * mean).sum(-1)) / 3).clip(0)
