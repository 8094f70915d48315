"""Results and particles on disk, and particles that meet another mixture."""

import copy
import io
import pickletools
import zipfile
from dataclasses import replace

import pytest
import torch
from flow_helpers import assert_equal, assert_near, coarse, helium_and_nitrogen, outputs, slab
from helpers import linux_only, run_python

import torch_dsmc as td

pytestmark = coarse

STATE = td.GasState({"He": 9e19, "N2": 1e19}, 300.0)


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return file


@pytest.fixture(scope="module")
def run():
    walls = td.Wall(300.0).learn("temperature"), td.GasState({"He": 1e20}, 400.0)
    flow = slab(*walls, dt=1e-5, kernel=helium_and_nitrogen())
    return flow(flow.fill(STATE, 300), steps=4, average=2, save_at=[4, 0, 2], backend="torch")


def test_a_result_opens_in_a_default_load(run):
    back = torch.load(saved(run))
    for part in (lambda x: x, lambda x: x.error, lambda x: x.species["N2"]):
        assert_equal(outputs(part(back)), outputs(part(run)))
        assert_equal(outputs(torch.load(saved(part(run)))), outputs(part(run)))
    assert_equal(torch.load(saved(run.walls))["x-"].force, run.walls["x-"].force)
    assert_equal(back.particles.velocity, run.particles.velocity)
    assert back.grid == run.grid == torch.load(saved(run.grid))
    assert not back.density.requires_grad and copy.copy(run).density.requires_grad


def test_a_saved_result_names_public_classes_only(run):
    archive = zipfile.ZipFile(saved(run))
    pickled = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    named = {x for code, x, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {x.split()[1] for x in named if "torch_dsmc" in x} == {"FlowResult", "Particles"}


def test_a_later_format_is_a_clear_error(run):
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        copy.copy(run).__setstate__(run.__getstate__() | {"version": 2})


def uniform(*names):
    two = helium_and_nitrogen()
    gases = {"He": two["He"], "N2": two["N2"], "Ar": td.VSS(6.63e-26, 4.11e-10, 0.81)}
    gases |= {"light": gases["He"], "heavy": gases["N2"]}
    return td.Flow(td.Mixture({name: gases[name] for name in names}), td.Grid(), dt=1e-6)


@pytest.mark.parametrize("names", [("N2", "He"), ("Ar", "N2", "He")])
def test_species_are_matched_by_name(names):
    start = uniform("He", "N2").fill(STATE, 2000)
    expected = uniform("He", "N2")(start, steps=0, backend="torch")
    for particles in (start, torch.load(saved(start)), start.to(torch.float64).detach()):
        found = uniform(*names)(particles, steps=0, backend="torch")
        assert found.particles.species_names == names
        for name in ("He", "N2"):
            assert_near(outputs(found.species[name]), outputs(expected.species[name]), 1e-4)


def test_a_species_may_be_absent_from_either_side():
    helium = td.GasState({"He": 1e20}, 300.0)
    for before, after in ((("He",), ("Ar", "He")), (("Ar", "He"), ("He",))):
        run = uniform(*after)(uniform(*before).fill(helium, 100), steps=0, backend="torch")
        assert run.species["He"].density == pytest.approx(1e20, rel=1e-5)


def test_names_that_the_mixture_lacks():
    start = uniform("He", "N2").fill(STATE, 100)
    with pytest.raises(ValueError, match="species 'He', and the kernel has only: N2, Ar"):
        uniform("N2", "Ar")(start, steps=0, backend="torch")
    with pytest.raises(TypeError, match="species_names must list"):
        uniform("He", "N2")(replace(start, species_names="He"), steps=0, backend="torch")
    with pytest.warns(UserWarning, match="taken for light, heavy"):
        run = uniform("light", "heavy")(start, steps=0, backend="torch")
    assert_equal(run.particles.species, start.species)


@linux_only
def test_a_forked_worker_after_the_parent_has_run_on_two_threads():
    run_python("""
        import multiprocessing, torch, torch_dsmc as td
        torch.set_num_threads(2)

        def slope(_=None):
            flow, state = td.Flow(td.PowerLaw(), td.Grid(), dt=0.1), td.GasState(1.0, 1.0)
            start = flow.fill(state.learn("temperature"), 100_000, seed=1)
            flow(start, steps=0, backend="torch").temperature.sum().backward()
            return state.log_temperature.grad.item()

        expected = slope()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(slope).get(timeout=60) == expected
    """)
