"""The particles that a round's potential is fitted to.

A species' sample has two parts. Some of the particles that have just collided put it where g is
evaluated, even if they are rare, as between cold beams. As many again are spread over the whole
species. So the fit's cost and noise follow the number of collisions.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem import Problem, Span
from .._random import SAMPLE, streams
from .._tensors import upload


class Sizes(NamedTuple):
    least_pairs: int  # of each channel's collisions
    one_pair_in: int
    least_spread: int


QUARTIC_SIZES = Sizes(least_pairs=32, one_pair_in=8, least_spread=192)


def misfit_sizes(problem: Problem) -> Sizes:
    """The sample that judges a loss: larger, to see a narrow feature."""
    return QUARTIC_SIZES._replace(least_spread=min(max(problem.settings.shape[-2] // 8, 256), 4096))


def pairs_taken(collisions: Any, sizes: Sizes) -> Any:
    """A share of the collisions, but at least a few. In arithmetic, to serve arrays and scalars."""
    share = collisions // sizes.one_pair_in
    least = collisions - (collisions - sizes.least_pairs) * (collisions > sizes.least_pairs)
    return share + (least - share) * (least > share)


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
    colliders = np.zeros(len(gas.keys), np.int64)
    if span is not None:
        counts = span.counts[0].numpy()
        begins = counts.cumsum().reshape(counts.shape) - counts
        for channel, side in np.argwhere(gas.channels == species):
            taken = pairs_taken(counts[:, channel], sizes)
            k, mask = counter(taken)
            indices.append(span.pairs[:, int(side)][(column(begins[:, channel]) + k) * mask].long())
            masks.append(mask)
            colliders += taken

    size = gas.sizes[:, species]
    spread = np.minimum(size, np.maximum(sizes.least_spread, colliders))
    phase = streams(gas.keys, clock, SAMPLE, gas.sizes.shape[1])[:, species] & np.uint64(0xFFFF)
    k, mask = counter(spread)
    places = spread_place(k, column((size << 16) // np.maximum(spread, 1)), column(phase.view("i8")))
    places = (places + column(gas.starts[:, species])) * mask
    indices.append(places if problem.order is None else problem.order[places].long())

    index, present = torch.cat(indices, 1), torch.cat([*masks, mask], 1)[:, None]

    def gather(rows: Tensor) -> Tensor:
        return rows.index_select(0, index.view(-1)).view(*index.shape, 3).mT.contiguous()

    offset = (gather(v) - upload(gas.centre[..., None], v)) / upload(gas.unit[:, None, None], v)
    # Padding reads particle 0, whose values must not leak into another member even as NaN.
    return Sample(offset.where(present, 0), gather(gamma).where(present, 0), present.to(v.dtype))
