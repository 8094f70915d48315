"""How often the error bars of examples/calibrate_gas.py cover the truth, on synthetic curves."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_dsmc as td

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from calibrate_gas import Experiment, calibrate

MASS, DIAMETER, OMEGA, ALPHA, DENSITY = 6.63e-26, 4.11e-10, 0.81, 1.4, 1e20
PARTICLES, COLLISIONS_PER_STEP = 10_000, 0.1


def true_curve(kelvin: float) -> np.ndarray:
    """Rows of time and three temperatures. The fit's time step is used, so it adds no bias."""
    gas = td.VSS(MASS, DIAMETER, OMEGA, alpha=ALPHA)
    frequency = gas.collision_frequency(kelvin, DENSITY).item()
    times = torch.linspace(0, 2.85, 11, dtype=torch.float64) / frequency
    start = td.Maxwellian(
        (1.2 * kelvin, 1.2 * kelvin, 0.6 * kelvin), mass=MASS, moment_matching=True
    )
    options: dict[str, Any] = {
        "density": DENSITY,
        "dt": COLLISIONS_PER_STEP / frequency,
        "times": times,
    }
    with torch.no_grad():
        runs = [td.temperature(td.dsmc(start(200_000), gas, **options), MASS) for _ in range(25)]
    return np.column_stack([times, torch.stack(runs).mean(0)])


def misses(curves: list[np.ndarray], percent: float, folder: Path) -> list[list[float]]:
    """Of one fit to noisy data: the miss, the error bar and its solver's part, for both numbers."""
    experiments = []
    for index, curve in enumerate(curves):
        noisy = curve.copy()
        noisy[:, 1:] += percent / 100 * curve[:, 1:].mean() * torch.randn(len(curve), 3).numpy()
        np.savetxt(folder / f"{index}.txt", noisy, header="t Tx Ty Tz")
        experiments.append(Experiment(folder / f"{index}.txt", DENSITY))
    gas = td.VSS(MASS, 1.1 * DIAMETER, 0.7, alpha=ALPHA).learn("diameter", "omega")
    result = calibrate(gas, experiments, PARTICLES, COLLISIONS_PER_STEP)
    found = [
        result.estimate(torch.as_tensor(number)) for number in (gas.diameter / DIAMETER, gas.omega)
    ]
    return [[value - truth, *bars] for (value, *bars), truth in zip(found, (1, OMEGA), strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=50, help="for each level of noise")
    fits = parser.parse_args().fits
    torch.manual_seed(0)
    curves = [true_curve(500), true_curve(2500)]
    print("| Noise of the data | Number | Rms miss | Mean bar | Solver's part | In 1 bar | In 2 |")
    print("|---|---|---|---|---|---|---|")
    for percent in (0.1, 1.0):
        with tempfile.TemporaryDirectory() as folder:
            found = np.array([misses(curves, percent, Path(folder)) for _ in range(fits)])
        for name, (miss, bar, solver) in zip(
            ("d / truth", "omega"), found.transpose(1, 2, 0), strict=True
        ):
            sizes = [np.sqrt(np.mean(miss**2)), bar.mean(), solver.mean()]
            cells = [f"{size:.3f}" for size in sizes]
            cells += [f"{np.mean(np.abs(miss) < count * bar):.0%}" for count in (1, 2)]
            print(f"| {percent} % | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
