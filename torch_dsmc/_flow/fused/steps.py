"""The time loop: the stages of a step, and how threads share them."""

from typing import Any, NamedTuple

import numpy as np

from ..._compile import tables as look_up
from ..._compile.intrinsics import atomic_read, claim, copy_rows, fetch_add, like
from ..._compile.jit import entry, inline, share_rules, stage
from ..._compile.tickets import FINISHED, TICKETS, wait_for
from ..._physics.law import BETA, LOG_RATE
from ..._physics.packing import Tables
from ..._support.random import stream
from ..events.rounds import is_tallied_late
from ..geometry.faces import OPEN
from ..run.problem import (
    FIRST_HIT,
    HITS,
    INFLOW,
    LEAST_SPEED,
    MAX_ROUNDS,
    PAIRS,
    PROBES,
    STEP_SHIFT,
    Log,
    Model,
    Probing,
    Sums,
    Tallies,
)
from . import cells, move
from .collide import collide_cells
from .space import (
    BUFFER,
    CACHED_PARTICLES,
    FAULT,
    FILED,
    HIT_LOG,
    LOG_FULL,
    LOGGED,
    MET,
    NEEDED,
    PARTICLES,
    TOO_MANY_ROUNDS,
    Space,
)

share_rules(is_tallied_late)

# The stages. Part 0 alone works in _STARTS and _CLOSE.
_COUNT, _STARTS, _LIST, _SORT, _CELLS, _MOVE, _CLOSE = range(7)

# Particles are put in the order of their cells in every such step, which keeps them in the cache.
_SORT_EVERY = 16

# Four times as often, if in a step the fastest particle passes so many others in that order.
_STIRRED_IN_CACHE = 2**14

# Where each part's counter of claimed stages is, a cache line apart.
CLAIMS = 16


class Job(NamedTuple):
    step: int  # since the fill
    steps: int
    step_in_record: int  # negative without a record
    probing: Probing
    sums: Sums
    prices: Tallies


@entry
def run_steps(
    counters: np.ndarray,
    works: np.ndarray,
    space: Space,
    model: Model,
    tables: Tables,
    job: Job,
    is_listed: bool,
    drafts: tuple[Log, Log, Log],
    logs: tuple[Log, Log, Log],
) -> None:
    """A thread takes its own part of each stage, and then any that nobody has claimed yet.

    One more step is only begun, which lists the cells for a tally. The next job finds them listed.
    """
    parts, home = len(space.progress), fetch_add(counters, TICKETS, 1)
    species, state = len(model.masses), space.rows.shape[1] - 1 - len(model.cells)
    for ticket in range(7 * job.steps + _CELLS + 1):
        wait_for(counters, ticket * parts)
        if atomic_read(space.status, FAULT):
            fetch_add(counters, FINISHED, 2**40)  # Release the others.
            return
        done, now = ticket // 7, ticket % 7
        step, when = job.step + done, (job.step_in_record + done) << STEP_SHIFT
        recording = job.step_in_record >= 0
        # Stages before _LIST may see an old reach, and do not ask.
        sorting = done < job.steps and _is_time_to_sort(space, step, model.dt, model.size)
        flight = move.Flight(
            stream(model.key, step, np.int64(HITS), np.int64(0)), when, job.prices.faces
        )
        for turn in range(parts):
            part = (home + turn) % parts
            if not claim(counters, CLAIMS + 8 * part, ticket):
                continue
            work = works[part]
            if now == _LIST and not part:
                space.status[BUFFER] ^= sorting
            if now < _SORT and is_listed and not done:
                pass
            elif now == _COUNT:
                cells.count_keys(space, part, model.size, model.cells, species, state)
            elif now == _STARTS and not part:
                _bound_rates(
                    space, model.laws, model.channel, tables, species * cells.find_starts(space)
                )
            elif now == _LIST:
                cells.list_particles(space, part)
            elif now == _SORT and sorting:
                cells.sort_particles(space, part, species, recording)
            elif now == _CELLS:
                first, last = (
                    _first_cell(space, part, species),
                    _first_cell(space, part + 1, species),
                )
                is_late = job.steps > 0 and is_tallied_late(step, model.takes_turns)
                is_due = done < max(job.steps, 1) and len(job.sums.cells) + len(job.prices.cells)
                if is_due and not is_late:
                    _tally_cells(space, first, last, model, state, job)
                if done < job.steps:
                    streams = (
                        stream(model.key, step, np.int64(PAIRS), np.int64(0)),
                        stream(model.key, step, np.int64(PROBES), np.int64(0)),
                    )
                    collide_cells(
                        work, space, part, first, last, model, tables, streams, job.probing, drafts,
                        when if recording else -1,
                    )  # fmt: skip
                if is_due and is_late:
                    if species > 1:
                        cells.regroup(space, part, first, last, species)
                    _tally_cells(space, first, last, model, state, job)
            elif now == _MOVE:
                move.move(work, space, part, model, flight, drafts[HIT_LOG])
            elif now == _CLOSE and not part:
                _close_step(work, space, model, job, flight, drafts, logs, step)
            fetch_add(counters, FINISHED, 1)


@inline
def _tally_cells(space: Space, first: int, last: int, model: Model, state: int, job: Job) -> None:
    if len(job.sums.cells):
        cells.tally(space, first, last, model.centre, model.masses, state - 3, job.sums)
    if len(job.prices.cells):
        first, last = first * len(model.masses), last * len(model.masses)
        cells.earn(space, first, last, model.centre, state - 3, job.prices.cells)


@inline
def _is_time_to_sort(space: Space, step: int, dt: float, size: np.ndarray) -> bool:
    if len(space.starts) == 2:
        return False
    every = _SORT_EVERY
    if space.status[PARTICLES] > CACHED_PARTICLES and len(size):
        square = 0.0
        for part in range(len(space.progress)):
            square = max(square, space.reach[part, 0])
        stirred = np.sqrt(square) * dt / size[0] * space.status[PARTICLES]
        every = _SORT_EVERY // 4 if stirred > _STIRRED_IN_CACHE else every
    return step % every == 0


@stage
def _first_cell(space: Space, part: int, species: int) -> int:
    """Parts get about equally many particles."""
    parts = len(space.progress)
    if part == parts:
        return (len(space.starts) - 1) // species
    return _count_up_to(space.starts[::species], space.status[PARTICLES] * part // parts - 1)


@stage
def _bound_rates(
    space: Space, laws: np.ndarray, channel: np.ndarray, tables: Tables, crowd: int
) -> None:
    """The majorant of a pair's chance. It follows from the present state alone."""
    parts, square, bound = len(space.progress), 1e-30, -700.0
    for part in range(parts):
        square = max(square, 4.001 * space.reach[part, 0])
    for law in range(len(laws)):
        beta, least = laws[law, BETA], laws[law, LEAST_SPEED]
        log_speed = np.log(least) if beta < 0 else np.log(square) / 2
        log_chance = laws[law, LOG_RATE] + beta * log_speed
        if len(tables.tabulated):
            place = look_up.locate(tables, channel[law], like(laws, log_speed))
            log_chance += look_up.largest_log_rate(tables, place)
        bound = max(bound, log_chance)
    space.reach[parts, 0], space.reach[parts, 1] = bound, crowd * np.exp(bound)
    if crowd > 1 and not space.reach[parts, 1] <= MAX_ROUNDS:
        space.status[FAULT] = TOO_MANY_ROUNDS


@inline
def _close_step(
    work: Any, space: Space, model: Model, job: Job, flight: Any, drafts: Any, logs: Any, step: int
) -> None:
    hits, parts, is_open = drafts[HIT_LOG], len(space.progress), False
    room, state = len(hits.when) // parts, space.rows.shape[1] - 1 - len(model.cells)
    for kind in model.faces.kinds:
        is_open |= kind == OPEN
    if is_open:
        key = stream(model.key, step, np.int64(INFLOW), np.int64(0))
        move.let_in(work, space, model, flight, hits, key)
    for part in range(parts if len(job.sums.faces) else 0):
        last = part * room + space.progress[part, HIT_LOG]
        move.tally_hits(hits, part * room, last, len(model.masses), state, job.sums.faces)
    for part in range(parts - 1, -1, -1):
        space.progress[part, MET] += space.progress[part, HIT_LOG]
        if is_open:
            move.remove_leavers(
                space, hits, part * room, part * room + space.progress[part, HIT_LOG]
            )
    for log in range(3):
        if job.step_in_record >= 0:
            _file_drafts(space, drafts[log], logs[log], log, flight.when + FIRST_HIT)
        for part in range(parts):
            space.progress[part, log] = 0


@stage
def _file_drafts(space: Space, draft: Log, log: Log, which: int, last: int) -> None:
    """Merge the parts' drafts by round. From the time `last` on, they are just joined."""
    progress, room = space.progress, len(draft.when) // len(space.progress)
    total = 0
    for part in range(len(progress)):
        total += progress[part, which]
        progress[part, FILED] = 0
    if space.status[LOGGED + which] + total > len(log.when):
        space.status[NEEDED], space.status[FAULT] = 3 + which, LOG_FULL
        return
    while total:
        now = last
        for part in range(len(progress)):
            if progress[part, FILED] < progress[part, which]:
                now = min(now, draft.when[part * room + progress[part, FILED]])
        for part in range(len(progress)):
            source, end = part * room + progress[part, FILED], part * room + progress[part, which]
            count = end - source if now == last else _count_up_to(draft.when[source:end], now)
            target = space.status[LOGGED + which]
            copy_rows(log.when, target, draft.when, source, count)
            copy_rows(log.tags, target, draft.tags, source, count)
            copy_rows(log.values, target, draft.values, source, count)
            space.status[LOGGED + which] += count
            progress[part, FILED] += count
            total -= count


@inline
def _count_up_to(increasing: np.ndarray, limit: Any) -> int:
    low, high = 0, len(increasing)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if increasing[middle] <= limit else (low, middle)
    return low
