"""The score weight W of each collision of a round, in tensor operations."""

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import score_weight, undo
from ..._physics.law import SHARE
from ..._support.tensors import Entries, components, gather
from ..problem import Adjoint, Problem, Span
from . import quartic, sample


class Collisions:
    """A round's collisions: where each particle was, before and after."""

    def __init__(self, problem: Problem, state: Adjoint, span: Span) -> None:
        gas, counts = problem.gas, span.counts[0].numpy()
        self._channels = gas.channels
        self._entries = entries = Entries(counts, state.v)
        share = gas.coefficients[..., SHARE]
        self.a, self.b = entries.spread(share), entries.spread(1 - share)
        self.member = entries.spread(np.arange(len(gas.keys))[:, None], torch.int64)

        after = gather(state.v, span.pairs[:, 0]), gather(state.v, span.pairs[:, 1])
        before = undo(*after, components(span.u), self.a, self.b)
        rows = [when[side][axis] for axis, side in np.ndindex(3, 2) for when in (after, before)]
        centre = torch.stack([entries.spread(gas.centre[:, None, axis]) for axis in range(3)])
        offsets = torch.stack(rows).view(3, 2, 2, -1) - centre[:, None, None]
        # By axis, side of the pair, after or before, and collision; in the frame of a `Sample`.
        self.points = offsets / entries.spread(gas.unit[:, None])
        self.species: list[int] = np.unique(gas.channels[counts.any(0)]).tolist()

    def sides_of(self, species: int) -> Tensor:
        """Whether each side of each collision is of this species, shape (2, n)."""
        own = self._channels == species
        return torch.stack([self._entries.spread(own[:, side], torch.bool) for side in range(2)])

    def weights(self, fits: dict[int, quartic.Quartic]) -> Tensor:
        """W / `Gas.unit`, from the potential of each of `self.species`."""
        g = torch.zeros_like(self.points[0])
        for species, fit in fits.items():
            g = torch.where(self.sides_of(species)[:, None], fit.value(self.points, self.member), g)
        return score_weight(g[0, 0], g[0, 1], g[1, 0], g[1, 1])


def quartic_weights(problem: Problem, state: Adjoint, span: Span) -> Tensor:
    collisions, fits = Collisions(problem, state, span), {}
    for species in collisions.species:
        drawn = sample.draw(
            problem, state.v, state.gamma, species, span.clock, span, sample.QUARTIC_SIZES
        )
        fits[species] = quartic.fit(*drawn, problem.gas.sizes[:, species])
    return collisions.weights(fits)
