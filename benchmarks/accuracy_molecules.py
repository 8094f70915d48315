"""Molecules in Flow against SPARTA, closed forms and central differences.

The set-ups are in tests/reference/molecule_flows.py.
tests/flow/test_molecules.py is the short twin.
"""

import argparse
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import molecule_flows as flows
from reference.baths import baths

Measured = tuple[Tensor, Tensor]  # a mean and its standard error


def repeat(run: Callable[[], Tensor], count: int) -> Measured:
    samples = torch.stack([run() for _ in range(count)]).double()
    return samples.mean(0), samples.std(0) / count**0.5


def stored(entry: dict[str, list[float]]) -> Measured:
    return flows.as_tensor(entry["mean"]), flows.as_tensor(entry["error"])


def compare(name: str, found: Measured, expected: Measured, slack: float) -> bool:
    """Print the rms miss and the noise, over the rms value; and whether every entry is in line."""
    miss, noise = (found[0] - expected[0]).abs(), found[1].hypot(expected[1])
    excess = (miss / (4 * noise + slack * expected[0].abs())).nan_to_num().max()
    size = expected[0].norm()
    verdict = "yes" if excess <= 1 else "NO"
    print(
        f"| {name} | {miss.norm() / size:.2%} | {noise.norm() / size:.2%} | {verdict} |", flush=True
    )
    return bool(excess <= 1)


def heading(title: str, slack: float) -> None:
    print(
        f"\n| {title} | Rms miss | Noise | All within 4 errors + {slack:.0%} |\n|---|---|---|---|"
    )


@torch.no_grad()
def values() -> list[bool]:
    heading("Against SPARTA", 0.01)
    reference, verdicts = flows.load("baths.json"), []
    for name, bath in baths().items():
        found = repeat(partial(flows.run_bath, bath, 100_000, stride=100), 8)
        verdicts.append(compare(name, found, stored(reference[name]), 0.01))

    nitrogen = flows.load("nitrogen.json")
    found = repeat(partial(flows.nitrogen_bath, 50_000), 8)
    expected = flows.as_tensor(nitrogen["bath"]), found[1]  # of as many particles
    verdicts.append(compare("nitrogen, small steps", found, expected, 0.01))

    run = flows.nitrogen_slab(20_000, 20_000)
    for name, output in (
        ("pressure", lambda fields: fields.walls["x-"].force[0].abs()),
        ("energy_flux", lambda fields: fields.walls["x-"].energy_flux),
        ("temperature", lambda fields: fields.temperature.mean(-1)),
    ):
        numbers = flows.as_tensor(nitrogen[name])
        expected = (numbers, 0 * numbers) if name == "temperature" else tuple(numbers)
        found = output(run).double(), output(run.error).double()
        verdicts.append(compare(f"slab, {name}", found, expected, 0.01))
    return verdicts


def gradients() -> list[bool]:
    heading("Gradients", 0.03)
    jacobian, zeros = torch.autograd.functional.jacobian, torch.zeros(4, dtype=torch.float64)
    found = repeat(partial(jacobian, partial(flows.maxwell_rotation, particles=100_000), zeros), 8)
    exact = jacobian(flows.maxwell_rotation, zeros), zeros
    verdicts = [compare("Maxwell molecules, closed form", found, exact, 0.03)]
    reference = flows.load(flows.DIFFERENCES.name)
    for name, experiment in flows.EXPERIMENTS.items():
        found = repeat(partial(experiment.adjoint, 40_000), 24)
        verdicts.append(compare(name, found, stored(reference[name]), 0.03))
    return verdicts


def rare() -> list[bool]:
    print(
        "\n| Probability 1e-5: particles | Bias of the gradient | Noise of one run |\n|---|---|---|"
    )
    zero = torch.zeros((), dtype=torch.float64)
    exact, runs = flows.rare_vibration(zero), 16
    for particles in (1000, 10_000, 100_000):
        run = partial(flows.rare_vibration, particles=particles)
        mean, error = repeat(partial(torch.autograd.functional.jacobian, run, zero), runs)
        bias, error = mean / exact - 1, error / exact
        print(f"| {particles} | {bias:.1%} ± {error:.1%} | {error * runs**0.5:.1%} |", flush=True)
    return [bool(bias.abs() < 4 * error + 0.03)]


def write_differences(names: list[str]) -> None:
    table = flows.load(flows.DIFFERENCES.name)
    for name in names:
        mean, error = repeat(partial(flows.EXPERIMENTS[name].differences, 200_000), 8)
        table[name] = {
            "mean": mean.round(decimals=1).tolist(),
            "error": error.round(decimals=1).tolist(),
        }
    lines = (f' "{name}": {json.dumps(entry)}' for name, entry in table.items())
    flows.DIFFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parts = {part.__name__: part for part in (values, gradients, rare)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument(
        "--differences", nargs="+", choices=flows.EXPERIMENTS, help="store these anew, first"
    )
    args = parser.parse_args()
    torch.manual_seed(0)
    if args.differences:
        write_differences(args.differences)
    verdicts = [verdict for name in args.only for verdict in parts[name]()]
    if not all(verdicts):
        sys.exit("Some results are out of line.")


if __name__ == "__main__":
    main()
