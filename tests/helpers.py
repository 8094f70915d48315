"""Statistics and small set-ups that several test files share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch

import torch_dsmc as td

ROOT = Path(__file__).parents[1]
DATA = ROOT / "examples" / "data"

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals or /proc")

# A correct mean of 32 runs lies further out than this once in 11,000 times.
STANDARD_ERRORS = 4.5


def mean_and_error(samples):
    samples = samples.detach().double()
    return samples.mean(0), samples.std(0) / len(samples) ** 0.5


def excess(samples, expected, slack=0.0):
    """The distance of the mean from `expected`, in tolerances. Above 1 is a mismatch."""
    mean, error = mean_and_error(samples)
    distance = (mean - torch.as_tensor(expected, dtype=torch.float64)).abs()
    return torch.where(distance == 0, 0, distance / (STANDARD_ERRORS * error + slack))


def assert_mean(samples, expected, slack=0.0):
    assert excess(samples, expected, slack).max() <= 1, (*mean_and_error(samples), expected)


def assert_mean_differs(samples, expected, slack=0.0):
    assert excess(samples, expected, slack).max() > 1, (*mean_and_error(samples), expected)


def central_differences(run, parameters, steps):
    """Of `run(parameters)`, whose rows are independent seeded runs; shape (runs, parameters)."""
    columns = []
    with torch.no_grad():
        for move, step in zip(torch.diag(torch.tensor(steps)), steps, strict=True):
            columns.append((run(parameters + move) - run(parameters - move)) / (2 * step))
    return torch.stack(columns, -1)


def gradient_of(run, parameters):
    parameters = parameters.detach().clone().requires_grad_()
    return torch.autograd.grad(run(parameters).sum(), parameters)[0]


def cloud(*shape, dtype=torch.float64):
    """An anisotropic Gaussian with the paper's temperatures."""
    return torch.randn(*shape, 3, dtype=dtype) * torch.tensor([1, 1, 0.5**0.5], dtype=dtype)


def relax(kernel, v0, **options):
    """A loss after a short seeded run."""
    v = td.dsmc(v0, kernel, **{"dt": 0.2, "steps": 4, "seed": 1} | options)
    return v[..., 2].square().mean()


def conserved(v, mass=None):
    """Momentum and energy per unit mass, in float64."""
    v = v.detach().double()
    weights = torch.ones(v.shape[-2]) if mass is None else mass
    weights = (weights.double() / weights.double().sum())[:, None]
    return (weights * v).sum(-2), (weights * v * v).sum((-2, -1))


def assert_conserved(v, v0, mass=None, roundings=30):
    (momentum, energy), (momentum0, energy0) = conserved(v, mass), conserved(v0, mass)
    tolerance = roundings * torch.finfo(v.dtype).eps
    assert v.isfinite().all()
    assert ((energy - energy0).abs() <= tolerance * energy0).all()
    assert ((momentum - momentum0).norm(dim=-1) <= tolerance * energy0.sqrt()).all()


def noble_gases(*names):
    return td.read_sparta(DATA / "noble.species", DATA / "noble.vss", names)


def run_python(code, *arguments, timeout=200, **environment):
    """Run a script in a new process, and return what it printed."""
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | environment,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def run_two_ranks(code, folder):
    """Run a script on both ranks of a job, and return what each has left in `seen`.

    The script finds `rank`, `torch` and `td`. The ranks are forked, so that they import once.
    """
    job = """
        import sys, torch, torch._dynamo, torch.distributed as dist, torch_dsmc as td
        code, folder = sys.argv[1:]

        def run(rank):
            dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
            names = {"rank": rank, "torch": torch, "td": td}
            exec(code, names)
            torch.save(names["seen"], f"{folder}/{rank}.pt")
            dist.barrier()
            dist.destroy_process_group()

        torch.multiprocessing.start_processes(run, nprocs=2, start_method="fork")
    """
    run_python(job, textwrap.dedent(code), folder, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]
