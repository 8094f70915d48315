"""A step's flight. Most particles glide with vector instructions, and the rest go one by one."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK, like, put_all
from ..._compile.jit import inline, stage
from ..events.bodies import ARRIVED, WRAPPED, fly_on
from ..events.each import row_of, spacing, subkey
from ..events.flight import dither_of, inside, nudged
from ..events.hits import BOTH_MODES, candidate_count, enter, identity_of, meet
from ..events.log import (
    EARNED,
    ENTERED,
    FIRST_HIT,
    HIT_LOG,
    HIT_STATES,
    KIND,
    LEFT,
    SLOT,
    TIME_LEFT,
    Log,
)
from ..geometry.mesh import Mesh
from ..geometry.surface import three_vectors
from ..run.layout import IDENTITY, NUMBER, OF_SPECIES, Layout
from ..run.problem import HITS, INFLOW, MAX_ROUNDS, Model, step_key
from .drafts import copy_state, drafted, reserve
from .search import flag_near_bodies
from .space import BORN, FAULT, PARTICLES, PARTICLES_FULL, TOO_MANY_HITS, Space, present, stretch_of

# The identity of a particle that has left, until its place is filled.
_GONE = -1


@stage
def _flag_leavers(
    work: Any,
    rows: np.ndarray,
    begin: int,
    end: int,
    mesh: Mesh,
    layout: Layout,
    kicks: Any,
    dt: Any,
) -> None:
    """Those that may reach a face in this step."""
    leaves = work.leaves
    for k in range(BLOCK):
        leaves[k] = 0
    for axis in range(mesh.axes):
        x, v = rows[layout.position + axis, begin:end], rows[axis, begin:end]
        length, bend = like(rows, mesh.size[axis]), like(rows, kicks[axis] * dt / 2)
        for k in range(0 if mesh.wraps[axis] else len(x)):
            shift = v[k] * dt + bend
            leaves[k] |= np.uint8((shift < -x[k]) | (shift > length - x[k]))
        # A parabola stays between its ends and the point where their tangents meet.
        for k in range(0 if mesh.wraps[axis] or not bend else len(x)):
            shift = v[k] * dt * like(rows, 0.5)
            leaves[k] |= np.uint8((shift < -x[k]) | (shift > length - x[k]))


@stage
def _list_leavers(work: Any, begin: int) -> Any:
    """Returns their number."""
    leaves, count = work.leaves, np.uint64(0)
    for eight in range(BLOCK // 8):
        if work.any_leaves[eight]:
            for k in range(8 * eight, 8 * eight + 8):
                work.leaver[count] = begin + k
                count += leaves[k]
    return np.int64(count)


@stage
def _glide(
    work: Any,
    rows: np.ndarray,
    begin: int,
    end: int,
    mesh: Mesh,
    layout: Layout,
    kicks: Any,
    dt: Any,
    dither: Any,
) -> None:
    """Move all others."""
    leaves, zero = work.leaves, like(rows, 0)
    for axis in range(mesh.axes):
        x, v = rows[layout.position + axis, begin:end], rows[axis, begin:end]
        length, bend = like(rows, mesh.size[axis]), like(rows, kicks[axis] * dt / 2)
        turns = like(rows, mesh.wraps[axis] / length)
        for k in range(len(x)):
            shift = v[k] * dt + bend
            at = nudged(x[k], zero if leaves[k] else shift, dither * spacing(x[k]))
            x[k] = inside(at - length * np.floor(at * turns) if turns else at, length)
    for axis in range(3):
        v, kick = rows[axis, begin:end], like(rows, kicks[axis])
        for k in range(len(v) if kick else 0):
            v[k] = nudged(v[k], zero if leaves[k] else kick, dither * spacing(v[k]))


@inline
def _log_hit(
    draft: Log,
    event: int,
    space: Space,
    layout: Layout,
    particle: int,
    element: int,
    outcome: Any,
    when: int,
    time_left: float,
) -> None:
    """All but the state before it."""
    rows, labels = present(space)
    copy_state(draft, event, HIT_STATES + layout.state, rows, particle, layout.earned)
    tags = element, labels[NUMBER, particle], labels[OF_SPECIES, particle], *outcome, particle
    put_all(draft.tags, len(tags) * event, tags)
    draft.when[event], draft.values[event, TIME_LEFT] = when, time_left
    draft.values[event, EARNED] = rows[layout.earned, particle]


@inline
def _follow_each(
    space: Space,
    part: int,
    model: Model,
    draft: Log,
    particles: np.ndarray,
    time: float,
    step: int,
    when: int,
    has_bodies: bool,
) -> None:
    """Take particles from hit to hit for that time."""
    (rows, labels), layout, dither = present(space), model.layout, dither_of(step)
    hits_key = step_key(model.key, step, HITS)
    for particle in particles:
        time_left, species = time, np.int64(labels[OF_SPECIES, particle])
        for number in range(1, MAX_ROUNDS + 2):
            flown, element = fly_on(model, rows, particle, time_left, dither, has_bodies)
            time_left -= flown
            if element == ARRIVED:
                break
            if number > MAX_ROUNDS:
                space.status[FAULT] = TOO_MANY_HITS
                return
            if has_bodies and element == WRAPPED:
                continue
            event = reserve(space, draft, part, HIT_LOG, np.int64(1))
            if event < 0:
                return
            copy_state(draft, event, np.int64(HIT_STATES), rows, particle, layout.state)
            wall = row_of(model.surroundings, element * len(model.masses) + species)
            frame = three_vectors(row_of(model.surface.frame, element))
            key = subkey(subkey(hits_key, labels[IDENTITY, particle]), number)
            outcome, now = (
                meet(model.molecules, wall, frame, rows, particle, species, key),
                when + FIRST_HIT + number,
            )
            _log_hit(draft, event, space, layout, particle, element, outcome, now, time_left)
            if outcome[0] == LEFT:
                labels[IDENTITY, particle] = _GONE
                break


# Compiled apart, so that the search for bodies does not slow down a flow without any.
@stage
def _follow_in_box(
    space: Space,
    part: int,
    model: Model,
    draft: Log,
    particles: np.ndarray,
    time: float,
    step: int,
    when: int,
) -> None:
    _follow_each(space, part, model, draft, particles, time, step, when, np.bool_(False))


@stage
def _follow_among_bodies(
    space: Space,
    part: int,
    model: Model,
    draft: Log,
    particles: np.ndarray,
    time: float,
    step: int,
    when: int,
) -> None:
    _follow_each(space, part, model, draft, particles, time, step, when, np.bool_(True))


@inline
def _follow(
    space: Space,
    part: int,
    model: Model,
    draft: Log,
    particles: np.ndarray,
    time: float,
    step: int,
    when: int,
) -> None:
    if len(model.obstacles.planes):
        _follow_among_bodies(space, part, model, draft, particles, time, step, when)
    else:
        _follow_in_box(space, part, model, draft, particles, time, step, when)


@inline
def move(
    work: Any, space: Space, part: int, model: Model, draft: Log, step: int, when: int
) -> None:
    rows, (first, last), a = present(space)[0], stretch_of(space, part), model.acceleration
    kicks, dt = (a[0] * model.dt, a[1] * model.dt, a[2] * model.dt), like(rows, model.dt)
    dither = like(rows, dither_of(step))
    for begin in range(first, last, BLOCK):
        end = min(begin + BLOCK, last)
        _flag_leavers(work, rows, begin, end, model.mesh, model.layout, kicks, dt)
        if len(model.obstacles.planes):
            flag_near_bodies(work, rows, begin, end, model.obstacles, model.layout, dt)
        count = _list_leavers(work, begin)
        _glide(work, rows, begin, end, model.mesh, model.layout, kicks, dt, dither)
        if count:
            _follow(space, part, model, draft, work.leaver[:count], model.dt, step, when)
            if space.status[FAULT]:
                return


@stage
def let_in(work: Any, space: Space, model: Model, draft: Log, step: int, when: int) -> None:
    """Append what enters, and fly it for the rest of the step. Its events join the last part's."""
    (rows, labels), layout, part = present(space), model.layout, len(space.progress) - 1
    inflow_key = step_key(model.key, step, INFLOW)
    for row in range(model.candidates.size):
        element, species = divmod(row, len(model.masses))
        if not model.candidates[element, species]:
            continue
        for number in range(candidate_count(model.candidates[element, species], inflow_key, row)):
            key, particle = (
                subkey(subkey(inflow_key, row), number),
                np.uint32(space.status[PARTICLES]),
            )
            if particle == rows.shape[1]:
                space.status[FAULT] = PARTICLES_FULL
                return
            rows[:, particle] = 0
            enters, share = enter(model, rows, particle, element, species, key)
            if not enters:
                continue
            event, time = reserve(space, draft, part, HIT_LOG, np.int64(1)), share * model.dt
            if event < 0:
                return
            labels[OF_SPECIES, particle], labels[IDENTITY, particle] = species, identity_of(key)
            labels[NUMBER, particle], work.leaver[0] = space.status[BORN], particle
            space.status[PARTICLES] += 1
            space.status[BORN] += 1
            outcome = np.int64(ENTERED), np.int64(BOTH_MODES)
            copy_state(draft, event, np.int64(HIT_STATES), rows, particle, layout.state)
            _log_hit(
                draft, event, space, layout, particle, element, outcome, when + FIRST_HIT, time
            )
            _follow(space, part, model, draft, work.leaver[:1], time, step, when)


@stage
def remove_leavers(space: Space, draft: Log) -> None:
    """The last particles fill the gaps, the very last the first gap. Hits are in that order."""
    (rows, labels), count = present(space), space.status[PARTICLES]
    for part in range(len(space.progress)):
        for event in range(*drafted(space, draft, part, HIT_LOG)):
            while count and labels[IDENTITY, count - 1] == _GONE:
                count -= 1
            gap = draft.tags[event, SLOT]
            if draft.tags[event, KIND] == LEFT and gap < count:
                count -= 1
                for row in range(len(rows)):
                    rows[row, gap] = rows[row, count]
                for row in range(len(labels)):
                    labels[row, gap] = labels[row, count]
    space.status[PARTICLES] = count
