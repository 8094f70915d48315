"""Gradients of batches of small gases, against differences of the same batch."""

import pytest
import torch
from helpers import (
    assert_mean,
    assert_mean_differs,
    assert_same_mean,
    central_differences,
    cloud,
    gradient_of,
)

import torch_dsmc as td
from torch_dsmc._relaxation.potential import sample

LOSSES = {
    "fourth moment": lambda v: v[..., 2].pow(4).mean(-1),
    "bell": lambda v: (-4 * v[..., 2].square()).exp().mean(-1),
    "squared error": lambda v: (v[..., 2].square().mean(-1) - 0.3).square(),
}


def relaxation(shape, loss, law=(1.0, 0.0), steps=5, **options):
    """Each member's loss, by the logarithms of its rate and of its spread along x."""
    v0 = torch.randn(*shape, 3) * torch.tensor([1, 1, 0.4])

    def run(p):
        start = v0 * (p[:, 1, None, None] * torch.eye(3)[0]).exp()
        kernel = td.PowerLaw(*law, epsilon=3 * (-p[:, 0]).exp())
        return LOSSES[loss](td.dsmc(start, kernel, dt=0.2, steps=steps, seed=1, **options))

    return run, torch.zeros(shape[0], 2)


def both_ways(run, p):
    return gradient_of(run, p), central_differences(run, p, [0.15, 0.04])


@pytest.mark.parametrize(
    ("particles", "loss", "law"),
    [
        (8, "fourth moment", (1.0, 0.0)),
        (32, "fourth moment", (1.0, 2.0)),
        (32, "bell", (1.0, 0.0)),
        (32, "squared error", (1.0, 0.0)),
        (256, "bell", (0.5, 1.0)),
    ],
)
def test_any_loss_is_right(particles, loss, law):
    assert_same_mean(*both_ways(*relaxation((1_200_000 // particles, particles), loss, law)))


@pytest.mark.parametrize("loss", ["bell", "squared error"])
def test_a_quartic_would_not_be(loss):
    found, differences = both_ways(*relaxation((12_000, 32), loss, basis="quartic"))
    assert_mean_differs(found - differences, 0)


@pytest.mark.parametrize("light", [True, False])
def test_a_fit_must_not_favour_the_outcomes_of_its_own_round(light, monkeypatch):
    """In equilibrium no loss depends on the rate."""
    if not light:
        monkeypatch.setattr(sample, "LIGHT", 1.0)
    density = torch.ones(600, requires_grad=True)
    options = {"dt": 0.1, "steps": 3, "density": density, "basis": "quartic", "backend": "torch"}
    v = td.dsmc(torch.randn(600, 64, 3), td.PowerLaw(beta=0.0), **options)
    LOSSES["bell"](v).sum().backward()
    if light:  # The scale is the rate gradient of a gas that is far from equilibrium.
        assert_mean(density.grad, 0, scale=0.05)
    else:
        assert_mean_differs(density.grad, 0)


@pytest.mark.filterwarnings("ignore:.*after a long run")  # It outlasts the own weights on purpose.
@pytest.mark.parametrize("shape", [(70, 20), (3, 700)])
def test_the_backends_agree_on_a_mixture_of_sources(shape):
    gas = td.Mixture({"a": td.VSS(1e-26, 3e-10, 0.6, 1.4), "b": td.VSS(5e-26, 4e-10, 0.8)})
    v0, labels = cloud(*shape).requires_grad_(), (torch.arange(shape[1]) % 10 == 0).long()
    options = {"dt": 1e-4, "steps": 12, "density": 1e20, "species": labels, "seed": 1}
    fused, plain = (
        torch.autograd.grad(td.dsmc(400 * v0, gas, backend=name, **options).pow(4).sum(), v0)
        for name in ("fused", "torch")
    )
    torch.testing.assert_close(fused, plain, rtol=1e-5, atol=1e-5 * float(plain[0].std()))


def test_the_noise_stays_bounded_in_a_long_run_and_in_a_chain():
    def size(calls, steps):
        v = v0 = cloud(50, 40).requires_grad_()
        for _ in range(calls):
            v = td.dsmc(v, td.PowerLaw(), dt=0.1, steps=steps)
        return float(torch.autograd.grad(LOSSES["bell"](v).sum(), v0)[0].abs().median())

    with pytest.warns(td.GradientWarning, match="40 particles are too few .* after a long run"):
        long = max(size(1, 150), size(50, 3))
    assert long < 3 * size(1, 12)


def test_losses_all_along_a_long_run_are_reported():
    v = td.dsmc(cloud(20, 200).requires_grad_(), td.PowerLaw(), dt=0.1, times=[0.5, 5])
    LOSSES["fourth moment"](v).sum().backward(retain_graph=True)
    with pytest.warns(td.GradientWarning, match="200 particles are too few .* several times"):
        LOSSES["bell"](v).sum().backward()


def forward_scattering(p, kind):
    """One kernel for the whole batch, whose rate and angles depend on `p`."""
    if kind == "function":
        return td.SeparableKernel(lambda u: p[0].exp() * u / 40, lambda c: (p[1] * c).exp())
    speed, angle = torch.logspace(-2, 1.5, 8), torch.linspace(0, torch.pi, 7)
    angular = (p[1] * angle.cos()).exp().expand(8, 7)
    return td.TabulatedKernel(speed, p[0].exp().expand(8) / 3, angle=angle, angular=angular)


@pytest.mark.parametrize("kind", ["function", "table"])
def test_so_is_a_kernel_with_angles_of_its_own(kind):
    def run(p):
        losses = []
        for seed, row in enumerate(p):
            v0 = torch.randn(1500, 32, 3, generator=torch.Generator().manual_seed(seed))
            v = td.dsmc(
                v0 * torch.tensor([1, 1, 0.4]),
                forward_scattering(row, kind),
                dt=0.3,
                steps=3,
                seed=seed,
            )
            losses.append(LOSSES["bell"](v).mean())
        return torch.stack(losses)

    p = torch.tensor([0.0, 1.0]).repeat(10, 1)
    assert_same_mean(gradient_of(run, p), central_differences(run, p, [0.2, 0.4]), scale=0.04)


@pytest.mark.parametrize(
    ("particles", "loss", "steps"),
    [
        (500, "bell", 2),
        (12, "fourth moment", 2),
        (40, "fourth moment", 30),
        (40, "squared error", 2),
    ],
)
def test_a_kernel_without_small_angles_says_when_the_gas_is_too_small(particles, loss, steps):
    def backward(**options):
        kernel = td.SeparableKernel(lambda u: u / 4, lambda c: (-c).relu())
        v = td.dsmc(cloud(20, particles).requires_grad_(), kernel, dt=0.1, steps=steps, **options)
        LOSSES[loss](v).sum().backward()

    with pytest.warns(td.GradientWarning, match="estimator='exact'"):
        backward()
    backward(basis="refined")


def test_the_exact_estimator_is_right_for_a_small_gas():
    """Maxwell molecules, whose expected temperatures follow a recursion at any N."""
    density, v0 = (
        torch.ones(20_000, requires_grad=True),
        torch.randn(20_000, 16, 3) * torch.eye(3)[0],
    )
    options = {"dt": 0.2, "steps": 2, "density": density, "estimator": "exact"}
    td.expectation(lambda v: v[..., 0] ** 2, v0, td.PowerLaw(0.0), **options).sum().backward()
    # The excess over the mean velocity decays by dt/2 · N/(N - 1) in a step.
    decay = 0.1 * 16 / 15
    assert_mean(density.grad, -2 / 3 * 15 / 16 * 2 * (1 - decay) * decay, scale=0.0)
