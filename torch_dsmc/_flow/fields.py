"""A flow's outputs: functions of the tallies, formed in float64 when they are asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._physics.molecules import ROTATION, VIBRATION, equilibrium_thermal
from .geometry.faces import PERIODIC
from .run import tallies
from .run.plan import Plan

# Where each entry of a symmetric matrix is among the six tallied products.
_SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


@dataclass(frozen=True)
class Means:
    """Tallies per step, times the weight. Leading dimensions come before cells and species."""

    plan: Plan
    cells: Tensor  # (..., K, terms)
    faces: Tensor  # (..., F·S, terms)
    masses: Tensor
    finish: Callable[[Tensor], Tensor]  # the last thing done to each output
    species: slice = field(default_factory=lambda: slice(None))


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


class FaceFluxes:
    """Per area and time, for each cell of a face, in the grid's frame.

    Attributes:
        force: On the face, shape (*face cells, 3).
        energy_flux: Into the face, internal energy included.
        number_flux: Into the face, less what comes out of it. So it is 0 at a wall.
        incident_flux: The molecules that arrive.
    """

    def __init__(self, means: Means, face: str) -> None:
        self._means, self._face = means, face

    def _sum(self, term: int | slice, by_mass: bool) -> Tensor:
        means, grid = self._means, self._means.plan.grid
        index, first = grid.faces.index(self._face), means.plan.model.faces.first
        terms = means.faces.unflatten(-2, (-1, len(means.masses)))
        terms = terms[..., first[index] : first[index + 1], means.species, :]
        total = (terms * means.masses[means.species, None] if by_mass else terms).sum(-2)
        area = grid.cell_volume / grid.spacing[index // 2]
        shape = (*total.shape[:-2], *grid.face_cells(self._face), -1)
        return total.reshape(shape)[..., term] / (area * means.plan.model.dt)

    @property
    def force(self) -> Tensor:
        return self._means.finish(self._sum(slice(tallies.MOMENTUM, tallies.KINETIC), by_mass=True))

    @property
    def energy_flux(self) -> Tensor:
        kinetic = self._sum(tallies.KINETIC, by_mass=True)
        return self._means.finish(kinetic + self._sum(tallies.CARRIED, by_mass=False))

    @property
    def number_flux(self) -> Tensor:
        return self._means.finish(self._sum(tallies.COUNT, by_mass=False))

    @property
    def incident_flux(self) -> Tensor:
        return self._means.finish(self._sum(tallies.ARRIVALS, by_mass=False))


class Fields:
    """The moments in each cell, shaped (*cells, ...). In an empty cell they are 0.

    c is the velocity less that of the mass centre, and means are over molecules.

    Attributes:
        density: Molecules per volume.
        velocity: Of the mass centre, (..., 3).
        temperature: ⟨m c²⟩/k along each axis, (..., 3).
        stress: density·⟨m c cᵀ⟩, pressure included, (..., 3, 3).
        heat_flux: density·⟨(m |c|²/2 + internal energy)·c⟩, (..., 3).
        rotational_energy, vibrational_energy: Per molecule.
        rotational_temperature, vibrational_temperature: Those that give these energies in
            equilibrium; 0 without such a mode.
        walls: `FaceFluxes` by face.
        species: `Fields` of each species alone, by name.
    """

    def __init__(self, means: Means) -> None:
        self._means = means

    @property
    def walls(self) -> dict[str, FaceFluxes]:
        plan = self._means.plan
        named = zip(plan.grid.faces, plan.model.faces.kinds, strict=True)
        return {face: FaceFluxes(self._means, face) for face, kind in named if kind != PERIODIC}

    @property
    def species(self) -> dict[str, "Fields"]:
        names = list(enumerate(self._means.plan.names))[self._means.species]
        return {name: Fields(replace(self._means, species=slice(k, k + 1))) for k, name in names}

    def _terms(self) -> Tensor:
        """Per volume, shape (..., *cells, species, terms)."""
        means, grid = self._means, self._means.plan.grid
        terms = means.cells.unflatten(-2, (*grid.cells, len(means.masses)))[..., means.species, :]
        missing = tallies.MOLECULE_TERMS - terms.shape[-1]
        return torch.nn.functional.pad(terms, (0, missing)) / grid.cell_volume

    def _moments(self) -> _Moments:
        terms = self._terms()
        by_mass = (terms * self._means.masses[self._means.species, None]).sum(-2)
        momentum = by_mass[..., tallies.MOMENTUM : tallies.PRODUCTS]
        mean = _over(momentum, by_mass[..., tallies.COUNT, None])
        products = by_mass[..., tallies.PRODUCTS + torch.tensor(_SYMMETRIC, device="cpu")]
        stress = products - momentum[..., None] * mean[..., None, :]
        return _Moments(terms.sum(-2), by_mass, mean, stress)

    @property
    def density(self) -> Tensor:
        return self._means.finish(self._terms()[..., tallies.COUNT].sum(-1))

    @property
    def velocity(self) -> Tensor:
        moments, centre = self._moments(), torch.from_numpy(self._means.plan.model.centre)
        return self._means.finish(moments.mean + centre * (moments.density > 0))

    @property
    def temperature(self) -> Tensor:
        moments = self._moments()
        pressure = moments.stress.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        return self._means.finish(_over(pressure, moments.density * self._means.plan.boltzmann))

    @property
    def stress(self) -> Tensor:
        return self._means.finish(self._moments().stress)

    @property
    def heat_flux(self) -> Tensor:
        """The flux of energy, less what the mean motion carries and less the stress's work."""
        by_number, by_mass, mean, stress = self._moments()
        thermal = stress.diagonal(dim1=-2, dim2=-1).sum(-1) / 2
        of_mean = by_mass[..., tallies.COUNT] * mean.square().sum(-1) / 2
        internal = by_number[..., tallies.INTERNAL : tallies.INTERNAL_FLUX].sum(-1)
        carried = (thermal + of_mean + internal)[..., None] * mean
        work = (stress * mean[..., None, :]).sum(-1)
        kinetic_flux = by_mass[..., tallies.CUBIC : tallies.INTERNAL] / 2
        internal_flux = by_number[..., tallies.INTERNAL_FLUX :]
        return self._means.finish(kinetic_flux + internal_flux - carried - work)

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
        plan, own = self._means.plan, self._means.species
        freedom = torch.from_numpy(plan.model.molecules.freedom[own, mode])
        quanta = torch.from_numpy(plan.model.molecules.quanta[own] * (mode == VIBRATION))
        energy, shares = self._energy(mode)
        thermal = equilibrium_thermal(energy, shares, freedom, quanta)
        return self._means.finish(thermal / plan.boltzmann)

    @property
    def rotational_temperature(self) -> Tensor:
        return self._mode_temperature(ROTATION)

    @property
    def vibrational_temperature(self) -> Tensor:
        return self._mode_temperature(VIBRATION)
