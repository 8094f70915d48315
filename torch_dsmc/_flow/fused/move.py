"""Free flight, and what happens at the faces."""

from typing import Any, NamedTuple

import numpy as np

from ..._compile.intrinsics import BLOCK, getter, like, put_all
from ..._compile.jit import inline, stage
from ..._physics.collision import plus
from ..._physics.draws import gaussian_pair
from ..._physics.walls import enter, reemit, reflect
from ..._support.random import word
from ..geometry.faces import (
    ACCOMMODATION,
    COLUMNS,
    NORMAL,
    OPEN,
    PERIODIC,
    TANGENTIAL,
    THERMAL,
    VARIANCE,
)
from ..run.problem import (
    CELL,
    EARNED,
    ENTERED,
    FIRST_HIT,
    HIT_STATES,
    KIND,
    LEFT,
    MAX_ROUNDS,
    REEMITTED,
    SLOT,
    SPECIES,
    SPECULAR,
    TIME_LEFT,
    Log,
    Model,
)
from ..run.tallies import ARRIVALS, COUNT, FACE_TERMS, earning, face_terms
from .cells import stretch_of
from .molecules import thermalise
from .space import (
    BORN,
    BUFFER,
    FAULT,
    HIT_LOG,
    KINDS,
    NUMBERS,
    PARTICLES,
    PARTICLES_FULL,
    TOO_MANY_HITS,
    Space,
    copy_state,
    reserve,
    set_velocity,
    uniform,
    velocity,
)

_get_three, _get_numbers, _get_prices = getter(3), getter(COLUMNS), getter(FACE_TERMS - 2)


class Flight(NamedTuple):
    """What is the same for all particles in a step."""

    key: Any
    when: int
    prices: np.ndarray  # (F·S, FACE_TERMS), or empty


@inline
def _inward(example: Any, face: int) -> Any:
    sign, axis = 1 - 2 * (face & 1), face >> 1
    return like(example, (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2)))


@inline
def _terms(values: np.ndarray, first: int, size: int) -> Any:
    """`face_terms` of the state that begins at that flat element."""
    internal = 0.0
    for column in range(3, size):
        internal += _get_three(values, first + column - 2)[2]
    return face_terms(like(0.0, _get_three(values, first)), internal)


@inline
def _earn(
    rows: np.ndarray, particle: Any, draft: Log, event: int, size: int, prices: np.ndarray, row: int
) -> None:
    """The adjoint of `tally_hits`. The log gets what was earned up to the arrival."""
    kind, first = draft.tags[event, KIND], event * draft.values.shape[1] + HIT_STATES
    own, base = _get_prices(prices, row * FACE_TERMS + 1), prices[row, COUNT]
    if kind != ENTERED:
        arrival = base + prices[row, ARRIVALS] + earning(own, _terms(draft.values, first, size))
        rows[len(rows) - 1, particle] += arrival
    draft.values[event, EARNED] = rows[len(rows) - 1, particle]
    if kind != LEFT:
        rows[len(rows) - 1, particle] -= base + earning(
            own, _terms(draft.values, first + size, size)
        )


@stage
def tally_hits(
    draft: Log, first: int, last: int, species: int, size: int, sums: np.ndarray
) -> None:
    for event in range(first, last):
        kind, state = draft.tags[event, KIND], event * draft.values.shape[1] + HIT_STATES
        row = np.uint64(draft.tags[event, CELL] * species + draft.tags[event, SPECIES])
        arrives, departs = np.float64(kind != ENTERED), np.float64(kind != LEFT)
        before, after = _terms(draft.values, state, size), _terms(draft.values, state + size, size)
        sums[row, COUNT] += arrives - departs
        sums[row, ARRIVALS] += arrives
        for term in range(FACE_TERMS - 2):
            sums[row, 1 + term] += arrives * before[term] - departs * after[term]


@inline
def _meet(
    space: Space,
    part: int,
    model: Model,
    flight: Flight,
    draft: Log,
    particle: Any,
    place: int,
    number: int,
    time_left: float,
    key: Any,
) -> int:
    """A particle at a face cell; hit number 0 is its entry. Returns the kind, or -1."""
    rows, labels = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]
    event, axes = reserve(space, draft, part, HIT_LOG, 1), len(model.cells)
    if event < 0:
        return -1
    species, size, face = labels[KINDS, particle], len(rows) - 1 - axes, model.faces.face_of[place]
    row, v = place * len(model.masses) + species, velocity(rows, particle)
    wall = _get_numbers(model.surroundings, row * COLUMNS)
    copy_state(draft, event, HIT_STATES, rows, particle, size)
    if model.faces.kinds[face] == OPEN:
        kind = LEFT if number else ENTERED
    elif uniform(rows, key, 0) > wall[ACCOMMODATION]:
        kind = SPECULAR
        set_velocity(rows, particle, reflect(v, _inward(rows, face)))
    else:
        kind = REEMITTED
        noise = gaussian_pair(uniform(rows, key, 1), uniform(rows, key, 2))
        more = gaussian_pair(uniform(rows, key, 3), uniform(rows, key, 4))
        shares = wall[NORMAL], wall[TANGENTIAL]
        v = reemit(v, _inward(rows, face), wall[:3], wall[VARIANCE], *shares, noise + more)
        set_velocity(rows, particle, v)
    if size > 3 and kind in (REEMITTED, ENTERED):
        thermal = np.float64(wall[THERMAL]), np.float64(wall[THERMAL + 1])
        thermalise(
            model.molecules, np.int64(species), thermal, rows, particle, word(key, np.int64(5))
        )
    copy_state(draft, event, HIT_STATES + size, rows, particle, size + axes)
    draft.when[event] = flight.when + FIRST_HIT + number
    tags = place, np.int64(labels[NUMBERS, particle]), np.int64(species), kind, np.int64(particle)
    put_all(draft.tags, 5 * event, tags)
    draft.values[event, EARNED], draft.values[event, TIME_LEFT] = (
        rows[len(rows) - 1, particle],
        time_left,
    )
    if len(flight.prices):
        _earn(rows, particle, draft, event, size, flight.prices, row)
    return kind


@stage
def fly(
    space: Space,
    part: int,
    model: Model,
    flight: Flight,
    draft: Log,
    particles: np.ndarray,
    times: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Follow particles from face to face for their `times`, from their `entries` if any."""
    rows, faces, axes = space.rows[space.status[BUFFER]], model.faces, len(model.cells)
    x = rows[len(rows) - 1 - axes :]
    for k in range(len(particles)):
        particle, time_left = particles[k], np.float64(times[k])
        key, place = (
            word(flight.key, np.int64(particle)),
            np.int64(entries[k] if len(entries) else -1),
        )
        for number in range(MAX_ROUNDS + 1):
            if place >= 0:
                own = word(key, number)
                kind = _meet(
                    space, part, model, flight, draft, particle, place, number, time_left, own
                )
                if kind < 0 or kind == LEFT:
                    break
            time = time_left
            face: Any = -1
            for axis in range(axes):
                v = np.float64(rows[axis, particle])
                gap = (model.size[axis] if v > 0 else 0.0) - np.float64(x[axis, particle])
                if faces.kinds[2 * axis] != PERIODIC and abs(gap) < abs(v) * time:
                    time, face = gap / v, 2 * axis + (v > 0)
            place, time_left = faces.first[max(face, 0)], time_left - time
            for axis in range(axes):
                length, at = (
                    np.float64(model.size[axis]),
                    x[axis, particle] + rows[axis, particle] * time,
                )
                if faces.kinds[2 * axis] == PERIODIC:
                    at -= length * np.floor(at / length)
                at = length * (face & 1) if axis == face >> 1 else min(max(at, 0.0), length)
                x[axis, particle], count = at, model.cells[axis]
                place += faces.strides[max(face, 0) >> 1, axis] * min(
                    np.int64(at * count / length), count - 1
                )
            if face < 0:
                break
            if number == MAX_ROUNDS:
                space.status[FAULT] = TOO_MANY_HITS
                return


@stage
def _kick(rows: np.ndarray, begin: int, end: int, kick: np.ndarray) -> None:
    for axis in range(3):
        v, amount = rows[axis, begin:end], kick[axis]
        for k in range(len(v) if amount else 0):
            v[k] += amount


@stage
def _drift(
    work: Any, rows: np.ndarray, begin: int, end: int, size: np.ndarray, kinds: np.ndarray, dt: Any
) -> Any:
    """Move those that stay inside, and list the others in `work.i`. Returns their number."""
    leaves, first_axis, zero = work.leaves, len(rows) - 1 - len(size), like(rows, 0)
    for k in range(BLOCK):
        leaves[k] = 0
    for axis in range(len(size)):
        x, v, length = rows[first_axis + axis, begin:end], rows[axis, begin:end], size[axis]
        for k in range(len(x) if kinds[2 * axis] != PERIODIC else 0):
            at = x[k] + v[k] * dt
            leaves[k] |= np.uint8((at < zero) | (at > length))
    for axis in range(len(size)):
        x, v, length = rows[first_axis + axis, begin:end], rows[axis, begin:end], size[axis]
        turns = like(rows, (kinds[2 * axis] == PERIODIC) / length)
        for k in range(len(x)):
            at = x[k] + v[k] * (zero if leaves[k] else dt)
            x[k] = min(max(at - length * np.floor(at * turns), zero), length)
    count = np.uint64(0)
    for eight in range(BLOCK // 8):
        if work.any_leaves[eight]:
            for k in range(8 * eight, 8 * eight + 8):
                work.i[count], work.chance[count] = begin + k, dt
                count += leaves[k]
    return np.int64(count)


@inline
def move(work: Any, space: Space, part: int, model: Model, flight: Flight, draft: Log) -> None:
    rows, (first, last) = space.rows[space.status[BUFFER]], stretch_of(space, part)
    for begin in range(first, last, BLOCK):
        end = min(begin + BLOCK, last)
        _kick(rows, begin, end, model.kick)
        count = _drift(work, rows, begin, end, model.size, model.faces.kinds, like(rows, model.dt))
        if count:
            fly(space, part, model, flight, draft, work.i[:count], work.chance[:], work.j[:0])
            if space.status[FAULT]:
                return
        _kick(rows, begin, end, model.kick)


@inline
def let_in(work: Any, space: Space, model: Model, flight: Flight, draft: Log, key: Any) -> None:
    """Append what enters through the open faces, and fly it for the rest of the step."""
    rows, labels = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]
    faces, species, axes = model.faces, len(model.masses), len(model.cells)
    for row in range(model.candidates.size):
        place, own = row // species, word(key, row)
        expected, face = model.candidates[place, row % species], faces.face_of[place]
        wall = _get_numbers(model.surroundings, row * COLUMNS)
        for number in range(np.int64(expected + 1 - uniform(0.0, own, -1))):
            bits, particle = word(own, number), space.status[PARTICLES]
            chances = (
                uniform(rows, bits, 0), uniform(rows, bits, 1), uniform(rows, bits, 2),
                uniform(rows, bits, 3), uniform(rows, bits, 4),
            )  # fmt: skip
            v, chance = enter(_inward(rows, face), wall[:3], wall[VARIANCE], chances)
            if uniform(rows, bits, 5) > chance:
                continue
            if particle == rows.shape[1]:
                space.status[FAULT] = PARTICLES_FULL
                return
            for other in range(len(rows)):
                rows[other, particle] = 0
            set_velocity(rows, particle, v)
            for axis in range(axes):
                stride, count = faces.strides[face >> 1, axis], model.cells[axis]
                share = np.float64(face & 1)
                if stride:
                    cell = (place - faces.first[face]) // stride % count
                    share = (cell + uniform(0.0, bits, 7 + axis)) / count
                rows[len(rows) - 1 - axes + axis, particle] = share * model.size[axis]
            labels[KINDS, particle], labels[NUMBERS, particle] = row % species, space.status[BORN]
            space.status[PARTICLES] += 1
            space.status[BORN] += 1
            work.i[0], work.j[0], work.chance[0] = (
                particle,
                place,
                model.dt * uniform(rows, bits, 6),
            )
            last = len(space.progress) - 1
            fly(space, last, model, flight, draft, work.i[:1], work.chance[:], work.j[:1])
            set_velocity(rows, particle, plus(velocity(rows, particle), _get_three(model.kick, 0)))


@stage
def remove_leavers(space: Space, draft: Log, first: int, last: int) -> None:
    """Fill their places from the end. Hits are in the order of the particles."""
    rows, labels = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]
    for event in range(last - 1, first - 1, -1):
        if draft.tags[event, KIND] == LEFT:
            space.status[PARTICLES] -= 1
            hole, end = draft.tags[event, SLOT], space.status[PARTICLES]
            for row in range(len(rows)):
                rows[row, hole] = rows[row, end]
            for row in range(2):
                labels[row, hole] = labels[row, end]
