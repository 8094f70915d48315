"""Coulomb collisions against the NRL Plasma Formulary and central differences. Takes 5 minutes."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import torch
from measure import row, table
from torch import Tensor

import torch_dsmc as td

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import plasma
from reference.plasma import Plasma

RUNS = 16
ELECTRONS = Plasma([[1.35, 1.35, 0.3]])


def estimate(samples: Tensor, digits: int = 3) -> str:
    error = samples.std() / len(samples) ** 0.5
    return f"{float(samples.mean()):.{digits}f} ± {float(error):.{digits}f}"


def integrate(slope: Any, value: float, time: float) -> float:
    """By the midpoint rule."""
    for _ in range(1000):
        value += time / 1000 * slope(value + time / 2000 * slope(value))
    return value


@torch.no_grad()
def rates() -> None:
    table("Rates", "Case", "Relaxation times", "Change, over the Formulary's")
    for time, count in ((0.04, 400_000), (1, 40_000)):
        along = ELECTRONS.run(torch.zeros(RUNS, 3), count, [time], 100)[0, :, 0, :, 2].square()
        expected = integrate(
            lambda t: 3 * plasma.isotropisation_rate(1.5 - t / 2, t) * (1 - t),
            0.3,
            time * ELECTRONS.relaxation_time,
        )
        row("Isotropisation", str(time), estimate((along.mean(-1) - 0.3) / (expected - 0.3)))
    for ratio, time, count in ((100.0, 1, 2000), (plasma.PROTON / plasma.ELECTRON, 0.2, 1000)):
        gas = Plasma([[1.8] * 3, [0.2] * 3], ratio)
        ions = ratio * gas.run(torch.zeros(RUNS, 3), count, [time], 100)[0, :, 1].square()
        expected = integrate(
            lambda t, ratio=ratio: plasma.equilibration_rate(ratio, 2 - t, t) * (2 - 2 * t),
            0.2,
            time * gas.relaxation_time,
        )
        found = (ions.mean((1, 2)) - 0.2) / (expected - 0.2)
        row(f"Equilibration, mass ratio {ratio:.0f}", str(time), estimate(found))


def loss(gas: Plasma, count: int, seed: int, logs: Tensor) -> Tensor:
    """After three relaxation times: the electrons' T∥ if they are alone, else their temperature."""
    squares = gas.run(logs, count, [3], 80, seed)[0, :, 0].square().mean(1)
    return squares[:, 2] if len(gas.masses) == 1 else squares.mean(1)


def gradients() -> None:
    table("Gradients", "Case", "Particles a species", "By log", "Adjoint", "Differences")
    with_ions = Plasma([[2, 2, 1.0], [0.5] * 3], 10.0)
    for name, gas, count, runs in (
        ("Isotropisation", ELECTRONS, 20_000, RUNS),
        ("Isotropisation", ELECTRONS, 100, 64 * RUNS),
        ("Equilibration, mass ratio 10", with_ions, 10_000, RUNS),
        ("Equilibration, mass ratio 10", with_ions, 100, 32 * RUNS),
    ):
        run, logs = partial(loss, gas, count, 1), torch.zeros(runs, 3, requires_grad=True)
        (adjoint,) = torch.autograd.grad(run(logs).sum(), logs)
        for k, parameter in enumerate(("T⊥", "T∥", "lnΛ")):
            move = 0.2 * torch.eye(3)[k].expand(runs, 3)
            with torch.no_grad():
                differences = (run(move) - run(-move)) / 0.4
            row(name, str(count), parameter, estimate(adjoint[:, k]), estimate(differences))


def noise() -> None:
    """In equilibrium the gradient of Σ vx² tends to 2/3 of v0, so the rest is noise."""
    table("Noise of one particle's gradient", "Relaxation times", "dsmc", "estimator='exact'")
    kernel = td.Coulomb(plasma.ELECTRON, plasma.E, plasma.LOGARITHM)
    for time in (1, 3, 10):
        cells = []
        for estimator in ("potential", "exact"):
            v0 = torch.randn(4000, 3, requires_grad=True)
            mean = td.expectation(
                lambda v: (v[:, 0] / plasma.SPEED).square(),
                plasma.SPEED * v0,
                kernel,
                estimator=estimator,
                density=plasma.DENSITY,
                dt=ELECTRONS.relaxation_time / 80,
                steps=80 * time,
            )
            (gradient,) = torch.autograd.grad(len(v0) * mean, v0)
            cells.append(f"{float((gradient - 2 / 3 * v0.detach()).std()):.2g}")
        row(str(time), *cells)


if __name__ == "__main__":
    torch.manual_seed(0)
    rates()
    gradients()
    noise()
