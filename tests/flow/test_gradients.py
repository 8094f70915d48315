"""A flow's gradients: short twins of `benchmarks/accuracy_flows.py`."""

import sys

import pytest
import torch
from helpers import STANDARD_ERRORS, assert_mean, assert_mean_differs
from reference import flow_cases as cases
from reference import flow_values as values
from reference import table

import torch_dsmc as td
from torch_dsmc._flow.torch import sweep
from torch_dsmc._flow.walls import lampis

# The function hides its module, whose formulas one test replaces.
SWEEP_MODULE = sys.modules[sweep.__module__]

# Differences see the same short lead-in as the adjoint does.
pytestmark = pytest.mark.filterwarnings("ignore:The lead-in:torch_dsmc.ResolutionWarning")


@pytest.mark.parametrize(("knudsen", "speed", "shear", "slope"), values.COUETTE[2:4])
def test_couette_slope_at_40_particles_a_cell(knudsen, speed, shear, slope):
    found, slopes = cases.couette(knudsen, speed, 40, window=25).gradients(8)
    assert_mean(found, shear, 0.02 * shear)
    assert_mean(slopes, slope, 0.04 * slope)
    assert slopes.std() < 0.2 * slope


@pytest.mark.parametrize(("kind", "knudsen", "value", "_"), values.LINEAR[1:5:3])
def test_a_linearised_value_is_a_derivative_at_rest(kind, knudsen, value, _):
    assert_mean(cases.linear(kind, knudsen, 100, 0, window=20).gradients(8)[1], value, 0.02 * value)


def assert_matches_differences(name, gradients, check=assert_mean):
    mean, error = cases.stored_differences(name)
    check(gradients, mean, 0.03 * mean.abs() + 3 * error)


@pytest.mark.parametrize(
    ("name", "share", "shorten"),
    [
        ("mixture", 0.2, 2),
        ("cercignani_lampis", 0.2, 8),
        ("shock_mach_2", 0.15, 1),
        ("transient", 0.5, 1),
        ("tail_count", 0.5, 1),
        ("mole_fraction", 0.25, 1),
    ],
)
def test_matches_differences(name, share, shorten):
    case = cases.BY_DIFFERENCES[name]
    assert_matches_differences(name, case.gradients(12, share=share, shorten=shorten)[1])


def test_the_torch_backend_matches_differences_and_needs_the_partner(monkeypatch):
    case = cases.BY_DIFFERENCES["tail_count"]
    assert_matches_differences("tail_count", case.gradients(12, share=0.15, backend="torch")[1])
    monkeypatch.setattr(SWEEP_MODULE, "before_collision", lambda psi, *_: psi)
    alone = case.gradients(12, share=0.15, backend="torch")[1]
    assert_matches_differences("tail_count", alone, assert_mean_differs)


@pytest.mark.parametrize(
    ("wall", "name", "slope"),
    [
        (td.Wall(2.0, accommodation=0.0), "accommodation", 2),
        (td.CercignaniLampis(2.0, normal=0.0, tangential=0.0), "normal", 1),
        (td.CercignaniLampis(2.0, normal=0.0, tangential=0.0), "tangential", 2),
    ],
)
def test_a_mirror_starts_to_heat_the_gas(wall, name, slope):
    """Each hit would bring in so many times the difference in temperature."""
    flow, gradients = (
        cases.slab(cases.hard_spheres(1.0), 8, 0.05, td.Wall(1.0), wall.learn(name)),
        [],
    )
    for _ in range(12):
        run = flow(flow.fill(td.GasState(1.0, 1.0), 1000), steps=90, average=90)
        gradients += torch.autograd.grad(-run.walls["x+"].energy_flux, getattr(wall, name))
    expected = slope / (2 * torch.pi) ** 0.5
    assert_mean(torch.stack(gradients), expected, 0.01 * expected)


@pytest.mark.parametrize(
    ("name", "objective"), [("beta2", "vy2"), ("kappa5", "vy4"), ("bump", "bump")]
)
def test_the_uniform_table(name, objective, backend):
    case, particles = table.CASES[name], 40_000 if backend == "fused" else 10_000
    runs = [values.uniform_gradient(case, objective, particles, backend=backend) for _ in range(8)]
    found, gradients = (torch.stack(column) for column in zip(*runs, strict=True))
    value, gradient = table.expected(case, objective)
    assert_mean(found, value, 0.002 * value)
    assert_mean(gradients, gradient, 0.01 * gradient.norm())


def spelt_out(beta, kappa, epsilon):
    """A power law as a table, with angles."""
    speed, angle = torch.logspace(-2, 2, 9), torch.linspace(0, torch.pi, 181)
    angular = ((1 + angle.cos()).clamp_min(1e-6) ** kappa).expand(9, -1)
    return td.TabulatedKernel(speed, speed ** (beta - 1) / epsilon, angle=angle, angular=angular)


def test_a_table_that_spells_out_the_power_law(backend):
    case, particles = table.CASES["kappa2"], 40_000 if backend == "fused" else 10_000
    options = {"kernel": lambda p: spelt_out(p[5], p[6], p[4]), "backend": backend}
    runs = [values.uniform_gradient(case, "vz2", particles, **options)[1] for _ in range(8)]
    gradient = table.expected(case, "vz2")[1][4:]
    assert_mean(torch.stack(runs)[:, 4:], gradient, 0.01 * gradient.norm())


def test_a_table_gives_the_published_couette_slope():
    def build(p):
        walls = td.Wall(1.0), td.Wall(1.0, cases.along_y(cases.ROOT2))
        flow = cases.slab(spelt_out(1.0, 0.0, cases.ROOT2 * p[0].exp()), 20, 0.02, *walls)
        return flow, td.GasState(1.0, 1.0), lambda run: [cases.shear(run)]

    case = cases.couette(1.0, 0.5, 100, window=20)._replace(build=build)
    assert_mean(case.gradients(8)[1], 0.1185, 0.02 * 0.1185)


@pytest.mark.parametrize(
    ("accommodation", "backend"), [(0.0, "fused"), (0.6, "fused"), (1.0, "fused"), (0.6, "torch")]
)
def test_free_molecular_gradients(accommodation, backend):
    numbers = torch.tensor([1.0, 2.0, 0.8, accommodation], requires_grad=True)
    cold, hot, speed, share = numbers
    heat = values.free_molecular(*numbers.unbind())[1]
    (expected,) = torch.autograd.grad(heat, numbers)
    gradients = []
    for _ in range(8):
        walls = td.Wall(cold), td.Wall(hot, cases.along_y(speed), share)
        flow = cases.slab(td.PowerLaw(epsilon=1e30), 1, 1.0, *walls)
        run = flow(flow.fill(td.GasState(1.0, 1.0), 2000), steps=40, average=10, backend=backend)
        gradients += torch.autograd.grad(run.walls["x-"].energy_flux, numbers, retain_graph=True)
    assert_mean(torch.stack(gradients), expected, 0.02 * expected.norm())


def test_a_step_of_a_thousand_crossings():
    numbers = torch.tensor([1.0, 2.0, 0.8], requires_grad=True)
    (expected,) = torch.autograd.grad(values.free_molecular(*numbers, 1.0)[1], numbers)
    gradients = []
    for _ in range(6):
        walls = td.Wall(numbers[0]), td.Wall(numbers[1], cases.along_y(numbers[2]))
        flow = cases.slab(td.PowerLaw(epsilon=1e30), 1, 1000.0, *walls)
        run = flow(flow.fill(td.GasState(1.0, 1.0), 200), steps=2, average=1)
        gradients += torch.autograd.grad(run.walls["x-"].energy_flux, numbers)
    ratios = torch.stack(gradients) / expected
    assert_mean(ratios, 1.0)
    assert ratios.std(0).max() < 0.04


def test_noise_falls_as_the_window_grows():
    """Sixteen times the steps should give a quarter; without forgetting it would not fall."""
    short, long = (cases.couette(1.0, 0.5, 20, window).gradients(12)[1] for window in (10, 160))
    assert long.std() < short.std() * (0.25 + STANDARD_ERRORS * 0.25 / 11**0.5)


def free_lampis_slopes(steps):
    """Of the shear by `tangential`, without collisions, and the closed form."""
    share = torch.tensor(0.7, requires_grad=True)
    walls = (td.CercignaniLampis(1.0, cases.along_y(u), 0.8, share) for u in (0.0, 1.0))
    flow = cases.slab(td.PowerLaw(epsilon=1e30), 1, 0.2, *walls)
    start = flow.fill(td.GasState(1.0, 1.0), 200)
    runs = (flow(start, steps=200 + steps, average=steps) for _ in range(16))
    slopes = [torch.autograd.grad(cases.shear(run), share)[0] for run in runs]
    return torch.stack(slopes), 2 / 1.3**2 / (2 * torch.pi) ** 0.5


def test_noise_falls_between_walls_that_remember(monkeypatch):
    (short, _), (long, exact) = free_lampis_slopes(200), free_lampis_slopes(5000)
    assert_mean(long, exact)
    allowed = short.std() * (0.2 + STANDARD_ERRORS * 0.2 / 15**0.5)
    assert long.std() < allowed
    monkeypatch.setattr(lampis, "chance_to_forget", lambda v, *_: 0 * v[0])
    assert free_lampis_slopes(5000)[0].std() > allowed


@pytest.mark.parametrize(("normal", "tangential"), [(0.6, 0.5), (1.0, 1.4), (0.5, 1.0)])
@pytest.mark.parametrize("arrival", [(-0.3, 0.0, 0.0), (-1.5, 1.6, -0.8)])
def test_a_fresh_start_owes_nothing_to_the_arrival(normal, tangential, arrival):
    noise = torch.randn(4, 20, 20_000, dtype=torch.float64)
    v = torch.tensor(arrival).unbind()
    law = torch.tensor(2.0), torch.tensor([normal, tangential]).unbind()
    x, y, z = outcome = lampis.sample(v, *law, noise.unbind())
    chance = lampis.chance_to_forget(v, outcome, *law)
    means = (torch.stack([x * x, y, z, y * y, z * z]) * chance).sum(2) / chance.sum(1)
    sliding = 2 * (1 - abs(1 - tangential))
    assert chance.max() <= 1
    assert_mean(means.T, torch.tensor([4 * normal, 0, 0, sliding, sliding]))


def test_a_wall_that_sends_everything_back_has_a_finite_gradient(backend):
    wall = td.CercignaniLampis(2.0, tangential=2.0).learn("temperature", "tangential")
    flow = cases.slab(cases.hard_spheres(1.0), 4, 0.1, td.Wall(1.0), wall)
    run = flow(flow.fill(td.GasState(1.0, 1.0), 4000), steps=20, average=20, backend=backend)
    run.walls["x+"].energy_flux.backward()
    assert wall.log_temperature.grad < 0 and wall.tangential.grad.isfinite()
