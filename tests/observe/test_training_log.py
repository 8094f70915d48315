"""TensorBoard for a training run, and for states of any dimension."""

import io
import threading

import numpy as np
import pytest
import torch
from helpers import cloud
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dsmc as td


def events_in(folder):
    return EventAccumulator(str(folder), {"images": 0, "histograms": 0}).Reload()


def logged(folder, tag):
    return {event.step: event.value for event in events_in(folder).Scalars(tag)}


def test_a_training_run_is_logged_by_the_optimisers_step_and_by_time(tmp_path):
    solver = td.DSMC(td.PowerLaw().learn("epsilon"), dt=0.05, steps=3)
    optimiser, v0 = torch.optim.SGD(solver.parameters(), lr=0.1), cloud(500)
    threads, seen = threading.active_count(), {}
    with td.TensorBoardMonitor(tmp_path) as monitor:
        for step in (0, 10):
            optimiser.zero_grad()
            v = solver(v0, on_step=monitor.at(step))
            loss = td.temperature(v)[2]
            loss.backward()
            monitor.log_training(step, loss, solver, state=v, target=v0)
            kernel = solver.kernel
            seen[step] = loss.item(), kernel.epsilon.item(), kernel.log_epsilon.grad.item()
            optimiser.step()
    assert threading.active_count() <= threads
    tags = "loss/loss", "parameter/kernel.epsilon", "gradient/kernel.log_epsilon"
    for k, tag in enumerate(tags):
        expected = {step: values[k] for step, values in seen.items()}
        assert logged(tmp_path, f"training_{tag}") == pytest.approx(expected)
    assert [image.step for image in events_in(tmp_path).Images("training_distribution/x")] == [
        0,
        10,
    ]
    for step, (loss, *_) in seen.items():
        curve = logged(tmp_path / f"step_{step:05d}", "time in 0.001: relaxation_temperature/z")
        assert list(curve) == [0, 50, 100, 150]
        assert (curve[0], curve[150]) == pytest.approx((td.temperature(v0)[2].item(), loss))


def test_time_continues_over_chained_calls_and_in_flows(tmp_path):
    monitor = td.TensorBoardMonitor(tmp_path, every=2)
    watcher = monitor.at(0)
    v = td.dsmc(cloud(100), td.PowerLaw(), dt=2e-6, steps=2, on_step=watcher)
    td.dsmc(v, td.PowerLaw(), dt=5e-7, steps=1, on_step=watcher)
    real = logged(tmp_path / "step_00000", "time in 1e-09: relaxation_collisions/real")
    assert list(real) == [2000, 4000, 4500]
    flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [2]), dt=0.01)
    flow(flow.fill(td.GasState(1.0, 1.0), 100), steps=4, on_step=monitor.at(1), backend="torch")
    assert list(logged(tmp_path / "step_00001", "time in 0.001: flow_density/all")) == [20, 40]


def test_a_second_run_continues_the_step_axis(tmp_path):
    with td.TensorBoardMonitor(tmp_path) as monitor:
        for _ in range(2):
            td.dsmc(cloud(100), td.PowerLaw(), dt=0.05, steps=2, on_step=monitor)
    assert list(logged(tmp_path, "relaxation_temperature/x")) == [0, 1, 2, 3, 4, 5]
    assert list(logged(tmp_path, "relaxation_collisions/real")) == [1, 2, 4, 5]


def test_the_picture_shows_the_state_beside_its_target(tmp_path):
    with td.TensorBoardMonitor(tmp_path) as monitor:
        monitor.log_training(0, 1.0, state=torch.rand(9000, 1), target=1 + torch.rand(3000, 1))
    (image,) = events_in(tmp_path).Images("training_distribution/x")
    pixels = np.asarray(Image.open(io.BytesIO(image.encoded_image_string))).astype(int)
    upper = pixels[30:150, 87:383]
    is_blue, is_grey = upper[..., 2] > upper[..., 0] + 100, (upper == 200).all(-1)
    assert is_blue.nonzero()[1].max() == pytest.approx(148, abs=6)
    assert is_grey.nonzero()[1].min() == pytest.approx(148, abs=6)


def test_named_losses_and_large_tensors(tmp_path):
    weights = torch.ones(4, 4, requires_grad=True)
    (2 * weights).sum().backward()
    with td.TensorBoardMonitor(tmp_path, tag="fit") as monitor:
        monitor.log_training(3, {"a": 1.0, "b": torch.tensor(2.0)}, {"w": weights, "c": weights[0]})
        with pytest.raises(ValueError, match=r"loss must be one number, got shape \(4, 4\)"):
            monitor.log_training(4, weights)
        with pytest.raises(ValueError, match="target must be a sample of particles with 4"):
            monitor.log_training(4, {}, state=weights, target=cloud(10))
    expected = {"loss/b": 2, "parameter/w (norm)": 4, "gradient/w (norm)": 8, "parameter/c[3]": 1}
    for tag, value in expected.items():
        assert logged(tmp_path, f"fit_{tag}") == {3: value}


@pytest.mark.parametrize("centre", [0.0, 1.0, -3e5, 1e17])
@pytest.mark.parametrize("ulps", [0, 1, 30])
def test_a_component_that_varies_only_by_rounding(centre, ulps, tmp_path):
    v = cloud(100).double()
    v[:, 0] = centre
    v[::2, 0] += ulps * np.spacing(centre)
    with td.TensorBoardMonitor(tmp_path) as monitor:
        monitor(td.StepInfo(1, 1, 0.1, v, v, 1, 10, 5))
        monitor.log_training(0, 0.0, state=v, target=v)
    histogram = events_in(tmp_path).Histograms("relaxation_velocity/x")[-1].histogram_value
    assert (sum(histogram.bucket), histogram.min) == (100, v[:, 0].min())


@pytest.mark.parametrize(("d", "last"), [(1, "x"), (2, "y"), (7, "6")])
def test_the_monitor_in_any_dimension(d, last, tmp_path):
    v = torch.randn(2, 100, d)
    with td.TensorBoardMonitor(tmp_path) as monitor:
        monitor(td.StepInfo(1, 1, 0.1, 2 * v, v, 1, 10, 5))
        monitor.log_training(0, 0.0, state=v)
    variance = v[..., -1].var(1, correction=0).mean().item()
    assert logged(tmp_path, f"relaxation_temperature/{last}") == pytest.approx(
        {0: variance, 1: 4 * variance}
    )


@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize("count", [10, 5000])  # Many particles take a faster path.
def test_moments_in_any_dimension(d, count):
    v = torch.rand(2, count, d, dtype=torch.float64, requires_grad=True)
    c = v - v.mean(1, keepdim=True)
    for found, expected in [
        (td.mean_velocity(v), v.mean(1)),
        (td.temperature(v), v.var(1, correction=0)),
        (td.stress(v), c.mT @ c / count),
        (td.heat_flux(v), (c.square().sum(-1, keepdim=True) * c).mean(1) / 2),
        (td.moment(v, [2] * d), v.square().prod(-1).mean(1)),
    ]:
        torch.testing.assert_close(found, expected)
        slopes = (torch.autograd.grad(x.sum(), v, retain_graph=True) for x in (found, expected))
        torch.testing.assert_close(*slopes)
    with pytest.raises(ValueError, match=f"each of v's {d} components"):
        td.moment(v, (1, 0, 0))
