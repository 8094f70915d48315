"""What a flow returns, and what it tells `on_step`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._support.ranks import mean_across_ranks
from .checks.float_range import open_ledger
from .fields import Fields
from .geometry.surface import NO_FACE
from .grid import Grid
from .means import Means, Setting
from .particles import Particles, from_state
from .run.plan import Plan, Windows
from .run.problem import Counts, State, Sums

# Picks the requested windows out of the distinct ones: one, or those of `save_at`.
Slots = int | list[int]


class FlowResult(Fields):
    """What a `Flow` returns: its `Fields`, each a mean over the last `average` steps.

    With `save_at`, every output has a first dimension of those steps. `torch.save` keeps all
    outputs, without their gradient.

    Attributes:
        particles: The final `Particles`.
        grid: The flow's `Grid`.
        error: The standard error of every output under the same name, as in `run.error.density`
            or `run.error.walls["x-"].force`. It comes from up to ten blocks of the window, so it
            is too small if a block is shorter than the flow's memory.
    """

    def __init__(
        self, means: Means, blocks: dict[str, Tensor], slots: Slots, particles: Particles
    ) -> None:
        """`blocks` holds the `Sums` of each block of each distinct window."""
        super().__init__(means)
        self._blocks, self._slots, self.particles = blocks, slots, particles

    @property
    def grid(self) -> Grid:
        setting = self._means.setting
        return Grid(setting.size, setting.cells, origin=setting.origin)

    @property
    def error(self) -> Fields:
        setting = self._means.setting
        windows = Windows(np.array(setting.window_ends), setting.window_length)
        lengths = np.diff(windows.edges[0])
        if len(lengths) < 2:
            raise ValueError(
                "Standard errors come from blocks of steps, and average=1 has only one. Pass a "
                "larger average, or repeat the run with several seeds."
            )

        def without_each(blocks: Tensor) -> Tensor:
            """The sums without one block, for each of them in a new first dimension."""
            others = blocks.sum(1, keepdim=True) - blocks
            others[torch.from_numpy(windows.ends == 0)] = 0  # The start is given: it has no error.
            return others.movedim(1, 0)

        sums = {name: without_each(blocks) for name, blocks in self._blocks.items()}
        states = torch.from_numpy(windows.length - lengths)[:, None]
        means = _means_of(setting, sums, states, self._slots, self._means.masses.detach())
        return Fields(replace(means, is_error=True))

    def across_ranks(self, group: Any = None) -> "FlowResult":
        """The mean of all ranks' replicas, with its gradient and errors; every rank must call it.

        Outside a distributed job it is the run itself. `particles` stay this rank's.
        """
        if not (dist.is_available() and dist.is_initialized()):
            return self
        means, device = self._means, self.particles.velocity.device

        def mean(values: Tensor) -> Tensor:
            sent = values.to(device) if device.type == "cuda" else values  # NCCL takes no other.
            return mean_across_ranks(sent, group=group).cpu()

        ranks, scales = dist.get_world_size(group), _scales(means.setting)
        blocks = {name: mean(self._blocks[name] * scale) / scale for name, scale in scales.items()}
        blocks["crowds"] = ranks * mean(self._blocks["crowds"])
        own = torch.cat([means.cells.flatten(), means.faces.flatten()])
        shared = mean(own)
        is_same = torch.allclose(shared, own, rtol=1e-12, atol=0)
        if is_same and ranks > 1 and means.setting.steps and own.any():
            warnings.warn(
                "All ranks ran the same replica, so their mean is no better than one of them. "
                "Leave seed out, or add the rank to it.",
                stacklevel=2,
            )
        cells, faces = shared.split([means.cells.numel(), means.faces.numel()])
        cells, faces = cells.view_as(means.cells), faces.view_as(means.faces)
        means = replace(means, cells=cells, faces=faces, crowds=ranks * mean(means.crowds))
        return FlowResult(means, blocks, self._slots, self.particles)

    def __repr__(self) -> str:
        setting = self._means.setting
        average = setting.window_length
        return f"FlowResult(cells={setting.cells}, steps={setting.steps}, average={average})"


def make_result(
    plan: Plan,
    sums: Sequence[Tensor],
    blocks: Sums,
    slots: Slots,
    masses: Tensor,
    final: State,
    weight: Tensor,
) -> FlowResult:
    """`sums` are each window's over cells and over faces, and `weight` is that of `final`."""
    by_block = {name: torch.from_numpy(part) for name, part in blocks._asdict().items()}
    by_window = {"cells": sums[0], "faces": sums[1], "crowds": by_block["crowds"].sum(1)}
    states = torch.from_numpy(np.where(plan.windows.ends == 0, 1, plan.windows.length))
    means = _means_of(_setting_of(plan, final.rows), by_window, states, slots, masses)
    particles = from_state(
        final, weight, plan.weight, plan.model.layout, plan.names, plan.grid.origin
    )
    return FlowResult(means, by_block, slots, particles)


def _setting_of(plan: Plan, like: Tensor) -> Setting:
    grid, model, mesh, surface = plan.grid, plan.model, plan.mesh, plan.surface
    named = [(index, face) for index, face in enumerate(grid.faces) if index in surface.boundary]
    walls = {face: (int(surface.first[index]), grid.face_cells(face)) for index, face in named}
    first, backs = int(surface.first[NO_FACE]), {}
    for name, body in plan.solids.bodies.items() if plan.solids else ():
        walls[name] = first, (len(body.corners) - len(body.backs),)
        first, backs[name] = first + len(body.corners), torch.from_numpy(body.backs)
    shapes = plan.solids.shapes if plan.solids else {}
    return Setting(
        size=grid.size,
        cells=grid.cells,
        origin=grid.origin,
        walls=walls,
        backs=backs,
        density=torch.from_numpy(
            mesh.weight / np.where(mesh.volume > 0, mesh.volume, grid.cell_volume)
        ),
        flux=torch.from_numpy(mesh.weight[surface.cell] / (surface.area * model.dt)),
        area=torch.from_numpy(surface.area),
        normal=torch.from_numpy(surface.normal.copy()),
        has_torque=True,
        dt=model.dt,
        steps=plan.steps,
        window_ends=plan.windows.ends.tolist(),
        window_length=plan.windows.length,
        names=plan.names,
        boltzmann=plan.boltzmann,
        freedom=torch.from_numpy(model.molecules.freedom),
        quanta=torch.from_numpy(model.molecules.quanta),
        centre=torch.from_numpy(model.centre),
        like=like.new_empty(0),
        vertices={name: torch.from_numpy(shape.vertices) for name, shape in shapes.items()},
        elements={name: torch.from_numpy(shape.elements) for name, shape in shapes.items()},
    )


def _scales(setting: Setting) -> dict[str, Tensor]:
    """What one particle in each step is worth, in each row of the sums."""
    scales = {"cells": setting.density, "faces": setting.flux}
    return {name: x.repeat_interleave(len(setting.names))[:, None] for name, x in scales.items()}


def _means_of(
    setting: Setting, sums: dict[str, Tensor], states: Tensor, slots: Slots, masses: Tensor
) -> Means:
    """From the sums (..., W, rows, terms) of windows that hold so many `states` (..., W)."""
    steps = states[..., None, None]
    means = {name: sums[name] * (scale / steps) for name, scale in _scales(setting).items()}
    chosen = slots if isinstance(slots, int) else torch.tensor(slots, device="cpu")
    cells, faces, crowds = (x[..., chosen, :, :] for x in (*means.values(), sums["crowds"]))
    return Means(setting, cells, faces, crowds, masses, ledger=open_ledger(cells, faces))


@dataclass(frozen=True)
class FlowStep:
    """What a flow's `on_step` receives after each step.

    Attributes:
        step: Steps done in this call, from 1 to `steps`.
        steps: Steps in the whole call.
        time: `step * dt`.
        virtual_collisions: Pairs drawn in this step.
        real_collisions: Pairs that collided in this step.
        particle_count: Particles in the box.
        result: A `FlowResult` of this step alone, with a copy of the particles; detached.
    """

    step: int
    steps: int
    time: float
    virtual_collisions: int
    real_collisions: int
    particle_count: int
    _sums: Sums = field(repr=False)
    _make_result: Callable[[], FlowResult] = field(repr=False)

    @cached_property
    def result(self) -> FlowResult:
        return self._make_result()

    def _fields_of(self, sums: Sums, steps: int) -> Fields:
        """Of the added `_sums` of so many steps, in float64 on the host."""
        means, host = self.result._means, torch.from_numpy(np.empty(0))
        window = {name: torch.from_numpy(part[None]) for name, part in sums._asdict().items()}
        setting, states = replace(means.setting, like=host), host.new_tensor([steps])
        return Fields(_means_of(setting, window, states, 0, means.masses))


Observer = Callable[[FlowStep], object]


@dataclass(frozen=True)
class StepReporter:
    """Turns what the time loop has after each step into a `FlowStep`."""

    plan: Plan
    observers: Sequence[Observer]

    def __call__(self, step: int, counts: Counts, sums: Sums, state: State) -> None:
        info = FlowStep(
            step=step,
            steps=self.plan.steps,
            time=step * self.plan.model.dt,
            virtual_collisions=counts.drawn,
            real_collisions=counts.real,
            particle_count=len(state.species),
            _sums=sums,
            _make_result=partial(self._result, step, sums, state),
        )
        for observer in self.observers:
            observer(info)

    def _result(self, step: int, sums: Sums, state: State) -> FlowResult:
        plan = replace(self.plan, steps=step, windows=Windows(np.array([step]), 1))
        window = [torch.from_numpy(part[None]) for part in sums[:2]]
        blocks = Sums(*(part[None, None] for part in sums))
        weight = torch.from_numpy(np.full(len(state.species), plan.weight))
        return make_result(
            plan, window, blocks, 0, torch.from_numpy(plan.values.masses), state, weight
        )
