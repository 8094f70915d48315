"""Turn a checked call into the constants of its run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import LOG_RATE, SHARE, channel_matrix
from ..._physics.packing import Tables, flat_values, pack
from ..._support import memory
from ..._support.random import member_keys
from ..body import Body
from ..boundaries import Surroundings
from ..checks.bodies import check_flight, check_thin_walls
from ..geometry.box import Box
from ..geometry.mesh import Mesh
from ..geometry.solids import Solids
from ..geometry.surface import NO_FACE, Surface
from ..grid import Grid
from ..walls.reservoir import candidate_flux
from ..walls.table import (
    COLUMNS,
    DENSITY,
    DRIFT,
    MODEL,
    OPEN,
    VARIANCE,
    read_boundaries,
)
from .gas import Gas, plain
from .layout import layout_of
from .problem import Model, Sums, numpy_kind
from .tallies import ATOM_TERMS, CROWD_TERMS, FACE_TERMS, MOLECULE_TERMS
from .thin_start import ThinStart

# Particles and keys are numbered in 32 bits, with one to spare for those that enter.
MAX_COUNT = 2**30

# Within these, a speed's cube and a cell's length fit the dtype with room to spare.
MIN_SPEED, MAX_SPEED = 1e-10, {torch.float32: 1e10, torch.float64: 1e30}
_MAX_SCALE = {torch.float32: 1e25, torch.float64: 1e80}

# In less of a cell than this, a chance pair would need many rounds. It collides as if it had this.
_SLIVER = 0.02

# A window is cut into at most so many blocks, for its standard errors.
_BLOCKS = 10

# A window of so many steps tallies its states in turn before and after their collisions. In a
# shorter one the turns would not even out, and a series of such windows would zigzag.
_LONG_WINDOW = 2 * _BLOCKS


class Numbers(NamedTuple):
    """All that has a gradient besides the weights, in float64 on the host; or those gradients."""

    coefficients: Any  # (C, 4)
    surroundings: Any  # (F, S, COLUMNS)
    masses: Any  # (S,)
    probability: Any  # (S, 2, POOLS)
    log_rate: Any  # of the tables
    shares: Any
    thin_weight: Any  # of `ThinStart`


class Windows(NamedTuple):
    """The stretches of steps that results are means over. One that ends at 0 is the start alone."""

    ends: np.ndarray  # (W,) increasing
    length: int

    @property
    def edges(self) -> np.ndarray:
        """Of each window's blocks, shape (W, blocks + 1). An odd turn would pass for noise."""
        blocks, turns = min(self.length, _BLOCKS), 1 + (self.length >= _LONG_WINDOW)
        starts = np.arange(blocks) * (self.length // turns) // blocks * turns
        return self.ends[:, None] - self.length + np.r_[starts, self.length]

    def holding(self, step: int) -> slice:
        """The windows that tally the state after this step."""
        return slice(*np.searchsorted(self.ends, [step, step + self.length]))

    def passing(self, step: int) -> slice:
        """Those of them that go on."""
        return slice(*np.searchsorted(self.ends, [step + 1, step + self.length]))

    def ending(self, step: int) -> slice:
        """The one that ends here, if any."""
        return slice(*np.searchsorted(self.ends, [step, step + 1]))


@dataclass(frozen=True)
class Plan:
    model: Model
    tables: Tables
    exact_tables: Tables  # in float64
    values: Numbers  # as arrays
    tracked: np.ndarray  # which entries of `values.surroundings` need a gradient
    surface: Surface  # in float64
    solids: Solids | None
    vibrations_tracked: tuple[int, ...]  # the species whose probability needs a gradient
    names: tuple[str, ...]
    boltzmann: float
    grid: Grid
    weight: float
    thin_start: tuple[np.ndarray, np.ndarray]  # the rows and species of `ThinStart`
    steps: int
    windows: Windows

    @property
    def mesh(self) -> Mesh:
        return self.model.mesh

    @property
    def open_faces(self) -> set[int]:
        is_open = self.values.surroundings[:, 0, MODEL] == OPEN
        return set(self.surface.boundary[is_open].tolist())

    def sums(self, *leading: int) -> Sums:
        """Zeros."""
        model, species, cells = self.model, len(self.names), len(self.mesh.volume)
        terms = MOLECULE_TERMS if model.molecules.present else ATOM_TERMS
        return Sums(
            np.zeros((*leading, cells * species, terms)),
            np.zeros((*leading, len(model.surroundings), FACE_TERMS)),
            np.zeros((*leading, cells * (species + (species > 1)), CROWD_TERMS)),
        )


def require_room_for_cells(grid: Grid, species: int, windows: Windows | None = None) -> None:
    keys = math.prod(grid.cells) * species
    copies = 4 + (0 if windows is None else windows.edges.size)
    what = f"Tallying cells={list(grid.cells)}"
    remedy = "Use fewer cells, or fewer steps in save_at."
    size = 8 * (MOLECULE_TERMS + CROWD_TERMS) * keys * copies
    memory.require(size, torch.device("cpu"), what, remedy)
    if keys > MAX_COUNT:
        raise ValueError(f"{what} takes {keys} entries, and the limit is {MAX_COUNT}. {remedy}")


def require_room_for_prices(plan: Plan) -> None:
    """The backward pass holds a few copies of the loss's gradient by the sums."""
    keys, copies = len(plan.mesh.volume) * len(plan.names), 2 + 3 * len(plan.windows.ends)
    memory.require(
        8 * (MOLECULE_TERMS if plan.model.molecules.present else ATOM_TERMS) * keys * copies,
        torch.device("cpu"),
        f"The gradient on cells={list(plan.grid.cells)}",
        "Use fewer cells, or fewer steps in save_at.",
    )


def make_plan(
    gas: Gas,
    grid: Grid,
    box: Box,
    boundaries: Mapping[str, Surroundings],
    bodies: Mapping[str, Body],
    *,
    dt: float,
    acceleration: np.ndarray,
    weight: float,
    thin: ThinStart,
    velocity: Tensor,
    seed: int,
    steps: int,
    windows: Windows,
) -> tuple[Plan, Numbers]:
    require_room_for_cells(grid, len(gas.names), windows)
    real, channels = numpy_kind(velocity), len(gas.coefficients)
    mesh, surface = box.mesh._replace(weight=weight * box.mesh.weight), box.surface
    surroundings, tracked = read_boundaries(boundaries, bodies, grid, box, gas)
    flat = flat_values(gas.tables, channels)
    numbers = Numbers(
        gas.coefficients, surroundings, gas.masses, gas.probability, *flat, thin.weight
    )
    values = Numbers(*map(plain, numbers))
    table = values.surroundings
    labels = {k: f"boundaries[{face!r}]" for k, face in enumerate(grid.faces)}
    labels |= {NO_FACE + k: f"bodies[{name!r}].boundary" for k, name in enumerate(bodies)}
    _require_speeds_fit(table, surface, labels, acceleration * dt * steps, velocity.dtype)
    channel, laws = _laws(gas, values)
    if box.solids:
        check_flight(acceleration, mesh.axes)
        check_thin_walls(box.solids, laws)
    candidates = inflow(table, surface, mesh, dt)
    _require_room_for_inflow(table, candidates, mesh, weight, steps, velocity)
    model = Model(
        key=int(member_keys(seed, 1)[0]) >> 1,
        dt=dt,
        takes_turns=mesh.axes > 0 and windows.length >= _LONG_WINDOW,
        is_open=bool((table[..., MODEL] == OPEN).any()),
        acceleration=tuple(acceleration.tolist()),
        layout=layout_of(gas.molecules, mesh.axes),
        mesh=mesh,
        surface=surface._replace(
            frame=surface.frame.astype(real), outline=surface.outline.astype(real)
        ),
        obstacles=box.obstacles(table[:, 0, MODEL] == OPEN),
        molecules=gas.molecules,
        centre=_rough_mean(velocity).astype(real).astype(np.float64),
        masses=values.masses,
        channel=channel,
        laws=laws.astype(real),
        log_exposure=np.log(mesh.weight / mesh.volume.clip(_SLIVER * grid.cell_volume))
        + math.log(dt),
        surroundings=table.reshape(-1, COLUMNS).clip(max=1e38).astype(real),  # for the densities
        candidates=candidates,
    )
    plan = Plan(
        model=model,
        tables=pack(gas.tables, channels, real.type, flat),
        exact_tables=pack(gas.tables, channels, np.float64, flat),
        values=values,
        tracked=tracked,
        surface=surface,
        solids=box.solids,
        vibrations_tracked=gas.vibrations_tracked,
        names=gas.names,
        boltzmann=gas.boltzmann,
        grid=grid,
        weight=weight,
        thin_start=(thin.rows, thin.species),
        steps=steps,
        windows=windows,
    )
    return plan, numbers


def _rough_mean(velocity: Tensor) -> np.ndarray:
    some = plain(velocity[:: len(velocity) // 256 + 1].cpu()).astype(np.float64)
    return some.sum(0) / max(len(some), 1)


def require_scales_fit(grid: Grid, dt: float, dtype: torch.dtype) -> None:
    limit = _MAX_SCALE[dtype]
    for name, value in (("dt", dt), *(("size", length) for length in grid.size)):
        if not 1 / limit < value < limit:
            raise ValueError(
                f"{name} must be between {1 / limit:g} and {limit:g} in {dtype}, got {value:g}. "
                "Use another unit."
            )


def _require_speeds_fit(
    table: np.ndarray,
    surface: Surface,
    labels: dict[int, str],
    gained: np.ndarray,
    dtype: torch.dtype,
) -> None:
    """`gained` is the velocity that the acceleration gives in the whole run."""
    speeds = {"acceleration": np.abs(gained).max()}
    for index, label in labels.items():
        own = table[surface.boundary == index]
        speeds[f"{label}.velocity"] = np.abs(own[..., DRIFT : DRIFT + 3]).max(initial=0)
        speeds[f"{label}.temperature"] = math.sqrt(own[..., VARIANCE].max(initial=0))
    for name, speed in speeds.items():
        if not speed < MAX_SPEED[dtype]:
            raise ValueError(
                f"{name} gives speeds of {speed:.3g}, and the limit in {dtype} is "
                f"{MAX_SPEED[dtype]:g}. Check that it uses the same units as the kernel."
            )


def _laws(gas: Gas, values: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The channel and the law of each ordered pair of species."""
    count, masses = len(gas.names), values.masses
    channel = channel_matrix(count)
    laws = np.c_[values.coefficients, gas.least_speed][channel]
    laws[..., LOG_RATE] = laws[..., LOG_RATE].clip(-700)
    laws[..., SHARE] = masses[:, None] / (masses[:, None] + masses)
    return channel.ravel(), laws.reshape(count * count, -1)


def inflow(table: np.ndarray, surface: Surface, mesh: Mesh, dt: float) -> np.ndarray:
    """The candidates that each element proposes in a step, shape (F, S)."""
    spread = np.sqrt(table[..., VARIANCE])
    ratio = (table[..., DRIFT : DRIFT + 3] * surface.normal[:, None]).sum(-1) / spread
    flux = table[..., DENSITY] * spread * plain(candidate_flux(torch.from_numpy(ratio)))
    return flux * (surface.area * dt / mesh.weight[surface.cell])[:, None]


def _require_room_for_inflow(
    table: np.ndarray, candidates: np.ndarray, mesh: Mesh, weight: float, steps: int, like: Tensor
) -> None:
    each_step = candidates.sum()
    filled = table[..., DENSITY].sum(1).max(initial=0) * (mesh.volume / mesh.weight).sum()
    count = max(min(each_step * steps, filled), each_step * (steps > 0))
    what = f"The {count:.3g} particles that the open faces let in"
    remedy = (
        f"Each particle stands for {weight:.3g} molecules. Fill with a density nearer the "
        "reservoirs', or with fewer particles."
    )
    memory.require(count * (24 * like.element_size() + 32), like.device, what, remedy)
    if count > MAX_COUNT:
        raise ValueError(f"{what} are more than the limit of {MAX_COUNT}. {remedy}")
