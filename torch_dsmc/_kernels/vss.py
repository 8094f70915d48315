"""Real gases in SI units: the variable soft sphere model."""

import math
from typing import ClassVar

from torch import Tensor

from .._support.checks import POSITIVE, Number, Range
from .._support.physical import BOLTZMANN, on_host
from .base import Coefficients, Kernel

# Of the thermal speed at t_ref.
_LEAST_SHARE = 0.01

PAIR_RANGES = {
    "diameter": POSITIVE,
    "omega": Range(
        0,
        includes_low=True,
        high=math.nextafter(2.5, 0),
        reason="From 2.5 up the mean collision rate is infinite. ",
    ),
    "t_ref": POSITIVE,
    "alpha": POSITIVE,
}


class VSS(Kernel):
    """A gas of variable soft spheres. With alpha = 1 it is VHS; with omega = 0.5 too, hard spheres.

    The total rate per unit density is π d² (2 k t_ref/m_r)^(omega - 1/2) |u|^(2 - 2 omega)
    / Γ(5/2 - omega), with m_r the reduced mass. Scattering goes as (1 + cos θ)^(alpha - 1).
    With omega > 1, the rate is held constant below |u| = 0.01·√(2 k t_ref/m_r).

    Args:
        mass: Of one molecule, in kg.
        diameter: At `t_ref`, in m.
        omega: The viscosity's temperature exponent, from 0 to below 2.5. Maxwell molecules have 1.
        t_ref: The reference temperature, in K.
        alpha: The scattering exponent.

    >>> argon = td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4).learn("diameter")
    >>> [name for name, _ in argon.named_parameters()]
    ['log_diameter']
    >>> print(f"{argon.viscosity(273.15):.3g} Pa s")
    2.12e-05 Pa s
    """

    _ranges: ClassVar[dict[str, Range]] = {"mass": POSITIVE, **PAIR_RANGES}

    def __init__(
        self,
        mass: Number,
        diameter: Number,
        omega: Number,
        t_ref: Number = 273.15,
        alpha: Number = 1.0,
    ) -> None:
        super().__init__()
        self.mass, self.diameter, self.omega = mass, diameter, omega
        self.t_ref, self.alpha = t_ref, alpha

    def _coefficients(self) -> Coefficients:
        return vss_coefficients(*self._columns())

    def _least_speed(self) -> Tensor:
        return least_speed(*self._columns())

    def _columns(self) -> list[Tensor]:
        """Both masses and `PAIR_RANGES`' numbers, each (..., 1)."""
        return [on_host(getattr(self, name))[..., None] for name in ("mass", "mass", *PAIR_RANGES)]

    def _masses(self) -> Tensor:
        return on_host(self.mass)[..., None]


def vss_coefficients(mass: Tensor, mass1: Tensor, *numbers: Tensor) -> Coefficients:
    diameter, omega, t_ref, alpha = numbers
    share = mass / (mass + mass1)
    log_thermal = (2 * BOLTZMANN * t_ref / (share * mass1)).log()
    log_rate = (math.pi * diameter**2).log() + (omega - 0.5) * log_thermal - (2.5 - omega).lgamma()
    return log_rate, 2 - 2 * omega, alpha - 1, share


def least_speed(mass: Tensor, mass1: Tensor, *numbers: Tensor) -> Tensor:
    """Above omega = 1 the rate has no bound at low speed, so it is held constant there."""
    _, omega, t_ref, _ = numbers
    thermal = (2 * BOLTZMANN * t_ref * (1 / mass + 1 / mass1)).sqrt()
    return (_LEAST_SHARE * thermal * (omega > 1)).detach()
