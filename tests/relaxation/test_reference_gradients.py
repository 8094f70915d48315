"""Values and gradients against the deterministic solver of `reference/`."""

import math

import pytest
import torch
from helpers import assert_mean, assert_mean_differs, central_differences, excess, gradient_of
from reference import table
from reference.table import CASES, ROUGH_CASES

import torch_dsmc as td


def slack(name, gradient):
    smooth = name[0] == "v"
    return (0.002 if smooth else 0.01) * gradient.norm()


def assert_matches(case, results):
    for name, (values, gradients) in results.items():
        value, gradient = table.expected(case, name)
        assert_mean(values, value, slack(name, gradient))
        assert_mean(gradients, gradient, slack(name, gradient))


@pytest.mark.parametrize("name", CASES)
def test_potential_matches_every_column(name, backend):
    case = CASES[name]
    # Fused runs are large enough for tiles. `test_backends` ties the torch backend's tiles to them.
    particles = 70_000 if backend == "fused" and name != "bump" else 12_000
    particles //= 3 if case["steps"] > 20 else 1
    assert_matches(case, table.estimate(case, 32, particles, backend=backend))


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["steps"] == 20])
def test_exact_matches_every_column(name):
    case = CASES[name]
    assert_matches(case, table.estimate(case, 32, 2000 if case["beta"] == 2 else 6000, "exact"))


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
    with td.adjoint_terms(b_tilde=True):
        assert_matches(CASES["hard_spheres"], table.estimate(CASES["hard_spheres"], 32, 20_000))


def test_the_automatic_majorant_gives_the_same_gradient(backend):
    case = CASES["kappa5"]
    results = table.estimate(
        case, 32, 12_000, names=["vy4"], max_relative_speed=None, backend=backend
    )
    assert_matches(case, results)


def test_paper_shows_its_known_bias():
    _, gradients = table.estimate(CASES["beta2"], 32, 25_000, "paper", names=["vy2"])["vy2"]
    _, gradient = table.expected(CASES["beta2"], "vy2")
    assert_mean_differs(gradients[:, 1], gradient[1], slack("vy2", gradient))
    assert_mean(gradients[:, 1], gradient[1] + 0.0113)


def test_rough_losses_match_once_the_basis_is_refined():
    case = ROUGH_CASES["rough_beta2"]
    assert_matches(case, table.estimate(case, 16, 40_000))


def cold_beam_bump(p, **options):
    z = torch.cat([torch.full((21_000,), 0.6), torch.full((9000,), -1.4)])
    v0 = (p[:, :1] * z)[..., None] * torch.tensor([0.0, 0.0, 1.0])
    kernel = td.PowerLaw(beta=p[:, 1], epsilon=10.0)
    return table.objective("narrow_bump", td.dsmc(v0, kernel, dt=0.1, steps=20, seed=1, **options))


def test_a_narrow_bump_between_cold_beams_needs_the_refined_basis():
    p = torch.tensor([1.5, 1.0]).repeat(32, 1)
    differences = central_differences(cold_beam_bump, p, [0.04, 0.1])
    allowed = 0.01 * differences.mean(0).norm()
    assert_mean(gradient_of(cold_beam_bump, p) - differences, 0, allowed)
    quartic = gradient_of(lambda p: cold_beam_bump(p, basis="quartic"), p)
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
        ("kappa2", False, "potential"),
        ("argon_like", False, "potential"),
        ("beta2", False, "potential"),
        ("kappa2", False, "exact"),
        ("kappa5", True, "potential"),
        ("kappa5", True, "exact"),
    ],
)
def test_a_function_kernel_that_spells_out_the_power_law(name, separable, estimator):
    results = gradients_of_spelt_out(CASES[name], "vy2", separable, estimator, 20_000)
    assert_matches(CASES[name], results)


def test_the_function_kernels_comparison_fails_without_the_score():
    with td.adjoint_terms(score=False):
        results = gradients_of_spelt_out(CASES["kappa2"], "vy2", False, "potential", 20_000)
    _, gradients = results["vy2"]
    _, gradient = table.expected(CASES["kappa2"], "vy2")
    assert (excess(gradients, gradient, slack("vy2", gradient))[[1, 4, 5, 6]] > 1).all()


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
