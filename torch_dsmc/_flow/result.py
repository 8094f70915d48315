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

from .._support import checks
from .._support.ranks import mean_across_ranks
from .fields import Fields, Means
from .grid import Grid
from .particles import Particles, from_state
from .run.plan import Plan, Windows
from .run.problem import Counts, State, Tallies

# Picks the requested windows out of the distinct ones: one, or those of `save_at`.
Slots = int | np.ndarray


class FlowResult(Fields):
    """What a `Flow` returns: its `Fields`, each a mean over the last `average` steps.

    With `save_at`, every output has a first dimension of those steps.

    Attributes:
        particles: The final `Particles`.
        grid: The flow's `Grid`.
        error: The standard error of every output under the same name, as in `run.error.density`
            or `run.error.walls["x-"].force`. It comes from up to ten blocks of the window, so it
            is too small if a block is shorter than the flow's memory.
    """

    def __init__(self, means: Means, blocks: Tallies, slots: Slots, particles: Particles) -> None:
        super().__init__(means)
        self._blocks, self._slots, self.particles = blocks, slots, particles

    @property
    def grid(self) -> Grid:
        return self._means.plan.grid

    @property
    def error(self) -> Fields:
        means, windows = self._means, self._means.plan.windows
        lengths = np.diff(windows.edges[0])
        if len(lengths) < 2:
            raise ValueError(
                "Standard errors come from blocks of steps, and average=1 has only one. Pass a "
                "larger average, or repeat the run with several seeds."
            )

        def without_each(blocks: np.ndarray) -> Tensor:
            """The jackknife's means, each without one block, in a new first dimension."""
            others = blocks.sum(1, keepdims=True) - blocks
            others *= (means.plan.weight / (windows.length - lengths))[:, None, None]
            others[windows.ends == 0] = 0  # The start is given, so it has no error.
            return torch.from_numpy(np.moveaxis(others[self._slots], -3, 0))

        cells, faces = map(without_each, self._blocks)
        return Fields(Means(means.plan, cells, faces, means.masses.detach(), _Spread(means.finish)))

    def across_ranks(self, group: Any = None) -> "FlowResult":
        """The mean of all ranks' replicas, with its gradient and errors; every rank must call it.

        Outside a distributed job it is the run itself. `particles` stay this rank's.
        """
        if not (dist.is_available() and dist.is_initialized()):
            return self
        means, weight = self._means, self._means.plan.weight
        device = self.particles.velocity.device

        def mean(values: Tensor) -> Tensor:
            sent = values.to(device) if device.type == "cuda" else values  # NCCL takes no other.
            return mean_across_ranks(sent, group=group).cpu()

        blocks = [mean(torch.from_numpy(part * weight)).numpy() / weight for part in self._blocks]
        own = torch.cat([means.cells.flatten(), means.faces.flatten()])
        shared = mean(own)
        is_same = torch.allclose(shared, own, rtol=1e-12, atol=0)
        if is_same and dist.get_world_size(group) > 1 and means.plan.steps and own.any():
            warnings.warn(
                "All ranks ran the same replica, so their mean is no better than one of them. "
                "Leave seed out, or add the rank to it.",
                stacklevel=2,
            )
        cells, faces = shared.split([means.cells.numel(), means.faces.numel()])
        means = replace(means, cells=cells.view_as(means.cells), faces=faces.view_as(means.faces))
        return FlowResult(means, Tallies(*blocks), self._slots, self.particles)

    def __repr__(self) -> str:
        plan = self._means.plan
        average = plan.windows.length
        return f"FlowResult(cells={plan.grid.cells}, steps={plan.steps}, average={average})"


def make_result(
    plan: Plan,
    sums: Sequence[Tensor],
    blocks: Tallies,
    slots: Slots,
    masses: Tensor,
    final: State,
    weight: Tensor,
) -> FlowResult:
    """`sums` are each window's over cells and over faces, and `weight` is that of `final`."""
    states = np.where(plan.windows.ends == 0, 1, plan.windows.length)
    factor = torch.from_numpy(plan.weight / states)[:, None, None]
    chosen = slots if isinstance(slots, int) else torch.from_numpy(slots)
    cells, faces = ((part * factor)[chosen] for part in sums)
    means = Means(plan, cells, faces, masses, _Cast(final.rows.dtype, final.rows.device))
    particles = from_state(final, weight, plan.weight, len(plan.grid.cells), len(plan.names))
    return FlowResult(means, blocks, slots, particles)


@dataclass(frozen=True)
class _Cast:
    dtype: torch.dtype
    device: torch.device

    def __call__(self, values: Tensor) -> Tensor:
        largest = float(checks.values_of(values).abs().max())
        if largest > torch.finfo(self.dtype).max:
            raise OverflowError(
                f"This output reaches {largest:.3g}, which {self.dtype} cannot hold. Use float64, "
                "as by flow.double(), or other units."
            )
        return values.to(self.dtype).to(self.device)


@dataclass(frozen=True)
class _Spread:
    """The standard error, from the jackknife's values in the first dimension."""

    then: Callable[[Tensor], Tensor]

    def __call__(self, values: Tensor) -> Tensor:
        return self.then(((len(values) - 1) * values.var(0, correction=0)).sqrt())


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
    _sums: Tallies = field(repr=False)
    _make_result: Callable[[], FlowResult] = field(repr=False)

    @cached_property
    def result(self) -> FlowResult:
        return self._make_result()


Observer = Callable[[FlowStep], object]


@dataclass(frozen=True)
class StepReporter:
    """Turns what the time loop has after each step into a `FlowStep`."""

    plan: Plan
    observers: Sequence[Observer]

    def __call__(self, step: int, counts: Counts, sums: Tallies, state: State) -> None:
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

    def _result(self, step: int, sums: Tallies, state: State) -> FlowResult:
        plan = replace(self.plan, steps=step, windows=Windows(np.array([step]), 1))
        window = [torch.from_numpy(part[None]) for part in sums]
        blocks = Tallies(sums.cells[None, None], sums.faces[None, None])
        weight = torch.from_numpy(np.full(len(state.species), plan.weight))
        return make_result(
            plan, window, blocks, 0, torch.from_numpy(plan.values.masses), state, weight
        )
