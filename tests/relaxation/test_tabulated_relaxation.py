"""Tables, sharp peaks and rates that fall with the speed, inside `dsmc`."""

import math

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
from reference import table

import torch_dsmc as td

SPEED = torch.logspace(-2, 1.3, 12, dtype=torch.float64)
ANGLE = torch.cat([torch.zeros(1), torch.logspace(-6, 0, 60) * math.pi]).double()


def rutherford(screening, cross_section):
    angular = (ANGLE.div(2).sin().square() + screening[:, None]) ** -2
    return td.TabulatedKernel(SPEED, cross_section, angle=ANGLE, angular=angular)


def power_law_gradients(case, estimator, backend):
    """A table is shared by the batch, so the members of a call make one sample."""
    rows, angle = [], torch.linspace(0, math.pi, 120, dtype=torch.float64)
    for _ in range(16):
        p = table.parameters(case, 1)
        epsilon, beta, kappa = p[0, 4:].double()
        angular = (angle / 2).cos().square().clamp_min(1e-6) ** kappa
        kernel = td.TabulatedKernel(
            SPEED, SPEED ** (beta - 1) / epsilon, angle=angle, angular=angular
        )
        v0, options = table.start(case, p, 20_000), {"estimator": estimator, "backend": backend}
        mean = td.expectation(
            lambda v: v[..., 1] ** 2, v0, kernel, **table.options(case), **options
        )
        rows.append(torch.autograd.grad(mean, p)[0])
    return torch.cat(rows)


@pytest.mark.parametrize(
    ("name", "estimator", "backend"),
    [
        ("strong_isotropic", "potential", "torch"),
        ("strong_forward", "potential", "fused"),
        ("strong_forward", "exact", "torch"),
    ],
)
def test_a_table_that_spells_out_the_power_law(name, estimator, backend):
    case = table.STRONG_CASES[name]
    expected = table.expected(case, "vy2")[1]
    assert_mean(power_law_gradients(case, estimator, backend), expected, 0.005 * expected.abs())


def deflections(kernel, speed, count, **options):
    """(1 - cos θ)/2 of pairs that collide once each, in float32."""
    u = speed * torch.tensor([0.6, 0.0, -0.8])
    v0 = torch.stack([u, -u]).expand(count, 2, 3) / 2
    v = td.dsmc(v0, kernel, steps=1, **options).double()
    return (v - v0)[:, 0].square().sum(-1) / speed**2


@pytest.mark.parametrize("kappa", [1e4, 1e8])
def test_a_sharp_power_law_keeps_its_spread_in_float32(kappa, backend):
    found = deflections(td.PowerLaw(0.0, kappa), 1.0, 20_000, dt=1.0, backend=backend)
    assert_mean(found * (2 + kappa), 1)


def test_screened_rutherford_has_its_transport_cross_section_and_its_peak(backend):
    options = {"dt": 0.999, "backend": backend}
    kernel, speed = rutherford(0.01 / SPEED**2, 1 / SPEED), float(SPEED[8])
    eta = 0.01 / speed**2
    transport = eta * ((1 + eta) * math.log(1 + 1 / eta) - 1)
    assert_mean(deflections(kernel, speed, 50_000, **options) / 0.999, transport, 0.003 * transport)
    # Half of the collisions turn by less than the peak's width, here 1e-4 rad.
    found = deflections(
        rutherford(2.5e-9 * (speed / SPEED) ** 2, 1 / SPEED), speed, 20_000, **options
    )
    assert_mean((found < 2.5e-9).double(), 0.5, 0.002)


def rutherford_relaxation(p, backend="fused"):
    """By temperature, screening and cross-section. Only the angles depend on the speed."""
    results = []
    for seed, (temperature, screening, size) in enumerate(p):
        spread = torch.stack([temperature.sqrt(), *torch.full((2,), 0.5)])
        v0 = spread * torch.randn(40_000, 3, generator=torch.Generator().manual_seed(seed))
        kernel = rutherford(screening / SPEED**2, size / SPEED)
        v = td.dsmc(v0, kernel, dt=0.5, steps=4, seed=seed, backend=backend)
        results.append(v[:, 1].square().mean())
    return torch.stack(results)


def test_screened_rutherford_matches_central_differences(backend):
    p = torch.tensor([2.0, 0.3, 1.5]).repeat(16, 1)
    differences = central_differences(rutherford_relaxation, p, [0.2, 0.03, 0.15])
    assert_same_mean(gradient_of(lambda p: rutherford_relaxation(p, backend), p), differences)
    with td.adjoint_terms(score=False):
        assert_mean_differs(gradient_of(rutherford_relaxation, p)[:, 0] - differences[:, 0], 0)


def test_backends_agree_on_a_mixture_of_tables_and_falling_rates():
    v0, results = (400 * cloud(2, 3000)).requires_grad_(), []
    for backend in ("fused", "torch"):
        angular = (ANGLE.div(2).sin().square() + 0.1 / SPEED[:, None]) ** -2
        cross = td.TabulatedKernel(400 * SPEED, 4e-19 / SPEED**0.3, angle=ANGLE, angular=angular)
        tabulated = td.TabulatedKernel(400 * SPEED, 3e-19 + 0 * SPEED, mass=3e-26)
        species = [td.VSS(6e-26, 4e-10, 1.2, alpha=1.3).learn("omega"), td.VSS(1e-26, 3e-10, 0.7)]
        species.append(tabulated.learn("cross_section"))
        gas = td.Mixture(
            species,
            {(0, 1): cross.learn("cross_section", "angular"), (0, 2): cross, (1, 2): cross},
        ).double()
        options = {"dt": 3e-6, "density": 1e20, "steps": 4, "seed": 1, "backend": backend}
        v = td.dsmc(v0, gas, species=torch.arange(3000) % 3, **options)
        gradients = torch.autograd.grad((v[..., 2] / 400).pow(4).sum(), [v0, *gas.parameters()])
        assert all(gradient.any() for gradient in gradients)
        results.append([v, *gradients])
    torch.testing.assert_close(*results)


def test_collisions_beyond_a_table_are_reported(backend):
    kernel = td.TabulatedKernel([0.1, 2.0], [1.0, 1.0])
    with pytest.warns(td.TableRangeWarning, match=r"outside the table's 0\.1 to 2"):
        td.dsmc(cloud(2000), kernel, dt=0.1, steps=2, backend=backend)


def test_a_falling_rate_is_held_below_the_least_speed(backend):
    gas = td.VSS(6e-26, 4e-10, omega=1.4)
    least, (log_rate, beta, *_) = float(gas._least_speed()), gas._coefficients()
    dt = 0.8 / (1e20 * float(log_rate.exp() * least**beta))
    for speed, chance in [(0.1 * least, 0.8), (3 * least, 0.8 * 3**-0.8)]:
        found = deflections(gas, speed, 5000, dt=dt, density=1e20, backend=backend)
        assert_mean((found > 0).double(), chance)


def test_a_falling_rate_matches_central_differences():
    def run(p):
        noise = torch.randn(len(p), 20_000, 3, generator=torch.Generator().manual_seed(0))
        v0 = 300 * noise * torch.stack([p[:, 0], 0 * p[:, 0] + 0.4, 0 * p[:, 0] + 0.4], 1)[:, None]
        gas = td.VSS(6e-26, 4e-10, omega=p[:, 1])
        return (
            (td.dsmc(v0, gas, dt=4e-6, steps=10, density=1e20, seed=1)[..., 1] / 300)
            .square()
            .mean(1)
        )

    p = torch.tensor([1.5, 1.2]).repeat(16, 1)
    differences = central_differences(run, p, [0.1, 0.08])
    assert_same_mean(gradient_of(run, p), differences)
    with td.adjoint_terms(score=False):
        assert_mean_differs(gradient_of(run, p)[:, 0] - differences[:, 0], 0)
