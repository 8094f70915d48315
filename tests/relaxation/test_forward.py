"""The forward run against exact solutions, and the schedule's corner cases."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_conserved, assert_mean, assert_mean_differs, cloud

import torch_dsmc as td


def steps_of(v0, kernel, **options):
    seen = []
    td.dsmc(v0, kernel, on_step=seen.append, **options)
    return seen


def share_that_collided(v0, kernel, **options):
    """In one step, for each member."""
    return (td.dsmc(v0, kernel, steps=1, **options) != v0).any(-1).double().mean(-1)


def test_bkw_solution(backend):
    """Bobylev (1975); Krook and Wu (1976). With K = 1 - 0.4·exp(-t/6), ⟨|v|⁴⟩ = 15·K·(2 - K)."""
    dt, saved = 0.02, [0, 50, 150]
    # At K = 0.6 the speed is sqrt(K) times a chi variable with 5 degrees of freedom.
    direction = torch.nn.functional.normalize(torch.randn(32, 20_000, 3), dim=-1)
    v0 = direction * (0.6 * torch.randn(32, 20_000, 5).square().sum(-1, keepdim=True)).sqrt()
    v = td.dsmc(v0, td.PowerLaw(beta=0.0), dt=dt, steps=150, save_at=saved, backend=backend)
    fourth = v.double().square().sum(-1).square().mean(-1).T
    k = 1 - 0.4 * torch.exp(-torch.tensor(saved) * dt / 6)
    euler_error = 2.4 * dt / 6 / math.e
    assert_mean(fourth, 15 * k * (2 - k), euler_error)
    assert_mean_differs(fourth[:, 2], 15 * 0.6 * 1.4, euler_error)


@pytest.mark.parametrize("beta", [0.0, 0.38, 1.0, 2.0])
@pytest.mark.parametrize("max_relative_speed", [None, 12.0])
def test_equilibrium_collision_rate(beta, max_relative_speed, backend):
    mean_power = 2**beta * math.gamma((3 + beta) / 2) / math.gamma(1.5)
    shares = share_that_collided(
        torch.randn(32, 10_000, 3),
        td.PowerLaw(beta, epsilon=4.0),
        dt=0.01,
        density=2.0,
        max_relative_speed=max_relative_speed,
        backend=backend,
    )
    # Maxwell molecules collide an exact number of pairs, so only rounding is left.
    assert_mean(shares, 0.01 * 2 / 4 * mean_power, 1e-12)


@pytest.mark.parametrize("particles", [2, 3, 5, 10])
def test_few_particles_collide_at_the_exact_rate(particles, backend):
    """Rounding the number of pairs up without scaling the acceptance would give 2/N or more."""
    v0 = torch.randn(20_000, particles, 3)
    assert_mean(share_that_collided(v0, td.PowerLaw(beta=0.0), dt=0.05, backend=backend), 0.05)


def test_a_tiny_step_keeps_the_rate(backend):
    """At dt·mu = 1e-6 each member draws one pair a step, and accepts it once in 2000 times."""
    v0 = torch.randn(2000, 1000, 3)
    v = td.dsmc(v0, td.PowerLaw(beta=0.0), dt=1e-6, steps=500, backend=backend)
    assert_mean((v != v0).any(-1).double().mean(-1), 500e-6)


@pytest.mark.parametrize(("mu_dt", "substeps"), [(1.0, 1), (1.0 + 1e-9, 1), (1.5, 2), (7.2, 8)])
def test_a_step_is_split_only_above_one(mu_dt, substeps, backend):
    (info,) = steps_of(cloud(10_000), td.PowerLaw(beta=0.0), dt=mu_dt, steps=1, backend=backend)
    assert info.substeps == substeps
    assert info.real_collisions == pytest.approx(5000 * mu_dt, abs=substeps - 1 + 1e-3)


def test_a_split_step_is_two_euler_steps(backend):
    v0 = td.Maxwellian(torch.tensor([1, 1, 0.25]).repeat(32, 1))(5000).detach()
    v = td.dsmc(v0, td.PowerLaw(beta=0.0), dt=1.5, steps=1, backend=backend)
    anisotropy = v[..., 0].square().mean(-1) - v[..., 2].square().mean(-1)
    assert_mean(anisotropy, 0.75 * (1 - 0.75 / 2) ** 2)


def test_an_odd_gas_at_one_keeps_the_rate_without_a_split(backend):
    seen = steps_of(
        torch.randn(2000, 3, 3), td.PowerLaw(beta=0.0), dt=1.0, steps=20, backend=backend
    )
    assert {info.substeps for info in seen} == {1}
    assert_mean(torch.tensor([info.real_collisions / 2000 for info in seen]), 1.5)


@pytest.mark.parametrize("kappa", [-0.9, 0.0, 0.4, 5.0])
def test_scattering_angles(kappa, backend, dtype):
    """(1 + cos θ)/2 has the moments (1 + kappa)/(1 + kappa + n), and the azimuth is uniform."""
    u = torch.tensor([0.6, 0.0, -0.8], dtype=dtype)
    v0 = torch.stack([u, -u]).expand(20_000, 2, 3)
    sigma = td.dsmc(v0, td.PowerLaw(0.0, kappa), dt=1.0, steps=1, backend=backend)[:, 0]
    half = (1 + sigma @ u) / 2
    assert_mean(torch.stack([half, half**2], 1), [(1 + kappa) / (n + 1 + kappa) for n in (1, 2)])
    across = sigma @ torch.tensor([[0.8, 0], [0, 1], [0.6, 0]], dtype=dtype)
    moments = torch.cat([across, across.square().diff(), across.prod(1, True)], 1)
    assert_mean(moments, 0, scale=across.square().mean())


@pytest.mark.parametrize("kappa", [0.0, 5.0])
def test_conservation_and_its_gradient(kappa, backend, dtype):
    v0 = (cloud(5001, dtype=dtype) + 0.3).requires_grad_()
    beta = torch.tensor(1.0, dtype=dtype, requires_grad=True)
    v = td.dsmc(v0, td.PowerLaw(beta, kappa), dt=0.05, steps=20, backend=backend)
    assert (v != v0).any(1).float().mean() > 0.8
    assert_conserved(v, v0, roundings=3)
    (v.square().sum() + v[:, 0].sum()).backward()
    eps = torch.finfo(dtype).eps
    torch.testing.assert_close(v0.grad, 2 * v0 + torch.eye(3)[0], rtol=0, atol=2000 * eps)
    assert beta.grad.abs() < 2000 * eps * len(v0) ** 0.5


def test_gradcheck_for_maxwell_molecules(backend):
    def run(v0):
        return td.dsmc(v0, td.PowerLaw(beta=0.0), dt=0.5, steps=4, seed=3, backend=backend)

    assert torch.autograd.gradcheck(run, cloud(7).requires_grad_())


def test_a_broken_majorant_warns_with_a_value_that_would_do(backend):
    options = {"dt": 0.1, "steps": 3, "seed": 0, "backend": backend}
    v0, kernel = cloud(5000), td.PowerLaw(epsilon=10.0)
    with pytest.warns(td.MajorantWarning, match=r"\d+ drawn pairs were faster") as caught:
        td.dsmc(v0, kernel, max_relative_speed=3.0, **options)
    remedy = float(str(caught[0].message).split("Use max_relative_speed=")[1].split(",")[0])
    td.dsmc(v0, kernel, max_relative_speed=remedy, **options)


def test_the_automatic_majorant_follows_a_widening_gas():
    """Two beams start with |u| <= 2; a bound that stayed there would miss fast pairs later."""
    v0 = torch.tensor([[0.0, 0, 1], [0, 0, -1]]).repeat(32, 2000, 1)
    options = {"dt": 0.01, "steps": 151, "save_at": [150, 151]}
    before, after = td.dsmc(v0, td.PowerLaw(beta=2.0, epsilon=0.5), **options)
    # The mean of |u|² is twice the conserved variance.
    assert_mean((before != after).any(-1).double().mean(-1), 0.01 * 2 / 0.5)


def test_save_at_and_on_step_see_the_same_run(backend):
    v0, options = cloud(2, 500), {"dt": 0.1, "steps": 6, "seed": 5, "backend": backend}
    seen = steps_of(v0, td.PowerLaw(), **options)
    saved = td.dsmc(v0, td.PowerLaw(), save_at=[4, 0, 2, 4], **options)
    assert torch.equal(
        saved, torch.stack([seen[3].velocities, v0, seen[1].velocities, seen[3].velocities])
    )
    assert torch.equal(td.dsmc(v0, td.PowerLaw(), **options), seen[-1].velocities)
    assert [(info.step, round(info.time, 9)) for info in seen] == [(k, k / 10) for k in range(1, 7)]
    assert all(0 < info.real_collisions < info.virtual_collisions for info in seen)


def test_one_backward_serves_a_whole_curve(backend):
    v0 = cloud(3000).requires_grad_()
    options = {"dt": 0.02, "seed": 5, "backend": backend, "basis": "quartic"}
    saved = td.dsmc(v0, td.PowerLaw(), steps=9, save_at=[0, 3, 7], **options)
    (together,) = torch.autograd.grad((saved[..., 2] ** 4).sum(), v0)
    apart = sum(
        (td.dsmc(v0, td.PowerLaw(), steps=n, **options)[:, 2] ** 4).sum() for n in (0, 3, 7)
    )
    torch.testing.assert_close(together, torch.autograd.grad(apart, v0)[0])


@pytest.mark.parametrize("estimator", ["potential", "exact"])
@pytest.mark.parametrize("every", [1, 4, 50])
def test_recomputing_by_segments_gives_the_same_gradient(every, estimator, backend):
    def gradients(**options):
        torch.manual_seed(1)
        v0, kernel, seen = cloud(2000).requires_grad_(), td.PowerLaw(kappa=1.0).learn("beta"), []
        options |= {
            "estimator": estimator,
            "backend": backend if estimator == "potential" else "auto",
        }
        means = td.expectation(
            lambda v: v[..., 2] ** 4,
            v0,
            kernel,
            dt=0.04,
            steps=11,
            save_at=[2, 8, 10],
            on_step=seen.append,
            **options,
        )
        means.sum().backward()
        assert len(seen) == 11
        return v0.grad, kernel.beta.grad

    torch.testing.assert_close(gradients(checkpoint_every=every), gradients())


def test_many_species_with_few_particles_keep_the_rate_in_few_rounds(backend):
    """Most of the 820 channels want a small fraction of a pair in each step."""
    gas = td.VSS(6e-26, 4e-10, omega=1.0)
    dt, seen = 0.2 / float(gas.collision_frequency(300, 1e20)), []
    options = {"dt": dt, "steps": 30, "density": 1e20, "backend": backend}
    v0 = (300 * cloud(200)).requires_grad_()
    v = td.dsmc(
        v0, td.Mixture([gas] * 40), species=torch.arange(200) % 40, on_step=seen.append, **options
    )
    assert_mean(torch.tensor([info.real_collisions for info in seen]), 20)
    assert max(info.virtual_collisions for info in seen) < 60
    torch.testing.assert_close(torch.autograd.grad(v.square().sum(), v0)[0], 2 * v0)


def test_sizes_are_64_bit_where_numpy_defaults_to_32(monkeypatch):
    """As NumPy 1 does on Windows."""

    def narrow(make):
        def call(*arguments, **options):
            array = make(*arguments, **options)
            is_default = "dtype" not in options and not any(x is np.int64 for x in arguments)
            fits = is_default and array.dtype == np.int64 and np.abs(array).max(initial=0) < 2**31
            return array.astype(np.int32) if fits else array

        return call

    def gradient():
        v = td.dsmc(v0, td.PowerLaw(), dt=0.02, steps=2, seed=1, backend="torch")
        return torch.autograd.grad(v.pow(4).sum(), v0)[0]

    v0 = cloud(70_000).requires_grad_()
    expected = gradient()
    for name in ("full", "arange", "array"):
        monkeypatch.setattr(np, name, narrow(getattr(np, name)))
    assert torch.equal(gradient(), expected)
