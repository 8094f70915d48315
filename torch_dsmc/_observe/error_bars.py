"""Error bars of a least-squares fit, with the solver's own noise.

The whole Jacobian would cost a backward pass for each measured value. But p numbers can change only
p combinations of those values. Rough differences pick these, and the adjoint gives their slopes. A
poor pick widens the error bars, and does not bias the result.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import checks
from .._support.checks import Number
from .._support.least_squares import solve_normal_equations
from .._support.physical import as_array
from .differences import moved

# In units of a parameter's scale: the step of the differences, and the longest remaining step over
# which the model counts as linear.
_PROBE, _LINEAR = 0.3, 0.09


class Estimate(NamedTuple):
    value: float
    error: float  # one standard deviation, from the data's errors and the solver's noise
    solver_error: float  # the part that more particles or more repeats would remove

    def __str__(self) -> str:
        return f"{self.value:.5g} +- {self.error:.2g} (solver's noise: {self.solver_error:.2g})"


@dataclass(frozen=True)
class ErrorBars:
    """The result of `error_bars`, in float64 on the CPU. Its p numbers are the parameters in order.

    Attributes:
        step: From the parameters as they were to the best fit, by Gauss and Newton; shape (p,).
        data_covariance, solver_covariance: The two parts of the best fit's covariance, (p, p).
        prediction: At the parameters as they were: a mean over the repeats, shaped as the data.
        jacobian: Of that, shape (..., p).
        scatter: Of the data about the best fit, in units of their errors; near 1 if those are
            right, and 0 if it is lost in the solver's noise.
    """

    step: Tensor
    data_covariance: Tensor
    solver_covariance: Tensor
    prediction: Tensor = field(repr=False)
    jacobian: Tensor = field(repr=False)
    scatter: float
    _parameters: list[Tensor] = field(repr=False)
    _start: Tensor = field(repr=False)
    _reach: Tensor = field(repr=False)  # how far from the best fit the parameters may be

    def estimate(self, quantity: Tensor) -> Estimate:
        """At the best fit, of one number computed from the parameters, such as `gas.diameter`."""
        if not (isinstance(quantity, Tensor) and quantity.requires_grad and quantity.numel() == 1):
            raise ValueError(
                f"quantity must be one number that autograd follows from the parameters, got "
                f"{quantity!r}. Compute it outside no_grad, and pick one entry."
            )
        slope = _gradient(quantity.sum(), self._parameters)
        remaining = self._start + self.step - _flat(self._parameters)
        if not slope.any():
            raise ValueError(
                "quantity does not depend on the fitted parameters. Pass one that does."
            )
        if (remaining.abs() > self._reach).any():
            warnings.warn(
                "The fit has not settled, or a limit holds it: the best fit is still "
                f"{remaining.tolist()} from the parameters, so this estimate is extrapolated. Go "
                "on fitting, and leave a parameter at its limit out of error_bars.",
                stacklevel=2,
            )
        data, solver = (
            float(slope @ each @ slope) for each in (self.data_covariance, self.solver_covariance)
        )
        value = quantity.item() + float(slope @ remaining)
        return Estimate(value, math.sqrt(data + solver), math.sqrt(solver))


def error_bars(
    predict: Callable[[], Tensor],
    measured: Tensor,
    parameters: nn.Module | Tensor | Iterable[Tensor],
    *,
    error: Number | None = None,
    rescale: bool = False,
    scale: Sequence[float] | None = None,
    repeats: int = 12,
) -> ErrorBars:
    """The uncertainty of a few parameters that were fitted so that `predict()` matches `measured`.

    It holds the data's errors and the solver's noise, but not the bias of a time step. For p
    numbers it costs `repeats` + 4p runs and 2p backward passes. The parameters stay as they are.

    Args:
        predict: Runs the simulation with fresh random numbers. Its result is shaped as `measured`.
        measured: The data, whose errors are taken to be independent of each other.
        parameters: What was fitted: tensors that need a gradient, or a module.
        error: The data's standard errors, broadcast to them. By default, their scatter.
        rescale: `error` gives relative sizes only. Take their common factor from the scatter.
        scale: For each parameter, a change that counts as large. By default 1, which suits a
            logarithm; or the number itself, if that is below 0.001 or above 100.
        repeats: The runs whose spread gives the solver's noise, at least 4.

    >>> gas, times = td.PowerLaw(beta=0.0).learn("epsilon"), [0.5, 1.0, 2.0]
    >>> def predict():
    ...     v0 = torch.randn(20_000, 3) * torch.tensor([1.0, 1.0, 0.0])
    ...     return td.temperature(td.dsmc(v0, gas, dt=0.05, times=times))[:, 2]
    >>> bars = td.error_bars(predict, torch.tensor([0.149, 0.265, 0.424]), gas, error=0.005)
    >>> epsilon = bars.estimate(gas.epsilon)
    >>> round(epsilon.value, 1), 0.01 < epsilon.error < 0.03
    (1.0, True)
    """
    repeats = checks.whole_number("repeats", repeats, least=4)
    model = _Model(predict, measured, 1.0 if error is None else error, parameters, scale)
    rescale, spare = rescale or error is None, len(model.measured) - len(model.scale)
    if spare < (1 if rescale else 0):
        raise ValueError(
            f"{len(model.measured)} values cannot fix {len(model.scale)} numbers"
            f"{' and their own error' if rescale else ''}. Fit fewer, or pass more data."
        )

    rounds = 1 if repeats < 8 else 2
    combinations = model.combinations(rounds)
    first, slopes = zip(*(model.linearise(combinations) for _ in range(rounds)), strict=True)
    with torch.no_grad():
        residuals = torch.stack([*first, *(model.residual() for _ in range(repeats - rounds))])
    if (residuals == residuals[0]).all():
        warnings.warn(
            "predict() gave the same result in every run, so the error bars hold none of the "
            "solver's noise. Do not fix its seeds.",
            stacklevel=2,
        )
    jacobian = combinations.T @ torch.stack(slopes).mean(0)
    rank = torch.linalg.matrix_rank(nn.functional.normalize(jacobian, dim=0), rtol=1e-6)
    if rank < len(model.scale):
        raise ValueError("The data do not depend on every parameter separately. Fit fewer of them.")

    # Each repeat proposes a step to the best fit. Their spread is the solver's noise.
    response = solve_normal_equations(jacobian.T @ jacobian, jacobian.T)
    steps = -residuals @ response.T
    # With few repeats the spread is itself uncertain; this is the variance of Student's t.
    noise = torch.atleast_2d(steps.T.cov()) / repeats * (repeats - 1) / (repeats - 3)
    left = residuals + steps @ jacobian.T
    excess = left.mean(0).square().sum() - left.var(0).sum() / repeats
    scatter = math.sqrt(max(float(excess), 0) / max(spare, 1))
    step, units = steps.mean(0) * model.scale, model.scale[:, None] * model.scale
    return ErrorBars(
        step=step,
        data_covariance=response @ response.T * units * (scatter**2 if rescale else 1),
        solver_covariance=noise * units,
        prediction=(model.measured + model.error * residuals.mean(0)).reshape(model.shape),
        jacobian=(model.error[:, None] * jacobian / model.scale).reshape(*model.shape, -1),
        scatter=scatter,
        _parameters=model.parameters,
        _start=_flat(model.parameters),
        _reach=(_LINEAR + 4 * steps.std(0)) * model.scale,
    )


class _Model:
    """Residuals in units of their errors, against one vector of numbers in units of `scale`."""

    def __init__(
        self,
        predict: Callable[[], Tensor],
        measured: Tensor,
        error: Number,
        parameters: Any,
        scale: Sequence[float] | None,
    ) -> None:
        measured, errors = as_array("measured", measured), as_array("error", error)
        checks.FINITE.check("measured", measured)
        checks.POSITIVE.check("error", errors)
        if not checks.broadcasts_to(errors.shape, measured.shape):
            raise ValueError(
                f"error has shape {tuple(errors.shape)}, and measured {tuple(measured.shape)}. "
                "Pass one error, or one for each value."
            )
        self.predict, self.shape = predict, measured.shape
        self.measured, self.error = _flat([measured]), _flat([errors.expand(self.shape)])
        self.parameters = _leaves(parameters)
        self.scale = _scales(self.parameters, scale)

    def residual(self) -> Tensor:
        prediction = self.predict()
        if getattr(prediction, "shape", None) != self.shape or not prediction.isfinite().all():
            raise ValueError(
                f"predict() must return a finite tensor of shape {tuple(self.shape)}, as measured "
                f"is, got {prediction!r}."
            )
        return (prediction.cpu().double().flatten() - self.measured) / self.error

    @torch.enable_grad()
    def linearise(self, combinations: Tensor) -> tuple[Tensor, Tensor]:
        """The residual of one run, and the slopes of its combinations."""
        residual = self.residual()
        if not residual.requires_grad:
            raise ValueError(
                "predict() has no gradient. Compute it from the parameters themselves."
            )
        slopes = [_gradient(row @ residual, self.parameters) for row in combinations]
        return residual.detach(), torch.stack(slopes) * self.scale

    def combinations(self, rounds: int) -> Tensor:
        """Orthonormal rows that span what the numbers can change."""
        if len(self.measured) <= 3 * len(self.scale):  # The whole Jacobian is no dearer.
            return torch.ones_like(self.measured).diag()
        moves = _PROBE * self.scale.diag()
        changes = [self._probe(move, rounds) - self._probe(-move, rounds) for move in moves]
        return torch.linalg.qr(torch.stack(changes, 1)).Q.T

    def _probe(self, move: Tensor, rounds: int) -> Tensor:
        """The mean residual after a move; or without it, if it leaves the model's range."""
        try:
            with moved(self.parameters, move.split([each.numel() for each in self.parameters])):
                return torch.stack([self.residual() for _ in range(rounds)]).mean(0)
        except ValueError:
            if not move.any():
                raise
        return self._probe(0 * move, rounds)


def _leaves(parameters: Any) -> list[Tensor]:
    if isinstance(parameters, nn.Module):
        parameters = [each for each in parameters.parameters() if each.requires_grad]
    leaves = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    if not leaves or not all(
        isinstance(x, Tensor) and x.is_leaf and x.requires_grad for x in leaves
    ):
        raise ValueError(
            f"parameters must be what an optimiser takes, got {leaves!r}. For a learned number, "
            "pass its module or its log_ parameter."
        )
    return leaves


def _scales(parameters: list[Tensor], scale: Sequence[float] | None) -> Tensor:
    if scale is None:
        size = _flat(parameters).abs()
        return size.where((size > 100) | ((size > 0) & (size < 1e-3)), 1)
    given = as_array("scale", scale)
    checks.POSITIVE.check("scale", given)
    if given.shape != (len(parameters),):
        raise ValueError(f"scale must list {len(parameters)} numbers, one a tensor, got {scale!r}.")
    return _flat(size.expand(each.shape) for size, each in zip(given, parameters, strict=True))


def _gradient(value: Tensor, parameters: list[Tensor]) -> Tensor:
    slope = _flat(torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True))
    if not slope.isfinite().all():
        raise ValueError(f"A gradient is not finite: {slope.tolist()}. Check the model near here.")
    return slope


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])
