"""The rounds as tensor operations, on any device. The host never waits in them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import collide, minus, times, undo
from ..._physics.coulomb import adjoint_of_turn, by_log_strength, fitted_gamma, turn
from ..._physics.law import SHARE
from ..._support.random import ANGLES, streams, words
from ..._support.tensors import Entries, gather, put
from ..problem import Problem
from ..torch.pairing import draw_pairs
from .rounds import Rounds, Terms, Turns


class _Round(NamedTuple):
    """One round, with its constants for each of its n pairs, or for all of them."""

    clock: np.ndarray  # (1,)
    channel: int
    counts: np.ndarray  # (B, C)
    entries: Entries
    number: Tensor  # of each pair within its member
    place: slice  # in the record
    inverse_unit: Tensor
    a: Tensor
    b: Tensor
    slow: Tensor


def advance(problem: Problem, v: Tensor, rounds: Rounds, record: Turns | None) -> None:
    """Run the rounds on the state (B·N, 3), and fill the record."""
    for one in _each(problem, rounds, v):
        pairs, u = _turn_pairs(problem, v, one)
        if record is not None:
            record.pairs[one.place], record.u[one.place] = pairs.T, u.T


def rewind(
    problem: Problem,
    v: Tensor,
    gamma: Tensor,
    rounds: Rounds,
    record: Turns,
    field: Tensor,
    terms: Terms,
) -> Tensor:
    """Undo them and take gamma back, given `fitted_gamma`'s numbers (B, S, FIELD_SIZE).

    Returns the derivatives by log s and by a, in `Gas.unit`: shape (B, C, 2).
    """
    sums = v.new_zeros(*problem.gas.coefficients.shape[:2], 2)
    for one in _each(problem, rounds, v, backwards=True):
        sides, u = record.pairs[one.place].T.contiguous(), record.u[one.place].T.contiguous()
        after, after1 = gather(v, sides[0]), gather(v, sides[1])
        *before, by_strength, by_share = adjoint_of_turn(
            (gather(gamma, sides[0]), gather(gamma, sides[1])),
            _fitted(problem, field, one, after, after1),
            times(one.inverse_unit, u),
            times(one.inverse_unit, minus(after, after1)),
            one.a,
            one.b,
            one.slow,
            *map(one.entries.spread, terms),
        )
        sums += torch.stack([one.entries.reduce(x, "sum") for x in (by_strength, by_share)], -1)
        velocities = undo(after, after1, u, one.a, one.b)
        for index, velocity, new_gamma in zip(sides, velocities, before, strict=True):
            put(v, index, velocity)
            put(gamma, index, new_gamma)
    return sums


def try_out(problem: Problem, v: Tensor, rounds: Rounds, field: Tensor) -> Tensor:
    """Run the rounds, and return each member's derivative of the fitted g by log s."""
    sums = v.new_zeros(len(field))
    for one in _each(problem, rounds, v):
        pairs, u = _turn_pairs(problem, v, one)
        after, after1 = gather(v, pairs[0]), gather(v, pairs[1])
        u, u_after = times(one.inverse_unit, u), times(one.inverse_unit, minus(after, after1))
        fitted = _fitted(problem, field, one, after, after1)
        gains = by_log_strength(*fitted, u, u_after, one.a, one.b, one.slow)
        sums += one.entries.reduce(gains, "sum").sum(1)
    return sums


def _each(
    problem: Problem, rounds: Rounds, like: Tensor, backwards: bool = False
) -> Iterator[_Round]:
    gas, totals = problem.gas, rounds.pairs.sum(1)
    share, ends = gas.coefficients[..., SHARE], totals.cumsum()
    for k in np.flatnonzero(totals)[:: -1 if backwards else 1]:
        pairs, channel = rounds.pairs[k], int(rounds.channel[k])
        counts = pairs[:, None] * (np.arange(len(gas.channels)) == channel)
        entries = Entries(counts, like)
        firsts = entries.spread((pairs.cumsum() - pairs)[:, None], torch.int64)
        constants = 1 / gas.unit[:, None], share, 1 - share, rounds.slow[k, :, None]
        yield _Round(
            rounds.clock[k : k + 1],
            channel,
            counts,
            entries,
            torch.arange(entries.total, device=like.device) - firsts,
            slice(int(ends[k] - totals[k]), int(ends[k])),
            *map(entries.spread, constants),
        )


def _turn_pairs(problem: Problem, v: Tensor, one: _Round) -> tuple[Tensor, Tensor]:
    """Returns the pairs (2, n), and their u before."""
    gas, entries, number = problem.gas, one.entries, one.number
    first_places = np.zeros((*one.counts.shape, 2), np.int64)
    first_places[..., 1] = gas.channels[:, 0] == gas.channels[:, 1]
    pairs = draw_pairs(problem, first_places, entries, number, one.clock)[0]

    keys = streams(gas.keys, one.clock, ANGLES, 1)[0].view(np.int64)
    bits = words(entries.spread(keys, torch.int64), number) & 2**24 - 1
    before, before1 = gather(v, pairs[0]), gather(v, pairs[1])
    u = minus(before, before1)
    change = turn(u, one.inverse_unit, one.slow, (bits + 1).to(v.dtype) / 2**24)
    for index, after in zip(pairs, collide(before, before1, change, one.a, one.b), strict=True):
        put(v, index, after)
    return pairs, u


def _fitted(
    problem: Problem, field: Tensor, one: _Round, v: Tensor, v1: Tensor
) -> tuple[Tensor, Tensor]:
    """Members are padded to one length, so that their many numbers need no copy for each pair."""
    members, width = len(field), int(one.counts.max())
    place = one.number + one.entries.spread(np.arange(members)[:, None] * width, torch.int64)
    points = v.new_zeros(3, 2, members * width).index_copy_(2, place, torch.stack([v, v1], 1))
    sides = [field[:, species].T for species in problem.gas.channels[one.channel].tolist()]
    values = fitted_gamma(torch.stack(sides, 1)[..., None], points.view(3, 2, members, width))
    first, second = torch.stack(values).flatten(2).index_select(2, place).unbind(1)
    return first, second
