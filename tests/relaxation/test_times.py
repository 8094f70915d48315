"""Output at physical times."""

import math

import pytest
import torch
from helpers import assert_mean, cloud

import torch_dsmc as td


def anisotropy(v):
    return v[..., 0].square().mean(-1) - v[..., 2].square().mean(-1)


def test_times_on_the_grid_give_the_run_of_save_at(backend):
    v0, results = cloud(2, 500).requires_grad_(), []
    for outputs in ({"times": [0.5, 0, 0.25, 0.5]}, {"steps": 4, "save_at": [4, 0, 2, 4]}):
        v = td.dsmc(v0, td.PowerLaw(), dt=0.125, seed=1, backend=backend, **outputs)
        results.append((v, torch.autograd.grad(v.pow(4).sum(), v0)))
    torch.testing.assert_close(*results)


def test_steps_end_on_the_times_and_each_member_has_its_own():
    seen, dt = [], torch.tensor([0.1, 0.3], dtype=torch.float64)
    td.dsmc(cloud(2, 50), td.PowerLaw(), dt=dt, times=[0.25, 0.65], on_step=seen.append)
    first = [0.25 / 3, 0.5 / 3, 0.25, 0.35, 0.45, 0.55, 0.65]
    second = [0.25, 0.25, 0.25, 0.45, 0.65, 0.65, 0.65]
    found = torch.stack([torch.as_tensor(info.time).double().expand(2) for info in seen])
    torch.testing.assert_close(found.float(), torch.tensor([first, second]).T)
    seen.clear()
    td.dsmc(cloud(50), td.PowerLaw(), dt=0.1, times=torch.linspace(0, 5, 51), on_step=seen.append)
    assert seen[-1].steps == 50


@pytest.mark.parametrize(("every", "backend"), [(None, "torch"), (3, "fused")])
def test_values_and_gradients_at_uneven_times(every, backend):
    """For Maxwell molecules a step of length h multiplies the anisotropy by 1 - h/2."""
    given = [1.0, 0.0, 0.13, 0.13, 0.45, 0.45 + 1e-9]
    weights = torch.tensor([1.0, 2, -3, 1, 2, -1], dtype=torch.float64)

    def exact(times):
        ordered, order = times.sort(stable=True)
        intervals = ordered.diff(prepend=times.new_zeros(1))
        steps = (intervals.detach() / 0.1).ceil().clamp_min(1)
        return ((1 - intervals / steps / 2) ** steps).cumprod(0)[order.argsort()]

    def run(times):
        v0 = torch.randn(2, 15_000, 3) * torch.tensor([1.5, 1, 0.5])
        options = {"dt": 0.1, "times": times, "checkpoint_every": every, "backend": backend}
        return anisotropy(td.dsmc(v0, td.PowerLaw(beta=0.0), **options)).mean(1) / 2

    times = torch.tensor(given, dtype=torch.float64, requires_grad=True)

    def measure(function):
        values = function(times).double()
        return torch.cat([values.detach(), *torch.autograd.grad(values @ weights, times)])

    assert_mean(torch.stack([measure(run) for _ in range(16)]), measure(exact))


def test_dt_has_no_gradient_and_density_keeps_its_own():
    dt, density, scale = (torch.tensor(x, requires_grad=True) for x in (0.1, 1.0, 1.0))
    times = scale * torch.tensor([0.0, 0.33, 0.9])
    anisotropy(
        td.dsmc(cloud(5000), td.PowerLaw(), dt=dt, density=density, times=times)
    ).sum().backward()
    assert dt.grad == 0
    assert density.grad < 0
    torch.testing.assert_close(scale.grad, density.grad)


def test_the_module_and_expectation_take_times():
    v0, solver = cloud(100), td.DSMC(td.PowerLaw(), dt=0.1, steps=3, save_at=[1], seed=1)
    expected = td.dsmc(v0, td.PowerLaw(), dt=0.1, times=[0.15, 0.4], seed=1)
    assert torch.equal(solver(v0, times=[0.15, 0.4]), expected)
    assert torch.equal(solver(v0, times=0.15), expected[0])
    timed = td.DSMC(td.PowerLaw(), dt=0.1, times=torch.nn.Parameter(torch.tensor([0.15, 0.4])))
    assert "times=(0.15, 0.4)" in repr(timed)
    assert timed(v0, steps=2).shape == v0.shape
    options = {"dt": 0.1, "times": timed.times, "estimator": "exact"}
    means = td.expectation(torch.square, v0, td.PowerLaw(), **options)
    assert means.shape == (2, 3)
    assert torch.autograd.grad(means[1, 0], timed.times)[0].any()


def test_times_under_vmap():
    v0, times = cloud(300), torch.tensor([[0.3, 0.1], [0.05, 0.6]])

    def loss(times):
        return anisotropy(td.dsmc(v0, td.PowerLaw(), dt=0.1, times=times, seed=1))[0]

    gradient = torch.func.grad(loss)
    torch.testing.assert_close(torch.vmap(gradient)(times), torch.stack([*map(gradient, times)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass steps=, or"),
        ({"times": [1.0], "steps": 3}, "both given"),
        ({"times": [-1.0]}, "times must be finite and >= 0"),
        ({"times": [math.nan]}, "times must be finite"),
        ({"times": []}, "one or more"),
        ({"times": [[1.0]]}, r"shape \(T,\)"),
        ({"times": ["soon"]}, "list of numbers"),
        ({"times": [1e12]}, "same unit"),
        ({"times": [1.0], "dt": 0.0}, "dt must be finite and > 0"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        td.dsmc(cloud(5), td.PowerLaw(), **{"dt": 0.1} | options)
