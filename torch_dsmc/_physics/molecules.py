"""The internal energy of many molecules at once, in tensor operations.

Energies are in J, with a column for rotation and then one for each vibrational ladder. A smooth
vibration uses the first of those alone.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .draws import exponential, half_of
from .exchange import kept_from_pair, kept_from_single, level_weight

ROTATION, VIBRATION = range(2)

# Exchange probabilities are tabulated at pooled energies evenly spaced in their logarithm, from
# about 0.1 K to 3e6 K.
LOG_LEAST_POOL, POOLS_PER_E_FOLD, POOLS = -55.0, 120, 2080


class Molecules(NamedTuple):
    """Each species' modes. Arrays only, so that compiled code can take it."""

    freedom: np.ndarray  # (S, 2) of smooth rotation and vibration, else 0
    quanta: np.ndarray  # (S, ladders) in J, else 0; there are no ladders if all are atoms
    probability: np.ndarray  # (S, 2, POOLS)
    bounds: np.ndarray  # (S, 2, 2) the least and the largest of those

    @property
    def columns(self) -> int:
        return self.quanta.shape[1] and 1 + self.quanta.shape[1]

    def uniforms_for(self, mode: int) -> int:
        """How many random numbers a draw of that mode's energy takes."""
        freedom = int(self.freedom[:, mode].max())
        return freedom // 2 + 2 + self.quanta.shape[1] * (mode == VIBRATION)


class Traits(NamedTuple):
    """The modes of n particles, on their device."""

    gas: Molecules
    freedom: Tensor  # (n, 2)
    quanta: Tensor  # (n, ladders)


def pool_nodes() -> Tensor:
    return (LOG_LEAST_POOL + torch.arange(POOLS, device="cpu").double() / POOLS_PER_E_FOLD).exp()


def probability_at(table: Tensor, species: Tensor, mode: int, pool: Tensor) -> Tensor:
    place = (pool.clamp_min(math.exp(LOG_LEAST_POOL)).log() - LOG_LEAST_POOL) * POOLS_PER_E_FOLD
    place = place.clamp(0, POOLS - 1.5)
    node = place.detach().long()
    first = (2 * species + mode) * POOLS + node
    return table.reshape(-1)[first].lerp(table.reshape(-1)[first + 1], place - node)


def thermalise(traits: Traits, thermal: Tensor, uniform: Tensor) -> Tensor:
    """Energies in equilibrium at `thermal` (n, 2), the kT of rotation and of vibration."""
    smooth, split = [], traits.gas.uniforms_for(ROTATION)
    for mode, own in enumerate((uniform[:, :split], uniform[:, split:])):
        freedom = traits.freedom[:, mode]
        energy = freedom % 2 * exponential(own[:, 0]) * half_of(own[:, 1])
        for pair in range(int(traits.gas.freedom[:, mode].max()) // 2):
            energy = energy + (2 * pair + 2 <= freedom) * exponential(own[:, 2 + pair])
        smooth.append(energy * thermal[:, mode])
    quanta = traits.quanta
    continuous = exponential(uniform[:, -quanta.shape[1] :]) * thermal[:, VIBRATION, None]
    ladders = (continuous / quanta.where(quanta > 0, 1)).floor() * quanta
    return torch.cat([smooth[0][:, None], smooth[1][:, None] + ladders[:, :1], ladders[:, 1:]], 1)


def log_partition(traits: Traits, thermal: Tensor) -> Tensor:
    """With it, the log density of `thermalise` is -energy/thermal less this; shape (n, 2)."""
    has_ladder = traits.quanta > 0
    gap = (traits.quanta / thermal[:, VIBRATION, None]).where(has_ladder, 1)
    ladders = -((-(-gap).expm1()).log() * has_ladder).sum(1)
    return traits.freedom / 2 * thermal.log() + torch.stack([0 * ladders, ladders], 1)


def by_mode(energies: Tensor) -> Tensor:
    """The rotational and the whole vibrational energy, shape (..., 2)."""
    return torch.stack([energies[..., :1].sum(-1), energies[..., 1:].sum(-1)], -1)


class Shared(NamedTuple):
    translation: Tensor
    energies: Tensor
    log_chance: Tensor  # of the discrete levels that were drawn


def share_anew(
    traits: Traits, mode: int, translation: Tensor, energies: Tensor, order: Tensor, uniform: Tensor
) -> Shared:
    """Exchange between one mode of each particle and its pair's translational energy."""
    columns, freedom = list(energies.unbind(1)), traits.freedom[:, mode]
    log_chance = torch.zeros_like(translation)
    if traits.gas.freedom[:, mode].any():
        pool = translation + columns[mode]
        single = kept_from_single(order + freedom // 2, uniform[:, 0], uniform[:, 1])
        kept = single.where(freedom % 2 == 1, 1)
        for pair in range(int(traits.gas.freedom[:, mode].max()) // 2):
            factor = kept_from_pair(order + pair, uniform[:, 2 + pair])
            kept = kept * factor.where(2 * pair + 2 <= freedom, 1)
        columns[mode] = (pool * (1 - kept)).where(freedom > 0, columns[mode])
        translation = (pool - columns[mode]).where(freedom > 0, translation)
    for ladder in np.flatnonzero(traits.gas.quanta.any(0) & (mode == VIBRATION)).tolist():
        quantum, pool = traits.quanta[:, ladder], translation + columns[1 + ladder]
        level, chance = _draw_level(quantum, pool, order, uniform[:, -1 - ladder])
        columns[1 + ladder] = (level * quantum).where(quantum > 0, columns[1 + ladder])
        translation = (pool - columns[1 + ladder]).where(quantum > 0, translation)
        log_chance = log_chance + chance.log()
    return Shared(translation.clamp_min(0), torch.stack(columns, 1), log_chance)


def _draw_level(
    quantum: Tensor, pool: Tensor, order: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """By inverse transform. Returns the level and its chance."""
    room = (pool / quantum.where(quantum > 0, 1)).clamp_min(0.5)[:, None]
    levels = torch.arange(int(room.detach().max()) + 1 if len(room) else 1, device=pool.device)
    weights = level_weight(levels, room, order[:, None])
    totals = weights.detach().cumsum(1)
    level = (totals < uniform[:, None] * totals[:, -1:]).sum(1)
    return level, weights.gather(1, level[:, None])[:, 0] / weights.sum(1)


def equilibrium_thermal(energy: Tensor, shares: Tensor, freedom: Tensor, quanta: Tensor) -> Tensor:
    """The kT at which one mode holds `energy` (...) per molecule, in float64; 0 if it holds none.

    `shares` (..., S) are mole fractions, `freedom` has shape (S,) and `quanta` (S, ladders).
    """

    def held(thermal: Tensor) -> tuple[Tensor, Tensor]:
        """The energy, and its slope by kT."""
        gap = (quanta.where(quanta > 0, 1) / thermal[..., None, None]).clamp_max(300)
        mean_level = (quanta > 0) / gap.expm1()
        energies = freedom / 2 * thermal[..., None] + (quanta * mean_level).sum(-1)
        slopes = freedom / 2 + (gap.square() * mean_level * (1 + mean_level)).sum(-1)
        return (shares * energies).sum(-1), (shares * slopes).sum(-1)

    capacity = (shares * (freedom / 2 + (quanta > 0).sum(1))).sum(-1).detach()
    present = (energy > 0) & (capacity > 0)
    # The energy is convex in kT, so Newton's method descends from any kT above the answer.
    thermal = (energy.detach() / capacity + quanta.sum()).where(present, 1)
    for last in [False] * (50 if quanta.any() else 0) + [True]:
        found, slope = held(thermal)
        thermal = thermal + ((energy - found) / slope.detach().where(present, 1)).where(present, 0)
        thermal = thermal if last else thermal.detach()
    return thermal * present
