"""Sample a state of local equilibrium, with weights whose gradient is its score."""

import math
import warnings

import torch
from torch import Tensor

from .._physics.molecules import ROTATION, VIBRATION, Traits, by_mode, thermalise
from .._support import checks, memory
from .._support.warnings import GradientWarning
from .boundaries import GasState
from .gas import Gas, Reader, plain
from .grid import Grid
from .particles import Particles, from_state
from .plan import MAX_COUNT, require_room_for_cells
from .problem import State

# From so many particles of a species, a cell is its own baseline for the scores.
_OWN_BASELINE = 6


def fill(
    state: GasState,
    gas: Gas,
    grid: Grid,
    count: int,
    reservoir_density: float,
    like: Tensor,
    generator: torch.Generator | None,
) -> Particles:
    species = len(gas.names)
    require_room_for_cells(grid, species)
    memory.require(
        200 * count, torch.device("cpu"), f"Filling with n={count} particles", "Use fewer."
    )
    if count > MAX_COUNT:
        raise ValueError(f"n must be at most {MAX_COUNT}, got {count}. Use several ranks.")
    read = Reader("state", state, gas, grid.cells)
    density, temperature, drift = (
        read.density(),
        read("temperature", axes=True),
        read("velocity", axes=True),
    )
    spread = (gas.boltzmann * temperature / gas.masses[:, None]).sqrt().flatten(0, 1)
    drift, thermal = drift.flatten(0, 1), read.internal(temperature.mean(-1)).flatten(0, 1)
    options = {"dtype": torch.float64, "device": "cpu", "generator": generator}

    molecules = torch.from_numpy(plain(density)) * grid.cell_volume
    value = _weight(float(molecules.sum()) or reservoir_density * math.prod(grid.size), count, like)
    # Each cell gets its expected count, rounded at random, and each species' total is within 1.
    totals = ((molecules / value).cumsum(0) + torch.rand(species, **options)).floor().long()  # type: ignore[call-overload]
    counts = totals.diff(dim=0, prepend=0 * totals[:1])
    if read.tracks("density") and not (counts.sum(0) > 0)[molecules.sum(0) > 0].all():
        warnings.warn(
            f"A species is so scarce that none of the n={count} particles is of it, so its numbers "
            "get no gradient. Use more particles, or a larger share of it.",
            GradientWarning,
            stacklevel=4,
        )
    key = torch.repeat_interleave(counts.flatten())
    cell, kind = key // species, key % species

    noise = torch.randn(len(key), 3, **options)  # type: ignore[call-overload]
    rows = [(drift.detach()[key] + spread.detach()[key] * noise).T]
    statistics = [(drift, lambda: noise / spread.detach()[key]), (spread.log(), noise.square)]
    if gas.molecules.columns:
        traits = Traits(gas.molecules, *(torch.from_numpy(x)[kind] for x in gas.molecules[:2]))
        draws = gas.molecules.uniforms_for(ROTATION) + gas.molecules.uniforms_for(VIBRATION)
        energies = thermalise(
            traits, thermal.detach()[key], 1 - torch.rand(len(key), draws, **options)
        )  # type: ignore[call-overload]
        rows.append(energies.T)
        statistics.append((thermal.log(), lambda: by_mode(energies) / thermal.detach()[key]))
    for axis, spacing in enumerate(grid.spacing):
        index = cell // math.prod(grid.cells[axis + 1 :]) % grid.cells[axis]
        rows.append(
            ((index + torch.rand(len(key), **options)) * spacing).clamp_max(grid.size[axis])[None]
        )  # type: ignore[call-overload]

    # The log density's change is the sum of each number's change times its statistic.
    score = torch.zeros(len(key), dtype=torch.float64, device="cpu")
    if checks.needs_gradient(density):
        score = score + _change(density.where(density > 0, 1).log().flatten())[key]
    for number, statistic in statistics:
        if checks.needs_gradient(number):
            score = score + (_change(number)[key] * _centred(statistic(), key, kind, counts)).sum(1)
    on_device = (
        torch.cat([row.to(like.dtype) for row in rows]).to(like.device),
        kind.int().to(like.device),
    )
    return from_state(State(0, *on_device), value * (1 + score), value, len(grid.cells), species)


def _weight(molecules: float, count: int, like: Tensor) -> float:
    if not molecules:
        raise ValueError(
            "state.density is 0 everywhere, and no reservoir has any gas either, so there is "
            "nothing to simulate. Give one of them a positive density."
        )
    value = float(torch.tensor(molecules / count, dtype=like.dtype, device="cpu"))
    if not torch.finfo(like.dtype).tiny < value < math.inf:
        raise ValueError(
            f"Each particle would stand for {molecules / count:.3g} molecules, which {like.dtype} "
            "cannot hold. Use flow.double(), or another unit of density."
        )
    return value


def _change(number: Tensor) -> Tensor:
    return number - number.detach()


def _centred(values: Tensor, key: Tensor, kind: Tensor, counts: Tensor) -> Tensor:
    """Less the mean over the other particles of the cell, or else of the species.

    That is the score's own mean, and it also cancels what those particles share of ψ.
    """
    sizes = counts.flatten()
    group = key.where(sizes[key] >= _OWN_BASELINE, len(sizes) + kind)
    members = torch.bincount(group)
    totals = values.new_zeros(len(members), values.shape[1]).index_add_(0, group, values)
    return (values * members[group, None] - totals[group]) / (members[group, None] - 1).clamp_min(1)
