"""Autograd hands some gradients in without their numbers: zeros, and negated views."""

import pytest
import torch

import torch_dsmc as td


def relaxed(temperature):
    v0 = td.Maxwellian(temperature)(2000, seed=1)
    solver = td.DSMC(td.PowerLaw(1.0, epsilon=10.0), dt=0.1, steps=3, seed=1)
    return solver(v0)


def flowed(temperature):
    walls = {"x-": td.Wall(1.0), "x+": td.Wall(temperature)}
    flow = td.Flow(td.PowerLaw(1.0), td.Grid([1.0], [4]), dt=0.05, boundaries=walls)
    return flow(flow.fill(td.GasState(1.0, temperature), 500, seed=1), steps=5, average=5, seed=1)


OUTPUTS = {
    "a sample": lambda t: td.Maxwellian(t)(100_000, seed=1),
    "velocities": relaxed,
    "a moment": lambda t: td.temperature(relaxed(t)),
    "a field": lambda t: flowed(t).temperature,
    "a flux": lambda t: flowed(t).walls["x-"].energy_flux,
    "weights": lambda t: flowed(t).particles.weight,
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_lazy_gradient_counts_as_its_numbers(name):
    temperature = torch.tensor(2.0, requires_grad=True)
    output = OUTPUTS[name](temperature)

    def gradient(of, cotangent=None):
        return torch.autograd.grad(of, temperature, cotangent, retain_graph=True)[0]

    assert gradient(output.sgn().sum()) == 0
    plain = gradient(output, output.detach())
    assert plain != 0
    torch.testing.assert_close(gradient(output, torch._neg_view(-output.detach())), plain)
