"""Moments of the particles (..., N, d): differentiable, and batched over leading dimensions.

A gas has d = 3; the states of an `Interaction` may have any d.

Without `mass`, a particle has mass 1 and temperature is variance. With `mass` in kg, results are
in SI units. `mass` is one number, or broadcasts to (..., N).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support import checks
from .._support.checks import Number
from .._support.columns import affine, column_sums
from .._support.eager import eager
from .._support.physical import BOLTZMANN, on_host


def mean_velocity(v: Tensor, mass: Number | None = None) -> Tensor:
    """The velocity of the mass centre, shape (..., d).

    >>> td.mean_velocity(torch.tensor([[1.0, 0.0, 2.0], [3.0, 0.0, 2.0]]))
    tensor([2., 0., 2.])
    """
    return _mean(v, _weights(v, mass)[1])


@eager
def temperature(v: Tensor, mass: Number | None = None) -> Tensor:
    """⟨c²⟩ along each axis, with c = v - mean velocity; with `mass`, ⟨m c²⟩/k in K. Shape (..., d).

    >>> td.temperature(torch.tensor([[1.0, 0.0, 2.0], [3.0, 0.0, 2.0]]))
    tensor([1., 0., 0.])
    """
    mean_mass, weights = _weights(v, mass)
    variance = _Variance.apply(v) if weights is None else _mean(_peculiar(v, weights) ** 2, weights)
    return variance if mass is None else variance * _cast(mean_mass / BOLTZMANN, v)[..., None]


def stress(v: Tensor, mass: Number | None = None, density: Number = 1.0) -> Tensor:
    """The pressure tensor density·⟨m c cᵀ⟩, pressure included, shape (..., d, d).

    >>> td.stress(torch.tensor([[1.0, 1.0, 0.0], [-1.0, -1.0, 0.0]]))[0]
    tensor([1., 1., 0.])
    """
    mean_mass, weights = _weights(v, mass)
    c = _peculiar(v, weights)
    rows = torch.stack([_mean(c * column, weights) for column in c.split(1, -1)], -2)
    return rows * _mass_density(mean_mass, density, v)[..., None, None]


def heat_flux(v: Tensor, mass: Number | None = None, density: Number = 1.0) -> Tensor:
    """density·⟨m |c|² c⟩/2, shape (..., d).

    >>> td.heat_flux(torch.tensor([[2.0, 0.0, 0.0], [-1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]]))
    tensor([1., 0., 0.])
    """
    mean_mass, weights = _weights(v, mass)
    c = _peculiar(v, weights)
    flux = _mean(c * c.square().sum(-1, keepdim=True), weights) / 2
    return flux * _mass_density(mean_mass, density, v)[..., None]


def moment(v: Tensor, powers: Sequence[int], central: bool = False) -> Tensor:
    """⟨vx^a vy^b vz^c⟩ for `powers` (a, b, c), of v - mean velocity if `central`. Shape (...).

    >>> td.moment(torch.tensor([[1.0, 0.0, 2.0], [3.0, 0.0, 2.0]]), (2, 0, 1))
    tensor(10.)
    """
    checks.states("v", v)
    if not isinstance(powers, Sequence) or len(powers) != v.shape[-1]:
        raise ValueError(
            f"powers must hold an exponent for each of v's {v.shape[-1]} components, such as "
            f"{(2,) + (0,) * (v.shape[-1] - 1)}, got {powers!r}."
        )
    exponents = [checks.whole_number("Each of powers", power, least=0) for power in powers]
    columns = (_peculiar(v, None) if central else v).unbind(-1)
    product = columns[0] ** exponents[0]
    for column, exponent in zip(columns[1:], exponents[1:], strict=True):
        product = product * column**exponent if exponent else product
    return product.mean(-1)


class _Variance(torch.autograd.Function):
    """With one large temporary each way, where autograd makes six: the usual loss, kept cheap."""

    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor) -> Tensor:
        mean = _mean(v, None)
        c = affine(v, torch.ones_like(mean), -mean)
        return _mean(c.mul_(c), None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Tensor:
        (v,) = ctx.saved_tensors
        slope = cotangents[0] * (2 / v.shape[-2])
        return affine(v, slope, -slope * _mean(v, None))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return 2 * _mean(_peculiar(ctx.saved_tensors[0], None) * tangents[0], None)


@eager
def check_mass(mass: Number, particles: tuple[int, ...]) -> Tensor:
    """The mass as a float64 host tensor, once it is known to broadcast to `particles`."""
    checks.POSITIVE.check("mass", mass)
    masses = on_host(mass)
    if not checks.broadcasts_to(masses.shape, particles):
        raise ValueError(
            f"mass has shape {tuple(masses.shape)}, which does not broadcast to the particles' "
            f"{tuple(particles)}. Pass one species' mass, mixture.mass[species] for each "
            "particle's, or shape (..., 1) for each batch member's."
        )
    return masses


def _weights(v: Tensor, mass: Number | None) -> tuple[Tensor, Tensor | None]:
    """The mean mass, and each particle's mass over it (..., N, 1) if they differ."""
    checks.states("v", v)
    masses = torch.atleast_1d(check_mass(1.0 if mass is None else mass, v.shape[:-1]))
    mean = masses.mean(-1)
    return mean, None if masses.shape[-1] == 1 else _cast(masses / mean[..., None], v)[..., None]


def _mean(values: Tensor, weights: Tensor | None) -> Tensor:
    return column_sums(values if weights is None else values * weights) / values.shape[-2]


def _peculiar(v: Tensor, weights: Tensor | None) -> Tensor:
    return v - _mean(v, weights)[..., None, :]


def _mass_density(mean_mass: Tensor, density: Number, v: Tensor) -> Tensor:
    checks.NON_NEGATIVE.check("density", density)
    return _cast(mean_mass * on_host(density), v)


def _cast(constant: Tensor, v: Tensor) -> Tensor:
    return constant.to(v.dtype).to(v.device)
