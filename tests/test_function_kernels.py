"""CustomKernel and SeparableKernel: gradients of what they read, and reports of bad values."""

import math

import pytest
import torch
from support import assert_mean, assert_mean_differs, cloud
from torch import nn

import torch_dsmc as td


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid()
        ).double()

    def forward(self, speed, cos_theta):
        return self.layers(torch.stack([speed, cos_theta], -1)).squeeze(-1) / 10


def relax(kernel, v0, **options):
    return (
        td.dsmc(v0, kernel, **{"dt": 0.2, "steps": 4, "seed": 1} | options)[..., 2].square().mean()
    )


@pytest.mark.parametrize("estimator", ["potential", "exact"])
def test_a_kernel_that_does_not_separate_matches_differences(estimator):
    def loss(p):
        def q(speed, cos_theta):
            return p[1] * speed / 50 * (1 + cos_theta * torch.tanh(p[2] * speed)) ** 2

        v0 = torch.randn(20_000, 3) * torch.stack([p[0], p[0], 0.3 * p[0]])
        kernel = td.CustomKernel(q, lambda top: top * 0.1)
        options = {"dt": 0.06, "steps": 8, "max_relative_speed": 10, "estimator": estimator}
        return td.expectation(lambda v: v[..., 2] ** 2, v0, kernel, **options)

    point = torch.tensor([1.0, 1.0, 0.4])
    assert td.check_gradient(loss, point, step=0.1, runs=24).verdict == "agree"
    if estimator == "potential":
        with td.adjoint_terms(score=False):
            assert td.check_gradient(loss, point, step=0.1, runs=8).verdict == "disagree"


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


def test_modules_closures_and_functional_call_give_one_gradient():
    network, v0 = Network(), cloud(2000)
    kernel = td.CustomKernel(network, 0.1)
    assert list(kernel.parameters()) == list(network.parameters())
    expected = torch.autograd.grad(relax(kernel, v0), network.parameters())
    assert all(gradient.abs().max() > 0 for gradient in expected)

    hidden = td.CustomKernel(lambda speed, cos_theta: network(speed, cos_theta), 0.1)
    torch.testing.assert_close(
        torch.autograd.grad(relax(hidden, v0), network.parameters()), expected
    )

    values = {f"kernel.q.{name}": p.detach().clone() for name, p in network.named_parameters()}
    other = td.DSMC(td.CustomKernel(Network(), 0.1), dt=0.2, steps=4, seed=1)

    def loss(values):
        return torch.func.functional_call(other, values, v0)[..., 2].square().mean()

    torch.testing.assert_close(tuple(torch.func.grad(loss)(values).values()), expected)


def test_a_closure_works_under_transforms():
    v0 = cloud(1000)

    def loss(scale):
        return relax(td.CustomKernel(lambda speed, _: scale * speed.tanh() / 10, 0.3), v0)

    scales = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(loss(scales[0]) + loss(scales[1]), scales)
    assert expected.all()
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss))(scales), expected)


def test_a_tensor_out_of_reach_is_not_dropped_silently():
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, x: 2 * x)

    scale, v0 = torch.tensor(0.01, requires_grad=True), cloud(500)
    with pytest.raises(ValueError, match="cannot reach"):
        relax(td.CustomKernel(lambda speed, _: Double.apply(scale) * speed.tanh(), 0.1), v0)
    with pytest.raises(ValueError, match="branch"):
        relax(td.CustomKernel(lambda s, _: s.tanh() * (scale if len(s) > 20 else 0.01), 0.1), v0)
    for q in (lambda speed, _: (speed > scale) / 20, lambda speed, _: scale.item() * speed.tanh()):
        with pytest.warns(td.GradientWarning, match="no derivative reaches it"):
            relax(td.CustomKernel(q, 0.1), v0).backward()


def test_a_function_that_changes_before_backward_is_refused():
    scale = 0.05
    loss = relax(
        td.CustomKernel(lambda speed, _: scale * speed.tanh(), 0.1), cloud(500).requires_grad_()
    )
    scale = 0.02
    with pytest.raises(RuntimeError, match="other values in backward"):
        loss.backward()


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
