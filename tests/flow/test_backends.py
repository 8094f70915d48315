"""Both backends draw the same numbers, so in float64 a run and its gradient are the same."""

import pytest
import torch
from flow_helpers import (
    assert_equal,
    assert_near,
    coarse,
    flow_with,
    gradients,
    nitrogen,
    outputs,
    tensors_of,
    trainable_slab,
)

import torch_dsmc as td
from torch_dsmc._flow.fused import team
from torch_dsmc._flow.torch import pairing

pytestmark = coarse


def molecules_in_a_channel():
    modes = {"rotation": td.Rotation(0.5, 3), "vibration": td.Vibration([1.0], 0.5, discrete=False)}
    gases = {"He": td.VSS(6.65e-27, 2.3e-10, 0.66), "N2": nitrogen().learn("omega", "mass")}
    gas = td.Mixture(gases | {"smooth": td.Molecule(3e-26, 4e-10, 0.6, **modes)})
    inlet = td.GasState(dict.fromkeys(gas.names, 1e20), 4000.0, (300, 0, 0)).learn("density")
    faces = {
        "x-": inlet,
        "x+": td.GasState({"He": 0.0}, 300.0),
        "y-": td.CercignaniLampis(2000.0, (100, 0, 0), 0.5, 0.7).learn("normal"),
        "y+": td.Wall(2500.0, 0, 0.6, 0.3).learn("temperature", "rotational_accommodation"),
    }
    grid = td.Grid([0.04, 0.02, 0.01], [3, 2, 2])
    return td.Flow(gas, grid, dt=1e-6, boundaries=faces, acceleration=(0, 3e7, 1e6)), inlet


def a_table_in_a_dense_gas():
    speed, angle = torch.logspace(-3, 2, 9), torch.linspace(0, torch.pi, 7)
    area = (3 * speed**-0.5).requires_grad_()
    kernel = td.TabulatedKernel(speed, area, angle=angle, angular=(4 - angle).expand(9, -1))
    return trainable_slab_with(kernel), td.GasState([0.02, 0.3, 3.0, 1.0], 1.0)


def trainable_slab_with(kernel):
    flow = trainable_slab()
    flow.kernel = kernel
    return flow


CASES = {
    "a slab": lambda: (trainable_slab(), td.GasState(1.0, 1.0), 18),
    "several layers": lambda: (
        td.Flow(td.PowerLaw().learn("beta"), td.Grid(), dt=0.6),
        td.GasState(1.0, [1.0, 2.0, 3.0]),
        3,
    ),
    "molecules in a channel": lambda: (*molecules_in_a_channel(), 4),
    "a table in a dense gas": lambda: (*a_table_in_a_dense_gas(), 3),
}


@pytest.mark.parametrize("name", CASES)
def test_the_backends_agree_in_float64(name):
    flow, state, steps = CASES[name]()
    start, found = flow.double().fill(state, 400, seed=1), []
    for backend in ("fused", "torch"):
        seen = []
        run = flow(start, steps=steps, average=steps, seed=2, backend=backend, on_step=seen.append)
        slopes = gradients(run.temperature[..., 0].sum(), flow, retain_graph=True)
        counts = torch.tensor([[each.virtual_collisions, each.real_collisions] for each in seen])
        assert counts.all()
        found.append([outputs(run), tensors_of(run.particles), counts, slopes])
    assert_near(*found, 1e-9)
    models = [signature[2] for signature in team._run_stages.__wrapped__.signatures]
    dtypes = {model.types[model.fields.index("laws")] for model in models}
    assert len(dtypes) == len(models), "One compilation for each dtype must do."


def test_a_particles_wall_hits_do_not_depend_on_its_slot(backend):
    flow = flow_with(boundaries={"x-": td.Wall(1.0), "x+": td.GasState(0.0, 1.0)}, dt=0.3)
    start = flow.fill(td.GasState(1.0, 1.0), 300)
    backward = start._map(lambda values: values.flip(0))
    ends = [flow(p, steps=3, seed=1, backend=backend).particles for p in (start, backward)]
    assert not torch.isin(ends[0].velocity, start.velocity).all()
    assert_equal(*(p.velocity[p._identity.argsort()] for p in ends))


@pytest.mark.parametrize("swaps", [1, 30, 200])
def test_a_shuffle_without_a_loop_is_the_one_with(swaps):
    here = torch.arange(swaps)
    there, expected = here + (torch.rand(swaps) * (200 - here)).long(), list(range(200))
    for i, j in zip(here.tolist(), there.tolist(), strict=True):
        expected[i], expected[j] = expected[j], expected[i]
    assert pairing._shuffled(200, here, there).tolist() == expected
