"""Flows at the edge of what is allowed stay finite, and inside their box."""

import pytest
import torch
from flow_helpers import (
    LINE,
    assert_equal,
    box,
    coarse,
    flow_with,
    gradients,
    helium_and_nitrogen,
    outputs,
    slab,
)

import torch_dsmc as td

pytestmark = coarse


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
