"""Fit the exchange probabilities of a molecule to heat baths, and write them for SPARTA.

Each CSV file holds one bath at rest: the time, and the translational, rotational and vibrational
temperatures. The error bars are one standard deviation. They hold the solver's noise and the
data's errors, which are taken to be independent from row to row.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from common import column, output_folder, parser_for, save
from fitting import Unknown, fit
from matplotlib.figure import Figure
from torch import Tensor

import torch_dsmc as td

DATA = Path(__file__).parent / "data"
MODES = ("rotation", "vibration")
MOST_STEPS = 100_000


class Bath:
    def __init__(self, path: Path, args: argparse.Namespace) -> None:
        curve = td.read_curve(path, time=args.time, temperature=args.columns)
        density = curve.density if args.density is None else args.density
        if density is None:
            raise ValueError(f"{path} does not state its number density. Pass --density, in 1/m^3.")
        if not curve.temperature.min() > 0:
            raise ValueError(f"{path} has a temperature of 0. Give each mode its start, in K.")
        self.name, self.density = path.stem, density
        self.time, self.temperature = curve.time - curve.time[0], curve.temperature[:, 0].float()
        # The first row has errors like any other, so a careful run fits the start too.
        self.log_start = self.temperature[0].log().requires_grad_(not args.quick)

    def steps(self, gas: td.Molecule, collisions_per_step: float) -> int:
        frequency = gas.collision_frequency(self.temperature[:, 0].max(), self.density)
        return math.ceil(self.time[-1] * frequency / collisions_per_step)

    def simulate(self, gas: td.Molecule, particles: int, collisions_per_step: float) -> Tensor:
        """The three temperatures at the measured times, interpolated between steps."""
        steps = self.steps(gas, collisions_per_step)
        place = self.time / self.time[-1] * steps
        before = place.long().clamp_max(steps - 1)
        flow = td.Flow(gas, td.Grid(), dt=float(self.time[-1]) / steps)
        translational, rotational, vibrational = self.log_start.exp()
        state = td.GasState(self.density, translational, 0, rotational, vibrational)
        saved = torch.cat([before, before + 1]).tolist()
        run = flow(flow.fill(state, particles), steps=steps, save_at=saved)
        columns = run.temperature.mean(-1), run.rotational_temperature, run.vibrational_temperature
        earlier, later = torch.stack(columns, 1).chunk(2)
        return earlier.lerp(later, (place - before)[:, None].float())


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[Bath], td.Molecule]:
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("curves", nargs="*", type=Path, default=[DATA / "nitrogen_bath.csv"])
    add("--time", type=column, help="its column, by title or by place from 0 (default: t or time)")
    titles = ["T_K", "Trot_K", "Tvib_K"]
    add("--columns", nargs=3, type=column, default=titles, help=f"default: {' '.join(titles)}")
    add("--density", type=float, help="1/m^3 (default: as stated in each file)")
    add("--error", type=float, help="of the data, in %% (default: their scatter)")
    add("--gas", nargs=2, type=Path, metavar=("SPECIES", "VSS"), help="default: nitrogen")
    add("--name", default="N2", help="the species' ID in those files (default: N2)")
    add("--rotation", type=float, default=0.1, help="the first guess of its probability")
    add("--vibration", type=float, default=0.03, help="the same")
    args = parser.parse_args(argv)
    try:
        if args.error is not None and not args.error > 0:
            raise ValueError(f"--error must be above 0, got {args.error:g}.")
        if args.gas:
            gas = td.read_sparta(args.gas[0], args.gas[1], args.name, "constant")[args.name]
        elif args.name == "N2":
            rotation, vibration = td.Rotation(0.1), td.Vibration(3371.0, 0.1)
            gas = td.Molecule(
                4.65e-26, 4.11e-10, 0.74, alpha=1.36, rotation=rotation, vibration=vibration
            )
        else:
            raise ValueError(f"Pass the SPARTA files that hold {args.name} as --gas.")
        for name in MODES:
            if getattr(gas, name, None) is None:
                raise ValueError(f"{args.name} has no {name}, and this example fits both modes.")
            getattr(gas, name).probability = getattr(args, name)
            getattr(gas, name).learn("probability")
        baths = [Bath(path, args) for path in args.curves]
        for bath in baths:
            if (collisions := bath.steps(gas, 1)) > MOST_STEPS:
                raise ValueError(
                    f"{bath.name} lasts {collisions} collisions, too many to simulate. Check the "
                    "unit of time and the density, or keep only the curve's beginning."
                )
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    return args, baths, gas


def main(argv: list[str] | None = None) -> dict[str, td.Estimate]:
    args, baths, gas = parse(argv)
    # Forward Euler overstates rotation's rate by about a tenth of the collisions per step.
    particles, per_step = (12_000, 0.1) if args.quick else (100_000, 0.04)
    folder = output_folder(args, "nitrogen_bath")
    torch.manual_seed(args.seed)

    def predict() -> Tensor:
        return torch.cat([bath.simulate(gas, particles, per_step) for bath in baths])

    with torch.no_grad():
        first_guess = predict()
    measured = torch.cat([bath.temperature for bath in baths])
    probabilities = [Unknown(logarithm, high=0) for logarithm in gas.parameters()]
    result = fit(
        predict,
        measured,
        [*probabilities, *(bath.log_start for bath in baths if not args.quick)],
        error=measured * (args.error or 1) / 100,
        rescale=args.error is None,
    )

    kelvin = round(float(baths[0].temperature[-1, 0]))
    found = {name: result.estimate(getattr(gas, name).probability) for name in MODES}
    for name in MODES:
        print(f"Probability of {name}: {found[name]}")
        print(f"  Z at {kelvin} K: {result.estimate(gas.collision_number(name, kelvin))}")
    if result.scatter:
        print(f"The data scatter about the fit by {result.scatter * (args.error or 1):.2g} %.")
    files = [folder / f"{args.name}.{ending}" for ending in ("vss", "species")]
    td.write_sparta(gas, files[0], files[1], name=args.name)
    print(f"Wrote {files[0]} and {files[1]}")
    save(plot(baths, first_guess, result.prediction), folder / "nitrogen_bath.png")
    return found


def plot(baths: list[Bath], first_guess: Tensor, fitted: Tensor) -> Figure:
    rows = [len(bath.time) for bath in baths]
    figure, panels = plt.subplots(
        1, len(baths), figsize=(6 * len(baths), 4), squeeze=False, layout="constrained"
    )
    curves = zip(panels[0], baths, first_guess.split(rows), fitted.split(rows), strict=True)
    for panel, bath, before, after in curves:
        time = 1e6 * bath.time
        for name, values in zip(("translation", *MODES), bath.temperature.T, strict=True):
            panel.plot(time, values, "o", fillstyle="none", label=name)
        panel.plot(time, before, ":", color="0.5")[0].set_label("first guess")
        panel.plot(time, after, "k-", linewidth=1)[0].set_label("fit")
        panel.set(xlabel="time (µs)", ylabel="temperature (K)", title=bath.name)
        panel.legend(ncols=2)
    return figure


if __name__ == "__main__":
    main()
