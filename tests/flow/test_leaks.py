"""No particle passes a body's wall. What is inside is judged by winding numbers."""

import numpy as np
import pytest
import torch
from flow_helpers import box
from shapes import ball, cube, polygon, together

import torch_dsmc as td
from torch_dsmc._flow.geometry.topology import winding

DTYPES = [torch.float32, torch.float64]
WALLS = {"diffuse": td.Wall(1.0), "mirror": td.Wall(1.0, accommodation=0.0)}


def star(axes, seed):
    """Concave, with sharp spikes."""
    vertices, elements = ball(24, axes, seed)
    if axes == 2:
        vertices, elements = polygon(24)
    return vertices * np.random.default_rng(seed).uniform(0.1, 0.9, (24, 1)), elements


def blocks(gap):
    vertices, elements = cube(0.25, 2)
    return together((vertices - [0.25 + gap, 0], elements), (vertices - [-0.25, 0.1], elements))


SHAPES = {
    **{f"star {seed} in {axes}D": star(axes, seed) for axes in (2, 3) for seed in range(3)},
    **{
        f"cube {name} cell faces in {axes}D": cube(float(half), axes)
        for axes in (2, 3)
        for name, half in {
            "on": 0.5,
            "within": np.nextafter(np.float32(0.5), np.float32(0)),
            "beyond": np.nextafter(0.5, 1),
        }.items()
    },
    "narrow gap": blocks(0.003),
    "sharp wedge": (np.array([[-0.8, 0], [0.8, 0.01], [0.8, -0.01]]), polygon(3)[1]),
}


def flow_round(surface, wall, dtype, dt=0.2):
    axes = surface.vertices.shape[1]
    grid = td.Grid([2.0] * axes, [4] * axes, origin=-1)
    bodies = {"it": td.Body(surface, WALLS[wall])}
    return td.Flow(td.Collisionless(), grid, dt=dt, bodies=bodies).to(dtype)


def count_inside(surface, particles):
    corners = surface.vertices[surface.elements].double().numpy()
    points = particles._from_corner.double().numpy() - 1
    return int((np.abs(winding(corners, points)) > 0.5).sum())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_a_gas_stays_on_its_side(name, inside, dtype):
    surface = td.Surface(*SHAPES[name], inside=inside)
    for wall in WALLS:
        flow = flow_round(surface, wall, dtype)
        start = flow.fill(td.GasState(1.0, 1.0), 300, seed=1)
        run = flow(start, steps=20, average=20, seed=2)
        assert run.total["it"].incident_flux > 0
        assert len(run.particles) == len(start)
        assert count_inside(surface, run.particles) == inside * len(start)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("name", ["star 0 in 2D", "star 0 in 3D", "cube on cell faces in 3D"])
def test_shots_at_vertices_and_edges(name, inside, dtype, backend):
    """Some end their step right there."""
    surface = td.Surface(*SHAPES[name], inside=inside)
    flow = flow_round(surface, "mirror", dtype, dt=1.0)
    shots = flow.fill(td.GasState(1.0, 1.0), 600, seed=1)
    corners = surface.vertices[surface.elements]
    targets = torch.cat([surface.vertices, corners[:, :2].mean(1)]).to(dtype)
    each = torch.arange(len(shots))
    way = (targets[each % len(targets)] - shots.position) * (1 + each[:, None] % 7 // 4)
    shots.velocity = torch.nn.functional.pad(way, (0, 3 - way.shape[1]))
    end = flow(shots, steps=1, backend=backend).particles
    assert count_inside(surface, end) == inside * len(shots)


@pytest.mark.parametrize("dtype", DTYPES)
def test_grazing_bounces_round_a_ring(dtype):
    surface = td.Surface(*polygon(200, 0.9), inside=True)
    along = surface.vertices.roll(-1, 0) - surface.vertices
    lift = torch.logspace(-6, -3, 200, dtype=torch.float64)[:, None]
    position = (surface.centre + lift * surface.normal).to(dtype)
    velocity = torch.nn.functional.pad(30 * along - lift * surface.normal, (0, 1)).to(dtype)
    end = flow_round(surface, "mirror", dtype)(td.Particles(position, velocity, 1.0), steps=100)
    assert count_inside(surface, end.particles) == 200
    assert end.particles.velocity.norm(dim=1).tolist() == pytest.approx(
        velocity.norm(dim=1).tolist(), rel=1e-4
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_a_plate_across_the_box_parts_the_gas(slope, dtype, backend):
    plate = td.Body(td.Surface([[0.5 - slope, 0], [0.5 + slope, 1]]), td.Wall(1.0, 0, 0.5))
    grid = td.Grid([1.0, 1.0], [2, 2])
    flow = box(grid, lambda _: td.Wall(1.0), kernel=td.Collisionless(), bodies={"plate": plate})
    start = flow.to(dtype).fill(td.GasState(1.0, 1.0), 500, seed=1)
    start.position[:20] = 0.5  # Right on it is in front of it.

    def is_left(p):
        x, y = p.position[p._identity.argsort()].double().T
        return x - 0.5 <= slope * (2 * y - 1)

    assert torch.equal(is_left(flow(start, steps=20, backend=backend).particles), is_left(start))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("axes", [2, 3])
def test_nothing_enters_a_solid_that_covers_part_of_a_face(axes, dtype, backend):
    cut = td.Surface(*star(axes, 1)).moved([-0.9, -0.6, 0.0][:axes])
    flush = td.Surface(*cube(0.3, axes)).moved([0.7, 0.1, 0.0][:axes])
    gas, grid = td.GasState(1.0, 1.0), td.Grid([2.0] * axes, [3] * axes, origin=-1)
    bodies = {"cut": td.Body(cut, td.Wall(1.0)), "flush": td.Body(flush, gas)}
    flow = box(grid, lambda _: gas, kernel=td.Collisionless(), bodies=bodies).to(dtype)
    end = flow(flow.fill(gas, 2000, seed=1), steps=8, seed=2, backend=backend).particles
    assert count_inside(cut, end) == count_inside(flush, end) == 0
