"""Draw pairs in each cell, and take them through their collisions a block at a time.

Scalar loops gather a block into rows of a scratch record, loops without branches do the arithmetic
with vector instructions, and scalar loops write back.
"""

from typing import Any

import numpy as np

from ..._compile import tables as look_up
from ..._compile.intrinsics import BLOCK, like, prefetch, read, write
from ..._compile.jit import inline, share_rules, stage
from ..._compile.tracing import traced
from ..._physics.collision import AT_REST, Scalar, collide, deflect, dot, minus
from ..._physics.draws import power_turn
from ..._physics.exchange import order_of, stretched
from ..._physics.law import BETA, KAPPA, LOG_RATE, SHARE
from ..._physics.molecules import Molecules
from ..._physics.packing import Tables
from ..._support.random import word
from ..problem import (
    CELL,
    COLLISION_STATES,
    DEFLECTING,
    EARNED,
    LEAST_SPEED,
    PROBE_STATES,
    TURNED,
    WEIGHT,
    Log,
    Probing,
)
from ..rounds import is_probed, pairs_in_round, rounds_in_layer
from .lanes import put_all
from .molecules import offer
from .space import (
    BUFFER,
    CACHED_PARTICLES,
    COLLISION_LOG,
    DRAWN,
    KINDS,
    NUMBERS,
    PROBE_LOG,
    REAL,
    Space,
    copy_state,
    reserve,
    set_velocity,
    uniform,
    velocity,
)

share_rules(is_probed, pairs_in_round, rounds_in_layer)

# In `Space.ranks`, which is free once the cells are listed: drawn in the second round.
_MARK = np.uint32(2**32 - 1)

# Which of a pair's random numbers serves what. Those from _OFFERS on are for internal energy.
_ACCEPT, _DEFLECT, _TURN, _PICK, _OFFERS = range(5)


@inline
def _below(bits: Any, count: Any) -> Any:
    """The low 32 bits, as a whole number below `count`."""
    return np.uint32((bits & np.uint64(2**32 - 1)) * np.uint64(count) >> np.uint64(32))


@inline
def _pairs_drawn(wanted: float, most: int, key: Any, cell: int, turn: int) -> int:
    """Rounded at random. A layer's rounds round in opposite ways, which keeps their sum steady."""
    offset = uniform(0.0, key, cell)
    return min(np.int64(wanted + (offset if turn else 1 - offset)), most)


@inline
def _take(order: np.ndarray, begin: Any, count: int, members: int, pool: Any, bits: Any) -> Any:
    """The next particle of a round: a step of a Fisher-Yates shuffle of the cell's list.

    The round's `members` are settled only as they are drawn. `pool` counts those that are known
    from the round before and still free, which lead the list; then the places taken by all draws.
    """
    known, used, left = pool
    pick = np.int64(_below(bits, members - left))
    is_known = pick < known
    there = pick if is_known else used + np.int64(_below(bits >> np.uint64(32), count - used))
    there, here = np.uint32(begin + there), np.uint32(begin + (known - 1 if is_known else used))
    particle, order[there] = order[there], order[here]
    order[here] = particle
    return particle, (known - is_known, used + 1 - is_known, left + 1)


@stage
def draw_pairs(
    work: Any,
    space: Space,
    species: int,
    at: Any,
    last: int,
    keys: Any,
    rounds: int,
    turn: int,
    layer: int,
) -> tuple[Any, int, int]:
    """Fill a block, from pair at[1] of cell at[0] on, in round `turn` of a layer's `rounds`.

    Returns where to go on, the number of pairs, and the layers that these cells need.
    """
    order, starts = space.order, space.starts
    log_majorant = space.reach[len(space.reach) - 1, 0]
    majorant, (cell, number, pool), filled, layers = np.exp(log_majorant), at, 0, 1
    share = 0.5 / rounds
    while cell < last:
        begin = starts[np.uint64(cell * species)]
        count = np.int64(starts[np.uint64((cell + 1) * species)] - begin)
        possible, most = count * (count - 1) * share, pairs_in_round(count, rounds)
        wanted, log_gain, needed = possible * majorant, -log_majorant, 1
        if wanted > most:
            needed, log_gain = np.int64(np.ceil(wanted / most)), np.log(possible / most)
            layers = max(layers, needed)
        pairs = _pairs_drawn(wanted, most, keys[0], cell, turn) * (layer < needed)
        if not number:
            known = 2 * turn * _pairs_drawn(wanted, most, keys[0], cell, 0)
            pool = known, known, 0
        while number < pairs:
            if filled == BLOCK:
                return (cell, number, pool), filled, layers
            k, bits = np.uint64(filled), word(keys[1], np.int64(begin) + number)
            work.i[k], pool = _take(order, begin, count, 2 * most, pool, bits)
            work.j[k], pool = _take(order, begin, count, 2 * most, pool, word(bits, np.int64(-1)))
            work.cell[k], work.bits[k], work.log_gain[k] = cell, bits, log_gain
            filled, number = filled + 1, number + 1
        cell, number = cell + 1, 0
    return (cell, number, pool), filled, layers


@stage
def draw_probes(
    work: Any, space: Space, species: int, at: Any, last: int, key: Any, probing: Probing
) -> tuple[Any, int]:
    """The same for probes, which may share particles."""
    order, starts, (cell, number, pool), filled = space.order, space.starts, at, 0
    while cell < last:
        begin = starts[np.uint64(cell * species)]
        count, cell_key = np.int64(starts[np.uint64((cell + 1) * species)] - begin), word(key, cell)
        wanted = min(probing.share * count, probing.most) * (count > 1)
        pairs = np.int64(wanted + 1 - uniform(0.0, cell_key, -1))
        while number < pairs:
            if filled == BLOCK:
                return (cell, number, pool), filled
            bits, k = word(cell_key, number), np.uint64(filled)
            first, second = _below(bits, count), _below(bits >> np.uint64(32), count - 1)
            work.i[k] = order[np.uint32(begin + first)]
            work.j[k] = order[np.uint32(begin + second + (second >= first))]
            work.cell[k], work.log_gain[k] = cell, probing.log_gain
            filled, number = filled + 1, number + 1
        cell, number = cell + 1, 0
    return (cell, number, pool), filled


@traced
def _log_speed(u: Any, least_square: Scalar) -> Scalar:
    square = dot(u, u).clamp_min(AT_REST)
    return square.where(square > least_square, least_square).log() / 2


@stage
def find_chances(work: Any, space: Space, laws: np.ndarray, species: int, count: int) -> None:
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
        return
    for k in range(count):
        law = np.uint32(kinds[work.i[k]] * species + kinds[work.j[k]])
        work.law[k], work.chance[k] = law, work.log_gain[k] + laws[law, LOG_RATE]
        work.lean[k], work.stretch[k] = laws[law, BETA], laws[law, LEAST_SPEED]
    for k in range(count):
        work.log_speed[k] = _log_speed(read(work.u, k), work.stretch[k] * work.stretch[k])
        work.chance[k] += work.lean[k] * work.log_speed[k]


@stage
def add_tabulated_rates(work: Any, tables: Tables, channel: np.ndarray, count: int) -> None:
    for k in range(count):
        place = look_up.locate(tables, channel[work.law[k]], work.log_speed[k])
        work.chance[k] += look_up.log_rate(tables, place)


@stage
def accept(work: Any, laws: np.ndarray, count: int, layer: int) -> int:
    """Collect the real pairs and draw their angles. Returns how many there are."""
    served = like(laws, layer)
    for k in range(count):
        chance = look_up.exponential(work.chance[k]) - served
        work.is_real[k] = uniform(laws, work.bits[k], _ACCEPT) <= chance
    real = np.uint64(0)
    for k in range(count):
        work.chosen[real] = k
        real += work.is_real[k]
    for k in range(np.int64(real)):
        drawn = work.chosen[k]
        write(work.real_u, k, read(work.u, drawn))
        work.i[k], work.j[k], work.cell[k] = work.i[drawn], work.j[drawn], work.cell[drawn]
        work.bits[k], work.law[k] = work.bits[drawn], work.law[drawn]
        work.lean[k] = laws[work.law[k], KAPPA]
    for k in range(np.int64(real)):
        work.turned[k] = power_turn(uniform(laws, work.bits[k], _DEFLECT), work.lean[k])
        work.turn[k], work.stretch[k] = uniform(laws, work.bits[k], _TURN), 0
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
                uniform(log_speed, work.bits[k], _PICK),
                uniform(log_speed, work.bits[k], _DEFLECT),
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
            chance = uniform(0.0, work.bits[k], _OFFERS + turn)
            if chance <= gas.bounds[kinds[particle], mode, 1] and dot(u, u) > AT_REST:
                translation = offer(
                    gas, np.int64(kinds[particle]), mode, rows, particle, translation,
                    order_of(np.float64(laws[work.law[k], BETA])), chance,
                    word(work.bits[k], np.int64(_OFFERS + 4 + turn)),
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
        draft.values[event, DEFLECTING] = uniform(earned, work.bits[k], _DEFLECT)
    return first


@stage
def log_probes(work: Any, space: Space, draft: Log, part: int, count: int, when: int) -> None:
    """If `when` is negative, the particle's place is left there for `favour_members`."""
    rows, labels = space.rows[space.status[BUFFER]], space.labels[space.status[BUFFER]]
    first, earned = reserve(space, draft, part, PROBE_LOG, 2 * count), rows[len(rows) - 1]
    width = draft.values.shape[1]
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


@stage
def favour_members(
    space: Space, draft: Log, first: int, last: int, species: int, when: int
) -> None:
    """Weigh probes of the first round as if they had been drawn from the members of both.

    Only members can collide again in this step, and those are the ones whose g⁻ is wanted. They
    are never listed; but the second round has marked whom it drew, and nothing else sets them apart.
    """
    majorant = np.exp(space.reach[len(space.reach) - 1, 0])
    for event in range(np.uint64(first), np.uint64(last)):
        key = np.uint64(draft.tags[event, CELL] * species)
        count = np.int64(space.starts[key + np.uint64(species)] - space.starts[key])
        members = 2 * pairs_in_round(count, 2)
        drawn = min(count * (count - 1) * majorant / 2, members)
        is_drawn = space.ranks[np.uint64(draft.when[event])] == _MARK
        share = 1.0 if is_drawn else (members - drawn) / max(count - drawn, 1e-9)
        draft.values[event, WEIGHT] *= share * count / members
        draft.when[event] = when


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
    species, size, laws = len(model.masses), drafts[0].values.shape[1] - PROBE_STATES, model.laws
    rounds, number, layers, none = (
        rounds_in_layer(len(model.cells)),
        np.int64(0),
        np.int64(1),
        np.int64(0),
    )
    while number < layers * rounds:
        layer, turn = divmod(number, rounds)
        at = first, none, (none, none, none)
        own = word(keys[0], 3 * layer), word(keys[0], 3 * layer + 1 + turn)
        while at[0] < last:
            at, count, needed = draw_pairs(work, space, species, at, last, own, rounds, turn, layer)
            for k in range(count if when >= 0 and turn else 0):
                space.ranks[work.i[k]] = space.ranks[work.j[k]] = _MARK
            find_chances(work, space, laws, species, count)
            if len(tables.tabulated):
                add_tabulated_rates(work, tables, model.channel, count)
            layers, real, event = (
                max(layers, needed),
                accept(work, laws, count, layer),
                np.int64(-1),
            )
            space.progress[part, DRAWN] += count
            space.progress[part, REAL] += real
            if len(tables.tabulated):
                draw_tabulated_angles(work, tables, model.channel, real, space.coverage[part])
            if when >= 0:
                event = log_collisions(work, space, drafts[1], part, real, when + number)
            logged, before = real * (event >= 0), np.int64(COLLISION_STATES)
            log_states(work, space, drafts[1], event, logged, before, size)
            if size > 3:
                exchange_energy(work, space, model.molecules, laws, model.masses, real)
            write_back(work, space, laws, real)
            log_states(work, space, drafts[1], event, logged, before + 2 * size, size)

        if turn and not layer:
            logged = space.progress[part, PROBE_LOG]
            begin = part * (len(drafts[0].when) // len(space.progress))
            favour_members(space, drafts[0], begin, begin + logged, species, when)
        at, key = (first, none, (none, none, none)), word(keys[1], number)
        moment = when + number if turn == rounds - 1 else -1
        while when >= 0 and probing.share and is_probed(layer, rounds) and at[0] < last:
            at, count = draw_probes(work, space, species, at, last, key, probing)
            find_chances(work, space, laws, species, count)
            if len(tables.tabulated):
                add_tabulated_rates(work, tables, model.channel, count)
            log_probes(work, space, drafts[0], part, count, moment)
        number += 1
