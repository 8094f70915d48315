"""Volume and weight are tables by cell, and a grid too large for its gradient says so."""

import numpy as np
import pytest
import torch
from flow_helpers import assert_near, coarse, flow_with
from helpers import linux_only, run_python

import torch_dsmc as td
from torch_dsmc._flow import flow as front

pytestmark = coarse


@pytest.fixture
def unequal(monkeypatch):
    """Of three cells, the second has half its volume open, and the third thrice the weight."""
    make_plan = front.make_plan

    def changed(gas, grid, box, *others, **options):
        mesh = box.mesh
        volume, weight = mesh.volume * np.array([1, 0.5, 1]), mesh.weight * np.array([1, 1, 3])
        box = box._replace(mesh=mesh._replace(volume=volume, weight=weight))
        return make_plan(gas, grid, box, *others, **options)

    monkeypatch.setattr(front, "make_plan", changed)


@pytest.mark.usefixtures("unequal")
def test_a_cells_own_volume_and_weight_set_its_density_and_its_collisions(backend):
    flow = flow_with(td.Grid([3e6], [3]), td.PowerLaw(0.0), dt=0.02)
    start = flow.fill(td.GasState(1.0, 1.0), 300_000)
    run = flow(start, steps=1, backend=backend)
    assert_near(run.density, torch.tensor([1.0, 2, 3]), 1e-4)
    end = run.particles
    has_collided = end.velocity[:, 0] != start.velocity[end._identity.long(), 0]
    shares = (end.position[has_collided, 0] / 1e6).long().bincount() / 100_000
    chance = 0.02 * torch.tensor([1.0, 2, 3])  # Half of the particles take it twice.
    expected = (1 - (1 - chance) ** 2) / 2
    assert ((shares - expected).abs() < 4.5 * (2 * expected / 100_000).sqrt()).all()


@pytest.mark.usefixtures("unequal")
def test_inflow_comes_in_particles_of_the_weight_beside_it(backend):
    gas = td.GasState(1.0, 1.0)
    flow = flow_with(td.Grid([3.0], [3]), boundaries={"x-": gas, "x+": gas}, dt=0.1)
    run = flow(flow.fill(td.GasState(0.0, 1.0), 600_000), steps=1, backend=backend)
    counts = (run.particles.position[:, 0] > 1.5).long().bincount()
    assert_near(counts / 20_000, torch.tensor([1, 1 / 3]) / (2 * torch.pi) ** 0.5, 1e-3)
    assert_near(run.walls["x+"].number_flux, run.walls["x-"].number_flux, 1e-3)


@linux_only
def test_a_gradient_that_does_not_fit_in_memory_is_a_clear_error():
    run_python("""
        import resource, warnings, pytest, torch_dsmc as td
        warnings.simplefilter("ignore")
        kernel = td.PowerLaw(epsilon=0.01).learn("beta")
        flow = td.Flow(kernel, td.Grid([1.0] * 3, [60] * 3), dt=0.002)
        run = flow(flow.fill(td.GasState(1.0, 1.0), 200_000), steps=2, backend="torch")
        loss, (_, hard) = run.temperature.mean(), resource.getrlimit(resource.RLIMIT_AS)
        for megabytes, message in ((500, "patches of cells"), (100, "gradient on cells")):
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20, hard))
            with pytest.raises(ValueError, match=message + ".* GB of memory.* Use fewer cells"):
                loss.backward(retain_graph=True)
        with pytest.raises(ValueError, match="An output on cells"):
            run.stress
    """)
