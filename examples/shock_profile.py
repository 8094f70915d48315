"""Fit omega, or nitrogen's rotational relaxation, to the density profile of a shock wave.

The table has x in upstream mean free paths, 16·μ/(5·ρ·√(2πkT/m)), and (ρ - ρ₁)/(ρ₂ - ρ₁). The
shock stands between two reservoirs. Nothing holds it in place, so each run's profile is moved onto
the data before it is compared: only its shape counts.

    python examples/shock_profile.py profile.txt --mach 1.7 --gas nitrogen --fit rotation
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save
from fitting import Unknown, fit
from matplotlib.figure import Figure
from profiles import add_table_arguments, read_table
from torch import Tensor, nn

import torch_dsmc as td

DATA, DATA_MACH = Path(__file__).parent / "data" / "shock_argon.csv", 3.0

# Upstream. The scaled profile does not depend on them, while vibration stays frozen.
DENSITY, TEMPERATURE, MEAN_FREE_PATH = 1e21, 300.0, 1e-3

GASES = {
    "argon": {"mass": 6.63e-26, "alpha": 1.4, "gamma": 5 / 3, "omega": 0.81},
    "nitrogen": {"mass": 4.65e-26, "alpha": 1.36, "gamma": 7 / 5, "omega": 0.74},
}


class Shock(nn.Module):
    """Lengths are in upstream mean free paths. `thickness` is a guess, which sizes the run."""

    def __init__(
        self, gas: str, mach: float, thickness: float, omega: float, rotation: float
    ) -> None:
        super().__init__()
        self.mass, self.alpha, self.gamma, _ = GASES[gas].values()
        self.mach, self.thickness = mach, thickness
        self.omega = nn.Parameter(torch.tensor(omega), requires_grad=False)
        self.rotation = td.Rotation(rotation) if gas == "nitrogen" else None
        self.thermal_speed = math.sqrt(td.BOLTZMANN * TEMPERATURE / self.mass)
        self.speed = mach * math.sqrt(self.gamma) * self.thermal_speed
        self.compression = (self.gamma + 1) / (self.gamma - 1 + 2 / mach**2)

    def gas(self) -> td.VSS:
        """The diameter follows omega, so that the upstream viscosity and the unit of x stay."""
        wanted = 5 / 16 * math.sqrt(2 * math.pi) * self.mass * DENSITY * self.thermal_speed
        trial = td.VSS(self.mass, 4e-10, self.omega, TEMPERATURE, self.alpha)
        diameter = 4e-10 * (trial.viscosity(TEMPERATURE) / (wanted * MEAN_FREE_PATH)).sqrt()
        numbers = self.mass, diameter, self.omega, TEMPERATURE, self.alpha
        return td.Molecule(*numbers, rotation=self.rotation) if self.rotation else td.VSS(*numbers)

    def state(self, progress: Tensor) -> td.GasState:
        """It carries the upstream fluxes of mass and enthalpy; at 1 it is the downstream gas."""
        ratio = 1 + (self.compression - 1) * progress
        heating = 1 + (self.gamma - 1) / 2 * self.mach**2 * (1 - ratio**-2)
        velocity = (self.speed / ratio)[..., None] * torch.tensor([1.0, 0, 0])
        return td.GasState(DENSITY * ratio, TEMPERATURE * heating, velocity)

    def forward(self, moves: float, coarseness: float = 1.0) -> tuple[Tensor, Tensor]:
        """x and the scaled density, from about so many particles times steps."""
        length, cell = 8 * self.thickness, coarseness * 0.5 / self.compression
        grid = td.Grid([length * MEAN_FREE_PATH], [math.ceil(length / cell)])
        dt = cell * MEAN_FREE_PATH / self.speed
        ends = {"x-": self.state(torch.tensor(0.0)), "x+": self.state(torch.tensor(1.0))}
        flow = td.Flow(self.gas(), grid, dt=dt, boundaries=ends)
        x = grid.centres() / MEAN_FREE_PATH - length / 2
        # A long window would blur the wandering shock, so the work goes into particles instead.
        window = math.ceil(10 * self.thickness / (cell * (1 - 1 / self.compression)))
        start = flow.fill(self.state((4 * x / self.thickness).sigmoid()), int(moves / 2 / window))
        run = flow(start, steps=2 * window, average=window)
        return x.double(), (run.density.double() / DENSITY - 1) / (self.compression - 1)


def interpolate(x: Tensor, y: Tensor, at: Tensor, width: float) -> Tensor:
    """A local cubic fit, which smooths noise without widening the shock; level beyond the ends."""
    offset = (x - at.clamp(x[0], x[-1])[:, None]) / width
    powers = offset[..., None] ** torch.arange(4)
    weighted = (powers * torch.exp(-(offset**2) / 2)[..., None]).mT
    return torch.linalg.solve(weighted @ powers, weighted @ y)[:, 0]


def aligned(x: Tensor, y: Tensor, at: Tensor, measured: Tensor, weight: Tensor) -> Tensor:
    """The profile at the data's positions, after the shift that suits them best."""
    width = float(max((x[-1] - x[0]) / 80, x[1] - x[0]))
    shift = crossing(x, y.detach(), 0.5) - crossing(at, measured, 0.5)
    for _ in range(4):  # Gauss-Newton steps; the last one carries the shift's gradient.
        places = at + shift.detach()
        before, here, after = (interpolate(x, y, places + k * width, width) for k in (-0.5, 0, 0.5))
        slope = (after - before).detach() / width
        step = (weight * slope * (measured - here)).sum() / (weight * slope**2).sum()
        shift = shift + step
    return here + step * slope


def crossing(x: Tensor, y: Tensor, level: float) -> Tensor:
    """Where a rising, noisy profile passes a level."""
    low, high = torch.minimum(y[:-1], y[1:]), torch.maximum(y[:-1], y[1:])
    return x[0] + (x.diff() * ((level - low) / (high - low + 1e-12)).clamp(0, 1)).sum()


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, Tensor]:
    parser = parser_for(__doc__)
    add_table_arguments(parser, "x", "the density")
    parser.add_argument("--mach", type=float, help="upstream; needed with a table")
    parser.add_argument("--gas", choices=GASES, default="argon")
    parser.add_argument("--fit", choices=("omega", "rotation"), default="omega")
    parser.add_argument("--omega", type=float, help="held, or the first guess")
    parser.add_argument("--rotation", type=float, default=0.2, help="its probability, the same")
    args = parser.parse_args(argv)
    if args.table is None and (args.mach or args.gas != "argon"):
        parser.error(f"the computed data are of argon at Mach {DATA_MACH:g}; pass your own table")
    args.mach = args.mach if args.table else DATA_MACH
    if args.mach is None or not 1 < args.mach < math.inf:
        parser.error(f"a table needs its --mach, above 1; got {args.mach}")
    if args.fit == "rotation" and args.gas != "nitrogen":
        parser.error("--fit rotation needs --gas nitrogen")
    if args.omega is None:
        args.omega = 0.6 if args.fit == "omega" else GASES[args.gas]["omega"]
    if not (0.5 <= args.omega <= 1.2 and 0 < args.rotation <= 1):
        parser.error("--omega must be from 0.5 to 1.2, and --rotation above 0 and at most 1")
    table = read_table(parser, args.table or DATA, args.columns)
    table = table[:, table[0].argsort()]
    first, last = table[1, [0, -1]].tolist()
    if first > last:  # The gas comes from the right.
        table, first, last = table.flip(1), last, first
        table[0] *= -1
    if not (-0.2 < first < 0.25 and 0.75 < last < 1.2 and table.shape[1] > 3):
        problem = f"the density goes from {first:g} to {last:g} in {table.shape[1]} rows"
        parser.exit(2, f"error: {problem}. Give 4 or more, and scale it to go from 0 to 1.\n")
    rise = float(crossing(table[0], table[1], 0.75) - crossing(table[0], table[1], 0.25))
    args.thickness = rise * 2 / math.log(3)  # over the steepest slope, if it were a tanh
    if not 1 < args.thickness < 100:
        parser.exit(2, f"error: the shock is {args.thickness:.2g} thick. Give x in free paths.\n")
    return args, table


def main(argv: list[str] | None = None) -> td.Estimate:
    args, (x, measured, *errors) = parse(argv)
    moves, coarseness, repeats = (4e6, 1.6, 6) if args.quick else (5e7, 1.0, 24)
    folder = output_folder(args, "shock_profile")
    torch.manual_seed(args.seed)

    shock = Shock(args.gas, args.mach, args.thickness, args.omega, args.rotation)
    error = errors[0] if errors else torch.full_like(x, 0.01)

    def predict() -> Tensor:
        centres, density = shock(moves, coarseness)
        return aligned(centres, density, x, measured, error**-2)

    first_guess = predict()
    if shock.rotation and args.fit == "rotation":
        unknown = Unknown(shock.rotation.learn("probability").log_probability, high=0.0)
    else:
        unknown = Unknown(shock.omega.requires_grad_(), scale=0.5, low=0.5, high=1.2)
    result = fit(
        predict, measured, [unknown], error=error, rescale=not errors, iterations=2, repeats=repeats
    )

    gas = shock.gas()
    if isinstance(gas, td.Molecule) and args.fit == "rotation":
        name, estimate = "probability", result.estimate(unknown.tensor.exp())
        print(f"collision number = {result.estimate(gas.collision_number('rotation'))}")
    else:
        name, estimate = "omega", result.estimate(shock.omega)
    print(f"{name} = {estimate}")
    misfit = (result.prediction - measured).square().mean().sqrt()
    print(f"The data scatter about the fit by {misfit:.2%} of the jump in density.")
    label = f"{name} {estimate.value:.3f} ± {estimate.error:.3f}"
    figure = plot(x, measured, {"first guess": first_guess, label: result.prediction})
    figure.suptitle(f"{args.gas.capitalize()} at Mach {args.mach:g}")
    save(figure, folder / "shock_profile.png")
    return estimate


def plot(x: Tensor, measured: Tensor, curves: dict[str, Tensor]) -> Figure:
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(6, 5), height_ratios=(3, 1), layout="constrained"
    )
    top.plot(x, measured, "o", fillstyle="none", label="data")
    bottom.axhline(0, color="C0", linewidth=0.5)
    for style, (label, density) in zip(("k:", "k-"), curves.items(), strict=True):
        top.plot(x, density, style, linewidth=1, label=label)
        bottom.plot(x, density - measured, style, linewidth=1)
    top.set(ylabel="(ρ − ρ₁) / (ρ₂ − ρ₁)")
    bottom.set(xlabel="x, in upstream mean free paths", ylabel="less the data")
    top.legend()
    return figure


if __name__ == "__main__":
    main()
