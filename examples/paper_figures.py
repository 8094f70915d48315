"""The five figures of Yang, Silantyev and Caflisch (arXiv:2207.11579), and a sixth on estimators.

The set-up is theirs: temperatures (1, 1, 0.5), epsilon = 10, dt = 0.1, 20 steps, and central
differences with a step of 0.1 and common seeds. They use --particles 1000000 --runs 100.

"Error" is the distance of the adjoint's mean from that of the differences. docs/paper.md says
where the results differ from the paper's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import output_folder, parser_for, save
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import torch_dsmc as td

START = torch.tensor([1.0, 1.0, 0.5], dtype=torch.float64)
STEP = 0.1
STEP_COUNTS = [1, 2, 3, 5, 8, 13, 20]  # of figure 3

# dTy/dTy0 for beta = 2, by a deterministic solver (tests/reference, case beta2).
REFERENCE = 0.5097773


@dataclass
class Study:
    """Each method returns dT_l/dT0_p of every run, with shape (runs, l, p)."""

    sizes: list[int]
    runs: int
    estimator: str
    seed: int
    bar: Any

    def _in_batches(self, n: int, jacobian: Callable[[Tensor, int], Tensor]) -> np.ndarray:
        batches = START.repeat(self.runs, 1).split(max(1, 10**6 // n))
        seeds = [hash((self.seed, n, k)) for k in range(len(batches))]
        found = torch.cat(list(map(jacobian, batches, seeds)))
        self.bar.update()
        return found.numpy()

    def adjoint(self, n: int, estimator: str | None = None, **case: Any) -> np.ndarray:
        def jacobian(start: Tensor, seed: int) -> Tensor:
            start = start.clone().requires_grad_()
            final = final_temperatures(start, n, seed, estimator or self.estimator, **case).sum(0)
            return torch.stack(
                [torch.autograd.grad(t, start, retain_graph=True)[0] for t in final], 1
            )

        return self._in_batches(n, jacobian)

    def differences(self, n: int, **case: Any) -> np.ndarray:
        @torch.no_grad()
        def jacobian(start: Tensor, seed: int) -> Tensor:
            up, down = (
                torch.stack(
                    [final_temperatures(start + move, n, seed, **case) for move in moves], 2
                )
                for moves in (STEP * torch.eye(3), -STEP * torch.eye(3))
            )
            return (up - down) / (2 * STEP)

        return self._in_batches(n, jacobian)

    def against_size(self, method: Callable[..., np.ndarray], **case: Any) -> np.ndarray:
        return np.stack([method(n, **case) for n in self.sizes])


def final_temperatures(
    start: Tensor,
    n: int,
    seed: int,
    estimator: str = "potential",
    beta: float = 1,
    kappa: float = 0,
    steps: int = 20,
) -> Tensor:
    v0, kernel = td.Maxwellian(start)(n, seed=seed), td.PowerLaw(beta, kappa, epsilon=10)
    options = {"dt": 0.1, "steps": steps, "max_relative_speed": 10, "seed": seed}
    return td.expectation(torch.square, v0, kernel, estimator=estimator, **options)


def error(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first.mean(1) - second.mean(1))


def noise(runs: np.ndarray) -> np.ndarray:
    return runs.std(1, ddof=1) / np.sqrt(runs.shape[1])


def panels(count: int, title: str) -> tuple[Figure, Sequence[Axes]]:
    figure, axes = plt.subplots(1, count, figsize=(4.6 * count + 1.2, 4.2), layout="constrained")
    figure.suptitle(title)
    return figure, axes


def draw(
    panel: Axes,
    x: Sequence[int],
    y: np.ndarray,
    title: str,
    rows: str = "y",
    dashed: np.ndarray | None = None,
) -> None:
    """One line for each derivative of the `rows`; `dashed` holds the differences' values."""
    for row, column in np.ndindex(3, 3):
        if "xyz"[row] in rows:
            style: dict[str, Any] = {"color": f"C{column}", "marker": "so^"[row], "markersize": 4}
            label = f"$\\partial T_{'xyz'[row]} / \\partial T^0_{'xyz'[column]}$"
            panel.loglog(x, y[:, row, column], label=label, **style)
            if dashed is not None:
                panel.loglog(x, dashed[:, row, column], linestyle="--", fillstyle="none", **style)
    panel.set(title=title, xlabel="particles $N$")


def draw_together(panel: Axes, x: Sequence[int], y: np.ndarray, label: str, color: str) -> None:
    """All nine derivatives as their root mean square, in a band from the least to the largest."""
    y = y.reshape(len(x), -1)
    panel.loglog(x, np.sqrt(np.square(y).mean(1)), "o-", color=color, label=label)
    panel.fill_between(x, y.min(1), y.max(1), color=color, alpha=0.15, linewidth=0)


NOISE_TITLE = "Standard error: adjoint, differences (dashed)"


def maxwell(study: Study) -> Figure:
    title = r"Figure 1. $\beta = 0$, $\kappa = 0$: for isotropic scattering, $\tilde B$ changes"
    figure, axes = panels(3, title + " a run but not the mean")
    differences, found = study.against_size(study.differences, beta=0), []
    titles = {
        False: "Error without $\\tilde B$: the run's exact derivative,\nso only truncation is left",
        True: "Error with $\\tilde B$: noise, below the\nadjoint's standard error (dashed)",
    }
    for panel, included in zip(axes[:2], titles, strict=True):
        with td.adjoint_terms(b_tilde=included):
            found.append(study.against_size(study.adjoint, beta=0))
        dashed = noise(found[-1]) if included else None
        draw(panel, study.sizes, error(found[-1], differences), titles[included], dashed=dashed)
    axes[0].sharey(axes[1])
    title = "Standard error of the adjoint: the same\nwith $\\tilde B$ as without (dashed)"
    draw(axes[2], study.sizes, noise(found[1]), title, dashed=noise(found[0]))
    return figure


def hard_spheres(study: Study) -> Figure:
    figure, axes = panels(2, r"Figure 2. $\beta = 1$, $\kappa = 0$")
    adjoint, differences = study.against_size(study.adjoint), study.against_size(study.differences)
    ratio = np.sqrt(np.square(noise(differences)[-1]).sum() / np.square(noise(adjoint)[-1]).sum())
    study.bar.write(f"At N = {study.sizes[-1]}, differences have {ratio:.1f} times the noise.")
    draw(axes[0], study.sizes, error(adjoint, differences), "Error")
    draw(axes[1], study.sizes, noise(adjoint), NOISE_TITLE, dashed=noise(differences))
    return figure


def against_steps(study: Study) -> Figure:
    n, steps = study.sizes[-1], STEP_COUNTS
    figure, axes = panels(2, rf"Figure 3. $\beta = 2$, $\kappa = 0$, $N$ = {n}")
    adjoint, differences = (
        np.stack([method(n, beta=2, steps=m) for m in steps])
        for method in (study.adjoint, study.differences)
    )
    draw_together(axes[0], steps, error(adjoint, differences), "error", "C2")
    draw_together(axes[1], steps, noise(adjoint), "adjoint", "C3")
    draw_together(axes[1], steps, noise(differences), "differences", "C0")
    first = np.sqrt(np.square(noise(differences)[0]).mean())
    axes[1].loglog(steps, first * np.sqrt(steps), "k:", label=r"the paper: $\sqrt{M}$")
    for panel, title in zip(axes, ("Error", "Standard error"), strict=True):
        panel.set(xlabel="steps $M$", title=f"{title}: rms and range of nine derivatives")
    return figure


def anisotropic(study: Study) -> Figure:
    figure, axes = panels(4, r"Figure 4. $\beta = 1$, with forward scattering")
    for kappa in (1, 2):
        adjoint = study.against_size(study.adjoint, kappa=kappa)
        differences = study.against_size(study.differences, kappa=kappa)
        draw(
            axes[kappa - 1], study.sizes, error(adjoint, differences), rf"Error, $\kappa = {kappa}$"
        )
        draw(
            axes[kappa + 1],
            study.sizes,
            noise(adjoint),
            rf"Standard errors, $\kappa = {kappa}$",
            dashed=noise(differences),
        )
    return figure


def b_tilde(study: Study) -> Figure:
    figure, axes = panels(3, r"Figure 5. $\beta = 1$, $\kappa = 5$: $\tilde B$ is needed")
    differences = study.against_size(study.differences, kappa=5)
    for panel, word in zip(axes[:2], ("without", "with"), strict=True):
        with td.adjoint_terms(b_tilde=word == "with"):
            adjoint = study.against_size(study.adjoint, kappa=5)
        draw(panel, study.sizes, error(adjoint, differences), rf"Error {word} $\tilde B$", "xyz")
    axes[0].sharey(axes[1])
    draw(axes[2], study.sizes, noise(adjoint), NOISE_TITLE, "xyz", noise(differences))
    return figure


def estimators(study: Study) -> Figure:
    title = (
        r"The estimators of $\partial T_y / \partial T^0_y$ for $\beta = 2$, against the reference"
    )
    figure, (bias, spread) = panels(2, title)
    found = {
        name: study.against_size(study.adjoint, beta=2, estimator=name)
        for name in ("potential", "exact", "paper")
    }
    with td.adjoint_terms(score=False):
        found["no score"] = study.against_size(study.adjoint, beta=2, estimator="potential")
    for k, (name, runs) in enumerate(found.items()):
        values, sizes = runs[..., 1, 1], 1.1**k * np.array(study.sizes)
        bias.errorbar(sizes, values.mean(1) - REFERENCE, 2 * noise(values), fmt="o-", label=name)
        spread.loglog(study.sizes, values.std(1, ddof=1), "o-")
    bias.axhline(0, color="k", linewidth=0.6)
    bias.set(xscale="log", xlabel="particles $N$", title="Bias, with two standard errors")
    spread.set(xlabel="particles $N$", title="Noise of one run")
    return figure


# Each figure, and how many times it calls a method at every size, or at every step count.
FIGURES = {
    "1": (maxwell, 3),
    "2": (hard_spheres, 2),
    "3": (against_steps, 2),
    "4": (anisotropic, 4),
    "5": (b_tilde, 3),
    "estimators": (estimators, 4),
}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--particles", type=int, help="the largest N (default: 100000)")
    parser.add_argument("--runs", type=int, help="runs to average (default: 32)")
    parser.add_argument("--estimator", choices=["potential", "paper", "exact"], default="potential")
    parser.add_argument("--figures", nargs="+", choices=FIGURES, default=list(FIGURES))
    args = parser.parse_args(argv)
    largest = args.particles or (1000 if args.quick else 100_000)
    runs = args.runs or (4 if args.quick else 32)
    if largest < 100 or runs < 2:
        parser.error("--particles must be at least 100, and --runs at least 2")
    sizes = sorted({largest, *(10**k for k in range(2, len(str(largest))))})
    folder = output_folder(args, "paper_figures")

    total = sum(
        FIGURES[name][1] * len(STEP_COUNTS if name == "3" else sizes) for name in args.figures
    )
    with tqdm(total=total, desc="Gradients") as bar:
        study = Study(sizes, runs, args.estimator, args.seed, bar)
        figures = {name: FIGURES[name][0](study) for name in args.figures}
    for name, figure in figures.items():
        if name != "estimators":
            figure.suptitle(f'{figure.get_suptitle()} (estimator "{args.estimator}", {runs} runs)')
        entries = {
            label: handle
            for panel in figure.axes
            for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries.keys(), loc="outside right center")
        save(figure, folder / f"figure_{name}.png")
        plt.close(figure)


if __name__ == "__main__":
    main()
