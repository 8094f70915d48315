"""Viscosity, collision frequency and mean free path of any collision law, by quadrature.

The speeds of the quadrature are constants. So a derivative by temperature or mass passes through
the Maxwellian alone, and is right even for a law that jumps. Everything is float64 on the host.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Table
from .._support.checks import POSITIVE, Number, values_of
from .._support.physical import BOLTZMANN, on_host
from .base import Kernel

# The quadrature spans these multiples of the thermal speed, in panels this wide in log speed.
_SLOWEST, _FASTEST, _PANEL = 1e-4, 8.0, 0.05


class Rates(NamedTuple):
    """Per unit density, at relative speeds (n,); shape (..., n)."""

    total: Tensor  # ∫ q dΩ, which is cross-section times speed
    viscous: Tensor  # ∫ q sin²θ dΩ


class ByQuadrature(Kernel):
    """A kernel of one species whose transport follows from `_rates`. Without a mass, m = k = 1."""

    def _rates(self, speed: Tensor) -> Rates:
        raise NotImplementedError

    def _kinks(self) -> Sequence[float]:
        """The log speeds at which `_rates` is not smooth."""
        return ()

    def viscosity(self, temperature: Number) -> Tensor:
        """In the first Chapman-Enskog approximation; with a mass, in Pa s at a temperature in K."""
        mass, energy = self._mass_and_energy(temperature)
        return 4 * energy / (3 * self._means(mass, energy).viscous)

    def collision_frequency(self, temperature: Number, density: Number) -> Tensor:
        """Collisions of one molecule per unit of time, in equilibrium at a number density."""
        POSITIVE.check("density", density)
        return on_host(density) * self._means(*self._mass_and_energy(temperature)).total

    def mean_free_path(self, temperature: Number, density: Number) -> Tensor:
        """The mean thermal speed over the collision frequency."""
        mass, energy = self._mass_and_energy(temperature)
        mean_speed = (8 * energy / (math.pi * mass)).sqrt()
        return mean_speed / self.collision_frequency(temperature, density)

    def _mass_and_energy(self, temperature: Number) -> tuple[Tensor, Tensor]:
        POSITIVE.check("temperature", temperature)
        masses = self._masses()
        if masses is None:
            return on_host(1.0), on_host(temperature)
        return masses[..., 0], BOLTZMANN * on_host(temperature)

    def _means(self, mass: Tensor, energy: Tensor) -> Rates:
        return thermal_means(self._rates, (4 * energy / mass).sqrt(), self._kinks())


def thermal_means(
    rates: Callable[[Tensor], Rates], thermal_speed: Tensor, kinks: Sequence[float] = ()
) -> Rates:
    """Means over pairs in equilibrium, for `thermal_speed` = sqrt(2kT/m_r); shape (...).

    The viscous rate is weighted by |u|⁴, as the decay of a stress is.
    """
    low, high = (math.log(float(x)) for x in values_of(thermal_speed).aminmax())
    low, high = low + math.log(_SLOWEST), high + math.log(_FASTEST)
    inside = [kink for kink in kinks if low < kink < high]
    log_speed, weight = _panels(np.union1d(np.arange(low, high + _PANEL, _PANEL), inside), 2)
    total, viscous = rates(log_speed.exp())
    square = (log_speed.exp() / thermal_speed[..., None]).square()
    chance = 4 / math.pi**0.5 * square**1.5 * (-square).exp() * weight
    return Rates((chance * total).sum(-1), (chance * square**2 * viscous).sum(-1) * 4 / 15)


def rates_of_table(table: Table, speed: Tensor) -> Rates:
    nodes = table.log_speed
    log_speed = speed.log().clamp(nodes[0], nodes[-1])
    above = torch.searchsorted(nodes, log_speed).clamp(1, len(nodes) - 1)
    fraction = (log_speed - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
    total = table.log_rate[above - 1].lerp(table.log_rate[above], fraction).exp()
    if table.edges is None or table.shares is None:
        return Rates(total, 2 / 3 * total)
    near, far = table.edges[:-1], table.edges[1:]
    sine_squared = table.shares @ (2 * (near + far) - 4 / 3 * (near**2 + near * far + far**2))
    return Rates(total, total * sine_squared[above - 1].lerp(sine_squared[above], fraction))


def _panels(ends: np.ndarray, order: int) -> tuple[Tensor, Tensor]:
    """Gauss' points and weights in each interval."""
    points, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(ends)[:, None] / 2
    places = ends[:-1, None] + halves * (1 + points)
    return torch.from_numpy(places.ravel()), torch.from_numpy((halves * weights).ravel())
