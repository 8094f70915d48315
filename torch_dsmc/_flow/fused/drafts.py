"""Write a step's events into each part's drafts, and then merge those into the logs."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import copy_rows, prefetch, put_all
from ..._compile.jit import inline, stage
from ..events.each import uniform, velocity
from ..events.log import (
    COLLISION_LOG,
    DEFLECTING,
    EARNED,
    PARTNER_EARNED,
    PROBE_LOG,
    PROBE_STATES,
    TURNED,
    WEIGHT,
    Log,
)
from ..events.rounds import CACHED_PARTICLES, DEFLECT
from ..run.layout import MODES, NUMBER, OF_SPECIES, Layout
from .space import FAULT, FILED, FULL_LOG, LOG_FULL, LOGGED, Space, count_up_to, present


@inline
def drafted(space: Space, draft: Log, part: int, log: int) -> tuple[int, int]:
    """Where a part's events begin and end."""
    first = part * (len(draft.when) // len(space.progress))
    return first, first + space.progress[part, log]


@inline
def reserve(space: Space, draft: Log, part: int, log: int, count: int) -> int:
    """Where so many more events go; -1 if they do not fit."""
    if space.progress[part, log] + count > len(draft.when) // len(space.progress):
        space.status[FULL_LOG], space.status[FAULT] = log, LOG_FULL
        return -1
    space.progress[part, log] += count
    return drafted(space, draft, part, log)[1] - count


@inline
def copy_state(
    log: Log, event: Any, column: int, rows: np.ndarray, particle: Any, size: int
) -> None:
    """A particle's first rows, into an event's values."""
    for row in range(size):
        log.values[event, np.uint64(column + row)] = rows[row, particle]


@stage
def log_states(
    work: Any, rows: np.ndarray, draft: Log, first: int, real: int, column: int, size: int
) -> None:
    for k in range(real):
        copy_state(draft, np.uint64(first + k), column, rows, work.i[k], size)
        copy_state(draft, np.uint64(first + k), column + size, rows, work.j[k], size)


@stage
def log_collisions(
    work: Any, space: Space, layout: Layout, draft: Log, part: int, real: int, when: int
) -> int:
    """All but their states. Returns where they begin, or -1."""
    rows, labels = present(space)
    numbers, species, earned = labels[NUMBER], labels[OF_SPECIES], rows[layout.earned]
    first = reserve(space, draft, part, COLLISION_LOG, real)
    for k in range(real if first >= 0 else 0):
        i, j, event = work.i[k], work.j[k], np.uint64(first + k)
        draft.when[event] = when
        tags = np.int32(work.cell[k]), numbers[i], species[i], numbers[j], species[j]
        put_all(draft.tags, len(tags) * (first + k), tags)
        draft.values[event, EARNED], draft.values[event, PARTNER_EARNED] = earned[i], earned[j]
        draft.values[event, TURNED] = work.turned[k]
        draft.values[event, DEFLECTING] = uniform(earned, work.key[k], DEFLECT)
    return first


@stage
def log_probes(
    work: Any, space: Space, layout: Layout, draft: Log, part: int, count: int, when: int
) -> None:
    rows, labels = present(space)
    numbers, species, earned = labels[NUMBER], labels[OF_SPECIES], rows[layout.earned]
    first, width = reserve(space, draft, part, PROBE_LOG, 2 * count), draft.values.shape[1]
    for k in range(count if len(space.order) > CACHED_PARTICLES else 0):
        for i in (work.i[k], work.j[k]):
            prefetch(earned, i)
            prefetch(numbers, i)
            prefetch(species, i)
    for k in range(2 * count if first >= 0 else 0):
        pair, event = np.uint64(k >> 1), np.uint64(first + k)
        i = work.j[pair] if k & 1 else work.i[pair]
        draft.when[event] = when
        tags = np.int32(work.cell[pair]), numbers[i], species[i]
        put_all(draft.tags, len(tags) * (first + k), tags)
        draft.values[event, EARNED], draft.values[event, WEIGHT] = earned[i], work.chance[pair]
        put_all(draft.values, width * (first + k) + PROBE_STATES, velocity(rows, i))
        for row in range(MODES, layout.state):
            draft.values[event, np.uint64(PROBE_STATES + row)] = rows[row, i]


@stage
def file_drafts(space: Space, draft: Log, log: Log, which: int, last: int) -> None:
    """Merge the parts' drafts by round. From the time `last` on, they are just joined."""
    progress, total = space.progress, 0
    for part in range(len(progress)):
        total += progress[part, which]
        progress[part, FILED] = 0
    if space.status[LOGGED + which] + total > len(log.when):
        space.status[FULL_LOG], space.status[FAULT] = 3 + which, LOG_FULL
        return
    while total:
        now = last
        for part in range(len(progress)):
            first, end = drafted(space, draft, part, which)
            if first + progress[part, FILED] < end:
                now = min(now, draft.when[first + progress[part, FILED]])
        for part in range(len(progress)):
            first, end = drafted(space, draft, part, which)
            source, target = first + progress[part, FILED], space.status[LOGGED + which]
            count = end - source if now == last else count_up_to(draft.when[source:end], now)
            copy_rows(log.when, target, draft.when, source, count)
            copy_rows(log.tags, target, draft.tags, source, count)
            copy_rows(log.values, target, draft.values, source, count)
            space.status[LOGGED + which] += count
            progress[part, FILED] += count
            total -= count
