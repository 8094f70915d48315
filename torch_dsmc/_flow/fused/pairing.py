"""Draw the pairs and the probes of each cell, into a block.

Most cells get one pair or none. So a run of at most BLOCK cells is planned first, with vector
instructions, and only those with a quota are visited.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compile.intrinsics import BLOCK
from ..._compile.jit import inline, share_rules, stage
from ..._support.random import word
from ..events.rounds import is_probed, pairs_in_round, rounds_in_layer
from ..run.problem import CELL, WEIGHT, Log, Probing
from .space import PROBE_LOG, Space, uniform

share_rules(is_probed, pairs_in_round, rounds_in_layer)

# In `Space.ranks`, which is free once the cells are listed: drawn in the second round.
MARK = np.uint32(2**32 - 1)

# Which of a pair's random numbers serves what. Those from OFFERS on are for internal energy.
ACCEPT, DEFLECT, TURN, PICK, OFFERS = range(5)


class Turn(NamedTuple):
    """Round `number` of a layer's `rounds`."""

    layer: int
    number: int
    rounds: int


@inline
def _below(bits: Any, count: Any) -> Any:
    """The low 32 bits, as a whole number below `count`."""
    return np.uint32((bits & np.uint64(2**32 - 1)) * np.uint64(count) >> np.uint64(32))


@inline
def _count_cells(work: Any, space: Space, species: int, first: int, last: int) -> None:
    starts = space.starts[first * species : last * species + 1]
    for k in range(last - first):
        work.population[k] = starts[np.uint64((k + 1) * species)] - starts[np.uint64(k * species)]


@inline
def _list_busy(work: Any, cells: int) -> Any:
    busy = np.uint64(0)
    for k in range(cells):
        work.busy[busy] = k
        busy += np.uint64(work.quota[k] > 0)
    return np.int64(busy)


@inline
def _log_majorant(space: Space) -> float:
    return space.reach[len(space.reach) - 1, 0]


@inline
def _pairs_among(count: Any, rounds: int) -> float:
    """A round's share of them."""
    return np.float64(count) * (np.float64(count) - 1) * (0.5 / rounds)


@stage
def plan_pairs(
    work: Any, space: Space, species: int, first: int, last: int, key: Any, turn: Turn
) -> tuple[int, Any]:
    """Returns the number of cells with a quota, and the layers that these cells need."""
    _count_cells(work, space, species, first, last)
    majorant, layers = np.exp(_log_majorant(space)), np.int32(1)
    for k in range(last - first):
        count = np.int64(work.population[k])
        most = np.float64(pairs_in_round(count, turn.rounds))
        wanted = _pairs_among(count, turn.rounds) * majorant
        needed = np.int32(np.ceil(wanted / max(most, 1.0)))
        # A layer's rounds round in opposite ways, which keeps their sum steady.
        offset = uniform(0.0, key, first + k)
        early, late = np.int32(min(wanted + 1 - offset, most)), np.int32(min(wanted + offset, most))
        work.quota[k] = (late if turn.number else early) if turn.layer < needed else 0
        work.known[k], layers = 2 * early if turn.number else 0, max(layers, needed)
    return _list_busy(work, last - first), np.int64(layers)


@stage
def plan_probes(
    work: Any, space: Space, species: int, first: int, last: int, key: Any, probing: Probing
) -> int:
    _count_cells(work, space, species, first, last)
    for k in range(last - first):
        count = np.float64(work.population[k])
        wanted = min(probing.share * count, probing.most) if count > 1 else 0.0
        work.quota[k] = np.int32(wanted + 1 - uniform(0.0, key, -1 - first - k))
    return _list_busy(work, last - first)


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
    work: Any, space: Space, species: int, first: int, busy: int, at: Any, key: Any, rounds: int
) -> tuple[Any, int]:
    """Fill a block, from pair at[1] of planned cell at[0] on.

    Returns where to go on, and the number of pairs.
    """
    order, log_majorant, (place, number, pool), filled = space.order, _log_majorant(space), at, 0
    majorant = np.exp(log_majorant)
    while place < busy:
        own = work.busy[np.uint64(place)]
        cell, count = first + np.int64(own), np.int64(work.population[own])
        begin, most = space.starts[np.uint64(cell * species)], pairs_in_round(count, rounds)
        possible, log_gain = _pairs_among(count, rounds), -log_majorant
        if possible * majorant > most:
            log_gain = np.log(possible / most)
        if not number:
            pool = np.int64(work.known[own]), np.int64(work.known[own]), 0
        while number < work.quota[own]:
            if filled == BLOCK:
                return (place, number, pool), filled
            k, bits = np.uint64(filled), word(key, np.int64(begin) + number)
            work.i[k], pool = _take(order, begin, count, 2 * most, pool, bits)
            work.j[k], pool = _take(order, begin, count, 2 * most, pool, word(bits, np.int64(-1)))
            work.cell[k], work.bits[k], work.log_gain[k] = cell, bits, log_gain
            filled, number = filled + 1, number + 1
        place, number = place + 1, 0
    return (place, number, pool), filled


@stage
def draw_probes(
    work: Any,
    space: Space,
    species: int,
    first: int,
    busy: int,
    at: Any,
    key: Any,
    probing: Probing,
) -> tuple[Any, int]:
    """The same for probes, which may share particles."""
    order, (place, number, pool), filled = space.order, at, 0
    while place < busy:
        own = work.busy[np.uint64(place)]
        cell, count = first + np.int64(own), np.int64(work.population[own])
        begin, cell_key = space.starts[np.uint64(cell * species)], word(key, cell)
        while number < work.quota[own]:
            if filled == BLOCK:
                return (place, number, pool), filled
            bits, k = word(cell_key, number), np.uint64(filled)
            one, other = _below(bits, count), _below(bits >> np.uint64(32), count - 1)
            work.i[k] = order[np.uint32(begin + one)]
            work.j[k] = order[np.uint32(begin + other + (other >= one))]
            work.cell[k], work.log_gain[k] = cell, probing.log_gain
            filled, number = filled + 1, number + 1
        place, number = place + 1, 0
    return (place, number, pool), filled


@stage
def favour_members(space: Space, draft: Log, part: int, species: int, when: int) -> None:
    """Weigh probes of the first round as if they had been drawn from the members of both.

    Only members can collide again in this step, and those are the ones whose g⁻ is wanted. They
    are never listed. But the second round has marked whom it drew, which alone sets them apart.
    """
    majorant = np.exp(_log_majorant(space))
    first = part * (len(draft.when) // len(space.progress))
    for event in range(np.uint64(first), np.uint64(first + space.progress[part, PROBE_LOG])):
        key = np.uint64(draft.tags[event, CELL] * species)
        count = np.int64(space.starts[key + np.uint64(species)] - space.starts[key])
        members = 2 * pairs_in_round(count, 2)
        drawn = min(count * (count - 1) * majorant / 2, members)
        is_drawn = space.ranks[np.uint64(draft.when[event])] == MARK
        share = 1.0 if is_drawn else (members - drawn) / max(count - drawn, 1e-9)
        draft.values[event, WEIGHT] *= share * count / members
        draft.when[event] = when
