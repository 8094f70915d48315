"""What enters through an open element, from a gas in equilibrium behind it.

`ratio` is that gas's drift into the box over √variance. With z the thermal part of the speed in
that unit, the flux goes as (ratio + z)·exp(-z²/2).
"""

import math

import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector, dot, plus, times
from ..._physics.draws import exponential, gaussian_pair
from ..geometry.surface import Frame, out_of_frame


def candidate_flux(ratio: Scalar) -> Scalar:
    """Candidates for `sample` per area and time, over density·√variance.

    They follow the flux with ratio and z each cut off at 0, which is a Gaussian plus a Rayleigh
    tail. Some are then turned away.
    """
    against = (-ratio).clamp_min(0)
    return ratio.clamp_min(0) + (against * against / -2).exp() / math.sqrt(2 * math.pi)


def sample(
    frame: Frame, drift: Vector, variance: Scalar, uniform: tuple[Scalar, ...]
) -> tuple[Vector, Scalar]:
    """A candidate's velocity from five uniform numbers, and the chance to let it in."""
    spread = variance.sqrt()
    ratio = dot(drift, frame[0]) / spread
    along, against = ratio.clamp_min(0), (-ratio).clamp_min(0)
    tail = (against * against + 2 * exponential(uniform[1])).sqrt()
    in_bulk = uniform[0] * candidate_flux(ratio) < along
    z = gaussian_pair(uniform[1], uniform[2])[0].where(in_bulk, tail)
    thermal = out_of_frame(frame, (z, *gaussian_pair(uniform[3], uniform[4])))
    chance = (ratio + z) / (along + z.clamp_min(0)).clamp_min(1e-30)
    return plus(drift, times(spread, thermal)), chance


def log_maxwellian(count: Tensor, squares: Tensor, variance: Tensor) -> Tensor:
    """Summed over so many velocities, from the sum of their squares less the drift."""
    return -squares / (2 * variance) - 1.5 * count * variance.log()


def log_flux(normal: Vector, drift: Vector, variance: Tensor) -> Tensor:
    """At unit density."""
    spread = variance.sqrt()
    ratio = dot(drift, normal) / spread
    flux = ratio * torch.special.ndtr(ratio) + (-ratio.square() / 2).exp() / math.sqrt(2 * math.pi)
    return (spread * flux).log()
