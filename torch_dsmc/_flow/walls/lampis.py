"""Cercignani and Lampis's wall, which remembers part of the arriving velocity."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector
from ..._support import checks
from ..._support.warnings import GradientWarning
from ..run.gas import Reader

SHARES = {"normal": (0.0, math.inf), "tangential": (0.0, 2.0)}


def chances(read: Reader) -> tuple[Tensor, Tensor]:
    normal, tangential = (read(name).detach() for name in SHARES)
    if read.tracks("velocity") and (checks.values_of(tangential) == 2).any():
        raise ValueError(
            f"{read.label}.velocity needs a gradient, but at tangential=2 it changes no "
            "probability. Keep tangential below 2, or take differences."
        )
    is_mirror = (normal == 0) & (tangential == 0)
    if any(map(read.tracks, SHARES)) and read.leaves_a_mode_to_default(is_mirror):
        warnings.warn(
            f"{read.label} is a mirror, which keeps internal energy, while any larger normal or "
            "tangential accommodates it fully. Their gradient leaves out that jump. Set "
            "rotational_accommodation and vibrational_accommodation.",
            GradientWarning,
            stacklevel=2,
        )
    return torch.ones_like(normal), (~is_mirror).to(normal.dtype)


def sample(v: Vector, variance: Scalar, shares: Vector, noise: tuple[Scalar, ...]) -> Vector:
    normal, tangential = shares[0], shares[1]
    # The normal speed is the length of a vector in a plane, which forgets like the sliding part.
    spread = (normal * variance).sqrt()
    p, q = (1 - normal).sqrt() * v[0] + spread * noise[0], spread * noise[1]
    kept, jitter = 1 - tangential, _sliding_variance(variance, tangential).sqrt()
    return (p * p + q * q).sqrt(), kept * v[1] + jitter * noise[2], kept * v[2] + jitter * noise[3]


def log_density(v: Vector, outcome: Vector, variance: Tensor, shares: Vector) -> Tensor:
    """A part that is not spread at all is certain, and adds nothing."""
    normal, tangential = shares[0], shares[1]
    is_spread = (tangential > 0) & (tangential < 2)
    width = _sliding_variance(variance, tangential.where(is_spread, 1))
    sliding = -_sliding_square(outcome, tangential - 1, v) / (2 * width) - width.log()

    width = normal.where(normal > 0, 1) * variance
    remembered, leaving = (1 - normal) * v[0].square(), outcome[0]
    rice = _log_bessel(remembered * (leaving / width).square())
    rice = rice - (leaving.square() + remembered) / (2 * width) - width.log()
    return sliding * is_spread + rice * (normal > 0)


def is_diffuse(shares: Vector) -> Any:
    return (shares[0] == 1) & (shares[1] == 1)


def chance_to_forget(v: Vector, outcome: Vector, variance: Tensor, shares: Vector) -> Tensor:
    """For every v, the law holds a multiple of one narrower diffuse law (Nummelin's splitting).

    Its variances are normal·variance across the wall, and (1 - |1 - tangential|)·variance along it.
    """
    normal, tangential = shares[0], shares[1]
    kept, width = 1 - tangential, _sliding_variance(variance, tangential)
    sliding = kept.abs() * _sliding_square(outcome, kept.sign(), v) / (2 * width)
    overlap = v[0] * outcome[0] / (normal * variance)
    chance = (-sliding - _log_bessel((1 - normal) * overlap.square())).exp()
    return chance.where((normal > 0) & (kept.abs() < 1), 0)


def _sliding_variance(variance: Scalar, tangential: Scalar) -> Scalar:
    return tangential * (2 - tangential) * variance


def _sliding_square(outcome: Vector, factor: Tensor, v: Vector) -> Tensor:
    """Of the part of outcome + factor·v along the wall."""
    return (outcome[1] + factor * v[1]).square() + (outcome[2] + factor * v[2]).square()


def _log_bessel(square: Tensor) -> Tensor:
    """log I₀(√square), with a finite slope at 0."""
    small = square < 1e-4
    root = square.where(~small, 1).sqrt()
    return torch.where(
        small, square / 4 - square.square() / 64, torch.special.i0e(root).log() + root
    )
