"""What the solver, the schedule and the backends tell each other.

B is the number of batch members, N of particles in each, S of species, and C = S(S + 1)/2 of
channels: unordered pairs of species. A round draws disjoint pairs in every channel and collides
some of them; a step is one round unless it has to be split.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._compile.fallback import Backends
from .._physics.law import Law, LawFactory, Table
from .._physics.packing import Tables, Values
from .._support.random import ROUNDS_PER_STEP
from .._support.tensors import upload
from .timeline import Timeline


@dataclass(frozen=True)
class StepInfo:
    """What `on_step` receives after each step. Counts are summed over the batch.

    Attributes:
        step: Steps done, from 1 to `steps`.
        steps: Steps in the whole run.
        time: At the step's end; a tensor if it differs between batch members.
        velocities: A detached copy of the velocities, shaped like `v0`.
        initial_velocities: `v0`, detached but not copied.
        substeps: The parts this step was split into, the largest number in the batch.
        virtual_collisions: Pairs drawn in this step.
        real_collisions: Pairs that collided in this step.
    """

    step: int
    steps: int
    time: float | Tensor
    velocities: Tensor = field(repr=False)
    initial_velocities: Tensor = field(repr=False)
    substeps: int
    virtual_collisions: int
    real_collisions: int


@dataclass(frozen=True)
class Settings:
    """Everything about a call that is not a tensor, already checked."""

    shape: torch.Size
    timeline: Timeline | None  # None if it follows from `times`
    species_count: int
    species_names: tuple[str, ...]
    tables: dict[int, Table]  # by channel; their values are the call's law tensors
    max_relative_speed: float | None
    engine: "Engine"
    backends: Backends
    backend: "Backend"  # the one in use
    estimator: str
    basis: str
    checkpoint_every: int | None
    on_step: tuple[Callable[[StepInfo], object], ...]
    make_law: LawFactory | None
    keep_record: bool
    with_score: bool
    with_b_tilde: bool | None
    seed_is_fixed: bool
    is_recomputed: bool  # by activation checkpointing

    def run(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """`task(settings, *arguments)`, which starts over if the fused backend cannot compile."""
        return self.backends.run(
            lambda backend: task(
                self if backend is self.backend else replace(self, backend=backend), *arguments
            )
        )


class Gas(NamedTuple):
    """The constants of a run, on the host. Arrays only, so that compiled code can take it."""

    keys: np.ndarray  # (B,) random keys
    coefficients: np.ndarray  # (B, C, 4)
    least_speed: np.ndarray  # (B, C) in `unit`; below it the rate is constant
    channels: np.ndarray  # (C, 2)
    sizes: np.ndarray  # (B, S) particles of each species
    starts: np.ndarray  # (B, S) where each species begins in `Problem.order`
    tiles: np.ndarray  # (B, S) tiles in a stratum, or 0; see `torch.pairing`
    shuffles: np.ndarray  # (B, S) Feistel double rounds
    centre: np.ndarray  # (B, 3) close to the velocity of the mass centre
    unit: np.ndarray  # (B,) a power of two near the largest distance from it


@dataclass(frozen=True)
class Problem:
    settings: Settings
    gas: Gas
    dt: np.ndarray  # (B,)
    timeline: Timeline
    order: Tensor | None  # particle indices grouped by member and species; None if they are so
    law: Law | None
    tables: Tables | None  # NumPy arrays in the state's precision
    memo: dict[Any, Any] = field(default_factory=dict)  # what a backend keeps between its calls

    def of_members(self, chosen: np.ndarray) -> "Problem":
        """Some members alone. Their particles keep their indices."""
        arrays = (array if array is self.gas.channels else array[chosen] for array in self.gas)
        return replace(self, gas=Gas(*arrays), dt=self.dt[chosen])


class Plan(NamedTuple):
    """One round. Speeds are in `Gas.unit`."""

    pairs: np.ndarray  # (B, C) pairs to draw
    first_places: np.ndarray  # (B, C, 2) of each side, in its species' shuffle
    gain: np.ndarray  # (B, C) a pair is accepted with chance gain·|u|^BETA, or gain·Law.rate
    top_speed2: np.ndarray  # (B, C) a pair whose |u|² is above this breaks the majorant
    majorant: np.ndarray  # (B, C) of Law.rate
    log_peak: np.ndarray  # (B, C) a table's rate counts relative to exp of this
    radius: np.ndarray  # (B, S) the plan holds while no particle is further from the centre


class Span(NamedTuple):
    """The record of consecutive rounds, in the order of round, member, channel and draw."""

    clock: int  # of the first round; the others are the first rounds of the following steps
    counts: Tensor  # (rounds, B, C) entries, on the host
    pairs: Tensor  # (n, 2) int32 indices into the B·N particles
    u: Tensor  # (n, 3) v - v1 before the collision
    cos_theta: Tensor | None = None  # (n,) under a Law
    chance: Tensor | None = None  # (n,) with `real`, where rejected pairs are entries too
    real: Tensor | None = None

    def of_members(self, chosen: np.ndarray) -> "Span":
        """With the entries of all other members dropped."""
        if chosen.all():
            return self
        counts = self.counts.numpy()
        kept = np.broadcast_to(chosen[:, None], counts.shape)
        index = upload(np.flatnonzero(np.repeat(kept, counts.ravel())), self.u, torch.int64)
        columns: Any = (None if x is None else x.index_select(0, index) for x in self[2:])
        return Span(self.clock, torch.from_numpy(counts * kept), *columns)

    def rounds(self) -> list["Span"]:
        """Each round that has entries, as a span of its own."""
        ends = [0, *self.counts.numpy().sum((1, 2)).cumsum().tolist()]
        spans = []
        for k, (begin, end) in enumerate(pairwise(ends)):
            columns: Any = (None if x is None else x[begin:end] for x in self[2:])
            spans.append(Span(self.clock + k * ROUNDS_PER_STEP, self.counts[k : k + 1], *columns))
        return [span for span in spans if len(span.pairs)]


class Outcome(NamedTuple):
    real: np.ndarray  # (rounds, B, C) real collisions
    span: Span | None
    reach: np.ndarray  # (B, S) in `Gas.unit`; where above `Plan.radius`, the new bound
    too_fast: int  # pairs above `Plan.top_speed2`
    fastest: float  # the largest speed among them
    outside: np.ndarray | int = 0  # (C,) real collisions at speeds that their table does not cover


@dataclass
class Adjoint:
    """The state of a backward pass, which backends update in place."""

    v: Tensor  # (B·N, 3)
    gamma: Tensor  # (B·N, 3)
    psi: Tensor | None  # (B·N,) for the estimators "paper" and "exact"
    needs_weight: bool
    anisotropic: np.ndarray  # (B, C) 1.0 where B~ applies
    coefficient_sums: np.ndarray | None  # (B, C, 4), as in `finish_coefficient_gradient`
    law_tensors: tuple[Tensor, ...] = ()  # leaves of the law; gradients gather in their `.grad`
    table_sums: Values | None = None  # the gradient of the tables' values, float64 arrays
    rewinds_v: bool = False  # if not, v is only read


class Wanted(NamedTuple):
    """Which inputs need a gradient, beside v0."""

    coefficients: bool
    times: bool
    law_tensors: tuple[bool, ...]


class Engine(NamedTuple):
    """The time loops: those of `forward` and `backward`, or those of `coulomb`."""

    run_forward: Callable[..., tuple[Tensor, Any]]
    run_backward: Callable[..., tuple[Tensor | None, ...]]


class Backend(Protocol):
    """The modules `torch` and `fused`. States have shape (B·N, 3)."""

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

    def misfit(self, problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
        """The share of gamma's variance that a quartic potential leaves, shape (B, S)."""

    def refined_weights(self, problem: Problem, state: Adjoint, span: Span) -> Tensor:
        """W / `Gas.unit` of one round, as `potential.refined` describes it."""

    def rewind(self, problem: Problem, state: Adjoint, span: Span, given: Tensor | None) -> None:
        """Undo the span's collisions and take gamma back. `given` replaces W / `Gas.unit`."""
