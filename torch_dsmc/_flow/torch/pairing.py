"""Deal the pairs and the probes of all cells at once, by the rules of `events.rounds`."""

from typing import NamedTuple

import torch
from torch import Tensor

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
from ..run.problem import Probing

# A card is passed on about log(n) times in a shuffle of n, and never 2 to this power times.
_DOUBLINGS = 7


class Cells(NamedTuple):
    order: Tensor  # (N,) the particles by cell and species
    begin: Tensor  # (C,) of each cell in that order
    size: Tensor  # (C,)
    majorant: Tensor  # (C,) of one pair's chance


class Pairs(NamedTuple):
    particles: Tensor  # (2, n)
    cell: Tensor
    key: Tensor


class Layer(NamedTuple):
    rounds: list[Pairs]
    gain: Tensor  # (C,)
    deck: Tensor  # (N,) the shuffled order
    settled: Tensor  # (C,)


class _Draws(NamedTuple):
    """Of a round: two for each pair. Each has shape (2·n,)."""

    cell: Tensor
    number: Tensor  # in the cell
    key: Tensor  # of the pair

    def bits(self, key: Tensor) -> Tensor:
        return key >> 32 * (self.number & 1)

    def pairs(self, particles: Tensor) -> Pairs:
        return Pairs(particles.view(-1, 2).T, self.cell[::2], self.key[::2])


def deal(cells: Cells, rounds: int, layer: int, key: int) -> Layer:
    count, size = cells.size, len(cells.order)
    numbers = uniform(cells.majorant, key, torch.arange(len(count), device=count.device))
    early, late, gain = quotas(count, cells.majorant, rounds, layer, numbers)
    settled = 2 * early.long()
    first = _draws(settled, subkey(key, 0))
    dealt = cells.begin[first.cell] + first.number
    there = dealt + below(first.bits(first.key), count[first.cell] - first.number)
    if rounds == 1:
        deck = cells.order[_shuffled(size, dealt, there)]
        return Layer([first.pairs(deck[dealt])], gain, deck, settled)

    second = _draws(2 * late.long(), subkey(key, 1))
    cell, begin = second.cell, cells.begin[second.cell]
    here, seats = begin + second.number, 2 * pairs_in_round(count, rounds)[cell] - second.number
    seat = _shuffled(size, here, here + below(second.bits(second.key), seats))[here] - begin
    is_new = seat >= settled[cell]
    earlier = is_new.cumsum(0) - is_new.long()
    earlier = earlier - earlier[torch.arange(len(cell), device=cell.device) - second.number]
    card = (settled[cell] + earlier).where(is_new, seat)
    ahead = below(second.bits(subkey(second.key, CARDS)), count[cell] - card)
    new, card = is_new.nonzero()[:, 0], begin + card
    swaps = torch.cat([dealt, card[new]]), torch.cat([there, (card + ahead)[new]])
    deck = cells.order[_shuffled(size, *swaps)]
    pairs = [first.pairs(deck[dealt]), second.pairs(deck[card])]
    return Layer(pairs, gain, deck, settled.index_add(0, cell, is_new.long()))


def probes(cells: Cells, layer: Layer, is_last: bool, probing: Probing, key: int) -> Pairs:
    """Before a layer's last round, g⁻ is wanted of the members alone."""
    numbers = uniform(cells.majorant, key, torch.arange(len(cells.size), device=layer.deck.device))
    cell, number = _numbered(probe_quota(cells.size, probing.share, probing.most, numbers).long())
    own, count = pair_key(key, cell, number), cells.size[cell]
    members, settled = (
        (count, count) if is_last else (2 * pairs_in_round(count, 2), layer.settled[cell])
    )
    cards = torch.stack(probed_cards(own, members, settled, count))
    return Pairs(layer.deck[cells.begin[cell] + cards], cell, own)


def _numbered(counts: Tensor) -> tuple[Tensor, Tensor]:
    """So many entries for each cell: their cells, and their numbers within those."""
    cell = torch.repeat_interleave(counts)
    return cell, torch.arange(len(cell), device=cell.device) - (counts.cumsum(0) - counts)[cell]


def _draws(counts: Tensor, key: int) -> _Draws:
    cell, number = _numbered(counts)
    return _Draws(cell, number, pair_key(key, cell, number >> 1))


def _shuffled(size: int, here: Tensor, there: Tensor) -> Tensor:
    """0 to `size` after swapping each `here` with its `there` in turn, without a loop over them.

    As in Fisher and Yates's method, no place is touched after it has been `here`.
    """
    there, by_target = there.sort(stable=True)
    here, places = here[by_target], torch.arange(size, device=here.device)
    # Until its own turn, a place holds what the last swap with it has brought from an earlier one.
    latest = torch.full_like(places, -1)
    latest.scatter_reduce_(0, there, here.where(here < there, -1), "amax")
    held = latest.where(latest >= 0, places)
    for _ in range(_DOUBLINGS):
        held[here] = held[held[here]]
    held = held[held]
    follows = (there == there.roll(1)) & (places[: len(there)] > 0)
    held[here] = held[here.roll(1)].where(follows, there)
    return held
