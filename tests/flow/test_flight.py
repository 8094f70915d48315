"""Flight is exact: under an acceleration, at a bounce, and in steps that float32 would lose."""

import pytest
import torch
from flow_helpers import assert_equal, assert_near, box, coarse, flow_with

import torch_dsmc as td

pytestmark = coarse


def mirror(_):
    return td.Wall(1.0, accommodation=0.0)


@pytest.mark.parametrize("wall", [mirror, lambda _: td.CercignaniLampis(1.0, 0, 0.0, 0.0)])
@pytest.mark.parametrize("cells", [(4,), (2, 2, 1)])
def test_bounces_under_an_acceleration_keep_the_energy(cells, wall, backend, dtype):
    pull = torch.tensor([3.0, -2.0, 1.0]) * (torch.arange(3) < len(cells))
    grid = td.Grid([1.0] * len(cells), cells)
    flow = box(grid, wall, kernel=td.PowerLaw(), dt=0.2, acceleration=pull).to(dtype)

    def energy(p):
        p = p.to(torch.float64)
        return p.velocity.square().sum() / 2 - (p.position @ pull[: len(cells)].double()).sum()

    start = flow.fill(td.GasState(1.0, 1.0), 200)
    steps = 2000 if backend == "fused" else 15
    end = flow(start, steps=steps, backend=backend).particles
    # A step's kick is one rounded constant, so each step may add a rounding of its square.
    rounding = torch.finfo(dtype).eps * (0.2 * pull).square().sum() * steps
    assert abs(energy(end) - energy(start)) < rounding * len(start)


@pytest.mark.parametrize("dt", [0.25, 3.25])
def test_a_ball_bounces_on_its_parabola(dt, backend):
    """It falls for 1/2 to the floor. The other one would turn 1/8 above the ceiling."""
    flow = box(td.Grid([1.0], [1]), mirror, dt=dt, acceleration=(-4, 0, 0))
    position, velocity = torch.tensor([[0.5], [0.0]]), torch.tensor([[0.0, 0, 0], [3.0, 0, 0]])
    start = td.Particles(position.double(), velocity.double(), 1.0)
    end = flow(start, steps=round(3.25 / dt), backend=backend).particles
    expected = torch.tensor([[0.375, -1.0], [0.625, 2.0]])
    assert_near(torch.cat([end.position, end.velocity[:, :1]], 1), expected, 1e-12)


def test_a_particle_may_rest_on_the_floor(dtype):
    flow = box(td.Grid([1.0], [1]), mirror, acceleration=(-4, 0, 0))
    start = td.Particles(torch.zeros(1, 1, dtype=dtype), torch.zeros(1, 3, dtype=dtype), 1.0)
    run = flow(start, steps=10, average=10)
    assert run.particles.position < 1e-7
    assert run.walls["x-"].force[0] == pytest.approx(-4, rel=1e-3)


def test_what_enters_gains_from_its_own_time_of_flight(backend):
    inlet = td.GasState(1.0, 1e-12, (1.0, 0, 0))
    faces = {"x-": inlet, "x+": td.GasState(0.0, 1.0)}
    flow = flow_with(boundaries=faces, acceleration=(5, 0, 0)).double()
    end = flow(flow.fill(td.GasState(0.0, 1.0), 1000), steps=2, backend=backend).particles
    assert_near(end.velocity[:, 0].square(), 1 + 10 * end.position[:, 0], 1e-5)


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("speed", [250.0, -250.0, 20.0])
def test_float32_keeps_moves_below_its_spacing(speed, walls, backend):
    grid, steps = td.Grid([1.0], [10]), 40_000 if backend == "fused" else 400
    flow = box(grid, mirror, dt=1e-10) if walls else flow_with(grid, dt=1e-10)
    position = torch.tensor([[0.01], [0.13], [0.3], [0.5], [0.9]])
    start = td.Particles(position, torch.tensor([speed, 0, 0]).expand(5, 3), 1.0)
    moved = flow(start, steps=steps, backend=backend).particles.position - position
    assert (moved - speed * 1e-10 * steps).abs().max() < 3 * 2.0**-24


def test_float32_keeps_small_kicks_and_a_particle_at_rest(backend):
    steps = 10_000 if backend == "fused" else 400
    flow = flow_with(dt=1e-6, acceleration=(0, 9.8, 0))
    start = td.Particles(torch.full((1, 1), 0.5), torch.tensor([[0, 400.0, 0]]), 1.0)
    end = flow(start, steps=steps, backend=backend).particles
    assert abs(end.velocity[0, 1] - 400 - 9.8e-6 * steps) < 3 * 2.0**-15
    assert_equal(end.position, start.position)


def test_creeping_particles_reach_the_walls():
    flow = box(td.Grid([1.0], [1]), mirror, dt=1e-10)
    position, velocity = (
        torch.tensor([[1e-5], [1 - 1e-5]]),
        torch.tensor([[-20.0, 0, 0], [20, 0, 0]]),
    )
    end = flow(td.Particles(position, velocity, 1.0), steps=10_000).particles
    assert_equal(end.velocity, -velocity)
    assert (end.position - position).abs().max() < 4 * 2.0**-24
