"""A tabulated collision law from a download of LXCat's cross-sections."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._kernels.interpolation import interpolate
from .._kernels.tabulated import TabulatedKernel
from .._support.checks import Number
from .._support.warnings import InternalEnergyWarning
from . import blocks
from .blocks import Process
from .sparta_lines import ATOMIC_MASS
from .text import MAX_TABLE_BYTES, FilePath, read_lines, to_number

ELECTRON_MASS = 9.1093837139e-31  # kg, CODATA 2022

_INELASTIC = re.compile(r"(?i)excitation|rotation|vibration|ionization|attachment|inelastic")
_BACKWARD = re.compile(r"(?i)backscat|charge.(exchange|transfer)")
# Backward scattering fills a cone of this half angle, which loses 0.02 % of its momentum transfer.
_CONE = 0.04


def read_lxcat(
    path: FilePath,
    process: str | int | Sequence[str | int] | None = None,
    *,
    mass: Number | None = None,
    reduced_mass: Number | None = None,
) -> TabulatedKernel:
    """One process of an LXCat download, as the table of a pair of species in a `Mixture`.

    Scattering is isotropic, so that an elastic cross-section transfers the momentum that it should.
    An ion's "Backscat" turns the pair round. Energies are taken to be in the mass centre's frame.

    Args:
        path: The text file, with or without its preamble.
        process: Words of its name and database, such as "Ar elastic" or "effective Phelps"; or its
            place in the file. Several are added: ["isotropic", "backscat"]. An error lists them.
        mass: In kg, for a gas of one species.
        reduced_mass: Of the pair, in kg. By default, it follows from the file.
    """
    available = blocks.processes(path, read_lines(path, MAX_TABLE_BYTES))
    if not available:
        raise ValueError(
            f"{path}: found no process, with its table between lines of dashes. For plain columns, "
            "use read_columns and TabulatedKernel.from_energy."
        )
    names = process if isinstance(process, list | tuple) else [process]
    chosen = [blocks.choose(available, name, "process") for name in names]  # type: ignore[arg-type]
    pairs = {each.notes.get("SPECIES") for each in chosen}
    if len({each.start for each in chosen}) < len(chosen) or len(pairs) != 1:
        raise ValueError(f"process must name different processes of one pair, got {process!r}.")
    if mass is None and reduced_mass is None:
        reduced_mass = _reduced_mass(chosen[0])

    curves = [_curve(each) for each in chosen]
    energy = np.unique(np.concatenate([own for own, _ in curves]))
    parts = torch.stack(
        [
            values if len(own) == len(energy) else interpolate(own, values, energy)
            for own, values in curves
        ]
    )
    is_backward = torch.tensor([bool(_BACKWARD.search(x.name)) for x in chosen], device="cpu")
    angle, angular = None, None
    if is_backward.any():
        angle, angular = _angles(parts[~is_backward].sum(0), parts[is_backward].sum(0))
    return TabulatedKernel.from_energy(
        energy, parts.sum(0), mass=mass, reduced_mass=reduced_mass, angle=angle, angular=angular
    )


def _curve(process: Process) -> tuple[np.ndarray, Tensor]:
    """Increasing energies in eV, and the cross-sections in m²."""
    units = [re.sub(r".*\(|[)^\s]", "", title) for title in process.header]
    if units != ["eV", "m2"]:
        raise ValueError(
            f"{process.where}: the columns are {' and '.join(process.header)}, not an energy in eV "
            "and a cross-section in m2. Use read_columns with block=, and convert them."
        )
    if _INELASTIC.search(process.name.partition(";")[0]):
        warnings.warn(
            f"{process.where}: {process.name!r} is inelastic, but a table's collisions keep their "
            "energy and their particles. Only its rate is modelled.",
            InternalEnergyWarning,
            stacklevel=4,
        )
    points: dict[float, float] = {}
    latest = 0.0
    for where, (energy, cross_section) in process.read([0, 1]):
        if energy < latest or cross_section < 0:
            raise ValueError(
                f"{where}: got {cross_section:g} m² at {energy:g} eV. Energies must rise from 0, "
                "and no cross-section may be negative."
            )
        latest = energy
        while energy in points and energy > 0:  # A jump is written as one energy, twice.
            energy *= 1 + 1e-6
        points[energy] = cross_section
    if len(points) < 2:
        raise ValueError(f"{process.where}: the table has one energy, and needs two or more.")
    energies, values = np.array(sorted(points.items())).T
    return energies, torch.from_numpy(values)


def _reduced_mass(process: Process) -> float:
    """An ion's notes hold its mass in u, and that over the target's. An electron is light."""
    numbers = dict(re.findall(r"(Mi|Mi/M)\s*=\s*([^\s,]+)", process.notes.get("PARAM", "")))
    ion, ratio = (to_number(numbers.get(name, "")) for name in ("Mi", "Mi/M"))
    if ion and ratio:
        return ion * ATOMIC_MASS / (1 + ratio)
    # Only the processes of electrons begin with a keyword.
    projectile = process.notes.get("SPECIES", "e" if "KIND" in process.notes else "")
    if projectile.partition("/")[0].strip().casefold() == "e":
        return ELECTRON_MASS
    raise ValueError(
        f"{process.where}: {process.name!r} does not state its masses. Pass the pair's "
        "reduced_mass= in kg, or mass= for one species."
    )


def _angles(isotropic: Tensor, backward: Tensor) -> tuple[list[float], Tensor]:
    """The differential cross-section: a constant, with a step up to the cone around π."""
    outside = isotropic / (4 * math.pi)
    inside = outside + backward / (2 * math.pi * (1 - math.cos(_CONE)))
    angle = [0, math.pi - 1.001 * _CONE, math.pi - _CONE, math.pi]
    return angle, torch.stack([outside, outside, inside, inside], -1)
