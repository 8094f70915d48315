"""Molecules in Flow. benchmarks/accuracy_molecules.py makes the same comparisons at length."""

import math
from functools import partial

import pytest
import torch
from helpers import STANDARD_ERRORS, assert_mean, assert_same_mean, assert_within
from reference import molecule_flows as flows
from reference.baths import DENSITY, baths, nitrogen
from torch.autograd.functional import jacobian

import torch_dsmc as td


def repeat(run, count):
    return torch.stack([run() for _ in range(count)])


@pytest.mark.parametrize("name", baths())
def test_a_bath_matches_sparta_on_the_written_files(name):
    reference = flows.load("baths.json")[name]
    mean, error = map(flows.as_tensor, (reference["mean"], reference["error"]))
    # Differences from row to row are correlated, so the mean over time tells as much as they do.
    found = repeat(lambda: flows.run_bath(baths()[name], 5000, stride=40).mean(0), 12)
    assert_mean(found, mean.mean(0), 0.01 * mean.mean(0), error=error.mean(0))


def test_the_nitrogen_bath():
    expected = flows.as_tensor(flows.load("nitrogen.json")["bath"])[:, [2, 5, 10]]
    found = repeat(lambda: flows.nitrogen_bath(2500, rows=11)[:, [2, 5, 10]], 12)
    assert_mean(found, expected, 0.01 * expected)


def test_the_nitrogen_slab():
    reference, run = flows.load("nitrogen.json"), flows.nitrogen_slab(3000, 6000)
    for name, output in (
        ("pressure", lambda fields: fields.walls["x-"].force[0].abs()),
        ("energy_flux", lambda fields: fields.walls["x-"].energy_flux),
        ("temperature", lambda fields: fields.temperature.mean(-1)),
    ):
        expected = torch.tensor(reference[name] if name == "temperature" else reference[name][0])
        tolerance = STANDARD_ERRORS * output(run.error) + 0.01 * expected
        assert_within(output(run), expected, tolerance)
        assert (tolerance < 0.08 * expected).all()


def fast_mixture():
    def gas(mass, omega, freedom, *ladders, discrete=True):
        vibration = td.Vibration(ladders, 0.5, discrete=discrete)
        return td.Molecule(
            mass, 4e-10, omega, rotation=td.Rotation(0.6, freedom), vibration=vibration
        )

    species = {
        "two ladders": gas(7e-26, 0.9, 2, 3000.0, 1000.0),
        "smooth": gas(3e-26, 0.6, 3, 1.0, 1.0, discrete=False),
        "atom": td.VSS(6.63e-26, 4e-10, 0.8),
    }
    state = td.GasState(dict.fromkeys(species, DENSITY / 3), 5000.0, 0, 1000.0, 300.0)
    return td.Flow(td.Mixture(species), td.Grid(), dt=4e-6), state


def test_every_mode_ends_at_one_temperature_with_boltzmann_levels():
    flow, state = fast_mixture()
    particles = flow(flow.fill(state, 12_000), steps=150).particles
    ratios, populations, boltzmann = [], [], []
    for _ in range(16):
        run = flow(particles, steps=40)
        particles, kelvin = run.particles, run.temperature.mean()
        modes = [each.temperature.mean() for each in run.species.values()]
        for each in list(run.species.values())[:2]:
            modes += [each.rotational_temperature, each.vibrational_temperature]
        ratios.append(torch.stack(modes) / kelvin)

        theta = torch.tensor([3000.0, 1000.0])
        levels = particles.vibrational_energy[particles.species == 0] / (td.BOLTZMANN * theta)
        torch.testing.assert_close(levels, levels.round(), rtol=0, atol=1e-4)
        first = torch.arange(4.0)[:, None]
        populations.append((levels.round()[:, None] == first).double().mean(0))
        boltzmann.append(-(-theta / kelvin).expm1() * (-first * theta / kelvin).exp())
    assert_mean(torch.stack(ratios), 1.0)
    assert_same_mean(torch.stack(populations), torch.stack(boltzmann))


@pytest.mark.parametrize(("backend", "steps"), [("fused", 10_000), ("torch", 50)])
def test_total_energy_holds_to_rounding(backend, steps):
    flow, state = fast_mixture()

    def energy(p):
        kinetic = flow.kernel.mass[p.species] / 2 * p.velocity.double().square().sum(1)
        return (
            kinetic.sum() + p.rotational_energy.double().sum() + p.vibrational_energy.double().sum()
        )

    start = flow.fill(state, 500)
    end = flow(start, steps=steps, backend=backend).particles
    assert end.velocity.dtype == torch.float32
    assert end.vibrational_energy.sum() > 3 * start.vibrational_energy.sum()
    rounding = torch.finfo(torch.float32).eps * math.sqrt(steps)
    assert abs(energy(end) / energy(start) - 1) < rounding / 4


@pytest.mark.parametrize("freedom", [2, 3])
def test_gradients_match_the_closed_form_for_maxwell_molecules(freedom):
    model, here = partial(flows.maxwell_rotation, freedom=freedom), torch.zeros(4).double()
    exact = jacobian(model, here)
    found = repeat(lambda: jacobian(partial(model, particles=24_000), here), 8)
    assert_mean(found, exact, 0.01 * exact)


def test_the_gradient_by_a_probability_of_1e_5_needs_no_exchange_to_happen():
    zero = torch.zeros((), dtype=torch.float64)
    exact = flows.rare_vibration(zero)
    found = repeat(lambda: jacobian(partial(flows.rare_vibration, particles=1000), zero), 8)
    assert_mean(found, exact, 0.03 * exact)
    assert found.std() < 0.15 * exact
    with pytest.warns(td.GradientWarning, match="times as many particles|more particles"):
        jacobian(partial(flows.rare_vibration, particles=1000, cold=300.0), zero)


@pytest.mark.filterwarnings("ignore:The lead-in")  # The differences have the same one.
@pytest.mark.parametrize(
    ("name", "sign"),
    [("bath", 1), ("bath, variable", -1), ("bath, network", -1), ("cooling", 1), ("steady", 1)],
)
def test_gradients_match_central_differences(name, sign):
    """Of the two outputs' sum or difference, whichever depends more on the numbers."""
    experiment, stored = flows.EXPERIMENTS[name], flows.load(flows.DIFFERENCES.name)[name]
    signs = flows.as_tensor([1, sign])
    expected = flows.as_tensor(stored["mean"]) @ signs
    error = flows.as_tensor(stored["error"]).norm(dim=1)
    here = torch.zeros(len(expected), dtype=torch.float64)
    found = repeat(lambda: jacobian(lambda x: experiment.run(x, 40_000) @ signs, here), 6)
    # In the steady flow, omega's effects on the rate and on the exchange cancel.
    scale = (
        expected[-2] * (name == "steady") * torch.tensor([n == "omega" for n in experiment.numbers])
    )
    assert_mean(found, expected, 0.03 * expected.abs(), scale, error)


def test_a_network_learns_a_probability():
    """From one bath, and a first guess that is three times too low."""
    net = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Sigmoid())
    torch.nn.init.constant_(net[0].weight, 0), torch.nn.init.constant_(net[0].bias, -2.2)
    state = td.GasState(DENSITY, 8000.0, rotational_temperature=1000.0)

    def curve(rotation, particles):
        gas = nitrogen(rotation, 0.0)
        run = flows.uniform(gas, 2e-6, state, particles, steps=20, save_at=[10, 20])
        return run.rotational_temperature

    target, optimiser = curve(0.3, 50_000), torch.optim.Adam(net.parameters(), 0.1, (0.5, 0.9))
    for _ in range(10):
        optimiser.zero_grad()
        (curve(net, 2000) / target - 1).square().sum().backward()
        optimiser.step()
    assert (curve(net, 20_000) / target - 1).abs().max() < 0.1


def test_dsmc_points_to_flow():
    with pytest.raises((TypeError, ValueError), match="Flow"):
        td.dsmc(torch.randn(10, 3), nitrogen(), dt=1e-6, steps=1, density=DENSITY)
