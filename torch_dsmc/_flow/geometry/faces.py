"""Number the cells of all named faces in one row, and gather their numbers in one table."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support import checks
from ..boundaries import CercignaniLampis, GasState, Surroundings, Wall
from ..grid import AXES, Grid
from ..run.gas import Gas, Reader

PERIODIC, SOLID, OPEN = range(3)

# The table's columns. Three of velocity come first, and THERMAL is kT of rotation, then vibration.
DRIFT, VARIANCE, ACCOMMODATION, NORMAL, TANGENTIAL, THERMAL, DENSITY = 0, 3, 4, 5, 6, 7, 9
COLUMNS = 10


class Faces(NamedTuple):
    """Arrays only, so that compiled code can take it. Face 2·axis is the lower one."""

    kinds: np.ndarray  # (2·D,)
    first: np.ndarray  # (2·D + 1,) where each face's cells begin
    strides: np.ndarray  # (D, D) of a cell's place in a face of that axis
    face_of: np.ndarray  # (F,)


class Tracked(NamedTuple):
    """Whether a number needs its gradient, for each face cell."""

    law: np.ndarray  # any that shapes what is re-emitted or let in
    accommodation: np.ndarray
    normal: np.ndarray
    tangential: np.ndarray


def check_boundaries(boundaries: Mapping[str, Surroundings], grid: Grid) -> None:
    for face, boundary in boundaries.items():
        if face not in grid.faces:
            raise ValueError(
                f"boundaries names the face {face!r}, and the grid has: "
                f"{', '.join(grid.faces) or 'none'}. Use those, or give the grid more axes."
            )
        if not isinstance(boundary, Wall | CercignaniLampis | GasState):
            raise TypeError(
                f"boundaries[{face!r}] must be a Wall, CercignaniLampis or GasState, got "
                f"{boundary!r}. For a periodic axis, name neither of its faces."
            )
        opposite = grid.faces[grid.faces.index(face) ^ 1]
        if opposite not in boundaries:
            raise ValueError(
                f"boundaries names {face!r} but not {opposite!r}. Name both faces of an axis, or "
                "neither to make it periodic."
            )


def read_faces(
    boundaries: Mapping[str, Surroundings], grid: Grid, gas: Gas
) -> tuple[Faces, Tensor, Tracked]:
    """The numbering, the table (F, S, COLUMNS), and what needs a gradient."""
    check_boundaries(boundaries, grid)
    axes = len(grid.cells)
    kinds, counts = np.zeros((2, 2 * axes), np.int64)
    tracked = np.zeros((4, 2 * axes), bool)
    tables = [gas.masses.new_zeros(0, len(gas.names), COLUMNS)]
    for index, face in enumerate(grid.faces):
        if face in boundaries:
            label, boundary = f"boundaries[{face!r}]", boundaries[face]
            read = Reader(label, boundary, gas, grid.face_cells(face))
            kinds[index] = OPEN if isinstance(boundary, GasState) else SOLID
            tables.append(_table(label, read, gas, index // 2, kinds[index] == OPEN))
            counts[index] = len(tables[-1])
            others = (name for name in boundary._ranges if name != "accommodation")
            law = checks.needs_gradient(gas.masses) or any(map(read.tracks, others))
            tracked[:, index] = law, *map(read.tracks, Tracked._fields[1:])
    face_of = np.repeat(np.arange(2 * axes), counts)
    faces = Faces(kinds, np.r_[0, counts.cumsum()], _strides(grid.cells), face_of)
    return faces, torch.cat(tables), Tracked(*tracked[:, face_of])


def _strides(cells: tuple[int, ...]) -> np.ndarray:
    strides = np.zeros((len(cells), len(cells)), np.int64)
    for normal, axis in itertools.permutations(range(len(cells)), 2):
        later = [cells[k] for k in range(axis + 1, len(cells)) if k != normal]
        strides[normal, axis] = math.prod(later)
    return strides


def inward_normals(faces: Faces) -> np.ndarray:
    """Of each face cell, shape (F, 3)."""
    return np.eye(3)[faces.face_of // 2] * (1 - 2 * (faces.face_of % 2))[:, None]


def _table(label: str, read: Reader, gas: Gas, axis: int, is_open: bool) -> Tensor:
    temperature, drift = read("temperature"), read("velocity")
    one = torch.ones_like(temperature)
    if not is_open:
        across = float(checks.values_of(drift[..., axis]).abs().max())
        if across:
            raise ValueError(
                f"{label}.velocity has the component {across:g} along {AXES[axis]}, its normal. "
                "A wall slides in its own plane only: set that component to 0."
            )
        drift = drift * (torch.arange(3, device="cpu") != axis)
    # A wall names its own coefficients. The others are 1, as are all three at an open face.
    shares = [read(name) if name in read.numbers else one for name in Tracked._fields[1:]]
    if read.tracks("velocity") and (checks.values_of(shares[-1]) == 2).any():
        raise ValueError(
            f"{label}.velocity needs a gradient, but at tangential=2 it changes no probability. "
            "Keep tangential below 2, or take differences."
        )
    columns = [gas.boltzmann * temperature / gas.masses, *shares]
    density = read.density() if is_open else 0 * one
    parts = drift, torch.stack(columns, -1), read.internal(temperature), density[..., None]
    return torch.cat(parts, -1)
