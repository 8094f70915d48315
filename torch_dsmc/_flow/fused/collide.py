"""Take the dealt pairs through their collisions, a block at a time.

Scalar loops gather a block into rows of a scratch record, loops without branches do the arithmetic
with vector instructions, and scalar loops write back.
"""

from typing import Any

import numpy as np

from ..._compile import tables as look_up
from ..._compile.intrinsics import BLOCK, like, prefetch, read, write
from ..._compile.jit import inline, stage
from ..._physics.collision import collide, deflect_toward, dot, minus
from ..._physics.draws import power_turn, unit_pair
from ..._physics.exchange import order_of, stretched
from ..._physics.law import BETA, KAPPA, LOG_RATE, SHARE
from ..._physics.molecules import Molecules
from ..._physics.packing import WITH_ANGLES, Tables
from ..events.each import set_velocity, subkey, uniform, velocity
from ..events.internal import exchange
from ..events.log import COLLISION_LOG, COLLISION_STATES, PROBE_LOG
from ..events.rounds import (
    ACCEPT,
    CACHED_PARTICLES,
    DEFLECT,
    OFFERS,
    PICK,
    TURN,
    is_probed,
    log_speed_of,
)
from ..run.layout import MODES, OF_SPECIES
from ..run.problem import LEAST_SPEED, PAIRS, PROBES, Model, Probing, step_key
from .drafts import log_collisions, log_probes, log_states
from .pairing import Share, deal, draw_probes, plan_probes
from .space import DRAWN, LOG_MAJORANT, OF_PARTS, REACH, REAL, Memory, Space, present


@stage
def bound_rates(space: Space, laws: np.ndarray, channel: np.ndarray, tables: Tables) -> None:
    """The majorant of all laws' rates. It follows from the present state alone."""
    reach, bound = 0.0, -700.0
    for part in range(len(space.progress)):
        reach = max(reach, space.bounds[OF_PARTS * (1 + part)])
    for law in range(len(laws)):
        beta, least = laws[law, BETA], laws[law, LEAST_SPEED]
        log_speed = np.log(least) if beta < 0 else np.log(max(4.001 * reach, 1e-30)) / 2
        log_rate = laws[law, LOG_RATE] + beta * log_speed
        if len(tables.tabulated):
            place = look_up.locate(tables, channel[law], like(laws, log_speed))
            log_rate += look_up.largest_log_rate(tables, place)
        bound = max(bound, log_rate)
    space.bounds[REACH], space.bounds[LOG_MAJORANT] = reach, bound


@stage
def _find_chances(
    work: Any, space: Space, laws: np.ndarray, channel: np.ndarray, tables: Tables, count: int
) -> None:
    """Each pair's rate over the majorant, times its gain."""
    rows, labels = present(space)
    for k in range(count if len(space.order) > CACHED_PARTICLES else 0):
        for row in range(3):
            prefetch(rows[row], work.i[k])
            prefetch(rows[row], work.j[k])
    for k in range(count):
        write(work.u, k, minus(velocity(rows, work.i[k]), velocity(rows, work.j[k])))
    bound = like(laws, space.bounds[LOG_MAJORANT])
    if len(laws) == 1:
        log_rate, beta, least = laws[0, LOG_RATE] - bound, laws[0, BETA], laws[0, LEAST_SPEED]
        for k in range(count):
            work.law[k], work.log_speed[k] = 0, log_speed_of(read(work.u, k), least)
            work.log_rate[k] = log_rate + beta * work.log_speed[k]
    else:
        kinds, species = labels[OF_SPECIES], np.int32(np.sqrt(len(laws)))
        for k in range(count):
            law = np.uint32(kinds[work.i[k]] * species + kinds[work.j[k]])
            work.law[k], work.log_rate[k] = law, laws[law, LOG_RATE] - bound
            work.beta[k], work.least[k] = laws[law, BETA], laws[law, LEAST_SPEED]
        for k in range(count):
            work.log_speed[k] = log_speed_of(read(work.u, k), work.least[k])
            work.log_rate[k] += work.beta[k] * work.log_speed[k]
    for k in range(count if len(tables.tabulated) else 0):
        place = look_up.locate(tables, channel[work.law[k]], work.log_speed[k])
        work.log_rate[k] += look_up.log_rate(tables, place)
    for k in range(count):
        work.chance[k] = work.gain[k] * look_up.exponential(work.log_rate[k])


@stage
def _accept(work: Any, laws: np.ndarray, count: int, layer: int) -> Any:
    """Move the real pairs to the front and draw their angles. Returns how many there are."""
    served = like(laws, layer)
    for k in range(count):
        work.is_real[k] = uniform(laws, work.key[k], ACCEPT) <= work.chance[k] - served
    real = np.uint64(0)
    for k in range(count):
        work.chosen[real] = k
        real += work.is_real[k]
    for k in range(np.int64(real)):
        drawn = work.chosen[k]
        write(work.real_u, k, read(work.u, drawn))
        work.i[k], work.j[k], work.cell[k] = work.i[drawn], work.j[drawn], work.cell[drawn]
        work.key[k], work.law[k] = work.key[drawn], work.law[drawn]
        work.kappa[k] = laws[work.law[k], KAPPA]
    for k in range(np.int64(real)):
        work.turned[k] = power_turn(uniform(laws, work.key[k], DEFLECT), work.kappa[k])
        work.turn[k], work.stretch[k] = uniform(laws, work.key[k], TURN), 0
    return np.int64(real)


@stage
def _draw_tabulated_angles(
    work: Any, tables: Tables, channels: np.ndarray, real: int, coverage: np.ndarray
) -> None:
    for k in range(real):
        channel, log_speed, key = channels[work.law[k]], work.log_speed[work.chosen[k]], work.key[k]
        coverage[0, channel] += look_up.is_outside(tables, channel, log_speed)
        coverage[1, channel] += 1
        if tables.tabulated[channel] == WITH_ANGLES:
            numbers = uniform(log_speed, key, PICK), uniform(log_speed, key, DEFLECT)
            place = look_up.locate(tables, channel, log_speed)
            work.turned[k] = look_up.draw_deflection(tables, place, *numbers)


@stage
def _exchange_energy(
    work: Any, space: Space, gas: Molecules, laws: np.ndarray, masses: np.ndarray, real: int
) -> None:
    rows, labels = present(space)
    for k in range(real):
        u, pair = like(masses, read(work.real_u, k)), (work.i[k], work.j[k])
        kinds = np.uint32(labels[OF_SPECIES, pair[0]]), np.uint32(labels[OF_SPECIES, pair[1]])
        mass, mass1, beta = masses[kinds[0]], masses[kinds[1]], np.float64(laws[work.law[k], BETA])
        sizes = mass * mass1 / (mass + mass1), dot(u, u), order_of(beta)
        key = subkey(work.key[k], OFFERS)
        work.stretch[k] = exchange(gas, rows, pair, kinds, *sizes, key, -1)[0]


@stage
def _write_back(work: Any, rows: np.ndarray, laws: np.ndarray, real: int) -> None:
    one = like(laws, 1)
    for k in range(real):
        u, turned = read(work.real_u, k), work.turned[k]
        change = deflect_toward(u, one, one - turned, turned, unit_pair(work.turn[k]), one)
        write(work.change, k, stretched(u, change, work.stretch[k]))
    for k in range(real):
        i, j, a = work.i[k], work.j[k], laws[work.law[k], SHARE]
        v, v1 = collide(velocity(rows, i), velocity(rows, j), read(work.change, k), a, one - a)
        set_velocity(rows, i, v)
        set_velocity(rows, j, v1)


@inline
def _collide_block(
    memory: Memory, part: int, model: Model, tables: Tables, pairs: Any, layer: int, when: int
) -> None:
    work, space, draft = memory.works[part], memory.space, memory.drafts[COLLISION_LOG]
    rows, size, laws = present(space)[0], model.layout.state, model.laws
    for k in range(len(pairs)):
        pair = pairs[k]
        work.key[k], work.i[k], work.j[k], work.cell[k] = pair.key, pair.i, pair.j, pair.cell
        work.gain[k] = memory.dealing.gain[pair.cell]
    _find_chances(work, space, laws, model.channel, tables, len(pairs))
    real, event = _accept(work, laws, len(pairs), layer), np.int64(-1)
    space.progress[part, DRAWN] += len(pairs)
    space.progress[part, REAL] += real
    if len(tables.tabulated):
        _draw_tabulated_angles(work, tables, model.channel, real, memory.coverage[part])
    if when >= 0:
        event = log_collisions(work, space, model.layout, draft, part, real, when)
    logged, before = real * (event >= 0), np.int64(COLLISION_STATES)
    log_states(work, rows, draft, event, logged, before, size)
    if size > MODES:
        _exchange_energy(work, space, model.molecules, laws, model.masses, real)
    _write_back(work, rows, laws, real)
    log_states(work, rows, draft, event, logged, before + 2 * size, size)


@inline
def _probe(
    memory: Memory,
    share: Share,
    model: Model,
    tables: Tables,
    probing: Probing,
    key: int,
    is_last: bool,
    when: int,
) -> None:
    work, space, draft = memory.works[share.part], memory.space, memory.drafts[PROBE_LOG]
    log_gain = probing.log_gain + space.bounds[LOG_MAJORANT]
    for first in range(share.first, share.last, BLOCK):
        block = Share(
            share.part, first, min(first + BLOCK, share.last), share.species, share.rounds
        )
        busy, at = plan_probes(work, space, block, key, probing), (np.int64(0), np.int64(0))
        while at[0] < busy:
            at, count = draw_probes(work, space, memory.dealing, block, busy, at, key, is_last)
            for k in range(count):
                work.log_gain[k] = model.log_exposure[work.cell[k]] + log_gain
            for k in range(count):
                work.gain[k] = look_up.exponential(work.log_gain[k])
            _find_chances(work, space, model.laws, model.channel, tables, count)
            log_probes(work, space, model.layout, draft, share.part, count, when)


@inline
def collide_cells(
    memory: Memory,
    share: Share,
    model: Model,
    tables: Tables,
    probing: Probing,
    step: int,
    when: int,
) -> None:
    """All rounds of a step. `when` is negative unless there is a record."""
    work, space, dealing = memory.works[share.part], memory.space, memory.dealing
    layer, layers, home = np.int64(0), np.int64(1), space.starts[share.first * share.species] >> 1
    while layer < layers:
        key = subkey(step_key(model.key, step, PAIRS), layer)
        ends, layers = deal(work, space, dealing, share, key, layer)
        for turn in range(share.rounds if layers else 0):
            number = layer * share.rounds + turn
            now = when + number if when >= 0 else when
            for begin in range(home, ends[turn], BLOCK):
                pairs = dealing.pairs[turn, begin : min(begin + BLOCK, ends[turn])]
                _collide_block(memory, share.part, model, tables, pairs, layer, now)
            if when >= 0 and probing.share > 0 and is_probed(layer, share.rounds):
                key = subkey(step_key(model.key, step, PROBES), number)
                _probe(memory, share, model, tables, probing, key, turn == share.rounds - 1, now)
        layer += 1
