"""What a flow returns: functions of the tallies, formed in float64 when they are asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._physics.molecules import ROTATION, VIBRATION, equilibrium_thermal
from . import tallies
from .grid import Grid
from .particles import Particles
from .plan import Plan
from .problem import Tallies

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
        return self._means.finish(self._sum(slice(1, 4), True))

    @property
    def energy_flux(self) -> Tensor:
        return self._means.finish(
            self._sum(tallies.KINETIC, True) + self._sum(tallies.CARRIED, False)
        )

    @property
    def number_flux(self) -> Tensor:
        return self._means.finish(self._sum(tallies.COUNT, False))

    @property
    def incident_flux(self) -> Tensor:
        return self._means.finish(self._sum(tallies.ARRIVALS, False))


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
        return {face: FaceFluxes(self._means, face) for face, kind in named if kind}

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

    def _moments(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The sums over species, plain and by mass; the mean of the tallied c, and the stress."""
        terms = self._terms()
        by_mass = (terms * self._means.masses[self._means.species, None]).sum(-2)
        momentum = by_mass[..., tallies.MOMENTUM : tallies.PRODUCTS]
        mean = _over(momentum, by_mass[..., :1])
        products = by_mass[..., tallies.PRODUCTS : tallies.CUBIC][
            ..., torch.tensor(_SYMMETRIC, device="cpu")
        ]
        return terms.sum(-2), by_mass, mean, products - momentum[..., None] * mean[..., None, :]

    @property
    def density(self) -> Tensor:
        return self._means.finish(self._terms()[..., tallies.COUNT].sum(-1))

    @property
    def velocity(self) -> Tensor:
        plain, _, mean, _ = self._moments()
        centre = torch.from_numpy(self._means.plan.model.centre)
        return self._means.finish(mean + centre * (plain[..., :1] > 0))

    @property
    def temperature(self) -> Tensor:
        plain, _, _, stress = self._moments()
        pressure = stress.diagonal(dim1=-2, dim2=-1).clamp_min(0)
        return self._means.finish(_over(pressure, plain[..., :1] * self._means.plan.boltzmann))

    @property
    def stress(self) -> Tensor:
        return self._means.finish(self._moments()[3])

    @property
    def heat_flux(self) -> Tensor:
        plain, by_mass, mean, stress = self._moments()
        energy = stress.diagonal(dim1=-2, dim2=-1).sum(-1, True) + by_mass[
            ..., :1
        ] * mean.square().sum(-1, True)
        energy = energy / 2 + plain[..., tallies.INTERNAL : tallies.INTERNAL_FLUX].sum(-1, True)
        whole = (
            by_mass[..., tallies.CUBIC : tallies.INTERNAL] / 2 + plain[..., tallies.INTERNAL_FLUX :]
        )
        return self._means.finish(whole - energy * mean - (stress * mean[..., None, :]).sum(-1))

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
        freedom, quanta = (torch.from_numpy(x[own]) for x in plan.model.molecules[:2])
        thermal = equilibrium_thermal(
            *self._energy(mode), freedom[:, mode], quanta * (mode == VIBRATION)
        )
        return self._means.finish(thermal / plan.boltzmann)

    @property
    def rotational_temperature(self) -> Tensor:
        return self._mode_temperature(ROTATION)

    @property
    def vibrational_temperature(self) -> Tensor:
        return self._mode_temperature(VIBRATION)


class FlowResult(Fields):
    """What a `Flow` returns: its `Fields`, each a mean over the last `average` steps.

    With `save_at`, every output has a first dimension of those steps.

    Attributes:
        particles: The final `Particles`.
        grid: The flow's `Grid`.
        error: The standard error of every output under the same name, as in `run.error.density`
            or `run.error.walls["x-"].force`. It comes from up to ten blocks of the window, so it
            is too small if a block is shorter than the flow's memory.
    """

    def __init__(self, means: Means, blocks: Tallies, slots: Any, particles: Particles) -> None:
        super().__init__(means)
        self._blocks, self._slots, self.particles = blocks, slots, particles

    @property
    def grid(self) -> Grid:
        return self._means.plan.grid

    @property
    def error(self) -> Fields:
        means, windows = self._means, self._means.plan.windows
        lengths = np.diff(windows.edges[0])
        if len(lengths) < 2:
            raise ValueError(
                "Standard errors come from blocks of steps, and average=1 has only one. Pass a "
                "larger average, or repeat the run with several seeds."
            )
        # The jackknife: each output without one block at a time.
        factors = (means.plan.weight / (windows.length - lengths))[:, None, None]
        others = (((b.sum(1, keepdims=True) - b) * factors)[self._slots] for b in self._blocks)
        cells, faces = (torch.from_numpy(np.moveaxis(x, -3, 0)) for x in others)
        finish = _Spread(means.finish)
        return Fields(Means(means.plan, cells, faces, means.masses.detach(), finish))

    def across_ranks(self, group: Any = None) -> "FlowResult":
        """The mean of all ranks' replicas, with its gradient and errors; every rank must call it.

        Outside a distributed job it is the run itself. `particles` stay this rank's.
        """
        from .._observe.ranks import mean_across_ranks

        def mean(x: Tensor) -> Tensor:
            return mean_across_ranks(x.to(self.particles.velocity.device), group=group).cpu()

        means, weight = self._means, self._means.plan.weight
        blocks = Tallies(
            *(mean(torch.from_numpy(b * weight)).numpy() / weight for b in self._blocks)
        )
        both = mean(torch.cat([means.cells.flatten(), means.faces.flatten()]))
        cells, faces = both.split([means.cells.numel(), means.faces.numel()])
        means = replace(means, cells=cells.view_as(means.cells), faces=faces.view_as(means.faces))
        return FlowResult(means, blocks, self._slots, self.particles)

    def __repr__(self) -> str:
        plan = self._means.plan
        return f"FlowResult(cells={plan.grid.cells}, steps={plan.steps}, average={plan.windows.length})"


@dataclass(frozen=True)
class Cast:
    dtype: torch.dtype
    device: torch.device

    def __call__(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)


@dataclass(frozen=True)
class _Spread:
    then: Callable[[Tensor], Tensor]

    def __call__(self, values: Tensor) -> Tensor:
        return self.then(((len(values) - 1) * values.var(0, correction=0)).sqrt())


@dataclass(frozen=True)
class FlowStep:
    """What a flow's `on_step` receives after each step.

    Attributes:
        step: Steps done in this call, from 1 to `steps`.
        steps: Steps in the whole call.
        time: `step * dt`.
        virtual_collisions: Pairs drawn in this step.
        real_collisions: Pairs that collided in this step.
        particle_count: Particles in the box.
        result: A `FlowResult` of this step alone, with a copy of the particles; detached.
    """

    step: int
    steps: int
    time: float
    virtual_collisions: int
    real_collisions: int
    particle_count: int
    _sums: Tallies = field(repr=False)
    _make_result: Callable[[], FlowResult] = field(repr=False)

    @cached_property
    def result(self) -> FlowResult:
        return self._make_result()
