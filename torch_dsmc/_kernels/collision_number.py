"""How fast Larsen-Borgnakke exchange relaxes a mode of a pure gas near equilibrium.

The collision number Z is defined by dE/dt = (collision frequency / Z) · (E(T) - E), with E(T) the
mode's energy at the translational temperature. Then

    1/Z = p · gain · (1 - p · drain/2).

One exchange closes the share `gain` of the mode's gap. It also takes the share `drain` from the
excess of the pair's translational energy, which the second molecule then lacks. For a smooth mode,
drain = ζ/(ζ + 5 - 2 omega) = 1 - gain. Energies here are in units of kT.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._physics.law import Mode

_STEP = 1 / 64
_TAIL = 45  # beyond the largest quantum; a steep probability gives weight to fast pairs


class Response(NamedTuple):
    gain: Tensor
    drain: Tensor
    pool: Tensor  # (n,) energies in J
    share: Tensor  # (n,) of the exchanged energy that each pool carries; sums to 1


def response(mode: Mode, omega: Tensor, thermal_energy: float) -> Response:
    quanta = [quantum / thermal_energy for quantum in mode.quanta]
    count = math.ceil((_TAIL + max(quanta, default=0)) / _STEP)
    energy = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * _STEP
    if quanta:
        gain, drain, share = _of_ladders(quanta, omega, energy)
    else:
        drain = mode.freedom / (mode.freedom + 5 - 2 * omega)
        gain, share = 1 - drain, energy ** (3.5 - omega + mode.freedom / 2) * (-energy).exp()
    return Response(gain, drain, energy * thermal_energy, share / share.sum())


def _of_ladders(quanta: list[float], omega: Tensor, energy: Tensor) -> tuple[Tensor, ...]:
    """Each ladder in turn makes a Markov step in the translational energy. Sum them on a grid."""
    index = torch.arange(len(energy), device="cpu")
    internal = energy - _STEP / 2
    boltzmann = (-internal).exp()
    states = energy ** (1.5 - omega)  # of a colliding pair's translation
    chance = states * boltzmann / (states * boltzmann).sum()
    ladders = [(index % max(1, round(quantum / _STEP)) == 0).double() for quantum in quanta]

    def loss(value: Tensor) -> Tensor:
        """By how much one exchange lowers a function of the translational energy, on average."""
        lost = torch.zeros_like(value)
        for levels in reversed(ladders):
            now = value - lost
            # Differences from the ground level, so that a frozen ladder does not drown in rounding.
            excited = levels * (index > 0)
            fall = now * _convolve(states, excited) - _convolve(states * now, excited)
            fall = fall / _convolve(states, levels)
            population = levels * boltzmann / (levels * boltzmann).sum()
            upper = population * (index > 0)
            lost = lost + _look_up(fall, population) + now * upper.sum() - _look_up(now, upper)
        return lost

    excess = energy - (chance * energy).sum()
    once = loss(excess)
    flux = (chance * excess * once).sum()

    levels = ladders[0]
    for each in ladders[1:]:
        levels = _convolve(levels, each)
    population = levels * boltzmann / (levels * boltzmann).sum()
    capacity = (population * internal**2).sum() - (population * internal).sum() ** 2
    total, first, second = (_convolve(states, levels * internal**power) for power in range(3))
    share = (second - first**2 / total) * boltzmann
    return flux / capacity, (chance * excess * loss(once)).sum() / flux, share


def _convolve(first: Tensor, second: Tensor) -> Tensor:
    return _look_up(first.flip(0), second).flip(0)


def _look_up(values: Tensor, weights: Tensor) -> Tensor:
    """At each i, the sum over j of weights[j] · values[i + j]."""
    used = weights.nonzero()[:, 0]
    return weights[used] @ pad(values, (0, len(weights) - 1)).unfold(0, len(values), 1)[used]
