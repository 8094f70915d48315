"""The memory that a step works in. P is the number of parts, and `room` the particles that fit."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._compile.intrinsics import BLOCK, ROW
from ..._compile.jit import inline
from ..events.log import Log
from . import scalars  # noqa: F401  (it lets compiled code call the rules)

# Places in `Space.status`. BUFFER says which of the two copies holds the particles, FULL_LOG which
# draft, or 3 + which log, has run out of room, and LOGGED counts the events in each log.
PARTICLES, BORN, BUFFER, FAULT, FULL_LOG, LOGGED = range(6)

# Faults. The first two end a call, so that it can be made again with more memory.
PARTICLES_FULL, LOG_FULL, TOO_MANY_ROUNDS, TOO_MANY_HITS = range(1, 5)

# A part's `Space.progress` begins with the events in its drafts of the three logs. Then come its
# counts, and how much of a draft is already in the log.
DRAWN, REAL, MET, FILED = range(3, 7)

# Places in `Space.bounds`: the largest squared speed relative to the mean, the log majorant, the
# layers that a step would have needed, and then each part's own REACH, a cache line apart.
REACH, LOG_MAJORANT, LAYERS, OF_PARTS = 0, 1, 2, 8

# Among more particles than fit in the cache, a loop asks for them so many places ahead.
AHEAD = 48


class Space(NamedTuple):
    rows: np.ndarray  # (2, rows, room) as in `Layout`
    labels: np.ndarray  # (2, 3, room)
    order: np.ndarray  # (room + AHEAD,) the particles by key, which is cell·S + species
    starts: np.ndarray  # (K + 1,) of each key in `order`
    bounds: np.ndarray
    status: np.ndarray
    progress: np.ndarray  # (P, 16)


class Listing(NamedTuple):
    """What it takes to find `Space.order`."""

    keys: np.ndarray  # (room,)
    ranks: np.ndarray  # (room,) among its part's with that key, to which the listing adds the rest
    counts: np.ndarray  # (P, K) of each key in each part
    places: np.ndarray  # (P, K) where those particles begin in the order


class Dealing(NamedTuple):
    """The pairs of a layer; see `events.rounds`. A part's begin at half its first place."""

    deck: np.ndarray  # the order itself, unless a tally needs that to keep species apart
    seats: np.ndarray  # (room,)
    pairs: np.ndarray  # (2, room / 2) of PAIR, for each round
    exposure: np.ndarray  # (C,)
    gain: np.ndarray  # (C,)
    settled: np.ndarray  # (C,)


PAIR = np.dtype([("key", np.int64), *((name, np.uint32) for name in ("i", "j", "cell"))], True)


class Memory(NamedTuple):
    works: np.ndarray  # (P,) of `work_record`
    space: Space
    listing: Listing
    dealing: Dealing
    drafts: tuple[Log, Log, Log]  # of a step, with an equal stretch for each part
    logs: tuple[Log, Log, Log]
    coverage: np.ndarray  # (P, 2, channels) collisions outside a channel's table, and all of them


@cache
def work_record(real: np.dtype) -> np.dtype:
    """A block of cells, of pairs, or of particles in flight."""
    of_cells = "population", "early", "late", "busy"
    indices = *of_cells, "i", "j", "cell", "law", "chosen", "is_real", "leaver"
    numbers = "gain", "log_gain", "log_speed", "log_rate", "chance", "beta", "least", "kappa"
    outcome = "turned", "turn", "stretch"
    fields: list[Any] = [("key", np.int64, ROW), ("reach", real, 4 * BLOCK)]
    fields += [(name, np.uint32, ROW) for name in indices]
    fields += [(name, real, ROW) for name in (*numbers, *outcome)]
    fields += [(name, real, (3, ROW)) for name in ("u", "real_u", "change")]
    places: Any = dict(np.dtype([*fields, ("leaves", np.uint8, BLOCK)], align=True).fields or {})
    # The flags again, eight at a time: few particles leave the box in a step.
    places["any_leaves"] = np.dtype((np.uint64, BLOCK // 8)), places["leaves"][1]
    return np.dtype(places, align=True)


@inline
def present(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the labels."""
    return space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]


@inline
def stretch_of(space: Space, part: int) -> tuple[int, int]:
    """A part's share of the particles."""
    count, parts = space.status[PARTICLES], len(space.progress)
    return count * part // parts, count * (part + 1) // parts


@inline
def count_up_to(increasing: np.ndarray, limit: Any) -> int:
    low, high = 0, len(increasing)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if increasing[middle] <= limit else (low, middle)
    return low
