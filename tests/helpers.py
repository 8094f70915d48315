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

# Of the value that it checks, a tolerance may be at most this.
LARGEST_SHARE = 0.25


class WeakTestError(Exception):
    """A comparison passed, but it would have passed with a plainly wrong result too."""


def mean_and_error(samples):
    samples = samples.detach().double()
    return samples.mean(0), samples.std(0) / len(samples) ** 0.5


def tolerance_of(samples, slack=0.0, error=0.0):
    return STANDARD_ERRORS * (mean_and_error(samples)[1] ** 2 + error**2) ** 0.5 + slack


def excess(samples, expected, slack=0.0):
    """The distance of the mean from `expected`, in tolerances. Above 1 is a mismatch."""
    distance = (mean_and_error(samples)[0] - torch.as_tensor(expected, dtype=torch.float64)).abs()
    return torch.where(distance == 0, 0, distance / tolerance_of(samples, slack))


def assert_within(found, expected, tolerance, scale=0.0):
    """Each entry is within its tolerance, which is itself a small part of the expected value.

    An entry that is expected to be 0, or nearly so, needs a `scale`: the size of the terms that
    cancel in it, or of the error that the test is there to catch.
    """
    found, expected, tolerance, scale = (
        torch.as_tensor(x, dtype=torch.float64).detach()
        for x in (found, expected, tolerance, scale)
    )
    assert ((found - expected).abs() <= tolerance).all(), f"{found=}\n{expected=}\n{tolerance=}"
    size = torch.maximum(expected.abs(), scale.abs())
    if (tolerance > LARGEST_SHARE * size).any():
        raise WeakTestError(
            f"The tolerance is {tolerance / size} of the value, and at most {LARGEST_SHARE} is "
            "allowed. Choose a case with a stronger effect or less noise. If 0 is expected, give "
            "a scale."
        )


def assert_mean(samples, expected, slack=0.0, scale=0.0, error=0.0):
    """Over the first axis. `slack` allows for a known bias; `error` is that of `expected`."""
    assert_within(mean_and_error(samples)[0], expected, tolerance_of(samples, slack, error), scale)


def assert_same_mean(samples, reference, slack=0.0, scale=0.0):
    """Row by row, so that the noise which two rows share cancels."""
    tolerance = tolerance_of(samples - reference, slack)
    assert_within(mean_and_error(samples)[0], mean_and_error(reference)[0], tolerance, scale)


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
