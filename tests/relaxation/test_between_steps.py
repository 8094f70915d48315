"""A function between the steps, and output times for each member."""

from contextlib import nullcontext

import pytest
import rules
import torch
from helpers import (
    assert_mean,
    assert_same_mean,
    central_differences,
    cloud,
    gradient_of,
    noble_gases,
)

import torch_dsmc as td

X = torch.eye(3)[0]

KERNELS = {
    "hard spheres": td.PowerLaw(1.0, 0.0, 2.0),
    "a function": td.SeparableKernel(lambda speed: speed / 2),
    "a rule": rules.PowerLaw(1.0, 2.0),
    "coulomb": td.Coulomb(2e-27, td.ELEMENTARY_CHARGE, 10.0),  # about as fast as the others
}


def shear(rate, dt):
    return lambda v, t: v - dt * rate[..., None, None] * v[..., 1:2] * X


@pytest.mark.parametrize("estimator", ["potential", "exact"])
def test_maxwell_molecules_in_shear_follow_the_moment_equations(estimator):
    dt, steps = 0.2, 8

    def closed_form(rate, density):
        stress, move = torch.eye(3), torch.eye(3) - dt * rate * X.outer(torch.eye(3)[1])
        for _ in range(steps):
            stress = move @ stress @ move.T
            stress = stress.lerp(stress.trace() / 3 * torch.eye(3), density * dt / 2)
        return stress[0, 1]

    point = torch.tensor([0.8, 1.5], requires_grad=True)
    p = point.detach().repeat(16, 1).requires_grad_()
    found = td.expectation(
        lambda v: v[..., 0] * v[..., 1],
        torch.randn(16, 12_000, 3),
        td.PowerLaw(beta=0.0),
        estimator=estimator,
        **{"dt": dt, "steps": steps, "density": p[:, 1], "between_steps": shear(p[:, 0], dt)},
    )
    expected = closed_form(*point)
    assert_mean(found, expected.detach(), scale=0.0)
    gradients = torch.autograd.grad(found.sum(), p)[0]
    assert_mean(gradients, torch.autograd.grad(expected, point)[0], scale=0.0)


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_matches_differences(name):
    v0 = torch.randn(16, 4000, 3)

    def run(p):
        options = {"dt": 0.15, "steps": 8, "seed": 1, "density": p[:, 1].exp()}
        v = td.dsmc(v0, KERNELS[name], between_steps=shear(p[:, 0], 0.15), **options)
        return v[..., 0].square().mean(-1)

    p = torch.tensor([2.0, 0.5]).repeat(16, 1)
    assert_same_mean(gradient_of(run, p), central_differences(run, p, [0.15, 0.2]))


class Bath(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, v, t):
        return v * (1 - self.strength) + self.strength * t * torch.randn_like(v)


def test_a_seed_covers_the_noise_with_checkpoints_and_under_torch_func():
    seen, v0 = [], cloud(500, dtype=torch.float32)
    solver = td.DSMC(
        td.PowerLaw(), dt=0.05, steps=7, seed=3, save_at=[6, 0, 3], between_steps=Bath()
    )
    state = torch.get_rng_state()

    def results(**options):
        v = solver(v0, **options)
        return v, torch.autograd.grad(v.pow(4).mean(), solver.parameters())[0]

    first = results()
    assert torch.equal(first[0][1], v0) and torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(results(checkpoint_every=2, on_step=seen.append), first)
    assert [(info.step, info.steps) for info in seen] == [(k, 7) for k in range(1, 8)]
    assert seen[-1].time == pytest.approx(0.35) and torch.equal(seen[2].velocities, first[0][2])

    def loss(strength):
        return (
            torch.func.functional_call(solver, {"between_steps.strength": strength}, v0)
            .pow(4)
            .mean()
        )

    torch.testing.assert_close(torch.func.grad(loss)(torch.tensor(0.1)), first[1])


def test_a_continued_run_draws_new_collisions():
    solver, v = td.DSMC(td.PowerLaw(0.0), dt=0.2, steps=1, seed=1), cloud(1000)
    v0 = v
    for _ in range(30):
        v = solver(v, between_steps=lambda v, t: v)
    assert (v == v0).all(-1).sum() < 10


def test_time_carries_the_gradient_of_dt():
    dt = torch.tensor([0.1, 0.2], requires_grad=True)
    v = td.dsmc(cloud(2, 200), td.PowerLaw(0.0), dt=dt, steps=4, between_steps=lambda v, t: v + t)
    torch.testing.assert_close(
        torch.autograd.grad(v.mean((1, 2)).sum(), dt)[0], torch.full((2,), 6.0)
    )


def test_members_with_their_own_times_get_their_own_number_of_steps():
    v0, times = cloud(2, 200), torch.tensor([[0.3, 0.1], [0.0, 0.5]])
    v = td.dsmc(v0, td.PowerLaw(), dt=0.1, times=times, between_steps=lambda v, t: v + 1)
    torch.testing.assert_close((v - v0).mean((2, 3)), 10 * times.T.double())
    with pytest.warns(UserWarning, match="multiples of dt"):
        td.dsmc(v0, td.PowerLaw(), dt=0.1, times=[0.25], between_steps=lambda v, t: v)


def test_the_function_may_work_in_place():
    v0 = cloud(200).requires_grad_()
    options = {"dt": 0.1, "steps": 3, "seed": 1, "save_at": [0, 1, 3]}
    runs = [
        td.dsmc(v0, td.PowerLaw(), between_steps=f, **options)
        for f in (torch.Tensor.add_, torch.add)
    ]
    torch.testing.assert_close(*runs)
    torch.testing.assert_close(*(torch.autograd.grad(v.pow(4).sum(), v0) for v in runs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between_steps": 3}, "between_steps must be a function"),
        ({"between_steps": lambda v, t: None}, "must return the new states"),
        ({"between_steps": lambda v, t: v[1:]}, r"of shape \(200, 3\)"),
        ({"between_steps": lambda v, t: v / t}, "not finite, before step 1"),
        ({"between_steps": lambda v, t: v.add_(1) if t > 0 else v}, "in place before step 2"),
        (
            {"between_steps": torch.add, "steps": None, "times": torch.ones(1, requires_grad=True)},
            "times needs a gradient",
        ),
        ({"steps": None, "times": torch.ones(2, 3)}, r"times has shape \(2, 3\)"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        td.dsmc(cloud(200), td.PowerLaw(), **{"dt": 0.1, "steps": 3} | options)


@pytest.mark.parametrize(("name", "first"), [("maxwell", 0.0), ("coulomb", 0.2)])
def test_times_for_each_member(name, first):
    """Two kinds of member get what they get alone."""
    kernel = td.PowerLaw(beta=0.0) if name == "maxwell" else KERNELS[name]
    v0, rows = torch.randn(16, 2, 6000, 3) * (1 + X), torch.tensor([[0.6, first], [0.3, 0.7]])

    def results(v0, times):
        times = times.clone().requires_grad_()
        spread = td.dsmc(v0, kernel, dt=0.2, times=times)[..., 0].square().mean(-1).movedim(0, -1)
        return spread.detach(), torch.autograd.grad(spread.sum(), times)[0]

    values, rates = results(v0, rows.expand(16, 2, 2))
    for kind in range(2):
        alone, summed = results(v0[:, kind], rows[kind])
        assert_same_mean(values[:, kind], alone)
        assert_mean(
            rates[:, kind],
            summed / 16,
            slack=0.03 * summed.abs() / 16,
            scale=summed.abs().max() / 16,
        )


def test_an_si_gas_without_a_density_is_still_reported():
    with pytest.warns(UserWarning, match="Pass the number density"):
        td.dsmc(
            300 * cloud(300), td.VSS(5e-26, 4e-10, 0.8), dt=1e-6, steps=2, between_steps=torch.add
        )


FORCES, CHANCE = torch.randn(2000, 3), torch.tensor(0.1, requires_grad=True)


@pytest.mark.parametrize(
    ("between", "message"),
    [
        (lambda v, t: v + FORCES, "a value for each particle"),
        (lambda v, t: v * FORCES[:, :1].abs(), "a value for each particle"),
        (lambda v, t: torch.where(v > 1, 0.0, v + 0.1), "has a jump"),
        (lambda v, t: v.where(torch.rand_like(v) > CHANCE, torch.randn_like(v)), "has a jump"),
        (lambda v, t: torch.where(v > 1, 2 - v, v), None),
        (lambda v, t: v.where(v < 50, 0), None),
        (lambda v, t: v.where(torch.rand_like(v) > 0.1, torch.randn_like(v)), None),
        (lambda v, t: (v - v.mean(0)) / v.std() + X, None),
    ],
)
def test_what_the_gradient_would_miss_is_reported(between, message):
    v0 = torch.randn(2000, 3, requires_grad=True)
    with pytest.warns(td.GradientWarning, match=message) if message else nullcontext():
        v = td.dsmc(v0, td.PowerLaw(), dt=0.05, steps=3, between_steps=between)
    assert v.requires_grad


def test_a_force_may_differ_between_species():
    gas, species = noble_gases("He", "Ar"), torch.arange(2000) % 2
    push, v0 = 5.0 * species[:, None] * X, (300 * torch.randn(2000, 3)).requires_grad_()
    options = {"dt": 1e-6, "steps": 2, "density": 1e20, "species": species}
    assert td.dsmc(v0, gas, between_steps=lambda v, t: v + push, **options).requires_grad
