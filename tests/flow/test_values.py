"""A flow's values against closed forms, published solutions and SPARTA."""

import math

import pytest
import torch
from helpers import STANDARD_ERRORS, assert_mean, assert_mean_differs, assert_within
from reference import flow_cases as cases
from reference import flow_values as values

import torch_dsmc as td
from torch_dsmc._flow.run import plan
from torch_dsmc._flow.torch import stepper

NO_COLLISIONS = td.PowerLaw(epsilon=1e30)


def assert_near_by_its_error(found, error, expected, slack=0.0):
    assert_within(found, expected, STANDARD_ERRORS * error + slack)


@pytest.mark.parametrize("name", values.ARGON)
def test_argon_matches_sparta(name):
    runs = [values.argon_run(name, 1200, 300) for _ in range(8)]
    expected, error = values.sparta_on_walls(name)
    found = torch.stack([values.on_walls(run) for run in runs])
    assert_mean(found, expected, 0.01 * expected.abs(), error=error)
    if name == "argon_slab":
        profile = torch.tensor(values.ARGON[name]["profile"]["temperature"])
        assert_mean(torch.stack([run.temperature.mean(1) for run in runs]), profile, 0.01 * profile)


def long_steps(backend, runs):
    """The viscosity from the decay of a shear wave, at half a collision for each step."""
    wave = (2 * math.pi * td.Grid([1.0], [40]).centres()).sin()
    flow = td.Flow(td.PowerLaw(beta=0.0, epsilon=0.02), td.Grid([1.0], [40]), dt=0.01)
    state = td.GasState(1.0, 1.0, cases.along_y(0.5) * wave[:, None])
    found = []
    for _ in range(runs):
        run = flow(flow.fill(state, 20_000), steps=40, save_at=[10, 40], backend=backend)
        first, last = run.velocity[..., 1] @ wave
        found.append((first / last).log() / (0.3 * (2 * math.pi) ** 2))
    return torch.stack(found)


def test_the_viscosity_has_no_error_of_first_order_in_dt(monkeypatch):
    """Maxwell molecules have a viscosity of 2·epsilon. An Euler step takes dt/2 off it."""
    # The wave is short enough for a few per cent of Burnett's terms and of viscous heating.
    assert_mean(long_steps("fused", 12), 0.04, 0.03 * 0.04)
    monkeypatch.setattr(stepper, "rounds_in_layer", lambda axes: 1)
    assert_mean_differs(long_steps("torch", 12), 0.04, 0.03 * 0.04)


def test_poiseuille_flow_rate():
    case = cases.linear("poiseuille", 1.128, 100, 0.15)
    assert_mean(torch.stack([case.run(torch.zeros(1)) for _ in range(16)]), 0.7574, 0.0076)


@pytest.mark.parametrize("dt", [0.1, 5.0], ids=["short_steps", "several_crossings"])
def test_free_molecular_closed_forms(dtype, dt):
    walls = td.Wall(1.0), td.Wall(2.0, cases.along_y(0.8), accommodation=0.6)
    flow = cases.slab(NO_COLLISIONS, 4, dt, *walls).to(dtype)
    steps = round(math.sqrt(400 / dt)) * (4 if dt < 1 else 2)
    start = flow.fill(td.GasState(1.0, 1.3), 4000)
    run = flow(start, steps=2 * steps, average=steps)
    wall, error = run.walls["x-"], run.error.walls["x-"]
    shear, heat = values.free_molecular(1.0, 2.0, 0.8, 0.6)
    # The slowest particles settle only as 1/t.
    assert_near_by_its_error(wall.force[1], error.force[1], shear, 0.01 * shear)
    assert_near_by_its_error(wall.energy_flux, error.energy_flux, heat, 0.01 * heat)


@pytest.mark.parametrize(
    "wall",
    [
        td.Wall(1.5),
        td.Wall(1.5, accommodation=0.4),
        td.CercignaniLampis(1.5, normal=0.3, tangential=0.6),
        td.CercignaniLampis(1.5, normal=0.8, tangential=1.6),
        td.CercignaniLampis(1.5, normal=0.0, tangential=0.5),
        td.GasState(1.0, 1.5),
    ],
    ids=["diffuse", "maxwell", "lampis", "backward", "no_normal", "reservoir"],
)
def test_equilibrium_lasts_under_every_boundary(wall):
    grid = td.Grid([1.0, 1.0], [3, 2])
    boundaries = dict.fromkeys(grid.faces, wall)
    flow = td.Flow(cases.hard_spheres(2.0), grid, dt=0.3, boundaries=boundaries)
    run = flow(flow.fill(td.GasState(1.0, 1.5), 3000), steps=100, average=80)
    assert_near_by_its_error(run.temperature, run.error.temperature, 1.5, 0.015)
    assert_near_by_its_error(run.density, run.error.density, 1.0, 0.01)
    arrivals = math.sqrt(1.5 / (2 * math.pi))
    face, error = run.walls["y+"], run.error.walls["y+"]
    assert_near_by_its_error(face.incident_flux, error.incident_flux, arrivals, 0.01 * arrivals)


@pytest.mark.parametrize("drift", [-1.5, 0.7, 4.0])
def test_a_reservoir_sends_its_exact_flux_into_a_vacuum(drift):
    ends = td.GasState(1.0, 1.0, (drift, 0, 0)), td.GasState(0.0, 1.0)
    flow = cases.slab(NO_COLLISIONS, 2, 0.2, *ends)
    start = flow.fill(td.GasState(0.0, 1.0), 10_000)
    run = flow(start, steps=40, average=40)
    bell, share = math.exp(-(drift**2) / 2) / math.sqrt(2 * math.pi), math.erfc(-drift / 2**0.5) / 2
    face, error = run.walls["x-"], run.error.walls["x-"]
    assert_near_by_its_error(-face.number_flux, error.number_flux, drift * share + bell)
    assert_near_by_its_error(-face.force[0], error.force[0], (1 + drift**2) * share + drift * bell)


def gas_and_wall_fluxes(speed):
    """Of momentum and energy in a steady gas, at about half a collision for each step."""
    walls = td.Wall(1.0), td.Wall(2.0, cases.along_y(speed))
    flow = cases.slab(cases.hard_spheres(0.3), 20, 0.07, *walls)
    run = flow(flow.fill(td.GasState(1.0, 1.5), 4000), steps=160, average=80)
    energy = run.heat_flux[:, 0] + (run.stress[:, 0] * run.velocity).sum(1)
    in_gas = -torch.stack([run.stress[:, 0, 1].mean(), energy.mean()])
    return in_gas, torch.stack([cases.shear(run), cases.heat(run)])


def test_the_gas_carries_the_fluxes_that_reach_the_walls(monkeypatch):
    def ratios():
        return torch.stack([torch.div(*gas_and_wall_fluxes(1.0)) for _ in range(5)])

    assert_mean(ratios(), 1.0, 0.01)
    monkeypatch.setattr(plan, "_LONG_WINDOW", math.inf)
    for flux in ratios().T:
        assert_mean_differs(flux, 1.0, 0.01)


def test_the_stress_has_the_slope_of_the_walls_shear():
    def ratio():
        speed = torch.tensor(1.0, requires_grad=True)
        both = gas_and_wall_fluxes(speed)
        return torch.div(*(torch.autograd.grad(y[0], speed, retain_graph=True)[0] for y in both))

    assert_mean(torch.stack([ratio() for _ in range(8)]), 1.0, 0.01)
