"""Viscosity, collision frequency and mean free path, from the thermal means of a law's rates.

The speeds of the quadrature are constants. So a derivative by temperature or mass passes through
the Maxwellian alone, and is right even for a law that jumps. Everything is float64 on the host.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Table, channel_matrix, channels_of
from .._physics.tables import TableRangeWarning
from .._support.checks import POSITIVE, Number, values_of
from .._support.physical import on_host

Fractions = Sequence[Number] | Tensor | None

# The quadrature spans these multiples of the thermal speed, in panels this wide in log speed.
_SLOWEST, _FASTEST, _PANEL = 1e-4, 8.0, 0.05

# The thermal mean of each of the `Rates` is weighted by this power of |u|. The three means give the
# collision frequency, the decay of a drift between species, and the decay of stress.
_POWERS = (0, 2, 4)


class Rates(NamedTuple):
    """Per unit density: cross-sections times the relative speed."""

    total: Tensor  # ∫ q dΩ
    diffusive: Tensor  # ∫ q (1 - cos θ) dΩ
    viscous: Tensor  # ∫ q sin²θ dΩ


class Equilibrium(NamedTuple):
    """A gas of S species. The mean rates are of its C channels."""

    mass: Tensor  # (..., S)
    fractions: Tensor  # (..., S)
    energy: Tensor  # (..., 1) kT
    means: Rates  # (..., C)

    def frequency(self, density: Number) -> Tensor:
        """Of one molecule of each species, shape (..., S)."""
        POSITIVE.check("density", density)
        rate = (self._matrix(self.means.total) * self.fractions[..., None, :]).sum(-1)
        return on_host(density)[..., None] * rate

    def free_path(self, density: Number) -> Tensor:
        return (8 * self.energy / (math.pi * self.mass)).sqrt() / self.frequency(density)

    def viscosity(self) -> Tensor:
        """The first Chapman-Enskog approximation; for one species it is 4kT/(3·viscous)."""
        diffusive, viscous = map(self._matrix, self.means[1:])
        a = self.mass[..., None] / (self.mass[..., None] + self.mass[..., None, :])
        weight = 2 * a * (1 - a) * self.fractions[..., None, :]
        # How fast species i loses its stress to species j, and gains from j's.
        loss = weight * (diffusive + 0.75 * viscous * (1 - a) / a)
        gain = weight * (diffusive - 0.75 * viscous)
        times = torch.linalg.inv(loss.sum(-1).diag_embed() - gain).sum(-1)
        return (self.energy * self.fractions * times).sum(-1)

    def _matrix(self, by_channel: Tensor) -> Tensor:
        return by_channel[..., torch.from_numpy(channel_matrix(self.mass.shape[-1]))]


def mole_fractions(given: Fractions, count: int) -> Tensor:
    """Shape (..., S), adding up to 1. By default they are equal."""
    parts = [1.0] * count if given is None else given
    if not isinstance(parts, Tensor):
        parts = stack_numbers(list(parts) if isinstance(parts, Iterable) else [parts])
    shares = on_host(parts)
    values = values_of(shares)
    if not (shares.shape[-1:] == (count,) and values.min() >= 0 and values.sum(-1).min() > 0):
        raise ValueError(f"fractions must be {count} numbers >= 0, not all 0, got {given!r}.")
    return shares / shares.sum(-1, keepdim=True)


def stack_numbers(values: list[Number]) -> Tensor:
    """Along a new last axis, in float64 on the host."""
    if not any(isinstance(value, Tensor) for value in values):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
    return torch.stack(torch.broadcast_tensors(*map(on_host, values)), -1)


def thermal_speeds(mass: Tensor, energy: Tensor) -> Tensor:
    """sqrt(2kT/m_r) of each channel, shape (..., C)."""
    first, second = torch.from_numpy(channels_of(mass.shape[-1])).T
    return (2 * energy * (1 / mass[..., first] + 1 / mass[..., second])).sqrt()


def thermal_means(
    rates: Callable[[Tensor], Rates], thermal_speed: Tensor, kinks: Sequence[float] = ()
) -> Rates:
    """Of `rates`, which maps speeds (n,) to (..., n), smoothly but for the log speeds `kinks`."""
    low, high = (math.log(float(x)) for x in values_of(thermal_speed).aminmax())
    low, high = low + math.log(_SLOWEST), high + math.log(_FASTEST)
    inside = [kink for kink in kinks if low < kink < high]
    log_speed, weight = _panels(np.union1d(np.arange(low, high + _PANEL, _PANEL), inside))
    ratio = log_speed.exp() / thermal_speed[..., None]
    chance = 2 * ratio**3 * (-ratio.square()).exp() * weight
    means = (
        (chance * ratio**power * rate).sum(-1) / math.gamma((3 + power) / 2)
        for power, rate in zip(_POWERS, rates(log_speed.exp()), strict=True)
    )
    return Rates(*means)


def means_of_table(table: Table, thermal_speed: Tensor) -> Rates:
    """`thermal_means`, with a warning if the table's range is too short for them."""
    # Where the rate is steep, as on the flanks of a resonance, a panel spans one factor of e.
    nodes = np.array(table.log_speed.tolist())
    rises = values_of(table.log_rate.diff()).abs().reshape(-1, len(nodes) - 1).amax(0)
    pieces = np.r_[0, np.ceil(rises.tolist()).clip(1).cumsum()]
    kinks = np.interp(np.arange(pieces[-1] + 1), pieces, nodes).tolist()
    means = thermal_means(partial(rates_of_table, table), thermal_speed, kinks)
    low, high = table.covered

    def rates_outside(speed: Tensor) -> Rates:
        return Rates(*(x * ((speed < low) | (speed > high)) for x in rates_of_table(table, speed)))

    with torch.no_grad():
        outside = thermal_means(rates_outside, thermal_speed, kinks)
        share = float(values_of(torch.stack(outside) / torch.stack(means)).max())
    if share > 0.01:
        warnings.warn(
            f"Up to {share:.0%} of the transport at this temperature comes from relative speeds "
            f"outside the table's {low:.3g} to {high:.3g}, where the values at its ends are held. "
            "Extend the table; and for a temperature in K, give it a mass.",
            TableRangeWarning,
            stacklevel=2,
        )
    return means


def means_of_power_law(
    log_rate: Tensor, beta: Tensor, kappa: Tensor, thermal_speed: Tensor
) -> Rates:
    """`thermal_means` of `rates_of_power_law`, in closed form."""
    rates = rates_of_power_law(log_rate, beta, kappa, thermal_speed)
    means = (
        rate * (torch.lgamma((3 + power + beta) / 2) - math.lgamma((3 + power) / 2)).exp()
        for power, rate in zip(_POWERS, rates, strict=True)
    )
    return Rates(*means)


def rates_of_power_law(log_rate: Tensor, beta: Tensor, kappa: Tensor, speed: Tensor) -> Rates:
    total = (log_rate + beta * speed.log()).exp()
    diffusive = total * 2 / (2 + kappa)
    return Rates(total, diffusive, diffusive * 2 * (1 + kappa) / (3 + kappa))


def rates_of_cells(edges: Tensor, totals: Tensor) -> Rates:
    """From the rate (..., M) into each cell between `edges` of (1 - cos θ)/2."""
    near, far = edges[:-1], edges[1:]
    sine_squared = 2 * (near + far) - 4 / 3 * (near**2 + near * far + far**2)
    return Rates(totals.sum(-1), totals @ (near + far), totals @ sine_squared)


def rates_of_table(table: Table, speed: Tensor) -> Rates:
    nodes = table.log_speed
    log_speed = speed.log().clamp(nodes[0], nodes[-1])
    above = torch.searchsorted(nodes, log_speed).clamp(1, len(nodes) - 1)
    fraction = (log_speed - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
    total = table.log_rate[above - 1].lerp(table.log_rate[above], fraction).exp()
    if table.edges is None or table.shares is None:
        return Rates(total, total, 2 / 3 * total)
    rows = rates_of_cells(table.edges, table.shares)
    return Rates(*(total * row[above - 1].lerp(row[above], fraction) for row in rows))


def _panels(ends: np.ndarray) -> tuple[Tensor, Tensor]:
    """Gauss' two points and their weights in each interval."""
    points, weights = np.polynomial.legendre.leggauss(2)
    halves = np.diff(ends)[:, None] / 2
    places = ends[:-1, None] + halves * (1 + points)
    return torch.from_numpy(places.ravel()), torch.from_numpy((halves * weights).ravel())
