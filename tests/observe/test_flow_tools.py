"""What stands around a flow: monitors, files for ParaView and the gradient check."""

import io
import json
import pickle

import meshio
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dsmc as td
from torch_dsmc._observe import pictures


def slab(cells=(6,)):
    walls = {"x-": td.Wall(1.0), "x+": td.Wall(2.0, (0, 1.0, 0), accommodation=0.7)}
    grid = td.Grid([1.0] * len(cells), cells)
    return td.Flow(td.PowerLaw(), grid, dt=0.05, boundaries=walls if cells else None)


def air(axes, **options):
    modes = {"rotation": td.Rotation(0.2), "vibration": td.Vibration(3371.0, 0.02)}
    gases = {"N2": td.Molecule(4.65e-26, 4e-10, 0.74, **modes), "He": td.VSS(6.6e-27, 2e-10, 0.66)}
    flow = td.Flow(
        td.Mixture(gases), td.Grid([0.01, 0.02, 0.005][:axes], [4, 3, 2][:axes]), dt=1e-6
    )
    start = flow.fill(td.GasState({"N2": 1e20, "He": 3e19}, 2000.0), 1000)
    return flow(start, steps=10, backend="torch", **options)


def events_in(folder):
    return EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()


def test_the_monitor_logs_means_over_stretches(tmp_path):
    flow, seen, screen = slab(), [], io.StringIO()
    start = flow.fill(td.GasState(1.0, 1.0), 1000)
    with td.TensorBoardMonitor(tmp_path, every=10, image_every=20) as monitor:
        watchers = [monitor, td.ProgressBar(file=screen), seen.append]
        watched = flow(start, steps=25, average=5, seed=1, on_step=watchers)
        flow(watched.particles, steps=10, on_step=monitor)
        pickle.dumps(monitor)
    assert "25/25" in screen.getvalue()
    plain = flow(start, steps=25, average=10, save_at=[10, 20], seed=1)
    assert torch.equal(plain.particles.velocity, watched.particles.velocity)
    events = events_in(tmp_path)

    def logged(tag):
        assert [event.step for event in events.Scalars(f"flow_{tag}")] == [10, 20, 25, 35]
        return [event.value for event in events.Scalars(f"flow_{tag}")][:3]

    for tag, output in {
        "wall_x+/energy_flux": lambda run: run.walls["x+"].energy_flux,
        "wall_x-/force_y": lambda run: run.walls["x-"].force[..., 1],
        "temperature/translation": lambda run: (run.density * run.temperature.mean(-1)).mean(-1),
    }.items():
        expected = [*output(plain).tolist(), output(watched).item()]
        assert logged(tag) == pytest.approx(expected, rel=1e-4)
    assert logged("particles/count") == [len(start)] * 3
    real = [info.real_collisions for info in seen]
    means = [np.mean(real[k : k + 10]) for k in (0, 10, 20)]
    assert logged("collisions/real") == pytest.approx(means)
    assert [image.step for image in events.Images("flow_profile/velocity")] == [20, 25, 35]


@pytest.mark.parametrize(
    ("axes", "tag"),
    [(0, None), (1, "profile/density"), (2, "field/density_He"), (3, "field/temperature_rotation")],
)
def test_the_monitor_on_every_grid(axes, tag, tmp_path):
    with td.TensorBoardMonitor(tmp_path, tag="air") as monitor:
        run = air(axes, average=10, on_step=monitor)
    events = events_in(tmp_path)
    (helium,) = events.Scalars("air_density/He")
    assert helium.value == pytest.approx(float(run.species["He"].density.mean()), rel=1e-5)
    assert bool(events.Tags()["images"]) == bool(tag)
    if tag:
        (image,) = events.Images(f"air_{tag}")
        assert np.asarray(Image.open(io.BytesIO(image.encoded_image_string))).std() > 10


def test_the_monitor_in_a_vacuum(tmp_path):
    vacuum = dict.fromkeys(("x-", "x+"), td.GasState(0.0, 1.0))
    flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [1]), dt=1e3, boundaries=vacuum)
    with td.TensorBoardMonitor(tmp_path, every=2, image_every=2) as monitor:
        flow(flow.fill(td.GasState(1e-9, 1.0), 10, seed=0), steps=4, on_step=monitor)
    events = events_in(tmp_path)
    assert {events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]} == {0}


def test_a_picture_has_x_to_the_right_and_y_upward():
    values = np.ones((3, 3))
    values[2, 2] = 2
    brightness = pictures.field(values, (1.0, 1.0)).astype(int).sum(-1)
    top_left, top_right, bottom_left, bottom_right = brightness[70:300:200, 120:350:200].ravel()
    assert top_right > top_left == bottom_left == bottom_right


@pytest.mark.parametrize("axes", range(4))
def test_a_reader_finds_each_value_in_its_cell(axes, tmp_path):
    run = air(axes, average=4)
    mesh = meshio.read(td.write_vtk(run, tmp_path / "air"))
    centres = mesh.points[mesh.cells[0].data].mean(1)[:, :axes]
    np.testing.assert_allclose(mesh.points.max(0)[:axes], run.grid.size)
    cell = tuple((centres / run.grid.spacing).astype(int).T)
    for name, values in {
        "density": run.density,
        "stress": run.stress,
        "mean_temperature": run.temperature.mean(-1),
        "vibrational_temperature": run.vibrational_temperature,
        "He_velocity": run.species["He"].velocity,
        "N2_rotational_energy_error": run.error.species["N2"].rotational_energy,
    }.items():
        assert np.array_equal(mesh.cell_data[name][0].ravel(), values.numpy()[cell].ravel())


def test_saved_steps_become_a_series(tmp_path):
    flow = slab((3, 2)).double()
    flow.kernel.learn("epsilon")
    run = flow(flow.fill(td.GasState(1.0, 1.0), 200), steps=10, save_at=[10, 0], backend="torch")
    files = json.loads(td.write_vtk(run, tmp_path / "slab.vtk").read_text())["files"]
    assert files == [{"name": "slab_00.vtk", "time": 0}, {"name": "slab_10.vtk", "time": 0.5}]
    for entry, density in zip(files, run.density.detach().flip(0), strict=True):
        arrays = meshio.read(tmp_path / entry["name"]).cell_data
        assert np.array_equal(arrays["density"][0].ravel(), density.T.flatten())
        assert not {"density_error", "rotational_energy"} & arrays.keys()
    with pytest.raises(ValueError, match=r"\.vtk file, got .*slab\.csv"):
        td.write_vtk(run, tmp_path / "slab.csv")
    with pytest.raises(TypeError, match="what a Flow returns"):
        td.write_vtk(run.particles, tmp_path / "slab.vtk")


def test_check_gradient_on_a_flow():
    flow = slab()
    flow.boundaries["x+"].learn("temperature", "velocity", "accommodation")

    def loss(flow):
        run = flow(flow.fill(td.GasState(1.0, 1.0), 20_000), steps=12, average=12)
        return run.walls["x+"].energy_flux

    def half_detached(flow):
        return loss(flow) + loss(flow).detach()

    check = td.check_gradient(loss, flow, step=0.2, runs=10)
    assert check, str(check)
    assert check.skipped == ("boundaries.x+.velocity[0]",)  # It is the wall's normal.
    assert td.check_gradient(half_detached, flow, step=0.2, runs=6).verdict == "disagree"
