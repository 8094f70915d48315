"""A Gaussian with a temperature for each axis, and a free cloud of particles."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._observe.moments import check_mass
from .._support import checks, columns
from .._support.checks import FINITE, NON_NEGATIVE, POSITIVE, Number, Range
from .._support.eager import eager
from .._support.physical import BOLTZMANN, Physical
from .._support.random import Seed
from .._support.warnings import GradientWarning
from .noise import as_numbers, device_of, is_tracked, normal_particles, require_memory, whiten


class Maxwellian(Physical):
    """A Gaussian gas. `forward(n)` samples n particles, shape (..., n, 3).

    Numbers become the parameters `log_temperature` and `mean`, so the temperature stays positive
    under any optimiser step. A tensor that needs a gradient is used as it is, and gets it.

    Args:
        temperature: One for all axes, or shape (..., 3). Variance, or kelvin if `mass` is given.
        mean: The mean velocity, one number or shape (..., 3).
        mass: In kg. One number, or broadcasting to (..., n).
        moment_matching: Give each sample exactly this mean and covariance, which cuts noise.

    >>> gas = td.Maxwellian(temperature=(1.0, 1.0, 0.5), moment_matching=True)
    >>> td.temperature(gas(1000)).detach().round(decimals=3)
    tensor([1.0000, 1.0000, 0.5000])
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "temperature": NON_NEGATIVE,
        "mean": FINITE,
        "mass": POSITIVE,
    }
    _optional: ClassVar[tuple[str, ...]] = ("mass",)

    def __init__(
        self,
        temperature: Number | Sequence[float],
        mean: Number | Sequence[float] = 0.0,
        mass: Number | None = None,
        *,
        moment_matching: bool = False,
    ) -> None:
        super().__init__()
        device = device_of(temperature, mean)
        temperatures = as_numbers("temperature", temperature, device)
        means = as_numbers("mean", mean, device)
        for name, value in (("temperature", temperatures), ("mean", means)):
            if value.shape[-1:] not in ((), (1,), (3,)):
                raise ValueError(
                    f"{name} must be one number or have shape (..., 3), got {tuple(value.shape)}. "
                    "For one number in each batch member, use shape (..., 1)."
                )
        self.temperature, self.mean = temperatures, means
        if not is_tracked(temperatures):
            self._learn("temperature", temperatures, logarithmic=True)
        if not is_tracked(means):
            means = means.to(torch.promote_types(means.dtype, temperatures.dtype))
            self._learn("mean", means.expand(*means.shape[:-1], 3), logarithmic=False)
        self.mass = mass
        self.moment_matching = moment_matching

    @eager
    def forward(self, n: int, *, seed: Seed = None) -> Tensor:
        """Sample, from torch's global generator unless `seed` is an int or a Generator."""
        n = checks.whole_number("n", n, least=1)
        for name, value, allowed in self._numbers():
            allowed.check(name, value)
        numbers = {"temperature": self.temperature, "mean": self.mean}
        device = device_of(*numbers.values()) or self._like().device
        temperature, mean = torch.broadcast_tensors(
            *(as_numbers(name, value).to(device) for name, value in numbers.items())
        )
        spread = _root(temperature.to(torch.promote_types(temperature.dtype, mean.dtype)))
        spread, shape = spread.expand(*spread.shape[:-1], 3), (*spread.shape[:-1], n)
        # The noise and the result, and a product in each step between them.
        has_masses = isinstance(self.mass, Tensor) and self.mass.shape[-1:] == (n,)
        require_memory(shape, spread, copies=2 + self.moment_matching + 3 * has_masses)
        v = normal_particles(shape, spread, seed)
        if self.moment_matching:
            v = whiten(v)
        if self.mass is not None:
            thermal = (BOLTZMANN / check_mass(self.mass, shape)).sqrt().to(v.dtype).to(v.device)
            if thermal.shape[-1:] == (n,):
                v = v * thermal[..., None]
            else:
                spread = spread * thermal
        if columns.is_large(v) and not v.requires_grad and spread.shape[:-1] == v.shape[:-2]:
            return _Scaled.apply(v, spread, mean.expand_as(spread))
        return torch.addcmul(mean.expand_as(spread)[..., None, :], v, spread[..., None, :])


class _Scaled(torch.autograd.Function):
    """noise·spread + mean, by the quick operations of `columns`."""

    @staticmethod
    def forward(ctx: Any, noise: Tensor, spread: Tensor, mean: Tensor) -> Tensor:
        ctx.save_for_backward(noise)
        ctx.save_for_forward(noise)
        return columns.affine(noise, spread, mean)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        (noise,), (gamma,) = ctx.saved_tensors, cotangents
        return None, columns.column_products(gamma, noise), columns.column_sums(gamma)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return columns.affine(ctx.saved_tensors[0], *tangents[1:])


def _root(temperature: Tensor) -> Tensor:
    if not checks.needs_gradient(temperature) or checks.values_of(temperature).all():
        return temperature.sqrt()
    warnings.warn(
        "temperature is 0 along an axis and needs a gradient, which a sample without spread "
        "cannot estimate; that axis gets 0. Start from a small positive value.",
        GradientWarning,
        stacklevel=2,
    )
    return temperature.where(temperature > 0, 0).sqrt()


class ParticleCloud(nn.Module):
    """Every velocity a parameter. `forward()` returns them all.

    >>> cloud = td.ParticleCloud(torch.randn(500, 3))
    >>> cloud().shape
    torch.Size([500, 3])
    """

    def __init__(self, velocities: Tensor) -> None:
        super().__init__()
        checks.velocities("velocities", velocities)
        FINITE.check("velocities", velocities)
        if not isinstance(velocities, nn.Parameter):
            velocities = nn.Parameter(velocities.detach().clone())
        self.velocities = velocities

    def forward(self, n: int | None = None) -> Tensor:
        """`n` is accepted, as by the other initial conditions, but must be the cloud's size."""
        if n is not None and n != self.velocities.shape[-2]:
            raise ValueError(
                f"n is {n}, but the cloud has {self.velocities.shape[-2]} particles. Leave n out."
            )
        return self.velocities

    def extra_repr(self) -> str:
        return f"shape={tuple(self.velocities.shape)}"
