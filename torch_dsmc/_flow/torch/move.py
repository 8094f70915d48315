"""A step's flight. Each round takes the particles that may still hit a face to their next one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload
from ..events.bodies import ARRIVED, WRAPPED, fly_on
from ..events.each import row_of, spacing, subkey
from ..events.flight import dither_of, inside, nudged
from ..events.hits import BOTH_MODES, candidate_count, enter, identity_of, meet
from ..events.log import ENTERED, LEFT, Log
from ..geometry.surface import three_vectors
from ..run.layout import IDENTITY, NUMBER, OF_SPECIES
from ..run.problem import HITS, INFLOW, MAX_ROUNDS, Model, step_key, too_many_hits


class Crowd(NamedTuple):
    """The particles, as a step sees them."""

    rows: Tensor
    labels: Tensor  # int64

    def take(self, index: Tensor) -> "Crowd":
        return Crowd(self.rows[:, index], self.labels[:, index])


def glide(model: Model, rows: Tensor, step: int) -> Tensor:
    """Move those that cannot reach a face or a body in this step, and return the others."""
    mesh, dt, dither = model.mesh, model.dt, dither_of(step)
    leaves, shifts = torch.zeros_like(rows[0], dtype=torch.bool), []
    for axis in range(mesh.axes):
        x, straight = rows[model.layout.position + axis], rows[axis] * dt
        bend = model.acceleration[axis] * dt * dt / 2
        shifts.append(straight + bend if bend else straight)
        # A parabola stays between its ends and the point where their tangents meet.
        for shift in [shifts[-1], straight / 2][: 0 if mesh.wraps[axis] else 1 + bool(bend)]:
            leaves |= (shift < -x) | (shift > mesh.size[axis] - x)
    if len(model.obstacles.planes):
        leaves |= _pass_bodies(model, rows, shifts)
    for axis, shift in enumerate(shifts):
        x, length = rows[model.layout.position + axis], mesh.size[axis]
        moved = nudged(x, shift.masked_fill(leaves, 0), dither * spacing(x))
        x[:] = inside(
            moved - length * (moved / length).floor() if mesh.wraps[axis] else moved, length
        )
    for v, acceleration in zip(rows, model.acceleration, strict=False):
        if acceleration:
            gained = torch.full_like(v, acceleration * dt).masked_fill(leaves, 0)
            v[:] = nudged(v, gained, dither * spacing(v))
    return leaves.nonzero()[:, 0] if len(model.surface.area) else leaves[:0].long()


def _pass_bodies(model: Model, rows: Tensor, shifts: list[Tensor]) -> Tensor:
    """Whether each may come into the block that holds all elements."""
    obstacles, passes = model.obstacles, torch.ones_like(rows[0], dtype=torch.bool)
    for axis, shift in enumerate(shifts):
        x, low = rows[model.layout.position + axis], obstacles.low[axis]
        high = low + obstacles.counts[axis] / obstacles.density
        passes &= (x + shift.clamp_min(0) >= low) & (x + shift.clamp_max(0) <= high)
    return passes


def let_in(
    model: Model, expected: np.ndarray, crowd: Crowd, step: int, born: int
) -> tuple[Crowd, Log]:
    """The crowd with those that enter appended, and their entries."""
    key, device = step_key(model.key, step, INFLOW), crowd.rows.device
    every = torch.arange(expected.size, device="cpu")
    counts = candidate_count(torch.from_numpy(expected.ravel()), key, every)
    row = torch.repeat_interleave(counts)
    keys = subkey(
        subkey(key, row), torch.arange(len(row), device="cpu") - (counts.cumsum(0) - counts)[row]
    )
    row, keys = upload(torch.stack([row, keys]).numpy(), crowd.rows, torch.int64)
    element, species = row // len(model.masses), row % len(model.masses)
    rows, slots = (
        crowd.rows.new_zeros(len(crowd.rows), len(row)),
        torch.arange(len(row), device=device),
    )
    enters, share = enter(model, rows, slots, element, species, keys)

    kept = enters.nonzero()[:, 0]
    slots, rows = slots[: len(kept)], rows[:, kept]
    labels = torch.stack([species[kept], identity_of(keys[kept]), born + slots])
    joined = Crowd(torch.cat([crowd.rows, rows], 1), torch.cat([crowd.labels, labels], 1))
    outcome = torch.full_like(kept, ENTERED), torch.full_like(kept, BOTH_MODES)
    slots, state = slots + crowd.rows.shape[1], rows[: model.layout.state]
    return joined, _hits(
        model, joined, slots, element[kept], outcome, share[kept] * model.dt, state
    )


def follow(model: Model, crowd: Crowd, slots: Tensor, time: Tensor, step: int) -> Iterator[Log]:
    """Move these particles for these times, and yield the hits of each round."""
    (rows, labels), surface, dither = crowd, model.surface, dither_of(step)
    keys = subkey(step_key(model.key, step, HITS), labels[IDENTITY, slots])
    has_bodies = len(model.obstacles.planes) > 0
    for number in range(1, MAX_ROUNDS + 2):
        flown, element = fly_on(model, rows, slots, time, dither, has_bodies)
        if not len(on := (element != ARRIVED).nonzero()[:, 0]):
            return
        slots, keys, element, time = slots[on], keys[on], element[on], (time - flown)[on]
        hit = (element != WRAPPED).nonzero()[:, 0] if has_bodies else slice(None)
        own, element = slots[hit], element[hit]
        species, before = labels[OF_SPECIES, own], rows[: model.layout.state, own]
        wall = row_of(model.surroundings, element * len(model.masses) + species)
        frame = three_vectors(row_of(surface.frame, element))
        outcome = meet(model.molecules, wall, frame, rows, own, species, subkey(keys[hit], number))
        yield _hits(model, crowd, own, element, outcome, time[hit], before)
        time[hit] = time[hit].masked_fill(outcome[0] == LEFT, 0)
    raise too_many_hits(model)


def without(crowd: Crowd, has_left: Tensor) -> Crowd:
    """The last particles fill the gaps, the very last the first gap."""
    stayers = (~has_left).nonzero()[:, 0]
    gaps = has_left[: len(stayers)]
    fillers = stayers[len(stayers) - gaps.cumsum(0).clamp_min(1)]
    return crowd.take(fillers.where(gaps, torch.arange(len(gaps), device=gaps.device)))


def _hits(
    model: Model,
    crowd: Crowd,
    slots: Tensor,
    element: Tensor,
    outcome: tuple[Tensor, Tensor],
    time_left: Tensor,
    before: Tensor,
) -> Log:
    """With a column for each event, and without their time."""
    (rows, labels), earned = crowd.take(slots), model.layout.earned
    tags = torch.stack([element, labels[NUMBER], labels[OF_SPECIES], *outcome, slots])
    return Log(None, tags, torch.cat([rows[earned:], time_left[None], before, rows[:earned]]))
