"""Take the drawn pairs through their collisions, a block at a time.

Scalar loops gather a block into rows of a scratch record, loops without branches do the arithmetic
with vector instructions, and scalar loops write back.
"""

from typing import Any

import numpy as np

from ..._compile import tables as look_up
from ..._compile.intrinsics import BLOCK, like, prefetch, read, write
from ..._compile.jit import inline, stage
from ..._compile.tracing import traced
from ..._physics.collision import AT_REST, Scalar, collide, deflect, dot, minus
from ..._physics.draws import power_turn
from ..._physics.exchange import order_of, stretched
from ..._physics.law import BETA, KAPPA, LOG_RATE, SHARE
from ..._physics.molecules import Molecules
from ..._physics.packing import Tables
from ..._support.random import word
from ..events.rounds import is_probed, rounds_in_layer
from ..run.problem import (
    COLLISION_STATES,
    LEAST_SPEED,
    Log,
    Probing,
)
from .collision_log import log_collisions, log_probes, log_states
from .molecules import offer
from .pairing import (
    ACCEPT,
    DEFLECT,
    MARK,
    OFFERS,
    PICK,
    TURN,
    Turn,
    draw_pairs,
    draw_probes,
    favour_members,
    plan_pairs,
    plan_probes,
)
from .space import (
    BUFFER,
    CACHED_PARTICLES,
    COLLISION_LOG,
    DRAWN,
    KINDS,
    PROBE_LOG,
    REAL,
    Space,
    set_velocity,
    uniform,
    velocity,
)


@traced
def _log_speed(u: Any, least_square: Scalar) -> Scalar:
    square = dot(u, u).clamp_min(AT_REST)
    return square.where(square > least_square, least_square).log() / 2


@stage
def find_chances(
    work: Any,
    space: Space,
    laws: np.ndarray,
    channel: np.ndarray,
    tables: Tables,
    species: int,
    count: int,
) -> None:
    """Leaves their logarithms in `work.chance`."""
    rows, kinds = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER], KINDS]
    for k in range(count if len(space.order) > CACHED_PARTICLES else 0):
        for row in range(3):
            prefetch(rows[row], work.i[k])
            prefetch(rows[row], work.j[k])
    for k in range(count):
        write(work.u, k, minus(velocity(rows, work.i[k]), velocity(rows, work.j[k])))
    log_rate, beta, least = laws[0, LOG_RATE], laws[0, BETA], laws[0, LEAST_SPEED]
    if species == 1:
        for k in range(count):
            work.law[k], work.log_speed[k] = 0, _log_speed(read(work.u, k), least * least)
            work.chance[k] = work.log_gain[k] + log_rate + beta * work.log_speed[k]
    else:
        for k in range(count):
            law = np.uint32(kinds[work.i[k]] * species + kinds[work.j[k]])
            work.law[k], work.chance[k] = law, work.log_gain[k] + laws[law, LOG_RATE]
            work.beta[k], work.least[k] = laws[law, BETA], laws[law, LEAST_SPEED]
        for k in range(count):
            work.log_speed[k] = _log_speed(read(work.u, k), work.least[k] * work.least[k])
            work.chance[k] += work.beta[k] * work.log_speed[k]
    for k in range(count if len(tables.tabulated) else 0):
        place = look_up.locate(tables, channel[work.law[k]], work.log_speed[k])
        work.chance[k] += look_up.log_rate(tables, place)


@stage
def accept(work: Any, laws: np.ndarray, count: int, layer: int) -> Any:
    """Collect the real pairs and draw their angles. Returns how many there are."""
    served = like(laws, layer)
    for k in range(count):
        chance = look_up.exponential(work.chance[k]) - served
        work.is_real[k] = uniform(laws, work.bits[k], ACCEPT) <= chance
    real = np.uint64(0)
    for k in range(count):
        work.chosen[real] = k
        real += work.is_real[k]
    for k in range(np.int64(real)):
        drawn = work.chosen[k]
        write(work.real_u, k, read(work.u, drawn))
        work.i[k], work.j[k], work.cell[k] = work.i[drawn], work.j[drawn], work.cell[drawn]
        work.bits[k], work.law[k] = work.bits[drawn], work.law[drawn]
        work.kappa[k] = laws[work.law[k], KAPPA]
    for k in range(np.int64(real)):
        work.turned[k] = power_turn(uniform(laws, work.bits[k], DEFLECT), work.kappa[k])
        work.turn[k], work.stretch[k] = uniform(laws, work.bits[k], TURN), 0
    return np.int64(real)


@stage
def draw_tabulated_angles(
    work: Any, tables: Tables, channels: np.ndarray, real: int, coverage: np.ndarray
) -> None:
    for k in range(real):
        channel, log_speed = channels[work.law[k]], work.log_speed[work.chosen[k]]
        coverage[0, channel] += look_up.is_outside(tables, channel, log_speed)
        coverage[1, channel] += 1
        if tables.tabulated[channel] == 2:
            pick, far = (
                uniform(log_speed, work.bits[k], PICK),
                uniform(log_speed, work.bits[k], DEFLECT),
            )
            place = look_up.locate(tables, channel, log_speed)
            work.turned[k] = look_up.draw_deflection(tables, place, pick, far)


@stage
def exchange_energy(
    work: Any, space: Space, gas: Molecules, laws: np.ndarray, masses: np.ndarray, real: int
) -> None:
    """Leaves in `work.stretch` by how much the relative speed grows."""
    rows, kinds = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER], KINDS]
    for k in range(real):
        u, pair = like(masses, read(work.real_u, k)), (work.i[k], work.j[k])
        mass, mass1 = masses[kinds[pair[0]]], masses[kinds[pair[1]]]
        before = translation = mass * mass1 / (2 * (mass + mass1)) * dot(u, u)
        for turn in range(4):
            particle, mode = pair[turn >> 1], turn & 1
            chance = uniform(0.0, work.bits[k], OFFERS + turn)
            if chance <= gas.bounds[kinds[particle], mode, 1] and dot(u, u) > AT_REST:
                translation = offer(
                    gas, np.int64(kinds[particle]), mode, rows, particle, translation,
                    order_of(np.float64(laws[work.law[k], BETA])), chance,
                    word(work.bits[k], np.int64(OFFERS + 4 + turn)),
                )  # fmt: skip
        if translation != before:
            work.stretch[k] = np.sqrt(translation / before) - 1


@stage
def write_back(work: Any, space: Space, laws: np.ndarray, real: int) -> None:
    rows, one = space.rows[space.status[BUFFER]], like(laws, 1)
    for k in range(real):
        u = read(work.real_u, k)
        change = deflect(u, one, one - work.turned[k], work.turned[k], work.turn[k], one)
        write(work.change, k, stretched(u, change, work.stretch[k]))
    for k in range(real):
        i, j, a = work.i[k], work.j[k], laws[work.law[k], SHARE]
        v, v1 = collide(velocity(rows, i), velocity(rows, j), read(work.change, k), a, one - a)
        set_velocity(rows, i, v)
        set_velocity(rows, j, v1)


@inline
def _collide_block(
    work: Any,
    space: Space,
    part: int,
    model: Any,
    tables: Tables,
    count: int,
    layer: int,
    draft: Log,
    when: int,
) -> None:
    size, laws = (draft.values.shape[1] - COLLISION_STATES) // 4, model.laws
    real, event = accept(work, laws, count, layer), np.int64(-1)
    space.progress[part, DRAWN] += count
    space.progress[part, REAL] += real
    if len(tables.tabulated):
        draw_tabulated_angles(work, tables, model.channel, real, space.coverage[part])
    if when >= 0:
        event = log_collisions(work, space, draft, part, real, when)
    logged, before = real * (event >= 0), np.int64(COLLISION_STATES)
    log_states(work, space, draft, event, logged, before, size)
    if size > 3:
        exchange_energy(work, space, model.molecules, laws, model.masses, real)
    write_back(work, space, laws, real)
    log_states(work, space, draft, event, logged, before + 2 * size, size)


@inline
def collide_cells(
    work: Any,
    space: Space,
    part: int,
    first: int,
    last: int,
    model: Any,
    tables: Tables,
    keys: Any,
    probing: Probing,
    drafts: Any,
    when: int,
) -> None:
    """All rounds of a step. `when` is negative unless there is a record."""
    species, rounds, none = len(model.masses), rounds_in_layer(len(model.cells)), np.int64(0)
    number, layers, start = none, np.int64(1), (none, none, (none, none, none))
    while number < layers * rounds:
        turn = Turn(number // rounds, number % rounds, rounds)
        now = when + number if when >= 0 else when
        for begin in range(first, last, BLOCK):
            end, key = min(begin + BLOCK, last), word(keys[0], 3 * turn.layer)
            busy, needed = plan_pairs(work, space, species, begin, end, key, turn)
            at, key = start, word(keys[0], 3 * turn.layer + 1 + turn.number)
            layers, draft = max(layers, needed), drafts[COLLISION_LOG]
            while at[0] < busy:
                at, count = draw_pairs(work, space, species, begin, busy, at, key, rounds)
                for k in range(count if when >= 0 and turn.number else 0):
                    space.ranks[work.i[k]] = space.ranks[work.j[k]] = MARK
                find_chances(work, space, model.laws, model.channel, tables, species, count)
                _collide_block(work, space, part, model, tables, count, turn.layer, draft, now)

        draft, key = drafts[PROBE_LOG], word(keys[1], number)
        if turn.number and not turn.layer:
            favour_members(space, draft, part, species, when)
        probes = when >= 0 and probing.share > 0 and is_probed(turn.layer, rounds)
        for begin in range(first, last if probes else first, BLOCK):
            at, end = start, min(begin + BLOCK, last)
            busy = plan_probes(work, space, species, begin, end, key, probing)
            while at[0] < busy:
                at, count = draw_probes(work, space, species, begin, busy, at, key, probing)
                find_chances(work, space, model.laws, model.channel, tables, species, count)
                log_probes(
                    work, space, draft, part, count, now if turn.number == rounds - 1 else -1
                )
        number += 1
