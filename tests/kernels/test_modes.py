"""How a molecule is stated: its modes, their probabilities, and the collision number."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torch_dsmc as td

ELECTRONVOLT = 1.602176634e-19
ENERGY = ELECTRONVOLT * torch.logspace(-6, 2, 50, dtype=torch.float64)


def molecule(rotation=None, vibration=None, omega=0.74):
    return td.Molecule(4.65e-26, 4.11e-10, omega, rotation=rotation, vibration=vibration)


def table(probability):
    return molecule(td.Rotation(probability))._modes()[0].rotation.probability(ENERGY)


def network(*layers):
    return nn.Sequential(nn.Linear(1, 4), *layers, nn.Linear(4, 1), nn.Sigmoid())


def test_the_two_forms_at_known_points():
    rotation = td.Rotation(td.Parker(18.1, 91.5), freedom=3)
    gas = molecule(rotation, td.Vibration([959, 959], td.MillikanWhite(9.1, 220)))
    modes, kelvin = gas._modes()[0], td.BOLTZMANN * torch.tensor([1.0], dtype=torch.float64)
    assert modes.rotation.probability(3.26 * 91.5 * kelvin).item() == pytest.approx(9.39316 / 18.1)
    expected = 8000**0.74 / 9.1 * math.exp(-11)
    assert modes.vibration.probability(2.76 * 8000 * kelvin).item() == pytest.approx(expected)

    gas.learn("omega").rotation.learn("z_inf", "t_star"), gas.vibration.learn("c1", "c2")
    at_rest = sum(mode.probability(0 * kelvin) for mode in gas._modes()[0])
    assert all(slope.isfinite() for slope in torch.autograd.grad(at_rest, list(gas.parameters())))


def test_a_small_probability_is_learned_as_a_logarithm():
    gas = molecule(vibration=td.Vibration(3371, 1e-5).learn("probability"))
    gas._modes()[0].vibration.probability(ENERGY).log().mean().backward()
    assert gas.vibration.log_probability.grad.item() == pytest.approx(1)
    assert list(gas.state_dict()) == ["vibration.log_probability"]


def test_functions_get_electronvolts_in_their_own_dtype(dtype):
    net, scale = network().to(dtype), torch.tensor(0.5, requires_grad=True)
    expected = net((ENERGY / ELECTRONVOLT).to(dtype)[:, None])[:, 0].double()
    torch.testing.assert_close(table(net), expected)
    table(lambda energy: scale * torch.tanh(energy)).sum().backward()
    assert scale.grad.item() == pytest.approx((ENERGY / ELECTRONVOLT).tanh().sum().item())


def test_a_probability_changes_its_kind_and_survives_copies():
    gas = molecule(td.Rotation(0.1).learn("probability"))
    for value, count in ((network(), 4), (td.Parker(5, 0), 0), (torch.sigmoid, 0), (0.2, 0)):
        gas.rotation.probability = value
        for each in (copy.deepcopy(gas), pickle.loads(pickle.dumps(gas))):
            assert len(list(each.parameters())) == count
            assert each.collision_number("rotation", 300) == gas.collision_number("rotation", 300)


def test_functional_call_reaches_a_learned_probability():
    class Number(nn.Module):
        def __init__(self):
            super().__init__()
            self.gas = molecule(td.Rotation(0.1).learn("probability"))

        def forward(self):
            return self.gas.collision_number("rotation")

    model, values = Number(), {"gas.rotation.log_probability": torch.tensor(0.2).log()}
    assert torch.func.functional_call(model, values).item() == pytest.approx(8.1357, rel=1e-4)
    assert model.gas.rotation.probability.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.Rotation(5.0), "got 5. It is not the collision number"),
        (lambda: td.Rotation(0.2, freedom=1), "2 .* or 3, got 1"),
        (lambda: td.Rotation(0).learn("probability"), "Start above 0"),
        (lambda: td.Rotation(network()).learn("probability"), "needs no learn"),
        (lambda: td.Rotation(td.MillikanWhite(9.1, 220)), "Use Parker"),
        (lambda: td.Vibration([], 0.1), "flat list"),
        (lambda: td.Vibration([959, -1], 0.1), "temperature must be .* got -1"),
        (lambda: td.Vibration(nn.Parameter(torch.ones(2)), 0.1), "has no gradient"),
        (lambda: td.Vibration([1.0, torch.ones((), requires_grad=True)], 0.1), "has no gradient"),
        (lambda: td.Vibration(3371, 0.1).learn("temperature"), "has no gradient"),
        (lambda: molecule(rotation=0.2), r"td.Rotation\(0.2\)"),
        (lambda: molecule(omega=1.5), "below 1.5"),
        (lambda: table(torch.tensor([0.1, 0.2])), "Pass one value"),
        (lambda: table(torch.log), "is -13.8155 at a pooled energy of 1e-06 eV"),
        (lambda: table(lambda energy: energy[:3]), "one value for each"),
        (lambda: table(lambda energy: energy.numpy()), "must return a real tensor"),
        (lambda: table(network(nn.BatchNorm1d(4))), "depends on the other energies"),
        (lambda: table(network(nn.Dropout())), "or on chance"),
        (lambda: molecule().collision_number("rotation"), "has no rotation"),
        (lambda: molecule(None, td.Vibration(9, 1)).collision_number("vibration"), "temperature="),
        (lambda: molecule(td.Rotation(1)).exchange_probability("rotation", 1.5), "at least that"),
    ],
)
def test_what_is_wrong_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def exchange_in_equilibrium(quanta, probability, count=150_000):
    """Z and its error, from the variance of the energy that both molecules take in a collision.

    In equilibrium, 1/Z is a quarter of that variance over the variance of a molecule's energy.
    Energies are in kT. A quantum of 0 is a smooth mode with 2 degrees of freedom.
    """
    rng = np.random.default_rng(0)
    before = energy = rng.gamma(2.5 - 0.74, size=count)
    for _ in range(2):
        drawn = rng.exponential(size=(len(quanta), count))
        held = [each - each % q if q else each for each, q in zip(drawn, quanta, strict=True)]
        exchanges = rng.random(count) < probability(energy + sum(held))
        for own, quantum in zip(held, quanta, strict=True):
            pool = energy + own
            taken = pool * rng.beta(1, 2.5 - 0.74, count)
            if quantum:
                levels = quantum * np.arange(pool.max() // quantum + 1)
                weights = (np.maximum(pool[:, None] - levels, 0) ** (1.5 - 0.74)).cumsum(1)
                taken = levels[(weights < rng.random((count, 1)) * weights[:, -1:]).sum(1)]
            energy = np.where(exchanges, pool - taken, energy)
    capacity = sum((q / 2 / math.sinh(q / 2)) ** 2 if q else 1 for q in quanta)
    squares = (energy - before) ** 2
    return 4 * capacity / squares.mean(), squares.std() / squares.mean() / count**0.5


@pytest.mark.parametrize(
    ("quanta", "probability"),
    [
        ([0], lambda pool: 0.8 + 0 * pool),
        ([0], lambda pool: (pool / 20) ** 2),
        ([1.5], lambda pool: 0.8 + 0 * pool),
        ([1.5], lambda pool: (pool / 20) ** 2),
        ([3.8, 1.9, 1.9], lambda pool: 0.8 + 0 * pool),
    ],
)
def test_the_collision_number_is_that_of_the_scheme(quanta, probability):
    def of_electronvolts(energy):
        return probability(energy * (ELECTRONVOLT / td.BOLTZMANN / 1000))

    ladders = [1000 * q or 1 for q in quanta]
    gas = molecule(vibration=td.Vibration(ladders, of_electronvolts, discrete=any(quanta)))
    expected, error = exchange_in_equilibrium(quanta, probability)
    number = gas.collision_number("vibration", 1000)
    assert number.item() == pytest.approx(expected, rel=4 * error)

    gas.vibration.probability = gas.exchange_probability("vibration", number, 1000).item()
    assert gas.collision_number("vibration", 1000).item() == pytest.approx(number.item())
