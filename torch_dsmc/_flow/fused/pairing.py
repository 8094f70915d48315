"""Draw the pairs and the probes of each cell, into a block."""

from typing import Any

import numpy as np

from ..._compile.intrinsics import BLOCK
from ..._compile.jit import inline, share_rules, stage
from ..._support.random import word
from ..problem import (
    CELL,
    WEIGHT,
    Log,
    Probing,
)
from ..rounds import is_probed, pairs_in_round, rounds_in_layer
from .space import (
    Space,
    uniform,
)

share_rules(is_probed, pairs_in_round, rounds_in_layer)

# In `Space.ranks`, which is free once the cells are listed: drawn in the second round.
MARK = np.uint32(2**32 - 1)

# Which of a pair's random numbers serves what. Those from OFFERS on are for internal energy.
ACCEPT, DEFLECT, TURN, PICK, OFFERS = range(5)


@inline
def _below(bits: Any, count: Any) -> Any:
    """The low 32 bits, as a whole number below `count`."""
    return np.uint32((bits & np.uint64(2**32 - 1)) * np.uint64(count) >> np.uint64(32))


@inline
def _pairs_drawn(wanted: float, most: int, key: Any, cell: int, turn: int) -> Any:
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
) -> tuple[Any, int, Any]:
    """Fill a block, from pair at[1] of cell at[0] on, in round `turn` of a layer's `rounds`.

    Returns where to go on, the number of pairs, and the layers that these cells need.
    """
    order, starts = space.order, space.starts
    log_majorant = space.reach[len(space.reach) - 1, 0]
    majorant, (cell, number, pool), filled, layers = np.exp(log_majorant), at, 0, 1
    share = 0.5 / rounds
    needed: Any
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


@stage
def favour_members(
    space: Space, draft: Log, first: int, last: int, species: int, when: int
) -> None:
    """Weigh probes of the first round as if they had been drawn from the members of both.

    Only members can collide again in this step, and those are the ones whose g⁻ is wanted. They
    are never listed. But the second round has marked whom it drew, which alone sets them apart.
    """
    majorant = np.exp(space.reach[len(space.reach) - 1, 0])
    for event in range(np.uint64(first), np.uint64(last)):
        key = np.uint64(draft.tags[event, CELL] * species)
        count = np.int64(space.starts[key + np.uint64(species)] - space.starts[key])
        members = 2 * pairs_in_round(count, 2)
        drawn = min(count * (count - 1) * majorant / 2, members)
        is_drawn = space.ranks[np.uint64(draft.when[event])] == MARK
        share = 1.0 if is_drawn else (members - drawn) / max(count - drawn, 1e-9)
        draft.values[event, WEIGHT] *= share * count / members
        draft.when[event] = when
