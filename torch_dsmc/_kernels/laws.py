"""How the torch backend samples a kernel that is made of functions: the paper's two algorithms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import NON_NEGATIVE
from .._support.tensors import upload

# Cells of equal θ in a SeparableKernel's table. With more, cos θ would be ±1 in float32.
_ANGLE_CELLS = 2048


class _FunctionLaw:
    """A `Law` whose functions are run through `call`."""

    def __init__(self, kernel: Any, call: Callable[..., Any], zero: Tensor) -> None:
        self._kernel, self._call, self._zero = kernel, call, zero
        self._bounds: dict[float, float] = {}
        self._smooth, self._smooth_up_to = True, 0.0

    def _bound(self, max_speed: float) -> float:
        if max_speed not in self._bounds:
            with torch.no_grad():
                value = self._find_bound(self._zero + max_speed)
            name = f"The kernel's bound at speed {max_speed:.4g}"
            self._bounds[max_speed] = one_number(name, value)
        return self._bounds[max_speed]

    def _find_bound(self, max_speed: Tensor) -> Any:
        bound = self._kernel.bound
        return self._call(bound, max_speed, differentiable=False) if callable(bound) else bound

    def q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        raise NotImplementedError

    def autograd_sees_slope(self, max_speed: float) -> bool:
        """Whether autograd's ∂q/∂speed adds up to q's changes, on a grid up to that speed."""
        if self._smooth_up_to < max_speed and self._smooth:
            self._smooth_up_to = max_speed
            grid = upload(np.geomspace(max_speed / 1000, max_speed, 1025), self._zero)
            speed = grid.repeat(3).requires_grad_()
            cos_theta = upload(np.repeat([-0.83, 0.11, 0.87], len(grid)), grid)
            with torch.enable_grad():
                try:
                    q = self.q(speed, cos_theta)
                    (slope,) = torch.autograd.grad(q.sum(), speed)
                except RuntimeError:  # It leaves torch, or ignores the speed.
                    self._smooth = False
                    return False
            q, slope = (x.detach().view(3, -1) for x in (q, slope))
            missed = (q.diff() - (slope[:, 1:] + slope[:, :-1]) / 2 * grid.diff()).abs()
            self._smooth = bool(missed.nansum() <= 3e-3 * q.nan_to_num(0, 0, 0).amax(1).sum())
        return self._smooth

    @staticmethod
    def _refusal(name: str, value: float, bound: float, where: str) -> ValueError:
        if value > bound and math.isfinite(value):
            problem = f"above its bound {bound:.6g}. Pass a bound that holds up to max_speed."
        else:
            problem = "but it must be finite and not negative. Pass it through softplus or exp."
        return ValueError(f"The kernel's {name} is {value:.6g} at {where}, {problem}")


class RejectionLaw(_FunctionLaw):
    """The paper's Algorithm 1."""

    def majorant(self, max_speed: float) -> float:
        return 4 * math.pi * self._bound(max_speed)

    def cos_theta(self, uniform: Tensor) -> Tensor:
        return 2 * uniform - 1

    def q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        return self._call(evaluate, "q", self._kernel.q, speed, cos_theta)

    def rate(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        return 4 * math.pi * self.q(speed, cos_theta)

    def refuse(self, speed: float, cos_theta: float, rate: float, majorant: float) -> ValueError:
        where = f"speed={speed:.6g}, cos_theta={cos_theta:.6g}"
        return self._refusal("q", rate / (4 * math.pi), majorant / (4 * math.pi), where)


class SeparableLaw(_FunctionLaw):
    """The paper's Algorithm 2, with the angular factor constant on each cell of the table."""

    def __init__(self, kernel: Any, call: Callable[..., Any], zero: Tensor) -> None:
        super().__init__(kernel, call, zero)
        theta = np.linspace(np.pi, 0, 2 * _ANGLE_CELLS + 1)
        edges = np.cos(theta[::2])
        self._middles = upload(np.cos(theta[1::2]), zero)
        self._solid_angles = upload(2 * np.pi * np.diff(edges), zero)
        self._edges = upload(edges, zero)
        with torch.no_grad():
            values = self._angular(self._middles).cpu().numpy().astype(np.float64)
        for cell in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
            where = f"cos_theta={np.cos(theta[1 + 2 * cell]):.6g}"
            raise self._refusal("angular factor", values[cell], np.inf, where)
        masses = np.concatenate([[0], (values * 2 * np.pi * np.diff(edges)).cumsum()])
        self._area = float(masses[-1])  # the paper's A_kappa
        self._cumulative = upload(masses / (self._area or 1), zero)

    def _angular(self, cos_theta: Tensor) -> Tensor:
        return self._call(evaluate, "angular", self._kernel.angular, cos_theta)

    def _speed(self, speed: Tensor) -> Tensor:
        return self._call(evaluate, "speed", self._kernel.speed, speed)

    def _find_bound(self, max_speed: Tensor) -> Any:
        if self._kernel.bound is not None:
            return super()._find_bound(max_speed)
        grid = max_speed * upload(np.r_[1e-9, 1e-8, np.linspace(0, 1, 1025)[1:]], max_speed)
        values = self._speed(grid).nan_to_num(0, 0, 0).cpu().numpy().clip(0)
        if values[0] > 1.05 * values[1:].max():
            raise ValueError(
                f"The kernel's speed factor has no bound as the speed goes to zero: it is "
                f"{values[0]:.3g} at speed={float(grid[0]):.3g}. Cut it off, with clamp_max."
            )
        return float(values.max()) * (1 if (np.diff(values) >= 0).all() else 1.05)

    def majorant(self, max_speed: float) -> float:
        return self._area * self._bound(max_speed)

    def cos_theta(self, uniform: Tensor) -> Tensor:
        cell = torch.searchsorted(self._cumulative, uniform).clamp(1, _ANGLE_CELLS)
        low, high = self._cumulative[cell - 1], self._cumulative[cell]
        within = ((uniform - low) / (high - low)).nan_to_num(0.5).clamp(0, 1)
        return self._edges[cell - 1].lerp(self._edges[cell], within)

    def q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        cell = torch.searchsorted(self._edges, cos_theta).clamp(1, _ANGLE_CELLS)
        return self._speed(speed) * self._angular(self._middles)[cell - 1]

    def rate(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self._area * self._speed(speed)
        return (self._angular(self._middles) * self._solid_angles).sum() * self._speed(speed)

    def refuse(self, speed: float, cos_theta: float, rate: float, majorant: float) -> ValueError:
        where = f"speed={speed:.6g} (cos_theta={cos_theta:.6g})"
        return self._refusal("speed factor", rate / self._area, majorant / self._area, where)


def one_number(name: str, value: Any) -> float:
    if isinstance(value, Tensor | np.ndarray):
        if math.prod(value.shape) != 1:
            raise ValueError(
                f"{name} must be one number, got shape {tuple(value.shape)}. Take the largest."
            )
        value = value.item()
    NON_NEGATIVE.check(name, value)
    return float(value)


def evaluate(name: str, function: Callable[..., Any], *args: Tensor) -> Tensor:
    like = args[0]
    values = function(*(arg.clone() for arg in args))  # It may work in place.
    if not isinstance(values, Tensor):
        if not isinstance(values, int | float):
            raise TypeError(
                f"{name} must return a tensor, got {type(values).__name__}. Write it with torch "
                "operations, so that it can be differentiated."
            )
        return torch.full_like(like, values)
    if values.shape not in (like.shape, (), (1,)):
        raise ValueError(
            f"{name} must return one value for each pair, shape {tuple(like.shape)}, got "
            f"{tuple(values.shape)}. For a network's last dimension, use .squeeze(-1)."
        )
    return values.to(like.dtype).expand(like.shape)
