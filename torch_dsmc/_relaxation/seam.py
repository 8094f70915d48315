"""What the time loops and a backend tell each other. `problem` explains B, N, S and C."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._physics.packing import Values
from .problem import Problem
from .record import Record

# Where the score weight W of a collision comes from.
NO_SCORE = 0  # it is not needed
FITTED = 1  # a polynomial potential, fitted to gamma in this round
REFINED = 2  # `Backend.refined_weights`
OWN = 3  # the pair's own gamma
FROM_PHI = 4  # the final values of phi, under the estimators "paper" and "exact"


class Plan(NamedTuple):
    """One round. Speeds are in `Gas.unit`."""

    pairs: np.ndarray  # (B, C) pairs to draw
    first_places: np.ndarray  # (B, C, 2) of each side, in its species' shuffle
    gain: np.ndarray  # (B, C) a pair is accepted with the chance gain·rate
    top_speed2: np.ndarray  # (B, C) a pair whose |u|² is above this breaks the majorant
    majorant: np.ndarray  # (B, C) of a rate that the user's function gives
    log_peak: np.ndarray  # (B, C) a table's rate counts relative to exp of this
    radius: np.ndarray  # (B, S) the plan holds while no particle is further from the centre


class Outcome(NamedTuple):
    """Of one or more rounds."""

    real: np.ndarray  # (rounds, B, C) real collisions
    record: Record | None
    reach: np.ndarray  # (B, S) in `Gas.unit`; where above `Plan.radius`, the new bound
    too_fast: int = 0  # pairs that broke the majorant
    fastest: float = 0.0  # the largest speed among them
    outside: np.ndarray | int = 0  # (C,) real collisions at speeds that their table does not cover


class Weights(NamedTuple):
    """How to find W for the collisions of a record."""

    source: np.ndarray  # (rounds, B, C) one of the five above
    refined: Tensor | None = None  # (n,) W / `Gas.unit`, where the source is REFINED


@dataclass
class Adjoint:
    """The state of a backward pass, which backends update in place."""

    v: Tensor  # (B·N, d)
    gamma: Tensor  # (B·N, d)
    psi: Tensor | None  # (B·N,) what W is made of where its source is FROM_PHI
    anisotropic: np.ndarray  # (B, C) 1.0 where B~ applies
    coefficient_sums: np.ndarray | None  # (B, C, 4) of `collision.coefficient_terms`, if needed
    law_tensors: tuple[Tensor, ...] = ()  # what a user's functions read; `.grad` gathers theirs
    table_sums: Values | None = None  # the gradient of the tables' values, float64 arrays
    rewinds_v: bool = False  # if not, v is only read
    held_sums: Any = None  # what a backend keeps on its device, so as not to wait in each call

    def settle(self) -> None:
        """Call this before reading the sums."""
        if self.held_sums is not None:
            self.held_sums.hand_over(self)
            self.held_sums = None


class Backend(Protocol):
    """The packages `torch`, `fused`, `triton` and `rule`. States have shape (B·N, d)."""

    def empty(self, shape: tuple[int, ...], like: Tensor) -> Tensor: ...

    def group(self, labels: Tensor, species_count: int) -> tuple[np.ndarray, Tensor | None]:
        """`Gas.sizes` and `Problem.order`, from valid labels of shape (B, N)."""

    def load(
        self, state: Tensor, v0: Tensor, centre: np.ndarray, labels: Tensor | None, species: int
    ) -> np.ndarray:
        """Copy v0 into state; return each species' largest distance from the centre."""

    def advance(
        self, problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
    ) -> Outcome:
        """Run the plan at least once and at most `repeats` times, while its radius holds."""

    def rewind(self, problem: Problem, state: Adjoint, record: Record, weights: Weights) -> None:
        """Undo the record's collisions, and take gamma back through them."""

    def misfit(self, problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
        """The share of gamma's variance that the fitted potential leaves, shape (B, S)."""

    def refined_weights(self, problem: Problem, state: Adjoint, record: Record) -> Tensor:
        """W / `Gas.unit` of one round, as `potential.refined` describes it."""
