"""Maxwell's wall: what it does not reflect leaves as from a gas at the wall's temperature."""

from typing import Any

import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector, dot, times
from ..run.gas import Reader

SHARES: dict[str, tuple[float, float]] = {}


def chances(read: Reader) -> tuple[Tensor, Tensor]:
    accommodation = read("accommodation")
    return accommodation, torch.ones_like(accommodation)


def sample(v: Vector, variance: Scalar, shares: Vector, noise: tuple[Scalar, ...]) -> Vector:
    leaving = (noise[0] * noise[0] + noise[1] * noise[1]).sqrt()
    return times(variance.sqrt(), (leaving, noise[2], noise[3]))


def log_density(v: Vector, outcome: Vector, variance: Tensor, shares: Vector) -> Tensor:
    return log_density_of_all(1, dot(outcome, outcome), variance)


def log_density_of_all(count: Any, squares: Tensor, variance: Tensor) -> Tensor:
    """Summed over so many outcomes, from the sum of their squares."""
    return -squares / (2 * variance) - 2 * count * variance.log()


def is_diffuse(shares: Vector) -> Any:
    return True


def chance_to_forget(v: Vector, outcome: Vector, variance: Tensor, shares: Vector) -> Tensor:
    return torch.ones_like(variance)
