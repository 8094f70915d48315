"""A flow's gradients: short twins of `benchmarks/accuracy_flows.py`."""

import pytest
import torch
from helpers import STANDARD_ERRORS, assert_mean, assert_same_mean, gradient_of
from reference import flow_cases as cases
from reference import flow_values as values
from reference import table

import torch_dsmc as td
from torch_dsmc._flow.walls import lampis

UNIFORM = table.STRONG_CASES["strong_short_steps"]

# Differences see the same short lead-in as the adjoint does.
pytestmark = pytest.mark.filterwarnings("ignore:The lead-in:torch_dsmc.ResolutionWarning")


@pytest.mark.parametrize(("knudsen", "speed", "shear", "slope"), values.COUETTE[2:4])
def test_couette_slope_at_40_particles_a_cell(knudsen, speed, shear, slope):
    found, slopes = cases.couette(knudsen, speed, 40, window=25 if knudsen < 10 else 120).gradients(
        8
    )
    assert_mean(found, shear, 0.02 * shear)
    assert_mean(slopes, slope, 0.04 * slope)
    assert slopes.std() < 0.2 * slope


@pytest.mark.parametrize(("kind", "knudsen", "value", "_"), values.LINEAR[1:5:3])
def test_a_linearised_value_is_a_derivative_at_rest(kind, knudsen, value, _):
    assert_mean(cases.linear(kind, knudsen, 100, 0, window=20).gradients(8)[1], value, 0.02 * value)


# The weights of a case's losses, the numbers on which their sum depends enough for a short run, the
# share of the particles, and how many times shorter the window is.
SHORT_RUNS = {
    "mixture": ([1, 1], ["log Ar diameter", "log He density", "accommodation"], 0.5, 2),
    "cercignani_lampis": ([1, 1], ["log T", "speed", "normal", "tangential"], 0.5, 4),
    "transient": ([-1, 1], ["shear wave", "log T", "log Kn"], 5, 1),
    "tail_count": ([1], ["log Tx", "log Tz", "beta", "log epsilon"], 1.5, 1),
    "mole_fraction": ([0, 1], ["log Ar diameter", "log He-Ar alpha", "He fraction"], 0.7, 1),
}


@pytest.mark.parametrize("name", SHORT_RUNS)
def test_matches_differences(name):
    weights, numbers, share, shorten = SHORT_RUNS[name]
    case, weights = cases.BY_DIFFERENCES[name], torch.tensor(weights, dtype=torch.float64)
    columns = [list(case.steps_by_name).index(number) for number in numbers]
    mean, error = (stored[:, columns] for stored in cases.stored_differences(name))
    expected, error = weights @ mean, (weights.square() @ error.square()).sqrt()

    def loss(p):
        return weights * case.run(p, share=share, shorten=shorten)

    here = torch.zeros(len(case.steps_by_name))
    gradients = torch.stack([gradient_of(loss, here)[columns] for _ in range(12)])
    assert_mean(gradients, expected, 0.03 * expected.abs(), error=error)


def test_an_open_flow_matches_differences():
    """The shear that a sliding reservoir passes on to a wall."""

    def build(p):
        reservoir = td.GasState(p[1].exp(), 1.0, cases.along_y(2 + p[2]))
        flow = cases.slab(cases.hard_spheres(0.3 * p[0].exp()), 10, 0.03, td.Wall(1.0), reservoir)
        return flow, td.GasState(1.0, 1.0), lambda run: [run.walls["x-"].force[1]]

    steps = {"log Kn": 0.3, "log density": 0.3, "speed": 0.4}
    case = cases.Case(build, steps, ("shear",), particles=5000, lead_in=60, window=120)
    differences = case.differences(12)
    assert_same_mean(case.gradients(12)[1], differences, 0.03 * differences.mean(0).abs())


def test_a_mass_has_the_closed_forms_gradient_for_maxwell_molecules():
    """Hot helium cools in argon. Its velocities at the start do not follow the mass."""

    def gas(factor):
        helium = td.VSS(6.65e-27 * factor, 3e-10, 1.0)
        return td.Mixture({"He": helium, "Ar": td.VSS(6.63e-26, 3e-10, 1.0)})

    def exact(factor):
        a = factor / (factor + 6.63e-26 / 6.65e-27)
        speed = (8 / torch.pi * td.BOLTZMANN * 273.15 / (a * 6.63e-26)).sqrt()
        passed_on = 1e20 * 2e-6 * torch.pi * 9e-20 * speed * 2 * a * (1 - a)
        mean = (1500 * factor + 300) / 2
        return (mean + (1500 * factor - mean) * (1 - passed_on) ** 30) / factor

    def simulated(factor):
        state = td.GasState({"He": 5e19, "Ar": 5e19}, {"He": 1500.0, "Ar": 300.0})
        start = td.Flow(gas(1.0), td.Grid(), dt=2e-6).fill(state, 20_000)
        run = td.Flow(gas(factor), td.Grid(), dt=2e-6)(start, steps=30)
        return run.species["He"].temperature.mean() / factor

    one = torch.ones((), dtype=torch.float64)
    expected = gradient_of(exact, one)
    found = torch.stack([gradient_of(simulated, one) for _ in range(12)])
    assert_mean(found, expected, 0.02 * expected.abs())


@pytest.mark.parametrize("drift", [-0.5, 1.0])
def test_the_gradients_of_a_reservoirs_flux_into_a_vacuum(drift):
    """Of the momentum, by the density, the temperature and the drift."""

    def exact(p):
        ratio = p[2] / p[1].sqrt()
        bell = (-ratio.square() / 2).exp() / (2 * torch.pi) ** 0.5
        return p[0] * p[1] * ((1 + ratio**2) * torch.special.ndtr(ratio) + ratio * bell)

    def simulated(p):
        ends = td.GasState(p[0], p[1], p[2] * torch.eye(3)[0]), td.GasState(0.0, 1.0)
        flow = cases.slab(td.PowerLaw(epsilon=1e30), 2, 0.2, *ends)
        run = flow(flow.fill(td.GasState(0.0, 1.0), 5000), steps=40, average=40)
        return -run.walls["x-"].force[0]

    p = torch.tensor([1.2, 1.5, drift])
    assert_mean(torch.stack([gradient_of(simulated, p) for _ in range(12)]), gradient_of(exact, p))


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


def uniform_runs(case, objective, particles, **options):
    runs = [values.uniform_gradient(case, objective, particles, **options) for _ in range(12)]
    return [torch.stack(column) for column in zip(*runs, strict=True)]


@pytest.mark.parametrize("objective", ["vy2", "vz4"])
def test_the_uniform_table(objective):
    found, gradients = uniform_runs(UNIFORM, objective, 120_000)
    value, gradient = table.expected(UNIFORM, objective)
    assert_mean(found, value, 0.002 * value)
    assert_mean(gradients, gradient, 0.02 * gradient.abs())


def spelt_out(beta, kappa, epsilon):
    """A power law as a table, with angles."""
    speed, angle = torch.logspace(-2, 2, 9), torch.linspace(0, torch.pi, 181)
    angular = ((1 + angle.cos()).clamp_min(1e-6) ** kappa).expand(9, -1)
    return td.TabulatedKernel(speed, speed ** (beta - 1) / epsilon, angle=angle, angular=angular)


def test_a_table_that_spells_out_the_power_law():
    _, found = uniform_runs(UNIFORM, "vy2", 40_000, kernel=lambda p: spelt_out(p[5], p[6], p[4]))
    gradient = table.expected(UNIFORM, "vy2")[1][4:]
    assert_mean(found[:, 4:], gradient, 0.02 * gradient.abs())


def test_a_table_gives_the_published_couette_slope():
    def build(p):
        walls = td.Wall(1.0), td.Wall(1.0, cases.along_y(cases.ROOT2))
        flow = cases.slab(spelt_out(1.0, 0.0, cases.ROOT2 * p[0].exp()), 20, 0.02, *walls)
        return flow, td.GasState(1.0, 1.0), lambda run: [cases.shear(run)]

    case = cases.couette(1.0, 0.5, 100, window=20)._replace(build=build)
    assert_mean(case.gradients(8)[1], 0.1185, 0.02 * 0.1185)


@pytest.mark.parametrize("accommodation", [0.0, 0.6, 1.0])
def test_free_molecular_gradients(accommodation):
    """A mirror gives 0 for three of them. From a share of 0.6 on, each is above the scale."""
    numbers = torch.tensor([1.0, 2.0, 0.8, accommodation], requires_grad=True)
    cold, hot, speed, share = numbers
    heat = values.free_molecular(*numbers.unbind())[1]
    (expected,) = torch.autograd.grad(heat, numbers)
    gradients = []
    for _ in range(8):
        walls = td.Wall(cold), td.Wall(hot, cases.along_y(speed), share)
        flow = cases.slab(td.PowerLaw(epsilon=1e30), 1, 1.0, *walls)
        run = flow(flow.fill(td.GasState(1.0, 1.0), 2000), steps=40, average=10)
        gradients += torch.autograd.grad(run.walls["x-"].energy_flux, numbers, retain_graph=True)
    assert_mean(torch.stack(gradients), expected, 0.02 * expected.abs(), scale=0.2)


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
    assert ratios.std(0).max() < 0.04
    assert_mean(ratios, 1.0)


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
    assert_mean(means.T, torch.tensor([4 * normal, 0, 0, sliding, sliding]), scale=sliding**0.5)


def test_a_wall_that_sends_everything_back_has_a_finite_gradient(backend):
    wall = td.CercignaniLampis(2.0, tangential=2.0).learn("temperature", "tangential")
    flow = cases.slab(cases.hard_spheres(1.0), 4, 0.1, td.Wall(1.0), wall)
    run = flow(flow.fill(td.GasState(1.0, 1.0), 4000), steps=20, average=20, backend=backend)
    run.walls["x+"].energy_flux.backward()
    assert wall.log_temperature.grad < 0 and wall.tangential.grad.isfinite()
