"""VSS gases and mixtures, against SPARTA's curves, closed forms and differences."""

import math

import numpy as np
import pytest
import torch
from helpers import (
    DATA,
    assert_conserved,
    assert_mean,
    assert_mean_differs,
    assert_same_mean,
    central_differences,
    gradient_of,
    noble_gases,
)
from scipy import integrate

import torch_dsmc as td

K = td.BOLTZMANN


def start(gas, counts, temperatures, dtype=torch.float32, **options):
    """Velocities and labels, species after species."""
    parts = [
        td.Maxwellian(torch.as_tensor(t, dtype=dtype), mass=species.mass, **options)(n)
        for species, n, t in zip(gas, counts, temperatures, strict=True)
        if n
    ]
    return torch.cat(parts, -2), torch.arange(len(gas)).repeat_interleave(torch.tensor(counts))


def raw_temperatures(v, labels, gas, species):
    return td.mean_velocity(v[..., labels == species, :].square()) * (gas[species].mass / K)


@pytest.mark.parametrize(
    ("name", "names", "fractions"),
    [
        ("argon_cold", ["Ar"], [1]),
        ("argon_hot", ["Ar"], [1]),
        ("helium_argon", ["He", "Ar"], [0.3, 0.7]),
    ],
)
def test_relaxation_matches_spartas(name, names, fractions, dtype):
    """SPARTA's standard error is 0.1 %; two steps to a row leave a time-step error below 0.2 %."""
    rows = torch.from_numpy(np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=4))
    gas, particles = noble_gases(*names), 20_000
    first = rows[0, 1:].view(-1, 1, 3).expand(-1, 32, 3)
    v0, labels = start(
        gas, [round(x * particles) for x in fractions], first, dtype, moment_matching=True
    )
    saved = range(10, len(rows), 10)
    with torch.no_grad():
        v = td.dsmc(
            v0, gas, species=labels, density=1e20, dt=float(rows[1, 0]) / 2, steps=2 * saved[-1],
            save_at=[2 * row for row in saved],
        )  # fmt: skip
    found = torch.cat([raw_temperatures(v, labels, gas, s) for s in range(len(gas))], -1)
    ratios = (found / rows[list(saved), None, 1:]).transpose(0, 1)
    assert_mean(ratios, 1, 0.004)
    assert (ratios.mean(0) - 1).abs().max() < 0.01


def test_collision_frequency_is_what_the_particles_do():
    gas, fractions = noble_gases("Ne", "Xe"), [0.25, 0.75]
    v0, labels = start(gas, [2500, 7500], torch.full((2, 32, 3), 400.0))
    collided = (
        (td.dsmc(v0, gas, species=labels, dt=2e-6, density=1e20, steps=1) != v0).any(-1).double()
    )
    shares = torch.stack([collided[:, labels == s].mean(1) for s in range(2)], 1)
    assert_mean(shares / 2e-6, gas.collision_frequency(400, 1e20, fractions))


def test_transport_properties():
    mass, diameter, density = 6.63e-26, 3.66e-10, 1e20
    spheres = td.VSS(mass, diameter, omega=0.5)
    path = 1 / (2**0.5 * math.pi * diameter**2 * density)
    assert spheres.mean_free_path(500, density) == pytest.approx(path)
    assert spheres.viscosity(500) == pytest.approx(
        5 / 16 * (mass * K * 500 / math.pi) ** 0.5 / diameter**2
    )

    # Chapman and Enskog: mu = 5kT/(8 Ω), from the viscosity cross-section of the solver's own rate.
    argon = noble_gases("Ar")["Ar"]
    log_rate, beta, kappa, _ = map(float, argon._coefficients())
    mean_sin2 = integrate.quad(lambda x: 4 * x * (1 - x) * (1 + kappa) * x**kappa, 0, 1)[0]
    thermal = (4 * K * 700 / mass) ** 0.5
    moment = integrate.quad(lambda x: x**6 * math.exp(-x * x) * (thermal * x) ** beta, 0, 20)[0]
    omega_22 = math.exp(log_rate) * mean_sin2 * moment / (2 * math.pi**0.5)
    assert argon.viscosity(700) == pytest.approx(5 * K * 700 / (8 * omega_22), rel=1e-6)


# Helium's temperature, its mass, the cross diameter and the cross alpha; all relative.
def helium_argon(p, omega):
    helium = td.VSS(6.65e-27 * p[..., 1].double(), 2.3e-10, omega[0], alpha=1.26)
    argon = td.VSS(6.63e-26, 4.11e-10, omega[1], alpha=1.4)
    cross = {"diameter": 3e-10 * p[..., 2].double(), "alpha": 1.5 * p[..., 3], "omega": omega[2]}
    return td.Mixture({"He": helium, "Ar": argon}, {("He", "Ar"): cross})


def final_helium_temperature(p, omega, backend):
    gas, labels = helium_argon(p, omega), (torch.arange(6000) % 3 > 0).long()
    kelvin = torch.where(labels == 0, 1500 * p[:, :1], 300.0)
    noise = torch.randn(len(p), 6000, 3, generator=torch.Generator().manual_seed(1))
    v0 = noise * (K * kelvin / gas.mass[:, labels]).sqrt().float()[..., None]
    v = td.dsmc(v0, gas, species=labels, dt=3e-6, density=1e20, steps=15, seed=2, backend=backend)
    return v[:, labels == 0].square().mean((1, 2)) * gas.mass[:, 0] / K


def test_maxwell_molecules_match_the_closed_form(backend):
    def closed_form(p):
        """A collision moves 2ab·(1 - ⟨cos θ⟩) of the temperature difference, at a constant rate."""
        mass, diameter, alpha = 6.65e-27 * p[1], 3e-10 * p[2], 1.5 * p[3]
        a = mass / (mass + 6.63e-26)
        rate = math.pi * diameter**2 * (2 * K * 273.15 / (a * 6.63e-26)).sqrt() / math.gamma(1.5)
        loss = 1e20 * 3e-6 * rate * 2 * a * (1 - a) * 2 / (1 + alpha)
        mean = (1500 * p[0] + 2 * 300) / 3
        return mean + (1500 * p[0] - mean) * (1 - loss) ** 15

    def run(p):
        return final_helium_temperature(p, (1.0, 1.0, 1.0), backend)

    p, one = torch.ones(32, 4), torch.ones(4, dtype=torch.float64)
    assert_mean(run(p), closed_form(one))
    assert_mean(gradient_of(run, p), gradient_of(closed_form, one))
    with td.adjoint_terms(score=False):
        assert_mean_differs(gradient_of(run, p), gradient_of(closed_form, one))


def test_vss_gradients_match_differences(backend):
    def run(p, backend="fused"):
        return final_helium_temperature(p, (0.66, 0.81, 0.7 * p[:, 4]), backend)

    p = torch.ones(32, 5)
    differences = central_differences(run, p, [0.1, 0.3, 0.1, 0.2, 0.1])
    # A heavier helium collides less often, but passes on more. Each is worth about 150 K.
    assert_same_mean(gradient_of(lambda p: run(p, backend), p), differences, scale=150)
    with td.adjoint_terms(score=False):
        assert_mean_differs(gradient_of(run, p) - differences, 0)


def test_one_gas_under_two_labels(backend):
    argon, results = noble_gases("Ar")["Ar"], []
    for kernel, labels in (
        (argon, None),
        (td.Mixture([argon, argon]), torch.rand(6000).lt(0.3).long()),
    ):
        p = torch.tensor([600.0, 600.0, 100.0]).repeat(32, 1).requires_grad_()
        v0 = td.Maxwellian(p, mass=argon.mass, moment_matching=True)(6000)
        v = td.dsmc(v0, kernel, species=labels, dt=6e-6, density=1e20, steps=6, backend=backend)
        warmed = td.temperature(v, argon.mass)[:, 2]
        results.append(torch.cat([warmed[:, None], torch.autograd.grad(warmed.sum(), p)[0]], 1))
    assert_same_mean(*results)


@pytest.mark.parametrize("counts", [(1, 0, 200), (2, 1, 1), (0, 0, 5)])
def test_trace_and_absent_species_collide_at_their_rates(counts, backend):
    """Maxwell molecules, whose rate is the same for all pairs of two species."""
    gas = td.Mixture([td.VSS(mass, 3e-10, 1.0) for mass in (1e-27, 1e-26, 1e-25)])
    v0, labels = start(gas, counts, torch.full((3, 1500, 3), 300.0))
    seen = []
    v = td.dsmc(
        v0,
        gas,
        species=labels,
        dt=2e-5,
        density=1e20,
        steps=20,
        on_step=seen.append,
        backend=backend,
    )
    assert_conserved(v, v0, gas.mass[labels])
    assert torch.autograd.grad((v / 300).pow(4).sum(), v0)[0].isfinite().all()
    i, j = torch.triu_indices(len(labels), len(labels), 1)
    reduced = 1 / (1 / gas.mass[labels[i]] + 1 / gas.mass[labels[j]])
    rates = math.pi * 9e-20 * (2 * K * 273.15 / reduced).sqrt() / math.gamma(1.5)
    expected = 1e20 * 2e-5 * rates.sum() / (len(labels) - 1)
    assert_mean(torch.tensor([info.real_collisions / 1500 for info in seen]), expected)


@pytest.mark.parametrize(("backend", "steps"), [("fused", 10_000), ("torch", 1000)])
def test_conservation_over_many_float32_steps(backend, steps):
    gas = td.Mixture(
        [td.VSS(2e-27, 2.5e-10, 0.7, alpha=1.3), td.VSS(2e-25, 5e-10, 0.85, alpha=1.4)]
    )
    v0, labels = start(gas, [500, 500], [1500.0, 300.0])
    with torch.no_grad():
        v = td.dsmc(v0, gas, species=labels, dt=1e-6, density=1e20, steps=steps, backend=backend)
    # A random walk of one rounding in each step, with no drift.
    assert_conserved(v, v0, gas.mass[labels], roundings=steps**0.5)
    light, heavy = (raw_temperatures(v, labels, gas, s).mean() for s in range(2))
    assert abs(light / heavy - 1) < (0.25 if steps == 10_000 else 1)


def test_a_light_species_does_not_raise_the_others_majorant():
    def acceptance(names, counts):
        gas, seen = noble_gases(*names), []
        v0, labels = start(gas, counts, [300.0] * len(names))
        td.dsmc(v0, gas, species=labels, dt=1e-6, density=1e20, steps=1, on_step=seen.append)
        return seen[0].real_collisions / seen[0].virtual_collisions

    assert acceptance(["He", "Xe"], [5000, 95_000]) > 0.9 * acceptance(["Xe"], [100_000])


def test_pairs_follow_the_means_until_they_have_numbers_of_their_own():
    gas = noble_gases("He", "Ne", "Xe").learn("diameter")
    assert gas.pair("Xe", "Ne") == {
        "diameter": 3.9e-10,
        "omega": 0.72,
        "t_ref": 273.15,
        "alpha": 1.65,
    }
    gas.pair("He", "Xe")["diameter"].backward()
    assert gas["Xe"].log_diameter.grad == pytest.approx(5.65e-10 / 2, rel=1e-5)
    gas.learn("diameter", pair=("He", "Xe"))
    gas["He"].diameter = 1e-10
    assert gas.pair("He", "Xe")["diameter"].item() == pytest.approx(3.975e-10, rel=1e-5)
    with pytest.raises(ValueError, match="It has: He, Ne, Xe"):
        gas["Ar"]
