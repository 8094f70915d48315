"""Bodies in ParaView and TensorBoard."""

import meshio
import numpy as np
import pytest
import torch
from shapes import ball, cube
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dsmc as td
from torch_dsmc._observe import pictures


@pytest.mark.parametrize("axes", [2, 3])
def test_a_surface_is_written_with_its_gradient(axes, tmp_path):
    vertices, elements = ball(9, axes)
    points = torch.nn.Parameter(torch.tensor(vertices).float())
    surface = td.Surface(points, elements, groups={"inlet": [3]})
    surface.volume.backward()
    mesh = meshio.read(td.write_vtk(surface, tmp_path / "shape"))
    assert mesh.cells[0].type == ("line" if axes == 2 else "triangle")
    assert np.array_equal(mesh.cells[0].data, surface.elements)
    assert np.array_equal(mesh.points[:, :axes], points.detach())
    assert np.array_equal(mesh.point_data["gradient"][:, :axes], points.grad)
    assert np.array_equal(mesh.cell_data["normal"][0][:, :axes], surface.normal.detach())
    assert np.flatnonzero(mesh.cell_data["group"][0]).tolist() == [3]


def test_a_picture_shows_a_bodys_section_in_its_place():
    vertices, elements = cube(0.5)
    segments = pictures.section((vertices + np.array([1.0, 0.25, 0]))[elements], 0.1)
    assert np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum() == pytest.approx(4)
    plain, drawn = (pictures.field(np.ones((2, 2)), (2, 2), (-1, -1), x) for x in ([], [segments]))
    rows, columns = np.nonzero((plain != drawn).any(-1))
    x, y = (columns - pictures._LEFT) / 150 - 1, 1 - (rows - pictures._TOP) / 150
    assert [x.min(), x.max(), y.min(), y.max()] == pytest.approx([0.5, 1, -0.25, 0.75], abs=0.02)


def run_round(surface, **options):
    axes = surface.vertices.shape[1]
    grid, body = td.Grid([4.0] * axes, [4] * axes, origin=-2), td.Body(surface, td.Wall(2.0))
    flow = td.Flow(td.Collisionless(), grid, dt=0.1, bodies={"probe": body})
    start = flow.fill(td.GasState(1.0, 1.0, (2.0, 0, 0)), 500, seed=0)
    return flow(start, steps=4, seed=0, backend="torch", **options)


@pytest.mark.parametrize("axes", [2, 3])
def test_a_saved_run_writes_the_body_that_it_saw(axes, tmp_path):
    surface = td.Surface(*ball(9, axes))
    run, centres = run_round(surface, average=2, save_at=[4, 2]), surface.centre
    surface.vertices *= 2
    torch.save(run, tmp_path / "run.pt")
    td.write_vtk(torch.load(tmp_path / "run.pt"), tmp_path / "flow.vtk")
    mesh = meshio.read(tmp_path / "flow_body_probe_4.vtk")
    assert np.allclose(mesh.points[mesh.cells[0].data].mean(1)[:, :axes], centres)
    assert run.walls["probe"].shear[0].any()
    assert np.array_equal(mesh.cell_data["shear"][0], run.walls["probe"].shear[0])
    errors = run.error.walls["probe"].pressure[0]
    assert np.array_equal(mesh.cell_data["pressure_error"][0].ravel(), errors)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_monitor_logs_a_bodys_drag(axes, tmp_path):
    with td.TensorBoardMonitor(tmp_path) as monitor:
        run = run_round(td.Surface(*cube(1.0, axes)), average=4, on_step=monitor)
    events = EventAccumulator(str(tmp_path)).Reload()
    (drag,) = events.Scalars("flow_body_probe/force_x")
    assert drag.value > 0
    assert drag.value == pytest.approx(float(run.total["probe"].force[0]), rel=1e-5)
    assert "flow_field/density_all" in events.Tags()["images"]
