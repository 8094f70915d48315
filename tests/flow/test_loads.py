"""A box away from 0, a gas without collisions, and the loads on the faces."""

import io

import pytest
import torch
from flow_helpers import assert_equal, assert_near, box, coarse, nitrogen, start_of
from helpers import assert_within

import torch_dsmc as td

pytestmark = coarse

ORIGIN = (-7.3, 2.1)


def cavity(origin=0, **options):
    grid = td.Grid([1.0, 2.0], [2, 3], origin=origin)
    return box(grid, lambda face: td.Wall(1.0 + (face == "x+"), (0, 0, 0.3)), **options)


def test_an_origin_moves_the_positions_and_nothing_else(backend):
    flows = [cavity(origin, kernel=td.PowerLaw()) for origin in (0, ORIGIN)]
    plain, moved = (f(start_of(f), steps=6, average=4, seed=2, backend=backend) for f in flows)
    assert_equal(moved.temperature, plain.temperature)
    assert_equal(moved.particles.position, plain.particles.position + torch.tensor(ORIGIN))
    assert_near(moved.grid.centres("y"), plain.grid.centres("y") + ORIGIN[1], 1e-6)
    with pytest.raises(ValueError, match=r"outside the box from -7\.3 to -6\.3"):
        flows[1](plain.particles, steps=1)


def test_a_run_away_from_0_resumes_exactly_from_a_file():
    flow, file = cavity(ORIGIN), io.BytesIO()
    torch.save(flow(start_of(flow), steps=3, seed=2), file)
    saved = torch.load(io.BytesIO(file.getvalue()))
    assert saved.grid == flow.grid
    resumed, whole = flow(saved.particles, steps=4, seed=2), flow(start_of(flow), steps=7, seed=2)
    assert_equal(resumed.particles.position, whole.particles.position)
    assert_equal(resumed.total["x+"].torque, whole.total["x+"].torque)


def test_the_walls_take_what_the_gas_loses(backend):
    flow = cavity(ORIGIN).double()
    start = start_of(flow)
    run = flow(start, steps=10, average=10, seed=1, backend=backend)

    def held(p):
        arm = torch.nn.functional.pad(p.position, (0, 1))
        angular = torch.linalg.cross(arm, p.velocity)[:, 2]
        return p.weight @ torch.column_stack([p.velocity, angular, p.velocity.square().sum(1) / 2])

    taken = sum(torch.hstack([x.force, x.torque[2], x.energy_flux]) for x in run.total.values())
    assert_near(taken * 10 * flow.dt, held(start) - held(run.particles), 1e-12)


def test_a_gas_at_rest_presses_on_a_wall_as_on_itself():
    flow = box(td.Grid([1.0, 2.0], [2, 2]), lambda face: td.Wall(1.5), kernel=td.Collisionless())
    run = flow(flow.fill(td.GasState(2.0, 1.5), 20_000, seed=1), steps=400, average=400, seed=2)
    assert_within(run.pressure, 3.0, 5 * run.error.pressure)
    for face in ("x-", "y+"):
        assert_within(run.walls[face].pressure, 3.0, 5 * run.error.walls[face].pressure)
    assert_equal(run.walls["y+"].shear, run.walls["y+"].force * torch.tensor([1, 0, 1]))
    assert_within(run.total["x+"].force[0], 6.0, 5 * run.error.total["x+"].force[0])


def test_a_collisionless_species_meets_no_other(backend):
    gas = td.Mixture({"O": td.Collisionless(2.66e-26), "N2": nitrogen()})
    flow = td.Flow(gas, td.Grid(), dt=1e-6)
    start = flow.fill(td.GasState({"O": 1e21, "N2": 1e21}, 300.0), 400, seed=1)
    end = flow(start, steps=5, backend=backend).particles
    is_same = (end.velocity[end._identity.argsort()] == start.velocity).all(1)
    assert is_same[start.species == 0].all()
    assert not is_same[start.species == 1].all()
    with pytest.raises(ValueError, match="collides with nothing"):
        td.Mixture([gas["O"], gas["N2"]], cross={(0, 1): {"omega": 0.7}})


def test_dsmc_leaves_a_collisionless_gas_as_it_is():
    v = torch.randn(100, 3)
    assert_equal(td.dsmc(v, td.Collisionless(), dt=1.0, steps=3, backend="torch"), v)
