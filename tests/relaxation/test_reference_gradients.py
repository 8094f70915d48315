"""Values and gradients against the deterministic solver of `reference/`."""

import math
from functools import partial

import pytest
import torch
from helpers import (
    assert_mean,
    assert_mean_differs,
    assert_same_mean,
    central_differences,
    gradient_of,
)
from reference import table
from reference.table import CASES, ROUGH_CASES, STRONG_CASES

import torch_dsmc as td


def slack(name, gradient):
    smooth = name[0] == "v"
    return (0.002 if smooth else 0.01) * gradient.norm()


def assert_matches(case, results):
    """Near equilibrium some derivatives are tiny, so the gradient's norm sets their scale."""
    for name, (values, gradients) in results.items():
        value, gradient = table.expected(case, name)
        assert_mean(values, value, slack(name, gradient))
        assert_mean(gradients, gradient, slack(name, gradient), scale=gradient.norm() / 4)


def assert_each_column_matches(case, results):
    for name, (values, gradients) in results.items():
        value, gradient = table.expected(case, name)
        assert_mean(values, value, 0.002 * value)
        assert_mean(gradients, gradient, 0.005 * gradient.abs())


@pytest.mark.parametrize("name", ["strong_isotropic", "strong_forward"])
def test_potential_matches_each_column(name, backend):
    case = STRONG_CASES[name]
    assert_each_column_matches(case, table.estimate(case, 32, 20_000, backend=backend))


@pytest.mark.parametrize("name", ["strong_isotropic", "strong_forward"])
def test_exact_matches_each_column(name):
    case = STRONG_CASES[name]
    assert_each_column_matches(case, table.estimate(case, 32, 15_000, "exact", names=["vy2"]))


@pytest.mark.parametrize("name", CASES)
def test_potential_matches_the_table(name):
    """With enough particles for tiles. `test_backends` ties the torch backend's tiles to them."""
    case = CASES[name]
    particles = 70_000 if case["steps"] == 20 and name != "bump" else 15_000
    assert_matches(case, table.estimate(case, 16, particles))


@pytest.mark.parametrize("name", ["maxwell", "beta2"])
def test_exact_matches_the_table(name):
    assert_matches(CASES[name], table.estimate(CASES[name], 32, 4000, "exact", names=["vz2"]))


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("hard_spheres", {"score": False}),
        ("kappa5", {"score": False}),
        ("kappa5", {"b_tilde": False}),
    ],
)
def test_the_comparison_fails_without_a_term(name, terms, backend):
    with td.adjoint_terms(**terms):
        results = table.estimate(CASES[name], 32, 12_000, names=["vy2"], backend=backend)
    _, gradients = results["vy2"]
    _, gradient = table.expected(CASES[name], "vy2")
    assert_mean_differs(gradients[:, :3], gradient[:3], slack("vy2", gradient))


def test_b_tilde_averages_out_for_isotropic_scattering():
    case = STRONG_CASES["strong_isotropic"]
    with td.adjoint_terms(b_tilde=True):
        assert_each_column_matches(case, table.estimate(case, 32, 20_000))


def test_the_automatic_majorant_gives_the_same_gradient(backend):
    case = CASES["kappa5"]
    results = table.estimate(
        case, 32, 12_000, names=["vy4"], max_relative_speed=None, backend=backend
    )
    assert_matches(case, results)


def test_paper_shows_its_known_bias():
    """It leaves out what a collision passes on to later partners."""
    case = STRONG_CASES["strong_isotropic"]
    _, gradients = table.estimate(case, 32, 15_000, "paper", names=["vy2"])["vy2"]
    _, gradient = table.expected(case, "vy2")
    assert_mean_differs(gradients, gradient, 0.005 * gradient.abs())


def test_rough_losses_match_once_the_basis_is_refined():
    case = ROUGH_CASES["rough_beta2"]
    assert_matches(case, table.estimate(case, 16, 40_000, names=["tail", "kernel_distance"]))


def cold_beam_bump(p, particles=30_000, **options):
    """By the beams' speed, beta, and the log of the rate."""
    z = torch.where(torch.arange(particles) < 0.7 * particles, 0.6, -1.4)
    v0 = (p[:, :1] * z)[..., None] * torch.tensor([0.0, 0.0, 1.0])
    kernel = td.PowerLaw(beta=p[:, 1], epsilon=10 * (-p[:, 2]).exp())
    v = td.dsmc(v0, kernel, dt=0.5, steps=4, max_relative_speed=8.0, seed=1, **options)
    return table.objective("narrow_bump", v)


def test_a_narrow_bump_between_cold_beams_needs_the_refined_basis():
    p = torch.tensor([1.5, 1.0, 0.0]).repeat(20, 1)
    differences = central_differences(
        partial(cold_beam_bump, particles=150_000), p, [0.04, 0.15, 0.2]
    )
    allowed = 0.01 * differences.mean(0).abs()
    for backend in ("fused", "torch"):
        gradients = gradient_of(partial(cold_beam_bump, backend=backend), p)
        assert_same_mean(gradients, differences, allowed)
    quartic = gradient_of(partial(cold_beam_bump, basis="quartic"), p)
    assert_mean_differs(quartic - differences, 0, allowed)


def spelt_out(p, separable):
    epsilon, beta, kappa = p[0, 4:]

    def angular(cos_theta):
        return (1 + kappa) / (4 * math.pi * epsilon) * ((1 + cos_theta) / 2) ** kappa

    if separable:
        return td.SeparableKernel(lambda speed: speed**beta, angular)
    return td.CustomKernel(
        lambda speed, cos_theta: speed**beta * angular(cos_theta),
        bound=lambda max_speed: max_speed**beta * angular(1.0),
    )


def gradients_of_spelt_out(case, name, separable, estimator, particles):
    """A function kernel is shared by the batch, so each run is a call of its own."""
    rows = []
    for _ in range(16):
        p = table.parameters(case, 1)
        mean = td.expectation(
            lambda v: table.phi(name, v),
            table.start(case, p, particles),
            spelt_out(p, separable),
            estimator=estimator,
            **table.options(case),
        )
        rows.append((mean.detach(), torch.autograd.grad(mean, p)[0]))
    return {name: tuple(torch.cat(column) for column in zip(*rows, strict=True))}


@pytest.mark.parametrize(
    ("name", "separable", "estimator"),
    [
        ("strong_isotropic", False, "potential"),
        ("strong_forward", True, "potential"),
        ("strong_forward", True, "exact"),
    ],
)
def test_a_function_kernel_that_spells_out_the_power_law(name, separable, estimator):
    results = gradients_of_spelt_out(STRONG_CASES[name], "vy2", separable, estimator, 30_000)
    assert_each_column_matches(STRONG_CASES[name], results)


def test_density_and_dt_get_the_gradient_of_the_rate(backend):
    """Only density·dt/epsilon matters, so the table's d_epsilon gives both."""
    case = CASES["hard_spheres"]
    density, dt = (
        torch.full((32,), 2.0, requires_grad=True),
        torch.full((32,), 0.05, requires_grad=True),
    )
    v0 = td.Maxwellian(torch.tensor(case["temperature"]).repeat(32, 1))(12_000)
    options = table.options(case) | {"dt": dt, "density": density, "backend": backend}
    table.objective("vz2", td.dsmc(v0, td.PowerLaw(epsilon=10.0), **options)).sum().backward()
    by_log_rate = -10 * case["objectives"]["vz2"]["d_epsilon"]
    assert_mean(density.grad * 2, by_log_rate)
    assert_mean(dt.grad * 0.05, by_log_rate)


def test_the_published_inverse_problem():
    """Caflisch, Silantyev and Yang, arXiv:2009.01363; the optimum solves the moment equations."""
    gas = td.Maxwellian((0.5, 1.5, 1.0), moment_matching=True)
    solver = td.DSMC(td.PowerLaw(beta=0.0), dt=0.1, steps=20)
    optimiser = torch.optim.LBFGS([gas.log_temperature], max_iter=25, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        v = solver(gas(1_000_000, seed=1), seed=2)
        loss = (td.mean_velocity(v**4) - torch.tensor([2.0, 1.0, 3.0])).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert (gas.temperature - torch.tensor([0.86981, 0.08709, 1.34766])).abs().max() < 0.02
