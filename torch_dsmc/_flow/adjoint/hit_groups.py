"""Sort hits into the groups within which a wall lets ψ forget."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload
from ..events.log import ELEMENT, FIRST_HIT, PARTICLE, STEP_SHIFT, TIME_LEFT, Log, around_hits
from ..geometry.surface import NO_FACE
from ..run.census import Census
from ..run.plan import Plan
from ..run.problem import MAX_ROUNDS
from .scores.hits import forgetful, rows_of
from .sweep import Groups
from .tuning import PIECES, SHARE_OF_BOX

# The bits of a hit's time that count its particle's earlier hits in the same slot.
_RANK_BITS = MAX_ROUNDS.bit_length()

# In boxes. A body's element that is longer gets no more pieces, as most would lie outside.
_LONGEST = 4


class HitGroups:
    def __init__(self, plan: Plan, census: Census, like: Tensor) -> None:
        edges, sizes = plan.surface.outline[:, 3:].reshape(-1, 2, 3), _sizes(plan)
        self._plan, self._like = plan, like
        shares = np.abs(edges / sizes[:, None]).max(2).clip(max=_LONGEST)
        shares *= PIECES.get(plan.mesh.axes, 1)
        self._splits = np.ceil(shares - 1e-6).astype(np.int64).clip(1)  # along each edge
        pieces = self._splits.prod(1).repeat(len(plan.names))
        self._first, self._is_split = pieces.cumsum() - pieces, (pieces > 1).any()  # by row
        smallest = sizes[:, : plan.mesh.axes].min(initial=min(plan.grid.size, default=1))
        reach = census.flight / (SHARE_OF_BOX * smallest)
        self._slots = min(max(round(reach), 1), 2 ** (STEP_SHIFT - _RANK_BITS - 1))
        self._memory = like.new_zeros(int(pieces.sum()), 2)
        self._generator = np.random.default_rng(int(plan.model.key))

    def in_order(self, hits: Log) -> Log:
        """Sorted into the rounds that a sweep takes together, with one hit of a particle at most.

        A step's n-th hits make such a round. But in a long step they lie far apart in time, and so
        have different futures. Then the rounds are the n-th hits in each slot of time.
        """
        hits = _sorted(hits)
        if self._slots == 1:
            return hits
        particle, time_left = hits.tags[:, PARTICLE].cpu(), hits.values[:, TIME_LEFT].cpu()
        passed = 1 - time_left.numpy().astype(np.float64) / self._plan.model.dt
        slot = (passed * self._slots).astype(np.int64).clip(0, self._slots - 1)
        when = (hits.when.numpy() >> STEP_SHIFT << STEP_SHIFT) + FIRST_HIT + (slot << _RANK_BITS)
        when += _repeats(particle.numpy(), when)
        return _sorted(hits._replace(when=torch.from_numpy(when)))

    def of(self, hits: Log) -> Groups:
        hits = Log(*(part.cpu() for part in hits))
        group = rows_of(self._plan, hits)
        if self._is_split:
            group = self._first[group] + self._piece(hits)
        forgets = forgetful(self._plan, hits, self._generator)
        on_device = upload(group, self._like, torch.int32), upload(forgets, self._like, torch.bool)
        return Groups(*on_device, self._memory)

    def _piece(self, hits: Log) -> np.ndarray:
        """Within its element."""
        element, axes = hits.tags.numpy()[:, ELEMENT], self._plan.mesh.axes
        corner, *edges = self._plan.surface.outline.reshape(-1, 3, 3)[..., :axes].swapaxes(0, 1)
        offset = around_hits(hits.values.numpy(), self._plan.model.layout)[2] - corner[element]
        piece = np.zeros(len(element), np.int64)
        for edge, splits in zip(edges, self._splits.T, strict=True):
            scale = edge * (splits / np.square(edge).sum(1).clip(1e-300))[:, None]
            along = np.einsum("ij,ij->i", offset, scale[element]).astype(np.int64)
            piece = piece * splits[element] + along.clip(0, splits[element] - 1)
        return piece


def _sizes(plan: Plan) -> np.ndarray:
    """Along each axis (F, 3), of what an element is part of: the box, or a body that is smaller."""
    sizes = np.tile(plan.mesh.size, (len(plan.surface.area), 1))
    for index, body in enumerate(plan.solids.bodies.values() if plan.solids else ()):
        own = plan.surface.boundary == NO_FACE + index
        sizes[own] = sizes[own].clip(max=np.ptp(body.corners, axis=(0, 1)).max())
    return sizes


def _sorted(log: Log) -> Log:
    if (log.when[1:] >= log.when[:-1]).all():
        return log
    order = torch.from_numpy(np.argsort(log.when.numpy(), kind="stable"))
    on_device = order.to(log.tags.device)
    return Log(
        log.when[order], log.tags.index_select(0, on_device), log.values.index_select(0, on_device)
    )


def _repeats(particle: np.ndarray, when: np.ndarray) -> np.ndarray:
    """For hits in order of time, how many before each have the same particle and `when`."""
    order, places = np.argsort(particle, kind="stable"), np.arange(len(when))
    is_first = (np.diff(particle[order], prepend=-1) != 0) | (np.diff(when[order], prepend=0) != 0)
    counts = np.empty_like(places)
    counts[order] = places - np.maximum.accumulate(places * is_first)
    return counts
