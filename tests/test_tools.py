"""The monitors and the gradient check."""

import io

import pytest
import torch
from scipy import stats
from support import cloud
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dsmc as td


def test_the_event_files_hold_the_run(tmp_path):
    v0, seen = cloud(2000), []
    with td.TensorBoardMonitor(tmp_path, histogram_every=2) as monitor:
        v = td.dsmc(v0, td.PowerLaw(), dt=0.05, steps=4, seed=1, on_step=[monitor, seen.append])
    assert torch.equal(v, td.dsmc(v0, td.PowerLaw(), dt=0.05, steps=4, seed=1))
    events = EventAccumulator(str(tmp_path), {"histograms": 0}).Reload()

    def logged(tag):
        return {event.step: event.value for event in events.Scalars(f"relaxation_{tag}")}

    states = [v0, *(info.velocities for info in seen)]
    assert logged("temperature/z") == pytest.approx(
        {k: float(td.temperature(s)[2]) for k, s in enumerate(states)}
    )
    rates = {info.step: info.real_collisions / info.virtual_collisions for info in seen}
    assert logged("collisions/acceptance_rate") == pytest.approx(rates)
    assert max(*logged("drift/energy").values(), *logged("drift/momentum").values()) < 1e-14
    histograms = events.Histograms("relaxation_velocity/x")
    assert [(h.step, h.histogram_value.num) for h in histograms] == [
        (0, 2000),
        (2, 2000),
        (4, 2000),
    ]


def test_the_monitor_sees_a_drift_and_defaults_to_logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    v0 = cloud(100)
    with td.TensorBoardMonitor() as monitor:
        monitor(td.StepInfo(1, 1, 0.1, 1.1 * v0, v0, 1, 10, 5))
    (folder,) = (tmp_path / "logs").iterdir()
    assert EventAccumulator(str(folder)).Reload().Scalars("relaxation_drift/energy")[
        -1
    ].value == pytest.approx(0.21)


def test_progress_bar():
    screen = io.StringIO()
    td.dsmc(cloud(100), td.PowerLaw(), dt=0.05, steps=7, on_step=td.ProgressBar(file=screen))
    assert "7/7" in screen.getvalue()


def test_check_gradient_gives_each_verdict_and_changes_nothing():
    def loss_with(particles):
        return lambda model: td.temperature(model(particles))[2]

    gas = td.Maxwellian((1, 1, 0.5))
    gas.mean.requires_grad_(False)
    model = torch.nn.Sequential(
        gas, td.DSMC(td.PowerLaw(epsilon=5.0).learn("epsilon"), dt=0.1, steps=20)
    )
    before, state = [p.clone() for p in model.parameters()], torch.get_rng_state()
    check = td.check_gradient(loss_with(40_000), model)
    assert check
    assert "1.kernel.log_epsilon" in str(check)
    assert td.check_gradient(loss_with(100), model).verdict == "inconclusive"
    with td.adjoint_terms(score=False):
        assert td.check_gradient(loss_with(40_000), model).verdict == "disagree"
    assert all(map(torch.equal, before, model.parameters()))
    assert all(p.grad is None for p in model.parameters())
    assert torch.equal(state, torch.get_rng_state())


def test_check_gradient_on_a_large_tensor():
    def wrong(x):
        return (x * x.detach()).sum()

    x = torch.randn(1000, dtype=torch.float64)
    assert len(td.check_gradient(lambda x: x.square().sum(), x).names) == 2
    assert td.check_gradient(lambda x: x.square().sum(), x).verdict == "agree"
    assert td.check_gradient(wrong, x).verdict == "disagree"


@pytest.mark.parametrize("runs", [4, 16, 100])
def test_the_tolerance_is_students_quantile(runs):
    check = td.check_gradient(
        lambda x: x.detach() * torch.randn(()), torch.tensor(1.0), runs=runs, rtol=0
    )
    assert check.tolerance / check.difference_error == pytest.approx(
        stats.t.isf(5e-4, runs - 1), rel=0.002
    )
