"""`tabulate`, tables in a `Mixture`, and omega above 1: the kernels' side."""

import copy
import math
import warnings

import pytest
import torch
from support import noble_gases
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
