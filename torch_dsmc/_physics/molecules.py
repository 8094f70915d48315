"""The modes of a gas's molecules, and their equilibrium. Energies are in J."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

ROTATION, VIBRATION = range(2)

# Exchange probabilities are tabulated at pooled energies evenly spaced in their logarithm, from
# about 0.1 K to 3e6 K.
LOG_LEAST_POOL, POOLS_PER_E_FOLD, POOLS = -55.0, 120, 2080


class Molecules(NamedTuple):
    """Each species' modes, as arrays or tensors."""

    freedom: Any  # (S, 2) of smooth rotation and vibration, else 0
    quanta: Any  # (S, ladders) else 0; at least one column, unless all are atoms
    probability: Any  # (S, 2, POOLS)
    bounds: Any  # (S, 2, 2) the least and the largest of those
    most_freedom: tuple[int, int] = (0, 0)  # of any species
    ladders: int = 0  # likewise
    has_odd_freedom: bool = False

    @property
    def present(self) -> bool:
        return self.quanta.shape[1] > 0

    @property
    def has_mode(self) -> Any:
        """Shape (S, 2); of arrays."""
        found = self.freedom > 0
        found[:, VIBRATION] |= self.quanta.any(1)
        return found


def pool_nodes() -> Tensor:
    return (LOG_LEAST_POOL + torch.arange(POOLS, device="cpu").double() / POOLS_PER_E_FOLD).exp()


def log_partition(freedom: Tensor, quanta: Tensor, thermal: Tensor) -> Tensor:
    """In equilibrium, a mode's log density is -energy/thermal less this. Shapes are (n, 2)."""
    has_ladder = quanta > 0
    gap = (quanta / thermal[:, VIBRATION, None]).where(has_ladder, 1)
    ladders = -((-(-gap).expm1()).log() * has_ladder).sum(1)
    return freedom / 2 * thermal.log() + torch.stack([0 * ladders, ladders], 1)


def by_mode(energies: Tensor) -> Tensor:
    """The rotational and the whole vibrational energy, shape (..., 2)."""
    return torch.stack([energies[..., :1].sum(-1), energies[..., 1:].sum(-1)], -1)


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

    def improved(thermal: Tensor) -> Tensor:
        found, slope = held(thermal)
        return thermal + ((energy - found) / slope.detach().where(present, 1)).where(present, 0)

    for _ in range(50 if quanta.any() else 0):
        thermal = improved(thermal).detach()
    return improved(thermal) * present  # One step from the answer gives its gradient.
