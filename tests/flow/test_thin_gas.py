"""Gas that is too thin to have particles has a gradient: the worth of one more molecule."""

import math
from dataclasses import replace

import pytest
import torch
from flow_helpers import BOLTZMANN, coarse, flow_with, helium_and_nitrogen, slab, tracked
from helpers import assert_mean, assert_same_mean

import torch_dsmc as td

pytestmark = [coarse, pytest.mark.filterwarnings("ignore:The lead-in")]

FREE = td.PowerLaw(epsilon=1e30)
VACUUM = td.GasState(0.0, 1.0)


def slopes(loss, number, runs=6):
    return torch.stack([torch.autograd.grad(loss(), number)[0] for _ in range(runs)])


@pytest.mark.parametrize("density", [0.0, 1e-7, 2e-3])
def test_the_flux_from_a_reservoir(density):
    """By its density, temperature and speed, where a Maxwellian at rest sends n·√(T/2π)."""
    numbers = tracked([density, 2.0, 0.0])

    def flux():
        n, temperature, speed = numbers
        flow = slab(td.GasState(n, temperature, [speed, 0, 0]), VACUUM, 2, 2.0, FREE)
        run = flow(flow.fill(td.GasState(1.0, 1.0), 100), steps=6, average=2)
        return run.walls["x+"].number_flux

    found, unit = slopes(flux, numbers, 8), 1 / math.sqrt(math.pi)
    assert_mean(found[:, 0], unit, 0.003 * unit)
    if density:
        assert_mean(found[:, 1:] / density, [unit / 4, 0.5], 0.003)
    else:
        assert not found[:, 1:].any()


def test_a_jet_through_part_of_a_face():
    density, mask = tracked([3.0] * 4), torch.tensor([0.0, 1.0, 1.0, 0.0])
    opening = mask.clone().requires_grad_()

    def flux():
        jet = td.GasState(density * opening, 1.0, (5.0, 0, 0))
        flow = flow_with(td.Grid([1.0, 1.0], [2, 4]), boundaries={"x-": jet, "x+": VACUUM})
        run = flow(flow.fill(VACUUM, 2000), steps=30, average=20)
        return run.walls["x+"].number_flux.mean()

    assert_mean(slopes(flux, density), 5 / 4 * mask, 0.003, scale=5 / 4)
    assert_mean(slopes(flux, opening), [3 * 5 / 4] * 4, 0.01)


def beam_in_a_gas(density, particles):
    """A cold beam meets a gas at rest, and pushes it toward the wall."""
    beam = td.GasState(density, 0.5, (2.0, 0, 0))
    flow = slab(beam, td.Wall(1.0), 8, 0.05, td.PowerLaw(epsilon=0.7))
    run = flow(flow.fill(td.GasState(1.0, 1.0), particles), steps=16, save_at=[8, 16], average=2)
    return (run.density * run.velocity[..., 0])[:, :3].mean() + run.walls["x+"].force[1, 0]


def test_partners_count():
    """The reference is the gradient from real particles, at the least density that has them."""
    none, little = tracked(0.0), tracked(0.012)
    expected = slopes(lambda: beam_in_a_gas(little, 100_000), little)
    found = slopes(lambda: beam_in_a_gas(none, 10_000), none)
    assert_same_mean(found, expected)


def test_both_backends_give_the_same():
    def slope(backend):
        density = torch.zeros((), dtype=torch.float64, requires_grad=True)
        flow = slab(td.GasState(density, 2.0), td.Wall(1.0))
        start = flow.fill(td.GasState(1.0, 1.0), 200, seed=1)
        run = flow(start, steps=4, seed=1, backend=backend)
        return torch.autograd.grad(run.temperature.mean(), density)[0]

    torch.testing.assert_close(slope("torch"), slope("fused"))


def test_a_trace_species_brings_its_internal_energy():
    """Without collisions, nitrogen gives a cold wall 2k·ΔT of translation and k·ΔT of rotation."""
    density = tracked(1e4)

    def heat():
        reservoir = td.GasState({"He": 1e10, "N2": density}, 300.0, vibrational_temperature=100.0)
        flow = slab(reservoir, td.Wall(100.0), 1, 5e-3, helium_and_nitrogen())
        start = flow.fill(td.GasState({"He": 1e10}, 300.0), 200)
        return flow(start, steps=20, average=10).walls["x+"].energy_flux

    flux = math.sqrt(BOLTZMANN * 300 / (2 * math.pi * 4.65e-26))
    assert_mean(slopes(heat, density) / (3 * BOLTZMANN * 200 * flux), 1.0, 0.003)


def test_a_start_with_empty_cells_and_an_absent_species():
    """Collisions conserve energy, so a further molecule adds its own, whoever ends up with it."""
    gas = td.Mixture({"He": td.VSS(6.65e-27, 2.3e-10, 0.66), "Ar": td.VSS(6.63e-26, 4.1e-10, 0.81)})
    flow, density = td.Flow(gas, td.Grid([0.02], [2]), dt=3e-6), tracked([[0.0, 0.0], [1e20, 0.0]])

    def pressure():
        state = td.GasState(dict(zip(gas.names, density, strict=True)), {"He": 900.0, "Ar": 300.0})
        return flow(flow.fill(state, 4000), steps=15).stress.diagonal(dim1=1, dim2=2).mean()

    found = slopes(pressure, density) / (BOLTZMANN * torch.tensor([[900.0], [300.0]]) / 2)
    assert_mean(found, 1.0, 0.02)


def test_what_weightless_molecules_cannot_tell_is_reported():
    flow = slab(td.GasState(tracked(0.0), 1.0), td.Wall(1.0), kernel=FREE)
    p = flow(flow.fill(td.GasState(1.0, 1.0), 100), steps=3).particles
    with pytest.warns(td.GradientWarning, match="last particles"):
        p.weight.sum().backward()

    flow, state = flow_with(), td.GasState(tracked([1.0, 0.0, 0.0, 1.0]), 1.0)
    for change in (
        lambda p: replace(p, velocity=-p.velocity),
        lambda p: replace(p, weight=2 * p.weight),
    ):
        with pytest.warns(td.GradientWarning, match="unchanged particles"):
            flow(change(flow.fill(state, 100)), steps=1).density.sum().backward()
    with pytest.warns(td.GradientWarning, match="unchanged particles"):
        flow.fill(state, 100).weight.sum().backward()


def test_a_chain_keeps_the_few_real_particles_of_each_step():
    density = tracked(1.0)

    def mass():
        flow = slab(td.GasState(density, 1.0), td.Wall(1.0), 2, 0.05, FREE)
        particles = flow.fill(td.GasState(1.0, 1.0), 400)
        for _ in range(4):
            particles = flow(particles, steps=1).particles
        return particles.weight.sum()

    assert_mean(slopes(mass, density), 0.2 / math.sqrt(2 * math.pi), 0.001)


def test_an_ordinary_flow_needs_no_weightless_molecules(monkeypatch):
    """Not for a stream that leaves, a vacuum, or a species that a reservoir lacks."""
    monkeypatch.setattr("torch_dsmc._flow.adjoint.loop.ThinGas", None)
    stream = td.GasState({"N2": tracked(1e20)}, tracked(300.0), (2000.0, 0, 0))
    vacuum = td.GasState({"N2": 0.0}, tracked(300.0))
    for outlet in (stream, vacuum):
        flow = slab(
            stream,
            outlet,
            2,
            2e-4,
            td.Mixture(dict.fromkeys(["He", "N2"], td.VSS(4.65e-26, 1e-12, 0.5))),
        )
        flow(flow.fill(stream, 400), steps=4).density.sum().backward()
    assert stream["N2"].density.grad > 0


def test_under_torch_func_and_after_a_cast():
    def density(start, reservoir):
        flow = slab(td.GasState(reservoir, 1.0), td.Wall(1.0))
        particles = flow.fill(td.GasState(start, 1.0), 200, seed=1).to(torch.float64)
        return flow(particles, steps=3, save_at=[0, 3], seed=1).density

    inputs = torch.tensor([1.0, 0.0, 0.0, 1.0]), torch.tensor(0.0)
    found = torch.func.jacrev(density, (0, 1))(*inputs)
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(density, inputs))
    torch.testing.assert_close(
        found[0][0], torch.eye(4, dtype=torch.float64), rtol=0, atol=0.02, check_dtype=False
    )
    assert found[1][1, 0] > 0.1
