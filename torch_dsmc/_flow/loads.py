"""What the gas gives a face or a body: for each element, and in all."""

import math

import torch
from torch import Tensor

from .means import Means, Outputs
from .run import tallies


class _Loads(Outputs):
    _sides = (1, 1)  # how much the front and the back of a thin wall count

    def __init__(self, means: Means, face: str) -> None:
        super().__init__(means)
        self._face = face

    def _own(self, values: Tensor, axis: int) -> Tensor:
        """This wall's part of a dimension that holds all elements."""
        first, shape = self._means.setting.walls[self._face]
        return values.narrow(axis, first, math.prod(shape))

    def _by_element(self, by_mass: bool) -> Tensor:
        """Per area and time, shape (..., elements, terms)."""
        means = self._means
        every = means.faces.unflatten(-2, (-1, len(means.masses)))
        terms, backs = self._own(every, -3) * self._sides[0], means.setting.backs.get(self._face)
        if backs is not None and len(backs):
            first = means.setting.walls[self._face][0] + terms.shape[-3]
            terms = terms.index_add(-3, backs, every.narrow(-3, first, len(backs)) * self._sides[1])
        terms = terms[..., means.species, :]
        return (terms * means.masses[means.species, None] if by_mass else terms).sum(-2)

    def _gathered(self, values: Tensor) -> Tensor:
        """From shape (..., elements, columns) to that of the outputs."""
        raise NotImplementedError

    def _sum(self, term: int | slice, by_mass: bool) -> Tensor:
        return self._gathered(self._by_element(by_mass))[..., term]

    def _force(self) -> Tensor:
        return self._sum(slice(tallies.MOMENTUM, tallies.KINETIC), by_mass=True)

    @property
    def force(self) -> Tensor:
        return self._means.finish(self._force())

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


class FaceFluxes(_Loads):
    """Per area and time, for each cell of a face or element of a body, in the grid's frame.

    Attributes:
        force: On the wall, shape (*elements, 3).
        pressure: The force's part against the normal, which points into the gas.
        shear: The rest of the force, shape (*elements, 3).
        energy_flux: Into the wall, internal energy included.
        number_flux: Into the wall, less what comes out of it. So it is 0 unless that is open.
        incident_flux: The molecules that arrive.
        front, back: Of a thin wall, the side that the normal points to and the other, each as
            `FaceFluxes`. The wall's own are their sum, so its pressure is their difference.
    """

    @property
    def front(self) -> "FaceFluxes":
        return self._of_sides(1, 0)

    @property
    def back(self) -> "FaceFluxes":
        return self._of_sides(0, 1)

    def _of_sides(self, front: int, back: int) -> "FaceFluxes":
        side = FaceFluxes(self._means, self._face)
        side._sides = front, back
        return side

    def _gathered(self, values: Tensor) -> Tensor:
        shape = self._means.setting.walls[self._face][1]
        return values.reshape(*values.shape[:-2], *shape, -1)

    def _normal(self) -> Tensor:
        normal = self._gathered(self._own(self._means.setting.normal, 0))
        return normal if self._sides[0] else -normal

    @property
    def pressure(self) -> Tensor:
        return self._means.finish(-(self._force() * self._normal()).sum(-1))

    @property
    def shear(self) -> Tensor:
        force, normal = self._force(), self._normal()
        return self._means.finish(force - normal * (force * normal).sum(-1, keepdim=True))


class Totals(_Loads):
    """Sums over a face or a body, per time. Missing directions are one unit long.

    Attributes:
        force: Shape (3,).
        torque: About the point 0, shape (3,). In a missing direction, that is the box's middle.
        energy_flux, number_flux, incident_flux: As in `FaceFluxes`.
    """

    def _gathered(self, values: Tensor) -> Tensor:
        return (values * self._own(self._means.setting.area, 0)[:, None]).sum(-2)

    @property
    def torque(self) -> Tensor:
        setting, force = self._means.setting, self._force()
        if not setting.has_torque:
            raise ValueError("This result was saved by a release without torques. Run it again.")
        corner = force.new_tensor((*setting.origin, 0, 0, 0)[:3]).expand_as(force)
        about_corner = self._sum(slice(tallies.ANGULAR, tallies.ARRIVALS), by_mass=True)
        return self._means.finish(about_corner + torch.linalg.cross(corner, force))
