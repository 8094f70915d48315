"""Viscosity, collision frequency and mean free path by quadrature, against closed forms."""

import math

import pytest
import torch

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
