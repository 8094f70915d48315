"""Kernels made of the user's own functions. Until tabulated, they run on the torch backend."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._physics.law import LawFactory
from .._support.checks import Number, values_of
from .._support.physical import on_host
from .base import Coefficients, Kernel, unit_coefficients
from .function_cells import Functions, integrate
from .function_checks import evaluate, one_number, trial_points
from .laws import RejectionLaw, SeparableLaw
from .tabulation import Tabulation
from .transport import Rates, rates_of_cells, thermal_means
from .user_functions import UserFunctions, transform_level

Bound = Callable[[Tensor], Any] | float


class _FunctionKernel(Kernel):
    _built_in: ClassVar[bool] = False
    _sampler: ClassVar[Any]

    def tabulate(
        self,
        min_speed: float,
        max_speed: float,
        *,
        speeds: int = 128,
        angles: int = 128,
        mass: Number | None = None,
        rtol: float = 0.02,
    ) -> Tabulation:
        """This kernel as a table, which runs on the fused backend, in `Flow` and in a `Mixture`.

        The table is filled anew at every use, so it follows the functions as they train, and all
        that they read gets its gradient. Its `error()` is its largest relative error. Beyond its
        speeds it behaves as a `TabulatedKernel` does. The kernel's `bound` is not used.

        Args:
            min_speed, max_speed: The relative speeds that it spans.
            speeds: How many, evenly spaced in their logarithm.
            angles: Cells of equal θ. Finer ones are added for a peak at 0 or π.
            mass: Of one molecule, in kg. With it all units are SI, as `Mixture` needs.
            rtol: A run warns if `error()` is above this.

        >>> kernel = td.SeparableKernel(lambda speed: speed / (1 + speed**2)).tabulate(0.01, 20.0)
        >>> kernel.error() < 1e-3
        True
        """
        return Tabulation(self, min_speed, max_speed, speeds, angles, mass, rtol)

    def _q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        raise NotImplementedError

    def _on_grid(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        return self._q(*torch.cartesian_prod(speed, cos_theta).T).reshape(len(speed), -1)

    def _functions(self) -> Functions:
        name, is_isotropic = type(self).__name__, getattr(self, "angular", None) is _isotropic
        return Functions(name, self._q, self._on_grid, is_isotropic, self._like().device)

    def _coefficients(self) -> Coefficients:
        return unit_coefficients()

    def _law(self, like: Tensor) -> tuple[LawFactory, tuple[Tensor, ...]]:
        options: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
        some = values_of(like)[..., :64, :].nan_to_num(0, 0, 0)
        typical_speed = float((some.amax(-2) - some.amin(-2)).max()) or 1.0
        pair_speeds = _some_pair_speeds(like)

        def trial() -> Tensor:
            return self._q(*trial_points(typical_speed, torch.zeros((), **options)))

        def make_law(tensors: tuple[Tensor, ...], forward: bool) -> Any:
            zero = torch.zeros((), **options)
            law = self._sampler(self, functions.bind(tensors, forward), zero)
            if forward:
                law.check(*trial_points(typical_speed, zero), torch.tensor(pair_speeds, **options))
            return law

        with torch.autocast(like.device.type, enabled=False):
            functions = UserFunctions(type(self).__name__, trial)
        return make_law, functions.tensors

    def _thermal_means(self, thermal_speed: Tensor) -> Rates:
        def rates(speed: Tensor) -> Rates:
            cells = integrate(self._functions(), np.array(speed.tolist()), angles=256)
            if not transform_level():
                typical = (speed / thermal_speed.detach().mean()).log().abs() < 1
                if (cells.errors()[typical] > 0.02).any():
                    raise ValueError(
                        "The kernel has a peak in angle that is too narrow to integrate. Use "
                        "tabulate() with more angles, and ask the table."
                    )
            return rates_of_cells(*cells)

        return thermal_means(rates, thermal_speed)


class CustomKernel(_FunctionKernel):
    """Any kernel q(|u|, cos θ). The angle is proposed uniformly, and q decides on acceptance.

    Every tensor that `q` reads gets its gradient, in a module or in a closure.

    Args:
        q: The kernel per steradian: a function or module of two tensors of shape (n,), elementwise.
            It must be continuous in its parameters. `backward` calls it again.
        bound: `bound(max_speed)` is at least q, at all angles and all speeds up to `max_speed`,
            which is a tensor without dimensions. A number serves if q is bounded.

    >>> def q(speed, cos_theta):
    ...     return speed * (1 + cos_theta * torch.tanh(speed)) / 50
    >>> kernel = td.CustomKernel(q, bound=lambda max_speed: max_speed / 25)
    >>> td.dsmc(torch.randn(1000, 3), kernel, dt=0.1, steps=2).shape
    torch.Size([1000, 3])
    """

    _sampler: ClassVar[Any] = RejectionLaw

    def __init__(self, q: Callable[[Tensor, Tensor], Tensor], bound: Bound) -> None:
        super().__init__()
        self.q, self.bound = _function("q", q), _bound(bound)

    def _q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        return evaluate("q", self.q, speed, cos_theta)

    def extra_repr(self) -> str:
        return _describe(self, "q", "bound")


class SeparableKernel(_FunctionKernel):
    """q = speed(|u|) · angular(cos θ), per steradian. The angle is drawn by inverse transform.

    So only the speed factor decides on acceptance, which makes this cheaper than a `CustomKernel`.
    Every tensor that the factors read gets its gradient.

    Args:
        speed: A function or module of relative speeds (n,), elementwise.
        angular: The same, of cos θ. It need not be normalised. The default is 1/4π.
        bound: `bound(max_speed)` is at least `speed` up to `max_speed`. By default it is found on
            a grid, which is enough unless `speed` has narrow peaks.

    >>> kernel = td.SeparableKernel(torch.sqrt, lambda cos_theta: torch.exp(cos_theta) / 100)
    >>> td.dsmc(torch.randn(1000, 3), kernel, dt=0.1, steps=2).shape
    torch.Size([1000, 3])
    """

    _sampler: ClassVar[Any] = SeparableLaw

    def __init__(
        self,
        speed: Callable[[Tensor], Tensor],
        angular: Callable[[Tensor], Tensor] | None = None,
        bound: Bound | None = None,
    ) -> None:
        super().__init__()
        self.speed = _function("speed", speed)
        self.angular = _isotropic if angular is None else _function("angular", angular)
        self.bound = None if bound is None else _bound(bound)

    def _q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        return torch.mul(*self._factors(speed, cos_theta))

    def _factors(self, speed: Tensor, cos_theta: Tensor) -> tuple[Tensor, Tensor]:
        return evaluate("speed", self.speed, speed), evaluate("angular", self.angular, cos_theta)

    def _on_grid(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        return torch.outer(*map(on_host, self._factors(speed, cos_theta)))

    def extra_repr(self) -> str:
        return _describe(self, "speed", "angular", "bound")


def _some_pair_speeds(v: Tensor) -> list[float]:
    """The relative speeds of up to 32 pairs. Under vmap, the particles' axis is unknown: none."""
    values = values_of(v)
    if values.shape != v.shape:
        return []
    some = values[..., :: max(v.shape[-2] // 32, 1), :]
    speeds = (some[..., 1:, :] - some[..., :-1, :]).norm(dim=-1).flatten()
    chosen = speeds[:: len(speeds) // 33 + 1][:32].tolist()
    return [speed for speed in chosen if 0 < speed < math.inf]


def _isotropic(cos_theta: Tensor) -> Tensor:
    return torch.full_like(cos_theta, 1 / (4 * math.pi))


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function or an nn.Module, got {value!r}.")
    return value


def _bound(bound: Any) -> Any:
    if callable(bound):
        return bound
    return one_number("bound", bound)


def _describe(kernel: Kernel, *names: str) -> str:
    values = {name: getattr(kernel, name) for name in names if name not in kernel._modules}
    return ", ".join(f"{name}={getattr(v, '__name__', v)}" for name, v in values.items())
