"""Seeds, threads, observers, resumed runs, checkpoints and advice."""

import io
import re
import warnings
from dataclasses import replace

import pytest
import torch
from flow_helpers import (
    assert_equal,
    assert_near,
    coarse,
    gradients,
    helium_and_nitrogen,
    outputs,
    slab,
    start_of,
    tensors_of,
    trainable_slab,
    without_collisions,
)

import torch_dsmc as td
from torch_dsmc._flow.adjoint import loop
from torch_dsmc._flow.checks.advice import LeadIn
from torch_dsmc._flow.run import forward


def everything(flow, start, **options):
    run = flow(start, **options)
    loss = run.walls["x+"].energy_flux.sum() + run.temperature.sum()
    return outputs(run), tensors_of(run.particles), gradients(loss, flow)


def open_channel():
    faces = {"x-": td.GasState(1.5, 1.0, (0.5, 0, 0)).learn("density"), "x+": td.GasState(0.5, 1.0)}
    faces["y-"] = faces["y+"] = td.Wall(2.0, accommodation=0.7).learn("accommodation")
    grid = td.Grid([2.0, 1.0], [6, 4])
    return td.Flow(td.PowerLaw().learn("epsilon"), grid, dt=0.05, boundaries=faces)


@coarse
def test_a_seed_repeats_a_run_and_nothing_else_does(backend):
    flow = trainable_slab()

    def run(seed):
        return everything(flow, start_of(flow, seed=seed), steps=3, seed=seed, backend=backend)

    assert_equal(run(5), run(5))
    generator = torch.Generator().manual_seed(1)
    found = [run(seed) for seed in (5, 6, None, None, generator, generator)]
    assert len({each[0]["x- energy_flux"].item() for each in found}) == len(found)
    torch.manual_seed(0)
    assert_equal(run(None), found[2])


@coarse
def test_particles_without_a_step_do_not_draw_the_same_pairs_again():
    flow = td.Flow(td.PowerLaw(0.0), td.Grid(), dt=0.1)
    start = p = start_of(flow, 500)
    for _ in range(20):
        p = replace(flow(p, steps=1, seed=1, backend="torch").particles, step=None)
    untouched = torch.isin(p.velocity[:, 0], start.velocity[:, 0]).float().mean()
    assert untouched == pytest.approx(0.9**20, abs=0.08)


@pytest.mark.parametrize("make", [trainable_slab, open_channel])
def test_the_number_of_threads_changes_nothing(make, dtype):
    flow = make().to(dtype)
    start, found = start_of(flow, 40_000), []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        found.append(everything(flow, start, steps=4, average=2, seed=1, backend="fused"))
    assert_equal(found[1:], [found[0]] * 2)


@coarse
def test_on_step_sees_each_step_and_changes_nothing(backend):
    flow, seen = open_channel().double(), []
    start, options = start_of(flow, 500), {"steps": 5, "average": 3, "seed": 1, "backend": backend}

    def meddle(info):
        info.result.particles.velocity.zero_()

    watched = everything(flow, start, on_step=[seen.append, meddle], **options)
    fields, particles, slopes = everything(flow, start, **options)
    assert_equal(watched[1], particles)
    assert_near((watched[0], watched[2]), (fields, slopes), 1e-11)
    assert [(info.step, info.steps, info.time) for info in seen] == [
        (step, 5, step * 0.05) for step in range(1, 6)
    ]
    assert all(0 < info.real_collisions <= info.virtual_collisions for info in seen)
    assert seen[-1].particle_count == len(particles["weight"])
    assert_near(sum(info.result.density for info in seen[2:]) / 3, fields["density"], 1e-12)


def saved_and_loaded(particles):
    file = io.BytesIO()
    torch.save(particles, file)
    file.seek(0)
    return torch.load(file)


def open_molecules():
    inlet = td.GasState({"He": 1e20, "N2": 1e20}, 2000.0)
    faces = {"x-": inlet, "x+": td.Wall(300.0, accommodation=0.5)}
    flow = td.Flow(helium_and_nitrogen(), td.Grid([0.02], [3]), dt=5e-7, boundaries=faces)
    return flow, inlet


@coarse
@pytest.mark.parametrize("case", ["walls", "open faces", "molecules", "uniform"])
def test_a_resumed_run_is_the_uninterrupted_one(case, backend, dtype):
    state = td.GasState(1.0, 1.0)
    flow, state = {
        "walls": lambda: (trainable_slab(acceleration=(0.1, 0.2, 0)), state),
        "open faces": lambda: (open_channel(), state),
        "molecules": open_molecules,
        "uniform": lambda: (td.Flow(td.PowerLaw(), td.Grid(), dt=0.1), state),
    }[case]()
    first, second = (37, 63) if backend == "fused" else (2, 3)
    start, options = flow.to(dtype).fill(state, 300), {"seed": 3, "backend": backend}
    whole = flow(start, steps=first + second, **options).particles
    middle = flow(start, steps=first, **options).particles
    for resumed in (middle, saved_and_loaded(middle)):
        end = flow(resumed, steps=second, **options).particles
        assert_equal(tensors_of(end), tensors_of(whole))
        assert end.step == whole.step == first + second


@coarse
def test_an_empty_box_is_saved_with_its_weight():
    flow = slab(td.GasState(1.0, 1.0))
    empty = saved_and_loaded(flow.fill(td.GasState(0.0, 1.0), 1000).to(torch.float64))
    assert not len(empty)
    assert flow(empty, steps=1, backend="torch").particles.weight[0] == pytest.approx(1e-3)


@pytest.fixture
def small_budget(monkeypatch):
    """Returns the lengths of the segments that are then taken back."""

    def shrink():
        lengths, take_back = [], loop._Adjoint.take_back

        def noting(adjoint, begin, end):
            lengths.append(end.state.step - begin.state.step)
            take_back(adjoint, begin, end)

        monkeypatch.setattr(loop._Adjoint, "take_back", noting)
        for module in (forward, loop):
            monkeypatch.setattr(module, "BUDGET", 30_000)
        return lengths

    return shrink


def test_a_small_budget_changes_no_exact_gradient(backend, small_budget):
    (flow, state), steps = without_collisions(), 150 if backend == "fused" else 30

    def slopes():
        start = flow.fill(state, 300, seed=1)
        run = flow(start, steps=steps, average=steps // 2, seed=1, backend=backend)
        return gradients(run.density[0] + run.walls["x-"].force[0], state)

    expected, lengths = slopes(), small_budget()
    assert_near(slopes(), expected, 1e-10)
    assert sum(lengths) == steps and max(lengths) < 24


@coarse
def test_a_small_budget_changes_a_gradient_by_its_noise_at_most(small_budget):
    flow = open_channel()
    start, options = start_of(flow, 5000), {"steps": 60, "average": 40, "seed": 1}
    expected, lengths = everything(flow, start, **options), small_budget()
    found = everything(flow, start, **options)
    assert lengths == [1] * 60
    assert_equal(found[:2], expected[:2])
    assert_near(torch.stack(found[2]), torch.stack(expected[2]), 0.1)


def advice(cells=20, dt=0.02, n=2000, steps=100, average=1, knudsen=0.2):
    """Hard spheres, whose collision time is 0.44·epsilon and mean free path 0.71·epsilon."""
    kernel = td.PowerLaw(epsilon=knudsen / 0.71)
    flow = slab(right=td.Wall(1.2).learn("temperature"), cells=cells, dt=dt, kernel=kernel)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flow(start_of(flow, n), steps=steps, average=average).temperature.mean().backward()
    assert all(warning.category is td.ResolutionWarning for warning in caught)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"cells": 2}, r"A cell is 2\.[3-7] mean free paths long along x.* Use about 1[4-7] cells"),
        ({"dt": 0.25}, r"dt=0.25 is (1\.9|2|2\.[1-3]) collision times.* Use dt=0\.02"),
        ({"n": 80}, r"A cell holds about [34].* Use [34]\d\d particles"),
        ({"steps": 120, "average": 100}, r"lead-in of 20 steps .* Use steps=\d+ or more"),
    ],
    ids=["cells", "dt", "particles", "lead-in"],
)
def test_each_advice_comes_alone_with_its_figure(options, expected):
    (message,) = advice(**options)
    assert re.search(expected, message), message


@pytest.mark.parametrize(
    "options",
    [{}, {"steps": 1500, "average": 500}, {"n": 400}, {"knudsen": 100, "cells": 1, "n": 50}],
    ids=["transient", "steady", "20 in a cell", "free molecules"],
)
def test_an_ordinary_run_gets_no_advice(options):
    assert not advice(**options)


def test_an_outlier_in_psi_is_not_taken_for_a_short_lead_in(monkeypatch):
    size = LeadIn._smooth_size

    def with_outlier(lead_in, state, psi):
        return size(lead_in, state, psi) if state.step else max(lead_in._sizes.values())

    monkeypatch.setattr(LeadIn, "_smooth_size", with_outlier)
    assert not advice(steps=1500, average=500)


def test_a_uniform_gas_gets_no_advice_on_its_cells():
    for grid in (td.Grid(), td.Grid([100.0], [1])):
        flow = td.Flow(td.PowerLaw(), grid, dt=0.05)
        with warnings.catch_warnings(action="error"):
            flow(start_of(flow, 1000), steps=20)
