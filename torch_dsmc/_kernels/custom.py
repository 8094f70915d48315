"""Kernels made of the user's own functions. They run on the torch backend."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._physics.law import LawFactory
from .._support.checks import values_of
from .base import Kernel
from .function_checks import evaluate
from .laws import RejectionLaw, SeparableLaw, one_number
from .user_functions import UserFunctions

Bound = Callable[[Tensor], Any] | float


class CustomKernel(Kernel):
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

    _built_in: ClassVar[bool] = False

    def __init__(self, q: Callable[[Tensor, Tensor], Tensor], bound: Bound) -> None:
        super().__init__()
        self.q, self.bound = _function("q", q), _bound(bound)

    def _law(self, like: Tensor) -> tuple[LawFactory, tuple[Tensor, ...]]:
        return _law_factory(self, RejectionLaw, partial(evaluate, "q", self.q), like)

    def extra_repr(self) -> str:
        return _describe(self, "q", "bound")


class SeparableKernel(Kernel):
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

    _built_in: ClassVar[bool] = False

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

    def _law(self, like: Tensor) -> tuple[LawFactory, tuple[Tensor, ...]]:
        def q(speed: Tensor, cos_theta: Tensor) -> Tensor:
            return evaluate("speed", self.speed, speed) * evaluate(
                "angular", self.angular, cos_theta
            )

        return _law_factory(self, SeparableLaw, q, like)

    def extra_repr(self) -> str:
        return _describe(self, "speed", "angular", "bound")


def _law_factory(
    kernel: Any, law: Callable[..., Any], q: Callable[[Tensor, Tensor], Tensor], like: Tensor
) -> tuple[LawFactory, tuple[Tensor, ...]]:
    options: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
    some = values_of(like)[..., :64, :].nan_to_num(0, 0, 0)
    typical_speed = float((some.amax(-2) - some.amin(-2)).max()) or 1.0

    pair_speeds = _some_pair_speeds(like)

    def points() -> tuple[Tensor, Tensor]:
        ranks = torch.arange(1, 33, **options)
        # Not round numbers, at which a law may jump.
        return typical_speed / 32.0137 * ranks, (2.4 * ranks).cos()

    def make_law(tensors: tuple[Tensor, ...], forward: bool) -> Any:
        made = law(kernel, functions.bind(tensors, forward), torch.zeros((), **options))
        if forward:
            made.check(*points(), torch.tensor(pair_speeds, **options))
        return made

    with torch.autocast(like.device.type, enabled=False):
        functions = UserFunctions(type(kernel).__name__, lambda: q(*points()))
    return make_law, functions.tensors


def _some_pair_speeds(v: Tensor) -> list[float]:
    """Up to 32, from all over the gases. None under vmap, which hides what the axes are."""
    values = values_of(v)
    if values.shape != v.shape:
        return []
    some = values[..., :: max(v.shape[-2] // 32, 1), :]
    speeds = (some[..., 1:, :] - some[..., :-1, :]).norm(dim=-1).flatten()
    return [x for x in speeds[:: len(speeds) // 33 + 1].tolist()[:32] if 0 < x < math.inf]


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
