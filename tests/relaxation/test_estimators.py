"""The recursions of "paper" and "exact", checked term by term on tiny systems."""

import importlib
import itertools
import math
from functools import cache

import pytest
import torch
from helpers import cloud

import torch_dsmc as td
from torch_dsmc._physics import collision as _collision
from torch_dsmc._relaxation import torch as _torch
from torch_dsmc._relaxation.adjoint import loop as _backward

forward = importlib.import_module("torch_dsmc._relaxation.torch.advance")

EYE = torch.eye(3, dtype=torch.float64)


def phi(v):
    return v[..., 1] ** 2 + v[..., 0] * v[..., 2] ** 3


@pytest.fixture
def records(monkeypatch):
    """Collects the record of the torch backend's rounds."""
    collected = []

    def advance(*arguments):
        outcome = forward.advance(*arguments)
        collected.append(outcome.record)
        return outcome

    monkeypatch.setattr(_torch, "advance", advance)
    return collected


def matrix_b(sigma, alpha):
    outer = alpha.outer(sigma)
    return (
        torch.cat(
            [torch.cat([EYE + outer, EYE - outer], 1), torch.cat([EYE - outer, EYE + outer], 1)]
        )
        / 2
    )


def matrix_b_tilde(sigma, alpha):
    """From the paper's tensors G."""
    x, y, z = alpha.tolist()
    r = x * x + y * y
    g = [
        [
            [0, y / r, x * x * z / r],
            [-y / r, 0, x * y * z / r],
            [-x * x * z / r, -x * y * z / r, 0],
        ],
        [
            [0, -x / r, x * y * z / r],
            [x / r, 0, y * y * z / r],
            [-x * y * z / r, -y * y * z / r, 0],
        ],
        [[0, 0, -x], [0, 0, -y], [x, y, 0]],
    ]
    block = torch.einsum("i,lij->lj", sigma, torch.tensor(g, dtype=torch.float64))
    return torch.cat([torch.cat([-block, block], 1), torch.cat([block, -block], 1)]) / 2


def test_paper_is_the_printed_recursion(records):
    particles, top, beta = 40, 8.0, 1.5
    v0, seen = cloud(particles).requires_grad_(), []
    # dt·mu = 1/2 draws a whole number of pairs, so the chance to accept is q/Σ as printed.
    kernel, options = (
        td.PowerLaw(beta, epsilon=top**beta),
        {"dt": 0.5, "steps": 12, "max_relative_speed": top},
    )
    td.expectation(phi, v0, kernel, estimator="paper", on_step=seen.append, **options).backward()

    states = [v0.detach(), *(info.velocities for info in seen)]
    final = states[-1].clone().requires_grad_()
    (gamma,) = torch.autograd.grad(phi(final).mean(), final)
    outcomes = set()
    for step in reversed(range(12)):
        for i, j in records[step].pairs.tolist():
            u, u_after = (states[k][i] - states[k][j] for k in (step, step + 1))
            alpha, sigma, q = u / u.norm(), u_after / u_after.norm(), u.norm() ** beta
            dq_dv = beta * q / u.norm() * alpha
            is_real = not torch.equal(u, u_after)
            d = matrix_b(sigma, alpha) if is_real else torch.eye(6, dtype=torch.float64)
            score = dq_dv / q if is_real else -dq_dv / (top**beta - q)
            eta = (phi(states[-1][i]) + phi(states[-1][j])) / particles * score
            gamma[[i, j]] = (d @ gamma[[i, j]].flatten() + torch.cat([eta, -eta])).view(2, 3)
            outcomes.add(is_real)
    assert outcomes == {True, False}
    torch.testing.assert_close(v0.grad, gamma)


def test_b_tilde_is_the_papers_but_for_a_spin_about_alpha():
    alpha = torch.nn.functional.normalize(torch.randn(3, dtype=torch.float64), dim=0)
    across = torch.linalg.svd(alpha[None]).Vh[1:]
    gamma, differences = torch.randn(6, dtype=torch.float64), []
    for azimuth in torch.arange(8, dtype=torch.float64) * math.pi / 4:
        sigma = 0.6 * alpha + 0.8 * torch.stack([azimuth.cos(), azimuth.sin()]) @ across
        ours = _collision.adjoint(gamma[:3], gamma[3:], alpha, sigma, 0.5, 0.5, 1, 0)
        papers = (matrix_b(sigma, alpha) + matrix_b_tilde(sigma, alpha)) @ gamma
        difference = papers - torch.stack([*ours[0], *ours[1]])
        spin = (gamma[:3] - gamma[3:]) @ torch.linalg.cross(alpha, sigma)
        differences.append(torch.stack([difference, difference / spin]))
    total, per_spin = torch.stack(differences).unbind(1)
    torch.testing.assert_close(total.sum(0), torch.zeros_like(gamma))
    torch.testing.assert_close(per_spin, per_spin[:1].expand(8, 6))


TREE = ((0, 1), (1, 2), (3, 0), (2, 4), (5, 3))


@pytest.fixture
def histories(monkeypatch, records):
    """Runs 6 particles through every accept/reject history of given pairs, at fixed angles.

    Returns the expectations of the mean of phi, and of its estimated gradient.
    """
    decisions, schedule, draws_of = [], [], forward.draws_of

    def decided_draws(*arguments):
        pair, accept = torch.tensor(schedule.pop(0)).int()[:, None], decisions.pop()
        return draws_of(*arguments)._replace(pairs=pair, accept=torch.tensor([accept]))

    monkeypatch.setattr(forward, "draws_of", decided_draws)

    def enumerate_all(x, estimator, pairs=TREE):
        mean, gradient, total = 0, 0, 0
        for history in itertools.product([0.0, 1.0], repeat=len(pairs)):
            decisions[:], schedule[:], records[:] = history, pairs, []
            x = x.detach().requires_grad_()
            kernel = td.PowerLaw(beta=x[18], epsilon=x[19])
            options = {"dt": 0.3, "steps": len(pairs), "max_relative_speed": 6.0, "seed": 1}
            value = td.expectation(phi, x[:18].view(6, 3), kernel, estimator=estimator, **options)
            chance = math.prod(float(s.chance if s.real else 1 - s.chance) for s in records)
            mean, total = mean + chance * value.item(), total + chance
            gradient = gradient + chance * torch.autograd.grad(value, x)[0]
        assert total == pytest.approx(1)
        return mean, gradient

    return enumerate_all


def test_exact_is_unbiased_over_all_histories(histories, monkeypatch):
    x = torch.cat([cloud(6).flatten(), torch.tensor([1.0, 6.0])])
    move = 1e-5 * torch.randn_like(x)

    @cache
    def difference(pairs):
        return (histories(x + move, "paper", pairs)[0] - histories(x - move, "paper", pairs)[0]) / 2

    def error(estimator, pairs=TREE):
        return abs(float(histories(x, estimator, pairs)[1] @ move) / difference(pairs) - 1)

    assert error("paper") > 1e-3

    # Subtracting any fixed number from phi is free of bias.
    for constant in (0.3, 0.0):
        monkeypatch.setattr(_backward, "_centred", lambda values, _, c=constant: values - c)
        assert error("exact") < 1e-6

    # A bias of order 1/N remains where a pair's descendants meet each other.
    assert error("exact", ((0, 1), (1, 2), (2, 0))) > 1e-4


@pytest.mark.parametrize("estimator", ["potential", "paper", "exact"])
def test_a_vector_phi_is_its_components(estimator):
    v0 = cloud(2, 500).requires_grad_()
    options = {"estimator": estimator, "dt": 0.05, "steps": 5, "seed": 1, "save_at": [2, 5]}
    vector = td.expectation(torch.square, v0, td.PowerLaw(), **options)
    scalar = td.expectation(lambda v: v[..., 1] ** 2, v0, td.PowerLaw(), **options)
    assert vector.shape == (2, 2, 3)
    torch.testing.assert_close(vector[..., 1], scalar)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.sum(), v0) for x in (vector[..., 1], scalar))
    )


def test_a_pair_that_cannot_be_rejected_is_reported():
    kernel = td.CustomKernel(lambda speed, cos_theta: 1 / (4 * math.pi), bound=1 / (4 * math.pi))
    with pytest.warns(td.GradientWarning, match="certain to collide"):
        td.expectation(
            phi,
            cloud(100).requires_grad_(),
            kernel,
            estimator="exact",
            dt=1.0,
            steps=1,
            max_relative_speed=20,
        )


@pytest.mark.parametrize("estimator", ["potential", "exact"])
def test_an_indicator_has_a_value_but_warns_of_its_gradient(estimator):
    v0, options = cloud(50).requires_grad_(), {"estimator": estimator, "dt": 0.1, "steps": 0}
    with pytest.warns(td.GradientWarning, match="Smooth it"):
        share = td.expectation(lambda v: v[..., 0] > 1, v0, td.PowerLaw(), **options)
    assert share == (v0[:, 0] > 1).double().mean()


@pytest.mark.parametrize("estimator", ["potential", "exact"])
def test_a_complex_phi_equals_its_two_parts(estimator):
    v0 = torch.randn(500, 3, dtype=torch.float64, requires_grad=True)
    options = {"estimator": estimator, "dt": 0.05, "steps": 4, "seed": 1}
    whole = td.expectation(lambda v: (1j * v).exp(), v0, td.PowerLaw(), **options)
    part = td.expectation(torch.sin, v0, td.PowerLaw(), **options)
    torch.testing.assert_close(whole.imag, part)
    torch.testing.assert_close(*(torch.autograd.grad(x[0], v0) for x in (whole.imag, part)))
