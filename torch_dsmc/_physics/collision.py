"""The physics of one collision and of its adjoint. Both backends run this very code.

A vector is a tuple of three components. The torch backend passes a tensor for each, or one tensor
of shape (3, n); the fused backend traces the operations into machine code (`_compile.tracing`).

Notation follows Yang, Silantyev and Caflisch (arXiv:2207.11579), whose equations the numbers in
brackets are. u = v - v1, alpha = u/|u|, and sigma is the direction of u after the collision.
a = m/(m + m1) and b = 1 - a, both 1/2 there.
Lengths are taken of `inverse_unit`·u, whose square is safely within the range of float32.
"""

import math
from typing import Any

import torch
from torch import Tensor

Scalar = Any
Vector = Any

# In the gas's own unit, a squared relative speed below this has no direction.
AT_REST = 1e-30

# Bounds the variance of `own_weight`, at a bias of a quarter of this.
_GRAZING = 2e-3


def deflect(
    u: Vector, inverse_unit: Scalar, half: Scalar, away: Scalar, turn: Scalar, anisotropic: Scalar
) -> Vector:
    """The change |u|·sigma - u (45), for (1 ± cos θ)/2 = `half` and `away`, and azimuth `turn`.

    `turn` is in (0, 1]. The angles are about alpha where `anisotropic` is 1, and about the z axis
    where it is 0. Nothing is subtracted from 1, so a tiny angle keeps its precision.
    """
    azimuth = 2 * math.pi * (turn - 0.5)
    return deflect_toward(u, inverse_unit, half, away, (azimuth.cos(), azimuth.sin()), anisotropic)


def deflect_toward(
    u: Vector,
    inverse_unit: Scalar,
    half: Scalar,
    away: Scalar,
    azimuth: tuple[Scalar, Scalar],
    anisotropic: Scalar,
) -> Vector:
    """The same, from the azimuth's cosine and sine."""
    sin_theta, drop = 2 * (half * away).clamp_min(0).sqrt(), 2 * away
    p, q = sin_theta * azimuth[0], sin_theta * azimuth[1]

    # The frame is carried from the nearer pole, so unlike the paper's it is nowhere singular.
    alpha, speed, _ = direction(times(inverse_unit, u))
    isotropic, length = 1 - anisotropic, speed / inverse_unit
    x, y, z = times(anisotropic, alpha)
    z = z + isotropic
    north, sideways = z >= 0, p * x + q * y
    lean = sideways.where(north, -sideways)
    back = drop + lean / (z + 1).where(north, z - 1)
    # sigma - alpha; or, about the z axis, sigma itself.
    turned = p - back * x, q - back * y, isotropic - (drop * z + lean)
    return minus(times(length, _shaped_like(u, turned)), times(isotropic, u))


def collide(v: Vector, v1: Vector, change: Vector, a: Scalar, b: Scalar) -> tuple[Vector, Vector]:
    """The collision rule (2): add `change` to u, and keep the momentum."""
    return plus(v, times(b, change)), minus(v1, times(a, change))


def undo(v: Vector, v1: Vector, u_before: Vector, a: Scalar, b: Scalar) -> tuple[Vector, Vector]:
    """The velocities before a collision, from those after it and the record."""
    return collide(v, v1, minus(u_before, minus(v, v1)), a, b)


def adjoint(
    gamma: Vector,
    gamma1: Vector,
    u: Vector,
    u_after: Vector,
    a: Scalar,
    b: Scalar,
    anisotropic: Scalar,
    score: Scalar,
) -> tuple[Vector, Vector]:
    """The gamma recursion (35b), from after a real collision to before it. u is in the gas's unit.

    `score` is W·∂log q/∂log|u| at a fixed scattering angle; for a power law, W·beta.
    """
    alpha, _, inverse_speed = direction(u)
    sigma, _, _ = direction(u_after)
    s = plus(gamma, gamma1)
    d = minus(times(b, gamma), times(a, gamma1))
    matrix_b = times(dot(sigma, d), alpha)  # (5) and (44)
    matrix_b_tilde = minus(times(dot(sigma, alpha), d), times(dot(alpha, d), sigma))  # (47)
    h = plus(plus(matrix_b, times(anisotropic, matrix_b_tilde)), eta(score, alpha, inverse_speed))
    return plus(times(a, s), h), minus(times(b, s), h)


def adjoint_of_rejection(
    gamma: Vector, gamma1: Vector, u: Vector, score: Scalar
) -> tuple[Vector, Vector]:
    """A rejected pair has only a score, and only under the estimators "paper" and "exact"."""
    alpha, _, inverse_speed = direction(u)
    h = eta(score, alpha, inverse_speed)
    return plus(gamma, h), minus(gamma1, h)


def eta(score: Scalar, alpha: Vector, inverse_speed: Scalar) -> Vector:
    """The score term (36), W·∂log q/∂v. The partner's is its negative."""
    return times(score * inverse_speed, alpha)


def score_weight(g_after: Scalar, g_before: Scalar, g1_after: Scalar, g1_before: Scalar) -> Scalar:
    """W: what the loss gains if this pair collides rather than not, from the potential g."""
    return (g_after - g_before) + (g1_after - g1_before)


def own_weight(
    gamma: Vector, gamma1: Vector, u: Vector, u_after: Vector, a: Scalar, b: Scalar, kappa: Scalar
) -> Scalar:
    """A number with the mean of W, from the pair's own gamma and without a potential.

    Not colliding is scattering by θ = 0, so W is the integral of the loss's slope from 0 to θ.
    Integrating by parts, its mean is that of the slope at θ times the chance of a larger angle over
    the density of θ. For scattering as (1 + cos θ)^kappa, that ratio is cot(θ/2)/(1 + kappa).
    """
    alpha, speed, _ = direction(u)
    sigma, _, _ = direction(u_after)
    d = minus(times(b, gamma), times(a, gamma1))
    outward = minus(times(dot(sigma, alpha), sigma), alpha)  # sin θ · ∂sigma/∂θ
    ratio = 2 * deflection(u, u_after) * (1 + kappa)
    return speed * dot(d, outward) / ratio.clamp_min(_GRAZING)


def coefficient_terms(
    gamma: Vector,
    gamma1: Vector,
    u: Vector,
    u_after: Vector,
    a: Scalar,
    b: Scalar,
    weight: Scalar,
    least_speed: Scalar = AT_REST**0.5,
) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """A collision's part of the derivatives by log rate, beta, log(1 + kappa) and a.

    The first two change whether it happens: they are scores. The others move its outcome, and
    are taken along the path, at fixed random numbers. Below `least_speed` the rate is constant.
    """
    alpha, speed, _ = direction(u)
    sigma, _, _ = direction(u_after)
    d = minus(times(b, gamma), times(a, gamma1))
    bisector = plus(alpha, sigma)
    half = (dot(bisector, bisector) / 4).clamp(AT_REST, 1 - 1e-6)  # (1 + cos θ)/2
    toward_alpha = dot(d, alpha) - dot(sigma, alpha) * dot(d, sigma)
    return (
        weight,
        weight * speed.where(speed > least_speed, least_speed).log(),
        speed * toward_alpha * half.log() / (2 * (half - 1)),
        -dot(plus(gamma, gamma1), minus(u_after, u)),
    )


def deflection(u: Vector, u_after: Vector) -> Scalar:
    """(1 - cos θ)/2 of a collision, precise for tiny angles too."""
    chord = minus(direction(u_after)[0], direction(u)[0])
    return dot(chord, chord) / 4


def reach(offset: Vector, u: Vector, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """How far v and v1 can land from a point, at any angle, given `offset` = v - that point."""
    middle = minus(offset, times(b, u))
    distance, speed = dot(middle, middle).sqrt(), dot(u, u).sqrt()
    return distance + b * speed, distance + a * speed


def direction(u: Vector) -> tuple[Vector, Scalar, Scalar]:
    """u/|u|, |u| and 1/|u|; the first and last are zero for a pair at rest."""
    square = dot(u, u)
    speed = square.sqrt()
    inverse = (1 / speed).where(square > AT_REST, 0)
    return times(inverse, u), speed, inverse


def dot(p: Vector, q: Vector) -> Scalar:
    return (p * q).sum(0) if _stacked(p, q) else p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


def plus(p: Vector, q: Vector) -> Vector:
    return p + q if _stacked(p, q) else (p[0] + q[0], p[1] + q[1], p[2] + q[2])


def minus(p: Vector, q: Vector) -> Vector:
    return p - q if _stacked(p, q) else (p[0] - q[0], p[1] - q[1], p[2] - q[2])


def times(factor: Scalar, p: Vector) -> Vector:
    return factor * p if _stacked(p, p) else (factor * p[0], factor * p[1], factor * p[2])


def _stacked(p: Vector, q: Vector) -> bool:
    """Then one operation serves all three components, and a device is launched once."""
    return isinstance(p, Tensor) and isinstance(q, Tensor) and p.ndim == q.ndim == 2


def _shaped_like(p: Vector, components: Vector) -> Vector:
    return torch.stack(components) if _stacked(p, p) else components
