"""A collision law given as a table of cross-sections."""

import math
import warnings
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Table
from .._support.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Number,
    Range,
    needs_gradient,
    values_of,
)
from .._support.physical import as_array, on_host
from .._support.warnings import GradientWarning
from .base import TableKernel
from .interpolation import table_of
from .transport import Rates

ELEMENTARY_CHARGE = 1.602176634e-19  # C, and J per eV; exact in the SI

_GRIDS = {"speed", "angle"}


class TabulatedKernel(TableKernel):
    """A total cross-section at given relative speeds, with an optional table of angles.

    Values are interpolated in log-log, and linearly next to a zero. Beyond the ends, the values at
    the ends are held, and a run warns if more than 1 % of its collisions fall there. Every
    positive entry gets its gradient; a zero stays zero.

    Args:
        speed: K increasing relative speeds, from 0 up, at any spacing.
        cross_section: The total one at each, shape (K,). The rate per unit density is this times
            the speed.
        angle: M increasing scattering angles from 0 to π, in the frame of the mass centre. Space
            them logarithmically for a sharp forward peak.
        angular: The differential cross-section per steradian at those angles, shape (K, M), or
            (M,) for all speeds. Only the shape of each row counts. It is interpolated over
            1 - cos θ, and rows mix linearly in the log speed. By default, isotropic.
        mass: Of one molecule, in kg. With it all units are SI, as `Mixture` needs.

    >>> speed = torch.logspace(-2, 2, 41)
    >>> kernel = td.TabulatedKernel(speed, 1 / (1 + speed**2)).learn("cross_section")
    >>> kernel
    TabulatedKernel(41 speeds from 0.01 to 100, isotropic)
    >>> td.dsmc(torch.randn(1000, 3), kernel, dt=0.1, steps=2).shape
    torch.Size([1000, 3])
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "speed": FINITE,
        "cross_section": NON_NEGATIVE,
        "angle": FINITE,
        "angular": NON_NEGATIVE,
        "mass": POSITIVE,
    }
    _arrays: ClassVar[tuple[str, ...]] = ("speed", "cross_section", "angle", "angular")
    _optional: ClassVar[tuple[str, ...]] = ("angle", "angular", "mass")

    speed: Tensor
    angle: Tensor | None
    _reduced_mass: float | None = None  # of the pair for which `from_energy` made it

    def __init__(
        self,
        speed: Any,
        cross_section: Any,
        *,
        angle: Any = None,
        angular: Any = None,
        mass: Number | None = None,
    ) -> None:
        super().__init__()
        self.speed, self.cross_section = speed, cross_section
        self.angle, self.angular, self.mass = angle, angular, mass
        self._checked()

    @classmethod
    def from_energy(
        cls,
        energy: Any,
        cross_section: Any,
        *,
        mass: Number | None = None,
        reduced_mass: Number | None = None,
        angle: Any = None,
        angular: Any = None,
    ) -> Self:
        """A table in m² at collision energies in eV: m_r·|u|²/2, in the frame of the mass centre.

        Give `mass`, in kg, for a gas of one species. For two unlike species in a `Mixture`, give
        their `reduced_mass` m·m1/(m + m1) instead. The energies become speeds once: those do not
        follow a later change of the mass.

        >>> gas = td.TabulatedKernel.from_energy([0.01, 1.0], [6e-19, 3e-19], mass=6.63e-26)
        >>> gas.speed.round().tolist()
        [311.0, 3109.0]
        """
        if (mass is None) == (reduced_mass is None):
            raise TypeError(
                f"Pass either mass, for one species, or reduced_mass, for a pair of unlike ones. "
                f"Got mass={mass!r} and reduced_mass={reduced_mass!r}."
            )
        name, value = ("reduced_mass", reduced_mass) if mass is None else ("mass", mass)
        POSITIVE.check(name, value)
        kilograms = on_host(_fixed(name, value)) / (1 if mass is None else 2)
        if kilograms.numel() != 1:
            raise ValueError(f"{name} must be one number, got shape {tuple(kilograms.shape)}.")
        joules = torch.from_numpy(_grid("energy", _fixed("energy", energy))) * ELEMENTARY_CHARGE
        speed = (2 * joules / kilograms.reshape(())).sqrt()
        if isinstance(energy, Tensor) and energy.is_floating_point():
            speed = speed.to(energy)
        table = cls(speed, cross_section, angle=angle, angular=angular, mass=mass)
        table._reduced_mass = float(kilograms) if mass is None else None
        return table

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._arrays and value is not None:
            value = _fixed(name, value) if name in _GRIDS else as_array(name, value)
        super().__setattr__(name, value)

    def learn(self, *names: str) -> Self:
        """Turn any of "cross_section", "angular" and "mass" into parameters, as logarithms."""
        if grids := _GRIDS & set(names):
            raise ValueError(
                f"{grids.pop()} places the table's nodes, and cannot be learned. Choose from: "
                "cross_section, angular, mass."
            )
        return super().learn(*names)

    def _checked(self) -> tuple[np.ndarray, Tensor, np.ndarray | None, Tensor | None]:
        """The four arrays, as they are now: training or an assignment may have changed them."""
        speed = _grid("speed", self.speed)
        cross_section = _entries("cross_section", self.cross_section, [speed.shape], "speed")
        if (self.angle is None) != (self.angular is None):
            given, missing = ("angular", "angle") if self.angle is None else ("angle", "angular")
            raise ValueError(
                f"{given} was given without {missing}. Pass the angles as angle=, and the "
                "differential cross-section at them as angular=."
            )
        if self.angle is None:
            return speed, cross_section, None, None
        angle = _grid("angle", self.angle)
        if angle[-1] > math.pi * (1 + 1e-6):
            raise ValueError(
                f"angle must be in radians from 0 to π, got {angle[-1]:g}. For degrees, use "
                "torch.deg2rad."
            )
        shapes = [(len(speed), len(angle)), angle.shape]
        angular = _entries("angular", self.angular, shapes, "speed and angle")
        if values_of((angular.amax(-1) == 0) & (cross_section > 0)).any():
            raise ValueError(
                "angular is 0 at every angle for a speed whose cross_section is not. Give each "
                "such row a positive entry."
            )
        return speed, cross_section, angle.clip(0, math.pi), angular

    def _tables(self) -> dict[int, Table]:
        for name in ("cross_section", "angular"):
            _warn_of_zeros(name, getattr(self, name))
        return {0: table_of(*self._checked())}

    def _thermal_means(self, thermal_speed: Tensor) -> Rates:
        if self._reduced_mass is not None and self.mass is None:
            raise ValueError(
                "This table was made with reduced_mass, for a pair of species, and is no gas by "
                "itself. Ask the Mixture that holds it; or make it with mass=."
            )
        return super()._thermal_means(thermal_speed)

    def extra_repr(self) -> str:
        low, high = (float(x) for x in self.speed[[0, -1]])
        angles = "isotropic" if self.angle is None else f"{len(self.angle)} angles"
        mass = self._masses()
        units = f", mass={float(mass.detach()):g}" if mass is not None and mass.numel() == 1 else ""
        return f"{len(self.speed)} speeds from {low:g} to {high:g}, {angles}{units}"


def _fixed(name: str, value: Any) -> Tensor:
    tensor = as_array(name, value)
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must be real, got a {tensor.dtype} tensor. Use a float one.")
    if needs_gradient(tensor):
        raise ValueError(
            f"{name} needs a gradient, but it places the table's nodes, which get none. Pass "
            f"{name}.detach(), and let the entries depend on your parameters."
        )
    return tensor.detach().clone()


def _grid(name: str, tensor: Tensor) -> np.ndarray:
    if tensor.ndim != 1 or len(tensor) < 2:
        raise ValueError(
            f"{name} must list two or more values, shape (K,), got shape {tuple(tensor.shape)}."
        )
    grid = np.array(tensor.tolist(), np.float64)
    if (is_wrong := ~(np.isfinite(grid) & (grid >= 0))).any():
        k = is_wrong.argmax()
        raise ValueError(f"{name} must be finite and >= 0, got {name}[{k}] = {grid[k]:g}.")
    if (is_unsorted := np.diff(grid) <= 0).any():
        k = is_unsorted.argmax()
        raise ValueError(
            f"{name} must increase, got {name}[{k}] = {grid[k]:.9g} and then {grid[k + 1]:.9g}. "
            "Sort the table, and drop or move repeated values."
        )
    return grid


def _entries(name: str, tensor: Tensor, shapes: list[tuple[int, ...]], each: str) -> Tensor:
    if tensor.shape not in shapes:
        raise ValueError(
            f"{name} must have one value for each {each}, shape {' or '.join(map(str, shapes))}, "
            f"got {tuple(tensor.shape)}."
        )
    NON_NEGATIVE.check(name, tensor)
    return on_host(tensor)


def _warn_of_zeros(name: str, tensor: Tensor | None) -> None:
    """Only for a trained tensor. In a computed one, as below a threshold, a zero is intended."""
    if tensor is None or not (tensor.is_leaf and needs_gradient(tensor)):
        return
    if (values_of(tensor) == 0).any():
        warnings.warn(
            f"{name} has entries that are 0. Nothing collides there, so they get no gradient. "
            f"Start them from a small positive value, or keep them at 0 with learn({name!r}).",
            GradientWarning,
            stacklevel=2,
        )
