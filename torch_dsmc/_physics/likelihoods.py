"""The log densities of what `walls` draws, for autograd to turn into scores.

Terms that depend on no number of the wall or reservoir are left out.
"""

import math

import torch
from torch import Tensor

from .collision import Vector, dot, minus, times
from .walls import sliding_variance


def log_reemission(
    v: Vector,
    outcome: Vector,
    inward: Vector,
    drift: Vector,
    variance: Tensor,
    normal: Tensor,
    tangential: Tensor,
) -> Tensor:
    """Of `walls.reemit`. A part that is not spread at all is certain, and adds nothing."""
    approach, leaving = -dot(v, inward), dot(outcome, inward)
    miss = minus(minus(outcome, drift), times(1 - tangential, minus(v, drift)))
    miss = minus(miss, times(dot(miss, inward), inward))
    is_spread = (tangential > 0) & (tangential < 2)
    width = sliding_variance(variance, tangential.where(is_spread, 1))
    sliding = -dot(miss, miss) / (2 * width) - width.log()

    width = normal.where(normal > 0, 1) * variance
    remembered = (1 - normal) * approach.square()
    rice = _log_bessel(remembered * (leaving / width).square())
    rice = rice - (leaving.square() + remembered) / (2 * width) - width.log()
    return sliding * is_spread + rice * (normal > 0)


def _log_bessel(square: Tensor) -> Tensor:
    """log I₀(√square), with a finite slope at 0."""
    small = square < 1e-4
    root = square.where(~small, 1).sqrt()
    return torch.where(
        small, square / 4 - square.square() / 64, torch.special.i0e(root).log() + root
    )


def log_inflow(v: Vector, inward: Vector, drift: Vector, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The log intensity of entering with velocity v, and of entering at all, at unit density."""
    thermal, spread = minus(v, drift), variance.sqrt()
    ratio = dot(drift, inward) / spread
    flux = ratio * torch.special.ndtr(ratio) + (-ratio.square() / 2).exp() / math.sqrt(2 * math.pi)
    return -dot(thermal, thermal) / (2 * variance) - 3 * spread.log(), (spread * flux).log()
