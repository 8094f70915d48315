"""Write a block's collisions and probes into a part's drafts."""

from typing import Any

import numpy as np

from ..._compile import tables as look_up
from ..._compile.intrinsics import prefetch, put_all
from ..._compile.jit import stage
from ..run.problem import (
    DEFLECTING,
    EARNED,
    PROBE_STATES,
    TURNED,
    WEIGHT,
    Log,
)
from .pairing import DEFLECT
from .space import (
    BUFFER,
    CACHED_PARTICLES,
    COLLISION_LOG,
    KINDS,
    NUMBERS,
    PROBE_LOG,
    Space,
    copy_state,
    reserve,
    uniform,
    velocity,
)


@stage
def log_states(
    work: Any, space: Space, draft: Log, first: int, real: int, column: int, size: int
) -> None:
    rows = space.rows[space.status[BUFFER]]
    for k in range(real):
        copy_state(draft, np.uint64(first + k), column, rows, work.i[k], size)
        copy_state(draft, np.uint64(first + k), column + size, rows, work.j[k], size)


@stage
def log_collisions(work: Any, space: Space, draft: Log, part: int, real: int, when: int) -> int:
    """Returns where they begin, or -1."""
    rows, labels = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]
    first, earned = reserve(space, draft, part, COLLISION_LOG, real), rows[len(rows) - 1]
    for k in range(real if first >= 0 else 0):
        i, j, event = work.i[k], work.j[k], np.uint64(first + k)
        draft.when[event] = when
        tags = labels[NUMBERS, i], labels[KINDS, i], labels[NUMBERS, j], labels[KINDS, j]
        put_all(draft.tags, 5 * (first + k), (np.int32(work.cell[k]), *tags))
        draft.values[event, EARNED], draft.values[event, EARNED + 1] = earned[i], earned[j]
        draft.values[event, TURNED] = work.turned[k]
        draft.values[event, DEFLECTING] = uniform(earned, work.bits[k], DEFLECT)
    return first


@stage
def log_probes(work: Any, space: Space, draft: Log, part: int, count: int, when: int) -> None:
    """If `when` is negative, the particle's place is left there for `favour_members`."""
    rows, labels = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]
    first, earned = reserve(space, draft, part, PROBE_LOG, 2 * count), rows[len(rows) - 1]
    width = draft.values.shape[1]
    for k in range(count if len(space.order) > CACHED_PARTICLES else 0):
        for i in (work.i[k], work.j[k]):
            prefetch(earned, i)
            prefetch(labels[NUMBERS], i)
            prefetch(labels[KINDS], i)
    for k in range(count):
        work.chance[k] = look_up.exponential(work.chance[k])
    for k in range(2 * count if first >= 0 else 0):
        pair, event = np.uint64(k >> 1), np.uint64(first + k)
        i = work.j[pair] if k & 1 else work.i[pair]
        draft.when[event] = i if when < 0 else when
        tags = np.int32(work.cell[pair]), labels[NUMBERS, i], labels[KINDS, i]
        put_all(draft.tags, 3 * (first + k), tags)
        draft.values[event, EARNED], draft.values[event, WEIGHT] = earned[i], work.chance[pair]
        put_all(draft.values, width * (first + k) + PROBE_STATES, velocity(rows, i))
        for row in range(3, width - PROBE_STATES):
            draft.values[event, np.uint64(PROBE_STATES + row)] = rows[row, i]
