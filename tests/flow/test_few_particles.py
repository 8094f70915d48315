"""Moments about a cell's own mean velocity have no bias from its few particles."""

import warnings

import pytest
import torch
from flow_helpers import BOLTZMANN, assert_near, coarse, flow_with, helium_and_nitrogen
from helpers import assert_mean, excess

import torch_dsmc as td

pytestmark = coarse


@pytest.mark.parametrize("average", [1, 4, 24])
@pytest.mark.parametrize("crossed", [0.01, 0.3], ids=["frozen", "usual"])
def test_temperature_and_pressure_whatever_the_window(average, crossed, backend):
    """At 10 particles in a cell, a plain variance is up to 10 % low."""
    cells = 3000 if backend == "fused" else 1000
    flow = flow_with(td.Grid([float(cells)], [cells]), td.PowerLaw(epsilon=3.0), dt=crossed)
    start = flow.fill(td.GasState(1.0, 1.0, (0, 2.0, 0)), 10 * cells)
    run = flow(start, steps=average, average=average, backend=backend)
    true = start.velocity.var(0).mean()
    # Against the sample's own temperature, only the noise of the cells' mean velocities is left.
    tolerance = 4.5 * (2 / 3 / cells) ** 0.5 / 10
    assert tolerance < 0.012
    pressure = run.stress.diagonal(dim1=1, dim2=2).mean()
    temperature = (run.density * run.temperature.mean(1)).mean()
    assert_near(torch.stack([pressure, temperature]), true.expand(2), tolerance)


@pytest.mark.parametrize("average", [1, 6])
def test_a_mixture_and_each_of_its_species(average, backend):
    flow = td.Flow(helium_and_nitrogen(), td.Grid([4.0], [4000]), dt=1e-7)
    start = flow.fill(td.GasState({"He": 1e20, "N2": 1e20}, 300.0), 16 * 4000)
    run = flow(start, steps=average, average=average, backend=backend)
    for fields in (run, *run.species.values()):
        assert_mean(fields.temperature.mean(1), 300.0)
        assert fields.temperature.mean(1).std() / 4000**0.5 < 0.006 * 300


def test_the_heat_flux_of_a_skewed_gas():
    """With five particles in a cell, a sample's own third moment is half the true one."""
    cells, mass = 40_000, 4.65e-26
    skewed = torch.empty(5 * cells).exponential_()  # Its variance is 1, and its third moment 2.
    velocity = torch.nn.functional.pad(300 * skewed[:, None], (0, 2))
    position = (torch.arange(5 * cells)[:, None] // 5 + 0.5) / cells
    energy = 400 * BOLTZMANN
    start = td.Particles(position, velocity, 1e20 / len(skewed), None, energy * skewed, 0 * skewed)
    flow = td.Flow(helium_and_nitrogen()["N2"], td.Grid([1.0], [cells]), dt=1e-9)
    found = flow(start, steps=0, backend="torch").heat_flux[:, 0]
    expected = 1e20 * (mass * 300**3 + 300 * energy)
    assert_mean(found, expected)
    assert found.std() / cells**0.5 < 0.015 * expected


def test_a_changing_mean_velocity_still_counts_in_a_window(backend):
    flow = flow_with(td.Grid(), dt=1.0, acceleration=(2.0, 0, 0)).double()
    start = flow.fill(td.GasState(1.0, 1.0), 1000)
    run = flow(start, steps=2, average=2, backend=backend)
    assert_near(run.temperature, start.velocity.var(0) + torch.tensor([1.0, 0, 0]), 1e-3)


@pytest.mark.parametrize("output", ["temperature", "stress"])
def test_the_gradient_by_the_temperature(output):
    """At 10 particles in a cell, autograd's own is 10 to 20 % low."""
    flow, slopes = flow_with(td.Grid([2000.0], [2000]), dt=20.0), []
    for _ in range(12):
        state = td.GasState(1.0, 1.0).learn("temperature", "density")
        field = getattr(flow(flow.fill(state, 20_000), steps=2), output)
        loss = (field if output == "temperature" else field.diagonal(dim1=1, dim2=2)).mean()
        slopes.append(torch.stack(torch.autograd.grad(loss, list(state.parameters()))))
    assert_mean(torch.stack(slopes), [1.0, output == "stress"], 0.005, scale=1.0)
    assert excess(torch.stack(slopes)[:, 0], 0.9, 0.005) > 2


@pytest.mark.parametrize(("output", "enough"), [("velocity", 25), ("heat_flux", 70)])
def test_a_gradient_that_few_particles_bias_says_so(output, enough):
    def differentiate(in_cell, **options):
        flow = flow_with(td.Grid([50.0], [50]), dt=1.0)
        start = flow.fill(td.GasState(1.0, 1.0).learn("temperature"), 50 * in_cell)
        getattr(flow(start, steps=20, **options), output).sum().backward()

    with pytest.warns(td.ResolutionWarning, match=f"uses {output} where a cell holds about 1[0-2]"):
        differentiate(11)
    with warnings.catch_warnings(action="error"):
        differentiate(enough)
        differentiate(11, average=20)
