"""Loads on bodies and their gradients, against closed forms; and what a flow refuses."""

import pytest
import torch
from flow_helpers import (
    assert_near,
    box,
    coarse,
    gradients,
    helium_and_nitrogen,
    outputs,
    tensors_of,
)
from helpers import assert_mean, assert_within
from reference import body_cases, free_molecular
from shapes import ball, cube, polygon

import torch_dsmc as td

pytestmark = coarse

FREE = td.Collisionless()
CONVEX = {
    "cylinder": td.Surface(*polygon(16, 0.8)).moved([0.1, 0.15]),
    "sphere": td.Surface(*ball(40)).scaled(0.8).moved([0.1, 0.15, -0.1]),
    "plate in 2D": td.Surface([[-0.4, -0.6], [0.7, 0.9]]),
    "plate in 3D": td.Surface([[-0.5, -0.8, -0.8], [0.5, 0.9, -0.8], [0.5, 0.9, 0.9]], [[0, 2, 1]]),
}


def stream_round(surface, boundary, stream, kernel=FREE, cells=4, dt=0.2):
    axes = surface.vertices.shape[1]
    grid = td.Grid([2.0] * axes, [cells] * axes, origin=-1)
    bodies = {"it": td.Body(surface, boundary)}
    return box(grid, lambda _: stream, kernel=kernel, dt=dt, bodies=bodies)


def totals(fields):
    found = fields.total["it"]
    return torch.hstack([found.force, found.torque, found.energy_flux])


@pytest.mark.parametrize("name", CONVEX)
def test_free_molecular_loads(name):
    surface, stream = CONVEX[name], td.GasState(1.0, 1.0, (3.0, 0.5, 0.4))
    flow = stream_round(surface, td.Wall(1.5, 0, 0.7), stream)
    run = flow(flow.fill(stream, 10_000, seed=1), steps=220, average=200, seed=2)
    numbers = 1.0, 1.0, stream.velocity, 1.5, 0.7
    expected = free_molecular.totals(surface, *numbers, thin="plate" in name)
    assert_within(totals(run), expected, 5 * totals(run.error), scale=0.1 * expected[0])

    force, _ = free_molecular.loads(surface.normal, *numbers)
    pressure = -(force[:, : surface.normal.shape[1]] * surface.normal).sum(1)
    found, error = run.walls["it"].front.pressure, run.error.walls["it"].front.pressure
    busy = pressure * surface.area > 0.05  # A handful of hits has no standard error.
    assert busy.any()
    assert_within(found[busy], pressure[busy], 6 * error[busy])


@pytest.mark.parametrize(("name", "accommodation"), [("cylinder", 1.0), ("plate in 3D", 0.7)])
def test_free_molecular_gradients(name, accommodation):
    numbers = torch.tensor([1.0, 1.0, 2.0, 3.0, accommodation], dtype=torch.float64)
    density, temperature, speed, wall, share = numbers.requires_grad_()
    velocity, weights = torch.stack([speed, 0 * speed, 0 * speed]), torch.zeros(7).double()
    weights[[0, 5, 6]] = torch.tensor([1.0, 1.0, -0.5]).double()
    laws = density, temperature, velocity, wall, share

    def slopes(values):
        return torch.autograd.grad(values @ weights, numbers, retain_graph=True)[0]

    expected = slopes(free_molecular.totals(CONVEX[name], *laws, thin="plate" in name))
    stream = td.GasState(density, temperature, velocity)
    flow, found = stream_round(CONVEX[name], td.Wall(wall, 0, share), stream), []
    for seed in range(8):
        start = flow.fill(stream, 5000, seed=seed)
        found.append(slopes(totals(flow(start, steps=60, average=50, seed=seed))))
    assert_mean(torch.stack(found), expected, scale=0.3 * expected.abs().max())


@pytest.mark.parametrize("axes", [2, 3])
def test_a_gas_in_equilibrium_stays_uniform_round_bodies_that_the_box_cuts(axes):
    gas = td.GasState(2.0, 1.0)
    surface = td.Surface(*ball(12, axes)).scaled(0.7).moved([-0.8, 0.1, 0.0][:axes])
    flow = stream_round(surface, td.Wall(1.0, 0, 0.5), gas, td.PowerLaw(epsilon=4.0))
    free = td.Surface(*cube(0.3, axes)).moved([0.55, 0.1, 0.1][:axes])
    flow.bodies["free"] = td.Body(free, td.CercignaniLampis(1.0, 0, 0.5, 0.5))
    run = flow(flow.fill(gas, 10_000, seed=1), steps=400, average=400, seed=2)
    is_open = run.density > 0
    assert_within(run.density[is_open], 2.0, 6 * run.error.density[is_open], scale=10.0)
    assert_within(run.density[is_open].median(), 2.0, 0.02)
    assert_within(run.total["free"].force, 0.0, 5 * run.error.total["free"].force, scale=0.5)


def test_a_cylinder_in_argon_against_sparta():
    case = body_cases.CYLINDERS[0.34]
    flow, stream = body_cases.flow_of(case)
    run = flow(flow.fill(stream, 50_000, seed=1), steps=900, average=500, seed=2)
    found, error = map(body_cases.drag_and_heat, (run, run.error))
    assert_within(found, case.loads, 5 * error)


def test_clausings_factor_from_an_inlet_that_is_part_of_a_vessel():
    """A plane channel twice as long as it is wide passes 0.54206."""
    groups = {"inlet": [3], "outlet": [1]}
    duct = td.Surface([[0, 0], [2, 0], [2, 1], [0, 1]], groups=groups, inside=True)
    inlet = td.GasState(1.0, 1.0).learn("density")
    walls = {"inlet": inlet, "outlet": td.GasState(0.0, 1.0), "default": td.Wall([1.0, 2.0])}
    flow = stream_round(duct.scaled(0.5).moved([-0.5, -0.25]).turned(0.4), walls, inlet)
    flow.boundaries = None
    run = flow(flow.fill(inlet, 10_000, seed=1), steps=400, average=300, seed=2)
    passed, expected = run.walls["it"].number_flux[1], 0.54206 / (2 * torch.pi) ** 0.5
    assert_within(passed, expected, 5 * run.error.walls["it"].number_flux[1])
    assert_within(gradients(passed, inlet)[0], expected, 0.02 * expected)


def test_a_turning_cylinder_slides_in_each_elements_plane():
    surface, gas = td.Surface(*polygon(12, 0.8)), td.GasState(1.0, 1.0)
    tangent = torch.nn.functional.pad(surface.normal.flip(1) * torch.tensor([-1, 1]), (0, 1))
    flow = stream_round(surface, td.Wall(1.0, (tangent + torch.eye(3)[0]).tolist()), gas)
    run = flow(flow.fill(gas, 10_000, seed=1), steps=200, average=200, seed=2)
    expected = -tangent * (1 + tangent[:, :1]) / (2 * torch.pi) ** 0.5
    assert_within(run.walls["it"].shear, expected, 6 * run.error.walls["it"].shear, scale=0.8)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_fast_search_agrees_with_the_plain_one(axes):
    gas = helium_and_nitrogen()
    stream = td.GasState(dict.fromkeys(gas.names, 1e18), 900.0, (500, 0, 0)).learn("density")
    surface = td.Surface(*ball(30, axes), groups={"vent": [0, 1, 2]}).scaled(0.6)
    walls = {"vent": stream, "default": td.Wall(500.0, 0, 0.6).learn("temperature")}
    flow = stream_round(surface.moved([-0.7, 0, 0][:axes]), walls, stream, gas, dt=3e-4)
    flow.boundaries = {"x-": stream, "x+": td.Wall(300.0)}
    start, found = flow.double().fill(stream, 500, seed=1), []
    for backend in ("fused", "torch"):
        run = flow(start, steps=4, average=4, seed=2, backend=backend)
        slopes = gradients(run.total["it"].torque[2], flow, retain_graph=True)
        found.append([outputs(run), totals(run), tensors_of(run.particles), slopes])
    assert_near(*found, 1e-8)


def test_overlapping_bodies_leave_the_rest_to_the_gas():
    gas, square = td.GasState(1.0, 1.0), td.Surface(*cube(0.4, 2))
    flow = stream_round(square, td.Wall(1.0), gas)
    flow.bodies["more"] = td.Body(square.moved([0.2, 0.2]), td.Wall(1.0))
    start = flow.fill(gas, 10_000, seed=1)
    assert float(start.weight[0]) * 10_000 == pytest.approx(4 - 2 * 0.64 + 0.36, rel=2e-3)
    assert flow(flow(start, steps=20).particles, steps=0).density.any()


def test_a_prism_passes_through_a_periodic_axis():
    gas, pillar = td.GasState(1.0, 1.0), td.Surface(*cube()).scaled([0.3, 0.3, 2]).turned(0.3, "z")
    flow = stream_round(pillar, td.Wall(1.0), gas)
    flow.boundaries = None
    run = flow(flow.fill(gas, 5000, seed=1), steps=100, average=100, seed=2)
    hits, expected = run.total["it"].incident_flux, 4 * 0.6 * 2 / (2 * torch.pi) ** 0.5
    assert float(hits) == pytest.approx(expected, rel=0.03)
    flow.bodies["it"].surface = pillar.turned(0.1, "x")
    with pytest.raises(ValueError, match="periodic axis z"):
        flow.fill(gas, 100)


def test_each_call_sees_the_vertices_as_they_are():
    gas, surface = td.GasState(1.0, 1.0), td.Surface(torch.tensor(polygon(8, 0.3)[0]))
    flow = stream_round(surface, td.Wall(1.0), gas)
    start = flow.fill(gas, 500, seed=1)
    surface.vertices *= 2
    with pytest.raises(ValueError, match="inside a body"):
        flow(start, steps=1)
    surface.vertices.requires_grad_()
    with pytest.raises(NotImplementedError, match="need a gradient"):
        flow(start, steps=1)
    with torch.no_grad():
        assert flow(flow.fill(gas, 500), steps=1).density.any()


SQUARE, WALL = td.Surface(*cube(0.3, 2)), td.Wall(1.0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"bodies": [WALL]}, TypeError, "dict by name"),
        ({"bodies": {"a": SQUARE}}, TypeError, "must be a Body"),
        ({"bodies": {"x-": td.Body(SQUARE, WALL)}}, ValueError, "names neither a face"),
        ({"bodies": {"a": td.Body(CONVEX["sphere"], WALL)}}, ValueError, "vertices in 3D"),
        ({"bodies": {"a": td.Body(SQUARE.scaled(1000), WALL)}}, ValueError, "Check its unit"),
        ({"bodies": {"a": td.Body(SQUARE.moved(0.9), WALL)}}, ValueError, "periodic axis x"),
        ({"bodies": {"a": td.Body(SQUARE, td.Wall([1.0, 2.0]))}}, ValueError, "each element"),
        ({"bodies": {"a": td.Body(CONVEX["plate in 2D"], WALL)}}, NotImplementedError, "through"),
        ({"acceleration": (0, 1, 0)}, NotImplementedError, "fly straight"),
    ],
)
def test_what_cannot_work_is_refused(change, error, message):
    def run(**options):
        flow = td.Flow(td.PowerLaw(), td.Grid([2, 2], [4, 4], origin=-1), dt=0.1, **options)
        flow(flow.fill(td.GasState(1.0, 1.0), 100), steps=1)

    with pytest.raises(error, match=message):
        run(**{"bodies": {"a": td.Body(SQUARE, WALL)}} | change)


def test_every_group_needs_a_boundary():
    with pytest.raises(ValueError, match=r"its surface has \['default'\]"):
        td.Body(SQUARE, {"inlet": WALL})


@pytest.mark.filterwarnings("ignore::torch_dsmc.ResolutionWarning")
@pytest.mark.parametrize("wall", [0.0, 1.0])
def test_a_wall_that_lies_on_an_open_face_closes_it(wall, backend):
    rest, grid, back = td.GasState(1.0, 1.0), td.Grid([1, 1], [4, 4]), 3 * wall - 1
    block = td.Body(td.Surface([[back, -1], [wall, -1], [wall, 2], [back, 2]]), td.Wall(1.0))
    boundaries = dict.fromkeys(grid.faces, rest)
    flow = td.Flow(td.Collisionless(), grid, dt=0.05, boundaries=boundaries, bodies={"b": block})
    with torch.no_grad():
        runs = [
            flow(flow.fill(rest, 2000), steps=20, average=10, backend=backend) for _ in range(6)
        ]
    assert_mean(torch.stack([run.density.mean(1) for run in runs]), 1.0)
