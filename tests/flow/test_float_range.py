"""A loss in SI units gets its gradient, or says that float32 cannot hold it."""

import pytest
import torch
from flow_helpers import assert_near, coarse, nitrogen

import torch_dsmc as td

pytestmark = coarse

MASS, AREA = 4.65e-26, 1e-12


def mass_flow(run):
    return run.walls["x+"].number_flux * MASS * AREA


# Each output in SI units, and its typical size.
OUTPUTS = {
    "a mass flow": (mass_flow, 1e-15),
    "a mass flow by fields": (lambda run: run.density * MASS * run.velocity[:, 0] * AREA, 1e-15),
    "a density": (lambda run: run.density, 1e20),
    "a number flux": (lambda run: run.walls["x+"].number_flux, 1e22),
    "an energy": (lambda run: run.rotational_energy, 1e-21),
    "a force": (lambda run: run.walls["x+"].force[0] * 1e-21, 1e-21),
}


def slope(loss, parameter=torch.float32, dtype=torch.float32):
    """By the logarithm of a reservoir's temperature."""
    logarithm = torch.zeros((), dtype=parameter, requires_grad=True)
    faces = {"x-": td.GasState(1e20, 300 * logarithm.exp()), "x+": td.GasState(0.0, 300.0)}
    flow = td.Flow(nitrogen(), td.Grid([0.01], [2]), dt=4e-6, boundaries=faces)
    start = flow.fill(td.GasState(1e20, 300.0), 500, seed=1).to(dtype)
    return torch.autograd.grad(loss(flow(start, steps=8, seed=1)).sum(), logarithm)[0].double()


@pytest.mark.parametrize(
    ("name", "power"), [*((name, 2) for name in OUTPUTS), ("a density", 4), ("an energy", 4)]
)
def test_a_gradient_that_float32_cannot_hold_is_reported(name, power):
    output, size = OUTPUTS[name]
    with pytest.warns(td.GradientWarning, match=r"float32.*flow\.double\(\)"):
        slope(lambda run: (output(run) - size) ** power)


@pytest.mark.parametrize("name", OUTPUTS)
def test_both_remedies_give_the_gradient(name):
    (output, size), wide = OUTPUTS[name], torch.float64
    expected = slope(lambda run: (output(run) - size) ** 2, wide, wide) / size**2
    assert expected != 0
    scaled = slope(lambda run: (output(run) / size - 1) ** 2, torch.float32, wide)
    assert_near(scaled, expected, 1e-4)
    assert slope(lambda run: (output(run) / size - 1) ** 2).abs() > 0


@pytest.mark.parametrize("name", ["a density", "an energy"])
def test_a_float32_parameter_of_a_float64_run_is_reported(name):
    with pytest.warns(td.GradientWarning, match="your own parameters float64"):
        slope(lambda run: OUTPUTS[name][0](run) ** 2, dtype=torch.float64)


def test_a_lost_term_is_reported_beside_one_that_is_kept():
    with pytest.warns(td.GradientWarning, match="too small"):
        slope(lambda run: mass_flow(run) ** 2 + 1e-32 * run.temperature.sum())


def test_a_flat_loss_and_an_unused_output_are_no_fault():
    assert slope(lambda run: (run.temperature - 1e4).relu()) == 0
    assert slope(lambda run: torch.stack([run.density, run.temperature[:, 0]])[1]) > 0
