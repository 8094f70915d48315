"""What leaves a wall or enters through an open face. Both backends run this very code.

`inward` is the face's unit normal into the gas, along an axis. `variance` is kT/m, of the wall or
of the reservoir, and `drift` its velocity. `likelihoods` has the densities of these draws.
"""

import math

from .collision import Scalar, Vector, dot, minus, plus, times
from .draws import exponential, gaussian_pair


def reflect(v: Vector, inward: Vector) -> Vector:
    """The specular hit."""
    return minus(v, times(2 * dot(v, inward), inward))


def reemit(
    v: Vector,
    inward: Vector,
    drift: Vector,
    variance: Scalar,
    normal: Scalar,
    tangential: Scalar,
    noise: tuple[Scalar, Scalar, Scalar, Scalar],
) -> Vector:
    """Cercignani and Lampis's hit, from standard normal `noise`. At 1 and 1 it is diffuse."""
    relative = minus(v, drift)
    approach = dot(relative, inward)
    sliding = times(1 - tangential, minus(relative, times(approach, inward)))
    jitter = times(sliding_variance(variance, tangential).sqrt(), across(inward, noise[:2]))
    # The normal speed is the length of a vector in a plane, which forgets like the sliding part.
    spread = (normal * variance).sqrt()
    p, q = (1 - normal).sqrt() * approach + spread * noise[2], spread * noise[3]
    return plus(plus(drift, plus(sliding, jitter)), times((p * p + q * q).sqrt(), inward))


def sliding_variance(variance: Scalar, tangential: Scalar) -> Scalar:
    return tangential * (2 - tangential) * variance


def across(inward: Vector, parts: tuple[Scalar, Scalar]) -> Vector:
    """The vector in the face's plane with these two components."""
    x, y, z = inward
    return plus(times(parts[0], (z, x, y)), times(parts[1], (y, z, x)))


def candidate_flux(ratio: Scalar) -> Scalar:
    """Candidates for `enter` per area and time, over density·√variance.

    `ratio` is the drift along `inward` over √variance. With z the thermal part of the speed in
    that unit, the flux goes as (ratio + z)·exp(-z²/2). Candidates follow the same with ratio and z
    each cut off at 0, which is a Gaussian plus a Rayleigh tail, and some are then turned away.
    """
    against = (-ratio).clamp_min(0)
    return ratio.clamp_min(0) + (against * against / -2).exp() / math.sqrt(2 * math.pi)


def enter(
    inward: Vector,
    drift: Vector,
    variance: Scalar,
    uniform: tuple[Scalar, Scalar, Scalar, Scalar, Scalar],
) -> tuple[Vector, Scalar]:
    """A candidate from a reservoir, and the chance to let it in."""
    spread = variance.sqrt()
    ratio = dot(drift, inward) / spread
    along, against = ratio.clamp_min(0), (-ratio).clamp_min(0)
    tail = (against * against + 2 * exponential(uniform[1])).sqrt()
    in_bulk = uniform[0] * candidate_flux(ratio) < along
    z = gaussian_pair(uniform[1], uniform[2])[0].where(in_bulk, tail)
    thermal = plus(times(z, inward), across(inward, gaussian_pair(uniform[3], uniform[4])))
    chance = (ratio + z) / (along + z.clamp_min(0)).clamp_min(1e-30)
    return plus(drift, times(spread, thermal)), chance
