"""Read a kernel, a wall or a state into float64 tensors on the host, still differentiable."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels.base import Kernel
from ..._physics.law import Table, channels_of
from ..._physics.molecules import POOLS, ROTATION, VIBRATION, Molecules, pool_nodes
from ..._support import checks
from ..._support.physical import BOLTZMANN, on_host
from ..boundaries import Surroundings, shape_of

NO_VMAP = "vmap cannot map over a Flow. Run the flows in a loop, and stack the results."

MODE_NAMES = "rotational", "vibrational"

# The names of a single gas.
UNNAMED = ("0",)


class Gas(NamedTuple):
    """What a kernel says of its species. Without a mass, m = k = 1."""

    names: tuple[str, ...]
    masses: Tensor  # (S,)
    boltzmann: float
    coefficients: Tensor  # (C, 4)
    least_speed: np.ndarray  # (C,)
    tables: dict[int, Table]
    probability: Tensor  # (S, 2, POOLS)
    molecules: Molecules
    vibrations_tracked: tuple[int, ...]


def plain(tensor: Tensor) -> np.ndarray:
    """A copy of the values, also from within `torch.func`."""
    values = checks.values_of(tensor)
    if values.ndim > tensor.ndim:
        raise NotImplementedError(NO_VMAP)
    try:
        return values.numpy().copy()
    except RuntimeError:
        return np.array(values.tolist()).reshape(tensor.shape)


def read_gas(kernel: Kernel) -> Gas:
    is_built_in = isinstance(kernel, Kernel) and kernel._built_in
    if not is_built_in or getattr(kernel, "_small_angle", False):
        raise TypeError(
            "kernel must be a PowerLaw, VSS, Molecule, TabulatedKernel or Mixture, got "
            f"{type(kernel).__name__}. Turn a kernel of functions into a table with "
            "kernel.tabulate(...); Coulomb collisions and an Interaction run in dsmc only."
        )
    for name, value, allowed in kernel._numbers("kernel"):
        allowed.check(name, value)
        if math.prod(shape_of(value)) != 1:
            raise ValueError(
                f"{name} has shape {shape_of(value)}, and a Flow takes one gas. Pass one value, "
                "and loop over the gases."
            )
    count, masses = kernel._species_count, kernel._masses()
    channels = len(channels_of(count))
    columns = [column.reshape(-1).expand(channels) for column in kernel._coefficients()]
    probability, molecules, vibrations_tracked = _read_modes(kernel)
    return Gas(
        names=getattr(kernel, "names", UNNAMED),
        masses=on_host(1.0).expand(count) if masses is None else masses.reshape(count).clone(),
        boltzmann=1.0 if masses is None else BOLTZMANN,
        coefficients=torch.stack(columns, 1),
        least_speed=plain(kernel._least_speed().reshape(-1).expand(channels)),
        tables=kernel._tables(),
        probability=probability,
        molecules=molecules,
        vibrations_tracked=vibrations_tracked,
    )


def _read_modes(kernel: Kernel) -> tuple[Tensor, Molecules, tuple[int, ...]]:
    species = kernel._modes()
    if not any(map(any, species)):
        none = torch.zeros(len(species), 2, 0, dtype=torch.float64, device="cpu")
        freedom, bounds = np.zeros((len(species), 2), np.int64), np.zeros((len(species), 2, 2))
        return none, Molecules(freedom, np.zeros((len(species), 0)), plain(none), bounds), ()
    ladders = max(len(modes.vibration.quanta) if modes.vibration else 0 for modes in species)
    freedom, quanta = np.zeros((len(species), 2), np.int64), np.zeros((len(species), ladders or 1))
    pools, rows = pool_nodes(), []
    for index, modes in enumerate(species):
        for kind, mode in enumerate(modes):
            if mode is None:
                rows.append(torch.zeros_like(pools))
                continue
            freedom[index, kind] = mode.freedom
            if kind == VIBRATION:
                quanta[index, : len(mode.quanta)] = mode.quanta
            rows.append(on_host(mode.probability(pools)).clamp_max(1).expand(POOLS))
    probability = torch.stack(rows).view(-1, 2, POOLS)
    values = plain(probability)
    bounds = np.stack([values.min(-1), values.max(-1)], -1)
    tracked = tuple(k for k, row in enumerate(rows[VIBRATION::2]) if checks.needs_gradient(row))
    most = int(freedom[:, ROTATION].max()), int(freedom[:, VIBRATION].max())
    sizes = most, ladders, bool((freedom % 2).any())
    return probability, Molecules(freedom, quanta, values, bounds, *sizes), tracked


class Reader:
    """Gives a wall's or a state's numbers for each of `cells` and each species."""

    def __init__(
        self, label: str, source: Surroundings, gas: Gas, cells: tuple[int, ...], each: str = "cell"
    ) -> None:
        self.label, self._source, self._gas, self._cells = label, source, gas, cells
        self._each = each  # what an error calls one of them
        self.numbers = tuple(source._ranges)  # those that a source of its kind has
        for name, value, allowed in source._numbers(label):
            allowed.check(name, value)
        for name in source.names:
            if name not in gas.names:
                raise ValueError(
                    f"{label} has a number for the species {name!r}, which the kernel lacks. Use "
                    f"a Mixture's names; this kernel has: {', '.join(gas.names)}."
                )

    def __call__(self, name: str, default: Tensor | None = None) -> Tensor:
        """Shape (cells, S); for the velocity, (cells, S, 3)."""
        components, columns = (3,) if name == "velocity" else (), []
        for index, species in enumerate(self._gas.names):
            if default is not None and self._source._number(name, species) is None:
                columns.append(default[:, index])
            else:
                columns.append(self._spread(name, self._required(name, species), components))
        return torch.stack(columns, 1)

    def temperature_by_axis(self) -> Tensor:
        """Shape (cells, S, 3), whether or not it was given for each axis."""
        columns = []
        for species in self._gas.names:
            value = self._required("temperature", species)
            is_by_cell = value.shape == self._cells or value.ndim == len(self._cells) > 1
            if value.shape[-1:] == (3,) and not is_by_cell:
                columns.append(self._spread("temperature", value, (3,)))
            else:
                columns.append(self._spread("temperature", value, ())[:, None].expand(-1, 3))
        return torch.stack(columns, 1)

    def _required(self, name: str, species: str) -> Tensor:
        value = self._source._number(name, species)
        if value is None:
            raise ValueError(
                f"{self.label} has no {name} for the species {species!r}. Add it to the dict."
            )
        return on_host(value)

    def _spread(self, name: str, value: Tensor, components: tuple[int, ...]) -> Tensor:
        """Shape (cells, *components). Axes are never guessed: a value has all of them, or none."""
        shape = (*self._cells, *components)
        if value.numel() == math.prod(components):
            value = value.reshape(components)
        elif value.ndim != len(shape) or not checks.broadcasts_to(value.shape, shape):
            one = "three components" if components else "one value"
            raise ValueError(
                f"{self.label}.{name} has shape {tuple(value.shape)}, which does not fit the "
                f"{self._each}s {self._cells}. Give {one}, or shape {shape} for each {self._each}, "
                "with 1 for an axis along which it is constant."
            )
        return value.expand(shape).reshape(-1, *components)

    def density(self) -> Tensor:
        """A species that the dict leaves out is absent."""
        source, names = self._source, self._gas.names
        if len(names) > 1 and source._has("density"):
            raise ValueError(
                f"{self.label}.density must be a dict by species for a Mixture, got one number. "
                f"Pass density={{{names[0]!r}: ..., {names[1]!r}: ...}}."
            )
        return self("density", on_host(0.0).expand(math.prod(self._cells), len(names)))

    def internal(self, temperature: Tensor) -> Tensor:
        """kT of rotation and of vibration, shape (cells, S, 2)."""
        modes = (self(f"{mode}_temperature", temperature) for mode in MODE_NAMES)
        return self._gas.boltzmann * torch.stack(list(modes), -1)

    def leaves_a_mode_to_default(self, where: Tensor) -> bool:
        """Whether a mode that a species has there (cells, S) has no accommodation of its own."""
        gas, is_there = self._gas, np.asarray(plain(where).any(0))
        return any(
            self._source._number(f"{MODE_NAMES[mode]}_accommodation", gas.names[species]) is None
            for species, mode in np.argwhere(gas.molecules.has_mode & is_there[:, None])
        )

    def tracks(self, name: str) -> bool:
        """Whether this number needs a gradient for any species."""
        return bool(self.tracks_by_species(name).any())

    def tracks_by_species(self, name: str) -> np.ndarray:
        values = (self._source._number(name, species) for species in self._gas.names)
        return np.array([isinstance(x, Tensor) and checks.needs_gradient(x) for x in values])
