"""Plasmas for the tests and for benchmarks/accuracy_coulomb.py, and their formulary rates.

docs/plasma.md gives the source of those.
"""

import math

import torch

import torch_dsmc as td

ELECTRON, PROTON, E = 9.1093837e-31, 1.67262192e-27, td.ELEMENTARY_CHARGE
DENSITY, LOGARITHM = 1e20, 10.0

# Temperatures are in this unit, and velocities in the electrons' thermal speed at it.
EV = 100.0
SPEED = (EV * E / ELECTRON) ** 0.5


def isotropisation_rate(across, along, density=DENSITY):
    """The NRL Plasma Formulary's ν_T of electrons, in its cgs units: dT⊥/dt = -ν_T (T⊥ - T∥)."""
    a = across / along - 1
    shape = (-3 + (a + 3) * math.atan(a**0.5) / a**0.5) / a**2
    energy = along * EV * 1.602177e-12
    scale = 2 * math.pi**0.5 * 4.80320e-10**4 * density * 1e-6 * LOGARITHM
    return scale / ((1e3 * ELECTRON) ** 0.5 * energy**1.5) * shape


def equilibration_rate(ratio, electrons, ions, ion_density=DENSITY / 2, charge=1):
    """The Formulary's ν of dT_e/dt = ν (T_i - T_e). Its factor 1.8e-19 has more digits here."""
    m, m1 = 1e3 * ELECTRON, 1e3 * ELECTRON * ratio
    factor = 8 * (2 * math.pi) ** 0.5 / 3 * 4.80320e-10**4 / 1.602177e-12**1.5
    strength = factor * (m * m1) ** 0.5 * charge**2 * ion_density * 1e-6 * LOGARITHM
    return strength / (EV * (m * ions + m1 * electrons)) ** 1.5


class Plasma:
    """Electrons alone, or with as many ions of `ratio` times their mass, at temperatures (S, 3)."""

    def __init__(self, temperatures, ratio=None):
        self.temperatures = torch.tensor(temperatures)
        self.masses = torch.tensor([1.0] if ratio is None else [1.0, ratio])
        if ratio is None:
            self.relaxation_time = 1 / (3 * isotropisation_rate(1.001, 1.0))
        else:
            self.relaxation_time = 1 / (2 * equilibration_rate(ratio, 1.0, 1.0))

    def run(self, logs, count, times, steps_per_time, seed=1, **options):
        """Velocities (T, runs, S, count, 3), at `times` in relaxation times.

        `logs` (runs, 3) changes the electrons' T⊥ and T∥, and the Coulomb logarithm.
        """
        runs, species = len(logs), len(self.masses)
        factors = logs[:, None, [0, 0, 1]] * (torch.arange(species) == 0)[:, None]
        spread = (self.temperatures * factors.exp() / self.masses[:, None]).sqrt()
        unit_gas = td.Maxwellian(torch.ones(runs, species, 3), moment_matching=True)
        v0 = SPEED * spread[:, :, None] * unit_gas(count, seed=seed).detach()
        kernel = td.Coulomb(
            ELECTRON * self.masses.double(), [-E, E][:species], LOGARITHM * logs[:, 2].exp()
        )
        v = td.dsmc(
            v0.flatten(1, 2),
            kernel,
            species=torch.arange(species).repeat_interleave(count),
            density=DENSITY,
            dt=self.relaxation_time / steps_per_time,
            times=[time * self.relaxation_time for time in times],
            seed=seed,
            **options,
        )
        return v.unflatten(2, (species, count)) / SPEED
