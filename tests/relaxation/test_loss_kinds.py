"""A loss that follows single particles is reported, and no other."""

import pytest
import torch
from helpers import assert_mean_differs, assert_same_mean, central_differences, cloud, gradient_of

import torch_dsmc as td
from torch_dsmc._relaxation import fused

KERNEL, OPTIONS = td.PowerLaw(1.0, 0.0, 10.0), {"dt": 0.1, "steps": 20}

TAGGED = {
    "correlation": lambda v, v0: (v * v0).mean(),
    "displacement": lambda v, v0: (v - v0).square().mean(),
    "the fast ones": lambda v, v0: v[v0.norm(dim=-1) > 1.5].square().mean(),
    "one beam": lambda v, v0: v[v0[..., 2] > 0][:, 2].mean(),
    "beside a moment": lambda v, v0: v.pow(4).mean() + (v * v0).mean(),
}

UNTAGGED = {
    "narrow": lambda v: (-9 * (v - 0.5).square().sum(-1)).exp().mean(),
    "sorted": lambda v: (v[..., 0].sort().values - torch.linspace(-2, 2, v.shape[-2])).abs().mean(),
    "tail": lambda v: ((v[..., 2].abs() - 2) / 0.1).sigmoid().mean(),
    "nearly quartic": lambda v: v.cos().mean() + (v[..., 0] / 2).exp().mean(),
    "waves": lambda v: (5 * v).cos().mean(),
    "a subsample": lambda v: v[..., ::3, :].pow(4).mean(),
    "noisy": lambda v: (v + torch.randn_like(v)).pow(4).mean(),
}


@pytest.mark.parametrize("loss", TAGGED)
@pytest.mark.parametrize("shape", [(2000,), (50_000,), (50, 100)])
def test_a_loss_that_follows_particles_is_reported(loss, shape):
    v0 = cloud(*shape).requires_grad_()
    value = TAGGED[loss](td.dsmc(v0, KERNEL, basis="quartic", **OPTIONS), v0.detach())
    with pytest.warns(td.GradientWarning, match="estimator='exact'"):
        value.backward()


def test_also_between_saved_states_and_through_a_chain(backend):
    v = v0 = cloud(3000).requires_grad_()
    late, later = td.dsmc(v0, KERNEL, dt=0.5, times=[30, 32], backend=backend)
    for _ in range(20):
        v = 1.01 * td.dsmc(v, KERNEL, dt=0.05, steps=1, backend=backend)
    for value in ((late * later).mean(), (v * v0).mean()):
        with pytest.warns(td.GradientWarning, match="follows single particles"):
            value.backward()


@pytest.mark.parametrize("loss", UNTAGGED)
@pytest.mark.parametrize("shape", [(300,), (20_000,), (50, 100)])
@pytest.mark.parametrize("start", ["warm", "cold beams"])
def test_losses_of_the_distribution_are_not(loss, shape, start):
    v0 = cloud(*shape)
    if start == "cold beams":
        v0 = 1e-3 * v0 + 1.5 * v0[..., :1].sign() * torch.eye(3)[2]
    v = v0.requires_grad_()
    for kappa in (0.0, 20.0):
        v = td.dsmc(v, td.PowerLaw(1.0, kappa, 10.0), dt=0.2, steps=5)
        v = v * v.abs().pow(0.1)
    UNTAGGED[loss](v).backward()  # A GradientWarning is an error here.
    assert v0.grad.isfinite().all()


def test_the_route_that_the_warning_names_is_right():
    v0 = cloud(16, 2000, dtype=torch.float32)

    def correlation(p, estimator="exact"):
        kernel, options = td.PowerLaw(1.0, 0.0, p[:, 0].exp()), {"dt": 0.2, "steps": 10, "seed": 1}
        return td.expectation(
            lambda v: (v * v0).mean(-1), v0, kernel, estimator=estimator, **options
        )

    p = torch.full((16, 1), 2.3)
    differences = central_differences(correlation, p, [0.15])
    assert_same_mean(gradient_of(correlation, p), differences)
    with pytest.warns(td.GradientWarning, match="follows single particles"):
        assert_mean_differs(gradient_of(lambda p: correlation(p, "potential"), p) - differences, 0)


@pytest.mark.parametrize("rough", [False, True])
def test_a_chain_is_refined_as_its_loss_needs(rough, monkeypatch):
    """The noise that each call hands to the one before is no reason to refine."""
    calls, weights = [], fused.refined_weights
    monkeypatch.setattr(fused, "refined_weights", lambda *args: calls.append(1) or weights(*args))
    v, loss = cloud(10_000).requires_grad_(), 0
    for _ in range(30):
        v = td.dsmc(v + 0.01 * v.roll(1, -1), KERNEL, dt=0.1, steps=1)
        loss = loss + v.pow(4).mean() / 30
    (UNTAGGED["narrow"](v) if rough else loss).backward()
    assert len(calls) == 30 * rough
