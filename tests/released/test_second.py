"""What users stored with the second release opens whole.

A flow's random numbers may change between releases. So a stored flow must equal one that is built
today, seed for seed, and agree with what the release gave within the noise.
"""

import copy

import meshio
import pytest
import torch
from flow_helpers import FLUXES, assert_equal, assert_near, coarse, outputs
from released import second
from released.second import FOLDER

import torch_dsmc as td

EXPECTED = torch.load(FOLDER / "expected.pt")
STATE_DICTS = torch.load(FOLDER / "state_dicts.pt")
PARTICLES = torch.load(FOLDER / "particles_expected.pt")
RESULTS = torch.load(FOLDER / "results_expected.pt")
KERNELS, FLOWS = list(second.kernels()), list(second.flows())

# The gradients of these tiny runs are only compared with each other.
pytestmark = [coarse, pytest.mark.filterwarnings("ignore::torch_dsmc.GradientWarning")]


def unpickled(file):
    return torch.load(FOLDER / file, weights_only=False)


def opened(name, how):
    if how == "pickle":
        return copy.deepcopy(unpickled("modules.pt")[name]).to("cpu")
    module = (second.kernels if name in KERNELS else second.flows)(scale=0.9)[name]
    module.load_state_dict(STATE_DICTS[name])
    return module


def assert_holds_the_stored_numbers(module, name):
    held = module.state_dict()
    assert_equal({key: held[key] for key in STATE_DICTS[name]}, dict(STATE_DICTS[name]))
    assert type(module).__name__ in repr(module)


def assert_typical(found, stored, runs=1):
    """`found` is a mean of so many runs, and `stored` has the release's spread of one."""
    error = stored["spread"] * (1 / runs + 1 / second.RUNS) ** 0.5
    assert ((found - stored["mean"]).abs() <= 5 * error + 1e-5 * stored["mean"]).all()
    assert (5 * error < 0.25 * stored["mean"]).all()


@pytest.mark.parametrize("how", ["pickle", "state_dict"])
@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name, how):
    kernel = opened(name, how)
    assert_holds_the_stored_numbers(kernel, name)
    # The stored gradients of these 40 particles come from a biased fit. Today's must be equal.
    expected = second.relaxed(second.kernels()[name]) | {"output": EXPECTED[name]["output"]}
    assert expected.keys() == EXPECTED[name].keys()
    assert_near(second.relaxed(kernel), expected, 1e-4)


@pytest.mark.parametrize("name", FLOWS)
def test_flows_equal_those_built_today(name):
    expected = second.small_run(second.flows()[name])
    for how in ("pickle", "state_dict"):
        case = opened(name, how)
        assert_holds_the_stored_numbers(case, name)
        assert_near(second.small_run(case), expected, 1e-5)


@pytest.mark.parametrize("name", FLOWS)
def test_flows_keep_their_distribution(name):
    assert_typical(second.large_run(opened(name, "pickle"), seed=None), EXPECTED[name])


@pytest.mark.parametrize("name", PARTICLES)
def test_particles_open_and_continue(name):
    particles, stored = torch.load(FOLDER / "particles.pt")[name], PARTICLES[name]
    assert_equal(second.public_tensors(particles), stored["tensors"])
    assert particles.step == 2 and "Particles" in repr(particles.to(torch.float64).detach())
    case = opened(name, "pickle")
    later = torch.stack([second.continued(case, particles, seed=None) for _ in range(16)])
    assert_typical(later.mean(0), stored, len(later))


@pytest.mark.parametrize("name", RESULTS)
def test_results(name):
    result = unpickled("results.pt")[name]
    assert_near(second.contents(result), RESULTS[name], 1e-5)
    assert result.grid.cells == second.flows()[name]["flow"].grid.cells
    assert "FlowResult" in repr(result)


def test_parts_of_a_result():
    parts, stored = unpickled("results.pt")["parts"], RESULTS["mixture"]
    assert_near(outputs(parts["error"]), stored["error"], 1e-5)
    assert_near(outputs(parts["species"]), stored["species N2"], 1e-5)
    for name in FLUXES:
        assert_near(getattr(parts["face"], name), stored[""][f"x- {name}"], 1e-5)


def test_a_result_is_written_as_it_was(tmp_path):
    result = unpickled("results.pt")["channel with reservoirs"]
    found = meshio.read(td.write_vtk(result, tmp_path / "channel.vtk"))
    stored = meshio.read(FOLDER / "channel.vtk")
    assert (found.points == stored.points).all()
    for name, (values,) in stored.cell_data.items():
        assert abs(found.cell_data[name][0] - values).max() <= 1e-5 * abs(values).max(), name


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ladders", {"internal": "constant", "vibration_file": FOLDER / "ladders.vib"}),
        ("forms", {"internal": "variable"}),
    ],
)
def test_files_of_molecules(name, options):
    found = td.read_sparta(FOLDER / f"{name}.species", FOLDER / f"{name}.vss", "M", **options)["M"]
    written = second.flows()[f"molecule with {name}"]["flow"].kernel
    assert_near(found.viscosity(3000.0), written.viscosity(3000.0), 1e-5)
    for mode in ("rotation", "vibration"):
        numbers = (gas.collision_number(mode, 3000.0) for gas in (found, written))
        assert_near(*map(torch.as_tensor, numbers), 1e-5)
