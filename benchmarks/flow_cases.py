"""The flows that are timed: a gas at rest between walls, in a box of 0.1 m."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from measure import Times
from torch import Tensor

import torch_dsmc as td

LENGTH, DENSITY = 0.1, 1e20


class Plate(NamedTuple):
    temperature: float
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)
    accommodation: float = 1.0


def argon() -> td.VSS:
    return td.VSS(6.63e-26, 4.11e-10, omega=0.81, alpha=1.4)


def nitrogen() -> td.VSS:
    rotation, vibration = td.Rotation(0.2), td.Vibration(3371.0, 0.02)
    return td.Molecule(4.65e-26, 4.11e-10, 0.74, alpha=1.36, rotation=rotation, vibration=vibration)


@dataclass(frozen=True)
class FlowCase:
    name: str
    gas: Callable[[], td.VSS]
    temperature: float
    cells: tuple[int, ...]
    dt: float
    plates: dict[str, Plate]
    particles: int = 20_000
    steps: int = 1000

    def flow(self) -> td.Flow:
        walls = {face: td.Wall(*plate) for face, plate in self.plates.items()}
        grid = td.Grid([LENGTH] * len(self.cells), self.cells)
        return td.Flow(self.gas(), grid, dt=self.dt, boundaries=walls)

    def start(self, flow: td.Flow) -> td.Particles:
        return flow.fill(td.GasState(DENSITY, self.temperature), self.particles)

    def nanoseconds(self, seconds: float) -> float:
        """For each particle and step."""
        return 1e9 * seconds / (self.particles * self.steps)

    def __str__(self) -> str:
        cells = " × ".join(map(str, self.cells))
        return f"{self.name}: {self.particles:,} particles, {cells} cells, dt = {self.dt:g} s"


SLAB = FlowCase(
    "Argon slab",
    argon,
    temperature=450.0,
    cells=(40,),
    dt=2e-6,
    plates={"x-": Plate(300.0, accommodation=0.8), "x+": Plate(600.0, (0.0, 400.0, 0.0))},
)
CAVITY = FlowCase(
    "Argon cavity",
    argon,
    temperature=300.0,
    cells=(32, 32),
    dt=3e-6,
    plates=dict.fromkeys(("x-", "x+", "y-"), Plate(300.0)) | {"y+": Plate(300.0, (400.0, 0, 0))},
)
# dt shrinks with the cells, so a particle still crosses about a quarter of one in a step.
LARGE_CAVITY = replace(
    CAVITY, name="Large cavity", cells=(200, 200), dt=5e-7, particles=1_000_000, steps=40
)
NITROGEN_SLAB = FlowCase(
    "Nitrogen slab",
    nitrogen,
    temperature=1200.0,
    cells=(40,),
    dt=1e-6,
    plates={"x-": Plate(600.0), "x+": Plate(2000.0)},
)
CASES = {"slab": SLAB, "cavity": CAVITY, "large": LARGE_CAVITY, "nitrogen": NITROGEN_SLAB}


def wall_loss(run: td.FlowResult) -> Tensor:
    return run.walls["x+"].energy_flux.mean()


def field_loss(run: td.FlowResult) -> Tensor:
    return run.temperature.square().mean()


def learn_five(flow: td.Flow) -> td.Flow:
    """The gas's diameter and omega, two walls' temperatures, and an accommodation or alpha."""
    first, second, *_ = cast(Iterable[td.Wall], flow.boundaries.values())
    flow.kernel.learn("diameter", "omega")
    first.learn("temperature")
    second.learn("temperature")
    if first.accommodation < 1:
        first.learn("accommodation")
    else:  # At 1, its gradient is a special case, and has no central difference.
        flow.kernel.learn("alpha")
    return flow


def clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


@dataclass
class Timed:
    """One run whose second half is averaged, and one backward pass if there is a loss."""

    case: FlowCase
    loss: Callable[[td.FlowResult], Tensor] | None = None
    threads: int = 1
    backend: str = "auto"
    device: str = "cpu"

    def __call__(self) -> Times:
        torch.set_num_threads(self.threads)
        flow, steps, device = self.case.flow(), self.case.steps, torch.device(self.device)
        flow = (learn_five(flow) if self.loss else flow).to(device)
        start = self.case.start(flow)
        began = clock(device)
        run = flow(start, steps=steps, average=steps // 2, backend=self.backend)
        middle = clock(device)
        if self.loss:
            self.loss(run).backward()
        return Times(middle - began, clock(device) - middle)
