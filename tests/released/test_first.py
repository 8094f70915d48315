"""Stored modules of the first release's classes open whole, and give the same results."""

import copy

import pytest
import torch
from released import first, second

import torch_dsmc as td

RESULTS = torch.load(first.FOLDER / "results.pt")
PICKLES = [first.FOLDER / "modules.pt", second.FOLDER / "first_modules.pt"]
STATE_DICTS = torch.load(first.FOLDER / "state_dicts.pt")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The stored monitor writes a log.


def assert_is_the_stored_one(module, name):
    torch.testing.assert_close(module.state_dict(), STATE_DICTS[name], rtol=0, atol=0)
    found = first.results(module)
    assert found.keys() == RESULTS[name].keys()
    wanted = RESULTS[name]
    if isinstance(module, td.Kernel | td.DSMC) and len(wanted) > 1:
        # The stored gradients of these 40 particles come from a biased fit. Today's must be equal.
        wanted = first.results(first.modules()[name]) | {"output": wanted["output"]}
    for key, expected in wanted.items():
        torch.testing.assert_close(found[key], expected, rtol=0, atol=1e-4 * expected.abs().max())


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.parent.name)
@pytest.mark.parametrize("name", RESULTS)
def test_pickled_modules(name, path):
    module = torch.load(path, weights_only=False)[name]
    assert_is_the_stored_one(module, name)
    assert_is_the_stored_one(copy.deepcopy(module).to("cpu"), name)
    assert type(module).__name__ in repr(module)
    held = {*dict(module.named_buffers()), *dict(module.named_parameters())}
    assert held - {"species"} == STATE_DICTS[name].keys()


@pytest.mark.parametrize("name", RESULTS)
def test_state_dicts(name):
    module = first.modules(scale=0.9)[name]
    module.load_state_dict(STATE_DICTS[name])
    assert_is_the_stored_one(module, name)


def test_gas_files():
    gas = td.read_sparta(first.FOLDER / "gas.species", first.FOLDER / "gas.vss", ["He", "Ar"])
    expected = RESULTS["learned mixture"]["output"]
    torch.testing.assert_close(first.results(gas)["output"], expected, rtol=0, atol=0.01)
