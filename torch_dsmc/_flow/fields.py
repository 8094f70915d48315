"""A flow's outputs: functions of the tallies, formed in float64 when they are asked for."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._physics.molecules import ROTATION, VIBRATION, equilibrium_thermal
from .._support import memory
from .checks.sparse_cells import warn_if_sparse
from .loads import FaceFluxes, Totals
from .means import Outputs
from .run import tallies

# Where each entry of a symmetric matrix is among the six tallied products.
_SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


class _Moments(NamedTuple):
    """Of each cell. w is the tallied velocity, which is the true one less a fixed one."""

    by_number: Tensor  # the terms, summed over species
    by_mass: Tensor  # the same, each times its species' mass
    mean: Tensor  # of w, by mass
    stress: Tensor

    @property
    def density(self) -> Tensor:
        return self.by_number[..., tallies.COUNT, None]


def _over(top: Tensor, bottom: Tensor) -> Tensor:
    """0 where there is nothing to take a mean of."""
    return top / bottom.where(bottom > 0, math.inf)


def _whole_particle(lost: Tensor) -> Tensor:
    """What a particle adds to the variance of N, over that variance's derivative by its weight.

    The adjoint needs the first, and autograd gives the second. They differ by N/(N - 2), because a
    particle draws the cell's mean toward itself.
    """
    return 1 / (1 - 2 * lost.clamp_max(1 / 3))


class Fields(Outputs):
    """The moments in each cell, shaped (*cells, ...). In an empty cell they are 0.

    c is the velocity less that of the mass centre, and means are over molecules. Temperature,
    stress and heat flux allow for c being taken from a sample's own mean. So the first two need two
    particles in a cell, and the heat flux three.

    Attributes:
        density: Molecules per volume.
        velocity: Of the mass centre, (..., 3).
        temperature: ⟨m c²⟩/k along each axis, (..., 3).
        pressure: A third of the stress's trace.
        stress: density·⟨m c cᵀ⟩, pressure included, (..., 3, 3).
        heat_flux: density·⟨(m |c|²/2 + internal energy)·c⟩, (..., 3).
        rotational_energy, vibrational_energy: Per molecule.
        rotational_temperature, vibrational_temperature: Those that give these energies in
            equilibrium; 0 without such a mode.
        walls: `FaceFluxes` by face and by body.
        total: `Totals` by face and by body.
        species: `Fields` of each species alone, by name.
    """

    @property
    def walls(self) -> dict[str, FaceFluxes]:
        return {face: FaceFluxes(self._means, face) for face in self._means.setting.walls}

    @property
    def total(self) -> dict[str, Totals]:
        return {face: Totals(self._means, face) for face in self._means.setting.walls}

    @property
    def species(self) -> dict[str, "Fields"]:
        names = list(enumerate(self._means.setting.names))[self._means.species]
        return {name: Fields(replace(self._means, only=k)) for k, name in names}

    def _terms(self) -> Tensor:
        """Per volume, shape (..., *cells, species, terms)."""
        means = self._means
        terms = means.cells.unflatten(-2, (*means.setting.cells, -1))[..., means.species, :]
        copies = 6 if terms.requires_grad else 3  # Autograd makes as many again.
        memory.require(
            8 * tallies.MOLECULE_TERMS * math.prod(terms.shape[:-1]) * copies,
            terms.device,
            f"An output on cells={list(means.setting.cells)}",
            "Use fewer cells, or fewer steps in save_at.",
        )
        return torch.nn.functional.pad(terms, (0, tallies.MOLECULE_TERMS - terms.shape[-1]))

    def _moments(self, boost: Tensor | None = None) -> _Moments:
        """`boost` (..., *cells, 1) multiplies the gradient by each cell's particles."""
        terms = self._terms()
        if boost is not None and terms.requires_grad:
            terms = terms.detach() + boost[..., None] * (terms - terms.detach())
        by_mass = (terms * self._means.masses[self._means.species, None]).sum(-2)
        momentum = by_mass[..., tallies.MOMENTUM : tallies.PRODUCTS]
        mean = _over(momentum, by_mass[..., tallies.COUNT, None])
        products = by_mass[..., tallies.PRODUCTS + torch.tensor(_SYMMETRIC, device="cpu")]
        stress = products - momentum[..., None] * mean[..., None, :]
        return _Moments(terms.sum(-2), by_mass, mean, stress)

    @torch.no_grad()
    def _lost(self, moments: _Moments) -> Tensor:
        """The share of the thermal motion that passes for mean motion, shape (..., *cells, 1).

        That is 1/N for N independent samples. A window's steps are not independent, but each step
        alone has an unbiased variance, and the window's falls short of those by this share.
        """
        means = self._means
        crowds = means.crowds.unflatten(-2, (*means.setting.cells, -1))
        own = crowds[..., -1 if means.only is None else means.only, :]
        samples, occupied, bulk = own.unbind(-1)
        kept = _over(samples - occupied, samples)  # by a single step
        about_window = moments.stress.diagonal(dim1=-2, dim2=-1).sum(-1)
        squares = moments.by_mass[..., tallies.SQUARES].sum(-1)
        about_steps = squares - means.masses[0] * _over(bulk, samples) * moments.density[..., 0]
        ratio = _over(about_steps, about_window).clamp_max(1)
        # In a nearly empty cell the steps say little, and in a changing flow their means differ
        # by more than noise.
        is_telling = (kept > 2 / 3) & (ratio > kept**3)
        return torch.where(is_telling, 1 - kept / ratio, _over(samples.sign(), samples))[..., None]

    def _finish_biased(self, name: str, values: Tensor, order: int, moments: _Moments) -> Tensor:
        """For an output whose gradient is off by about `order`/N, for want of `_whole_particle`."""
        if values.requires_grad:
            values.register_hook(partial(warn_if_sparse, name, order, self._lost(moments)))
        return self._means.finish(values)

    @property
    def density(self) -> Tensor:
        return self._means.finish(self._terms()[..., tallies.COUNT].sum(-1))

    @property
    def velocity(self) -> Tensor:
        moments = self._moments()
        velocity = moments.mean + self._means.setting.centre * (moments.density > 0)
        return self._finish_biased("velocity", velocity, 1, moments)

    @property
    def temperature(self) -> Tensor:
        lost = self._lost(self._moments())
        moments = self._moments(_whole_particle(lost))
        pressure = moments.stress.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        density = moments.density * (1 - lost)
        return self._means.finish(_over(pressure, density * self._means.setting.boltzmann))

    @property
    def pressure(self) -> Tensor:
        return self._means.finish(self._stress().diagonal(dim1=-2, dim2=-1).mean(-1))

    @property
    def stress(self) -> Tensor:
        return self._means.finish(self._stress())

    def _stress(self) -> Tensor:
        plain = self._moments()
        lost = self._lost(plain)
        # Only its part per molecule is boosted, and the other N - 1 particles feel that change.
        boosted = self._moments((1 - lost) * _whole_particle(lost))
        stress = boosted.stress * _over(plain.density, boosted.density)[..., None]
        return _over(stress, 1 - lost[..., None])

    @property
    def heat_flux(self) -> Tensor:
        """The flux of energy, less what the mean motion carries and less the stress's work."""
        by_number, by_mass, mean, stress = moments = self._moments()
        thermal = stress.diagonal(dim1=-2, dim2=-1).sum(-1) / 2
        of_mean = by_mass[..., tallies.COUNT] * mean.square().sum(-1) / 2
        work = (stress * mean[..., None, :]).sum(-1)
        kinetic = by_mass[..., tallies.CUBIC : tallies.INTERNAL] / 2
        kinetic = kinetic - (thermal + of_mean)[..., None] * mean - work
        held = by_number[..., tallies.INTERNAL : tallies.INTERNAL_FLUX].sum(-1, keepdim=True)
        internal = by_number[..., tallies.INTERNAL_FLUX :] - held * mean
        # A sample's covariance is low by 1 - lost, and its third moment by 1 - 2·lost as well.
        lost = self._lost(moments)
        flux = _over(_over(kinetic, 1 - 2 * lost) + internal, 1 - lost)
        return self._finish_biased("heat_flux", flux, 3, moments)

    def _energy(self, mode: int) -> tuple[Tensor, Tensor]:
        """Per molecule, and each species' share of the molecules."""
        terms = self._terms()
        density = terms[..., tallies.COUNT].sum(-1, keepdim=True)
        energy = _over(terms[..., tallies.INTERNAL + mode], density).sum(-1)
        return energy, _over(terms[..., tallies.COUNT], density)

    @property
    def rotational_energy(self) -> Tensor:
        return self._means.finish(self._energy(ROTATION)[0])

    @property
    def vibrational_energy(self) -> Tensor:
        return self._means.finish(self._energy(VIBRATION)[0])

    def _mode_temperature(self, mode: int) -> Tensor:
        setting, own = self._means.setting, self._means.species
        freedom, quanta = setting.freedom[own, mode], setting.quanta[own] * (mode == VIBRATION)
        thermal = equilibrium_thermal(*self._energy(mode), freedom, quanta)
        return self._means.finish(thermal / setting.boltzmann)

    @property
    def rotational_temperature(self) -> Tensor:
        return self._mode_temperature(ROTATION)

    @property
    def vibrational_temperature(self) -> Tensor:
        return self._mode_temperature(VIBRATION)
