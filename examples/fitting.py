"""Least squares for a noisy simulation, with error bars that include the simulation's own noise.

    result = fit(lambda: simulate(gas), measured, gas.parameters(), error=2.0)
    print(result.estimate(gas.diameter))

It takes Gauss-Newton steps. The whole Jacobian would cost a backward pass for each measured value,
but a fit of p numbers needs only p combinations of the residuals: those that the numbers can
change. Rough differences pick these, and the adjoint gives their slopes. A poor pick widens the
error bars, and does not bias the result.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

# In units of each unknown's scale.
LONGEST_STEP = 0.6
SETTLED = 0.03
PROBE = 0.3


class Unknown(NamedTuple):
    """A parameter, with a change of it that counts as large, and its limits."""

    tensor: Tensor
    scale: float = 1.0  # suits a logarithm, and a number between 0 and 1
    low: float = -math.inf
    high: float = math.inf


class Estimate(NamedTuple):
    value: float
    error: float  # one standard deviation, from the data's errors and the solver's noise
    solver_error: float  # the part that more particles or more repeats would remove

    def __str__(self) -> str:
        return f"{self.value:.5g} +- {self.error:.2g} (solver's noise: {self.solver_error:.2g})"


@dataclass
class Fit:
    """Covariances are of the parameters, flattened and in order."""

    parameters: list[Tensor]
    data_covariance: Tensor
    solver_covariance: Tensor
    prediction: Tensor  # at the optimum, as a mean over the repeats
    scatter: float  # of the data about it, in units of `error`; 0 if lost in the solver's noise

    def estimate(self, quantity: Tensor) -> Estimate:
        """Of any one number that is computed from the parameters, such as `gas.diameter`."""
        slope = _gradient(quantity, self.parameters)
        data, solver = (
            float(slope @ covariance @ slope)
            for covariance in (self.data_covariance, self.solver_covariance)
        )
        return Estimate(quantity.item(), math.sqrt(data + solver), math.sqrt(solver))


def fit(
    predict: Callable[[], Tensor],
    measured: Tensor,
    unknowns: Iterable[Tensor | Unknown],
    *,
    error: Tensor | float,
    rescale: bool = False,
    iterations: int = 8,
    repeats: int = 12,
    on_iteration: Callable[[int, float], None] | None = None,
    progress: bool = True,
) -> Fit:
    """Move the unknowns, in place, until `predict()` matches `measured`.

    An iteration costs up to 2p + 1 runs and p backward passes; the error bars, `repeats` runs more.

    Args:
        predict: Runs the simulation with fresh random numbers. Its result is shaped as `measured`.
        measured: The data, whose errors are taken to be independent of each other.
        unknowns: Parameters, or `Unknown`s where they need a scale or limits.
        error: The data's standard errors: one number, or one for each value.
        rescale: `error` gives relative sizes only. Take their common factor from the scatter.
        iterations: At most so many steps, before the last one.
        repeats: Runs that the last step averages, and takes the solver's noise from; at least 4.
        on_iteration: Gets each step's number, and the rms residual before it in units of `error`.
        progress: Show a progress bar.
    """
    problem = _Problem(predict, measured, unknowns, error)
    spare = measured.numel() - len(problem.scale)
    if repeats < 4:
        raise ValueError(f"repeats must be at least 4, got {repeats}.")
    if spare < (1 if rescale else 0):
        raise ValueError(f"{measured.numel()} values cannot fix {len(problem.scale)} unknowns.")

    with tqdm(total=iterations + 1, desc="Fitting", disable=not progress) as bar:
        step, reversals = torch.zeros_like(problem.scale), 0
        for iteration in range(iterations):
            combinations = problem.combinations()
            residual, slopes = problem.linearise(combinations)
            step, before = _damped_step(problem, slopes, combinations @ residual), step
            # A step that undoes much of the last is noise. Going part of the way averages it out.
            reversals += bool(step @ before < -0.5 * before @ before)
            problem.move(step / (1 + reversals))
            if on_iteration:
                on_iteration(iteration, float(residual.square().mean().sqrt()))
            bar.update()
            if step.abs().max() < SETTLED * (1 + reversals) ** 2:
                break
        combinations = problem.combinations(rounds=2)
        first = [problem.linearise(combinations) for _ in range(2)]
        with torch.no_grad():
            others = [problem.residual() for _ in range(repeats - len(first))]
        bar.update(iterations + 1 - bar.n)

    # Each repeat proposes a last step. Their mean is taken, and their spread is the solver's noise.
    residuals = torch.stack([residual for residual, _ in first] + others)
    slopes = torch.stack([slopes for _, slopes in first]).mean(0)
    if torch.linalg.matrix_rank(slopes) < len(problem.scale):
        raise ValueError("The data do not depend on every unknown separately. Fit fewer of them.")
    response = torch.linalg.pinv(slopes) @ combinations
    steps = -residuals @ response.T
    # With few repeats the spread is itself uncertain; this is the variance of Student's t.
    solver_covariance = torch.atleast_2d(steps.T.cov()) / repeats * (repeats - 1) / (repeats - 3)
    step = problem.move(_damped_step(problem, slopes, combinations @ residuals.mean(0)))
    if (step.abs() > 3 * SETTLED + 4 * steps.std(0)).any():
        warnings.warn("The fit has not settled. Raise iterations, or start closer.", stacklevel=2)

    left = residuals + (steps - steps.mean(0) + step) @ slopes.T @ combinations
    excess = left.mean(0).square().sum() - left.var(0).sum() / repeats
    scatter = math.sqrt(max(float(excess), 0) / max(spare, 1))
    units = problem.scale[:, None] * problem.scale
    return Fit(
        problem.parameters,
        response @ response.T * units * (scatter**2 if rescale else 1),
        solver_covariance * units,
        (problem.measured + problem.error * left.mean(0)).reshape(measured.shape),
        scatter,
    )


class _Problem:
    """Residuals in units of their errors, against one vector of unknowns in units of `scale`."""

    def __init__(
        self,
        predict: Callable[[], Tensor],
        measured: Tensor,
        unknowns: Iterable[Tensor | Unknown],
        error: Tensor | float,
    ) -> None:
        listed = [each if isinstance(each, Unknown) else Unknown(each) for each in unknowns]
        self.predict, self.shape, self.measured = predict, measured.shape, _flat([measured])
        self.error = _flat([torch.as_tensor(error, dtype=torch.float64).expand(self.shape)])
        if not (self.error > 0).all():
            raise ValueError(f"error must be above 0, got {self.error.min():g}.")
        self.parameters = [each.tensor for each in listed]
        rows = [each[1:] for each in listed for _ in range(each.tensor.numel())]
        self.scale, self.low, self.high = torch.tensor(rows, dtype=torch.float64).T

    def residual(self) -> Tensor:
        prediction = self.predict()
        if prediction.shape != self.shape or not prediction.isfinite().all():
            raise ValueError(f"predict() must be finite, of shape {self.shape}, got {prediction}.")
        return (prediction.cpu().double().flatten() - self.measured) / self.error

    def linearise(self, combinations: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.residual()
        slopes = [_gradient(row @ residual, self.parameters) for row in combinations]
        return residual.detach(), torch.stack(slopes) * self.scale

    @torch.no_grad()
    def combinations(self, rounds: int = 1) -> Tensor:
        """Orthonormal rows that span what the unknowns can change."""
        count, here = len(self.scale), _flat(self.parameters)
        if len(self.measured) <= 3 * count:  # The whole Jacobian is no dearer.
            return torch.eye(len(self.measured), dtype=torch.float64)

        def probe(step: Tensor) -> Tensor:
            self.move(step)
            residual = torch.stack([self.residual() for _ in range(rounds)]).mean(0)
            self._assign(here)
            return residual

        changes = [probe(step) - probe(-step) for step in PROBE * torch.eye(count)]
        return torch.linalg.qr(torch.stack(changes, 1)).Q.T

    def move(self, step: Tensor) -> Tensor:
        """Go as far as the limits allow, and return that step."""
        here = _flat(self.parameters)
        there = (here + step * self.scale).clamp(self.low, self.high)
        self._assign(there)
        return (there - here) / self.scale

    def is_blocked(self, step: Tensor) -> Tensor:
        here = _flat(self.parameters)
        room = torch.where(step > 0, self.high - here, here - self.low)
        return room < 1e-6 * self.scale

    @torch.no_grad()
    def _assign(self, values: Tensor) -> None:
        sizes = [parameter.numel() for parameter in self.parameters]
        for parameter, part in zip(self.parameters, values.split(sizes), strict=True):
            parameter.copy_(part.reshape(parameter.shape))


def _damped_step(problem: _Problem, slopes: Tensor, residual: Tensor) -> Tensor:
    """Levenberg's step, no longer than LONGEST_STEP. An unknown that presses on a limit stays."""
    slopes = slopes * ~problem.is_blocked(-torch.linalg.pinv(slopes) @ residual)
    curvature, downhill = slopes.T @ slopes, -slopes.T @ residual
    damping = 1e-12 * float(curvature.trace()) or 1.0
    while True:
        damped = curvature + damping * torch.eye(len(downhill), dtype=torch.float64)
        step = torch.linalg.solve(damped, downhill)
        if step.abs().max() <= LONGEST_STEP:
            return step
        damping *= 1.5


def _gradient(value: Tensor, parameters: list[Tensor]) -> Tensor:
    slope = _flat(torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True))
    if not slope.isfinite().all():
        raise ValueError(f"A gradient is not finite: {slope}.")
    return slope


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])
