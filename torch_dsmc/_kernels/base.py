"""What every kernel tells the solver."""

import warnings
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._physics.law import LawFactory, Modes, Table
from .._support.checks import POSITIVE, Number, values_of
from .._support.eager import eager
from .._support.physical import BOLTZMANN, Physical, on_host
from . import transport
from .transport import Equilibrium, Fractions, Rates

# LOG_RATE (for unit density and dt), BETA, KAPPA and SHARE: float64 on the host, shape (..., C).
Coefficients = tuple[Tensor, Tensor, Tensor, Tensor]

_FOR_A_NEW_LAW = "For a law of your own, use td.CustomKernel(q, bound) or td.SeparableKernel."


class Kernel(Physical):
    """The base class of all kernels, for type annotations. `CustomKernel` takes new laws.

    Transport properties are differentiable float64 tensors on the CPU. They are in SI units for a
    kernel with a mass. Without one, the mass and Boltzmann's constant are 1.
    """

    _built_in: ClassVar[bool] = True  # false if the law is the user's Python functions

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # It may be a model around the kernel, so this is no error.
        if "forward" in vars(cls) and cls._built_in and cls._coefficients != Kernel._coefficients:
            warnings.warn(
                f"The solver does not call {cls.__name__}.forward, and uses the law of "
                f"{cls.__base__.__name__}. {_FOR_A_NEW_LAW}",  # type: ignore[union-attr]
                stacklevel=2,
            )

    def viscosity(self, temperature: Number) -> Tensor:
        """In the first Chapman-Enskog approximation."""
        return self._equilibrium(temperature).viscosity()

    def collision_frequency(self, temperature: Number, density: Number) -> Tensor:
        """Collisions of one molecule per unit of time, in equilibrium at a number density."""
        return self._equilibrium(temperature).frequency(density)[..., 0]

    def mean_free_path(self, temperature: Number, density: Number) -> Tensor:
        """The mean thermal speed over the collision frequency."""
        return self._equilibrium(temperature).free_path(density)[..., 0]

    @eager
    def _equilibrium(self, temperature: Number, fractions: Fractions = None) -> Equilibrium:
        for name, value, allowed in (("temperature", temperature, POSITIVE), *self._numbers()):
            allowed.check(name, value)
        shares = transport.mole_fractions(fractions, self._species_count)
        mass, energy = self._masses(), on_host(temperature)[..., None]
        if mass is None:
            mass = on_host(1.0)[None]
        else:
            energy = BOLTZMANN * energy
        means = self._thermal_means(transport.thermal_speeds(mass, energy))
        return Equilibrium(mass, shares, energy, means)

    def _thermal_means(self, thermal_speed: Tensor) -> Rates:
        """Of each channel, shape (..., C): in closed form for a power law, else by quadrature."""
        numbers = torch.broadcast_tensors(*self._coefficients()[:3], self._least_speed())
        log_rate, beta, kappa, least = numbers
        means = transport.means_of_power_law(log_rate, beta, kappa, thermal_speed)
        tables, count = self._tables(), least.shape[-1]
        is_held = values_of(least).reshape(-1, count).any(0).tolist()
        for channel in range(count):
            if channel in tables:
                own = transport.means_of_table(tables[channel], thermal_speed[..., channel])
            elif is_held[channel]:
                rates = partial(_held_rates, [x[..., channel, None] for x in numbers])
                kinks = values_of(least[..., channel]).unique().log().tolist()
                own = transport.thermal_means(rates, thermal_speed[..., channel], kinks)
            else:
                continue
            is_own = torch.arange(count, device="cpu") == channel
            means = Rates(*(x[..., None].where(is_own, y) for x, y in zip(own, means, strict=True)))
        return means

    @property
    def _species_count(self) -> int:
        return 1

    def _coefficients(self) -> Coefficients:
        raise TypeError(
            f"{type(self).__name__} has no collision law: td.Kernel is only the base class of the "
            f"kernels, and the solver calls no forward. {_FOR_A_NEW_LAW}"
        )

    def _masses(self) -> Tensor | None:
        """Each species' in kg, shape (..., S); None for a kernel without units."""
        return None

    def _least_speed(self) -> Tensor:
        """Below this speed the rate is constant. It is 0 unless BETA < 0; shape (..., C)."""
        return on_host(0.0)[None]

    def _tables(self) -> dict[int, Table]:
        """The channels whose law is a table."""
        return {}

    def _modes(self) -> tuple[Modes, ...]:
        """Each species' internal modes."""
        return (Modes(),)

    def _law(self, like: Tensor) -> tuple[LawFactory | None, tuple[Tensor, ...]]:
        """For a kernel made of functions: the tensors they read, and how to get a Law of those."""
        return None, ()


class TableKernel(Kernel):
    """A kernel whose law is one table, with an optional mass."""

    def _coefficients(self) -> Coefficients:
        return unit_coefficients()

    def _masses(self) -> Tensor | None:
        return None if self.mass is None else on_host(self.mass)[..., None]


def unit_coefficients() -> Coefficients:
    """For equal masses, and a table or a function that gives the whole rate."""
    zero = on_host(0.0)[None]
    return zero, zero, zero, zero + 0.5


def _held_rates(numbers: list[Tensor], speed: Tensor) -> Rates:
    log_rate, beta, kappa, least = numbers
    return transport.rates_of_power_law(log_rate, beta, kappa, speed.maximum(least))
