"""Measure flows and their gradients against references, and print Markdown tables.

It takes half an hour. `--differences NAME...` computes those stored differences anew instead.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from measure import row, table
from torch import Tensor

import torch_dsmc as td

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import flow_cases as cases
from reference import flow_values as values
from reference import table as uniform

# A row gets as many runs as make about so many moves of a particle.
MOVES = 2e8


def mean_and_error(samples: Tensor) -> tuple[Tensor, Tensor]:
    return samples.double().mean(0), samples.double().std(0) / len(samples) ** 0.5


def off(samples: Tensor, truth: float) -> str:
    mean, error = mean_and_error(samples.flatten() / truth)
    return f"{100 * (mean - 1):+.1f} ± {100 * error:.1f}"


def runs_for(case: Any, moves: float = MOVES) -> int:
    return min(max(round(moves / (case.particles * (case.lead_in + case.window))), 8), 96)


def report_published() -> None:
    columns = "Reference", "200 a cell, % off", "40 a cell, % off"
    table("Hard spheres between plates", "Case", "Kn", "Quantity", *columns)
    for knudsen, speed, value, slope in values.COUETTE:
        window = 12 if knudsen < 0.05 else 40
        sizes = [cases.couette(knudsen, speed, count, window) for count in (200, 40)]
        found = [case.gradients(runs_for(case)) for case in sizes]
        for k, (quantity, truth) in enumerate((("Shear", value), ("Slope", slope))):
            name = f"Couette, ±{speed:g}c"
            row(name, knudsen, quantity, truth, *(off(each[k], truth) for each in found))
    for kind, knudsen, value, slope in values.LINEAR:
        if kind == "poiseuille":
            force = 0.15 if knudsen < 10 else 0.03  # Long flights leave the linear regime early.
            sizes = [cases.linear(kind, knudsen, count, force, 15 / force) for count in (200, 40)]
            with torch.no_grad():
                rates = [[c.run(torch.zeros(1)) for _ in range(runs_for(c))] for c in sizes]
            row(
                "Poiseuille",
                knudsen,
                "Flow rate",
                value,
                *(off(torch.cat(x), value) for x in rates),
            )
            continue
        # A drive of 0.2 would already move a slope by 3 %. A gentle one needs longer runs.
        for quantity, truth, size, length in (
            ("Derivative at rest", value, 0, 1),
            ("Slope", slope, 0.1, 5),
        ):
            if truth is not None:
                sizes = [cases.linear(kind, knudsen, n, size, 40 * length) for n in (200, 40)]
                found = [case.gradients(runs_for(case, length * MOVES)) for case in sizes]
                slopes = (off(each[1], truth) for each in found)
                row(f"{kind.capitalize()}, linear", knudsen, quantity, truth, *slopes)


def report_sparta() -> None:
    table("Argon against SPARTA, % off", "Case", "Face", "Pressure", "Shear", "Energy flux")
    for name, case in values.ARGON.items():
        runs = torch.stack(
            [values.on_walls(values.argon_run(name, 3000, 12_000)) for _ in range(6)]
        )
        truth, _ = values.sparta_on_walls(name)
        for k, face in enumerate(case["results"]):
            row(f"`{name}`", face, *(off(runs[:, k, j], float(truth[k, j])) for j in range(3)))


def report_uniform() -> None:
    table("On Grid(): the worst component, in % of the norm", "Case", "Objective", "Bias")
    for name, case in uniform.CASES.items():
        objective = list(case["objectives"])[-1]
        runs = [values.uniform_gradient(case, objective, 200_000)[1] for _ in range(24)]
        truth = uniform.expected(case, objective)[1]
        bias, error = mean_and_error(100 * (torch.stack(runs) - truth) / truth.norm())
        worst = bias.abs().argmax()
        row(f"`{name}`", f"`{objective}`", f"{bias[worst].abs():.2f} ± {error[worst]:.2f}")


def report_differences() -> None:
    table("Against differences", "Case", "Loss", "By", "Adjoint", "Differences")
    for name, case in cases.BY_DIFFERENCES.items():
        adjoint = mean_and_error(case.gradients(runs_for(case))[1])
        differences = cases.stored_differences(name)
        for k, loss in enumerate(case.losses):
            for j, parameter in enumerate(case.steps_by_name):
                found = (f"{x[0][k, j]:.4f} ± {x[1][k, j]:.4f}" for x in (adjoint, differences))
                row(f"`{name}`", loss, parameter, *found)


def thin_reservoir(kind: str) -> Any:
    """By a density of 0, in units of the gas's own."""

    def expansion(p: Tensor) -> Any:
        ends = td.GasState(p[0], 2.0), td.GasState(1.0, 1.0)
        flow = cases.slab(cases.hard_spheres(0.2), 16, 0.03, *ends)
        return flow, td.GasState(0.6, 1.0), lambda run: [run.density.mean()]

    def trace(p: Tensor) -> Any:
        helium = td.VSS(6.65e-27, 2.3e-10, 0.66, alpha=1.26)
        gas = td.Mixture({"He": helium, "Ar": td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4)})
        reservoir = td.GasState({"He": 7e19 * p[0], "Ar": 7e19}, {"He": 900.0, "Ar": 300.0})
        flow = cases.slab(gas, 12, 2e-6, reservoir, td.Wall(300.0), length=0.06)
        state = td.GasState({"Ar": 7e19}, 300.0)
        return flow, state, lambda run: [run.stress.diagonal(dim1=1, dim2=2).mean() / 0.29]

    build = expansion if kind == "expansion" else trace
    return cases.Case(build, {"density": (0.1, 0.2)}, (kind,), 3000, 250, 250)


def report_sparse(runs: int = 400) -> None:
    table("With few particles or none", "Case", "By", "Adjoint", "Differences")
    for name, loss, by, options in (
        ("transient", 1, 2, {"share": 0.02}),
        ("mixture", 1, 0, {"share": 0.2, "shorten": 5}),
    ):
        case = cases.BY_DIFFERENCES[name]
        both = mean_and_error(case.gradients(runs, **options)[1]), cases.stored_differences(name)
        found = (f"{mean[loss, by]:.4f} ± {error[loss, by]:.4f}" for mean, error in both)
        row(f"`{name}`, 20 a cell", list(case.steps_by_name)[by], *found)
    for kind in ("expansion", "trace"):
        case = thin_reservoir(kind)
        with torch.no_grad():
            differences = case._replace(particles=20_000).differences(max(runs // 50, 2))
        both = mean_and_error(case.gradients(max(runs // 50, 2))[1]), mean_and_error(differences)
        found = (f"{mean.item():.3f} ± {error.item():.3f}" for mean, error in both)
        row(f"An empty reservoir: {kind}", "density", *found)


def report_noise() -> None:
    table("Couette slope at Kn = 1, 40 a cell", "Steps in the window", "Noise of one run, %")
    for steps in (1000, 10_000, 100_000):
        slopes = cases.couette(1.0, 0.5, 40, steps * 0.02).gradients(12)[1]
        row(steps, f"{100 * slopes.std() / slopes.mean():.1f}")


def store_differences(name: str) -> None:
    stored = json.loads(cases.DIFFERENCES.read_text())
    with torch.no_grad():
        mean, error = mean_and_error(cases.BY_DIFFERENCES[name].differences(stored[name]["runs"]))
    stored[name] |= {"mean": mean.round(decimals=5).tolist()}
    stored[name] |= {"error": error.round(decimals=5).tolist()}
    lines = (f' "{key}": {json.dumps(entry)}' for key, entry in stored.items())
    cases.DIFFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


SECTIONS = {
    "published": report_published,
    "sparta": report_sparta,
    "uniform": report_uniform,
    "differences": report_differences,
    "sparse": report_sparse,
    "noise": report_noise,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--differences", nargs="+", choices=cases.BY_DIFFERENCES)
    args = parser.parse_args()
    # Transients and short lead-ins are meant: differences see the same run.
    warnings.simplefilter("ignore", td.ResolutionWarning)
    for name in args.differences or args.sections:
        torch.manual_seed(0)
        if args.differences:
            store_differences(name)
        else:
            SECTIONS[name]()


if __name__ == "__main__":
    main()
