"""Viscosity, collision frequency and mean free path by quadrature, against closed forms."""

import math

import pytest
import torch
from helpers import assert_mean, assert_mean_differs, noble_gases
from scipy import integrate

import torch_dsmc as td
from torch_dsmc._kernels.tabulated import TabulatedKernel

ARGON = td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4)


def test_a_table_of_soft_spheres_has_their_transport():
    speed = torch.tensor([1e-2, 1e3, 1e5], dtype=torch.float64)
    angle = math.pi - torch.linspace(1, 0, 100, dtype=torch.float64) ** 2 * math.pi
    log_rate, beta, kappa, _ = ARGON._coefficients()
    table = TabulatedKernel(
        speed,
        log_rate.exp() * speed ** (beta - 1),
        angle=angle,
        angular=(1 + angle.cos()) ** kappa,
        mass=ARGON.mass,
    )
    temperature = torch.tensor([30.0, 300.0, 9000.0])
    for name, more in {
        "viscosity": (),
        "collision_frequency": (1e20,),
        "mean_free_path": (1e20,),
    }.items():
        found, expected = (getattr(gas, name)(temperature, *more) for gas in (table, ARGON))
        torch.testing.assert_close(found, expected, rtol=5e-4, atol=0)


def test_a_narrow_resonance_counts_in_full():
    kernel = TabulatedKernel([2 - 1e-4, 2, 2 + 1e-4], [0, 1e4, 0])
    # Its area is 1, and with m = k = T = 1 relative speeds have the density u²·exp(-u²/4)/2√π.
    expected = 2**3 * math.exp(-1) / (2 * math.pi**0.5)
    assert float(kernel.collision_frequency(1.0, 1.0)) == pytest.approx(expected, rel=5e-3)


def test_a_resonance_with_steep_flanks_counts_in_full():
    kernel = TabulatedKernel([0, 2 - 1e-3, 2, 2 + 1e-3, 100], [1e-12, 1e-12, 1e3, 1e-12, 1e-12])
    expected = 2 / math.log(1e15) * 2**3 * math.exp(-1) / (2 * math.pi**0.5)
    assert float(kernel.collision_frequency(1.0, 1.0)) == pytest.approx(expected, rel=1e-3)


def test_transport_beyond_a_tables_ends_is_reported(recwarn):
    tables = TabulatedKernel([0.1, 10], [1, 2]), td.SeparableKernel(torch.sqrt).tabulate(0.1, 10)
    for table in tables:
        table.viscosity(1.0)
    assert not recwarn
    for table in tables:
        for temperature in (1e-3, torch.tensor([1.0, 30.0])):
            with pytest.warns(td.TableRangeWarning, match="outside the table's 0.1 to 10"):
                table.viscosity(temperature)


@pytest.mark.parametrize(("joules", "mass"), [(1.6e-19, ARGON.mass), (1, 39.95)])
def test_a_table_in_the_wrong_units_is_reported(joules, mass):
    table = TabulatedKernel.from_energy([1e-4 * joules, joules], [4e-19] * 2, mass=mass)
    with pytest.warns(td.TableRangeWarning, match="100%"):
        td.dsmc(250 * torch.randn(500, 3), table, density=1e20, dt=1e-5, steps=2, backend="torch")


def test_a_pairs_table_must_have_the_pairs_reduced_mass():
    table = TabulatedKernel.from_energy([1e-5, 10], [4e-19] * 2, reduced_mass=ARGON.mass / 2)
    gas = td.Mixture([ARGON] * 2, {(0, 1): table})
    assert gas.viscosity(300.0) > 0
    with pytest.raises(ValueError, match="no gas by itself"):
        table.viscosity(300.0)
    with pytest.raises(ValueError, match=r"reduced_mass=6\.04"):
        td.Mixture([td.VSS(6.65e-27, 2.3e-10, 0.66), ARGON], {(0, 1): table})


@pytest.mark.filterwarnings("ignore::torch_dsmc.TableRangeWarning")
def test_transport_is_differentiable():
    def transport(cross_section, angular, mass, temperature):
        kernel = TabulatedKernel(
            [100, 400, 900],
            1e-19 * cross_section,
            angle=[0, 1, 3],
            angular=angular,
            mass=1e-25 * mass,
        )
        kelvin = 300 * temperature
        return kernel.viscosity(kelvin).log(), kernel.mean_free_path(kelvin, 1e20).log()

    inputs = [0.5 + torch.rand(shape, dtype=torch.float64) for shape in [(3,), (3, 3), (), (2,)]]
    assert torch.autograd.gradcheck(transport, [x.requires_grad_() for x in inputs], atol=1e-4)
    expected = torch.autograd.grad(transport(*inputs)[0].sum(), inputs[0])[0]
    plain = [x.detach() for x in inputs]
    torch.testing.assert_close(torch.func.jacrev(transport)(*plain)[0].sum(0), expected)


@pytest.mark.parametrize("form", ["built in", "separable", "custom"])
def test_kernels_without_a_mass_have_the_transport_of_soft_spheres(form):
    """With m = k = 1, against Bird's closed forms."""
    beta, alpha, epsilon, temperature = 0.6, 2.5, 3.0, torch.tensor([0.5, 2.0]).double()

    def angular(cos_theta):
        return alpha / (4 * math.pi * epsilon) * ((1 + cos_theta) / 2) ** (alpha - 1)

    kernel = {
        "built in": td.PowerLaw(beta, alpha - 1, epsilon),
        "separable": td.SeparableKernel(lambda speed: speed**beta, angular),
        "custom": td.CustomKernel(lambda speed, cosine: speed**beta * angular(cosine), 1.0),
    }[form]
    omega = 1 - beta / 2
    area = math.gamma(2.5 - omega) / (epsilon * (4 * temperature) ** (omega - 0.5))  # π d² at T
    softness = 5 * (alpha + 1) * (alpha + 2) / (4 * alpha * (5 - 2 * omega) * (7 - 2 * omega))
    found = kernel.viscosity(temperature), kernel.mean_free_path(temperature, 7.0)
    expected = softness * (math.pi * temperature).sqrt() / area, 1 / (2**0.5 * 7.0 * area)
    torch.testing.assert_close(found, expected, rtol=1e-12 if form == "built in" else 2e-4, atol=0)


@pytest.mark.parametrize("omega", [1.045, 2.3])
def test_transport_counts_the_rate_that_is_held_at_low_speed(omega):
    mass, diameter = 6.63e-26, 4e-10
    reference, thermal = ((4 * td.BOLTZMANN * t / mass) ** 0.5 for t in (273.15, 100.0))

    def weighted_rate(x):
        ratio = max(x * thermal / reference, 0.01)
        rate = (
            math.pi * diameter**2 * reference * ratio ** (2 - 2 * omega) / math.gamma(2.5 - omega)
        )
        return 1e20 * rate * 4 / math.pi**0.5 * x**2 * math.exp(-(x**2))

    expected = integrate.quad(weighted_rate, 0, 10, points=[0.01 * reference / thermal])[0]
    found = td.VSS(mass, diameter, omega).collision_frequency(100.0, 1e20)
    assert float(found) == pytest.approx(expected, rel=1e-5)


def test_the_limits_of_a_mixtures_viscosity():
    gas = noble_gases("He", "Ar")
    pure = torch.stack([each.viscosity(300.0) for each in gas])
    torch.testing.assert_close(gas.viscosity(300.0, torch.eye(2)), pure, rtol=1e-12, atol=0)
    twice = td.Mixture([gas["Ar"]] * 2).viscosity(300.0, [1, 3])
    torch.testing.assert_close(twice, pure[1], rtol=1e-12, atol=0)

    def transport(fractions, omega, temperature):
        gas["He", "Ar"].omega = omega
        path = gas.mean_free_path(temperature, 1e20, fractions)
        return gas.viscosity(temperature, fractions).log(), path.log()

    inputs = [torch.tensor(x).double().requires_grad_() for x in ([0.3, 0.7], 1.045, 300.0)]
    assert torch.autograd.gradcheck(transport, inputs)


def test_a_mixtures_viscosity_is_how_long_its_stress_lasts():
    """Green and Kubo's integral, for which Maxwell molecules make the first approximation exact."""
    masses, counts = (6.65e-27, 6.63e-26), (3000, 1000)
    gas = td.Mixture(
        [td.VSS(m, d, 1.0, alpha=2.0) for m, d in zip(masses, (2e-10, 5e-10), strict=True)]
    )
    labels = torch.arange(2).repeat_interleave(torch.tensor(counts))
    kelvin = torch.tensor([450.0, 150.0, 300.0]).expand(32, 3)
    parts = (
        td.Maxwellian(kelvin, mass=m, moment_matching=True)(n)
        for m, n in zip(masses, counts, strict=True)
    )
    expected = float(gas.viscosity(300.0, counts)) / (1e20 * td.BOLTZMANN * 300)
    with torch.no_grad():
        v0, dt = torch.cat(list(parts), 1), expected / 20
        v = td.dsmc(v0, gas, species=labels, density=1e20, dt=dt, steps=160, save_at=range(160))
        stress = (v[..., 0].square() - v[..., 1].square()) @ (gas.mass[labels] / 1e-26).float()
    lasting = dt * (stress / stress[0]).sum(0)  # This sum is exact for Euler steps.
    assert_mean(lasting / expected, 1, slack=0.003)
    mean_of_pure = sum(
        n / 4000 * each.viscosity(300.0) for n, each in zip(counts, gas, strict=True)
    )
    assert_mean_differs(lasting * 1e20 * td.BOLTZMANN * 300 / mean_of_pure, 1, slack=0.003)
