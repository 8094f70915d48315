"""Measure the gradients of small gases and of rules, and print Markdown tables. Takes 5 minutes.

Each cell is a derivative of the expected loss, ± one standard error.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from measure import row, table
from torch import Tensor

import torch_dsmc as td

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import table as reference

LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "⟨vz⁴⟩": lambda v: v[..., 2].pow(4).mean(-1),
    "⟨exp(−v²)⟩": lambda v: (-v.square().sum(-1)).exp().mean(-1),
    "(Tz − 0.3)²": lambda v: (v[..., 2].square().mean(-1) - 0.3).square(),
}


def cell(samples: list[Tensor]) -> str:
    values = torch.cat(samples).double()
    return f"{values.mean():.5f} ± {values.std() / len(values) ** 0.5:.5f}"


def small_gases(repeats: int) -> None:
    table("Hard spheres, by epsilon", "Particles", "Loss", "Default", "Quartic", "Differences")
    for particles in (8, 32, 128, 256, 1024, 10_000):
        found: dict[tuple[str, str], list[Tensor]] = {}
        for seed in range(repeats):
            v0 = torch.randn(10**6 // particles, particles, 3) * torch.tensor([1, 1, 0.4])
            epsilon = torch.full((len(v0),), 3.0, requires_grad=True)
            options: dict[str, Any] = {
                "dt": 0.1,
                "steps": 10,
                "max_relative_speed": 12,
                "seed": seed,
            }
            up, down = (td.dsmc(v0, td.PowerLaw(epsilon=3 + h), **options) for h in (0.2, -0.2))
            for basis in ("auto", "quartic"):
                v = td.dsmc(v0, td.PowerLaw(epsilon=epsilon), basis=basis, **options)
                for name, loss in LOSSES.items():
                    gradient = torch.autograd.grad(loss(v).sum(), epsilon, retain_graph=True)
                    found.setdefault((name, basis), []).append(gradient[0])
            for name, loss in LOSSES.items():
                found.setdefault((name, "differences"), []).append((loss(up) - loss(down)) / 0.4)
        for name in LOSSES:
            cells = (cell(found[name, way]) for way in ("auto", "quartic", "differences"))
            row(particles, name, *cells)


class HardSpheres(td.Interaction):
    def __init__(self, beta: Tensor, epsilon: Tensor) -> None:
        super().__init__()
        self.beta, self.epsilon = beta, epsilon

    def rate(self, v: Tensor, w: Tensor) -> Tensor:
        return (v - w).norm(dim=1) ** self.beta / self.epsilon

    def collide(self, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        sigma = torch.nn.functional.normalize(torch.randn_like(v), dim=1)
        half = (v - w).norm(dim=1, keepdim=True) / 2 * sigma
        return (v + w) / 2 + half, (v + w) / 2 - half


def spelt_out(repeats: int) -> None:
    table("A rule that spells out the power law, N = 50,000", "Case, objective", "Worst bias, %")
    for name, objective in (("hard_spheres", "vy4"), ("beta2", "vy2"), ("bump", "bump")):
        case, rows = reference.CASES[name], []
        for _ in range(repeats):
            p = reference.parameters(case, 8)
            v0, rule = reference.start(case, p, 50_000), HardSpheres(p[:, 5], p[:, 4])
            v = td.dsmc(v0, rule, dt=case["dt"], steps=case["steps"])
            rows.append(torch.autograd.grad(reference.objective(objective, v).sum(), p)[0][:, :6])
        found, truth = torch.cat(rows), reference.expected(case, objective)[1][:6]
        off, error = (100 * x / truth.norm() for x in (found.mean(0) - truth, found.std(0)))
        worst = off.abs().argmax()
        bias = f"{off[worst].abs():.2f} ± {error[worst] / len(found) ** 0.5:.2f}"
        row(f"`{name}`, `{objective}`", bias)


def inelastic(repeats: int) -> None:
    table("`Inelastic(0.6)`, N = 50,000, loss ⟨v²⟩", "d", "By", "Adjoint", "Differences")
    for d in (2, 3):
        adjoints, differences = [], []
        for seed in range(repeats):
            v0, p = torch.randn(8, 50_000, d), torch.tensor([0.6, 1.0]).repeat(8, 1)

            def loss(p: Tensor, v0: Tensor = v0, seed: int = seed) -> Tensor:
                grains = td.Inelastic(p[:, 0], epsilon=p[:, 1])
                return td.dsmc(v0, grains, dt=0.08, steps=10, seed=seed).square().mean((1, 2))

            moves = 0.05 * torch.eye(2)
            differences.append(torch.stack([(loss(p + h) - loss(p - h)) / 0.1 for h in moves], 1))
            adjoints.append(torch.autograd.grad(loss(p.requires_grad_()).sum(), p)[0])
        for k, name in enumerate(("restitution", "epsilon")):
            row(d, name, *(cell([x[:, k] for x in way]) for way in (adjoints, differences)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of about a million particles each")
    repeats = parser.parse_args().repeats
    torch.manual_seed(0)
    for part in (small_gases, spelt_out, inelastic):
        part(repeats)


if __name__ == "__main__":
    main()
