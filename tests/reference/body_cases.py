"""Argon at 1000 m/s round a 64-sided cylinder of radius 2 cm; see README.md for the source."""

from typing import NamedTuple

import torch
from shapes import polygon

import torch_dsmc as td


class Cylinder(NamedTuple):
    density: float
    cells: tuple[int, int]
    dt: float
    loads: tuple[float, float]  # drag in N/m, and heat in W/m
    errors: tuple[float, float]


CYLINDERS = {
    0.34: Cylinder(1e20, (60, 48), 1.5e-6, (0.2616, 64.147), (0.00026, 0.081)),
    0.11: Cylinder(3e20, (120, 96), 8e-7, (0.68952, 127.21), (0.00049, 0.17)),
}


def flow_of(case, wall=None):
    """The flow, and its stream."""
    stream = td.GasState(case.density, 300.0, (1000.0, 0, 0))
    grid = td.Grid([0.2, 0.16], case.cells, origin=[-0.1, -0.08])
    flow = td.Flow(
        td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4),
        grid,
        dt=case.dt,
        boundaries=dict.fromkeys(grid.faces, stream),
        bodies={"it": td.Body(td.Surface(*polygon(64, 0.02)), wall or td.Wall(500.0))},
    )
    return flow, stream


def drag_and_heat(fields):
    return torch.stack([fields.total["it"].force[0], fields.total["it"].energy_flux])
