"""Small seeded runs that reach all the kernels, against the torch backend."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.mixture import Mixture
from ..._kernels.power_law import PowerLaw
from ..._kernels.tabulated import TabulatedKernel
from ..._kernels.vss import VSS
from ..solver import dsmc

# Of a result's largest entry. The fit amplifies rounding a thousandfold.
_TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-8}

_Run = Callable[[torch.device, torch.dtype, str], list[Tensor]]


def agrees_with_torch(device: torch.device, dtype: torch.dtype) -> bool:
    # The caller may be autograd's own thread for the device, which a backward pass would wait for.
    with torch.autograd.set_multithreading_enabled(False):
        return all(_agrees(run, device, dtype) for run in (_large_gas, _small_gas, _mixtures))


def _agrees(run: _Run, device: torch.device, dtype: torch.dtype) -> bool:
    results = zip(
        run(device, dtype, "triton"), run(torch.device("cpu"), dtype, "torch"), strict=True
    )
    return all(
        (found - expected).abs().max() <= _TOLERANCES[dtype] * expected.abs().max()
        for found, expected in results
    )


def _large_gas(device: torch.device, dtype: torch.dtype, backend: str) -> list[Tensor]:
    """Its particles are paired in tiles, and several blocks share a round."""
    beta, kappa, epsilon = numbers = [_leaf(x, dtype) for x in (1.0, 0.0, 50.0)]
    v0 = _particles((2**16 + 1,), device, dtype)
    return _results(v0, PowerLaw(beta, kappa, epsilon), numbers, dt=0.02, backend=backend)


def _small_gas(device: torch.device, dtype: torch.dtype, backend: str) -> list[Tensor]:
    """Its weights come from each pair's own gamma."""
    beta, kappa, epsilon = numbers = [_leaf(x, dtype) for x in (0.5, 2.0, 1.0)]
    v0, kernel = _particles((15,), device, dtype), PowerLaw(beta, kappa, epsilon)
    return _results(v0, kernel, numbers, dt=0.3, basis="auto", backend=backend)


def _mixtures(device: torch.device, dtype: torch.dtype, backend: str) -> list[Tensor]:
    speed = torch.logspace(-4, 2, 7, dtype=torch.float64)
    angle = torch.linspace(0, torch.pi, 4, dtype=torch.float64)
    cross_section, angular = _leaf(2 / (1 + speed), dtype), _leaf(1 + speed[:, None] * angle, dtype)
    omega, mass = _leaf(0.8, torch.float64), _leaf(3e-23, torch.float64)
    gas = Mixture(
        [VSS(1e-23, 1.0, omega, 1.0, 1.4), VSS(mass, 1.0, 1.0, 1.0)],
        cross={(0, 1): TabulatedKernel(speed, cross_section, angle=angle, angular=angular)},
    )
    v0, species = _particles((2, 129), device, dtype), torch.arange(129) % 2
    numbers = [cross_section, angular, omega, mass]
    return _results(v0, gas, numbers, dt=0.3, density=0.1, species=species, backend=backend)


def _results(v0: Tensor, kernel: Any, numbers: list[Tensor], **options: Any) -> list[Tensor]:
    options.setdefault("basis", "quartic")
    v = dsmc(v0, kernel, steps=2, seed=torch.Generator().manual_seed(1), **options)
    gradients = torch.autograd.grad(v[..., 2].pow(4).sum(), [v0, *numbers])
    return [x.detach().cpu() for x in (v, *gradients)]


def _particles(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    v0 = torch.randn(*shape, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    return (v0 * v0.new_tensor([1, 1, 0.5])).to(device).requires_grad_()


def _leaf(value: Any, dtype: torch.dtype) -> Tensor:
    return torch.as_tensor(value, dtype=dtype).requires_grad_()
