"""A flow's outputs against their definitions, its balances, and its standard errors."""

import pytest
import torch
from flow_helpers import (
    BOLTZMANN,
    FIELDS,
    assert_equal,
    assert_near,
    coarse,
    gradients,
    helium_and_nitrogen,
    outputs,
    slab,
    start_of,
    trainable_slab,
)
from helpers import STANDARD_ERRORS

import torch_dsmc as td

pytestmark = coarse

LADDERS = [1918.6, 3382.0, 959.7]  # K
MASSES = torch.tensor([6.65e-27, 4.65e-26, 7.31e-26], dtype=torch.float64)


def three_gases():
    two = helium_and_nitrogen()
    modes = {"rotation": td.Rotation(0.2), "vibration": td.Vibration(LADDERS, 0.05)}
    dioxide = td.Molecule(7.31e-26, 5.6e-10, 0.9, **modes)
    return td.Mixture({"He": two["He"], "N2": two["N2"], "CO2": dioxide})


def stirred(dtype, cells, faces):
    """Three gases, far from equilibrium."""
    grid = td.Grid([0.02, 0.03, 0.01][: len(cells)], cells)
    flow = td.Flow(three_gases(), grid, dt=2e-6, boundaries=faces).to(dtype)
    velocity = {"He": (900, 0, 300), "N2": (0, -200, 0), "CO2": (100, 100, 400)}
    density = {"He": 3e19, "N2": 5e19, "CO2": 2e19}
    return flow, flow.fill(td.GasState(density, [500, 900, 1500], velocity, 2000, 4000), 1200)


def vibration_held(kelvin, ladders):
    ladders = torch.tensor(ladders, dtype=torch.float64)
    return BOLTZMANN * (ladders / (ladders / kelvin).expm1()).sum()


def by_definition(p, chosen, volume):
    m, v = MASSES[p.species[chosen]], p.velocity[chosen]
    rotation, vibration = p.rotational_energy[chosen], p.vibrational_energy[chosen].sum(1)
    density, velocity = p.weight[chosen].sum() / volume, m @ v / m.sum()
    c = v - velocity
    n = len(c)  # Moments are the unbiased estimators.
    energy = m * c.square().sum(1) / 2 * n / (n - 2) + rotation + vibration
    molecules = max(p.species[chosen].count_nonzero(), 1)
    return {
        "density": density,
        "velocity": velocity,
        "temperature": (m[:, None] * c * c).sum(0) / (n - 1) / BOLTZMANN,
        "stress": density * (m[:, None, None] * c[:, :, None] * c[:, None]).sum(0) / (n - 1),
        "heat_flux": density * (energy[:, None] * c).sum(0) / (n - 1),
        "rotational_energy": rotation.mean(),
        "vibrational_energy": vibration.mean(),
        "rotational_temperature": rotation.sum() / BOLTZMANN / molecules,
    }


@pytest.mark.parametrize("cells", [(), (2,), (2, 3), (1, 2, 3)], ids=str)
def test_fields_are_the_moments_of_the_particles(cells, backend, dtype):
    flow, start = stirred(dtype, cells, {})
    run = flow(start, steps=2, backend=backend)
    p, grid = run.particles.to(torch.float64), flow.grid
    cell = tuple(count - 1 for count in cells)
    inside = ((p.position / torch.tensor(grid.spacing)).long() == torch.tensor(cell)).all(1)
    tolerance = 2e-5 if dtype == torch.float32 else 1e-11
    views = [(run, inside)]
    views += [(fields, inside & (p.species == k)) for k, fields in enumerate(run.species.values())]
    for fields, chosen in views:
        expected = by_definition(p, chosen, grid.cell_volume)
        found = {name: getattr(fields, name) for name in FIELDS}
        assert {(x.dtype, x.shape[: len(cells)]) for x in found.values()} == {(dtype, cells)}
        assert_near({name: found[name][cell] for name in expected}, expected, tolerance)
        kelvin = found["vibrational_temperature"][cell]
        counts = p.species[chosen].bincount(minlength=3)
        held = counts[1] * vibration_held(kelvin, [3371.0])
        held += counts[2] * vibration_held(kelvin, LADDERS)
        assert_near(held / counts.sum(), expected["vibrational_energy"], tolerance)


def contents(p, chosen):
    """Molecules, momentum and energy."""
    w, m, v = p.weight * chosen, MASSES[p.species], p.velocity
    energy = m * v.square().sum(1) / 2 + p.rotational_energy + p.vibrational_energy.sum(1)
    return w.sum(), (w * m) @ v, w @ energy


def test_what_the_gas_loses_the_faces_gain(backend, dtype):
    faces = {
        "x-": td.GasState({"He": 1e20, "CO2": 5e19}, 700.0, (300, 0, 100)),
        "x+": td.GasState({"N2": 0.0}, 300.0),
        "y-": td.Wall([300.0, 900.0], (200, 0, -100), 0.7),
        "y+": td.CercignaniLampis(1000.0, (0, 0, 500), 0.4, 1.3),
    }
    flow, start = stirred(dtype, (2, 3), faces)
    run = flow(start, steps=5, average=5, backend=backend)
    first, last = start.to(torch.float64), run.particles.to(torch.float64)

    def passed(fields, name):
        areas = {"x": flow.grid.spacing[1], "y": flow.grid.spacing[0]}
        fluxes = (getattr(fields.walls[face], name).sum(0) * areas[face[0]] for face in faces)
        return 5 * flow.dt * sum(fluxes)

    lost = [a - b for a, b in zip(contents(first, 1), contents(last, 1), strict=True)]
    gained = [passed(run, name) for name in ("number_flux", "force", "energy_flux")]
    assert_near(gained, lost, 1e-4 if dtype == torch.float32 else 1e-11)
    for k, fields in enumerate(run.species.values()):
        lost = contents(first, first.species == k)[0] - contents(last, last.species == k)[0]
        assert_near(passed(fields, "number_flux"), lost, 1e-5)
    assert not run.walls["y-"].number_flux.any()
    assert_equal(run.walls["x+"].number_flux, run.walls["x+"].incident_flux)


def test_an_acceleration_acts_as_in_free_fall(backend):
    flow = td.Flow(td.PowerLaw(), td.Grid([10.0], [1]), dt=0.25, acceleration=(2, 0, -1))
    start = td.Particles(torch.ones(1, 1), torch.tensor([[0.5, 0, 0]]), 1.0)
    end = flow(start, steps=8, backend=backend).particles
    assert_near(
        [end.position, end.velocity], [torch.tensor([[6.0]]), torch.tensor([[4.5, 0, -2]])], 1e-6
    )


def test_a_window_is_the_mean_of_its_steps(backend):
    flow = slab().double()
    start, options = start_of(flow), {"steps": 12, "seed": 1, "backend": backend}
    each, mean = flow(start, save_at=range(6, 13), **options), flow(start, average=7, **options)
    assert_near(mean.density, each.density.mean(0), 1e-12)
    assert_near(mean.walls["x+"].force, each.walls["x+"].force.mean(0), 1e-12)
    momentum = (each.density[..., None] * each.velocity).mean(0)
    assert_near(mean.velocity, momentum / mean.density[:, None], 1e-12)


@pytest.mark.parametrize("steps", [6, 7])
def test_a_short_window_is_the_plain_mean_wherever_it_ends(steps):
    flow = slab().double()
    start = start_of(flow)
    each = flow(start, steps=steps, save_at=[steps - 1, steps], seed=1)
    both = flow(start, steps=steps, average=2, seed=1)
    # Each step's variance counts with its degrees of freedom.
    freedom = each.density / 4 / start.weight[0] - 1
    expected = (freedom * each.temperature.mean(-1)).sum(0) / freedom.sum(0)
    assert_near(both.temperature.mean(-1), expected, 1e-12)


def test_the_turns_of_a_long_window_do_not_pass_for_noise():
    """Ten equal blocks of it would have three steps each, and so differ by a turn."""
    flow = slab(right=td.Wall(1.0, (0, 3.0, 0)), kernel=td.PowerLaw(epsilon=0.2), cells=10, dt=0.1)
    start = flow(start_of(flow, 50_000), steps=150).particles
    runs = [flow(start, steps=60, average=30) for _ in range(12)]
    scatter = torch.stack([run.stress[2:8, 0, 1] for run in runs]).var(0).mean().sqrt()
    errors = torch.stack([run.error.stress[2:8, 0, 1].mean() for run in runs])
    assert errors.mean() < scatter * (1 + STANDARD_ERRORS / (2 * 11) ** 0.5)


def test_a_window_keeps_the_species_apart(backend):
    """Some of its states are tallied after the pairing has mixed them."""
    flow = td.Flow(helium_and_nitrogen(), td.Grid([0.02], [4]), dt=5e-6).double()
    start = flow.fill(td.GasState({"He": 5e19, "N2": 5e19}, 300.0), 400)
    run = flow(start, steps=40, average=40, backend=backend)
    each = run.species["He"], run.species["N2"]
    assert not each[0].rotational_energy.any() and each[1].rotational_energy.all()
    for number, species in enumerate(each):
        assert_near(
            species.density.mean() * 0.02, start.weight[start.species == number].sum(), 1e-9
        )


def test_save_at_takes_any_order_repeats_overlaps_and_the_start(backend):
    flow, state = trainable_slab().double(), td.GasState(1.0, 1.0).learn("temperature")
    start, options = flow.fill(state, 200), {"seed": 1, "backend": backend}
    run = flow(start, steps=9, average=4, save_at=[7, 0, 5, 7], **options)
    for row, steps in enumerate([7, 0, 5, 7]):
        alone = flow(start, steps=steps, average=4 if steps else 1, **options)
        assert_near({k: x[row] for k, x in outputs(run).items()}, outputs(alone), 1e-12)
        errors = {k: x[row] for k, x in outputs(run.error).items()}
        if steps:
            assert_near(errors["temperature"], alone.error.temperature, 1e-9)
        else:
            assert not any(x.any() for x in errors.values())
            expected = gradients(alone.temperature.sum(), state, retain_graph=True)
            assert_near(gradients(run.temperature[row].sum(), state), expected, 1e-9)


def test_no_steps_give_the_start_and_its_gradient(backend, dtype):
    flow, state = slab().to(dtype), td.GasState(2.0, 3.0).learn("density", "temperature")
    start = flow.fill(state, 20_000)
    run = flow(start, steps=0, backend=backend)
    assert_equal(run.particles.velocity.sort(0).values, start.velocity.sort(0).values)
    assert not run.walls["x-"].incident_flux.any()
    pressure = run.stress.diagonal(dim1=1, dim2=2).mean()
    by_density, by_temperature = gradients(pressure, state)
    assert_near(by_density, pressure, 1e-5)
    assert by_temperature == pytest.approx(6, rel=4.5 * (14 / 60_000) ** 0.5)


def test_standard_errors_match_the_spread_over_seeds():
    flow = slab(dt=0.2)
    start = flow(start_of(flow), steps=100).particles
    runs = [flow(start, steps=520, average=500, seed=seed) for seed in range(60)]
    found, errors = [outputs(run) for run in runs], [outputs(run.error) for run in runs]
    for name in ("density", "velocity", "temperature", "heat_flux", "x- force", "x+ energy_flux"):
        spread = torch.stack([each[name] for each in found]).var(0).mean().sqrt()
        claimed = torch.stack([each[name] for each in errors]).square().mean().sqrt()
        assert (claimed / spread).log().abs() < 4.5 / (2 * 59) ** 0.5, name
