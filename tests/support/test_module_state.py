"""How modules hold their numbers: conversion, distribution, changes in place, parametrizations."""

import copy
import pickle

import pytest
import torch
from helpers import cloud, noble_gases
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td


def argon():
    return td.VSS(6.63e-26, 4.11e-10, 0.81)


@pytest.mark.parametrize(
    ("build", "run"),
    [
        (td.PowerLaw, lambda kernel: td.dsmc(cloud(200), kernel, dt=0.1, steps=3)),
        (
            lambda x: td.DSMC(td.PowerLaw(), dt=0.1, steps=3, density=x),
            lambda solver: solver(cloud(200)),
        ),
        (td.Maxwellian, lambda gas: gas(200)),
        (lambda x: td.GaussianMixture([[0, 0, 1]], x), lambda gas: gas(200)),
    ],
    ids=["kernel", "solver", "maxwellian", "beams"],
)
def test_a_callers_tensor_stays_connected_after_a_conversion(build, run):
    def outcome(module):
        torch.manual_seed(1)
        v = run(module)
        return v, torch.autograd.grad(v[:, 2].square().sum(), number)[0]

    number = torch.ones(1, requires_grad=True)
    module = build(number).double()
    outcome(module)
    with torch.no_grad():
        number -= 0.3
    found = outcome(module)
    torch.testing.assert_close(found, outcome(build(number).double()))
    assert (found[0].dtype, number.dtype) == (torch.float64, torch.float32)
    assert all(x.dtype == torch.float64 for x in module.state_dict().values())


def test_given_tensors_are_saved_loaded_and_swapped():
    beta = torch.tensor(1.0, requires_grad=True)
    solver = td.DSMC(td.PowerLaw(beta), dt=torch.tensor(0.1), steps=2, seed=1).double()
    other, v0 = {"kernel.beta": torch.tensor(0.5), "dt": torch.tensor(0.2)}, cloud(100)
    swapped = torch.func.functional_call(solver, other, v0)
    assert solver.kernel.beta == 1
    solver.load_state_dict(other)
    assert beta == 0.5
    assert torch.equal(solver(v0), swapped)
    with pytest.raises(RuntimeError, match=r"Missing key.*kernel.beta"):
        solver.load_state_dict({"dt": other["dt"]})
    solver.load_state_dict(other, assign=True)
    assert solver.dt is other["dt"]


def helium_argon(beta):
    gases = td.Mixture([td.VSS(6.65e-27, 2.3e-10, beta / 2), argon()])
    return td.DSMC(gases, dt=1e-2, steps=3, density=1e19 * beta, species=[0, 1] * 50, seed=1)


def test_given_tensors_are_buffers():
    solver, v0 = helium_argon(torch.tensor(1.0)), cloud(100)
    other = helium_argon(torch.tensor(2.0))
    buffers = dict(other.named_buffers())
    assert buffers.keys() - {"species"} == {"density", "kernel.species.0.omega"}
    assert other.get_buffer("density") is buffers["density"] is other.density
    assert torch.equal(torch.func.functional_call(solver, buffers, v0, strict=True), other(v0))
    assert not torch.equal(solver(v0), other(v0))
    for name, buffer in solver.named_buffers():  # as a moving average of models does
        buffer.copy_(buffers[name])
    assert torch.equal(solver(v0), other(v0))


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_an_ensemble_uses_each_members_tensors(device, trained):
    def member(beta):
        solver = td.DSMC(td.PowerLaw(torch.tensor(beta, requires_grad=trained)), dt=0.1, steps=3)
        solver.seed = 1
        return nn.Sequential(td.Maxwellian((1.0, 1.0, beta)), solver)

    def run(state):
        torch.manual_seed(1)
        return torch.func.functional_call(base, state, 100, strict=True)

    members = [member(0.5), member(2.0)]
    base = copy.deepcopy(members[0]).to(device)
    found = torch.func.vmap(run, randomness="same")(torch.func.stack_module_state(members))
    for v, each in zip(found, members, strict=True):
        torch.manual_seed(1)
        torch.testing.assert_close(v, each(100))


def test_learn_follows_an_earlier_conversion():
    assert argon().double().learn("diameter").log_diameter.dtype == torch.float64
    gas = noble_gases("He", "Xe").to("meta")
    assert gas["He"].learn("omega").omega.is_meta


def energy_gradient(density, by):
    v0 = 300 * cloud(2000, dtype=torch.float32)
    v = td.dsmc(v0, argon(), dt=2e-11, density=density, steps=5, seed=1)
    return torch.autograd.grad(6.63e-26 / 2 * v[:, 2].square().mean(), by)[0]


def test_a_learned_density_in_float32_has_the_gradient_of_a_loss_in_joules():
    solver = td.DSMC(argon(), dt=1.0, steps=1, density=2.5e25).learn("density")
    wide = solver.log_density.detach().double().requires_grad_()
    with torch.random.fork_rng():
        expected = energy_gradient(wide.exp(), wide)
    assert expected > 1e-23
    found = energy_gradient(solver.density, solver.log_density)
    torch.testing.assert_close(found, expected.float(), rtol=1e-3, atol=0)


def test_a_gradient_that_float32_cannot_hold_warns():
    density = torch.tensor(2.5e25, requires_grad=True)
    with pytest.warns(td.GradientWarning, match="float32 number .* cannot hold"):
        energy_gradient(density, density)


def multiply(gas):
    gas.diameter *= 3 / 4.11


@pytest.mark.parametrize(
    "change",
    [
        lambda gas: gas.diameter.clamp_(max=3e-10),
        lambda gas: gas.diameter.data.clamp_(max=3e-10),
        lambda gas: gas.diameter.detach().view(1)[0].fill_(3e-10),
        lambda gas: setattr(gas.diameter, "data", torch.tensor(3e-10)),
        lambda gas: nn.init.constant_(gas.diameter, 3e-10),
        multiply,
    ],
)
@pytest.mark.parametrize(
    "read",
    [
        lambda gas: gas.diameter,
        lambda gas: gas.state_dict()["log_diameter"].exp(),
        lambda gas: pickle.loads(pickle.dumps(gas)).diameter,
        lambda gas: 4.11e-10 * (argon().viscosity(300) / gas.viscosity(300)).sqrt(),
    ],
)
def test_a_learned_number_can_be_changed_in_place(change, read):
    gas = argon().learn("diameter")
    (parameter,) = gas.parameters()
    with torch.no_grad():
        change(gas)
    assert read(gas).item() == pytest.approx(3e-10, rel=1e-5, abs=0)
    assert gas.log_diameter is parameter


def test_the_samplers_values_can_be_changed_in_place():
    gas, beams = td.Maxwellian((1.0, 2.0, 3.0)), td.GaussianMixture(torch.eye(3), [1.0] * 3)
    with torch.no_grad():
        gas.temperature[2] = 0.5
        beams.weights.copy_(torch.tensor([0.5, 0.3, 0.2]))
        beams.covariances.mul_(2)
    torch.testing.assert_close(gas.temperature, torch.tensor([1.0, 2.0, 0.5]))
    torch.testing.assert_close(beams.weights, torch.tensor([0.5, 0.3, 0.2]))
    torch.testing.assert_close(beams.covariances, 2 * torch.eye(3).expand(3, 3, 3))


def test_a_change_that_cannot_take_effect_is_reported():
    gas = argon().learn("diameter")
    with torch.no_grad():
        old = gas.diameter
        gas.log_diameter += 0.1
        old.clamp_(max=5e-10)
        with pytest.warns(td.GradientWarning, match="changed in place, to no effect"):
            gas.viscosity(300)
        gas.diameter.neg_()
        with pytest.raises(ValueError, match="Keep it positive"):
            gas.viscosity(300)


class Shift(nn.Module):
    def forward(self, x):
        return x - 0.25


@pytest.mark.parametrize("stored", ["log_diameter", "omega"])
@pytest.mark.parametrize("pair", [("He", "Ar"), ("Ar", "Ar")])
def test_a_parametrization_is_used(pair, stored):
    name = stored.removeprefix("log_")
    gas = noble_gases("He", "Ar").learn(name, pair=pair)
    shifted = copy.deepcopy(gas)
    getattr(shifted[pair], stored).data -= 0.25
    parametrize.register_parametrization(gas[pair], stored, Shift())
    gas.learn(name, pair=pair)

    def outcome(gas):
        frequency = gas.collision_frequency(300, 1e20).sum()
        return gas.pair(*pair)[name], frequency, torch.autograd.grad(frequency, gas.parameters())

    torch.testing.assert_close(outcome(gas), outcome(shifted), rtol=1e-6, atol=0)
    parametrize.remove_parametrizations(gas[pair], stored)
    torch.testing.assert_close(outcome(gas), outcome(shifted), rtol=1e-6, atol=0)


def test_a_given_tensor_takes_a_parametrization():
    kernel = td.PowerLaw(torch.tensor(1.0))
    parametrize.register_parametrization(kernel, "beta", Shift())
    expected = td.PowerLaw(0.75).collision_frequency(1.0, 1.0)
    torch.testing.assert_close(kernel.collision_frequency(1.0, 1.0), expected)
    parametrize.remove_parametrizations(kernel, "beta")
    assert kernel.state_dict() == {"beta": 0.75}


def test_an_error_in_a_parametrization_is_not_taken_for_a_missing_number():
    gas = noble_gases("He", "Ar").learn("omega", pair=("He", "Ar"))
    shift = Shift()
    parametrize.register_parametrization(gas["He", "Ar"], "omega", shift)
    shift.forward = lambda x: x.misspelt
    with pytest.raises(AttributeError, match="misspelt"):
        gas.collision_frequency(300, 1e20)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("frozen", [False, True])
def test_checkpointing_a_gaussian_mixture(frozen, reentrant):
    beams, gradients = td.GaussianMixture([[0, 0, 2], [0, 0, -1]], [0.01, 0.01]), []
    beams.logits.requires_grad_(not frozen)

    def sample(scale):
        return scale * beams(2000)

    for run in (sample, lambda scale: checkpoint(sample, scale, use_reentrant=reentrant)):
        torch.manual_seed(1)
        beams.zero_grad()
        run(torch.ones(1, requires_grad=True))[:, 2].pow(4).mean().backward()
        gradients.append([parameter.grad for parameter in beams.parameters()])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("gas", [td.Maxwellian(1.0), td.GaussianMixture(torch.eye(3), [1.0] * 3)])
def test_a_generator_as_seed_advances(gas):
    generator, state = torch.Generator().manual_seed(1), torch.get_rng_state()
    first, second = gas(50, seed=generator), gas(50, seed=generator)
    assert not torch.equal(first, second)
    assert torch.equal(first, gas(50, seed=generator.manual_seed(1)))
    assert torch.equal(state, torch.get_rng_state())
    v = checkpoint(lambda: gas(50, seed=generator), use_reentrant=False)
    with pytest.raises(RuntimeError, match="does not rewind"):
        v.square().sum().backward()


def test_a_mixtures_masses_are_an_ordinary_tensor():
    gas = noble_gases("He", "Ar")
    assert repr(gas.mass) == repr(gas.mass.clone())
    for twin in (copy.deepcopy(gas.mass), pickle.loads(pickle.dumps(gas.mass)), 1 * gas.mass):
        assert type(twin) is torch.Tensor
        assert torch.equal(twin, nn.Parameter(gas.mass))
    gas.learn("mass").mass[torch.tensor([0, 0, 1])].log().sum().backward()
    assert gas["He"].log_mass.grad == pytest.approx(2)


def test_pairs_without_numbers_cost_no_tensor_operations():
    def operations(count):
        gas = td.Mixture([argon() for _ in range(count)], {(0, 1): {"omega": 0.7}})
        with torch.profiler.profile() as profile:
            gas._coefficients()
            list(gas._numbers())
        return len(profile.events())

    assert operations(40) < 2 * operations(3)
