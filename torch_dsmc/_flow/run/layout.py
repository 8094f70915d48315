"""The columns of a particle. A run holds each number of all particles as one row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._physics.molecules import Molecules

# The energy of a mode begins at row MODES + mode. Vibration has a row for each ladder.
MODES = 3
ENERGIES = "rotational_energy", "vibrational_energy"

# The rows of a backend's integer labels. OF_SPECIES is the index in the mixture. IDENTITY keys a
# particle's own random numbers, and lasts from run to run. NUMBER counts those of a record.
OF_SPECIES, IDENTITY, NUMBER = range(3)


class Layout(NamedTuple):
    """The first row of each column, under its name in `Particles`; then of what a backend adds."""

    velocity: int
    rotational_energy: int
    vibrational_energy: int
    position: int
    earned: int

    state: int  # so many rows, the velocity and the energies, are all that a collision changes

    @property
    def columns(self) -> dict[str, slice]:
        names = self._fields[: self._fields.index("earned")]
        return {name: slice(self[k], self[k + 1]) for k, name in enumerate(names)}

    def split(self, rows: Tensor) -> dict[str, Tensor]:
        """Each column, shape (N, width)."""
        return {name: rows[where].T for name, where in self.columns.items()}

    def join(self, **columns: Tensor) -> Tensor:
        return torch.cat([columns[name].T for name in self.columns])


def layout_of(molecules: Molecules, axes: int) -> Layout:
    ladders = molecules.quanta.shape[1]
    vibration = MODES + (ladders > 0)
    position = vibration + ladders
    return Layout(0, MODES, vibration, position, earned=position + axes, state=position)
