"""What a Flow accepts, and what it refuses."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from flow_support import (
    BOLTZMANN,
    assert_equal,
    assert_near,
    coarse,
    gradients,
    helium_and_nitrogen,
    nitrogen,
    outputs,
    slab,
    start_of,
    tensors_of,
    trainable_slab,
)

import torch_dsmc as td

pytestmark = coarse

LINE = td.Grid([1.0], [4])


def tracked(value):
    return torch.tensor(value, requires_grad=True)


def flow_with(grid=LINE, kernel=None, dt=0.1, **options):
    """By default, nothing collides."""
    return td.Flow(kernel or td.PowerLaw(epsilon=1e30), grid, dt=dt, **options)


def box(grid, boundary, **options):
    return flow_with(grid, boundaries={face: boundary(face) for face in grid.faces}, **options)


def run_with(flow=None, **options):
    flow = flow or slab()
    return flow(start_of(flow), **{"steps": 4, "backend": "torch"} | options)


def run_changed(**changes):
    flow = slab()
    return flow(replace(start_of(flow, 8), **changes), steps=1, backend="torch")


def run_molecules(**changes):
    flow = flow_with(td.Grid(), helium_and_nitrogen(), dt=1e-6)
    start = flow.fill(td.GasState({"He": 1e20, "N2": 1e20}, 300.0), 8)
    return flow(replace(start, **changes), steps=1, backend="torch")


def fill(*numbers, grid=LINE, kernel=None, n=100, **more):
    return flow_with(grid, kernel).fill(td.GasState(*numbers, **more), n)


def reassigned(**values):
    flow = slab()
    start = start_of(flow)
    for name, value in values.items():
        setattr(flow, name, value)
    return flow(start, steps=1, backend="torch")


REFUSED = [
    ("same 0 to 3 axes", lambda: td.Grid([1.0], [2, 2])),
    ("same 0 to 3 axes", lambda: td.Grid([1.0] * 4, [2] * 4)),
    ("size must list", lambda: td.Grid(1.0, [4])),
    ("size must be finite and > 0", lambda: td.Grid([0.0], [4])),
    ("cells must be an integer", lambda: td.Grid([1.0], [4.5])),
    ("cells must be at least 1", lambda: td.Grid([1.0], [0])),
    ("size needs a gradient", lambda: td.Grid(tracked([1.0]), [4])),
    ("size must be between", lambda: run_with(flow_with(td.Grid([1e-30], [1])))),
    ("grid must be a Grid", lambda: flow_with([4])),
    ("kernel must be a PowerLaw", lambda: flow_with(kernel=td.Coulomb(1e-30, 1e-19, 10.0))),
    ("kernel must be a PowerLaw", lambda: reassigned(kernel=td.Coulomb(1e-30, 1e-19, 10.0))),
    ("takes one gas", lambda: flow_with(kernel=td.PowerLaw(torch.ones(2)))),
    ("dt must be finite and > 0", lambda: flow_with(dt=-1.0)),
    ("dt must be finite and > 0", lambda: reassigned(dt=math.nan)),
    ("dt must be one number", lambda: flow_with(dt=torch.ones(2))),
    ("dt needs a gradient", lambda: flow_with(dt=tracked(0.1))),
    ("dt needs a gradient", lambda: reassigned(dt=torch.nn.Parameter(torch.tensor(0.1)))),
    ("dt=1e.06", lambda: run_with(flow_with(td.Grid(), td.PowerLaw(), dt=1e6))),
    ("three components", lambda: flow_with(acceleration=9.8)),
    ("acceleration must be finite", lambda: flow_with(acceleration=(0, math.inf, 0))),
    ("acceleration needs a gradient", lambda: flow_with(acceleration=tracked([0.0, 1, 0]))),
    ("acceleration needs a gradient", lambda: flow_with(acceleration=(0, tracked(1.0), 0))),
    ("acceleration gives speeds", lambda: run_with(slab(acceleration=(0, 1e20, 0)))),
    ("'x-' but not 'x.'", lambda: flow_with(boundaries={"x-": td.Wall(1.0)})),
    ("'x-' but not 'x.'", lambda: reassigned(boundaries={"x-": td.Wall(1.0)})),
    ("names the face 'y-'", lambda: flow_with(boundaries={"y-": td.Wall(1.0)})),
    ("must be a dict by face", lambda: flow_with(boundaries=td.Wall(1.0))),
    ("must be a Wall", lambda: slab("periodic")),
    ("its normal", lambda: slab(td.Wall(1.0, (0.1, 0, 0)))),
    ("its normal", lambda: slab(td.CercignaniLampis(1.0, (0.1, 0, 0)))),
    ("three components", lambda: td.Wall(1.0, (0, 1.0))),
    ("three components", lambda: td.GasState(1.0, 1.0, velocity=400.0)),
    ("three components", lambda: td.GasState(1.0, 1.0, velocity=tracked(0.0))),
    ("temperature must be a number", lambda: td.Wall(None)),
    ("temperature must be finite and > 0", lambda: td.Wall([1.0, 0.0])),
    ("temperature must hold real numbers", lambda: td.Wall([[1.0], [1.0, 2.0]])),
    ("temperature must hold real numbers", lambda: td.Wall(["300"])),
    ("temperature gives speeds", lambda: run_with(slab(td.Wall(1e30)))),
    ("accommodation must be .* <= 1", lambda: td.Wall(1.0, accommodation=1.1)),
    ("tangential must be .* <= 2", lambda: td.CercignaniLampis(1.0, tangential=2.1)),
    ("at tangential=2", lambda: run_with(slab(td.CercignaniLampis(1, 0, 1, 2).learn("velocity")))),
    ("no number 'density'", lambda: td.Wall(1.0).learn("density")),
    ("follows temperature", lambda: td.GasState(1.0, 1.0).learn("rotational_temperature")),
    (r"temperature has shape \(4,\)", lambda: slab(td.Wall(torch.ones(4)))),
    (r"temperature has shape \(3,\)", lambda: slab(td.GasState(1.0, torch.ones(3)))),
    (r"density has shape \(5,\)", lambda: fill(torch.ones(5), 1.0)),
    (r"density has shape \(4,\)", lambda: fill(torch.ones(4), 1.0, grid=td.Grid([1, 1], [4, 4]))),
    ("density must be finite and >= 0", lambda: td.GasState(-1.0, 1.0)),
    ("nothing to simulate", lambda: fill(0.0, 1.0)),
    ("density is 0 and needs a gradient", lambda: run_with(slab(td.GasState(tracked(0.0), 1.0)))),
    ("float32 cannot hold", lambda: fill(1e45, 1.0)),
    ("dict by species", lambda: fill(1e20, 300.0, kernel=helium_and_nitrogen())),
    ("species 'Xe'", lambda: fill({"Xe": 1e20}, 300.0, kernel=helium_and_nitrogen())),
    ("no temperature for", lambda: fill({"He": 1.0}, {"He": 1.0}, kernel=helium_and_nitrogen())),
    ("no velocity for", lambda: slab(td.Wall(1.0, {"He": 0}), kernel=helium_and_nitrogen())),
    (
        "no accommodation for",
        lambda: slab(td.Wall(1.0, 0, {"He": 0.5}), kernel=helium_and_nitrogen()),
    ),
    ("state must be a GasState", lambda: slab().fill(td.Wall(1.0), 10)),
    ("n must be an integer", lambda: fill(1.0, 1.0, n=1e3)),
    ("n must be at least 1", lambda: fill(1.0, 1.0, n=0)),
    ("steps must be at least 0", lambda: run_with(steps=-1)),
    ("average must be at least 1", lambda: run_with(average=0)),
    ("average=5 is more than steps", lambda: run_with(average=5)),
    ("average=3 is more than the first", lambda: run_with(average=3, save_at=[4, 0, 2])),
    ("save_at must list", lambda: run_with(save_at=[5])),
    ("save_at must list", lambda: run_with(save_at=[])),
    ("seed must be an integer", lambda: run_with(seed=1.5)),
    ("backend must be one of", lambda: run_with(backend="cuda")),
    ("on_step must be a function", lambda: run_with(on_step=3)),
    ("average=1 has only one", lambda: run_with().error),
    ("particles must be Particles", lambda: slab()(torch.randn(8, 3), steps=1)),
    ("x=1.1, outside the box", lambda: run_changed(position=torch.full((8, 1), 1.1))),
    ("x=-0.1, outside the box", lambda: run_changed(position=torch.full((8, 1), -0.1))),
    ("x=nan, outside the box", lambda: run_changed(position=torch.full((8, 1), math.nan))),
    (r"position must have shape \(8, 1\)", lambda: run_changed(position=torch.rand(8, 2))),
    ("position must be a tensor", lambda: run_changed(position=np.zeros((8, 1)))),
    ("position needs a gradient", lambda: run_changed(position=torch.rand(8, 1).requires_grad_())),
    ("velocity needs a gradient", lambda: run_changed(velocity=torch.rand(8, 3) * tracked(2.0))),
    ("velocity must be finite", lambda: run_changed(velocity=torch.full((8, 3), math.nan))),
    ("velocity must be float32", lambda: run_changed(velocity=torch.ones(8, 3).half())),
    ("weight must be the same", lambda: run_changed(weight=torch.arange(1.0, 9))),
    ("weight must be finite and > 0", lambda: run_changed(weight=torch.zeros(8))),
    ("weight must have shape", lambda: run_changed(weight=torch.ones(7))),
    ("float32 cannot hold", lambda: run_changed(weight=1e40)),
    ("step must be at least 0", lambda: run_changed(step=-1)),
    ("kernel has no molecule", lambda: run_changed(rotational_energy=torch.ones(8))),
    ("species is None", lambda: run_molecules(species=None)),
    ("integers from 0 to 1", lambda: run_molecules(species=torch.full((8,), 2))),
    ("rotational_energy must be a tensor", lambda: run_molecules(rotational_energy=None)),
    ("energy must be finite and >= 0", lambda: run_molecules(vibrational_energy=-torch.ones(8))),
    ("has no such mode", lambda: run_molecules(rotational_energy=torch.full((8,), 1e-21))),
    # Too large for any machine.
    ("Use fewer cells", lambda: flow_with(td.Grid([1.0] * 3, [10**5] * 3))),
    ("Use fewer cells", lambda: box(td.Grid([1.0] * 3, [10**5] * 3), lambda _: td.Wall(1.0))),
    ("n=1000000000000", lambda: fill(1.0, 1.0, n=10**12)),
    ("open faces let in", lambda: run_with(slab(td.GasState(1e12, 1.0)))),
]


@pytest.mark.parametrize(("message", "mistake"), REFUSED, ids=[case[0] for case in REFUSED])
def test_bad_input_is_a_clear_error(message, mistake):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_an_output_that_overflows_is_an_error_and_the_others_remain():
    flow = flow_with(td.Grid([1e-10], [1]))
    run = flow(flow.fill(td.GasState(1e45, 1.0), 100), steps=0, backend="torch")
    with pytest.raises(OverflowError, match="Use float64"):
        _ = run.density
    assert run.temperature.isfinite().all()


def learned_wall(_):
    return td.Wall(1.0, 0, 0.5).learn("temperature", "velocity", "accommodation")


def hard_case(name):
    kernel, state = td.PowerLaw(1.0, 1.0).learn("beta"), td.GasState(1.0, 1.0).learn("temperature")
    reservoir, count = td.GasState(1.0, 1.0).learn("density", "temperature", "velocity"), 100
    match name:
        case "empty cells":
            flow, count = box(td.Grid([1.0], [50]), learned_wall, kernel=kernel), 10
        case "one particle":
            flow, count = box(LINE, learned_wall, kernel=kernel), 1
        case "no collisions":
            flow = box(LINE, learned_wall, kernel=td.PowerLaw(1.0, 1.0, 1e30).learn("beta"))
        case "all leave":
            flow, count = box(LINE, lambda _: td.GasState(0.0, 1.0), kernel=kernel, dt=20.0), 10
            state.density = 1e-3
        case "into a vacuum":
            flow, state = slab(reservoir, td.GasState(0.0, 1.0), kernel=kernel), td.GasState(0, 1)
        case "many crossings":
            flow = box(td.Grid([0.03], [2]), learned_wall, kernel=kernel)
        case "many periods":
            flow = flow_with(td.Grid([0.003, 0.003], [2, 2]), kernel)
        case "corners":
            flow = box(td.Grid([0.1] * 3, [2] * 3), learned_wall, kernel=kernel)
        case "accommodation 0 and 1":
            flow = slab(*(td.Wall(1.0, 0, share).learn("accommodation") for share in (0.0, 1.0)))
        case "Cercignani-Lampis at its limits":
            walls = td.CercignaniLampis(1.0, 0, 0.0, 2.0), td.CercignaniLampis(1.0, 0, 1.0, 0.0)
            flow = slab(*(wall.learn("normal", "tangential") for wall in walls))
        case "a trace species" | "an absent species":
            flow = box(td.Grid([0.01], [2]), learned_wall, kernel=helium_and_nitrogen(), dt=1e-5)
            density = {"He": 1e20} | ({"N2": 2e18} if "trace" in name else {})
            state = td.GasState(density, 300.0).learn("density", "temperature")
    return flow, state, count


HARD = ["empty cells", "one particle", "no collisions", "all leave", "into a vacuum"]
HARD += ["many crossings", "many periods", "corners", "accommodation 0 and 1"]
HARD += ["Cercignani-Lampis at its limits", "a trace species", "an absent species"]


@pytest.mark.filterwarnings("ignore:A wall.s accommodation is so near")
@pytest.mark.parametrize("name", HARD)
def test_hard_input_gives_finite_results_and_gradients(name, backend):
    flow, state, count = hard_case(name)
    run = flow(flow.fill(state, count), steps=4, average=2, backend=backend)
    found = [x for fields in (run, *run.species.values()) for x in outputs(fields).values()]
    assert all(x.isfinite().all() for x in (*found, *outputs(run.error).values()))
    assert (run.particles.position >= 0).all()
    assert (run.particles.position <= torch.tensor(flow.grid.size)).all()
    loss = sum((x / (float(x.detach().abs().max()) or 1)).sum() for x in found)
    for gradient in gradients(loss, torch.nn.ModuleList([flow, state])):
        assert gradient.isfinite().all()
    assert flow(run.particles, steps=1, backend=backend).density.isfinite().all()


def test_particles_aimed_at_a_corner_come_straight_back(backend, dtype):
    flow = box(td.Grid([1.0] * 3, [2] * 3), lambda _: td.Wall(1.0, 0, 0.0), dt=0.5)
    position = torch.tensor([[0.75] * 3, [1.0] * 3, [0.0] * 3], dtype=dtype)
    velocity = torch.tensor([[1.0] * 3, [1.0] * 3, [-0.25] * 3], dtype=dtype)
    end = flow(td.Particles(position, velocity, 1.0), steps=1, backend=backend).particles
    order = end.position[:, 0].argsort(descending=True)
    assert_equal(end.velocity[order], -velocity)
    assert_equal(end.position[order], torch.tensor([[0.75], [0.5], [0.125]]).expand(3, 3).to(dtype))


def test_a_particle_on_the_wall_stays_inside_in_a_wider_dtype():
    start = td.Particles(torch.full((1, 1), 0.1), torch.ones(1, 3), 1.0).to(torch.float64)
    assert start.position > 0.1
    assert flow_with(td.Grid([0.1], [2]))(start, steps=0, backend="torch").density[1] == 20


def test_a_species_without_particles_is_reported_if_it_needs_a_gradient():
    temperature = {"He": 300.0, "N2": tracked(300.0)}
    with pytest.warns(td.GradientWarning, match="'N2' is so scarce"):
        fill({"He": 1e20, "N2": 1e10}, temperature, kernel=helium_and_nitrogen())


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


def test_a_number_that_training_moves_out_of_range_is_an_error():
    flow = trainable_slab()
    flow.boundaries["x+"].accommodation.data += 0.5
    with pytest.raises(ValueError, match=r"x\+.*accommodation must be .* clamp it"):
        run_with(flow)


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
