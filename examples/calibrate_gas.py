"""Fit a gas's VSS diameter and omega to relaxation curves, and write them for SPARTA.

Each CSV file holds one experiment: the time and three temperatures of a gas at rest that starts
as a Gaussian. omega needs experiments at different temperatures.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save, say_how_to_open_tensorboard
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torch_dsmc as td

DATA = Path(__file__).parent / "data"
SAVED_STATES = 20


class Experiment:
    def __init__(self, path: Path, density: float | None) -> None:
        curve = td.read_curve(path)
        if len(curve.species) > 1:
            raise ValueError(f"{path} has the species {curve.species}; this example fits one gas.")
        stated = curve.density if density is None else density
        if stated is None:
            raise ValueError(f"{path} does not state its number density. Pass --density, in 1/m^3.")
        self.name, self.species, self.density = path.stem, curve.species[0], stated
        self.time = (curve.time - curve.time[0]).float()
        self.temperature = curve.temperature[:, 0].float()

    def simulate(self, gas: td.VSS, particles: int, collisions_per_step: float) -> Tensor:
        """The temperatures at the measured times."""
        start, duration = self.temperature[0], float(self.time[-1])
        collisions = duration * gas.collision_frequency(start.mean(), self.density).item()
        stride = math.ceil(collisions / collisions_per_step / SAVED_STATES)
        steps = stride * SAVED_STATES
        v0 = td.Maxwellian(start, mass=gas.mass, moment_matching=True)(particles).detach()
        saved = range(0, steps + 1, stride)
        v = td.dsmc(v0, gas, density=self.density, dt=duration / steps, steps=steps, save_at=saved)
        curve = td.temperature(v, gas.mass)
        position = self.time / duration * SAVED_STATES
        row = position.long().clamp_max(SAVED_STATES - 1)
        return curve[row].lerp(curve[row + 1], (position - row)[:, None])

    def misfit(self, simulated: Tensor) -> Tensor:
        return ((simulated - self.temperature) / self.temperature.mean()).square().mean()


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
    args = parser.parse_args(argv)
    try:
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
    particles, iterations, per_step = (5000, 70, 0.05) if args.quick else (100_000, 200, 0.01)
    folder = output_folder(args, "calibrate_gas")
    torch.manual_seed(args.seed)

    def simulate() -> list[Tensor]:
        return [experiment.simulate(gas, particles, per_step) for experiment in experiments]

    first_guess = simulate()
    means = [float(experiment.temperature.mean()) for experiment in experiments]
    gas.learn("diameter")
    if max(means) > 1.2 * min(means):
        gas.learn("omega")
    else:
        print(f"The curves share one temperature, so omega stays at --omega {gas.omega}.")
    optimiser = torch.optim.Adam(gas.parameters(), lr=0.04, betas=(0.85, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    with SummaryWriter(folder) as writer:
        for iteration in (bar := trange(iterations, desc="Calibrating")):
            optimiser.zero_grad()
            loss = torch.stack(list(map(Experiment.misfit, experiments, simulate()))).mean()
            loss.backward()
            optimiser.step()
            schedule.step()
            with torch.no_grad():
                if isinstance(gas.omega, Tensor):
                    gas.omega.clamp_(0, 1)
                diameter, omega = float(gas.diameter), float(gas.omega)
            writer.add_scalar("fit/rms_misfit_percent", 100 * loss.item() ** 0.5, iteration)
            writer.add_scalar("fit/diameter_angstrom", 1e10 * diameter, iteration)
            writer.add_scalar("fit/omega", omega, iteration)
            bar.set_postfix(diameter=f"{diameter:.4g}", omega=f"{omega:.3f}", refresh=False)
        with torch.no_grad():
            figure = plot(experiments, first_guess, simulate())
        save(figure, folder / "fit.png")
        writer.add_figure("fit", figure)

    td.write_sparta(gas, folder / f"{args.name}.vss", name=args.name)
    print(f"Wrote {folder / f'{args.name}.vss'}: diameter = {diameter:.4g} m, omega = {omega:.3f}")
    say_how_to_open_tensorboard(folder)
    return gas


def plot(experiments: list[Experiment], first_guess: list[Tensor], fit: list[Tensor]) -> Figure:
    count = len(experiments)
    figure, panels = plt.subplots(
        1, count, figsize=(5 * count, 3.6), squeeze=False, layout="constrained"
    )
    for panel, experiment, before, after in zip(
        panels[0], experiments, first_guess, fit, strict=True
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
