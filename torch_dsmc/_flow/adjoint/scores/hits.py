"""Logged hits beside the numbers of their walls, in float64 on the host."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ...._physics.collision import Vector
from ...events.each import row_of, vector
from ...events.log import ELEMENT, KIND, REDRAWN, REEMITTED, SPECIES, Log, around_hits
from ...geometry.surface import into_frame, three_vectors
from ...run.plan import Plan
from ...walls import MODELS
from ...walls.table import COLUMNS, DRIFT, MODEL, SHARES, VARIANCE


class Hits:
    """The chosen ones of a log. Tensors have a column for each."""

    def __init__(self, plan: Plan, log: Log, chosen: np.ndarray) -> None:
        self.index = torch.from_numpy(np.flatnonzero(chosen))
        self.log = log = Log(*(part.index_select(0, self.index) for part in log))
        self.element, self.species = log.tags[:, ELEMENT].long(), log.tags[:, SPECIES].long()
        self.row = self.element * len(plan.names) + self.species
        states = around_hits(log.values, plan.model.layout)[:2]
        self.before, self.after = (state.T.double().contiguous() for state in states)
        self.frame = three_vectors(row_of(torch.from_numpy(plan.surface.frame), self.element))
        self.wall = row_of(torch.from_numpy(table_of(plan)), self.row)

    def as_seen_by(self, wall: Tensor) -> tuple[Vector, Vector, Tensor, Vector]:
        """The arguments of a wall model's `log_density`, for these numbers."""
        relative = (state[:3] - vector(wall, DRIFT) for state in (self.before, self.after))
        v, outcome = (into_frame(self.frame, each) for each in relative)
        return v, outcome, wall[VARIANCE], vector(wall, SHARES)


def table_of(plan: Plan) -> np.ndarray:
    return plan.values.surroundings.reshape(-1, COLUMNS)


def rows_of(plan: Plan, log: Log) -> np.ndarray:
    """Each hit's, in that table."""
    tags = log.tags.numpy()
    return tags[:, ELEMENT].astype(np.int64) * len(plan.names) + tags[:, SPECIES]


def each_model(plan: Plan) -> Iterator[tuple[ModuleType, np.ndarray]]:
    """With the rows of the table that follow it."""
    for number, model in enumerate(MODELS.values()):
        yield model, table_of(plan)[:, MODEL] == number


def is_diffuse(plan: Plan) -> np.ndarray:
    """For each row: whether what it sends out is drawn from an equilibrium."""
    found, shares = np.ones(len(table_of(plan)), bool), vector(table_of(plan).T, SHARES)
    for model, own in each_model(plan):
        found &= ~own | model.is_diffuse(shares)
    return found


def forgetful(plan: Plan, log: Log, generator: np.random.Generator) -> np.ndarray:
    """Whether each hit's outcome owes nothing to what arrived. It may be so by chance only."""
    tags, row = log.tags.numpy(), rows_of(plan, log)
    forgets, remembers = tags[:, KIND] == REEMITTED, ~is_diffuse(plan)
    if plan.model.molecules.present:
        modes = (plan.model.molecules.has_mode @ [1, 2])[tags[:, SPECIES]]
        forgets &= tags[:, REDRAWN] & modes == modes
    for model, own in each_model(plan):
        if (own & remembers).any() and (unsure := forgets & (own & remembers)[row]).any():
            hits = Hits(plan, log, unsure)
            chance = model.chance_to_forget(*hits.as_seen_by(hits.wall)).numpy()
            forgets[unsure] = generator.random(len(chance)) < chance
    return forgets
