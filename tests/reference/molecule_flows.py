"""Flows of molecules, for tests/flow/test_molecules.py and benchmarks/accuracy_molecules.py.

molecule_gradients.json holds the mean and the standard error of central differences of each
experiment, shaped (numbers, outputs). `benchmarks/accuracy_molecules.py --differences NAME` renews
one, which a change to the forward scheme calls for.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

import torch_dsmc as td

from .baths import DENSITY, INTERVALS, nitrogen

FOLDER = Path(__file__).parent
DIFFERENCES = FOLDER / "molecule_gradients.json"

# Of the differences, in the logarithm of each number. Shorter where the outputs bend more.
STEP, SHORT_STEPS = 0.25, {"diameter": 0.12, "c2": 0.08, "omega of the forms": 0.04, "bias": 0.1}


def load(name):
    return json.loads((FOLDER / name).read_text())


def as_tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def kelvins(fields):
    """The translational temperature, and the two internal energies of a molecule over k."""
    energies = (fields.rotational_energy, fields.vibrational_energy)
    columns = [fields.temperature.mean(-1), *(e.double() / td.BOLTZMANN for e in energies)]
    return torch.stack(columns, -1).double()


def uniform(gas, dt, state, particles, **options):
    flow = td.Flow(gas, td.Grid(), dt=dt)
    return flow(flow.fill(state, particles), **options)


def run_bath(bath, particles, stride=50, **options):
    """As in baths.json: shape (INTERVALS, S, 3)."""
    density = {n: x * DENSITY for n, x in zip(bath.gas.names, bath.fractions, strict=True)}
    state = td.GasState(density, bath.temperatures[0], 0, *bath.temperatures[1:])
    steps = stride * INTERVALS
    options |= {"steps": steps, "save_at": range(stride, steps + 1, stride)}
    run = uniform(bath.gas, bath.duration / steps, state, particles, **options)
    return torch.stack([kelvins(each) for each in run.species.values()], 1)


def nitrogen_bath(particles, rows=31):
    """As in nitrogen.json: shape (3, rows)."""
    state, saved = td.GasState(DENSITY, 8000.0, 0, 1000.0, 1000.0), range(0, 120 * rows, 120)
    return kelvins(uniform(nitrogen(), 1e-7, state, particles, steps=saved[-1], save_at=saved)).T


def nitrogen_slab(particles, average):
    walls = {"x-": td.Wall(600.0), "x+": td.Wall(2000.0)}
    flow = td.Flow(nitrogen(), td.Grid([0.1], [40]), dt=1e-6, boundaries=walls)
    start = flow.fill(td.GasState(DENSITY, 1200.0), particles)
    return flow(start, steps=2000 + average, average=average)


def maxwell_rotation(logarithms, particles=None, freedom=2, **options):
    """The rotational temperature of Maxwell molecules after 60 steps; exact without `particles`.

    The numbers are the probability, the diameter, and the two temperatures at the start.
    """
    sizes = as_tensor([0.4, 4e-10, 3000, 500]) * logarithms.exp()
    probability, diameter, translational, rotational = sizes
    gas = td.Molecule(4.65e-26, diameter, 1.0, rotation=td.Rotation(probability, freedom))
    dt, steps = 1.2e-6, 60
    if particles:
        state = td.GasState(DENSITY, translational, rotational_temperature=rotational)
        return uniform(gas, dt, state, particles, steps=steps, **options).rotational_temperature
    frequency = 4 * DENSITY * diameter**2 * math.sqrt(math.pi * td.BOLTZMANN * 273.15 / 4.65e-26)
    kept = freedom / (freedom + 3)
    closed = frequency * dt * probability * (1 - kept) * (1 - probability * kept / 2)
    final = (3 * translational + freedom * rotational) / (3 + freedom)
    return final + (rotational - final) * (1 - closed * (1 + freedom / 3)) ** steps


def rare_vibration(logarithm, particles=None, probability=1e-5, cold=2000.0):
    """The rise of the vibrational energy over k in 10 collisions; exact without `particles`.

    The gas is of Maxwell molecules at 5000 K, and so little is exchanged that it stays there.
    """
    chance, theta, hot, collisions = probability * logarithm.exp(), 3371.0, 5000.0, 10
    gas = td.Molecule(4.65e-26, 4e-10, 1.0, vibration=td.Vibration(theta, chance))
    if particles:
        dt = 0.1 / gas.collision_frequency(hot, DENSITY).item()
        state = td.GasState(DENSITY, hot, vibrational_temperature=cold)
        run = uniform(
            gas, dt, state, particles, steps=10 * collisions, save_at=[0, 10 * collisions]
        )
        return kelvins(run)[:, 2].diff()[0]
    energy = hot / 200 * (torch.arange(6000, dtype=torch.float64) + 0.5)
    levels = theta * torch.arange(60, dtype=torch.float64)
    rise = 0
    for level, share in zip(levels[:12], (-levels / cold).softmax(0), strict=False):
        weights = (energy[:, None] + level - levels).clamp_min(0).sqrt()
        mean = weights @ levels / weights.sum(1)
        rise += share * (0.5 * energy.log() - energy / hot).softmax(0) @ (mean - level)
    return collisions * chance * rise


def constant_gas(n):
    modes = {
        "rotation": td.Rotation(0.2 * n["rotation"]),
        "vibration": td.Vibration(3371.0, 0.1 * n["vibration"]),
    }
    return td.Molecule(4.65e-26, 4e-10 * n["diameter"], 0.74 * n["omega"], 3000.0, 1.36, **modes)


def variable_gas(n):
    rotation = td.Rotation(td.Parker(8 * n["z_inf"], 300 * n["t_star"]), 3)
    form = td.MillikanWhite(100 * n["c1"], 70 * n["c2"])
    modes = {"rotation": rotation, "vibration": td.Vibration([3371.0, 2000.0], form)}
    return td.Molecule(4.65e-26, 4e-10, 0.74 * n["omega of the forms"], 3000.0, **modes)


def network_gas(n):
    """Two of a small network's weights are among the numbers."""
    layers = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1), nn.Sigmoid())

    def probability(energy):
        weights = {
            "0.weight": (as_tensor([[1.0], [-0.3]]) * n["first layer"]).float(),
            "0.bias": torch.zeros(2),
            "2.weight": torch.tensor([[1.5, -1.0]]),
            "2.bias": (as_tensor([-2.5]) * n["bias"]).float(),
        }
        return torch.func.functional_call(layers, weights, energy[:, None])

    modes = {
        "rotation": td.Rotation(probability),
        "vibration": td.Vibration(2000.0, 0.1, discrete=False),
    }
    return td.Molecule(4.65e-26, 4e-10, 0.74, 3000.0, **modes)


def start_of(n):
    return td.GasState(
        DENSITY, 8000.0, 0, 2000 * n["start of rotation"], 2500 * n["start of vibration"]
    )


def in_a_bath(gas, n, particles):
    return kelvins(uniform(gas, 1e-6, start_of(n), particles, steps=60))[1:]


def cooling_between_walls(gas, n, particles):
    walls = {"x-": td.Wall(1500.0, accommodation=0.7), "x+": td.Wall(3000 * n["wall"])}
    flow = td.Flow(gas, td.Grid([0.1], [16]), dt=1e-6, boundaries=walls)
    return kelvins(flow(flow.fill(start_of(n), particles), steps=60, average=20)).mean(0)[1:]


def steady_between_walls(gas, n, particles):
    """Sliding walls heat the translation, and the modes lag behind."""
    kelvin = 1500 * n["wall"]
    walls = {"x-": td.Wall(kelvin, (0, -2000.0, 0)), "x+": td.Wall(kelvin, (0, 2000.0, 0))}
    flow = td.Flow(gas, td.Grid([0.05], [12]), dt=1.5e-6, boundaries=walls)
    start = flow.fill(td.GasState(DENSITY, 3000.0), particles // 8)
    return kelvins(flow(start, steps=700, average=350)).mean(0)[1:]


class Factors(dict):
    def __missing__(self, name):
        return 1.0


class Experiment(NamedTuple):
    """Its outputs are the rotational and the vibrational energy of a molecule over k."""

    gas: Callable
    setting: Callable
    numbers: tuple[str, ...]

    def run(self, logarithms, particles):
        factors = Factors(zip(self.numbers, logarithms.exp(), strict=True))
        return self.setting(self.gas(factors), factors, particles)

    def adjoint(self, particles):
        """Shape (numbers, outputs), by the logarithm of each number."""
        here = torch.zeros(len(self.numbers), dtype=torch.float64)
        return torch.autograd.functional.jacobian(lambda x: self.run(x, particles), here).T

    @torch.no_grad()
    def differences(self, particles):
        """With one seed for both sides, so that they start from the same sample."""
        rows = []
        for move in as_tensor([SHORT_STEPS.get(name, STEP) for name in self.numbers]).diag():
            with torch.random.fork_rng(devices=[]):
                down = self.run(-move, particles)
            rows.append((self.run(move, particles) - down) / (2 * move.sum()))
        return torch.stack(rows)


_GAS = ("rotation", "vibration", "omega", "diameter")
_FORMS = ("z_inf", "t_star", "c1", "c2", "omega of the forms")
_START = ("start of rotation", "start of vibration")
EXPERIMENTS = {
    "bath": Experiment(constant_gas, in_a_bath, (*_GAS, *_START)),
    "bath, variable": Experiment(variable_gas, in_a_bath, _FORMS),
    "bath, network": Experiment(network_gas, in_a_bath, ("first layer", "bias")),
    "cooling": Experiment(constant_gas, cooling_between_walls, (*_GAS, *_START, "wall")),
    "cooling, variable": Experiment(variable_gas, cooling_between_walls, _FORMS),
    "steady": Experiment(constant_gas, steady_between_walls, (*_GAS, "wall")),
}
