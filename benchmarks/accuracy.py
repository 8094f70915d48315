"""Measure the bias and noise of the estimators, and print Markdown tables. Takes 15 minutes.

Each figure is of the gradient's worst component, as a percentage of the gradient's norm.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from measure import row, table
from torch import Tensor

import torch_dsmc as td

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import table as reference

COLD_BEAMS: dict[str, Any] = {
    "temperature": [1e-6] * 3,
    "beams": [[0.7, 0.6], [0.3, -1.4]],
    "shift": 1.5,
    "epsilon": 10,
    "beta": 1,
    "kappa": 0,
    "dt": 0.1,
    "steps": 20,
    "max_relative_speed": 5,
    "objectives": ["vz2", "vz4", "bump", "narrow_bump"],
}
SHIFT_EPSILON_BETA = slice(3, 6)


def gradients(case: Any, runs: int, count: int, **options: Any) -> dict[str, Tensor]:
    results = [reference.estimate(case, 4, count, **options) for _ in range(runs // 4)]
    return {name: torch.cat([one[name][1] for one in results]).double() for name in results[0]}


def bias(found: Tensor, truth: Tensor, truth_error: Tensor | float = 0.0) -> str:
    off = 100 * (found.mean(0) - truth).abs() / truth.norm()
    error = 100 * (found.var(0) / len(found) + truth_error**2).sqrt() / truth.norm()
    return f"{off.max():.2f} ± {error[off.argmax()]:.2f}"


def whole_table(runs: int) -> None:
    count = 250_000
    table(f"Bias of potential on moments, N = {count}", "Case", "Worst objective", "Bias")
    for title, case in reference.CASES.items():
        if title == "bump":
            continue
        found = gradients(case, runs, count)
        cells = {name: bias(one, reference.expected(case, name)[1]) for name, one in found.items()}
        worst = max(cells, key=lambda name: float(cells[name].split()[0]))
        row(f"`{title}`", f"`{worst}`", cells[worst])


def estimators(runs: int) -> None:
    count, methods = 50_000, ("potential", "exact", "paper", "no score")
    table(f"Estimators: bias (noise of one run), N = {count}", "Case, objective", *methods)
    for name, objective in [
        ("hard_spheres", "vy2"),
        ("beta2", "vy2"),
        ("kappa5", "vy4"),
        ("two_beams", "vz4"),
        ("long_run", "vy4"),
    ]:
        case, cells = reference.CASES[name], []
        truth = reference.expected(case, objective)[1]
        for method in methods:
            with td.adjoint_terms(score=method != "no score"):
                estimator = "potential" if method == "no score" else method
                few = runs // 4 if name == "long_run" else runs
                found = gradients(case, few, count, estimator=estimator, names=[objective])[
                    objective
                ]
            cells.append(f"{bias(found, truth)} ({100 * found.std(0).max() / truth.norm():.1f})")
        row(f"`{name}`, `{objective}`", *cells)


def cold_beam_differences(runs: int) -> dict[str, Tensor]:
    """By shift, epsilon and beta, for each run of 2e6 particles."""
    rows = []
    for seed in range(runs):
        for column, step in ((3, 0.015), (4, 0.3), (5, 0.04)):
            values = []
            for sign in (1, -1):
                torch.manual_seed(seed)
                p = reference.parameters(COLD_BEAMS, 1).detach()
                p[0, column] += sign * step
                v0 = reference.start(COLD_BEAMS, p, 2_000_000).detach()
                v = td.dsmc(v0, reference.power_law(p), **reference.options(COLD_BEAMS))
                values.append(
                    torch.cat([reference.objective(name, v) for name in COLD_BEAMS["objectives"]])
                )
            rows.append((values[0] - values[1]).double() / (2 * step))
    return dict(
        zip(COLD_BEAMS["objectives"], torch.stack(rows).view(runs, 3, -1).unbind(2), strict=True)
    )


def bases(runs: int) -> None:
    count, names = 250_000, ("quartic", "auto")
    table(f"Bias of potential on hard objectives, N = {count}", "Case, objective", *names)
    for title, case in {"bump": reference.CASES["bump"], **reference.ROUGH_CASES}.items():
        found = [gradients(case, runs, count, basis=basis) for basis in names]
        for name in case["objectives"]:
            truth = reference.expected(case, name)[1]
            row(f"`{title}`, `{name}`", *(bias(one[name], truth) for one in found))
    found = [gradients(COLD_BEAMS, 2 * runs, count, basis=basis) for basis in names]
    differences = cold_beam_differences(4 * runs)

    def cold_row(name: str, found: list[dict[str, Tensor]], note: str = "") -> None:
        truth, error = differences[name].mean(0), differences[name].std(0) / (4 * runs) ** 0.5
        cells = (bias(one[name][:, SHIFT_EPSILON_BETA], truth, error) for one in found)
        row(f"cold beams, `{name}`{note}", *cells)

    for name in differences:
        cold_row(name, found)
    found = [
        gradients(COLD_BEAMS, runs, 4 * count, basis=basis, names=["narrow_bump"])
        for basis in names
    ]
    cold_row("narrow_bump", found, f", N = {4 * count}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=96, help="at least 16")
    runs = max(parser.parse_args().runs, 16)
    torch.manual_seed(0)
    whole_table(runs)
    estimators(runs)
    bases(runs)


if __name__ == "__main__":
    # One pair in 1e10 passes the table's limit.
    warnings.simplefilter("ignore", td.MajorantWarning)
    main()
