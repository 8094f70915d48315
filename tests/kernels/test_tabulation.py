"""`tabulate`, tables in a `Mixture`, and omega above 1: the kernels' side."""

import copy
import math
import warnings

import pytest
import torch
import ultracold
from helpers import assert_mean_differs, assert_same_mean, noble_gases
from torch import nn

import torch_dsmc as td
from torch_dsmc._kernels.transport import rates_of_table

K = td.BOLTZMANN


def rutherford(strength, width):
    """Its total rate is `strength`, and its peak narrows with the speed."""

    def q(speed, cos_theta):
        eta = width / speed**2
        return strength * eta * (1 + eta) / (math.pi * (1 - cos_theta + 2 * eta) ** 2)

    return td.CustomKernel(q, bound=1.0)


def test_a_peak_that_narrows_with_the_speed_keeps_its_transport():
    width = torch.tensor(1e-6, requires_grad=True)
    kernel = rutherford(1.0, width).tabulate(0.01, 30.0)
    speed = torch.logspace(-1.9, 1.4, 50, dtype=torch.float64)
    eta = width / speed**2
    expected = 2 * eta * ((1 + eta) * (1 / eta).log1p() - 1)
    rates = rates_of_table(kernel._tables()[0], speed)
    error = float(
        torch.stack([rates.total, rates.diffusive / expected]).detach().sub(1).abs().max()
    )
    assert error <= kernel.error() < 5 * error < 0.02
    found, exact = (torch.autograd.grad(x.log().sum(), width) for x in (rates.diffusive, expected))
    torch.testing.assert_close(found, exact, rtol=0.01, atol=0)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())

    def forward(self, speed, cos_theta):
        return self.layers(torch.stack([speed, cos_theta], -1)).squeeze(-1)


def test_a_table_follows_a_network_as_it_trains():
    source = td.CustomKernel(Network(), 1.0)
    kernel = source.tabulate(1e-3, 20.0)
    assert list(kernel.parameters()) == list(source.parameters())
    optimiser, seen = torch.optim.SGD(kernel.parameters(), 3.0), []
    for _ in range(2):
        expected = torch.autograd.grad(source.viscosity(1.0), source.parameters())
        optimiser.zero_grad()
        seen.append(kernel.viscosity(1.0))
        seen[-1].backward()
        assert seen[-1].item() == pytest.approx(source.viscosity(1.0).item(), rel=kernel.error())
        found = tuple(parameter.grad for parameter in kernel.parameters())
        torch.testing.assert_close(found, expected, rtol=0.01, atol=1e-4)
        optimiser.step()
    assert seen[1] < 0.9 * seen[0]
    assert copy.deepcopy(kernel).viscosity(1.0) == kernel.viscosity(1.0)


def test_a_table_works_under_transforms():
    def viscosity(width):
        return rutherford(1.0, width).tabulate(0.01, 30.0, speeds=64).viscosity(1.0)

    widths = torch.tensor([0.01, 0.1], dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(sum(map(viscosity, widths)), widths)
    found = torch.func.vmap(torch.func.grad(viscosity))(widths)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("name", "q"),
    [
        ("speeds", lambda s, c: 1 + 3 * (-((s - 2) / 0.1).square()).exp()),
        ("angles", lambda s, c: 1e-3 + (-(c / 0.01).square()).exp()),
    ],
)
def test_a_coarse_table_says_so(name, q):
    kernel = td.CustomKernel(q, 1.0)
    with pytest.warns(UserWarning, match=f"off by up to .* more {name} than 128"):
        kernel.tabulate(0.01, 10.0).viscosity(1.0)
    with warnings.catch_warnings(action="error"):
        kernel.tabulate(0.01, 10.0, **{name: 2048}).viscosity(1.0)


def test_a_table_reports_bad_functions_and_lost_gradients():
    for function, message in [
        (lambda s: s - 1, "is -.* at speed=0.01"),
        (lambda s: s / s.mean(), "not elementwise"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.SeparableKernel(function).tabulate(0.01, 10.0)
    with pytest.raises(ValueError, match="min_speed must be finite and > 0"):
        td.SeparableKernel(torch.sqrt).tabulate(0, 10.0)
    with pytest.raises(ValueError, match="below max_speed"):
        td.SeparableKernel(torch.sqrt).tabulate(10, 1)
    threshold = torch.tensor(1.0, requires_grad=True)
    kernel = td.SeparableKernel(lambda s: 1.0 + (s > threshold)).tabulate(0.01, 10.0, rtol=1)
    with pytest.warns(td.GradientWarning, match="no derivative reaches it"):
        kernel.viscosity(1.0)


def table_of(gas, s, t, mass=None, scale=1.0):
    """That pair of soft spheres, spelt out as functions."""
    diameter, omega, t_ref, alpha = gas.pair(s, t).values()
    thermal = 2 * K * t_ref * (1 / gas[s].mass + 1 / gas[t].mass)
    rate = math.pi * diameter**2 * thermal ** (omega - 0.5) / math.gamma(2.5 - omega)
    return td.SeparableKernel(
        lambda speed: scale * rate * speed ** (2 - 2 * omega),
        lambda cos_theta: alpha / (4 * math.pi) * ((1 + cos_theta) / 2) ** (alpha - 1),
    ).tabulate(1.0, 3e4, speeds=4, mass=mass)


def helium_argon(*tabulated, scale=1.0):
    gas = noble_gases("He", "Ar")
    species = {name: gas[name] for name in gas.names}
    cross = {("He", "Ar"): gas.pair("He", "Ar")}
    for key in tabulated:
        if isinstance(key, str):
            species[key] = table_of(gas, key, key, gas[key].mass, scale)
        else:
            cross[key] = table_of(gas, *key, scale=scale)
    return td.Mixture(species, cross)


@pytest.mark.parametrize(
    "tabulated", [[("He", "Ar")], [("Ar", "Ar")], ["He"], ["He", "Ar", ("He", "Ar")]]
)
def test_any_pair_of_a_mixture_may_be_a_table(tabulated):
    spheres, tables = helium_argon(), helium_argon(*tabulated)
    assert len(tables._tables()) == len(tabulated)
    for name, options in (("viscosity", ()), ("mean_free_path", (1e20,))):
        found, expected = (getattr(x, name)(500, *options, [0.3, 0.7]) for x in (tables, spheres))
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
    assert helium_argon(*tabulated, scale=2.0).viscosity(500) < 0.98 * spheres.viscosity(500)


def test_mixtures_with_tables_that_cannot_work():
    gas = noble_gases("He", "Ar")
    argon, massless = table_of(gas, "Ar", "Ar", gas["Ar"].mass), table_of(gas, "He", "Ar")
    with pytest.raises(ValueError, match="Ar is a table, so the pair Ar, He has no mean"):
        td.Mixture({"He": gas["He"], "Ar": argon})
    with pytest.raises(TypeError, match="tables with a mass"):
        td.Mixture([massless])
    with pytest.raises(ValueError, match=r"reduced_mass=6\.0"):
        td.Mixture([*gas], {(0, 1): argon})
    with pytest.raises(ValueError, match="has no VSS numbers"):
        td.Mixture([*gas], {(0, 1): massless}).pair(0, 1)
    nitrogen = td.Molecule(4.65e-26, 4.11e-10, 0.74, rotation=td.Rotation(0.2))
    for law, message in ((massless, "needs an omega"), ({"omega": 1.6}, "below 1.5")):
        with pytest.raises(ValueError, match=message):
            td.Mixture([nitrogen, gas["He"]], {(0, 1): law})._modes()


def test_only_pairs_with_omega_above_one_have_a_least_speed():
    gas = td.Mixture([*noble_gases("He", "Ar")], {(0, 1): {"omega": 1.045}})
    thermal = (2 * K * 273.15 * (1 / gas.mass).sum()).sqrt().item()
    assert gas._least_speed().tolist() == pytest.approx([0, thermal / 100, 0])
    with pytest.raises(ValueError, match="mean collision rate is infinite"):
        gas[0, 1].omega = 2.5


def test_a_table_gives_the_runs_and_gradients_of_its_functions():
    """The steps are so short that neither splits them, which would change the time-step error."""
    p = torch.tensor([1.0, 0.4], requires_grad=True)

    def q(speed, cos_theta):
        return p[0] * speed / 50 * (1 + cos_theta * torch.tanh(p[1] * speed)) ** 2

    def samples(kernel):
        rows = []
        for _ in range(16):
            spread = torch.ones((), requires_grad=True)
            v0 = spread * td.Maxwellian((1.0, 1.0, 0.1), moment_matching=True)(10_000).detach()
            warmed = td.temperature(td.dsmc(v0, kernel, dt=0.08, steps=8))[2]
            by_p, by_spread = torch.autograd.grad(warmed, (p, spread))
            rows.append(torch.stack([warmed, *by_p, by_spread]))
        return torch.stack(rows)

    source = td.CustomKernel(q, lambda top: 0.08 * top)
    kernel = source.tabulate(0.02, 15.0, speeds=48, angles=48)
    expected = samples(source)
    assert_same_mean(samples(kernel), expected)
    with td.adjoint_terms(score=False):
        assert_mean_differs(samples(kernel) - expected, 0)


def test_a_mixture_with_tables_runs_like_its_soft_spheres():
    labels = (torch.arange(4000) % 3 > 0).long()

    def helium_temperature(gas):
        v0 = td.Maxwellian(torch.full((32, 1), 300.0), mass=gas.mass[labels])(4000).detach()
        v0 = (v0 * (2 - labels[:, None])).requires_grad_()
        v = td.dsmc(v0, gas, species=labels, dt=6e-6, density=1e20, steps=6)
        kelvin = td.temperature(v[:, labels == 0], gas.mass[0]).mean(1)
        return torch.stack([kelvin, (v0 * torch.autograd.grad(kelvin.sum(), v0)[0]).sum((1, 2))], 1)

    expected, tabulated = helium_temperature(helium_argon()), ("He", ("He", "Ar"))
    assert_same_mean(helium_temperature(helium_argon(*tabulated)), expected)
    assert_mean_differs(helium_temperature(helium_argon(*tabulated, scale=1.2)) - expected, 0)


def test_the_ultracold_example_finds_the_length_of_its_data(tmp_path):
    length = ultracold.main(["--quick", "--out", str(tmp_path)])
    assert abs(length.value - 100) < 3 * length.error < 10
    assert (tmp_path / "ultracold.png").exists()
