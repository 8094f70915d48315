"""Call a kernel's function, and catch the mistakes that would give wrong values in silence."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import NON_NEGATIVE, Range

# Differences below this share of the values are rounding, or a slowly changing state.
_TOLERANCE = 3e-3

FLOAT32_HINT = (
    "In float32, products of SI constants such as hbar**2 or mass**2 are 0: combine them as Python "
    "floats first, or use float64 velocities."
)


def evaluate(name: str, function: Callable[..., Any], *args: Tensor) -> Tensor:
    like = args[0]
    # The function may take derivatives of its own, and may change its arguments in place.
    with torch.enable_grad():
        values = function(*(arg.clone() for arg in args))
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
    values = values if torch.is_grad_enabled() else values.detach()
    return values.to(like.dtype).expand(like.shape)


def one_number(name: str, value: Any, allowed: Range = NON_NEGATIVE) -> float:
    if isinstance(value, Tensor | np.ndarray):
        if math.prod(value.shape) != 1:
            raise ValueError(f"{name} must be one number, got shape {tuple(value.shape)}.")
        value = value.item()
    allowed.check(name, value)
    return float(value)


def trial_points(top_speed: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """32 speeds and cosines. They are not round numbers, at which a law may jump."""
    ranks = torch.arange(1, 33, dtype=like.dtype, device=like.device)
    return top_speed / 32.0137 * ranks, (2.4 * ranks).cos()


def check_function(name: str, function: Callable[..., Tensor], *args: Tensor) -> None:
    """Raise if the function is not elementwise, or if it loses its accuracy in float32."""

    def values_at(*args: Tensor) -> Tensor:
        with torch.random.fork_rng(devices=[]), torch.no_grad():  # Dropout draws the same mask.
            return function(*args).cpu().double()

    values = values_at(*args)
    # Every third point is kept and the others are replaced, which must not change its value.
    is_kept = torch.arange(len(values), device=args[0].device) % 3 == 2
    among_others = values_at(*(arg.where(is_kept, arg[len(arg) // 4]) for arg in args))
    change = _difference(among_others[2::3], values[2::3])
    if change > _TOLERANCE and change > 10 * _difference(values_at(*args), values):
        raise ValueError(
            f"The kernel's {name} is not elementwise: its value for one pair changed by "
            f"{change:.1%} with the other pairs in the call. Call .eval() on BatchNorm, and scale "
            "by fixed numbers, not by a mean or a maximum."
        )
    if args[0].dtype == torch.float64 or not values.isfinite().all():
        return
    try:
        exact = values_at(*(arg.double() for arg in args))
    except Exception:  # Its own tensors, or the device, are bound to float32.
        return
    change = _difference(values, exact)
    if change > 0.01 and change > 10 * _difference(values_at(*args), values):
        raise ValueError(
            f"The kernel's {name} is off by {change:.0%} in float32, against float64. "
            + FLOAT32_HINT
        )


def bad_value(name: str, value: float, where: str, dtype: torch.dtype) -> ValueError:
    remedy = "Pass it through softplus or exp."
    if not value < 0:
        remedy = FLOAT32_HINT if dtype == torch.float32 else "Look for 0/0 or an overflow."
    return ValueError(
        f"The kernel's {name} is {value:.6g} at {where}, but it must be finite and not negative. "
        + remedy
    )


def _difference(found: Tensor, expected: Tensor) -> float:
    found, expected = found.nan_to_num(0, 0, 0), expected.nan_to_num(0, 0, 0)
    size = max(float(found.abs().sum()), float(expected.abs().sum()))
    return float((found - expected).abs().sum()) / size if size > 1e-37 else 0.0
