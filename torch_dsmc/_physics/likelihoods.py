"""The log densities of what `walls` draws, for autograd to turn into scores.

Terms that depend on no number of the wall or reservoir are left out.
"""

import math

import torch
from torch import Tensor

from .collision import Vector, dot, minus, plus, times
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


def chance_of_fresh_start(
    v: Vector,
    outcome: Vector,
    inward: Vector,
    drift: Vector,
    variance: Tensor,
    normal: Tensor,
    tangential: Tensor,
) -> Tensor:
    """That the outcome of `walls.reemit` came from the part of its law that owes nothing to v.

    For every v, that law holds a multiple of one narrower diffuse law (Nummelin's splitting): with
    the variances normal·variance across the wall and (1 - |1 - tangential|)·variance along it.
    """
    kept = 1 - tangential
    miss = plus(minus(outcome, drift), times(kept.sign(), minus(v, drift)))
    miss = minus(miss, times(dot(miss, inward), inward))
    sliding = kept.abs() * dot(miss, miss) / (2 * sliding_variance(variance, tangential))
    overlap = dot(v, inward) * dot(outcome, inward) / (normal * variance)
    chance = (-sliding - _log_bessel((1 - normal) * overlap.square())).exp()
    return chance.where((normal > 0) & (kept.abs() < 1), 0)


def _log_bessel(square: Tensor) -> Tensor:
    """log I₀(√square), with a finite slope at 0."""
    small = square < 1e-4
    root = square.where(~small, 1).sqrt()
    return torch.where(
        small, square / 4 - square.square() / 64, torch.special.i0e(root).log() + root
    )


def log_maxwellian(
    count: Tensor, momentum: Vector, kinetic: Tensor, drift: Vector, variance: Tensor
) -> Tensor:
    """The sum of a Maxwellian's log density over particles, from their sums of 1, v and |v|²/2."""
    thermal = kinetic - dot(drift, momentum) + count * dot(drift, drift) / 2
    return -thermal / variance - 1.5 * count * variance.log()


def log_flux(inward: Vector, drift: Vector, variance: Tensor) -> Tensor:
    """Through a face, of a Maxwellian with unit density."""
    spread = variance.sqrt()
    ratio = dot(drift, inward) / spread
    flux = ratio * torch.special.ndtr(ratio) + (-ratio.square() / 2).exp() / math.sqrt(2 * math.pi)
    return (spread * flux).log()
