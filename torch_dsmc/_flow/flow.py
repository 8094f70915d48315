"""The flow solver as a module."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._compile.fallback import choose_backends, refuse_tracing
from .._initial.noise import as_numbers, generator_for
from .._kernels.base import Kernel
from .._support import checks
from .._support.eager import eager
from .._support.functions import is_recomputing
from .._support.options import step_numbers
from .._support.physical import Physical
from .._support.random import seed_of
from . import torch as torch_backend
from .boundaries import GasState, Surroundings
from .faces import DENSITY, check_boundaries, read_faces
from .fill import fill
from .function import Call, Simulation
from .gas import plain, read_gas
from .grid import Grid, constant
from .particles import Particles, from_state, to_state
from .plan import Observer, Plan, Windows, make_plan, require_room_for_cells
from .problem import Counts, State, Tallies
from .result import Cast, FlowResult, FlowStep, Means


class Flow(Physical):
    """A gas in a box, by DSMC. Each step collides pairs within each cell, and then moves them.

    Every number of the kernel, the boundaries and the filled state can get its gradient, which
    stays right over long runs. `dt`, the grid and the acceleration cannot.

    Args:
        kernel: The collision law: a `PowerLaw`, `VSS`, `Molecule`, `TabulatedKernel` or `Mixture`.
        grid: The box and its cells.
        dt: The time step; a fraction of the time between collisions.
        boundaries: A `Wall`, `CercignaniLampis` or `GasState` by face: "x-", "x+", "y-" and so on.
            An axis with neither face named is periodic.
        acceleration: Three components, the same for all particles.

    >>> walls = {"x-": td.Wall(1.0), "x+": td.Wall(1.0, (0, 1.0, 0)).learn("temperature")}
    >>> flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [10]), dt=0.05, boundaries=walls)
    >>> run = flow(flow.fill(td.GasState(1.0, 1.0), 2000), steps=600, average=400)
    >>> run.walls["x-"].energy_flux.backward()
    >>> run.velocity.shape, bool(walls["x+"].log_temperature.grad > 0)
    (torch.Size([10, 3]), True)
    """

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        *,
        dt: float,
        boundaries: Mapping[str, Surroundings] | None = None,
        acceleration: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__()
        if (
            not isinstance(kernel, Kernel)
            or not kernel._built_in
            or getattr(kernel, "_small_angle", False)
        ):
            raise TypeError(
                "kernel must be a PowerLaw, VSS, Molecule, TabulatedKernel or Mixture, got "
                f"{type(kernel).__name__}. Turn a kernel of functions into a table with "
                "kernel.tabulate(...); Coulomb collisions run in dsmc only."
            )
        if not isinstance(grid, Grid):
            raise TypeError(
                f"grid must be a Grid, got {grid!r}. Use Grid(size=[...], cells=[...])."
            )
        if not isinstance(boundaries, Mapping | nn.ModuleDict | None):
            raise TypeError(f"boundaries must be a dict by face, such as 'x-', got {boundaries!r}.")
        check_boundaries(dict(boundaries or {}), grid)
        self.kernel, self.grid, self.boundaries = kernel, grid, nn.ModuleDict(boundaries)
        self.dt, self.acceleration = dt, acceleration
        self._constants()
        require_room_for_cells(grid, kernel._species_count)
        with torch.no_grad():
            read_faces(dict(self.boundaries), grid, read_gas(kernel))

    def _constants(self) -> tuple[float, np.ndarray]:
        given = as_numbers(
            "acceleration", (0, 0, 0) if self.acceleration is None else self.acceleration
        )
        if given.shape != (3,):
            raise ValueError(f"acceleration must have three components, got {self.acceleration!r}.")
        parts: Any = given if self.acceleration is None else self.acceleration
        acceleration = np.array([constant("acceleration", x, checks.FINITE) for x in parts])
        return constant("dt", self.dt, checks.POSITIVE), acceleration

    @eager
    def fill(
        self, state: GasState, n: int, *, seed: int | torch.Generator | None = None
    ) -> Particles:
        """About n particles in that state, whose weights pass gradients to its numbers.

        They are float32 unless the flow, or a tensor in it or in the state, is float64. For a
        vacuum, n is what the box would hold at the densest reservoir's density.
        """
        if not isinstance(state, GasState):
            raise TypeError(
                f"state must be a GasState, got {state!r}. Use GasState(density, temperature)."
            )
        count, gas = checks.whole_number("n", n, least=1), read_gas(self.kernel)
        table = plain(read_faces(dict(self.boundaries), self.grid, gas)[1])
        like = self._like()
        for _, value, _ in (*self._numbers(), *state._numbers()):
            if isinstance(value, Tensor) and value.is_floating_point():
                device = like.device if value.device.type == "cpu" else value.device
                like = like.to(device, torch.promote_types(like.dtype, value.dtype))
        like = like.to(torch.promote_types(like.dtype, torch.float32))
        densest = float(table[..., DENSITY].sum(1).max(initial=0))
        return fill(
            state, gas, self.grid, count, densest, like, generator_for(seed, torch.device("cpu"))
        )

    @eager
    def forward(
        self,
        particles: Particles,
        *,
        steps: int,
        average: int = 1,
        save_at: Iterable[int] | None = None,
        seed: int | torch.Generator | None = None,
        backend: str = "auto",
        on_step: Observer | Sequence[Observer] | None = None,
    ) -> FlowResult:
        """Run from these particles, which are left as they are.

        Args:
            steps: The number of steps.
            average: Results are means over so many last steps.
            save_at: Steps at which such windows end; results are stacked in a new first dimension.
            seed: Fixes the run. By default it is drawn from torch's global generator.
            backend: "fused" (Numba, CPU), "torch" (any device) or "auto".
            on_step: One or several functions, called with a `FlowStep` after each step.
        """
        refuse_tracing("Flow")
        steps = checks.whole_number("steps", steps, least=0)
        windows, slots = _windows(steps, average, save_at)
        checks.one_of("backend", backend, ("auto", "fused", "torch"))
        observers = (
            () if on_step is None else on_step if isinstance(on_step, Sequence) else (on_step,)
        )
        if not all(map(callable, observers)):
            raise TypeError(f"on_step must be a function or a list of functions, got {on_step!r}.")
        gas = read_gas(self.kernel)
        start, weight, value = to_state(particles, self.grid, gas)
        plan, numbers = make_plan(
            gas, self.grid, dict(self.boundaries), *self._constants(), value, start.rows[:3].T,
            _seed(seed), steps, windows,
        )  # fmt: skip
        device = start.rows.device
        obstacle = (
            None
            if device.type == "cpu"
            else f"the particles are on {device}, and it runs on the CPU"
        )
        call = Call(
            plan,
            choose_backends(backend, f"{__package__}.fused", torch_backend, obstacle),
            start.step,
            keep=any(map(checks.needs_gradient, (weight, *numbers))),
            report=_Reporter(plan, observers) if observers and not is_recomputing() else None,
        )
        cells, faces, last, *states = Simulation.apply(call, *start[1:], weight, *numbers)
        final = State(start.step + steps, *states[-2:])
        return _result(plan, (cells, faces), call.outcome.blocks, slots, gas.masses, final, last)

    def extra_repr(self) -> str:
        pushed = "" if self.acceleration is None else f", acceleration={self.acceleration}"
        return f"{self.grid}, dt={float(self.dt):g}{pushed}"


def _seed(seed: Any) -> int:
    if seed is not None and not isinstance(seed, torch.Generator):
        checks.whole_number("seed", seed)
    return int(checks.values_of(seed_of(seed)).flatten()[0])


def _windows(steps: int, average: Any, save_at: Any) -> tuple[Windows, Any]:
    """The distinct windows, and the index that picks the requested ones."""
    length = checks.whole_number("average", average, least=1)
    requested = step_numbers(steps, save_at)[1]
    if length > max(min(requested), 1):
        name = "steps" if save_at is None else "the first of save_at"
        raise ValueError(
            f"average={length} is more than {name}, {min(requested)}. Average over fewer steps, "
            "or run longer."
        )
    ends, slots = np.unique(np.array(requested, np.int64), return_inverse=True)
    return Windows(ends, length), 0 if save_at is None else slots


def _result(
    plan: Plan, sums: Any, blocks: Tallies, slots: Any, masses: Tensor, final: State, weight: Tensor
) -> FlowResult:
    cells, faces = (part[slots] * (plan.weight / plan.windows.length) for part in sums)
    means = Means(plan, cells, faces, masses, Cast(final.rows.dtype, final.rows.device))
    particles = from_state(final, weight, plan.weight, len(plan.grid.cells), len(plan.names))
    return FlowResult(means, blocks, slots, particles)


class _Reporter:
    def __init__(self, plan: Plan, observers: Sequence[Observer]) -> None:
        self._plan, self._observers = plan, observers

    def __call__(self, step: int, counts: Counts, sums: Tallies, state: State) -> None:
        def result() -> FlowResult:
            plan = replace(self._plan, steps=step, windows=Windows(np.array([step]), 1))
            blocks = Tallies(*(part[None, None] for part in sums))
            weight = torch.from_numpy(np.full(len(state.species), plan.weight))
            parts = (torch.from_numpy(part[None]) for part in sums)
            return _result(
                plan, parts, blocks, 0, torch.from_numpy(plan.values.masses), state, weight
            )

        time = step * self._plan.model.dt
        info = FlowStep(
            step,
            self._plan.steps,
            time,
            counts.drawn,
            counts.real,
            len(state.species),
            sums,
            result,
        )
        for observer in self._observers:
            observer(info)
