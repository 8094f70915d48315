"""Seeded runs of `dsmc`, which no release may change. See README.md."""

from typing import NamedTuple

import torch
from released import second

import torch_dsmc as td

FILE = second.FOLDER / "seeded.pt"
N = 3000


class Case(NamedTuple):
    kernel: td.Kernel
    options: dict = {}  # noqa: RUF012
    speed: float = 1.0
    batch: tuple = ()
    dtype: torch.dtype = torch.float64
    estimator: str | None = None
    backends: tuple = ("fused", "torch")


def power_law(epsilon=3.0):
    return td.PowerLaw(1.0, 2.0, epsilon).learn("beta", "kappa", "epsilon")


def cases():
    e, labels = td.ELEMENTARY_CHARGE, torch.arange(N) % 3 // 2
    si, plasma = {"dt": 2e-6, "density": 1e20}, {"dt": 1e-10, "density": 1e20}
    gases = td.Mixture({"He": second.helium(), "Ar": second.argon()}).learn("diameter", "omega")
    added, only_torch = second.kernels(), {"backends": ("torch",)}
    separable = td.SeparableKernel(second.network(1.0), torch.exp).double()
    custom = Product()
    return {
        "power law": Case(power_law()),
        "float32": Case(power_law(), dtype=torch.float32),
        "maxwell molecules": Case(td.PowerLaw(0.0).learn("epsilon")),
        "substeps": Case(power_law(0.2), {"steps": 2}),
        "majorant": Case(power_law(), {"max_relative_speed": 12.0}),
        "checkpoints": Case(power_law(), {"checkpoint_every": 2}),
        "save_at": Case(power_law(), {"save_at": [2, 5]}),
        "times": Case(power_law(), {"steps": None, "times": [0.45, 0.13]}),
        "batch": Case(power_law(torch.tensor([2.0, 4.0])), batch=(2,)),
        "refined basis": Case(power_law(), {"basis": "refined"}),
        "potential": Case(power_law(), estimator="potential"),
        "exact": Case(power_law(), estimator="exact", **only_torch),
        "paper": Case(power_law(), estimator="paper", **only_torch),
        "vss": Case(second.argon().learn("diameter", "omega", "alpha"), si, 300.0),
        "mixture": Case(gases, si | {"species": labels}, 500.0),
        "table": Case(added["learned table"]),
        "mixture of tables": Case(added["mixture of tables"], si | {"species": labels}, 500.0),
        "tabulated network": Case(added["tabulated network"].double(), {"dt": 0.03}),
        "separable": Case(separable, {"dt": 0.03}, **only_torch),
        "custom": Case(td.CustomKernel(custom, bound=0.2), **only_torch),
        "coulomb": Case(td.Coulomb(1e-27, e, 15.0).learn("coulomb_log"), plasma, 1e4),
        "plasma": Case(added["learned coulomb"], plasma | {"species": labels}, 1e4),
    }


class Product(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))

    def forward(self, speed, cos_theta):
        return self.strength * (1 + (speed * cos_theta).sin() / 2)


def start(case):
    """Nearly Gaussian, and made without a random generator."""
    count = 3 * N * torch.Size(case.batch).numel()
    uniform = (torch.arange(1, count + 1) ** 3 % 1_000_003).double() / 1_000_003
    v0 = torch.special.ndtri(uniform).view(*case.batch, N, 3) * torch.tensor([1.0, 1.0, 0.5])
    return (case.speed * v0).to(case.dtype)


def digest(v):
    """A few rows, and sums that feel every row and its place."""
    weights = torch.arange(N, dtype=torch.float64).sin()[:, None]
    v = v.detach().double()
    return {"rows": v[..., :: N // 4, :].clone(), "sums": (weights * v).sum(-2)}


def run(case, backend):
    """Digests of the values, and of the gradients of a quartic loss."""

    def phi(v):
        return (v[..., 2] / case.speed) ** 4

    v0 = start(case).requires_grad_()
    options = {"dt": 0.1, "steps": 5, "seed": 1, "backend": backend} | case.options
    if case.estimator:
        loss = td.expectation(phi, v0, case.kernel, estimator=case.estimator, **options)
        values = {"loss": loss.detach()}
    else:
        v = td.dsmc(v0, case.kernel, **options)
        loss, values = phi(v).mean(), digest(v)
    trained = dict(case.kernel.named_parameters())
    by_start, *by_kernel = torch.autograd.grad(loss, [v0, *trained.values()])
    gradients = digest(by_start) | dict(zip(trained, by_kernel, strict=True))
    return {"values": values, "gradients": gradients}


def run_all():
    return {
        (name, backend): run(case, backend)
        for name, case in cases().items()
        for backend in case.backends
    }


if __name__ == "__main__":
    torch.save(run_all(), FILE)
