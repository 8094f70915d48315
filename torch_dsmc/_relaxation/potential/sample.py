"""The particles that a round's potential is fitted to.

A species' sample has two parts. Most of it is spread evenly over the species. A few particles that
have just collided make sure that it covers the places where g is evaluated, as between cold beams.
Both parts grow with the number of collisions, and so do the fit's cost and precision.

A fit that has seen a collision's outcome is better there than at its start, which biases W by about
ten over the size of the sample. So a collider counts only lightly: enough where nobody else is.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.random import ROUNDS_PER_STEP, SAMPLE, streams
from ..._support.tensors import constant, upload
from ..problem import Gas, Problem, partners_of
from ..record import Record


class Sizes(NamedTuple):
    least_pairs: int  # of each channel's collisions
    one_pair_in: int
    least_spread: int


LIGHT = 0.02  # the weight of a collider
MARKED_BELOW = (
    4096  # particles; a larger species has too few colliders in its spread part to matter
)

QUARTIC_SIZES = Sizes(least_pairs=48, one_pair_in=128, least_spread=128)


def misfit_sizes(problem: Problem) -> Sizes:
    """The sample that judges a loss: larger, to see a narrow feature."""
    return QUARTIC_SIZES._replace(least_spread=min(max(problem.settings.shape[-2] // 8, 256), 4096))


def pairs_taken(collisions: Any, sizes: Sizes) -> Any:
    """How many of a channel's colliding pairs join the sample."""
    return np.minimum(collisions, sizes.least_pairs + collisions // sizes.one_pair_in)


def spread_taken(collided: Any, size: Any, sizes: Sizes) -> Any:
    """How many others join, from a species of `size` of which so many `collided`."""
    growth = np.minimum(collided // 4, 64) + np.minimum(collided, 2048) + collided // 8
    return np.minimum(size, sizes.least_spread + growth)


def spread_place(k: Any, stride: Any, phase: Any) -> Any:
    """A place in the k-th stretch of `stride`/2^16 particles.

    The golden-ratio jitter keeps the sample from locking onto a period of the input.
    """
    return (((k << 16) + ((k * 40503 + phase) & 0xFFFF)) * stride) >> 32


def sample_counts(gas: Gas, counts: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The size of each species' sample, shape (rounds, B, S), from `Record.counts`."""
    colliders = gas.by_species(pairs_taken(counts, sizes))
    return colliders + spread_taken(gas.by_species(counts), gas.sizes, sizes)


class Sample(NamedTuple):
    """Of G groups: the chosen species of the first member, then those of the second, and so on."""

    v: Tensor  # (G, d, M), from `Gas.centre` and in `Gas.unit`
    gamma: Tensor  # (G, d, M)
    present: Tensor  # (G, 1, M), 0 for padding


class Sampler:
    """Chooses the samples of all rounds of a record at once; or, given a clock, of one state."""

    def __init__(
        self, problem: Problem, record: Record | int, species: list[int], sizes: Sizes, like: Tensor
    ) -> None:
        gas = problem.gas
        self.particles = gas.sizes[:, species].ravel()  # (G,) in each group
        self._centre = constant(gas.centre.repeat(len(species), 0)[..., None], like)
        self._unit = constant(gas.unit.repeat(len(species))[:, None, None], like)

        if isinstance(record, Record):
            clock, counts = record.clock, record.counts.numpy()
        else:
            clock, counts = record, np.zeros((1, *gas.coefficients.shape[:2]), np.int64)
        places = spread_places(gas, clock, counts, species, sizes)
        index, present = _look_up(problem.order, places, like)
        if isinstance(record, Record):
            sides = colliding_sides(gas, counts, species, sizes)
            colliders, collided = _look_up(record.pairs.view(-1), sides, like)
            index, present = torch.cat([colliders, index], -1), torch.cat([collided, present], -1)
            self._listed = colliders.shape[-1]
        self._index, self._present = index, present[:, :, None]
        self._weight = self._present.to(like.dtype)

    def draw(self, v: Tensor, gamma: Tensor, round_number: int = 0) -> Sample:
        index, present = self._index[round_number], self._present[round_number]
        both = [
            rows.index_select(0, index.view(-1)).view(*index.shape, -1).mT for rows in (v, gamma)
        ]
        both[0] = (both[0] - self._centre) / self._unit
        # Padding reads another particle, whose values must not leak into this member even as NaN.
        points, values = torch.stack(both).contiguous().where(present, 0)
        return Sample(points, values, self._weight[round_number])

    def lightness(self, round_number: int, pairs: Tensor, state: Tensor) -> Tensor:
        """LIGHT or 1 for each particle of a round's sample, given its `pairs`; shape (G, 1, M)."""
        index, is_marked = self._index[round_number], self.particles < MARKED_BELOW
        listed = constant(np.where(np.arange(index.shape[1]) < self._listed, LIGHT, 1), state)
        if not is_marked.any():
            return listed
        marks = state.new_ones(len(state)).index_fill_(0, pairs.reshape(-1), LIGHT)
        marked = marks.index_select(0, index.view(-1)).view(len(index), 1, -1)
        if is_marked.all():
            return marked
        return marked.where(constant(is_marked[:, None, None], state, torch.bool), listed)


def spread_places(
    gas: Gas, clock: int, counts: np.ndarray, species: list[int], sizes: Sizes
) -> np.ndarray:
    """Places in `Problem.order`, shape (rounds, B, species, M), padded with -1."""
    size = gas.sizes[:, species]
    spread = spread_taken(gas.by_species(counts)[..., species], size, sizes)[..., None]
    clocks = clock + ROUNDS_PER_STEP * np.arange(len(counts), dtype=np.int64)
    keys = streams(gas.keys, clocks, SAMPLE, gas.sizes.shape[1])[..., species, None]
    k, stride = np.arange(spread.max(), dtype=np.int64), (size[..., None] << 16) // spread.clip(1)
    places = spread_place(k, stride, (keys & np.uint64(0xFFFF)).astype(np.int64))
    return np.where(k < spread, places + gas.starts[:, species, None], -1)


def colliding_sides(gas: Gas, counts: np.ndarray, species: list[int], sizes: Sizes) -> np.ndarray:
    """Places in the flattened `Record.pairs`, shape (rounds, B, species, M), padded with -1."""
    partners, own = partners_of(gas.sizes.shape[1])[species], np.array(species)[:, None]
    channel = np.concatenate([partners, np.take_along_axis(partners, own, 1)], 1)
    side = gas.channels[channel, 0] != own
    side[:, -1] = True  # Both sides of a like pair count.
    begins = counts.cumsum().reshape(counts.shape) - counts
    taken = pairs_taken(counts, sizes)[..., channel]
    runs, totals = taken.ravel(), taken.sum(-1, keepdims=True)
    k = np.arange(runs.sum()) - (runs.cumsum() - runs).repeat(runs)
    places = np.full((*totals.shape[:-1], totals.max()), -1, np.int64)
    places[np.arange(totals.max()) < totals] = (2 * begins[..., channel] + side).repeat(
        runs
    ) + 2 * k
    return places


def _look_up(table: Tensor | None, places: np.ndarray, like: Tensor) -> tuple[Tensor, Tensor]:
    """The particles at these places, and which are no padding; both (rounds, G, M)."""
    index = upload(places, like, torch.int32).flatten(1, 2)
    present, index = index >= 0, index.clamp_min(0)
    if table is not None:
        index = table.index_select(0, index.view(-1)).view(index.shape)
    return index, present
