"""The flow solver as a module."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._compile.fallback import choose_backends, refuse_tracing
from .._kernels.base import Kernel
from .._support import checks
from .._support.eager import eager
from .._support.options import observers_of, step_numbers
from .._support.physical import Physical
from .._support.random import generator_for, seed_of
from . import torch as torch_backend
from .adjoint.chain import link_behind
from .body import Body, check_bodies, shapes_of
from .boundaries import GasState, Surroundings
from .geometry.box import Box, make_box
from .grid import Grid, constant
from .particles import Particles
from .result import FlowResult, Observer, Slots, StepReporter, make_result
from .run.fill import fill
from .run.function import Call, simulate
from .run.gas import NO_VMAP, Gas, plain, read_gas
from .run.intake import require_in_gas, to_state
from .run.plan import Windows, make_plan, require_room_for_cells, require_scales_fit
from .run.problem import numpy_kind
from .run.thin_start import no_thin_start
from .surface import Surface
from .walls.table import DENSITY, check_boundaries, read_boundaries


class Flow(Physical):
    """A gas in a box, by DSMC. Each step collides pairs within each cell, and then moves them.

    Every number of the kernel, the boundaries and the filled state can get its gradient, which
    stays right over long runs. `dt`, the grid, the acceleration and a body's vertices cannot.

    Args:
        kernel: The collision law: a `PowerLaw`, `VSS`, `Molecule`, `TabulatedKernel` or `Mixture`.
        grid: The box and its cells.
        dt: The time step; a fraction of the time between collisions.
        boundaries: A `Wall`, `CercignaniLampis` or `GasState` by face: "x-", "x+", "y-" and so on.
            An axis with neither face named is periodic.
        bodies: A `Body` by name, on a grid of two or three axes.
        acceleration: Three components, the same for all particles.

    >>> walls = {"x-": td.Wall(1.0), "x+": td.Wall(1.0, (0, 1.0, 0)).learn("temperature")}
    >>> flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [10]), dt=0.05, boundaries=walls)
    >>> run = flow(flow.fill(td.GasState(1.0, 1.0), 2000), steps=600, average=400)
    >>> run.walls["x-"].energy_flux.backward()
    >>> run.velocity.shape, bool(walls["x+"].log_temperature.grad > 0)
    (torch.Size([10, 3]), True)
    """

    boundaries: Any  # Any mapping that is assigned becomes an `nn.ModuleDict`.
    bodies: Any  # Likewise.

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        *,
        dt: float,
        boundaries: Mapping[str, Surroundings] | None = None,
        bodies: Mapping[str, Body] | None = None,
        acceleration: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__()
        self.kernel, self.grid, self.dt, self.acceleration = kernel, grid, dt, acceleration
        self.boundaries, self.bodies = boundaries, bodies
        self._constants()
        with torch.no_grad():
            gas = read_gas(kernel)
            self._table(self._box(gas, _widest(self)), gas)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.setdefault("bodies", nn.ModuleDict())  # 0.1.0 had none.

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "grid" and not isinstance(value, Grid):
            raise TypeError(
                f"grid must be a Grid, got {value!r}. Use Grid(size=[...], cells=[...])."
            )
        if name == "boundaries":
            if not isinstance(value, Mapping | nn.ModuleDict | None):
                raise TypeError(f"boundaries must be a dict by face, such as 'x-', got {value!r}.")
            by_face: dict[str, Any] = dict(value.items()) if value else {}
            check_boundaries(by_face, self.grid)
            value = nn.ModuleDict(by_face)
        if name == "bodies":
            if not isinstance(value, Mapping | nn.ModuleDict | None):
                raise TypeError(
                    f"bodies must be a dict by name, got {type(value).__name__}. Pass "
                    "{'name': Body(surface, boundary)}."
                )
            by_name: dict[str, Any] = dict(value.items()) if value else {}
            check_bodies(by_name, self.grid)
            value = nn.ModuleDict(by_name)
        super().__setattr__(name, value)

    def _constants(self) -> tuple[float, np.ndarray]:
        """dt and the acceleration."""
        given: Any = (0, 0, 0) if self.acceleration is None else self.acceleration
        is_listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
        if not is_listed or len(given) != 3:
            raise ValueError(
                f"acceleration must have three components, got {given!r}. Pass (ax, ay, az)."
            )
        acceleration = np.array([constant("acceleration", x, checks.FINITE) for x in given])
        return constant("dt", self.dt, checks.POSITIVE), acceleration

    def _box(self, gas: Gas, like: Tensor) -> Box:
        """For positions like these, and with weights of 1."""
        require_room_for_cells(self.grid, len(gas.names))
        boundaries = dict(self.boundaries)
        check_boundaries(boundaries, self.grid)
        shapes = shapes_of(dict(self.bodies), self.grid)
        return make_box(self.grid, boundaries, shapes, numpy_kind(like).type)

    def _table(self, box: Box, gas: Gas) -> Tensor:
        return read_boundaries(dict(self.boundaries), dict(self.bodies), self.grid, box, gas)[0]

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
        box = self._box(gas, like := _widest(self, state))
        densest = float(plain(self._table(box, gas))[..., DENSITY].sum(1).max(initial=0))
        generator = generator_for(seed, torch.device("cpu"))
        return fill(state, gas, self.grid, box, count, densest, like, generator)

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
                Step 0 stands for the start itself.
            seed: Fixes the run. By default it is drawn from torch's global generator.
            backend: "fused" (Numba, CPU), "torch" (any device) or "auto".
            on_step: One or several functions, called with a `FlowStep` after each step.
        """
        refuse_tracing("Flow")
        steps = checks.whole_number("steps", steps, least=0)
        windows, slots = _windows(steps, average, save_at)
        checks.one_of("backend", backend, ("auto", "fused", "torch"))
        observers, gas = observers_of(on_step), read_gas(self.kernel)
        dt, acceleration = self._constants()
        start, weight, value = to_state(particles, self.grid, gas)
        require_scales_fit(self.grid, dt, start.rows.dtype)
        box = self._box(gas, start.rows)
        require_in_gas(start, self.grid, box)
        thin = (particles._thin or no_thin_start(start)).if_beside(
            start, value, (self.grid.size, self.grid.origin, gas.names)
        )
        plan, numbers = make_plan(
            gas,
            self.grid,
            box,
            dict(self.boundaries),
            dict(self.bodies),
            dt=dt,
            acceleration=acceleration,
            weight=value,
            thin=thin,
            velocity=start.rows[:3].T,
            seed=_seed(seed),
            steps=steps,
            windows=windows,
        )
        device, obstacle = start.rows.device, None
        if device.type != "cpu":
            obstacle = f"the particles are on {device}, and it runs on the CPU"
        call = Call(
            plan,
            choose_backends(backend, f"{__package__}.fused", torch_backend, obstacle),
            start.step,
            keep=any(map(checks.needs_gradient, (weight, *numbers))),
            report=StepReporter(plan, observers) if observers else None,
            earlier=link_behind(weight),
        )
        sums, final, final_weight = simulate(call, start, weight, numbers)
        return make_result(plan, sums, call.blocks, slots, gas.masses, final, final_weight)

    def extra_repr(self) -> str:
        with torch.no_grad():
            dt, acceleration = self._constants()
        pushed = f", acceleration={tuple(acceleration.tolist())}" if acceleration.any() else ""
        return f"{self.grid}, dt={dt:g}{pushed}"


def _widest(*modules: nn.Module) -> Tensor:
    """An empty tensor with the widest dtype of the modules and their tensors, on their device."""
    found: list[Tensor] = []
    for module in modules:
        found += module.parameters()
        for part in module.modules():
            if isinstance(part, Physical) and not isinstance(part, Surface):
                given = [name for name in part._ranges if name in part._buffers]
                found += [part._like(), *(getattr(part, name) for name in given)]
    is_wide = any(tensor.dtype == torch.float64 for tensor in found)
    device = next((tensor.device for tensor in found if not tensor.is_cpu), found[0].device)
    return torch.empty(0, dtype=torch.float64 if is_wide else torch.float32, device=device)


def _seed(seed: Any) -> int:
    if seed is not None and not isinstance(seed, torch.Generator):
        checks.whole_number("seed", seed)
    drawn = checks.values_of(seed_of(seed))
    if drawn.ndim:
        raise NotImplementedError(NO_VMAP)
    return int(drawn)


def _windows(steps: int, average: Any, save_at: Any) -> tuple[Windows, Slots]:
    length = checks.whole_number("average", average, least=1)
    _, requested = step_numbers(steps, save_at)
    first = min((step for step in requested if step), default=0)
    if length > max(first, 1):
        name = "steps" if save_at is None else "the first step in save_at"
        raise ValueError(
            f"average={length} is more than {name}, {first}. Average over fewer steps, or run "
            "longer."
        )
    ends, slots = np.unique(np.array(requested, np.int64), return_inverse=True)
    return Windows(ends, length), 0 if save_at is None else slots.tolist()
