"""Each example in its quick mode."""

import re
import subprocess
import sys

import calibrate_gas
import fit_temperatures
import granular_cooling
import neural_kernel
import neural_sampler
import nitrogen_bath
import paper_figures
import pytest
import torch
import wealth_exchange
from helpers import DATA, ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dsmc as td


def test_fit_temperatures(quick, tmp_path, capsys):
    found = fit_temperatures.main(quick)
    torch.testing.assert_close(found, torch.tensor([1.0, 1.0, 0.5]), rtol=0, atol=0.01)
    assert "tensorboard --logdir" in capsys.readouterr().out
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("fit/loss")[-1].value < 1e-2 * events.Scalars("fit/loss")[0].value
    assert events.Scalars("fit_initial_temperature/z")[-1].value == pytest.approx(0.5, abs=0.01)
    assert events.Scalars("fit_loss_gradient/by_Tz")[0].value > 0
    relaxation = [event.value for event in events.Scalars("relaxation_temperature/z")]
    assert (relaxation[0], relaxation[-1]) == pytest.approx((0.5, 0.819), abs=0.025)
    for line in ("Tx", "Ty", "Tz", "true_Tx", "true_Tz"):
        run = EventAccumulator(str(tmp_path / f"overview_initial_temperature_{line}")).Reload()
        last = run.Scalars("overview/initial_temperature")[-1].value
        assert last == pytest.approx(0.5 if line.endswith("z") else 1, abs=0.01)


def test_calibrate_gas(quick, tmp_path, capsys):
    rows = (DATA / "argon_cold.csv").read_text().splitlines()
    (tmp_path / "gaps.csv").write_text("\n".join(rows[:5] + rows[9:14] + rows[20::3]))
    calibrate_gas.main([*quick, str(tmp_path / "gaps.csv"), str(DATA / "argon_hot.csv")])
    printed = re.findall(r"= (\S+) \+- (\S+)", capsys.readouterr().out)
    for (value, error), truth in zip(printed, (4.11e-10, 0.81), strict=True):
        assert abs(float(value) - truth) < 3.5 * float(error) < 0.15 * truth
    gas = td.read_sparta(DATA / "noble.species", tmp_path / "Ar.vss", "Ar")["Ar"]
    assert gas.diameter == pytest.approx(4.11e-10, rel=0.03)
    assert gas.omega == pytest.approx(0.81, abs=0.04)
    assert (tmp_path / "fit.png").exists()


def test_calibrate_gas_names_a_bad_file(quick, tmp_path, capsys):
    (tmp_path / "bare.csv").write_text("t,Tx,Ty,Tz\n0,1,2,3\n1,2,2,2\n")
    with pytest.raises(SystemExit):
        calibrate_gas.main([*quick, str(tmp_path / "bare.csv")])
    assert "bare.csv does not state its number density" in capsys.readouterr().err


def test_nitrogen_bath(quick, tmp_path):
    found = nitrogen_bath.main(quick)
    gas = td.read_sparta(tmp_path / "N2.species", tmp_path / "N2.vss", "N2", "constant")["N2"]
    for name, truth in (("rotation", 0.2), ("vibration", 0.02)):
        value, error, _ = found[name]
        assert getattr(gas, name).probability == pytest.approx(value)
        # The quick run's long steps are worth 1 %.
        assert abs(value - truth) < 0.01 * truth + 3.5 * error < 0.06 * truth
    assert (tmp_path / "nitrogen_bath.png").exists()


def test_neural_sampler(quick, tmp_path):
    losses = neural_sampler.main(quick)
    assert sum(losses[-5:]) / 5 < losses[0] / 5
    assert (tmp_path / "neural_sampler.png").exists()


def test_neural_kernel(quick, tmp_path):
    assert neural_kernel.main(quick) < 0.12
    assert (tmp_path / "neural_kernel.png").exists()


def test_paper_figures(quick, tmp_path):
    paper_figures.main(quick)
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        f"figure_{name}" for name in paper_figures.FIGURES
    }


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_distributed_fit(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [
        sys.executable,
        *launch,
        *meeting,
        ROOT / "examples" / "distributed_fit.py",
        "--quick",
    ]
    printed = subprocess.check_output(command, text=True, timeout=200)
    found = [float(word) for word in printed.split("Recovered")[1].split()[:3]]
    assert found == pytest.approx([1.0, 1.0, 0.5], abs=0.01)


def test_granular_cooling(quick, tmp_path):
    assert granular_cooling.main(quick) < 0.09  # The best constant is off by 0.21.
    assert (tmp_path / "granular_cooling.png").exists()


def test_wealth_exchange(quick, tmp_path):
    found = wealth_exchange.main(quick)
    for name, limit in (("stake", 0.02), ("activity", 0.2)):  # They start 0.4 and 0.3 off.
        assert (
            abs(found[name].value - wealth_exchange.TRUTH[name]) < 3.5 * found[name].error < limit
        )
    assert (tmp_path / "wealth_exchange.png").exists()
    assert EventAccumulator(str(tmp_path)).Reload().Images("training_distribution/x")
