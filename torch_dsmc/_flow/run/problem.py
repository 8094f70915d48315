"""What the time loops and the backends tell each other.

D is the number of axes, S of species, C of cells, K of cells times species, and F of elements.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._physics.molecules import Molecules
from ..._physics.packing import Tables
from ..._support.tensors import upload
from ..events.each import subkey
from ..events.log import Record
from ..geometry.mesh import Mesh
from ..geometry.obstacles import Obstacles
from ..geometry.surface import Surface
from .layout import Layout

# The rounds of collisions in a step, and the faces that one particle may meet in it.
MAX_ROUNDS = 10_000

# The columns of `Model.laws`, after the four of `_physics.law`.
LEAST_SPEED = 4

# What a step's key is used for.
PAIRS, PROBES, HITS, INFLOW = range(4)


class Model(NamedTuple):
    """The constants of a run: numbers, and arrays on the host or tensors on the device."""

    key: int
    dt: float
    takes_turns: bool  # see `rounds.is_tallied_late`
    is_open: bool  # whether particles can enter or leave
    acceleration: tuple[float, ...]
    layout: Layout
    mesh: Mesh
    surface: Surface
    obstacles: Obstacles
    molecules: Molecules
    centre: Any  # (3,) the velocity that cells are tallied about
    masses: Any  # (S,)
    channel: Any  # (S·S,) of an ordered pair of species
    laws: Any  # (S·S, 5)
    log_exposure: Any  # (C,) of weight·dt/volume, which turns a pair's rate into its chance
    surroundings: Any  # (F·S, COLUMNS) the boundaries' table
    candidates: Any  # (F, S) expected at an open element in a step


def as_tensors(constants: Any, like: Tensor) -> Any:
    """A named tuple with its arrays on the device of `like`, and in its precision."""
    if isinstance(constants, np.ndarray):
        return upload(constants, like, None if constants.dtype.kind == "f" else torch.int64)
    if isinstance(constants, Obstacles):  # Hits are found in float64, and without the bins.
        wide = ("planes", "beacons") if len(constants.planes) else ()
        moved: Any = {x: upload(getattr(constants, x), like, torch.float64) for x in wide}
        return constants._replace(**moved)
    if hasattr(constants, "_fields"):
        return type(constants)(*(as_tensors(part, like) for part in constants))
    return constants


def step_key(key: int, step: int, purpose: int) -> int:
    return subkey(subkey(key, step), purpose)


class State(NamedTuple):
    step: int  # counted from the fill, so that a resumed run draws what the whole one would
    rows: Tensor  # (rows, N) as in `Layout`, without the earnings
    species: Tensor  # (N,) int32
    identity: Tensor | None = None  # (N,) int32

    def identities(self) -> Tensor:
        """Those that have none yet are numbered."""
        if self.identity is None:
            return torch.arange(len(self.species), dtype=torch.int32, device=self.species.device)
        return self.identity


class Sums(NamedTuple):
    """Of the terms in `tallies`, in float64 on the host."""

    cells: Any  # (..., K, terms)
    faces: Any  # (..., F·S, FACE_TERMS)
    crowds: Any  # (..., rows, CROWD_TERMS) a cell's species, then a mixture as a whole


class Tallies(NamedTuple):
    """The loss's gradient by the first two of `Sums`: what each term earns a particle."""

    cells: Any
    faces: Any


# An array without rows stands for none.
NO_SUMS, NONE = Sums(*np.empty((3, 0, 1))), Tallies(*np.empty((2, 0, 1)))


class Counts(NamedTuple):
    drawn: int = 0
    real: int = 0
    hits: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Probing(NamedTuple):
    """Probes are random pairs after a round, weighted by their rate: the sample for g⁻."""

    share: float  # pairs in a cell after a round, for each of its particles
    most: float  # pairs in a cell
    log_gain: float  # makes the mean weight about 1


class Stepper(Protocol):
    """Advances its own copy of a state."""

    coverage: np.ndarray  # (2, C) collisions outside each channel's table, and all of them

    def __init__(self, model: Model, tables: Tables, like: Tensor, probing: Probing | None) -> None:
        """With `probing` it keeps a record."""

    def load(self, state: State, expected: tuple[int, int, int] = (0, 0, 0)) -> None:
        """`expected` is a hint at the events to come in each log."""

    def advance(self, steps: int, sums: Sums = NO_SUMS, prices: Tallies = NONE) -> Counts:
        """Add each step's terms to the zeros in `sums`, or their `prices` to the earnings.

        A step tallies the cells before its flight, and its hits. Without any step, the present
        cells are tallied once.
        """

    def state(self) -> State:
        """A copy."""

    def earned(self) -> tuple[Tensor, Tensor]:
        """What each particle has earned since `load`, and its species."""

    def record(self) -> Record:
        """Of the steps since `load`; valid until the next one."""


class Backend(Protocol):
    """The modules `torch` and `fused`."""

    Stepper: type[Stepper]

    def sweep(self, job: Any) -> None:
        """Take ψ back through a segment's events. `adjoint.sweep.Sweep` describes the job."""


def too_many_collisions(model: Model, rounds: float) -> ValueError:
    return ValueError(
        f"dt={model.dt:.6g} would need {rounds:.3g} rounds of collisions in a step, and the limit "
        f"is {MAX_ROUNDS}. Use dt={model.dt / rounds:.2g} or so, and check that the state and the "
        "kernel use the same units."
    )


def too_many_hits(model: Model) -> ValueError:
    return ValueError(
        f"With dt={model.dt:.6g}, a particle meets the walls more than {MAX_ROUNDS} times in one "
        "step. Use a smaller dt, and check that the grid and the temperatures use the same units."
    )


def numpy_kind(like: Tensor) -> np.dtype:
    return np.dtype(np.float32 if like.dtype == torch.float32 else np.float64)
