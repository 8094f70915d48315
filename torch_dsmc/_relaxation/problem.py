"""A call as the time loops see it: its settings, and the constants of its gas.

B is the number of batch members, N of particles in each, S of species, and C = S(S + 1)/2 of
channels: unordered pairs of species. A round draws disjoint pairs in every channel and collides
some of them; a step is one round unless it has to be split.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compile.fallback import Backends
from .._physics.law import Law, LawFactory, Table, channel_matrix
from .._physics.packing import Tables
from .run.timeline import Timeline

if TYPE_CHECKING:
    from .adjoint.loop import Walk
    from .rule.rule import Rule, RuleSource
    from .run.loop import Stepper
    from .seam import Backend

partners_of = cache(channel_matrix)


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
    scheme: "Scheme"
    backends: Backends
    backend: "Backend"  # the one in use
    estimator: str
    basis: str
    checkpoint_every: int | None
    on_step: tuple[Callable[[StepInfo], object], ...]
    make_law: LawFactory | None
    make_rule: "RuleSource | None"
    keep_record: bool
    with_score: bool
    with_b_tilde: bool | None
    seed_is_fixed: bool
    is_checked: bool = True  # With `between_steps`, only some steps look at the rule and the loss.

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
    centre: np.ndarray  # (B, d) close to the velocity of the mass centre
    unit: np.ndarray  # (B,) a power of two near the largest distance from it

    def by_species(self, pairs: np.ndarray) -> np.ndarray:
        """How many particles of each species are in so many pairs: (..., C) to (..., S)."""
        if pairs.shape[-1] == 1:
            return 2 * pairs
        partners = partners_of(self.sizes.shape[1])
        return pairs[..., partners].sum(-1) + pairs[..., partners.diagonal()]


@dataclass(frozen=True)
class Problem:
    settings: Settings
    gas: Gas
    dt: np.ndarray  # (B,)
    timeline: Timeline
    order: Tensor | None  # particle indices grouped by member and species; None if they are so
    law: Law | None
    rule: "Rule | None"
    tables: Tables | None  # NumPy arrays in the state's precision
    memo: dict[Any, Any] = field(default_factory=dict)  # what a backend keeps between its calls

    def of_members(self, chosen: np.ndarray) -> "Problem":
        """Some members alone. Their particles keep their indices."""
        arrays = (array if array is self.gas.channels else array[chosen] for array in self.gas)
        return replace(self, gas=Gas(*arrays), dt=self.dt[chosen])


class Scheme(NamedTuple):
    """How collisions are drawn and undone: by rejection, or as Coulomb's small turns."""

    stepper: Callable[..., "Stepper"]
    walk: Callable[..., "Walk"]
