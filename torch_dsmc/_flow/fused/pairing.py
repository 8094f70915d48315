"""Deal the pairs and the probes of each cell, by the rules of `events.rounds`.

Many cells get no pair. So a block of cells is planned first, with vector instructions, and only
those with a quota are visited.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compile.intrinsics import BLOCK
from ..._compile.jit import inline, stage
from ..events.each import subkey, uniform
from ..events.rounds import (
    CARDS,
    below,
    pair_key,
    pairs_in_round,
    probe_quota,
    probed_cards,
    quotas,
)
from ..run.problem import MAX_ROUNDS, Probing
from .cells import population
from .space import FAULT, LAYERS, LOG_MAJORANT, TOO_MANY_ROUNDS, Dealing, Space


class Share(NamedTuple):
    """A part's cells."""

    part: int
    first: int
    last: int
    species: int
    rounds: int  # in a layer


@inline
def _count(work: Any, space: Space, block: Share) -> None:
    species, starts = block.species, space.starts[block.first * block.species :]
    for k in range(block.last - block.first):
        work.population[k] = starts[np.uint64((k + 1) * species)] - starts[np.uint64(k * species)]


@inline
def _list_busy(work: Any, cells: int) -> Any:
    busy = np.uint64(0)
    for k in range(cells):
        work.busy[busy] = k
        busy += np.uint64(work.early[k] + work.late[k] > 0)
    return np.int64(busy)


@stage
def _plan(work: Any, space: Space, dealing: Dealing, block: Share, key: int, layer: int) -> Any:
    """Returns the layers that these cells need, up to one more than the limit."""
    first, last, rate = block.first, block.last, np.exp(space.bounds[LOG_MAJORANT])
    exposure, gains, layers = dealing.exposure[first:last], dealing.gain[first:last], np.int32(1)
    _count(work, space, block)
    for k in range(last - first):
        count, number = np.int32(work.population[k]), uniform(rate, key, first + k)
        early, late, gains[k] = quotas(count, exposure[k] * rate, block.rounds, layer, number)
        work.early[k], work.late[k] = np.int32(early), np.int32(late) * (block.rounds - 1)
        layers = max(layers, np.int32(np.ceil(min(gains[k], MAX_ROUNDS + 1.0))))
    dealing.settled[first:last] = 0
    return np.int64(layers)


@inline
def _swap(cards: np.ndarray, here: int, there: int) -> Any:
    """Returns what is now `here`."""
    near, far = np.uint64(here), np.uint64(there)
    card, cards[far] = cards[far], cards[near]
    cards[near] = card
    return card


@inline
def _take(cards: np.ndarray, begin: int, count: int, taken: int, bits: int) -> Any:
    """One more of the cards from `begin` on."""
    return _swap(cards, begin + taken, begin + taken + below(bits, count - taken))


@inline
def _at_seat(deck: np.ndarray, begin: int, count: int, sizes: Any, seat: int, bits: int) -> Any:
    """`sizes` count the filled seats and the settled cards. Returns the particle, and those."""
    filled, settled = sizes
    is_new = seat >= filled
    card = begin + (settled if is_new else seat)
    particle = _swap(deck, card, card + is_new * below(bits, count - settled))
    return particle, (filled, settled + is_new)


@inline
def _note(pairs: np.ndarray, place: int, key: int, i: Any, j: Any, cell: int) -> None:
    pair = pairs[np.uint64(place)]
    pair.key, pair.i, pair.j, pair.cell = key, i, j, cell


@stage
def deal(
    work: Any,
    space: Space,
    dealing: Dealing,
    share: Share,
    key: int,
    layer: int,
) -> tuple[Any, Any]:
    """Returns where each round's pairs end, and the layers that these cells need."""
    deck, seats, species = dealing.deck, dealing.seats, share.species
    home = np.int64(space.starts[share.first * species])
    early_end = late_end = home >> 1
    keys, layers = (subkey(key, 0), subkey(key, 1)), np.int64(1)
    for first in range(share.first, share.last, BLOCK):
        block = Share(share.part, first, min(first + BLOCK, share.last), species, share.rounds)
        layers = max(layers, _plan(work, space, dealing, block, key, layer))
        if layers > MAX_ROUNDS:
            for gain in dealing.gain[first : block.last]:
                space.bounds[LAYERS] = max(space.bounds[LAYERS], gain)
            space.status[FAULT] = TOO_MANY_ROUNDS
            return (home >> 1, home >> 1), 0

        low, high = np.int64(space.starts[first * species]), space.starts[block.last * species]
        listed, cards, own_seats = space.order[low:high], deck[low:high], seats[home:]
        for k in range(len(cards) if species > 1 and not layer else 0):
            cards[k] = listed[k]
        for k in range(len(cards) if share.rounds > 1 else 0):
            own_seats[k] = k
        for place in range(_list_busy(work, block.last - first)):
            own = work.busy[place]
            cell, early = first + np.int64(own), np.int64(work.early[own])
            begin, count = population(space, cell, species)
            for number in range(early):
                bits = pair_key(keys[0], cell, number)
                i = _take(deck, begin, count, 2 * number, bits)
                j = _take(deck, begin, count, 2 * number + 1, bits >> 32)
                _note(dealing.pairs[0], early_end + number, bits, i, j, cell)
            sizes, members, row = (2 * early, 2 * early), 2 * pairs_in_round(count, 2), begin - low
            for number in range(np.int64(work.late[own])):
                bits = pair_key(keys[1], cell, number)
                more = subkey(bits, CARDS)
                seat = _take(own_seats, row, members, 2 * number, bits) - row
                i, sizes = _at_seat(deck, begin, count, sizes, seat, more)
                seat = _take(own_seats, row, members, 2 * number + 1, bits >> 32) - row
                j, sizes = _at_seat(deck, begin, count, sizes, seat, more >> 32)
                _note(dealing.pairs[1], late_end + number, bits, i, j, cell)
            dealing.settled[np.uint64(cell)] = sizes[1]
            early_end, late_end = early_end + early, late_end + np.int64(work.late[own])
    return (early_end, late_end), layers


@stage
def plan_probes(work: Any, space: Space, block: Share, key: int, probing: Probing) -> int:
    """Returns the number of cells with a quota, which is left in `work.early`."""
    _count(work, space, block)
    for k in range(block.last - block.first):
        count, number = np.int32(work.population[k]), uniform(0.0, key, block.first + k)
        work.early[k] = np.int32(probe_quota(count, probing.share, probing.most, number))
        work.late[k] = 0
    return _list_busy(work, block.last - block.first)


@stage
def draw_probes(
    work: Any,
    space: Space,
    dealing: Dealing,
    block: Share,
    busy: int,
    at: Any,
    key: int,
    is_last: bool,
) -> tuple[Any, int]:
    """Fill a block, from probe at[1] of busy cell at[0] on. Returns where to go on, and a count."""
    (place, number), filled = at, 0
    while place < busy:
        own = work.busy[np.uint64(place)]
        cell = block.first + np.int64(own)
        begin, count = population(space, cell, block.species)
        members = count if is_last else 2 * pairs_in_round(count, 2)
        settled = count if is_last else np.int64(dealing.settled[np.uint64(cell)])
        while number < work.early[own]:
            if filled == BLOCK:
                return (place, number), filled
            one, other = probed_cards(pair_key(key, cell, number), members, settled, count)
            k = np.uint64(filled)
            work.i[k] = dealing.deck[np.uint64(begin + one)]
            work.j[k], work.cell[k] = dealing.deck[np.uint64(begin + other)], cell
            filled, number = filled + 1, number + 1
        place, number = place + 1, 0
    return (place, number), filled
