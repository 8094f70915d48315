"""Free flight, and what happens at the faces. A round takes each particle to its next face."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._physics import walls
from ..._physics.draws import gaussian_pair
from ..._physics.molecules import ROTATION, VIBRATION, thermalise
from ..._support.random import word
from ..._support.tensors import upload
from ..geometry.faces import ACCOMMODATION, NORMAL, TANGENTIAL, THERMAL, VARIANCE
from ..run.problem import (
    ENTERED,
    HITS,
    INFLOW,
    LEFT,
    MAX_ROUNDS,
    REEMITTED,
    SPECULAR,
    Log,
    too_many_hits,
)
from .collide import Crowd
from .constants import Constants


def _draws_for_modes(fixed: Constants) -> int:
    gas = fixed.model.molecules
    return gas.columns and gas.uniforms_for(ROTATION) + gas.uniforms_for(VIBRATION)


def _energies(fixed: Constants, species: Tensor, wall: Tensor, uniform: Tensor) -> Tensor:
    if not len(uniform):
        return uniform
    return thermalise(fixed.traits(species), wall[THERMAL : THERMAL + 2].T, uniform.T).T


def let_in(fixed: Constants, step: int, born: int) -> tuple[Crowd, Tensor, Log]:
    """The particles that enter, the time that they have left, and their entries."""
    expected, key = fixed.model.candidates.ravel(), fixed.key(step, INFLOW)
    rounding = (word(key, np.arange(len(expected))) >> np.uint64(11)) * 2.0**-53
    counts = (expected + rounding).astype(np.int64)
    row = torch.repeat_interleave(
        upload(counts, fixed.like, torch.int64), output_size=int(counts.sum())
    )
    uniform = fixed.uniform(fixed.key(step, INFLOW, 1), 10 + _draws_for_modes(fixed), len(row))
    wall, inward = fixed.surroundings[:, row], fixed.inward[:, row // fixed.species]
    vectors: Any = inward.unbind(), wall[:3].unbind(), wall[VARIANCE], uniform[:5].unbind()
    v, chance = walls.enter(*vectors)
    kept = (uniform[5] <= chance).nonzero()[:, 0]
    row, uniform, wall = row[kept], uniform[:, kept], wall[:, kept]

    place, species = row // fixed.species, row % fixed.species
    face = fixed.face_of[place]
    strides, cells = fixed.face_strides[:, face // 2], fixed.last_cell + 1
    cell = (place - fixed.face_first[face]) // strides.clamp_min(1) % cells
    share = ((cell + uniform[7 : 7 + fixed.axes]) / cells).where(strides > 0, face % 2)
    state = torch.cat([torch.stack(v)[:, kept], _energies(fixed, species, wall, uniform[10:])])
    position, earned, time = (
        share * fixed.size,
        torch.zeros_like(uniform[:1]),
        uniform[6] * fixed.model.dt,
    )
    number = born + torch.arange(len(row), device=row.device)
    tags = torch.stack([place, number, species, torch.full_like(row, ENTERED), row])
    entries = Log(None, tags, torch.cat([earned, time[None], state, state, position]))
    return (
        Crowd(torch.cat([state, position, earned]), torch.stack([species, number])),
        time,
        entries,
    )


def fly(fixed: Constants, crowd: Crowd, time: Tensor, step: int) -> Iterator[Log]:
    """Move in place, and yield the hits of each round. Their last tag is the particle's place."""
    rows, axes, size = crowd.rows, fixed.axes, fixed.state_size
    slots: Any = slice(None)
    for number in range(1, MAX_ROUNDS + 2):
        v, x = rows[:axes, slots], rows[size:-1, slots]
        gap = fixed.size * (v > 0) - x
        times = (gap / v).where(~fixed.periodic & (gap.abs() < v.abs() * time), math.inf)
        first, axis = times.min(0)
        x = x + v * first.minimum(time)
        x = x - fixed.size * (x / fixed.size).floor() * fixed.periodic
        rows[size:-1, slots] = x = x.clamp_min(0).minimum(fixed.size)
        if not len(fixed.face_of):
            return
        hit = first.isfinite().nonzero()[:, 0]
        if not len(hit):
            return
        slots, time, axis = hit if number == 1 else slots[hit], (time - first)[hit], axis[hit]
        upper = v[axis, hit] > 0
        rows[size + axis, slots] = fixed.size[axis, 0] * upper
        within = (fixed.cell_indices(x[:, hit]) * fixed.face_strides[:, axis]).sum(0)
        place = fixed.face_first[2 * axis + upper] + within
        yield _meet(fixed, crowd, slots, place, time, fixed.key(step, HITS, number))
        time = time * ~fixed.is_open[place]
    raise too_many_hits(fixed.model)


def _meet(
    fixed: Constants, crowd: Crowd, slots: Tensor, place: Tensor, time: Tensor, key: np.ndarray
) -> Log:
    rows, size, (species, number) = crowd.rows, fixed.state_size, crowd.labels[:, slots]
    before, wall = rows[:size, slots], fixed.surroundings[:, place * fixed.species + species]
    uniform = fixed.uniform(key, 5 + _draws_for_modes(fixed), len(slots))
    v: Any = before[:3].unbind()
    inward: Any = fixed.inward[:, place].unbind()
    noise: Any = torch.cat(gaussian_pair(uniform[1:3], uniform[3:5])).unbind()
    drift: Any = wall[:3].unbind()
    outcome = walls.reemit(v, inward, drift, wall[VARIANCE], wall[NORMAL], wall[TANGENTIAL], noise)
    diffuse = torch.cat([torch.stack(outcome), _energies(fixed, species, wall, uniform[5:])])
    specular = torch.cat([torch.stack(walls.reflect(v, inward)), before[3:]])
    reemits = uniform[0] <= wall[ACCOMMODATION]
    rows[:size, slots] = diffuse.where(reemits, specular)
    kind = torch.where(fixed.is_open[place], LEFT, torch.where(reemits, REEMITTED, SPECULAR))
    values = torch.cat([rows[-1:, slots], time[None], before, rows[:-1, slots]])
    return Log(None, torch.stack([place, number, species, kind, slots]), values)
