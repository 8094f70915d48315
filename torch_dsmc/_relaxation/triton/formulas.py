"""The package's formulas, as functions for kernels."""

import operator

from ..._compile.tracing import Real
from ..._physics import collision, draws
from ..._physics.collision import Scalar, Vector
from ..potential import quartic
from .printing import SCALAR, VECTOR, printed


def _length(u: Vector) -> Scalar:
    return collision.dot(u, u).sqrt()


def _in_frame(v: Vector, centre: Vector, inverse_scale: Scalar) -> Vector:
    return collision.times(inverse_scale, collision.minus(v, centre))


length = printed(_length, VECTOR)
quotient = printed(operator.truediv, SCALAR, SCALAR)
log = printed(Real.log, SCALAR)
exp = printed(Real.exp, SCALAR)
in_frame = printed(_in_frame, VECTOR, VECTOR, SCALAR)
dot = printed(collision.dot, VECTOR, VECTOR)
minus = printed(collision.minus, VECTOR, VECTOR)
times = printed(collision.times, SCALAR, VECTOR)
power_and_rest = printed(draws.power_and_rest, SCALAR, SCALAR)

deflect = printed(collision.deflect, VECTOR, *[SCALAR] * 5)
collide = printed(collision.collide, *[VECTOR] * 3, SCALAR, SCALAR)
reach = printed(collision.reach, VECTOR, VECTOR, SCALAR, SCALAR)

undo = printed(collision.undo, *[VECTOR] * 3, SCALAR, SCALAR)
adjoint = printed(collision.adjoint, *[VECTOR] * 4, *[SCALAR] * 4)
score_weight = printed(collision.score_weight, *[SCALAR] * 4)
own_weight = printed(collision.own_weight, *[VECTOR] * 4, *[SCALAR] * 3)
coefficient_terms = printed(collision.coefficient_terms, *[VECTOR] * 4, *[SCALAR] * 4)
deflection = printed(collision.deflection, VECTOR, VECTOR)
polynomial = printed(quartic.polynomial, len(quartic.TERMS), VECTOR)
