"""Coulomb collisions: their rates, what they conserve, their gradients and dsmc's options."""

import math
from functools import partial

import pytest
import torch
from helpers import (
    assert_conserved,
    assert_mean,
    assert_mean_differs,
    assert_same_mean,
    central_differences,
    cloud,
    gradient_of,
)
from reference.plasma import (
    DENSITY,
    ELECTRON,
    EV,
    LOGARITHM,
    PROTON,
    SPEED,
    E,
    Plasma,
    equilibration_rate,
    isotropisation_rate,
)

import torch_dsmc as td
from torch_dsmc._relaxation.coulomb import shares

ELECTRONS = td.Coulomb(ELECTRON, -E, LOGARITHM)
HYDROGEN = td.Coulomb([ELECTRON, PROTON], [-E, E], LOGARITHM)
ANISOTROPIC = Plasma([[1.35, 1.35, 0.3]])
TAU, KELVIN = ANISOTROPIC.relaxation_time, EV * E / td.BOLTZMANN
OPTIONS = {"density": DENSITY, "dt": TAU / 100, "seed": 1}


def hydrogen(*shape, dtype=torch.float64):
    species = torch.arange(shape[-1]) % 2
    return SPEED * cloud(*shape, dtype=dtype) / (1 + 42 * species[:, None]), species


def test_isotropisation_has_the_formulary_rate():
    # The formula is for a bi-Maxwellian, which the gas stays only at first.
    v = ANISOTROPIC.run(torch.zeros(16, 3), 40_000, [0.04], 100)
    along = v[0, :, 0, :, 2].square().mean(-1)
    middle = (0.3 + float(along.mean())) / 2
    expected = 2 * isotropisation_rate(1.5 - middle / 2, middle) * (1.5 - 1.5 * middle)
    assert_mean((along - 0.3) / (0.04 * TAU * expected), 1, slack=0.03)


@pytest.mark.parametrize(("ratio", "charge"), [(PROTON / ELECTRON, 1), (50, 2)])
def test_equilibration_has_the_formulary_rate(ratio, charge):
    """The ions start cold, so that their gain stands out from the noise. The step is split."""
    counts, duration = [4000 * charge, 4000], min(1, ratio / 500) * TAU
    electrons, ions = (td.Maxwellian(torch.ones(16, 3), moment_matching=True)(n) for n in counts)
    v0 = SPEED * torch.cat([electrons, ions * (1e-3 / ratio) ** 0.5], 1).detach()
    kernel = td.Coulomb([ELECTRON, ratio * ELECTRON], [-E, charge * E], LOGARITHM)
    species = torch.arange(2).repeat_interleave(torch.tensor(counts))
    v = td.dsmc(v0, kernel, species=species, density=DENSITY, dt=duration / 2, steps=2)
    gain = ratio * (v[:, -4000:] / SPEED).square().mean((1, 2)) - 1e-3
    hot, cold = 1 - float(gain.mean()) / 2 / charge, 1e-3 + float(gain.mean()) / 2
    rate = charge * equilibration_rate(ratio, hot, cold, DENSITY / (1 + charge), charge)
    assert_mean(gain / (rate * duration * (hot - cold)), 1, slack=0.03)


@pytest.mark.parametrize("count", [1, 2, 3, 1001])
def test_energy_and_momentum_hold_at_the_true_mass_ratio(count, backend, dtype):
    v0, species = hydrogen(2, count, dtype=dtype)
    v0[1, : count // 2] = v0[1, 0]
    v0.requires_grad_()
    v = td.dsmc(v0, HYDROGEN, species=species, steps=4, backend=backend, **OPTIONS)
    mass = torch.tensor([1, PROTON / ELECTRON], dtype=torch.float64)[species]
    assert_conserved(v, v0, mass)
    assert count == 1 or not torch.equal(v, v0)
    (mass[:, None] * v.square()).sum().backward()
    expected = (2 * mass[:, None] * v0.detach()).to(dtype)
    tolerance = 1000 * torch.finfo(dtype).eps * float(expected.abs().max())
    torch.testing.assert_close(v0.grad[0], expected[0], rtol=0, atol=tolerance)
    assert v0.grad.isfinite().all()


def test_equal_velocities_stay(backend):
    v0 = torch.tensor([1e6, -2e5, 3.3]).repeat(101, 1).requires_grad_()
    v = td.dsmc(v0, HYDROGEN, species=torch.arange(101) % 2, steps=3, backend=backend, **OPTIONS)
    assert torch.equal(v, v0)
    v.square().sum().backward()
    assert v0.grad.isfinite().all()


def test_float32_does_not_drift_over_many_tiny_turns():
    v0, species = hydrogen(2000, dtype=torch.float32)
    v = td.dsmc(v0, HYDROGEN, species=species, density=DENSITY, dt=1e-5 * TAU, steps=2000)
    assert_conserved(v, v0, torch.tensor([1, PROTON / ELECTRON])[species])


@pytest.mark.parametrize("count", [301, 132_001])
def test_backends_agree(count):
    v0, species = hydrogen(1 + (count < 1000), count)
    kernel = td.Coulomb([ELECTRON, PROTON], E, [[10, 12], [12, 14]]).learn("mass", "coulomb_log")
    results = []
    for backend in ("fused", "torch"):
        leaf = v0.clone().requires_grad_()
        v = td.dsmc(leaf, kernel, species=species, steps=2, backend=backend, **OPTIONS)
        loss = (v[..., 0] / SPEED).pow(4).mean()
        results.append([v, *torch.autograd.grad(loss, [leaf, *kernel.parameters()])])
    for fused, plain in zip(*results, strict=True):
        torch.testing.assert_close(
            fused, plain, rtol=0, atol=1e-8 * float(plain.detach().abs().max())
        )


def test_gradients_match_differences_over_three_relaxation_times():
    def run(logs):
        return ANISOTROPIC.run(logs, 3000, [1, 3], 60)[..., 0, :, 2].square().mean(-1).sum(0)

    logs = torch.zeros(16, 3)
    differences = central_differences(run, logs, [0.4] * 3)
    slack = 0.03 * differences.mean(0).abs()  # for their truncation, of sinh(0.4)/0.4 - 1
    assert_same_mean(gradient_of(run, logs), differences, slack)
    with td.adjoint_terms(score=False):
        assert_mean_differs(gradient_of(run, logs) - differences, 0, slack)


def test_the_gradients_noise_stays_bounded(monkeypatch):
    """In equilibrium only energy counts, so the gradient of Σ vx² is 2/3 of v0."""

    def noise():
        v0 = torch.randn(2000, 3, requires_grad=True)
        v = td.dsmc(SPEED * v0, ELECTRONS, steps=800, **OPTIONS) / SPEED
        v[:, 0].square().sum().backward()
        return (v0.grad - 2 / 3 * v0).std()

    assert noise() < 1
    monkeypatch.setattr(shares, "OWN_SHARE", 1.0)
    assert noise() > 100


def test_a_rough_loss_does_without_the_fit_while_the_noise_allows():
    v0 = cloud(20_000, dtype=torch.float32).requires_grad_()

    def gradient(steps, estimator):
        def bump(v):
            return (-12 * (v / SPEED - 0.5).square().sum(-1)).exp()

        options = OPTIONS | {"steps": steps, "estimator": estimator}
        return torch.autograd.grad(td.expectation(bump, SPEED * v0, ELECTRONS, **options), v0)[0]

    exact = gradient(6, "exact")
    assert (gradient(6, "potential") - exact).norm() < 1e-3 * exact.norm()
    assert gradient(300, "potential").norm() < 4 * exact.norm()


def test_a_loss_that_follows_particles_is_reported_but_a_chain_is_not():
    v0 = cloud(5000, dtype=torch.float32).requires_grad_()
    solver = td.DSMC(ELECTRONS, steps=15, **OPTIONS)
    with pytest.warns(td.GradientWarning, match="single particles"):
        (solver(SPEED * v0) / SPEED * v0).mean().backward()
    v = SPEED * v0
    for _ in range(20):
        v = solver(v)
    (gradient,) = torch.autograd.grad((v[:, 0] / SPEED).square().sum(), v0)
    assert (gradient - 2 / 3 * v0).std() < 1.2


def test_gradients_by_the_kernels_numbers_match_differences():
    """For one turn of one pair, differences at fixed random numbers follow the same path."""
    v0 = SPEED * cloud(2)

    def loss(mass, charge, logarithm, density, dt):
        kernel = td.Coulomb(ELECTRON * mass, E * charge, 10 * logarithm)
        options = {"density": DENSITY * density, "dt": TAU / 1000 * dt, "steps": 1, "seed": 1}
        return (td.dsmc(v0, kernel, species=[0, 1], **options)[:, 0] / SPEED).pow(4).sum()

    inputs = [0.5 + torch.rand(shape, dtype=torch.float64) for shape in [(2,), (2,), (), (), ()]]
    assert torch.autograd.gradcheck(loss, [x.requires_grad_() for x in inputs], rtol=1e-4)


def test_times_get_their_gradient():
    """At time 0 nothing has collided yet, so the slope there comes from trial collisions."""
    v0 = SPEED * cloud(100_000, dtype=torch.float32) * torch.tensor([1, 1, 0.5])

    def run(seed, times):
        v = td.dsmc(v0, ELECTRONS, times=TAU * times, **OPTIONS | {"seed": seed})
        return (v[..., 2] / SPEED).square().mean(-1)

    times = torch.tensor([0.0, 0.025], dtype=torch.float64)
    move = torch.tensor([0.0, 0.004])
    slopes, differences = [], []
    for seed in range(8):
        slopes.append(gradient_of(partial(run, seed), times))
        differences.append((run(seed, times + move) - run(seed, times - move))[1] / 0.008)
    start = 2 * isotropisation_rate(1, 1 / 8) * 7 / 8 * TAU
    assert_mean(torch.stack(slopes)[:, 0] / start, 1, slack=0.03)
    assert_same_mean(torch.stack(slopes)[:, 1], torch.stack(differences), slack=0.01 * start)


def test_saving_observing_and_checkpointing_change_nothing(backend):
    v0, species = hydrogen(2, 200)
    options = OPTIONS | {"species": species, "backend": backend, "steps": 3, "dt": TAU / 20}

    def run(**more):
        leaf = v0.clone().requires_grad_()
        v = td.dsmc(leaf, HYDROGEN, **options | more)
        v = v[0] if "save_at" in more else v
        return v, torch.autograd.grad((v / SPEED).pow(4).sum(), leaf)[0] * SPEED

    seen, plain = [], run()
    torch.testing.assert_close(run(checkpoint_every=2, on_step=seen.append), plain)
    assert torch.equal(run(save_at=[3, 0, 1])[0], plain[0])
    assert [info.step for info in seen] == [1, 2, 3]
    assert torch.equal(seen[-1].velocities, plain[0])
    assert seen[0].substeps > 1 and seen[0].real_collisions >= 200 * seen[0].substeps


def test_batch_members_have_their_own_density():
    v0 = SPEED * cloud(3, 500)
    density = DENSITY * torch.tensor([0.0, 1.0, 30.0], dtype=torch.float64)
    v = td.dsmc(v0, ELECTRONS, steps=2, **OPTIONS | {"density": density})
    assert torch.equal(v[0], v0[0])
    torch.testing.assert_close(
        v[:2], td.dsmc(v0[:2], ELECTRONS, steps=2, **OPTIONS | {"density": density[:2]})
    )


def test_torch_func_and_the_exact_estimator():
    v0 = cloud(2, 300)

    def loss(v0, logarithm):
        v = td.dsmc(SPEED * v0, td.Coulomb(ELECTRON, E, logarithm), steps=3, **OPTIONS)
        return (v[:, 0] / SPEED).pow(4).mean()

    logarithms = torch.tensor([10.0, 5.0], dtype=torch.float64)
    mapped = torch.func.vmap(torch.func.grad(loss, (0, 1)))(v0, logarithms)
    leaves = [x[1].clone().requires_grad_() for x in (v0, logarithms)]
    torch.testing.assert_close(
        [x[1] for x in mapped], list(torch.autograd.grad(loss(*leaves), leaves))
    )

    # Without the fit, the scaling of Coulomb's law holds on every path: s goes as log/|u|³.
    kernel = td.Coulomb(ELECTRON, E, leaves[1])
    mean = td.expectation(
        lambda v: (v[:, 0] / SPEED) ** 4,
        SPEED * leaves[0],
        kernel,
        estimator="exact",
        steps=3,
        **OPTIONS,
    )
    by_v0, by_logarithm = torch.autograd.grad(mean, leaves)
    torch.testing.assert_close((by_v0 * leaves[0]).sum(), 4 * mean - 3 * 5 * by_logarithm)


def test_transport_follows_the_formulary():
    """Its ν_e = 2.91e-6 and ν_i = 4.80e-8 times n·logΛ/T^1.5, in cm⁻³ and eV."""
    scale, protons = DENSITY * 1e-6 * LOGARITHM / EV**1.5, td.Coulomb(PROTON, E, LOGARITHM)
    frequency = float(protons.collision_frequency(KELVIN, DENSITY))
    assert frequency == pytest.approx(4.80e-8 * scale, rel=5e-3)
    with_ions = HYDROGEN.collision_frequency(KELVIN, DENSITY, fractions=[0, 1])
    assert float(with_ions[0]) == pytest.approx(2.91e-6 * scale, rel=5e-3)
    assert float(with_ions[1]) == pytest.approx(frequency)
    assert float(protons.viscosity(KELVIN)) == pytest.approx(0.96 * DENSITY * EV * E / frequency)
    path = float(protons.mean_free_path(KELVIN, DENSITY))
    assert path == pytest.approx(9.79e3 * EV**0.5 / frequency, rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.0, E, 10), "mass must be"),
        (([[1, 2]], E, 10), "one number for each species"),
        (([1, 2], [E, E, E], 10), "each of the 2 masses"),
        ((1, 0, 10), "neutral"),
        ((ELECTRON, -1, 10), "in coulombs"),
        ((1, E, math.nan), "coulomb_log must be"),
        (([1, 2], E, [[1, 2], [3, 4]]), "symmetric"),
    ],
)
def test_bad_numbers_are_clear_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        td.Coulomb(*arguments)


def test_what_cannot_be_honoured_is_refused():
    v0, species = hydrogen(100)
    options = OPTIONS | {"species": species, "steps": 1}
    for more, message in [
        ({"max_relative_speed": 1e8}, "needs none"),
        ({"dt": 1.0}, "substeps"),
        ({"species": None}, "has 2 species"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.dsmc(v0, HYDROGEN, **options | more)
    with pytest.raises(ValueError, match="rejects none"):
        td.expectation(torch.square, v0, HYDROGEN, estimator="paper", **options)
    with pytest.warns(UserWarning, match="density"):
        td.dsmc(v0, HYDROGEN, species=species, dt=TAU / 100, steps=2)
