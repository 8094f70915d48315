"""The laws of CustomKernel and SeparableKernel: values, gradients, and reports of bad ones."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import (
    assert_mean,
    assert_mean_differs,
    assert_same_mean,
    central_differences,
    cloud,
    gradient_of,
    relax,
)
from torch import nn

import torch_dsmc as td


def test_a_kernel_that_does_not_separate_matches_differences():
    """Two beams scatter sideways. By their speed, the rate, and how fast the law narrows."""

    def one_run(seed, p, estimator):
        def q(speed, cos_theta):
            return p[1] * speed / 50 * (-p[2] * speed * (1 - cos_theta)).exp()

        v0 = p[0] * torch.tensor([[0.0, 0, 1.5], [0, 0, -1.5]]).repeat(8000, 1)
        kernel = td.CustomKernel(q, lambda top: top / 40)
        options = {"dt": 0.4, "steps": 3, "max_relative_speed": 7, "estimator": estimator}
        return td.expectation(lambda v: v[..., 0] ** 2, v0, kernel, seed=seed, **options)

    def run(rows, estimator="potential"):
        return torch.stack([one_run(seed, p, estimator) for seed, p in enumerate(rows)])

    p = torch.tensor([1.0, 1.0, 0.3]).repeat(16, 1)
    differences = central_differences(run, p, [0.08, 0.2, 0.06])
    for estimator in ("potential", "exact"):
        gradients = gradient_of(partial(run, estimator=estimator), p)
        assert_same_mean(gradients, differences, 0.01 * differences.mean(0).abs())


@pytest.mark.parametrize("separable", [True, False])
def test_angles_and_rate_of_an_exponential_law(separable):
    """With q = exp(2 cos θ)/100, the rate is 2π·sinh(2)/100 and ⟨cos θ⟩ = coth 2 - 1/2."""
    if separable:
        kernel = td.SeparableKernel(torch.ones_like, lambda c: (2 * c).exp() / 100)
    else:
        kernel = td.CustomKernel(lambda _, c: (2 * c).exp() / 100, bound=math.exp(2) / 100)
    v0 = torch.tensor([[0.0, 0, 1], [0, 0, -1]]).expand(100_000, 2, 3)
    cos_theta = td.dsmc(v0, kernel, dt=1.0, steps=1)[:, 0, 2]
    assert_mean((cos_theta != 1).double(), 2 * math.pi * math.sinh(2) / 100)
    assert_mean(cos_theta[cos_theta != 1], 1 / math.tanh(2) - 0.5)
    assert_mean_differs(cos_theta[cos_theta != 1], 0)


@pytest.mark.parametrize("estimator", ["potential", "exact"])
@pytest.mark.parametrize(
    "opaque",
    [
        lambda speed: torch.from_numpy(np.square(speed.numpy())),
        lambda speed: speed * speed.detach(),
    ],
    ids=["numpy", "half detached"],
)
def test_a_law_that_autograd_cannot_follow_keeps_its_score(opaque, estimator):
    v0 = cloud(2000).requires_grad_()

    def gradient(square):
        kernel = td.SeparableKernel(lambda speed: square(speed) / 100)
        mean = td.expectation(torch.square, v0, kernel, estimator=estimator, dt=1, steps=4, seed=1)
        return len(v0) * torch.autograd.grad(mean[2], v0)[0]

    torch.testing.assert_close(gradient(opaque), gradient(torch.square), rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("below", [0.0, 0.2])
def test_a_rate_that_jumps_matches_differences(below):
    kernel = td.SeparableKernel(lambda speed: torch.where(speed > 2.5, 1.0, below))

    def run(spread):
        torch.manual_seed(1)
        v0 = torch.randn(32, 20_000, 3) * torch.tensor([1.0, 1.0, 0.3]) * spread[..., None]
        return td.temperature(td.dsmc(v0, kernel, dt=0.25, steps=3))[:, 2]

    spread = torch.ones(32, 1)
    differences = central_differences(run, spread, [0.05])
    assert_same_mean(gradient_of(run, spread), differences, slack=0.01 * differences.mean())
    with td.adjoint_terms(score=False):
        assert_mean_differs(gradient_of(run, spread) - differences, 0, 0.01 * differences.mean())


def test_a_drift_does_not_send_a_table_out_of_range():
    table, v0 = torch.linspace(0, 1, 31), cloud(500)
    kernel, drift = td.SeparableKernel(lambda speed: table[speed.long()]), torch.eye(3)[0] * 100
    torch.testing.assert_close(relax(kernel, v0 + drift), relax(kernel, v0))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (
            td.CustomKernel(lambda s, c: c / 10, 0.1),
            r"q is -.* at speed=.*cos_theta=-.*not negative",
        ),
        (
            td.CustomKernel(lambda s, c: (s - 1).sqrt() / 99, 0.1),
            r"q is nan at speed=0\..*cos_theta=",
        ),
        (td.CustomKernel(lambda s, c: s / 10, 0.1), r"at speed=.*cos_theta=.*above its bound 0.1"),
        (td.CustomKernel(lambda s, c: s, lambda top: -top), "bound at speed"),
        (td.CustomKernel(lambda s, c: s[:, None], 0.1), "squeeze"),
        (td.SeparableKernel(torch.tanh, lambda c: c), "angular factor is -1 at cos_theta=-1"),
        (td.SeparableKernel(torch.rsqrt), "no bound as the speed goes to zero"),
        (td.CustomKernel(lambda s, c: s, lambda top: top.repeat(2)), "must be one number"),
        (td.SeparableKernel(torch.sqrt, bound=1.0), "speed factor .* above its bound 1"),
    ],
)
def test_a_bad_law_is_reported(kernel, message):
    with pytest.raises(ValueError, match=message):
        relax(kernel, cloud(500))


def test_speeds_above_the_users_limit_warn():
    with pytest.warns(td.MajorantWarning):
        relax(td.SeparableKernel(torch.sqrt), cloud(500), max_relative_speed=2.0)


def test_function_kernels_stay_finite_at_rest(dtype):
    v0 = torch.tensor([[0.0, 0, 0], [0, 0, 1]], dtype=dtype).repeat(100, 1).requires_grad_()
    power = torch.tensor(0.3, requires_grad=True)
    kernel = td.SeparableKernel(lambda speed: 1 + speed**power, lambda c: c.relu() / 3)
    for estimator in ("potential", "exact"):
        mean = td.expectation(torch.square, v0, kernel, estimator=estimator, dt=0.1, steps=5)
        assert all(g.isfinite().all() for g in torch.autograd.grad(mean[0], (v0, power)))


HBAR, MASS = 1.0546e-34, 1.44e-25


@pytest.mark.parametrize(
    ("speed", "message"),
    [
        (lambda s: s * math.nan, "is nan at"),
        (lambda s: s * math.inf, "is inf at"),
        (lambda s: -s, "is -.* not negative"),
        (lambda s: (s < 0.1) * 1e-30 - (s >= 0.1) * s, "is -.* not negative"),
        (lambda s: s / (1 + 2 * MASS * (MASS * s**2) / HBAR**2), "is nan .* SI constants"),
        (lambda s: (HBAR * s) ** 2 * 1e34 * 1e33, "off by 100% in float32.* SI constants"),
    ],
)
@pytest.mark.parametrize("form", ["separable", "bounded", "custom"])
def test_a_law_that_would_never_collide_is_reported(speed, message, form):
    kernel = td.SeparableKernel(speed, bound=0.0 if form == "bounded" else None)
    if form == "custom":
        kernel = td.CustomKernel(lambda s, _: speed(s), 0.0)
    with pytest.raises(ValueError, match=message):
        relax(kernel, cloud(500, dtype=torch.float32))


def test_a_bound_of_zero_must_hold_too():
    v0 = cloud(500)
    assert relax(td.SeparableKernel(torch.zeros_like), v0) == v0[:, 2].square().mean()
    with pytest.raises(ValueError, match="above its bound 0"):
        relax(td.CustomKernel(lambda s, _: s, 0.0), v0)


def test_a_function_that_couples_its_elements_is_refused():
    layers = [nn.Unflatten(0, (-1, 1)), nn.BatchNorm1d(1), nn.Dropout(), nn.Sigmoid()]
    network, v0 = nn.Sequential(*layers, nn.Flatten(0)).double(), cloud(500)
    for kernel in (
        td.SeparableKernel(network),
        td.SeparableKernel(torch.tanh, network),
        td.SeparableKernel(lambda s: s / s.max()),
        td.CustomKernel(lambda s, c: (c - c.mean()).square() / 100, 0.1),
    ):
        with pytest.raises(ValueError, match=r"not elementwise.*\.eval\(\)"):
            relax(kernel, v0)
    relax(td.SeparableKernel(network.eval()), v0).backward()


def screened(eta):
    """Its integral is 1."""
    return lambda c: eta * (1 + eta) / (math.pi * (1 - c + 2 * eta) ** 2)


@pytest.mark.parametrize("side", [1, -1], ids=["forward", "backward"])
@pytest.mark.parametrize(
    ("eta", "dtype"), [(1e-6, torch.float32), (1e-8, torch.float64), (1e-13, torch.float64)]
)
def test_a_narrow_angular_peak_keeps_its_rate(eta, dtype, side):
    kernel, seen = td.SeparableKernel(torch.ones_like, lambda c: screened(eta)(side * c)), []
    td.dsmc(cloud(20_000, dtype=dtype), kernel, dt=0.5, steps=1, on_step=seen.append)
    assert seen[0].real_collisions == pytest.approx(5000, rel=3e-3)  # All drawn pairs collide.


@pytest.mark.parametrize(
    "angular",
    [
        screened(1e-8),
        lambda c: (1 - c) ** -2,
        lambda c: 1 + 1e10 * ((c - 1) * 1e10).exp(),
        lambda c: 1 / (1e-8 + (c - 0.3) ** 2),
    ],
)
def test_an_angular_peak_that_is_too_narrow_is_refused(angular):
    with pytest.raises(ValueError, match=r"too narrow to integrate.*tabulate"):
        relax(td.SeparableKernel(torch.ones_like, angular), cloud(500, dtype=torch.float32))


def test_integrable_singularities_and_edges_are_accepted():
    for angular in (lambda c: (1 - (1 + c) / 2).rsqrt() / 30, lambda c: (c > 0.99).float()):
        relax(td.SeparableKernel(torch.ones_like, angular), cloud(500, dtype=torch.float32))
