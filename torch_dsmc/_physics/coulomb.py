"""A step's many small Coulomb deflections as one turn of u, and its adjoint. Both backends run it.

Small-angle scattering is a diffusion of the direction of u. In a step, cos θ falls on average by
s = (slow/|u|)³ while s is small; `slow` is the speed below which a step turns a pair right round.
Any turn with that mean gives the Landau equation as the step shrinks. This one is by a fixed angle,
cos θ = 1/(1 + s + 2s² + 3s³), at a random azimuth. No turn can keep up with a large s, so pairs at
middling s turn a little too far, which makes up for the slowest in a Maxwellian.

Notation is that of `collision`. `slow`, and u in the adjoint, are in the gas's unit.
"""

from typing import Any

from .collision import Scalar, Vector, adjoint, deflect, direction, dot, minus, plus, times

FIELD_SIZE = 4 + 3 * 40


def turn(u: Vector, inverse_unit: Scalar, slow: Scalar, azimuth: Scalar) -> Vector:
    """The change of u, for an `azimuth` in (0, 1]. A tiny angle keeps its full precision."""
    _, _, inverse_speed = direction(times(inverse_unit, u))
    p, _ = _secant_minus_one(slow * inverse_speed)
    away = p / (2 + 2 * p)
    return deflect(u, inverse_unit, 1 - away, away, azimuth, 0 * slow + 1)


def by_log_strength(
    gamma: Vector, gamma1: Vector, u: Vector, u_after: Vector, a: Scalar, b: Scalar, slow: Scalar
) -> Scalar:
    """The loss's derivative by this pair's log s, along the path."""
    alpha, speed, inverse_speed = direction(u)
    sigma, _, _ = direction(u_after)
    p, log_slope = _secant_minus_one(slow * inverse_speed)
    outward = minus(times(1 / (1 + p), sigma), alpha)  # sin θ · ∂sigma/∂θ
    return speed * dot(minus(times(b, gamma), times(a, gamma1)), outward) * log_slope / (2 + p)


def adjoint_of_turn(
    gammas: tuple[Vector, Vector],
    fitted: tuple[Vector, Vector],
    u: Vector,
    u_after: Vector,
    a: Scalar,
    b: Scalar,
    slow: Scalar,
    b_tilde: Scalar,
    own_share: Scalar,
    fitted_share: Scalar,
) -> tuple[Vector, Vector, Scalar, Scalar]:
    """Gamma before a turn, and the turn's part of the derivatives by log s and by a.

    At a fixed angle the recursion never amplifies gamma. But the angle depends on the speed, and
    that term, if taken from the pair's own gamma alone, makes its noise grow exponentially. So
    it is shared with the `fitted` ∇g at the pair's velocities, which is gamma's mean there.
    """
    own = by_log_strength(*gammas, u, u_after, a, b, slow)
    smooth = by_log_strength(*fitted, u, u_after, a, b, slow)
    by_log_speed = -3 * (own_share * own + fitted_share * smooth)
    before = adjoint(*gammas, u, u_after, a, b, b_tilde, by_log_speed)
    return *before, own, -dot(plus(*gammas), minus(u_after, u))


def fitted_gamma(field: Any, v: Vector) -> Vector:
    """∇g from `FIELD_SIZE` numbers: a centre, an inverse scale, and two cubics a component."""
    point = times(field[3], minus(v, field[:3]))
    inner = squeezed(point)
    x, y, z = (
        _cubic(field[k : k + 20], point) + _cubic(field[k + 20 : k + 40], inner)
        for k in range(4, FIELD_SIZE, 40)
    )
    return x, y, z


def squeezed(point: Vector) -> Vector:
    """Into the unit ball. A cubic of this resolves the slow particles, which collide most."""
    return times(1 / (1 + dot(point, point)).sqrt(), point)


def _cubic(c: Any, point: Vector) -> Scalar:
    """In the terms 1, x, y, z, x², xy, xz, y², yz, z², x³, x²y ..., by Horner's rule."""
    x, y, z = point
    in_z = c[0] + z * (c[3] + z * (c[9] + z * c[19]))
    with_y = c[2] + z * (c[8] + z * c[18]) + y * (c[7] + z * c[17] + y * c[16])
    with_x = c[1] + z * (c[6] + z * c[15]) + y * (c[5] + z * c[14] + y * c[13])
    return in_z + y * with_y + x * (with_x + x * (c[4] + z * c[12] + y * c[11] + x * c[10]))


def _secant_minus_one(slowness: Scalar) -> tuple[Scalar, Scalar]:
    """p = 1/cos θ - 1 and d log p/d log s, for s = `slowness`³."""
    root = slowness.clamp(0, 10)  # There cos θ is 3e-10.
    s = root * root * root
    factor = 1 + s * (2 + 3 * s)
    return s * factor, (1 + s * (4 + 9 * s)) / factor
