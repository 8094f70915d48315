"""A writer that fails leaves the previous files as they were."""

import contextlib

import pytest

import torch_dsmc as td

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def files_limited_to(size):
    """As on a full disk. Python ignores the signal, so a write raises."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("save_at", [None, [1, 2]])
def test_write_vtk(save_at, tmp_path):
    flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [20]), dt=0.01)
    start = flow.fill(td.GasState(1.0, 1.0), 200)
    first, second = (flow(start, steps=2, save_at=save_at, backend="torch") for _ in range(2))
    td.write_vtk(first, tmp_path / "flow.vtk")
    before = contents(tmp_path)
    with pytest.raises(OSError, match=r"flow.*\.vtk"), files_limited_to(500):
        td.write_vtk(second, tmp_path / "flow.vtk")
    assert contents(tmp_path) == before
    td.write_vtk(second, tmp_path / "flow.vtk")
    assert contents(tmp_path).keys() == before.keys()
    assert contents(tmp_path) != before


def test_write_sparta_replaces_all_of_its_files_or_none(tmp_path):
    paths = tmp_path / "gas.vss", tmp_path / "gas.species"
    td.write_sparta(td.VSS(6.63e-26, 4e-10, 0.8), *paths, name="Ar")
    before, other = contents(tmp_path), td.VSS(3.35e-26, 3e-10, 0.7)
    with pytest.raises(OSError, match=r"gas\.species"), files_limited_to(len(before["gas.vss"])):
        td.write_sparta(other, *paths, name="Ne")
    with pytest.raises(FileNotFoundError):
        td.write_sparta(other, paths[0], tmp_path / "missing" / "gas.species", name="Ne")
    assert contents(tmp_path) == before
