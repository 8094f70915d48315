"""How a flow reads the numbers of its states and walls: by cell, by species, and as they change."""

import copy

import numpy as np
import pytest
import torch
from flow_helpers import (
    BOLTZMANN,
    assert_equal,
    assert_near,
    box,
    coarse,
    fill,
    flow_with,
    gradients,
    helium_and_nitrogen,
    nitrogen,
    outputs,
    run_with,
    slab,
    tensors_of,
    tracked,
)

import torch_dsmc as td

pytestmark = coarse


def test_the_callers_tensors_are_unchanged(backend, dtype):
    numbers = [tracked(300.0), tracked([0.0, 50.0, 0.0]), tracked([1e20, 2e20])]
    flow = slab(td.Wall(*numbers[:2]), td.GasState(1e20, 300.0), 2, 1e-5, nitrogen()).to(dtype)
    start = flow.fill(td.GasState(numbers[2], 300.0), 100)
    watched = [*numbers, *tensors_of(start).values()]
    before = [x.detach().clone() for x in watched]
    for steps in (0, 3):
        run = flow(start, steps=steps, backend=backend)
        run.velocity.sum().backward(retain_graph=True)
        for tensor in tensors_of(run.particles).values():
            tensor.detach().zero_()
    assert_equal(watched, before)


@pytest.mark.parametrize("cells", [(3,), (2, 3), (2, 3, 4)])
def test_each_number_of_a_state_acts_on_its_own_cell(cells):
    flow = flow_with(td.Grid([1.0, 2.0, 3.0][: len(cells)], cells))
    density, temperature = 1 + torch.rand(cells), 1e-6 * 2 ** (4 * torch.rand(*cells, 3))
    velocity = torch.rand(*cells, 3)
    start = flow.double().fill(td.GasState(density, temperature, velocity), 2000 * density.numel())
    run = flow(start, steps=0, backend="torch")
    assert_near(run.density, density, 1e-3)
    assert_near(run.velocity, velocity, 1e-3)
    assert (run.temperature / temperature - 1).abs().max() < 5 * (2 / 1300) ** 0.5


@pytest.mark.parametrize("cells", [(), (2,), (3, 3)])
def test_three_temperatures_are_those_of_the_axes(cells):
    start = fill(1.0, [1.0, 4.0, 9.0], grid=td.Grid([1.0] * len(cells), cells), n=5000)
    assert_near(start.velocity.std(0), torch.tensor([1.0, 2, 3]), 0.05)


@pytest.mark.parametrize(("cells", "face"), [((2, 3), "y+"), ((2, 3, 4), "x-"), ((2, 3, 4), "y+")])
def test_each_number_of_a_face_acts_on_its_own_cell(cells, face, backend):
    """One cell of the face is diffuse, or open, and nothing happens at the others."""
    grid = td.Grid([1.0] * len(cells), cells)
    chosen = torch.zeros(grid.face_cells(face))
    chosen.view(-1)[-2] = 1
    normal, index = "xyz".index(face[0]), [int(k) for k in chosen.nonzero()[0]]
    index.insert(normal, 0 if face[1] == "-" else cells[normal] - 1)

    def run(boundary, state):
        flow = box(grid, lambda each: boundary if each == face else td.Wall(1.0, 0, 0.0), dt=0.01)
        return flow(flow.fill(state, 20_000), steps=1, backend=backend)

    heated = run(td.Wall(1 + 99 * chosen, 0, chosen), td.GasState(1.0, 1.0))
    assert_equal(heated.walls[face].energy_flux < -1e-2, chosen.bool())
    fed = run(td.GasState(chosen, 1.0), td.GasState(0.0, 1.0))
    assert_equal(fed.walls[face].number_flux < 0, chosen.bool())
    assert int(fed.density.argmax()) == np.ravel_multi_index(index, cells)


def test_numbers_by_species_act_on_their_own(backend):
    wall = td.Wall(300.0, accommodation={"N2": 0.0, "He": 1.0})
    flow = slab(wall, wall, 2, 1e-4, helium_and_nitrogen())
    state = td.GasState({"N2": [1e15, 3e15], "He": 2e15}, {"N2": 2000.0, "He": 600.0})
    run = flow(flow.fill(state, 8000), steps=1, save_at=[0, 1], backend=backend)
    helium, molecules = run.species["He"], run.species["N2"]
    assert_near(molecules.density[0], torch.tensor([1e15, 3e15]), 1e-3)
    assert helium.temperature[0].mean() == pytest.approx(600, rel=0.06)
    assert molecules.vibrational_temperature[0].mean() == pytest.approx(2000, rel=0.1)
    cooling = helium.walls["x-"].energy_flux[1]
    assert abs(molecules.walls["x-"].energy_flux[1]) < 1e-5 * cooling


def test_an_assignment_replaces_a_number_for_all_species():
    wall = td.Wall({"He": 300.0}, accommodation={"He": 0.5, "N2": 0.7}).learn("accommodation")
    assert list(wall.state_dict()) == ["species.He.accommodation", "species.N2.accommodation"]
    wall.temperature, wall.accommodation = 400.0, 0.2
    assert repr(wall) == repr(td.Wall(400.0, accommodation=0.2)) and not wall.state_dict()
    state = td.GasState({"He": 1e20, "N2": 1e20}, 300.0)
    state.density = {"N2": 2e20}
    assert state.density == {"N2": 2e20}
    assert flow_with(kernel=helium_and_nitrogen()).fill(state, 20).species.all()


def test_numbers_assigned_later_take_effect():
    flow = slab(td.Wall(5.0), td.Wall(2.0, (0, 0.25, 0)), dt=0.3, acceleration=(1, 1, 1))
    run_with(flow)
    flow.boundaries["x-"].temperature = 1.0
    flow.boundaries["x+"].velocity *= 2
    flow.dt, flow.acceleration = 0.1, None
    assert_equal(outputs(run_with(flow, seed=1)), outputs(run_with(slab(), seed=1)))
    flow.boundaries = None
    assert not run_with(flow).walls


@pytest.mark.parametrize("listed", [list, np.array])
def test_lists_are_like_floats(listed):
    """They keep their digits, and do not choose the dtype."""
    state = td.GasState(1.0, 1e-30, listed([0.1, 0.2, 0.3]))
    flow = flow_with(acceleration=listed([0.7, 0, 0]))
    assert flow.fill(state, 10).velocity.dtype == torch.float32
    run = flow(flow.double().fill(state, 10), steps=1, backend="torch")
    expected = torch.tensor([0.1 + 0.07, 0.2, 0.3], dtype=torch.float64)
    assert_near(run.particles.velocity.mean(0), expected, 1e-13)
    assert copy.deepcopy(state).learn("velocity").velocity.dtype == torch.float32
    assert state.double().learn("velocity").velocity.tolist() == [0.1, 0.2, 0.3]


def test_a_tensor_in_a_list_gets_its_gradient():
    speed = tracked(0.5)
    flow, twin = (
        slab(td.Wall(1.0, (0, speed, 0))),
        slab(td.Wall(1.0, (0, 0.5, 0)).learn("velocity")),
    )
    for each in (flow, twin):
        run_with(each, seed=1).walls["x-"].force[1].backward()
    assert speed.grad == twin.boundaries["x-"].velocity.grad[1] != 0


@pytest.mark.parametrize("density", [1e20, 2.5e25])
def test_a_loss_in_joules_gets_its_gradient_in_float32(density, backend):
    length = 1e18 / density  # about a mean free path

    def slopes(unit):
        wall = td.Wall(600.0, accommodation=0.8).learn("temperature", "accommodation")
        state = td.GasState(density, 300.0, rotational_temperature=900.0)
        state.learn("density", "rotational_temperature")
        flow = box(td.Grid([length], [2]), lambda _: wall, kernel=nitrogen(), dt=length / 2000)
        run = flow(flow.fill(state, 400, seed=1), steps=4, seed=1, backend=backend)
        loss = run.rotational_energy.mean() / unit
        return [unit * x.double() for x in gradients(loss, torch.nn.ModuleList([wall, state]))]

    in_joules = slopes(1.0)
    assert all(in_joules)
    assert_near(in_joules, slopes(2.0**-68), 1e-4)
    assert 0.3 < in_joules[-1] / (BOLTZMANN * 900) < 1
