"""Small-angle collisions of charged particles."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Modes, channels_of
from .._support.checks import FINITE, POSITIVE, Number, Range, values_of
from .._support.physical import BOLTZMANN, as_array, on_host
from .base import Coefficients, Kernel
from .transport import Fractions, mole_fractions

VACUUM_PERMITTIVITY = 8.8541878188e-12  # F/m, CODATA 2022

_LARGEST_CHARGE = 1e-6  # C; far above that of any grain of dust


class Coulomb(Kernel):
    """Coulomb collisions, for `dsmc`: the Landau equation by binary collisions, in SI units.

    In each step every particle meets a random partner of each species, and the pair turns by the
    sum of its many small deflections. A step that is too long for that is split.

    Args:
        mass: In kg. For several species a list or a tensor of shape (S,); then give `dsmc` each
            particle's index as `species=`, and the number density of all together as `density=`.
        charge: In C; one for each species, or one for all.
        coulomb_log: One number, or one for each batch member. For several species, a symmetric
            matrix of shape (..., S, S) gives each pair its own.

    >>> e = td.ELEMENTARY_CHARGE
    >>> hydrogen = td.Coulomb(mass=[9.109e-31, 1.673e-27], charge=[-e, e], coulomb_log=15.0)
    >>> protons = td.Coulomb(1.673e-27, e, 15.0)
    >>> print(f"{protons.collision_frequency(100 * e / td.BOLTZMANN, 1e19):.3g} per second")
    7.19e+03 per second
    """

    _small_angle: ClassVar[bool] = True
    _ranges: ClassVar[dict[str, Range]] = {
        "mass": POSITIVE,
        "charge": FINITE,
        "coulomb_log": POSITIVE,
    }

    def __init__(
        self,
        mass: Number | Sequence[Number],
        charge: Number | Sequence[Number],
        coulomb_log: Number | Sequence[Sequence[float]],
    ) -> None:
        super().__init__()
        self.mass, self.charge, self.coulomb_log = mass, charge, coulomb_log
        self._pairs()  # Bad numbers are reported at once.
        logarithm = values_of(self._checked("coulomb_log"))
        if self._has_matrix and not torch.allclose(logarithm, logarithm.mT):
            raise ValueError(
                f"coulomb_log must be symmetric, got {coulomb_log!r}. A pair has one value."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._ranges and isinstance(value, list | tuple | np.ndarray):
            value = as_array(name, value)
        super().__setattr__(name, value)

    def collision_frequency(
        self, temperature: Number, density: Number, fractions: Fractions = None
    ) -> Tensor:
        """The rate of momentum exchange per second, at a temperature in K and a density in 1/m³.

        For one species it is Braginskii's 1/τ_i. For several it has shape (..., S), and sums over
        partners, whose shares of the density are equal by default; that of electrons with ions
        is his 1/τ_e.
        """
        count = self._species_count
        fractions = None if fractions is None else as_array("fractions", fractions)
        POSITIVE.check("density", density)
        partners = on_host(density)[..., None] * mole_fractions(fractions, count)
        strength, reduced = self._pairs()
        spread = _energy(temperature)[..., None, None] / reduced
        rates = (2 / math.pi) ** 0.5 / 3 * strength / spread**1.5 * partners[..., None, :]
        total = (rates * reduced).sum(-1) / self._masses()
        return total[..., 0] if count == 1 else total

    def mean_free_path(
        self, temperature: Number, density: Number, fractions: Fractions = None
    ) -> Tensor:
        """In m: the thermal speed sqrt(kT/m) over `collision_frequency`."""
        speed = (_energy(temperature)[..., None] / self._masses()).sqrt()
        frequency = self.collision_frequency(temperature, density, fractions)
        return (speed[..., 0] if self._species_count == 1 else speed) / frequency

    def viscosity(self, temperature: Number) -> Tensor:
        """Of one species in Pa s, without a magnetic field: Braginskii's 0.96·n·kT·τ_i."""
        if self._species_count > 1:
            raise ValueError(
                f"viscosity is defined for one species, and this kernel has {self._species_count}. "
                "The ions carry nearly all of it: ask a Coulomb kernel of the ions alone."
            )
        return 0.96 * _energy(temperature) / self.collision_frequency(temperature, 1.0)

    @property
    def _species_count(self) -> int:
        return len(self._masses())

    @property
    def _has_matrix(self) -> bool:
        count = self._species_count
        return count > 1 and getattr(self.coulomb_log, "shape", ())[-2:] == (count, count)

    @property
    def _arrays(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("mass", "charge", "coulomb_log") if self._has_matrix else ("mass", "charge")

    def _modes(self) -> tuple[Modes, ...]:
        return (Modes(),) * self._species_count

    def _masses(self) -> Tensor:
        mass = self._checked("mass")
        if mass.ndim > 1 or not mass.numel():
            raise ValueError(
                f"mass must be one number for each species, shape (S,), got {tuple(mass.shape)}."
            )
        return mass.reshape(-1)

    def _checked(self, name: str) -> Tensor:
        value = getattr(self, name)
        self._ranges[name].check(name, value)
        return on_host(value)

    def _pairs(self) -> tuple[Tensor, Tensor]:
        """s·|u|³ for unit density and time, shape (..., S, S); and the reduced masses."""
        mass = self._masses()
        charge, logarithm = self._checked("charge"), self._checked("coulomb_log")
        if charge.shape not in ((), (1,), mass.shape):
            raise ValueError(
                f"charge must be one number, or one for each of the {len(mass)} masses, got shape "
                f"{tuple(charge.shape)}."
            )
        if (values_of(charge) == 0).any():
            raise ValueError("charge must not be 0: a neutral particle has no Coulomb collisions.")
        if (largest := float(values_of(charge).abs().max())) > _LARGEST_CHARGE:
            raise ValueError(
                f"charge must be in coulombs, got {largest:g}. Multiply a charge number by "
                "ELEMENTARY_CHARGE; to train one, scale a parameter of order 1 by it."
            )
        if self._has_matrix:
            logarithm = (logarithm + logarithm.mT) / 2
        else:
            logarithm = logarithm[..., None, None]
        charge, reduced = charge.expand(mass.shape), 1 / (1 / mass[:, None] + 1 / mass)
        coupling = charge[:, None] * charge / (VACUUM_PERMITTIVITY * reduced)
        return logarithm * coupling.square() / (4 * math.pi), reduced

    def _coefficients(self) -> Coefficients:
        """LOG_RATE is that of s·|u|³."""
        strength, _ = self._pairs()
        mass = self._masses()
        first, second = torch.from_numpy(channels_of(len(mass))).T
        share = mass[first] / (mass[first] + mass[second])
        return strength[..., first, second].log(), 0 * share, 0 * share, share


def _energy(temperature: Number) -> Tensor:
    POSITIVE.check("temperature", temperature)
    return BOLTZMANN * on_host(temperature)
