"""Flows whose gradients are compared with published slopes or with differences.

A case maps a vector of parameters to a vector of losses. All parameters start at 0: they are
logarithms of factors, or shifts. `flow_differences.json` holds differences of long runs.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

import torch_dsmc as td

DIFFERENCES = Path(__file__).with_name("flow_differences.json")
ROOT2 = 2**0.5


class Case(NamedTuple):
    """`build(p)` gives the flow, its start and its losses as a function of the run."""

    build: Callable
    steps_by_name: dict  # of each parameter's differences; a pair of them is one-sided
    losses: tuple
    particles: int
    lead_in: int
    window: int

    def run(self, p, share=1.0, shorten=1, **options):
        """With `share` of the particles, and a window that is so many times shorter."""
        flow, state, losses = self.build(p)
        window = max(self.window // shorten, 1)
        start = flow.fill(state, round(share * self.particles))
        return torch.stack(
            losses(flow(start, steps=self.lead_in + window, average=window, **options))
        )

    def gradients(self, runs, **options):
        """Values (runs, losses) and gradients (runs, losses, parameters)."""
        values, rows = [], []
        for _ in range(runs):
            p = torch.zeros(len(self.steps_by_name), requires_grad=True)
            losses = self.run(p, **options)
            values.append(losses.detach())
            rows.append(
                torch.stack([torch.autograd.grad(y, p, retain_graph=True)[0] for y in losses])
            )
        return torch.stack(values), torch.stack(rows)

    def differences(self, runs):
        """Shape (runs, losses, parameters), of second order."""
        columns = []
        for unit, step in zip(
            torch.eye(len(self.steps_by_name)), self.steps_by_name.values(), strict=True
        ):
            stencil = (
                {step: 0.5 / step, -step: -0.5 / step}
                if isinstance(step, float)
                else {0: -1.5 / step[0], step[0]: 2 / step[0], step[1]: -0.5 / step[0]}
            )
            samples = [sum(w * self.run(h * unit) for h, w in stencil.items()) for _ in range(runs)]
            columns.append(torch.stack(samples))
        return torch.stack(columns, -1)


def stored_differences(name):
    """Their means and standard errors, each of shape (losses, parameters)."""
    entry = json.loads(DIFFERENCES.read_text())[name]
    return tuple(torch.tensor(entry[key], dtype=torch.float64) for key in ("mean", "error"))


def along_y(speed):
    return torch.tensor([0.0, 1.0, 0.0]) * speed


def hard_spheres(knudsen):
    return td.PowerLaw(beta=1.0, epsilon=knudsen * ROOT2)


def slab(kernel, cells, dt, left, right, length=1.0, **options):
    walls = {"x-": left, "x+": right}
    return td.Flow(kernel, td.Grid([length], [cells]), dt=dt, boundaries=walls, **options)


def shear(run):
    return (run.walls["x-"].force[1] - run.walls["x+"].force[1]) / 2


def heat(run):
    return (run.walls["x-"].energy_flux - run.walls["x+"].energy_flux) / 2


def _resolution(knudsen, per_cell, speed=1):
    """Cells, dt, particles and lead-in, for a gap of 1."""
    cells = max(20, math.ceil(5 / knudsen))
    dt = min(0.02, knudsen / 16) / speed
    return cells, dt, cells * per_cell, round(max(12, 1.3 / knudsen) / dt)


def couette(knudsen, speed, per_cell, window=40):
    """Walls at ±speed·c. The shear over 2·speed, by log Kn. At speed 0, the linearised value."""
    cells, dt, particles, lead_in = _resolution(knudsen, per_cell, max(speed, 1))

    def build(p):
        wall_speed = ROOT2 * (speed or p[0])
        kernel = hard_spheres(knudsen * p[0].exp() if speed else knudsen)
        walls = td.Wall(1.0, along_y(-wall_speed)), td.Wall(1.0, along_y(wall_speed))
        flow = slab(kernel, cells, dt, *walls)
        return flow, td.GasState(1.0, 1.0), lambda run: [shear(run) / (2 * speed or 1)]

    return Case(build, {"log Kn": 0.2}, ("shear",), particles, lead_in, round(window / dt))


def linear(kind, knudsen, per_cell, size, window=40):
    """A nearly linear flow: shear, heat flux or flow rate over its `size`, by log Kn.

    With size 0 there is none, and the parameter is that size: the derivative is the linear value.
    """
    cells, dt, particles, lead_in = _resolution(knudsen, per_cell)

    def build(p):
        drive, unit = (size, size) if size else (p[0], 1)
        kernel = hard_spheres(knudsen * p[0].exp() if size else knudsen)
        walls, force = [td.Wall(1.0), td.Wall(1.0)], None
        if kind == "couette":
            walls = [td.Wall(1.0, along_y(sign * ROOT2 * drive)) for sign in (-1, 1)]
        elif kind == "heat":
            walls = [td.Wall(1 + sign * drive) for sign in (-1, 1)]
        else:
            force = (0, drive, 0)

        def losses(run):
            rate = (run.density * run.velocity[:, 1]).mean() / ROOT2
            return [{"couette": shear(run), "heat": heat(run) / ROOT2}.get(kind, rate) / unit]

        return slab(kernel, cells, dt, *walls, acceleration=force), td.GasState(1.0, 1.0), losses

    return Case(build, {"log Kn": 0.2}, (kind,), particles, lead_in, round(window / dt))


def hot_and_cold(ratio, per_cell):
    """At Kn = 1, a few fast particles from the hot wall cross a gas of slow ones."""

    def build(p):
        flow = slab(hard_spheres(p[0].exp()), 20, 0.02, td.Wall(2 / ratio), td.Wall(2.0))
        return flow, td.GasState(1.0, 1.0), lambda run: [heat(run)]

    return Case(build, {"log Kn": 0.2}, ("heat",), 20 * per_cell, 700, 3000)


def _helium_argon(p):
    helium = td.VSS(6.65e-27 * p[0].exp(), 2.3e-10, 0.66, alpha=1.26)
    argon = td.VSS(6.63e-26, 4.11e-10 * p[1].exp(), 0.81, alpha=1.4)
    return td.Mixture({"He": helium, "Ar": argon}, {("He", "Ar"): {"alpha": 1.3 * p[2].exp()}})


def _mixture(p):
    walls = td.Wall(300.0, accommodation=0.8 + p[4]), td.Wall(600.0, along_y(400.0))
    state = td.GasState({"He": 3e19 * p[3].exp(), "Ar": 4e19}, 450.0)
    flow = slab(_helium_argon(p), 20, 2e-6, *walls, length=0.1)
    return flow, state, lambda run: [10 * shear(run), heat(run) / 100]


def _cercignani_lampis(p):
    wall = td.CercignaniLampis(2 * p[0].exp(), along_y(1.5 + p[1]), 0.6 + p[2], 0.6 + p[3])
    flow = slab(hard_spheres(0.5), 20, 0.025, td.Wall(1.0), wall)
    return flow, td.GasState(1.0, 1.0), lambda run: [shear(run), heat(run)]


def _accommodation_ends(p):
    """Both ends of the range. The flow is driven past the specular wall by a force."""
    walls = td.Wall(1.0, accommodation=1 + p[0]), td.Wall(2.0, accommodation=p[1])
    flow = slab(hard_spheres(0.5), 20, 0.025, *walls, acceleration=(0, 0.3, 0))
    return (
        flow,
        td.GasState(1.0, 1.0),
        lambda run: [run.velocity[:, 1].mean(), run.temperature.mean()],
    )


def _lampis_ends(p):
    left = td.CercignaniLampis(1.0, normal=1 + p[0], tangential=1 + p[1])
    right = td.CercignaniLampis(2.0, along_y(1.5), normal=p[2], tangential=p[3])
    flow = slab(hard_spheres(0.5), 20, 0.025, left, right)
    return flow, td.GasState(1.0, 1.0), lambda run: [shear(run), heat(run)]


def _cavity(p):
    """The argon cavity at 20 particles a cell."""
    argon = td.VSS(6.63e-26, 4.11e-10 * p[0].exp(), 0.81, alpha=1.4)
    lid = td.Wall(300.0, torch.tensor([400.0, 0, 0]) * p[1].exp(), accommodation=1 + p[2])
    walls = {"x-": td.Wall(300.0), "x+": td.Wall(300.0), "y-": td.Wall(300.0), "y+": lid}
    flow = td.Flow(argon, td.Grid([0.1, 0.1], [24, 24]), dt=4e-6, boundaries=walls)

    def losses(run):
        return [-run.walls["y+"].force[:, 0].mean(), -run.velocity[6:18, :14, 0].mean() / 100]

    return flow, td.GasState(1e20, 300.0), losses


def shock(mach):
    """Between two reservoirs. Its integrated normal stress goes as temperature/rate exactly."""
    ratio, speed = 4 * mach**2 / (mach**2 + 3), mach * math.sqrt(5 / 3)
    heating = (5 * mach**2 - 1) / (4 * ratio)
    behind = (torch.arange(100) >= 50).float()

    def build(p):
        def state(share):
            density = p[1].exp() * (1 + (ratio - 1) * share)
            velocity = (
                torch.tensor([1.0, 0, 0]) * (speed * (1 + (1 / ratio - 1) * share))[..., None]
            )
            temperature = 1 + (heating - 1) * share
            return td.GasState(density, p[2].exp() * temperature, (p[2] / 2).exp() * velocity)

        def losses(run):
            stress = run.stress.diagonal(dim1=1, dim2=2)
            return [(stress[:, 0] - stress.mean(1)).sum() * 0.2 / mach**2]

        kernel = td.PowerLaw(beta=1.0, epsilon=ROOT2 * (-p[0]).exp())
        ends = state(torch.tensor(0.0)), state(torch.tensor(1.0))
        return slab(kernel, 100, 0.08 / mach, *ends, length=20.0), state(behind), losses

    names = dict.fromkeys(["log rate", "log density", "log temperature"], 0.2)
    return Case(build, names, ("stress",), 20_000, 400, 800)


def _transient(p):
    """A sound wave and a shear wave, after half a period."""
    wave = (math.pi * td.Grid([1.0], [20]).centres()).cos()
    velocity = along_y(1.0) * ((0.5 + p[1]) * (1 - wave**2))[:, None]
    state = td.GasState(1 + (0.3 + p[0]) * wave, 1.5 * p[2].exp(), velocity)
    flow = slab(hard_spheres(0.15 * p[3].exp()), 20, 0.015, td.Wall(1.0), td.Wall(1.0))

    def losses(run):
        return [(run.density * wave).mean(), run.velocity[:, 1].mean() + run.temperature.mean()]

    return flow, state, losses


def _tail(p):
    state = td.GasState(
        1.0, torch.tensor([1.0, 1.0, 0.5]) * torch.stack([p[0], 0 * p[0], p[1]]).exp()
    )
    flow = td.Flow(td.PowerLaw(1 + p[2], epsilon=4 * p[3].exp()), td.Grid(), dt=0.1)
    return (
        flow,
        state,
        lambda run: [(run.particles.weight * (run.particles.velocity[:, 2].abs() > 2)).sum()],
    )


def _mole_fraction(p):
    helium = 0.3 + p[3]
    state = td.GasState(
        {"He": 1e20 * helium, "Ar": 1e20 * (1 - helium)}, {"He": 1500.0, "Ar": 300.0}
    )
    flow = td.Flow(_helium_argon(p), td.Grid(), dt=2e-6)
    return (
        flow,
        state,
        lambda run: [run.species[name].temperature.mean() / 1000 for name in ("He", "Ar")],
    )


def _dense(p):
    """Couette flow at Kn = 0.01, from near its steady profile."""
    walls = (td.Wall(1.0, along_y(sign * p[1].exp())) for sign in (-1, 1))
    flow = slab(hard_spheres(0.01 * p[0].exp()), 150, 0.002, *walls)
    state = td.GasState(1.0, 1.1, along_y(1.0) * torch.linspace(-1, 1, 150)[:, None])
    return flow, state, lambda run: [100 * shear(run)]


_GAS = {"log He mass": 0.25, "log Ar diameter": 0.15, "log He-Ar alpha": 0.5}
_DOWN, _UP = (-0.15, -0.3), (0.05, 0.1)
BY_DIFFERENCES = {
    "mixture": Case(
        _mixture,
        _GAS | {"log He density": 0.25, "accommodation": 0.15},
        ("shear", "heat"),
        4000,
        600,
        2000,
    ),
    "cercignani_lampis": Case(
        _cercignani_lampis,
        {"log T": 0.2, "speed": 0.3, "normal": 0.2, "tangential": 0.15},
        ("shear", "heat"),
        4000,
        400,
        1600,
    ),
    "accommodation_ends": Case(
        _accommodation_ends,
        {"at 1": (-0.08, -0.16), "at 0": _UP},
        ("velocity", "temperature"),
        4000,
        800,
        1600,
    ),
    "lampis_ends": Case(
        _lampis_ends,
        {
            "normal at 1": _DOWN,
            "tangential at 1": _DOWN,
            "normal at 0": _UP,
            "tangential at 0": _UP,
        },
        ("shear", "heat"),
        4000,
        800,
        1600,
    ),
    "cavity": Case(
        _cavity,
        {"log diameter": 0.15, "log lid speed": 0.2, "lid accommodation": _DOWN},
        ("drag", "return flow"),
        11_520,
        500,
        1000,
    ),
    "shock_mach_2": shock(2.0),
    "shock_mach_5": shock(5.0),
    "transient": Case(
        _transient,
        {"density wave": 0.2, "shear wave": 0.3, "log T": 0.15, "log Kn": 0.3},
        ("density", "velocity + T"),
        20_000,
        40,
        1,
    ),
    "tail_count": Case(
        _tail,
        {"log Tx": 0.2, "log Tz": 0.2, "beta": 0.25, "log epsilon": 0.25},
        ("fast share",),
        100_000,
        19,
        1,
    ),
    "mole_fraction": Case(
        _mole_fraction, _GAS | {"He fraction": 0.1}, ("He T", "Ar T"), 40_000, 29, 1
    ),
    "strong_shear": couette(1.0, 2.5, 40),
    "strong_heat": linear("heat", 1.128, 40, 0.6),
    "rarefied_heat": linear("heat", 11.28, 40, 0.4),
    "hot_and_cold": hot_and_cold(20, 20),
    "knudsen_0.01": Case(
        _dense, {"log Kn": 0.25, "log speed": 0.2}, ("shear",), 6000, 20_000, 20_000
    ),
}
