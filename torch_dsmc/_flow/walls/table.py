"""Gather the numbers of all boundaries in one table, with a row for each element and species."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support import checks
from ..body import Body
from ..boundaries import GasState, Surroundings
from ..geometry.box import Box
from ..geometry.surface import NO_FACE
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
    boundaries: Mapping[str, Surroundings],
    bodies: Mapping[str, Body],
    grid: Grid,
    box: Box,
    gas: Gas,
) -> tuple[Tensor, np.ndarray]:
    """The table (F, S, COLUMNS), and which of its entries need a gradient."""
    surface = box.surface
    tables = [gas.masses.new_zeros(0, len(gas.names), COLUMNS)]
    tracked = np.zeros((len(surface.area), len(gas.names), COLUMNS), bool)
    for index, face in enumerate(grid.faces):
        if face in boundaries:
            read = Reader(f"boundaries[{face!r}]", boundaries[face], gas, grid.face_cells(face))
            own = surface.boundary == index
            normal = torch.from_numpy(surface.normal[own])
            if not isinstance(boundaries[face], GasState):
                _require_sliding(read.label, read("velocity"), normal)
            table, tracked[own] = _rows(read, boundaries[face], gas, normal)
            tables.append(table)
    for index, (name, placed) in enumerate(box.solids.bodies.items() if box.solids else ()):
        own, groups = np.flatnonzero(surface.boundary == NO_FACE + index), []
        for label, boundary, members in bodies[name]._groups(f"bodies[{name!r}]"):
            read = Reader(label, boundary, gas, members.shape, "element")
            normal = torch.from_numpy(surface.normal[own[members]])
            table, tracked[own[members]] = _rows(read, boundary, gas, normal)
            groups.append((table, members))
        order = np.concatenate([members for _, members in groups]).argsort()
        in_rows = torch.from_numpy(np.r_[order, order[placed.backs]])
        tables.append(torch.cat([table for table, _ in groups])[in_rows])
        tracked[own[len(order) :]] = tracked[own[placed.backs]]
    return torch.cat(tables), tracked


def _rows(read: Reader, boundary: Surroundings, gas: Gas, normal: Tensor) -> tuple[Tensor, Any]:
    """Of one boundary, and which of their entries (S, COLUMNS) need a gradient."""
    columns = _columns(read, boundary, gas, normal)
    tracked = np.tile([checks.needs_gradient(column) for column in columns], (len(gas.names), 1))
    tracked[:, DENSITY] = read.tracks_by_species("density")
    return torch.stack(columns, -1), tracked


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
    wall = [*(drift - _across(drift, normal)).unbind(-1), variance, *thermal, 0 * one]
    wall += [number * one, accommodation, *redraws, *map(read, model.SHARES)]
    return wall + [one] * (COLUMNS - len(wall))


def _across(drift: Tensor, normal: Tensor) -> Tensor:
    return (drift * normal[:, None]).sum(-1, keepdim=True) * normal[:, None]


def _require_sliding(label: str, drift: Tensor, normal: Tensor) -> None:
    largest = checks.values_of(_across(drift, normal)).abs().reshape(-1, 3).amax(0)
    if largest.any():
        raise ValueError(
            f"{label}.velocity has the component {float(largest.max()):g} along "
            f"{AXES[int(largest.argmax())]}, its normal. A wall slides in its own plane only: set "
            "that component to 0."
        )
