"""Fit the scattering length of an ultracold gas to its rethermalisation, with error bars.

Identical bosons collide with the cross-section 8πa²/(1 + k²a²), where ħk is their relative
momentum. A uniform gas that was heated along two axes evens out at a rate that tells |a|.

The CSV file holds times, at any spacing, and three temperatures. The first row is the start.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from common import output_folder, parser_for, save
from fitting import fit
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_dsmc as td

DATA = Path(__file__).parent / "data" / "ultracold.csv"
HBAR = 1.054571817e-34  # J s
BOHR = 5.29177211e-11  # m
RUBIDIUM_87 = 1.44316e-25  # kg


class SWave(nn.Module):
    """The cross-section times the relative speed. `length` starts in Bohr radii."""

    def __init__(self, mass: float, length: float) -> None:
        super().__init__()
        self.mass = mass
        self.log_length = nn.Parameter(torch.tensor(math.log(length), dtype=torch.float64))

    def forward(self, speed: Tensor) -> Tensor:
        length, wave_number = BOHR * self.log_length.exp(), self.mass / (2 * HBAR) * speed
        return speed * 8 * math.pi * length**2 / (1 + (wave_number * length) ** 2)


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, td.RelaxationCurve]:
    parser = parser_for(__doc__)
    parser.add_argument("curve", nargs="?", type=Path, default=DATA, help="default: computed data")
    parser.add_argument("--density", type=float, help="1/m^3 (default: as stated in the file)")
    parser.add_argument("--mass", type=float, default=RUBIDIUM_87, help="kg (default: Rb-87's)")
    parser.add_argument("--guess", type=float, default=60.0, help="of a, in Bohr radii")
    parser.add_argument(
        "--compute", type=float, metavar="A", help="fit new noisy data of Rb-87, with this a"
    )
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    try:
        for name in ("density", "mass", "guess", "compute"):
            if (value := getattr(args, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"--{name} must be positive, got {value:g}.")
        if args.compute is not None:
            args.out = output_folder(args, "ultracold")
            args.curve = args.out / "ultracold.csv"
            compute_data(args.curve, args.compute, 20_000 if args.quick else 500_000)
        curve = td.read_curve(args.curve)
        if len(curve.species) > 1:
            raise ValueError(f"{args.curve} has the species {curve.species}; this fits one gas.")
        args.density = args.density or curve.density
        if args.density is None:
            raise ValueError(f"{args.curve} does not state its number density. Pass --density.")
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    return args, curve


def compute_data(path: Path, length: float, particles: int) -> None:
    """With the function itself, not its table."""
    milliseconds = torch.tensor([0, 2, 5, 7, 12, 16, 23, 29, 38, 50, 61, 80, 105, 140]).double()
    start = td.Maxwellian((45e-6, 45e-6, 15e-6), mass=RUBIDIUM_87, moment_matching=True)
    kernel = td.SeparableKernel(SWave(RUBIDIUM_87, length))
    with torch.no_grad():
        v = td.dsmc(start(particles), kernel, density=1e18, dt=1e-4, times=milliseconds / 1000)
    kelvin = td.temperature(v, RUBIDIUM_87) * (1 + 0.02 * torch.randn(len(v), 3))
    lines = [
        f"# Computed, not measured: examples/ultracold.py --compute {length:g}",
        f"# Rubidium-87 with a = {length:g} Bohr radii. Each temperature has 2 % of added noise.",
        "# Number density 1e18 m^-3",
        "t_ms,Tx_K,Ty_K,Tz_K",
    ]
    for time, row in zip(milliseconds.tolist(), kelvin.tolist(), strict=True):
        lines.append(f"{time:g}," + ",".join(f"{value:.3e}" for value in row))
    path.write_text("\n".join(lines) + "\n")


def main(argv: list[str] | None = None) -> td.Estimate:
    args, curve = parse(argv)
    particles, per_step = (10_000, 0.06) if args.quick else (100_000, 0.02)
    folder = output_folder(args, "ultracold")
    times, measured = curve.time - curve.time[0], curve.temperature[:, 0]

    mean = float(measured.mean())
    thermal_speed = math.sqrt(4 * td.BOLTZMANN * mean / args.mass)
    law = SWave(args.mass, args.guess)
    gas = td.SeparableKernel(law).tabulate(thermal_speed / 100, 10 * thermal_speed, mass=args.mass)
    # The first row is as noisy as the others, so the initial temperatures are fitted too.
    start = td.Maxwellian(measured[0].float(), mass=args.mass, moment_matching=True)

    def simulate(times: Tensor = times) -> Tensor:
        dt = per_step / gas.collision_frequency(mean, args.density).item()
        v = td.dsmc(start(particles), gas, density=args.density, dt=dt, times=times)
        return td.temperature(v, args.mass)

    dense = torch.linspace(0, float(times[-1]), 60)
    with torch.no_grad():
        first_guess = simulate(dense)
    unknowns = [law.log_length, start.log_temperature]
    result = fit(simulate, measured, unknowns, error=measured, rescale=True)
    length = result.estimate(law.log_length.exp())
    print(f"|a| = {length} Bohr radii, at the stated density")
    print(f"The data scatter by {result.scatter:.1%}; the table's error is {gas.error():.3%}")
    with torch.no_grad():
        figure = plot(times, measured, result.scatter, dense, first_guess, simulate(dense))
    figure.suptitle(f"$|a|$ = {length.value:.1f} ± {length.error:.1f} Bohr radii")
    save(figure, folder / "ultracold.png")
    return length


def plot(
    times: Tensor, measured: Tensor, scatter: float, dense: Tensor, before: Tensor, after: Tensor
) -> Figure:
    figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for axis, name in enumerate("xyz"):
        values = 1e6 * measured[:, axis]
        panel.errorbar(
            1e3 * times, values, scatter * values, fmt="o^s"[axis], mfc="none", label=f"$T_{name}$"
        )
    panel.plot(1e3 * dense, 1e6 * before, ":", color="0.5")[0].set_label("first guess")
    panel.plot(1e3 * dense, 1e6 * after, "k-", linewidth=1)[0].set_label("fit")
    panel.set(xlabel="time (ms)", ylabel="temperature (µK)")
    panel.legend()
    return figure


if __name__ == "__main__":
    main()
