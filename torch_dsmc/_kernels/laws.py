"""How the torch backend samples a kernel made of functions: the paper's Algorithms 1 and 3."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Law
from .._support.tensors import upload
from .angular_cells import cell_edges, integral_errors, middles, without_finest
from .function_checks import bad_value, check_function, evaluate, one_number

# Of a SeparableKernel's table of angles; see `cell_edges`.
_ANGLE_CELLS, _ANGLE_RATIO = 2048, 1.06


class _FunctionLaw(Law):
    """Its functions are run through `call`."""

    _area = 4 * math.pi  # the majorant over the bound

    def __init__(self, kernel: Any, call: Callable[..., Any], zero: Tensor) -> None:
        self._kernel, self._call, self._zero = kernel, call, zero
        self._majorants: dict[float, float] = {}  # by the largest speed
        self._smooth, self._smooth_up_to = True, 0.0  # the last answer of `autograd_sees_slope`
        self._sample = np.zeros((0, 3))  # of speed, cos θ and rate

    def check(self, speed: Tensor, cos_theta: Tensor, pair_speeds: Tensor) -> None:
        """Look for mistakes at trial points, and keep the rates of some of the gas's own pairs.

        `majorant` compares those with the bound. Else a bound of 0 would never be found wrong,
        because no pair would be drawn.
        """
        self._check_functions(speed, cos_theta)
        if len(pair_speeds):
            cosines = cos_theta[: len(pair_speeds)]
            with torch.no_grad():
                table = torch.stack([pair_speeds, cosines, self.rate(pair_speeds, cosines)], 1)
            self._sample = table.cpu().numpy()

    def majorant(self, max_speed: float) -> float:
        if max_speed not in self._majorants:
            majorant = self._majorants[max_speed] = self._area * self._bound(max_speed)
            speed, _, rate = self._sample.T
            is_above = (rate > 1.001 * majorant) & (speed <= max_speed)
            is_wrong = ~(np.isfinite(rate) & (rate >= 0)) | is_above
            if is_wrong.any():
                speed, cos_theta, rate = self._sample[is_wrong.argmax()].tolist()
                raise self.refuse(speed, cos_theta, rate, majorant)
        return self._majorants[max_speed]

    def _bound(self, max_speed: float) -> float:
        with torch.no_grad():
            value = self._find_bound(self._zero + max_speed)
        return one_number(f"The kernel's bound at speed {max_speed:.4g}", value)

    def _find_bound(self, max_speed: Tensor) -> Any:
        bound = self._kernel.bound
        return self._call(bound, max_speed, differentiable=False) if callable(bound) else bound

    def _check_functions(self, speed: Tensor, cos_theta: Tensor) -> None:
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

    def _refusal(self, name: str, value: float, bound: float, where: str) -> ValueError:
        if not (value > bound and math.isfinite(value)):
            return bad_value(name, value, where, self._zero.dtype)
        return ValueError(
            f"The kernel's {name} is {value:.6g} at {where}, above its bound {bound:.6g}. Pass a "
            "bound that holds up to max_speed."
        )


class RejectionLaw(_FunctionLaw):
    """The paper's Algorithm 1."""

    def _check_functions(self, speed: Tensor, cos_theta: Tensor) -> None:
        check_function("q", self.q, speed, cos_theta)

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
    """The paper's Algorithm 3 for a kernel (8), with the angular factor constant on each cell."""

    def __init__(self, kernel: Any, call: Callable[..., Any], zero: Tensor) -> None:
        super().__init__(kernel, call, zero)
        edges = cell_edges(zero.dtype, _ANGLE_CELLS, _ANGLE_RATIO)
        values = self._angular_on_host(middles(edges))
        if not np.isfinite(values).all():  # A formula may round to 0/0 this close to an end.
            edges = without_finest(edges, 1e-6, 1e-6)
            values = self._angular_on_host(middles(edges))
        if (is_wrong := ~(np.isfinite(values) & (values >= 0))).any():
            cell = is_wrong.argmax()
            where = f"cos_theta={middles(edges)[cell]:.6g}"
            raise self._refusal("angular factor", values[cell], np.inf, where)
        self._table = edges, values
        self._edges, self._middles = upload(edges, zero), upload(middles(edges), zero)
        self._solid_angles = upload(2 * np.pi * np.diff(edges), zero)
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
        found = self._speed(grid).cpu().numpy()
        values = np.nan_to_num(found, posinf=0, neginf=0).clip(0)
        if not values.any() and (found[2:] != 0).all():  # It is negative or not finite everywhere.
            raise self._refusal("speed factor", found[-1], np.inf, f"speed={float(max_speed):.6g}")
        if values[0] > 1.05 * values[1:].max():
            raise ValueError(
                f"The kernel's speed factor has no bound as the speed goes to zero: it is "
                f"{values[0]:.3g} at speed={float(grid[0]):.3g}. Cut it off, with clamp_max."
            )
        is_rising = (np.diff(values) >= 0).all()  # If not, a peak may lie between two points.
        return float(values.max()) * (1 if is_rising else 1.05)

    def _check_functions(self, speed: Tensor, cos_theta: Tensor) -> None:
        check_function("speed factor", self._speed, speed)
        check_function("angular factor", self._angular, cos_theta)
        edges, values = self._table
        errors, widths = integral_errors(edges, values), np.diff(edges)
        at_ends = np.nan_to_num(self._angular_on_host(edges[[0, -1]]), posinf=0)
        # A peak at cos θ = ±1 may be narrower than half of the cell there, and miss its middle.
        for end, inward in ((0, 1), (-1, -2)):
            if at_ends[end] > 100 * values[end] and values[end] <= 1.1 * values[inward]:
                errors[end] += at_ends[end] * widths[end]
        if errors.sum() > 0.01 * (values * widths).sum():
            remedy = "Use tabulate(), whose angles can be finer, or a TabulatedKernel"
            if self._zero.dtype == torch.float32:
                remedy += ", or float64 velocities"
            raise ValueError(
                f"The kernel's angular factor has a peak at cos_theta="
                f"{middles(edges)[errors.argmax()]:.6g} that is too narrow to integrate in "
                f"{self._zero.dtype}. {remedy}. If its integral is infinite, cut it off."
            )

    def _angular_on_host(self, cos_theta: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._angular(upload(cos_theta, self._zero)).cpu().numpy().astype(np.float64)

    def cos_theta(self, uniform: Tensor) -> Tensor:
        cell = torch.searchsorted(self._cumulative, uniform).clamp(1, len(self._middles))
        low, high = self._cumulative[cell - 1], self._cumulative[cell]
        within = ((uniform - low) / (high - low)).nan_to_num(0.5).clamp(0, 1)
        return self._edges[cell - 1].lerp(self._edges[cell], within)

    def q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        cell = torch.searchsorted(self._edges, cos_theta).clamp(1, len(self._middles))
        return self._speed(speed) * self._angular(self._middles)[cell - 1]

    def rate(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self._area * self._speed(speed)
        return (self._angular(self._middles) * self._solid_angles).sum() * self._speed(speed)

    def refuse(self, speed: float, cos_theta: float, rate: float, majorant: float) -> ValueError:
        where = f"speed={speed:.6g} (cos_theta={cos_theta:.6g})"
        area = self._area or 1
        return self._refusal("speed factor", rate / area, majorant / area, where)
