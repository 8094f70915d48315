"""Gather the numbers of all boundaries in one table, with a row for each element and species."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..._support import checks
from ..boundaries import GasState, Surroundings
from ..geometry.surface import Surface
from ..grid import AXES, Grid
from ..run.gas import MODE_NAMES, Gas, Reader
from . import MODELS

# The table's columns:
DRIFT = 0  # three of velocity
VARIANCE = 3  # kT/m
THERMAL = 4  # kT of each mode
DENSITY = 6  # of a reservoir
MODEL = 7  # the place in `MODELS`, or OPEN
ACCOMMODATION = 8  # the chance that a hit re-emits
REDRAWS = 9  # the chance that each mode is drawn anew in a reflection; then in a re-emission
SHARES = 13  # three for the model's own coefficients
COLUMNS = 16

OPEN = -1


def check_boundaries(boundaries: Mapping[str, Surroundings], grid: Grid) -> None:
    for face, boundary in boundaries.items():
        if face not in grid.faces:
            raise ValueError(
                f"boundaries names the face {face!r}, and the grid has: "
                f"{', '.join(grid.faces) or 'none'}. Use those, or give the grid more axes."
            )
        if not isinstance(boundary, (*MODELS, GasState)):
            raise TypeError(
                f"boundaries[{face!r}] must be a {', '.join(kind.__name__ for kind in MODELS)} or "
                f"GasState, got {boundary!r}. For a periodic axis, name neither of its faces."
            )
        opposite = grid.faces[grid.faces.index(face) ^ 1]
        if opposite not in boundaries:
            raise ValueError(
                f"boundaries names {face!r} but not {opposite!r}. Name both faces of an axis, or "
                "neither to make it periodic."
            )


def read_boundaries(
    boundaries: Mapping[str, Surroundings], grid: Grid, surface: Surface, gas: Gas
) -> tuple[Tensor, np.ndarray]:
    """The table (F, S, COLUMNS), and which of its entries need a gradient."""
    tables = [gas.masses.new_zeros(0, len(gas.names), COLUMNS)]
    tracked = np.zeros((len(surface.area), len(gas.names), COLUMNS), bool)
    for index, face in enumerate(grid.faces):
        if face in boundaries:
            read = Reader(f"boundaries[{face!r}]", boundaries[face], gas, grid.face_cells(face))
            own = surface.boundary == index
            columns = _columns(read, boundaries[face], gas, torch.from_numpy(surface.normal[own]))
            tables.append(torch.stack(columns, -1))
            tracked[own] = [checks.needs_gradient(column) for column in columns]
            tracked[own, :, DENSITY] = read.tracks_by_species("density")
    return torch.cat(tables), tracked


def _columns(read: Reader, boundary: Surroundings, gas: Gas, normal: Tensor) -> list[Tensor]:
    temperature, drift = read("temperature"), read("velocity")
    one, variance = torch.ones_like(temperature), gas.boltzmann * temperature / gas.masses
    thermal = read.internal(temperature).unbind(-1)
    if isinstance(boundary, GasState):
        state = [*drift.unbind(-1), variance, *thermal, read.density(), OPEN * one]
        return state + [one] * (COLUMNS - len(state))

    number, model = next((k, MODELS[x]) for k, x in enumerate(MODELS) if isinstance(boundary, x))
    accommodation, redraw = model.chances(read)
    names = [f"{mode}_accommodation" for mode in MODE_NAMES]
    redraws = [read(name, default) for default in (0 * one, redraw) for name in names]
    wall = [*_sliding(read.label, drift, normal).unbind(-1), variance, *thermal, 0 * one]
    wall += [number * one, accommodation, *redraws, *map(read, model.SHARES)]
    return wall + [one] * (COLUMNS - len(wall))


def _sliding(label: str, drift: Tensor, normal: Tensor) -> Tensor:
    """The same velocity, without a gradient by its normal component."""
    across = (drift * normal[:, None]).sum(-1, keepdim=True) * normal[:, None]
    largest = checks.values_of(across).abs().reshape(-1, 3).amax(0)
    if largest.any():
        raise ValueError(
            f"{label}.velocity has the component {float(largest.max()):g} along "
            f"{AXES[int(largest.argmax())]}, its normal. A wall slides in its own plane only: set "
            "that component to 0."
        )
    return drift - across
