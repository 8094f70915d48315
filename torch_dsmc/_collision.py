"""The physics of one collision and of its adjoint. Both backends run this very code.

A vector is a tuple of three components. The torch backend passes a tensor for each component,
and the fused backend compiles the functions for scalars. That is why they use arithmetic
operators only, and no literal numbers, which Numba would widen to float64.

Notation follows Yang, Silantyev and Caflisch (arXiv:2207.11579): u = v - v1, alpha = u/|u|, and
sigma is the direction of u after the collision. a = m/(m + m1) and b = 1 - a, both 1/2 there.
"""

from typing import Any

Scalar = Any
Vector = tuple[Scalar, Scalar, Scalar]

# In units of the gas's own size, a squared relative speed below this has no direction.
AT_REST = 1e-30


def dot(p: Vector, q: Vector) -> Scalar:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


def plus(p: Vector, q: Vector) -> Vector:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2]


def minus(p: Vector, q: Vector) -> Vector:
    return p[0] - q[0], p[1] - q[1], p[2] - q[2]


def times(factor: Scalar, p: Vector) -> Vector:
    return factor * p[0], factor * p[1], factor * p[2]


def deflect(alpha: Vector, pole: Scalar, local: Vector) -> Vector:
    """sigma, from `local` = (sin θ cos φ, sin θ sin φ, cos θ) about alpha.

    The frame is carried from the nearer pole (`pole` = ±1, the sign of alpha_z), so unlike the
    paper's it has no singular direction.
    """
    x, y, z = alpha
    p, q, cos_theta = local
    lean = pole * (p * x + q * y)
    along = cos_theta - lean / (pole + z)
    return p + along * x, q + along * y, cos_theta * z - lean


def collide(v: Vector, v1: Vector, change: Vector, a: Scalar, b: Scalar) -> tuple[Vector, Vector]:
    """The collision rule: add `change` = |u| sigma - u to u, and keep the momentum."""
    return plus(v, times(b, change)), minus(v1, times(a, change))


def adjoint(
    gamma: Vector,
    gamma1: Vector,
    alpha: Vector,
    sigma: Vector,
    a: Scalar,
    b: Scalar,
    anisotropic: Scalar,
    score: Scalar,
) -> tuple[Vector, Vector]:
    """The gamma recursion: from after a real collision to before it.

    `anisotropic` is 1 where sigma is drawn relative to alpha and 0 where it is uniform.
    `score` is W · ∂log q/∂|u|, at a fixed scattering angle.
    """
    s = plus(gamma, gamma1)
    d = minus(times(b, gamma), times(a, gamma1))
    matrix_b = times(dot(sigma, d), alpha)
    matrix_b_tilde = minus(times(dot(sigma, alpha), d), times(dot(alpha, d), sigma))
    h = plus(plus(matrix_b, times(anisotropic, matrix_b_tilde)), times(score, alpha))
    return plus(times(a, s), h), minus(times(b, s), h)


def score_weight(g_after: Scalar, g_before: Scalar, g1_after: Scalar, g1_before: Scalar) -> Scalar:
    """W: what the loss gains if this pair collides rather than not, from the potential g."""
    return (g_after - g_before) + (g1_after - g1_before)


def pull_on_angle(
    gamma: Vector, gamma1: Vector, alpha: Vector, sigma: Vector, a: Scalar, b: Scalar
) -> Scalar:
    """sin²θ/|u| times the derivative of the loss with respect to cos θ."""
    d = minus(times(b, gamma), times(a, gamma1))
    return dot(d, alpha) - dot(sigma, alpha) * dot(d, sigma)


def pull_on_mass_share(gamma: Vector, gamma1: Vector, change: Vector) -> Scalar:
    """The derivative of the loss with respect to a, through the collision rule."""
    return -dot(plus(gamma, gamma1), change)


def mass_centre_distance2(offset: Vector, u: Vector, b: Scalar) -> Scalar:
    """Squared distance of the mass centre from a point, given `offset` = v - that point."""
    middle = minus(offset, times(b, u))
    return dot(middle, middle)
