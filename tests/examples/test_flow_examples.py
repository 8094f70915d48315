"""The examples of flows, in their quick modes."""

import math

import cavity_walls
import channel_flow
import pytest
import shock_profile
import torch
from helpers import DATA, assert_mean

import torch_dsmc as td


def test_channel_flow(quick, tmp_path):
    options = ["--columns", "Kn", "Q", "Q_error", "--range", "0.6", "1.5"]
    found = channel_flow.main([*quick, *options])["accommodation"]
    assert abs(found.value - 0.85) < 3.5 * found.error < 0.08
    assert (tmp_path / "channel_flow.png").exists()


def test_the_flow_rate_is_the_linearised_one():
    """Ohwada, Sone and Aoki (1989) have 0.7574 for hard spheres between diffuse walls."""
    rates = [channel_flow.flow_rate(1.128, td.Wall(1.0), 2000) for _ in range(16)]
    assert_mean(torch.stack(rates), 0.7574, slack=0.008)


def test_shock_profile(quick, tmp_path):
    """From a table between tabs, with no header, in which the gas comes from the right."""
    rows = td.read_columns(DATA / "shock_argon.csv", ["x", "density"]).T.tolist()
    (tmp_path / "shock.txt").write_text("".join(f"{100 - x:.2f}\t{y:.4f}\n" for x, y in rows))
    found = shock_profile.main([*quick, str(tmp_path / "shock.txt"), "--mach", "3"])
    assert abs(found.value - 0.81) < 3.5 * found.error < 0.18
    assert (tmp_path / "shock_profile.png").exists()


def test_a_shocks_place_changes_neither_its_comparison_nor_the_gradient():
    x, at = torch.linspace(-20, 20, 200).double(), torch.linspace(-5, 7, 20).double()
    place = torch.tensor(-3.3, dtype=torch.float64, requires_grad=True)
    measured = (at - 1).sigmoid()
    found = shock_profile.aligned(x, (x - place).sigmoid(), at, measured, torch.ones(20))
    torch.testing.assert_close(found, measured, rtol=0, atol=1e-3)
    assert abs(torch.autograd.grad(found[10], place)[0]) < 0.01  # unaligned, it is 0.24


@pytest.mark.parametrize("gas", shock_profile.GASES)
def test_the_shocks_gas_and_reservoirs(gas):
    shock = shock_profile.Shock(gas, mach=2.0, thickness=5.0, omega=0.7, rotation=0.2)
    assert isinstance(shock.gas(), td.Molecule) == (gas == "nitrogen")
    density, viscosity = shock.mass * shock_profile.DENSITY, float(shock.gas().viscosity(300.0))
    path = 16 * viscosity / (5 * density * math.sqrt(2 * math.pi) * shock.thermal_speed)
    assert path == pytest.approx(shock_profile.MEAN_FREE_PATH, rel=1e-4)
    momentum_fluxes = [
        float(end.density * (td.BOLTZMANN * end.temperature + shock.mass * end.velocity[0] ** 2))
        for end in map(shock.state, torch.tensor([0.0, 1.0]).double())
    ]
    assert momentum_fluxes[1] == pytest.approx(momentum_fluxes[0], rel=1e-5)


@pytest.mark.parametrize(
    ("example", "text", "options", "message"),
    [
        (shock_profile, "0 0\n1 0.2\n2 0.8\n3 1\n", [], "needs its --mach"),
        (shock_profile, "0 1\n1 1.2\n2 1.8\n3 2\n", ["--mach", "2"], "scale it"),
        (shock_profile, "0 0\n1e-3 0.2\n2e-3 0.8\n3e-3 1\n", ["--mach", "2"], "in free paths"),
        (channel_flow, "1 1\n2 -1\n3 1\n", [], "must be above 0"),
        (channel_flow, "20 1\n30 1\n40 1\n", [], "Widen --range"),
        (channel_flow, "Kn Q\n1 1\n2 1\n", ["--columns", "Kn", "G"], "no columns are 'G'"),
    ],
)
def test_a_bad_table_is_named(example, text, options, message, quick, tmp_path, capsys):
    (tmp_path / "table.txt").write_text(text)
    with pytest.raises(SystemExit):
        example.main([*quick, str(tmp_path / "table.txt"), *options])
    assert message in capsys.readouterr().err


def test_cavity_walls(quick, tmp_path):
    before, after = cavity_walls.main(quick)
    assert after < 0.4 * before
    assert (tmp_path / "cavity_walls.png").exists()
    assert (tmp_path / "cavity.vtk").exists()
