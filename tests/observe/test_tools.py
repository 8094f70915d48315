"""The monitors and the gradient check."""

import io

import pytest
import torch
from helpers import cloud
from scipy import stats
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


def test_check_gradient_reaches_a_closure_over_the_modules_own_parameter():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(0.5))
            self.kernel = td.SeparableKernel(lambda speed: self.rate * speed.tanh())
            self.register_buffer("calls", torch.zeros(()))

        def forward(self):
            self.calls += 1
            v0 = torch.randn(5000, 3) * torch.tensor([1, 1, 0.1])
            return td.temperature(td.dsmc(v0, self.kernel, dt=0.5, steps=3))[2]

    model = Model()
    pending = model.rate.square()
    check = td.check_gradient(Model.forward, model, step=0.2)
    assert check.verdict == "agree"
    assert check.adjoint > 10 * check.adjoint_error
    assert (model.rate, model.calls, model.rate.grad) == (0.5, 0, None)
    pending.backward()


def test_a_loss_that_ignores_its_inputs_is_inconclusive():
    x = torch.tensor(1.0, requires_grad=True)
    check = td.check_gradient(lambda _: x.square(), x)
    assert check.verdict == "inconclusive"
    assert "does not depend on the inputs" in str(check)


def within_range(shares, velocity, wrong=False):
    if shares.min() < 0 or shares.max() > 1 or velocity[..., 0].any():
        raise ValueError("out of range")
    factor = shares.detach() if wrong else shares
    return ((1 + shares) * (1 + factor)).sum() + (1 + velocity).square().sum()


def test_check_gradient_at_the_ends_of_a_range():
    inputs = torch.tensor([0, 0.5, 0.98, 1]).double(), torch.tensor([0.0, 0, 2]).double()
    check = td.check_gradient(within_range, inputs)
    assert check
    assert ["one-sided" in name for name in check.names] == [True, False, True, True, False, False]
    torch.testing.assert_close(check.finite_difference, check.adjoint)  # exact for a parabola
    assert check.skipped == ("input1[0]",)
    assert "neither way: input1[0]" in str(check)
    with pytest.raises(ValueError, match="refuses every step"):
        td.check_gradient(lambda x: within_range(inputs[0], x), torch.zeros(1))


@pytest.mark.parametrize("values", [[0.0], [1.0], [0.0, 0.5, 1.0]])
def test_check_gradient_on_large_tensors_at_the_ends_of_a_range(values):
    inputs = torch.tensor(values).double().repeat(12), torch.zeros(12, 3).double()
    check = td.check_gradient(within_range, inputs)
    assert check
    assert all(name.startswith("input1") and name.endswith("0]") for name in check.skipped)
    assert td.check_gradient(lambda *x: within_range(*x, wrong=True), inputs).verdict == "disagree"


def with_a_small_row(slope, true_slope, noise=0.0):
    """The adjoint by x[1] is `slope`. The noise is in its differences only."""

    def loss(x):
        unseen = (true_slope - slope + noise * torch.randn(())) * x[1].detach()
        return x[0] + slope * x[1] + unseen

    return loss


@pytest.mark.parametrize(
    ("slope", "noise", "verdict", "undecided"),
    [
        (1e-3, 0, "agree", ()),
        (1e-3, 1e-5, "agree", ()),
        (-1e-3, 0, "disagree", ()),
        (-1e-3, 1e-4, "disagree", ()),
        (0.0, 0, "disagree", ()),
        (2e-3, 1e-4, "disagree", ()),
        (-2e-3, 2e-2, "inconclusive", ("input0[1]",)),
    ],
)
def test_each_row_is_judged_by_its_own_error(slope, noise, verdict, undecided, dtype):
    check = td.check_gradient(with_a_small_row(slope, 1e-3, noise), torch.ones(2, dtype=dtype))
    assert (check.verdict, check.undecided) == (verdict, undecided)
    assert ("undecided" in str(check)) == bool(undecided)


def test_a_row_of_zero_is_not_blamed_for_curvature_or_rounding(dtype):
    def loss(x):
        return x[0].exp() + x[1] ** 3 + x[2] ** 5 + (x[3].sin().square() + x[3].cos().square())

    assert td.check_gradient(loss, torch.tensor([1, 0, 0, 0.7], dtype=dtype)).verdict == "agree"
