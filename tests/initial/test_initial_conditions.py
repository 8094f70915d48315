"""The samplers and the moments."""

import pytest
import torch
from helpers import assert_mean, assert_mean_differs, cloud
from torch import nn

import torch_dsmc as td


def test_maxwellian_samples_its_numbers():
    v = td.Maxwellian((1.0, 4.0, 0.25), mean=(1, 2, 3))(50_000)
    assert_mean(v, [1, 2, 3])
    assert_mean((v - torch.tensor([1, 2, 3])).square(), [1, 4, 0.25])


def test_moment_matching_is_exact_in_kelvin_too(dtype):
    kelvin = torch.tensor([[300.0, 200.0, 100.0], [50.0, 50.0, 50.0]], dtype=dtype)
    v = td.Maxwellian(kelvin, mean=10.0, mass=6.63e-26, moment_matching=True)(1001)
    assert (v.shape, v.dtype) == ((2, 1001, 3), dtype)
    torch.testing.assert_close(td.temperature(v, 6.63e-26), kelvin, rtol=1e-5, atol=0)
    torch.testing.assert_close(td.mean_velocity(v), torch.full_like(kelvin, 10), rtol=1e-5, atol=0)


def test_moment_matching_keeps_its_precision_for_many_particles():
    v = td.Maxwellian(1.0, moment_matching=True)(5_000_000)
    assert (td.temperature(v) - 1).abs().max() < 1e-5


def test_each_particle_may_have_its_own_mass():
    mass = torch.tensor([6.65e-27, 6.63e-26], dtype=torch.float64).repeat(1000)
    v = td.Maxwellian(torch.full((32, 1), 300.0), mass=mass)(2000)
    assert_mean(td.temperature(v[:, 0::2], mass[0]), 300 * 0.999)
    assert_mean(td.temperature(v, mass), 300 * 0.9995)


@pytest.mark.parametrize("sign", [1, -1])
def test_temperature_survives_any_optimiser_step(sign):
    gas = td.Maxwellian((1.0, 1.0, 0.5))
    (sign * td.temperature(gas(100)).sum()).backward()
    torch.optim.SGD([gas.log_temperature], lr=1e6).step()
    assert (gas.temperature > 0).all()
    assert gas(100).isfinite().all()


def test_a_callers_tensor_gets_the_gradient():
    warmth, mean = torch.tensor(2.0, requires_grad=True), nn.Parameter(torch.zeros(3))
    gas = td.Maxwellian((warmth, 1.0, warmth), mean, moment_matching=True)
    assert list(gas.parameters()) == [mean]
    v = gas(100)
    (td.temperature(v).sum() + td.mean_velocity(v)[0]).backward()
    torch.testing.assert_close((warmth.grad, mean.grad), (torch.tensor(2.0), torch.eye(3)[0]))


def test_a_tensor_in_nested_lists_gets_the_gradient():
    shift = torch.tensor(1.0, requires_grad=True)
    beams = td.GaussianMixture([[0, 0, shift], [0, 0, -shift]], [0.5, 0.5], moment_matching=True)
    beams.logits.requires_grad_(False)
    td.temperature(beams(1000))[2].backward()
    torch.testing.assert_close(shift.grad, torch.tensor(2.0))


def test_a_number_left_behind_by_its_parameter_warns():
    warmth = nn.Parameter(torch.tensor(1.0))
    gas = td.Maxwellian((warmth, warmth, 0.5))
    td.temperature(gas(100)).sum().backward()
    torch.optim.SGD([warmth], lr=0.1).step()
    with pytest.warns(td.GradientWarning, match="temperature was computed from .* changed since"):
        gas(100)


def test_a_cold_axis_warns_and_leaves_the_others_their_gradient():
    temperature = torch.tensor([1.0, 1.0, 0.0], requires_grad=True)
    with pytest.warns(td.GradientWarning, match="temperature is 0"):
        td.temperature(td.Maxwellian(temperature, moment_matching=True)(100)).sum().backward()
    torch.testing.assert_close(temperature.grad, torch.tensor([1.0, 1.0, 0.0]))


def test_floats_may_be_assigned():
    gas = td.Maxwellian(1.0, moment_matching=True)
    gas.temperature, gas.mean = 2.0, 1.0
    torch.testing.assert_close(gas(100).square().mean(0), torch.full((3,), 3.0))


@pytest.mark.filterwarnings("ignore:torch.searchsorted")
def test_vmap_over_trained_weights_is_refused():
    def sample(weights):
        return td.GaussianMixture(torch.eye(3), [1.0] * 3, weights)(100, seed=1).sum()

    with pytest.raises(NotImplementedError, match="Sample in a loop"):
        torch.func.vmap(torch.func.grad(sample), randomness="same")(torch.ones(2, 3))


def test_a_cloud_trains_and_leaves_its_source_alone():
    source = cloud(2000)
    before, gas = source.clone(), td.ParticleCloud(source)
    optimiser = torch.optim.Adam(gas.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        found = td.temperature(td.dsmc(gas(), td.PowerLaw(epsilon=10.0), dt=0.1, steps=10))
        (found - torch.tensor([0.6, 1.0, 0.9])).square().sum().backward()
        optimiser.step()
    assert (found - torch.tensor([0.6, 1.0, 0.9])).abs().max() < 0.1
    assert torch.equal(source, before)


def two_beams(p, spread, **options):
    """The first beam's weight, its speed, and its covariance of vy and vz."""
    tilt = torch.tensor([[0, 0, 0], [0, 0, 1.0], [0, 1.0, 0]]) * p[2]
    covariances = spread * torch.stack([torch.eye(3) + tilt, 0.7 * torch.eye(3)])
    means = torch.stack([p[1] * torch.eye(3)[2], torch.tensor([0, 0.3, -0.8])])
    return td.GaussianMixture(means, covariances, torch.stack([p[0], 1 - p[0]]), **options)


@pytest.mark.parametrize("moment_matching", [False, True])
def test_gaussian_mixture_samples_its_moments(moment_matching):
    gas = two_beams(torch.tensor([0.3, 1.0, 0.4]), 0.5, moment_matching=moment_matching)
    with torch.no_grad():
        v = gas(100_000)
        second = torch.einsum(
            "k,kij->ij", gas.weights, gas.covariances + gas.means[:, None] * gas.means[..., None]
        )
    products = v[:, None] * v[..., None]
    assert_mean(products, second, scale=second[1, 2])
    assert ((products.mean(0) - second).abs().max() < 1e-4) == moment_matching


LOSSES = {
    "fourth": lambda v: ((v[:, 2] + v[:, 1]) ** 4).mean(),
    "bump": lambda v: (-(v - torch.tensor([0, 0.3, 1.0])).square().sum(1)).exp().mean(),
}


@pytest.mark.parametrize(("spread", "name"), [(0.5, "fourth"), (0.002, "bump")])
def test_gaussian_mixture_gradients_match_differences(spread, name):
    """With beams that overlap, and with beams 40 standard deviations apart."""

    def loss(p):
        v0 = two_beams(p, spread)(30_000)
        return LOSSES[name](td.dsmc(v0, td.PowerLaw(epsilon=10.0), dt=0.3, steps=4))

    check = td.check_gradient(loss, torch.tensor([0.4, 1.2, 0.4]), runs=24)
    assert check.verdict == "agree", str(check)
    assert check.adjoint[0].abs() > 5 * check.tolerance[0]


def test_weights_need_the_probes_between_separate_beams(monkeypatch):
    """The exact gradient is the difference of the loss between the two beams."""
    from torch_dsmc._initial import mixture_weights

    def gradients():
        p = torch.tensor([0.4, 1.2, 0.0], requires_grad=True)
        return torch.stack(
            [
                torch.autograd.grad(LOSSES["bump"](two_beams(p, 1e-4)(5000)), p)[0][0]
                for _ in range(32)
            ]
        )

    exact = LOSSES["bump"](torch.tensor([[0, 0, 1.2]])) - LOSSES["bump"](
        torch.tensor([[0, 0.3, -0.8]])
    )
    assert_mean(gradients(), exact, 1e-3)
    monkeypatch.setattr(mixture_weights.math, "ceil", lambda _: 0)
    assert_mean_differs(gradients(), exact, 1e-3)


def test_three_components_and_their_own_parameters():
    gas = td.GaussianMixture([[0, 0, 1], [0, 0, -1], [2, 0, 0]], [0.5, 0.2, 0.3], [1, 2, 3])
    energy = gas.weights @ (
        gas.means.square().sum(1) + gas.covariances.diagonal(dim1=1, dim2=2).sum(1)
    )
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(energy, gas.parameters())])
    samples = [
        torch.autograd.grad(gas(5000).square().sum(1).mean(), gas.parameters()) for _ in range(32)
    ]
    probes_moved = 0.5 / 5000**0.5
    assert_mean(
        torch.stack([torch.cat([g.flatten() for g in one]) for one in samples]),
        expected,
        probes_moved * expected.abs(),
        scale=expected.abs().mean(),
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_temperature_has_derivatives_of_every_kind():
    v = cloud(2, 5).requires_grad_()
    assert torch.autograd.gradcheck(td.temperature, v, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(td.temperature, v)


def test_moments_are_their_definitions():
    particles = 50
    v = (cloud(2, particles) + 1).square().requires_grad_()
    c = v - v.mean(1, keepdim=True)
    pairs = [
        (td.mean_velocity(v), v.mean(1)),
        (td.temperature(v), v.var(1, correction=0)),
        (td.temperature(v, 2 * td.BOLTZMANN), 2 * v.var(1, correction=0)),
        (td.stress(v, 2.0, density=3.0), 6 * c.mT @ c / particles),
        (td.heat_flux(v, 2.0, density=3.0), 3 * (c.square().sum(2, keepdim=True) * c).mean(1)),
        (td.moment(v, (1, 0, 3)), (v[..., 0] * v[..., 2] ** 3).mean(1)),
        (td.moment(v, (0, 2, 1), central=True), (c[..., 1] ** 2 * c[..., 2]).mean(1)),
    ]
    for pair in pairs:
        torch.testing.assert_close(*pair)
        torch.testing.assert_close(
            *(torch.autograd.grad(x.square().sum(), v, retain_graph=True) for x in pair)
        )
