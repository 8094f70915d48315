"""The memory that a step works in, and the small helpers that every stage uses."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._compile.intrinsics import BLOCK, ROW, like
from ..._compile.jit import inline, share_formulas
from ..._physics import draws, exchange, walls
from ..._support.random import word
from ..adjoint import potential
from ..run import tallies
from ..run.problem import Log

for _formulas in (draws, exchange, walls, potential, tallies):
    share_formulas(_formulas)

# Places in `Space.status`. BUFFER says which of the two copies holds the particles, and LOGGED
# counts the events in each of the three logs.
PARTICLES, BORN, BUFFER, FAULT, NEEDED, LOGGED = range(6)

# Faults. The first two end a call, so that it can be made again with more memory.
PARTICLES_FULL, LOG_FULL, TOO_MANY_ROUNDS, TOO_MANY_HITS = range(1, 5)

# A part's `Space.progress`: the events in its drafts of the three logs, its counts, and
# how much of a draft is already in the log.
PROBE_LOG, COLLISION_LOG, HIT_LOG, DRAWN, REAL, MET, FILED = range(7)

# So many particles fit in the cache. Among more, a loop asks for them so many places ahead.
CACHED_PARTICLES, AHEAD = 2**16, 48

# The rows of `Space.labels`.
KINDS, NUMBERS = range(2)


class Space(NamedTuple):
    """P is the number of parts, and `room` the particles that fit."""

    rows: np.ndarray  # (2, rows + 1, room) those of a `State`, and then the earnings
    labels: np.ndarray  # (2, 2, room) each particle's species, and its number in the record
    keys: np.ndarray  # (room,) cell·S + species
    ranks: np.ndarray  # (room,) among its part's particles with that key
    order: np.ndarray  # (room + AHEAD,) the particles by key
    counts: np.ndarray  # (P, K) of each key; then where the part's particles with it begin
    starts: np.ndarray  # (K + 1,) of each key in `order`
    reach: np.ndarray  # (P + 1, 8) each part's largest squared thermal speed; then the log majorant
    status: np.ndarray
    progress: np.ndarray  # (P, 16)
    coverage: np.ndarray  # (P, 2, C) collisions outside a channel's table, and all of them


@cache
def work_record(real: np.dtype) -> np.dtype:
    """A block of pairs, of cells, or of particles in flight."""
    whole = [(name, np.uint32, ROW) for name in ("i", "j", "cell", "law", "chosen", "is_real")]
    whole += [(name, np.uint32, ROW) for name in ("population", "quota", "known", "busy")]
    numbers = (
        "log_gain",
        "log_speed",
        "chance",
        "turned",
        "turn",
        "stretch",
        "beta",
        "least",
        "kappa",
    )
    vectors = [(name, real, (3, ROW)) for name in ("u", "real_u", "change")]
    fields = [("bits", np.uint64, ROW), *whole, *((name, real, ROW) for name in numbers), *vectors]
    plain = np.dtype([*fields, ("leaves", np.uint8, BLOCK)], align=True)
    layout: Any = dict(plain.fields or {})
    # The flags again, eight at a time: few particles leave the box in a step.
    layout["any_leaves"] = np.dtype((np.uint64, BLOCK // 8)), layout["leaves"][1]
    return np.dtype(layout, align=True)


@inline
def uniform(example: Any, key: Any, number: int) -> Any:
    """Number so-and-so of a key's uniform numbers in (0, 1], in the example's precision."""
    whole = like(example, np.int32(word(key, np.int64(number)) >> np.uint64(33)))
    return (whole + like(example, 0.5)) * like(example, 2.0**-31)


@inline
def velocity(rows: np.ndarray, particle: Any) -> Any:
    return rows[0, particle], rows[1, particle], rows[2, particle]


@inline
def set_velocity(rows: np.ndarray, particle: Any, v: Any) -> None:
    rows[0, particle], rows[1, particle], rows[2, particle] = v


@inline
def copy_state(
    log: Log, event: Any, column: int, rows: np.ndarray, particle: Any, size: int
) -> None:
    """A particle's velocity and internal energies, into an event's values."""
    for row in range(size):
        log.values[event, np.uint64(column + row)] = rows[row, particle]


@inline
def reserve(space: Space, draft: Log, part: int, log: int, count: int) -> int:
    """Where so many more events go in a part's draft; -1 if they do not fit."""
    room, filled = len(draft.when) // len(space.progress), space.progress[part, log]
    if filled + count > room:
        space.status[NEEDED], space.status[FAULT] = log, LOG_FULL
        return -1
    space.progress[part, log] = filled + count
    return part * room + filled
