"""The score weight W of each collision of a round, in tensor operations."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._collision import score_weight, undo
from .._problem import SHARE, Adjoint, Problem, Span
from .._tensors import Entries, components, gather
from . import quartic, sample


class Potential(Protocol):
    def value(self, v: Tensor, member: Tensor | None) -> Tensor: ...


def fit_quartic(problem: Problem, state: Adjoint, span: Span, species: int) -> quartic.Quartic:
    drawn = sample.draw(
        problem, state.v, state.gamma, species, span.clock, span, sample.QUARTIC_SIZES
    )
    return quartic.fit(*drawn, problem.gas.sizes[:, species])


def weights(problem: Problem, state: Adjoint, span: Span, fit: Callable[[int], Potential]) -> Tensor:
    """W / `Gas.unit`, with `fit(species)` as that species' potential."""
    gas, counts = problem.gas, span.counts[0].numpy()
    entries = Entries(counts, state.v)
    share = gas.coefficients[..., SHARE]
    after = gather(state.v, span.pairs[:, 0]), gather(state.v, span.pairs[:, 1])
    before = undo(*after, components(span.u), entries.spread(share), entries.spread(1 - share))

    # Axis, side of the pair, after or before, collision.
    points = torch.stack(
        [when[side][axis] for axis in range(3) for side in range(2) for when in (after, before)]
    ).view(3, 2, 2, -1)
    centre = torch.stack([entries.spread(gas.centre[:, None, axis]) for axis in range(3)])
    points = (points - centre[:, None, None]) / entries.spread(gas.unit[:, None])
    member = None
    if len(gas.keys) > 1:
        member = entries.spread(np.arange(len(gas.keys))[:, None], torch.int64)

    g = torch.zeros_like(points[0])
    for species in range(gas.sizes.shape[1]):
        own = gas.channels == species
        if not counts[:, own.any(1)].any():
            continue
        values = fit(species).value(points, member)
        sides = torch.stack([entries.spread(own[:, side], torch.bool) for side in range(2)])
        g = torch.where(sides[:, None], values, g)
    return score_weight(g[0, 0], g[0, 1], g[1, 0], g[1, 1])
