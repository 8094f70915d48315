"""What a Flow refuses or warns of."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from flow_helpers import (
    box,
    coarse,
    fill,
    flow_with,
    helium_and_nitrogen,
    run_with,
    slab,
    start_of,
    tracked,
    trainable_slab,
)

import torch_dsmc as td

pytestmark = coarse


def run_changed(**changes):
    flow = slab()
    return flow(replace(start_of(flow, 8), **changes), steps=1, backend="torch")


def run_molecules(**changes):
    flow = flow_with(td.Grid(), helium_and_nitrogen(), dt=1e-6)
    start = flow.fill(td.GasState({"He": 1e20, "N2": 1e20}, 300.0), 8)
    return flow(replace(start, **changes), steps=1, backend="torch")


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


def test_a_species_without_particles_is_reported_if_it_needs_a_gradient():
    temperature = {"He": 300.0, "N2": tracked(300.0)}
    with pytest.warns(td.GradientWarning, match="'N2' is so scarce"):
        fill({"He": 1e20, "N2": 1e10}, temperature, kernel=helium_and_nitrogen())


def test_a_number_that_training_moves_out_of_range_is_an_error():
    flow = trainable_slab()
    flow.boundaries["x+"].accommodation.data += 0.5
    with pytest.raises(ValueError, match=r"x\+.*accommodation must be .* clamp it"):
        run_with(flow)
