"""The particles that a round's potential is fitted to.

A species' sample has two parts. Most of it is spread evenly over the species. A few particles that
have just collided make sure that it covers the places where g is evaluated, as between cold beams.
Both parts grow with the number of collisions, and so do the fit's cost and precision.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.random import SAMPLE, streams
from ..._support.tensors import upload
from ..problem import Problem, Span


class Sizes(NamedTuple):
    least_pairs: int  # of each channel's collisions
    one_pair_in: int
    least_spread: int


QUARTIC_SIZES = Sizes(least_pairs=48, one_pair_in=128, least_spread=192)


def misfit_sizes(problem: Problem) -> Sizes:
    """The sample that judges a loss: larger, to see a narrow feature."""
    return QUARTIC_SIZES._replace(least_spread=min(max(problem.settings.shape[-2] // 8, 256), 4096))


def smaller(x: Any, y: Any) -> Any:
    """In arithmetic, to serve both arrays and compiled scalars."""
    return x - (x - y) * (x > y)


def pairs_taken(collisions: Any, sizes: Sizes) -> Any:
    """How many of a channel's colliding pairs join the sample."""
    return smaller(collisions, sizes.least_pairs + collisions // sizes.one_pair_in)


def spread_taken(collided: Any, size: Any, sizes: Sizes) -> Any:
    """How many others join, from a species of `size` of which so many `collided`."""
    return smaller(size, sizes.least_spread + smaller(collided, 2048) + collided // 8)


def spread_place(k: Any, stride: Any, phase: Any) -> Any:
    """A place in the k-th stretch of `stride`/2^16 particles.

    The golden-ratio jitter keeps the sample from locking onto a period of the input.
    """
    return (((k << 16) + ((k * 40503 + phase) & 0xFFFF)) * stride) >> 32


class Sample(NamedTuple):
    v: Tensor  # (B, 3, M), from `Gas.centre` and in `Gas.unit`
    gamma: Tensor  # (B, 3, M)
    present: Tensor  # (B, 1, M), 0 for padding


def draw(
    problem: Problem,
    v: Tensor,
    gamma: Tensor,
    species: int,
    clock: int,
    span: Span | None,
    sizes: Sizes,
) -> Sample:
    """The sample of one species in every member, after the round `span` if there is one."""
    gas = problem.gas

    def column(values: np.ndarray) -> Tensor:
        return upload(values[:, None], v, torch.int64)

    def counter(counts: np.ndarray) -> tuple[Tensor, Tensor]:
        k = torch.arange(int(counts.max()), device=v.device)
        return k, k < column(counts)

    indices, masks = [], []
    collided = np.zeros(len(gas.keys), np.int64)
    if span is not None:
        counts = span.counts[0].numpy()
        begins = counts.cumsum().reshape(counts.shape) - counts
        for channel, side in np.argwhere(gas.channels == species):
            taken = pairs_taken(counts[:, channel], sizes)
            k, mask = counter(taken)
            indices.append(span.pairs[:, int(side)][(column(begins[:, channel]) + k) * mask].long())
            masks.append(mask)
            collided += counts[:, channel]

    size = gas.sizes[:, species]
    spread = spread_taken(collided, size, sizes)
    phase = streams(gas.keys, clock, SAMPLE, gas.sizes.shape[1])[:, species] & np.uint64(0xFFFF)
    k, mask = counter(spread)
    places = spread_place(
        k, column((size << 16) // np.maximum(spread, 1)), column(phase.view("i8"))
    )
    places = (places + column(gas.starts[:, species])) * mask
    indices.append(places if problem.order is None else problem.order[places].long())

    index, present = torch.cat(indices, 1), torch.cat([*masks, mask], 1)[:, None]

    def gather(rows: Tensor) -> Tensor:
        return rows.index_select(0, index.view(-1)).view(*index.shape, 3).mT.contiguous()

    offset = (gather(v) - upload(gas.centre[..., None], v)) / upload(gas.unit[:, None, None], v)
    # Padding reads particle 0, whose values must not leak into another member even as NaN.
    return Sample(offset.where(present, 0), gather(gamma).where(present, 0), present.to(v.dtype))
