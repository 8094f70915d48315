"""A step's collisions. Every round draws all the pairs that it can, and accepts few of them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics import tables
from ..._physics.collision import AT_REST, collide, deflect
from ..._physics.draws import power_turn
from ..._physics.exchange import order_of, stretched
from ..._physics.law import BETA, KAPPA, LOG_RATE, SHARE
from ..._physics.molecules import by_mode, probability_at, share_anew
from ..events.rounds import pairs_in_round
from ..run.problem import LEAST_SPEED, MAX_ROUNDS, PAIRS, PROBES, Log, Probing, too_many_collisions
from .constants import Constants


class Crowd(NamedTuple):
    """The particles, as the stages of a step see them."""

    rows: Tensor  # those of a `State`, and then the earnings
    labels: Tensor  # (2, N) int64: species, and number in the record


class Cells(NamedTuple):
    """A random order of the particles in each cell. Each has shape (N,), by place in that order."""

    order: Tensor
    cell: Tensor
    rank: Tensor
    population: Tensor


def shuffle(fixed: Constants, cell: Tensor, key: np.ndarray) -> Cells:
    keys, order = ((cell << 32) | (fixed.bits(key, len(cell)) & (2**32 - 1))).sort(stable=True)
    cell = keys >> 32
    starts = torch.searchsorted(cell, torch.arange(fixed.cell_count + 1, device=cell.device))
    first = starts[cell]
    return Cells(
        order, cell, torch.arange(len(cell), device=cell.device) - first, starts[cell + 1] - first
    )


def _log_rate(fixed: Constants, law: Tensor, log_speed: Tensor, bound: bool = False) -> Tensor:
    """Of a pair's chance in a step; with `bound`, of the largest up to that speed."""
    laws = fixed.laws[:, law]
    held = log_speed.maximum(laws[LEAST_SPEED].log())
    found = laws[LOG_RATE] + laws[BETA] * (
        held.where(laws[BETA] >= 0, laws[LEAST_SPEED].log()) if bound else held
    )
    if fixed.tables is None:
        return found
    place = tables.locate(fixed.tables, fixed.channel[law], log_speed.expand_as(found))
    return found + (tables.largest_log_rate if bound else tables.log_rate)(fixed.tables, place)


def _pairs(fixed: Constants, crowd: Crowd, i: Tensor, j: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """u, the law and the log speed of each."""
    u, kinds = crowd.rows[:3, i] - crowd.rows[:3, j], crowd.labels[0]
    law = kinds[i] * fixed.species + kinds[j] if fixed.species > 1 else kinds[:1]
    return u, law, u.square().sum(0).clamp_min(AT_REST).log() / 2


def _gain(fixed: Constants, count: Tensor) -> Tensor:
    """How many of a cell's pairs each drawn one stands for."""
    drawn = fixed.rounds * pairs_in_round(count, fixed.rounds)
    return (count * (count - 1)).to(fixed.like.dtype) / (2 * drawn).clamp_min(1)


def pair_up(fixed: Constants, cells: Cells, turning: float) -> tuple[Tensor, Tensor]:
    """The places of a round's pairs, by the circle method of tournaments.

    One member stands in the middle and the others on a circle, which is turned by that share.
    """
    circle = 2 * pairs_in_round(cells.population, fixed.rounds) - 1
    place = (2 * cells.rank < circle).nonzero()[:, 0]
    rank, circle = cells.rank[place], circle[place]
    top = (circle * turning).long()
    partner = ((top - rank) % circle).where(rank > 0, circle)
    return place - rank + (top + rank) % circle, place - rank + partner


def layers_needed(fixed: Constants, crowd: Crowd, cells: Cells) -> int:
    v = crowd.rows[:3]
    square = 4 * (v - v[:, :: v.shape[1] // 64 + 1].mean(1, keepdim=True)).square().sum(0).max()
    every = torch.arange(fixed.species**2, device=v.device)
    bound = _log_rate(fixed, every, square.clamp_min(AT_REST).log() / 2, bound=True).max()
    needed = float(bound.exp() * _gain(fixed, cells.population).max())
    if not needed <= MAX_ROUNDS:
        raise too_many_collisions(fixed.model, needed)
    return math.ceil(needed)


def collide_round(
    fixed: Constants, crowd: Crowd, cells: Cells, step: int, number: int, coverage: Tensor
) -> Log:
    """Returns the collisions, without their time."""
    layer, second = divmod(number, fixed.rounds)
    turning = float(fixed.key(step, PAIRS, 4 * number)[0] >> np.uint64(41)) / 2**23 * second
    first, other = pair_up(fixed, cells, turning)
    i, j = cells.order[first], cells.order[other]
    u, law, log_speed = _pairs(fixed, crowd, i, j)
    chance = _gain(fixed, cells.population[first]) * _log_rate(fixed, law, log_speed).exp() - layer
    accepted = fixed.uniform(fixed.key(step, PAIRS, 4 * number + 1), 1, len(i))[0] <= chance
    chosen = accepted.nonzero()[:, 0]
    i, j, u, cell = i[chosen], j[chosen], u[:, chosen], cells.cell[first[chosen]]
    law = law[chosen] if fixed.species > 1 else law
    laws, rows, size = fixed.laws[:, law], crowd.rows, fixed.state_size

    deflecting, turn, pick = fixed.uniform(fixed.key(step, PAIRS, 4 * number + 2), 3, len(i))
    turned = power_turn(deflecting, laws[KAPPA])
    if fixed.tables is not None:
        channel = fixed.channel[law].expand_as(i)
        place = tables.locate(fixed.tables, channel, log_speed[chosen])
        drawn = tables.draw_deflection(fixed.tables, place, pick, deflecting)
        turned = drawn.where(fixed.tables.tabulated[channel] == 2, turned)
        outside = tables.is_outside(fixed.tables, channel, log_speed[chosen]).long()
        coverage.index_add_(1, channel, torch.stack([outside, torch.ones_like(outside)]))
    before = rows[:size, i], rows[:size, j]
    one, relative = torch.ones_like(turn), (u[0], u[1], u[2])
    change, energies = (
        deflect(relative, one, 1 - turned, turned, turn, one),
        [x[3:] for x in before],
    )
    if size > 3:
        kinds = crowd.labels[0, i], crowd.labels[0, j]
        key = fixed.key(step, PAIRS, 4 * number + 3)
        stretch, energies = _exchange(fixed, kinds, laws, u, energies, key)
        change = stretched(relative, change, stretch)
    velocities = collide(*(x[:3].unbind() for x in before), change, laws[SHARE], 1 - laws[SHARE])  # type: ignore[call-arg]
    after = [torch.cat([torch.stack(v), e]) for v, e in zip(velocities, energies, strict=True)]
    rows[:size, i], rows[:size, j] = after
    tags = torch.cat([cell[None], crowd.labels[:, i].flip(0), crowd.labels[:, j].flip(0)])
    values = torch.cat(
        [torch.stack([rows[-1, i], rows[-1, j], turned, deflecting]), *before, *after]
    )
    return Log(None, tags, values)


def _exchange(
    fixed: Constants,
    kinds: tuple[Tensor, Tensor],
    laws: Tensor,
    u: Tensor,
    energies: list[Tensor],
    key: np.ndarray,
) -> tuple[Tensor, list[Tensor]]:
    """By how much the relative speed grows, and the new energies."""
    gas, square = fixed.model.molecules, u.square().sum(0)
    start = translation = laws[SHARE] * fixed.masses[kinds[1]] / 2 * square
    order, held = order_of(laws[BETA]).expand_as(start), [e.T for e in energies]
    sizes = [1 + gas.uniforms_for(mode) for mode in (0, 1, 0, 1)]
    for turn, uniform in enumerate(fixed.uniform(key, sum(sizes), len(start)).split(sizes)):
        side, mode = divmod(turn, 2)
        if gas.bounds[:, mode, 1].any():
            pool = translation + by_mode(held[side])[:, mode]
            chance = probability_at(fixed.probability, kinds[side], mode, pool)
            taken = (uniform[0] <= chance) & (square > AT_REST)
            shared = share_anew(
                fixed.traits(kinds[side]), mode, translation, held[side], order, uniform[1:].T
            )
            translation = shared.translation.where(taken, translation)
            held[side] = shared.energies.where(taken[:, None], held[side])
    return ((translation / start).sqrt() - 1).where(translation != start, 0), [e.T for e in held]


def probe(
    fixed: Constants, crowd: Crowd, cells: Cells, step: int, layer: int, probing: Probing
) -> Log:
    pick, partner = fixed.uniform(fixed.key(step, PROBES, layer), 2, len(cells.order))
    share = (probing.most / cells.population).clamp_max(probing.share)
    if layer % fixed.rounds < fixed.rounds - 1:  # g⁻ is wanted of those who may collide again.
        members = 2 * pairs_in_round(cells.population, fixed.rounds)
        share = share * cells.population / members.clamp_min(1) * (cells.rank < members)
        cells = cells._replace(population=members)
    chosen = ((pick <= share) & (cells.population > 1)).nonzero()[:, 0]
    count, rank = cells.population[chosen], cells.rank[chosen]
    ahead = (partner[chosen] * (count - 1)).ceil().long().minimum(count - 1)
    both = cells.order[torch.stack([chosen, chosen - rank + (rank + ahead) % count])]
    _, law, log_speed = _pairs(fixed, crowd, *both)
    weight, both = (_log_rate(fixed, law, log_speed) + probing.log_gain).exp(), both.flatten()
    tags = torch.cat([cells.cell[chosen].repeat(2)[None], crowd.labels[:, both].flip(0)])
    values = torch.stack([crowd.rows[-1, both], weight.repeat(2)])
    return Log(None, tags, torch.cat([values, crowd.rows[: fixed.state_size, both]]))
