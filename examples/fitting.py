"""Least squares for a noisy simulation, by the Gauss-Newton steps that `td.error_bars` gives.

result = fit(lambda: simulate(gas), measured, gas.parameters(), error=2.0)
print(result.estimate(gas.diameter))
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import torch_dsmc as td

# In units of each unknown's scale.
LONGEST_STEP = 0.6
SETTLED = 0.03


class Unknown(NamedTuple):
    """A parameter, with a change of it that counts as large, and its limits."""

    tensor: Tensor
    scale: float = 1.0  # suits a logarithm, and a number between 0 and 1
    low: float = -math.inf
    high: float = math.inf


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
) -> td.ErrorBars:
    """Move the unknowns, in place, until `predict()` matches `measured`.

    Args:
        predict, measured, error, rescale: As for `td.error_bars`.
        unknowns: Parameters, or `Unknown`s where they need a scale or limits.
        iterations: At most so many rough steps, before the last one.
        repeats: Runs that the last step averages, and takes the solver's noise from.
        on_iteration: Gets each step's number, and the rms residual before it in units of `error`.
        progress: Show a progress bar.
    """
    listed = [each if isinstance(each, Unknown) else Unknown(each) for each in unknowns]
    tensors, scales = [each.tensor for each in listed], [each.scale for each in listed]
    rows = [each[1:] for each in listed for _ in range(each.tensor.numel())]
    scale, low, high = torch.tensor(rows, dtype=torch.float64).T
    errors = torch.as_tensor(error, dtype=torch.float64).expand(measured.shape)

    def measure(repeats: int) -> tuple[td.ErrorBars, Tensor]:
        """The linear model here, and its step within the limits, in units of `scale`."""
        bars = td.error_bars(
            predict, measured, tensors, error=error, rescale=rescale, scale=scales, repeats=repeats
        )
        here = values_of(tensors)
        is_free = torch.where(bars.step > 0, high - here, here - low) > 1e-6 * scale
        slopes = (bars.jacobian / errors[..., None]).flatten(0, -2) * scale * is_free
        step = damped_step(slopes, ((bars.prediction - measured) / errors).flatten())
        return bars, step.clamp((low - here) / scale, (high - here) / scale)

    with tqdm(total=iterations + 1, desc="Fitting", disable=not progress) as bar:
        step, reversals = torch.zeros_like(scale), 0
        for iteration in range(iterations):
            before = step
            bars, step = measure(repeats=4)
            # A step that undoes much of the last is noise. Going part of the way averages it out.
            reversals += bool(step @ before < -0.5 * before @ before)
            move(listed, scale * step / (1 + reversals))
            if on_iteration:
                misfit = ((bars.prediction - measured) / errors).square().mean().sqrt()
                on_iteration(iteration, float(misfit))
            bar.update()
            if step.abs().max() < SETTLED * (1 + reversals) ** 2:
                break
        bars, step = measure(repeats)
        move(listed, scale * step)
        bar.update(iterations + 1 - bar.n)

    noise_of_one_run = (repeats * bars.solver_covariance.diag()).sqrt() / scale
    if (step.abs() > 3 * SETTLED + 4 * noise_of_one_run).any():
        warnings.warn("The fit has not settled. Raise iterations, or start closer.", stacklevel=2)
    step = scale * step
    return replace(bars, step=step, prediction=bars.prediction + bars.jacobian @ step)


def damped_step(slopes: Tensor, residual: Tensor) -> Tensor:
    """Levenberg's step, no longer than LONGEST_STEP."""
    curvature, downhill = slopes.T @ slopes, -slopes.T @ residual
    damping = 1e-12 * float(curvature.trace()) or 1.0
    while True:
        damped = curvature + damping * torch.eye(len(downhill), dtype=torch.float64)
        step = torch.linalg.solve(damped, downhill)
        if step.abs().max() <= LONGEST_STEP:
            return step
        damping *= 1.5


def values_of(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])


@torch.no_grad()
def move(unknowns: list[Unknown], step: Tensor) -> None:
    parts = step.split([each.tensor.numel() for each in unknowns])
    for (tensor, _, low, high), part in zip(unknowns, parts, strict=True):
        tensor.add_(part.to(tensor).view_as(tensor)).clamp_(low, high)
