"""Fit a wall's accommodation to the flow rates of a plane channel over a range of Kn.

The table has Kn = 1/(√2·π·d²·n·L) for the gap L, and the flow rate Q: the mean velocity over
√(2kT/m)·L·|dp/dx|/p. The gas is hard spheres, and a uniform force stands for the pressure gradient.

    python examples/channel_flow.py rates.csv --columns Kn Q Q_error --wall cercignani-lampis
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
from torch import Tensor

import torch_dsmc as td

DATA = Path(__file__).parent / "data" / "channel_rates.csv"

# Over √(kT/m). A faster flow is less noisy, but heats the gas and leaves the linear range.
MEAN_SPEED = 0.2


def flow_rate(knudsen: float, wall: td.Wall | td.CercignaniLampis, particles: int) -> Tensor:
    """In units where the gap, the density and kT/m are 1."""
    gas = td.PowerLaw(beta=1.0, epsilon=math.sqrt(2) * knudsen)
    collision_time = 1 / float(gas.collision_frequency(1.0, 1.0))
    braking_time = 1.5 + 0.11 / knudsen  # roughly the mean velocity over the force
    # A molecule that flies along the walls must not gain much before it collides.
    force = min(MEAN_SPEED / braking_time, 0.25 / collision_time)
    dt = min(0.3 * collision_time, 0.15)
    grid = td.Grid([1.0], [max(math.ceil(4 / knudsen), 10)])
    flow = td.Flow(
        gas, grid, dt=dt, boundaries={"x-": wall, "x+": wall}, acceleration=(0, force, 0)
    )

    lead_in = math.ceil(6 * max(braking_time, 0.5 * collision_time) / dt)
    window = max(2 * lead_in, particles // 2)
    start = td.GasState(1.0, 1.0, velocity=(0, force * braking_time, 0))
    run = flow(flow.fill(start, particles), steps=lead_in + window, average=window)
    return (run.density * run.velocity[:, 1]).mean() / (math.sqrt(2) * force)


class Curve:
    """Q at any Kn in the data's range, from runs at a few: log Q is smooth in log Kn."""

    def __init__(self, knudsen: Tensor, per_decade: float) -> None:
        low, high = knudsen.log().aminmax()
        self.middle, self.half = (low + high) / 2, (high - low) / 2 + 1e-9
        count = min(2 + round(per_decade * float(high - low) / math.log(10)), len(knudsen.unique()))
        chebyshev = torch.cos(math.pi * (torch.arange(count).double() + 0.5) / count)
        self.nodes = (self.middle + self.half * chebyshev).exp()

    def _powers(self, knudsen: Tensor) -> Tensor:
        scaled = (knudsen.log() - self.middle) / self.half
        return scaled[:, None] ** torch.arange(len(self.nodes))

    def __call__(
        self, knudsen: Tensor, wall: td.Wall | td.CercignaniLampis, particles: int
    ) -> Tensor:
        rates = torch.stack([flow_rate(node, wall, particles) for node in self.nodes.tolist()])
        coefficients = torch.linalg.solve(self._powers(self.nodes), rates.double().log())
        return (self._powers(knudsen) @ coefficients).exp()


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, Tensor]:
    parser = parser_for(__doc__)
    add_table_arguments(parser, "Kn", "Q")
    parser.add_argument("--wall", choices=("maxwell", "cercignani-lampis"), default="maxwell")
    parser.add_argument(
        "--range",
        nargs=2,
        type=float,
        default=(0.03, 10.0),
        metavar=("LOW", "HIGH"),
        help="of the Kn to use; lower ones are slow, and at higher ones the side walls matter",
    )
    args = parser.parse_args(argv)
    table = read_table(parser, args.table or DATA, args.columns)
    if (table <= 0).any():
        parser.exit(2, f"error: Kn and Q must be above 0, got {table.min():g}.\n")
    used = (table[0] >= args.range[0]) & (table[0] <= args.range[1])
    print(f"Using the {used.sum()} of {len(used)} rows with Kn in --range", *args.range)
    if used.sum() < 3:
        parser.exit(2, "error: a fit needs 3 rows. Widen --range, or check --columns.\n")
    return args, table[:, used]


def main(argv: list[str] | None = None) -> dict[str, td.Estimate]:
    args, (knudsen, measured, *errors) = parse(argv)
    particles, per_decade, repeats = (1500, 1, 4) if args.quick else (4000, 1.6, 12)
    folder, curve = output_folder(args, "channel_flow"), Curve(knudsen, per_decade)
    torch.manual_seed(args.seed)

    wall: td.Wall | td.CercignaniLampis
    if args.wall == "maxwell":
        wall, limits = td.Wall(1.0), {"accommodation": 1.0}
    else:
        wall, limits = td.CercignaniLampis(1.0, normal=0.8), {"tangential": 2.0, "normal": 1.0}
    wall.learn(*limits)
    result = fit(
        lambda: curve(knudsen, wall, particles),
        measured,
        [Unknown(getattr(wall, name), 0.4, 0.05, high) for name, high in limits.items()],
        error=errors[0] if errors else 0.01 * measured,
        rescale=not errors,
        iterations=3,
        repeats=repeats,
    )
    estimates = {name: result.estimate(getattr(wall, name)) for name in limits}
    for name, estimate in estimates.items():
        print(f"{name} = {estimate}")
    misfit = (result.prediction / measured - 1).square().mean().sqrt()
    print(f"The data scatter about the fit by {misfit:.1%}.")

    diffuse = torch.stack([curve(knudsen, td.Wall(1.0), particles) for _ in range(repeats // 4)])
    label = ", ".join(f"{name} {e.value:.3f} ± {e.error:.3f}" for name, e in estimates.items())
    curves = {"diffuse walls": diffuse.mean(0), label: result.prediction}
    save(plot(knudsen, measured, errors, curves), folder / "channel_flow.png")
    return estimates


def plot(
    knudsen: Tensor, measured: Tensor, errors: list[Tensor], curves: dict[str, Tensor]
) -> Figure:
    figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
    panel.errorbar(
        knudsen, measured, errors[0] if errors else None, fmt="o", fillstyle="none", label="data"
    )
    order = knudsen.argsort()
    for style, (label, rates) in zip(("k:", "k-"), curves.items(), strict=True):
        panel.plot(knudsen[order], rates[order], style, linewidth=1, label=label)
    panel.set(xscale="log", xlabel="Kn", ylabel="flow rate Q")
    panel.legend()
    return figure


if __name__ == "__main__":
    main()
