"""What the time loops and the backends tell each other.

D is the number of axes, S of species, K of cells times species, and F of cells on named faces.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._physics.molecules import Molecules
from ..._physics.packing import Tables
from ..geometry.faces import Faces

# The rounds of collisions in a step, and the faces that one particle may meet in it.
MAX_ROUNDS = 10_000

# The columns of `Model.laws`, after the four of `_physics.law`.
LEAST_SPEED = 4

# What a step's key is used for.
PAIRS, PROBES, HITS, INFLOW = range(4)


class Model(NamedTuple):
    """The constants of a run, on the host: arrays and numbers, which compiled code can take."""

    key: np.uint64
    dt: float
    takes_turns: bool  # see `rounds.is_tallied_late`
    size: np.ndarray  # (D,)
    cells: np.ndarray  # (D,)
    kick: np.ndarray  # (3,) half a step's acceleration, given before and after the flight
    centre: np.ndarray  # (3,) the velocity that cells are tallied about
    masses: np.ndarray  # (S,)
    channel: np.ndarray  # (S·S,) of an ordered pair of species
    laws: np.ndarray  # (S·S, 5) whose LOG_RATE gives the chance of one pair in one cell and step
    molecules: Molecules
    faces: Faces
    surroundings: np.ndarray  # (F, S, faces.COLUMNS)
    candidates: np.ndarray  # (F, S) expected at an open face in a step


class State(NamedTuple):
    step: int  # counted from the fill, so that a resumed run draws what the whole one would
    rows: Tensor  # (3 + internal + D, N): velocity, internal energies, position
    species: Tensor  # (N,) int32


class Sums(NamedTuple):
    """Of the terms in `tallies`, in float64 on the host."""

    cells: np.ndarray  # (..., K, terms)
    faces: np.ndarray  # (..., F·S, FACE_TERMS)
    crowds: np.ndarray  # (..., rows, CROWD_TERMS) a cell's species, then a mixture as a whole


class Tallies(NamedTuple):
    """The loss's gradient by the first two of `Sums`: what each term earns a particle."""

    cells: np.ndarray
    faces: np.ndarray


# An array without rows stands for none.
NO_SUMS, NONE = Sums(*np.empty((3, 0, 1))), Tallies(*np.empty((2, 0, 1)))


class Counts(NamedTuple):
    drawn: int = 0
    real: int = 0
    hits: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


# An event's time is its step in the segment, shifted by this, plus its round. Hits come last.
STEP_SHIFT, FIRST_HIT = 32, 2**20

# Each event's tags. A hit has its face cell for CELL, and its kind in the place of a partner.
CELL, PARTICLE, SPECIES, PARTNER, PARTNER_SPECIES = range(5)
KIND, SLOT = 3, 4
SPECULAR, REEMITTED, LEFT, ENTERED = range(4)

# Each event's values begin with what the particle has earned in the segment so far. States follow
# from STATES, each a velocity and the internal energies:
#   a probe:      EARNED, WEIGHT; its state
#   a collision:  EARNED, PARTNER_EARNED, TURNED = (1 - cos θ)/2, the uniform number DEFLECTING that
#                 it came from; both before, then both after
#   a hit:        EARNED on arrival, TIME_LEFT in the step; before, after, and then the position
EARNED, WEIGHT, PARTNER_EARNED, TIME_LEFT, TURNED, DEFLECTING = 0, 1, 1, 1, 2, 3
PROBE_STATES, COLLISION_STATES, HIT_STATES = 2, 4, 2


class Log(NamedTuple):
    """Events of one kind: tensors, or their arrays in compiled code."""

    when: Any  # (n,) int64
    tags: Any  # (n, columns) int32
    values: Any  # (n, columns)

    def take(self, index: Any) -> "Log":
        return Log(self.when[index], self.tags[index], self.values[index])


def log_widths(model: Model) -> list[tuple[int, int]]:
    """The tags and values of a probe, a collision and a hit."""
    state = 3 + model.molecules.columns
    hit = HIT_STATES + 2 * state + len(model.cells)
    return [(3, PROBE_STATES + state), (5, COLLISION_STATES + 4 * state), (5, hit)]


class Record(NamedTuple):
    """A segment's events, in order of time, but hits only by step. Particles are numbered anew."""

    probes: Log
    collisions: Log
    hits: Log
    born: int  # particles at the start, and all that entered
    survivors: Tensor  # the numbers of those at the end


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
