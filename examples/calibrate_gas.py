"""Fit a gas's VSS diameter and omega to relaxation curves, and write them for SPARTA.

Each CSV file holds one experiment: the time and three temperatures of a gas at rest that starts
as a Gaussian. omega needs experiments at different temperatures.

The error bars are one standard deviation. They hold the solver's noise and the data's errors,
which are taken to be independent from row to row.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save, say_how_to_open_tensorboard
from fitting import Unknown, fit
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torch_dsmc as td

DATA = Path(__file__).parent / "data"
SAVED_STATES = 20  # A curve of more than twice as many rows is interpolated.


class Experiment:
    def __init__(self, path: Path, density: float | None) -> None:
        curve = td.read_curve(path)
        if len(curve.species) > 1:
            raise ValueError(f"{path} has the species {curve.species}; this example fits one gas.")
        stated = curve.density if density is None else density
        if stated is None:
            raise ValueError(f"{path} does not state its number density. Pass --density, in 1/m^3.")
        self.name, self.species, self.density = path.stem, curve.species[0], stated
        self.time = curve.time - curve.time[0]
        self.temperature = curve.temperature[:, 0].float()
        # The first row has errors like any other, so the start is fitted too.
        self.log_start = self.temperature[0].log().requires_grad_()

    def simulate(self, gas: td.VSS, particles: int, collisions_per_step: float) -> Tensor:
        """The temperatures at the measured times."""
        frequency = gas.collision_frequency(self.temperature.mean(), self.density).item()
        v0 = td.Maxwellian(self.log_start.exp(), mass=gas.mass, moment_matching=True)(particles)
        times, dt = self.time, collisions_per_step / frequency
        if len(times) > 2 * SAVED_STATES:
            even = times[-1] * torch.linspace(0, 1, SAVED_STATES, dtype=times.dtype)
            times = torch.cat([times[:: len(times) // SAVED_STATES], even]).unique()
        curve = td.temperature(td.dsmc(v0, gas, density=self.density, dt=dt, times=times), gas.mass)
        before = torch.searchsorted(times, self.time).clamp_min(1) - 1
        share = (self.time - times[before]) / times.diff()[before]
        return curve[before].lerp(curve[before + 1], share[:, None].float())


def calibrate(
    gas: td.VSS,
    experiments: list[Experiment],
    particles: int,
    collisions_per_step: float,
    percent: float | None = None,
    on_iteration: Callable[[int, float], None] | None = None,
) -> td.ErrorBars:
    """Fit the learned numbers of `gas`. Without the data's error in `percent`, use the scatter."""

    def predict() -> Tensor:
        curves = [each.simulate(gas, particles, collisions_per_step) for each in experiments]
        return torch.cat(curves)

    measured = torch.cat([each.temperature for each in experiments])
    sizes = [each.temperature.mean().expand_as(each.temperature) for each in experiments]
    unknowns = [
        Unknown(number, low=0, high=1.5) if name == "omega" else Unknown(number)
        for name, number in gas.named_parameters()
    ]
    return fit(
        predict,
        measured,
        [*unknowns, *(each.log_start for each in experiments)],
        error=torch.cat(sizes) * (percent or 1) / 100,
        repeats=32,
        rescale=percent is None,
        on_iteration=on_iteration,
        progress=on_iteration is not None,
    )


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[Experiment], td.VSS]:
    parser = parser_for(__doc__)
    argon = [DATA / "argon_cold.csv", DATA / "argon_hot.csv"]
    parser.add_argument("curves", nargs="*", type=Path, default=argon, help="default: two of argon")
    parser.add_argument("--density", type=float, help="1/m^3 (default: as stated in each file)")
    parser.add_argument("--name", default="Ar", help="the species' ID (default: Ar)")
    parser.add_argument("--mass", type=float, help="kg (default: argon's)")
    parser.add_argument("--alpha", type=float, default=1.4, help="held fixed (default: 1.4)")
    parser.add_argument("--diameter", type=float, default=5.34e-10, help="the first guess, in m")
    parser.add_argument("--omega", type=float, default=0.567, help="the first guess")
    parser.add_argument("--error", type=float, help="of the data, in %% (default: their scatter)")
    args = parser.parse_args(argv)
    try:
        if args.error is not None and not args.error > 0:
            raise ValueError(f"--error must be above 0, got {args.error:g}.")
        experiments = [Experiment(path, args.density) for path in args.curves]
        for path, experiment in zip(args.curves, experiments, strict=True):
            if experiment.species.lower() not in ("", args.name.lower()):
                raise ValueError(f"{path} is of {experiment.species}. Pass its --name and --mass.")
        if args.mass is None and args.name != "Ar":
            raise ValueError(f"Pass the --mass of {args.name}, in kg.")
        gas = td.VSS(args.mass or 6.63e-26, args.diameter, args.omega, alpha=args.alpha)
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    return args, experiments, gas


def main(argv: list[str] | None = None) -> td.VSS:
    args, experiments, gas = parse(argv)
    # Forward Euler overstates a rate by a quarter of the collisions per step, or less.
    particles, per_step = (20_000, 0.03) if args.quick else (200_000, 0.004)
    folder = output_folder(args, "calibrate_gas")
    torch.manual_seed(args.seed)

    with torch.no_grad():
        first_guess = [each.simulate(gas, particles, per_step) for each in experiments]
    means = [float(experiment.temperature.mean()) for experiment in experiments]
    gas.learn("diameter")
    if max(means) > 1.2 * min(means):
        gas.learn("omega")
    else:
        print(f"The curves share one temperature, so omega stays at --omega {gas.omega}.")

    with SummaryWriter(folder) as writer:

        @torch.no_grad()
        def log(iteration: int, misfit: float) -> None:
            writer.add_scalar("fit/rms_misfit_percent", misfit * (args.error or 1), iteration)
            writer.add_scalar("fit/diameter_angstrom", 1e10 * float(gas.diameter), iteration)
            writer.add_scalar("fit/omega", float(gas.omega), iteration)

        result = calibrate(gas, experiments, particles, per_step, args.error, log)
        fitted = result.prediction.split([len(each.time) for each in experiments])
        figure = plot(experiments, first_guess, list(fitted))
        save(figure, folder / "fit.png")
        writer.add_figure("fit", figure)

    for name, number in (("diameter (m)", gas.diameter), ("omega", gas.omega)):
        if isinstance(number, Tensor):
            print(f"{name} = {result.estimate(number)}")
    if result.scatter:
        print(f"The data scatter about the fit by {result.scatter * (args.error or 1):.2g} %.")
    td.write_sparta(gas, folder / f"{args.name}.vss", name=args.name)
    print(f"Wrote {folder / f'{args.name}.vss'}")
    say_how_to_open_tensorboard(folder)
    return gas


def plot(experiments: list[Experiment], first_guess: list[Tensor], fitted: list[Tensor]) -> Figure:
    count = len(experiments)
    figure, panels = plt.subplots(
        1, count, figsize=(5 * count, 3.6), squeeze=False, layout="constrained"
    )
    for panel, experiment, before, after in zip(
        panels[0], experiments, first_guess, fitted, strict=True
    ):
        time = 1e6 * experiment.time
        for axis, name in enumerate("xyz"):
            panel.plot(
                time,
                experiment.temperature[:, axis],
                "o+s"[axis],
                fillstyle="none",
                label=f"$T_{name}$, data",
            )
        panel.plot(time, before, ":", color="0.5")[0].set_label("first guess")
        panel.plot(time, after, "k-", linewidth=1)[0].set_label("fit")
        panel.set(xlabel="time (µs)", ylabel="temperature (K)", title=experiment.name)
        panel.legend()
    return figure


if __name__ == "__main__":
    main()
