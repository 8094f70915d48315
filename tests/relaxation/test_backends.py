"""The two backends are one algorithm, and the torch one assumes nothing about its device."""

import importlib
import math

import numpy as np
import pytest
import torch
from emulated_device import run_on_device
from helpers import assert_conserved, cloud, noble_gases
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torch_dsmc as td
from torch_dsmc._compile import threads as _threads
from torch_dsmc._relaxation import fused

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
problems = given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 400)),
    numbers=st.tuples(
        st.sampled_from([0, 0.3, 1, 2]), st.sampled_from([-0.5, 0, 3]), st.floats(3, 30)
    ),
    steps=st.integers(0, 4),
    seed=st.integers(0, 2**63 - 1),
)


def solve(v0, numbers, loss=lambda v: (v[..., 2] ** 4).sum(), **options):
    """The final velocities, and the gradients of v0 and of the kernel's numbers."""
    v0 = v0.clone().requires_grad_()
    numbers = v0.new_tensor(numbers, requires_grad=True)
    v = td.dsmc(v0, td.PowerLaw(*numbers), **{"dt": 0.1, "steps": 5, "seed": 1} | options)
    return v.detach(), *torch.autograd.grad(loss(v), (v0, numbers))


def assert_same(results, others, tolerance):
    for result, other in zip(results, others, strict=True):
        assert (result - other).abs().max() <= tolerance * max(other.abs().max(), 1)


@quick
@problems
def test_backends_agree(shape, numbers, steps, seed):
    torch.manual_seed(seed)
    v0 = cloud(*shape)
    assert_same(
        *(solve(v0, numbers, steps=steps, seed=seed, backend=b) for b in ("fused", "torch")), 1e-8
    )


@quick
@problems
def test_momentum_and_energy_are_conserved(shape, numbers, steps, seed):
    torch.manual_seed(seed)
    v0 = cloud(*shape, dtype=torch.float32) + torch.randn(3)
    assert_conserved(td.dsmc(v0, td.PowerLaw(*numbers), dt=0.5, steps=steps, seed=seed), v0)


@quick
@problems
def test_galilean_invariance(shape, numbers, steps, seed):
    torch.manual_seed(seed)
    v0, drift = cloud(*shape), 30 * cloud(1)
    options = {"loss": lambda v: td.temperature(v)[..., 2].sum(), "steps": steps, "seed": seed}
    v, *gradients = solve(v0 + drift, numbers, **options)
    assert_same((v - drift, *gradients), solve(v0, numbers, **options), 1e-8)


@pytest.mark.parametrize(("particles", "dt"), [(3000, 0.1), (70_003, 0.1), (70_003, 1.3)])
@pytest.mark.parametrize("basis", ["quartic", "refined"])
def test_backends_agree_on_large_gases(particles, dt, basis):
    v0, options = cloud(2, particles), {"dt": dt, "steps": 2, "basis": basis}
    assert_same(*(solve(v0, (0.7, 2, 5), backend=b, **options) for b in ("fused", "torch")), 1e-8)


@pytest.mark.parametrize("cold", [False, True])
def test_backends_agree_on_members_that_are_fitted_side_by_side(cold):
    v0 = cloud(70, 300) * torch.logspace(-1, 0.3, 70)[:, None, None] + torch.randn(70, 1, 3)
    v0 = v0[:, :2].repeat(1, 150, 1) if cold else v0
    results = [solve(v0, (1, 2, 5), backend=b, basis="quartic") for b in ("fused", "torch")]
    assert_same(*results, 1e-7)
    # In float32 a few members' decisions flip, and cold beams leave the fit to its ridge.
    _, gradient, _ = solve(v0.float(), (1, 2, 5), basis="quartic")
    error = (gradient - results[0][1]).norm(dim=(1, 2)) / results[0][1].norm(dim=(1, 2))
    assert error.quantile(0.9) < (1e-2 if cold else 1e-4)


@pytest.mark.parametrize("size", [1e-25, 1.0, 1e25])
def test_a_loss_is_judged_alike_side_by_side_and_alone(size, dtype, monkeypatch):
    """The first members' loss is a quartic, and that of the others ever less like one."""
    found, misfit = [], fused.misfit
    monkeypatch.setattr(fused, "misfit", lambda *args: found.append(misfit(*args)) or found[-1])
    v0, roughness = cloud(70, 300, dtype=dtype), torch.linspace(-3, 30, 70).relu()[:, None, None]

    def loss(v):
        return size * (v**4 + roughness * (3 * v).cos()).sum()

    solve(v0, (1, 0, 5), loss, basis="quartic")
    monkeypatch.setattr(importlib.import_module(f"{fused.__name__}.rewind"), "_IN_LANES_FROM", 71)
    solve(v0, (1, 0, 5), loss, basis="quartic")
    side_by_side, alone = found
    assert alone.min() < 1e-4 < 0.1 < alone.max()
    np.testing.assert_allclose(side_by_side, alone, rtol=1e-3, atol=1e-5)


def test_backends_agree_in_float32():
    v0 = cloud(5000, dtype=torch.float32)
    assert_same(*(solve(v0, (1, 2, 10), backend=b) for b in ("fused", "torch")), 1e-4)


@pytest.mark.parametrize("shuffled", [False, True])
def test_backends_agree_on_mixtures(shuffled):
    """One species is tiled and one is a trace, and the members have different compositions."""
    labels = torch.stack(
        [
            torch.arange(3).repeat_interleave(torch.tensor(n))
            for n in ([70_000, 9998, 2], [0, 79_990, 10])
        ]
    )
    labels = labels[:, torch.randperm(80_000)] if shuffled else labels
    v0, results = (400 * cloud(2, 80_000)).requires_grad_(), []
    for backend in ("fused", "torch"):
        gas = noble_gases("He", "Ne", "Xe").learn("mass", "diameter", "omega", "alpha").double()
        v = td.dsmc(
            v0, gas, species=labels, dt=1e-5, density=1e20, steps=2, seed=1, backend=backend
        )
        loss = ((v[..., 2] / 400) ** 4 * (1 + labels)).sum()
        results.append([v.detach(), *torch.autograd.grad(loss, [v0, *gas.parameters()])])
    assert_same(*results, 1e-7)


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("shape", [(150_001,), (300, 500)])
def test_the_thread_count_changes_nothing(shape, pool, monkeypatch):
    monkeypatch.setattr(_threads, "_forked", pool)
    v0, results = cloud(*shape), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(solve(v0, (1, 1, 5), loss=lambda v: (v[..., 2] ** 4).sum()))
        assert torch.get_num_threads() == threads
    for other in results[1:]:
        assert all(map(torch.equal, results[0], other))


def test_auto_refines_for_rough_losses_only(backend, monkeypatch):
    module = importlib.import_module(f"torch_dsmc._relaxation.{backend}")
    calls, weights = [], module.refined_weights
    monkeypatch.setattr(module, "refined_weights", lambda *args: calls.append(1) or weights(*args))
    losses = {
        False: [
            lambda v: (v**4).sum(),
            lambda v: v.sum(),
            lambda v: (v * torch.randn_like(v)).sum(),
        ],
        True: [lambda v: (-9 * (v - 0.5).square().sum(-1)).exp().sum(), lambda v: v.abs().sum()],
    }
    for is_rough, functions in losses.items():
        for loss in functions:
            calls.clear()
            solve(cloud(20_000), (1, 0, 10), loss, backend=backend)
            assert bool(calls) == is_rough


def test_only_the_rough_members_are_refined(backend):
    v0 = cloud(3, 10_000)

    def gradient(basis):
        def loss(v):
            return v[0].pow(4).sum() + (3 * v[1]).cos().sum() + v[2, :, 0].square().sum()

        return solve(v0, (1, 1, 5), loss, backend=backend, basis=basis)[1]

    quartic = gradient("quartic")
    expected = torch.stack([quartic[0], gradient("refined")[1], quartic[2]])
    assert not torch.allclose(expected, quartic)
    torch.testing.assert_close(gradient("auto"), expected)


def test_traced_elementary_functions(dtype):
    import numba

    from torch_dsmc._compile.tracing import traced

    formula = traced(lambda x, angle: (x.log(), angle.exp(), angle.cos(), angle.sin()))
    compiled = numba.njit(lambda x, angle: formula(x, angle))
    real = np.dtype(str(dtype).removeprefix("torch.")).type
    for x, angle in zip(
        np.geomspace(1e-30, 1e30, 301, dtype=real),
        np.linspace(-3.14, 3.14, 301, dtype=real),
        strict=True,
    ):
        expected = math.log(x), math.exp(angle), math.cos(angle), math.sin(angle)
        eps = 4 * torch.finfo(dtype).eps
        assert compiled(x, angle) == pytest.approx(expected, rel=eps, abs=eps)


def every_feature(device):
    """Runs that reach all of the torch backend. Returns their outputs and gradients."""
    v0 = torch.randn(2, 600, 3, generator=torch.Generator().manual_seed(0), device="cpu").to(device)
    v0.requires_grad_()
    gas = noble_gases("He", "Ar")
    labels = (torch.arange(600, device="cpu") % 2).to(device)
    beta = torch.tensor([0.5, 1.0], device=device, requires_grad=True)
    options = {"steps": 3, "seed": 1, "backend": "torch"}
    outputs = [
        td.dsmc(
            v0, td.PowerLaw(beta, 2.0), dt=0.05, basis="refined", checkpoint_every=2, **options
        ),
        td.dsmc(v0.repeat(1, 120, 1)[0], td.PowerLaw(), dt=0.01, **options),
        td.dsmc(400 * v0, gas, species=labels, dt=1e-5, density=1e20, **options) / 400,
        td.dsmc(v0, td.SeparableKernel(torch.sqrt, torch.exp), dt=0.01, **options),
        td.expectation(
            torch.cos,
            v0,
            td.CustomKernel(lambda s, c: s.tanh() * beta[0], 1),
            estimator="exact",
            dt=0.02,
            **options,
        ),
    ]
    loss = sum(output.cos().mean() for output in outputs)
    return [t.detach().cpu() for t in (*outputs, *torch.autograd.grad(loss, (v0, beta)))]


def test_the_default_device_is_never_used():
    """A tensor made without a device would land on "meta", and fail beside the CPU input."""
    expected = every_feature("cpu")
    with torch.device("meta"):
        assert_same(every_feature("cpu"), expected, 0)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.largest_float64 = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.append(function.__name__.split(".")[0])
        if function.__name__.startswith("index.") and any(
            getattr(i, "dtype", None) == torch.bool for i in args[1]
        ):
            self.names.append("nonzero")
        if getattr(result, "dtype", None) == torch.float64:
            self.largest_float64 = max(self.largest_float64, result.numel())
        return result


def test_one_synchronisation_a_step_and_no_float64(monkeypatch):
    transfers, to_host = [], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: transfers.append(1) or to_host(self))

    def synchronisations(steps):
        v0, kernel = cloud(3000, dtype=torch.float32).requires_grad_(), td.PowerLaw().learn("beta")
        counts = []
        with Operations() as operations:
            v = td.dsmc(v0, kernel, dt=0.02, steps=steps, backend="torch")
            for finish in (lambda: None, v.pow(4).sum().backward):
                finish()
                waits = ("nonzero", "masked_select", "_local_scalar_dense", "unique")
                counts.append(len(transfers) + sum(map(operations.names.count, waits)))
                transfers.clear()
                operations.names.clear()
        assert operations.largest_float64 <= 5  # the kernel's coefficients, which stay on the host
        return torch.tensor(counts)

    assert (synchronisations(15) - synchronisations(5)).max() <= 10


def test_few_launches_and_uploads_in_a_step():
    code = """
        v0 = torch.randn(3000, 3).to("gpu").requires_grad_()
        v = td.dsmc(v0, td.PowerLaw(1.0, 2.0, 10.0).learn("epsilon"), dt=0.1, steps=20)
        for finish in (lambda: None, v.pow(4).sum().backward):
            finish()
            print(device.counts["kernels"] / 20, device.counts["uploads"] / 20)
            device.counts.clear()
    """
    counts = torch.tensor([float(x) for x in run_on_device(code).split()]).view(2, 2)
    assert (counts <= torch.tensor([150, 3])).all(), counts


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
class TestCuda:
    def test_every_feature_agrees_with_the_cpu(self):
        assert_same(every_feature("cuda"), every_feature("cpu"), 1e-3)

    def test_float64_agrees_with_the_fused_backend(self):
        v0 = cloud(2, 70_003)
        assert_same([t.cpu() for t in solve(v0.cuda(), (1, 2, 5))], solve(v0, (1, 2, 5)), 1e-8)

    def test_modules_move_to_the_device(self):
        gas = td.GaussianMixture([[0, 0, 3], [0, 0, -3]], [0.1, 0.2]).cuda()
        td.temperature(td.DSMC(td.PowerLaw(), dt=0.01, steps=5).cuda()(gas(10_000)))[0].backward()
        assert all(p.grad.is_cuda and p.grad.isfinite().all() for p in gas.parameters())
