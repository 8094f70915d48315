"""Larsen-Borgnakke exchange between a mode and a pair's translation. Both backends run this.

Weighted by the collision rate, the pair's translational energy has `order` = 5/2 - omega pairs of
degrees of freedom. A smooth mode with ζ of its own takes a Beta(ζ/2, order) share of the pool. What
translation keeps is then a product: a factor for each whole pair in ζ, and one for an odd rest.
"""

from .collision import Scalar, Vector, plus, times
from .draws import half_of, root


def order_of(beta: Scalar) -> Scalar:
    """5/2 - omega, for a rate that goes as |u|^beta."""
    return (3 + beta) / 2


def kept_from_pair(order: Scalar, uniform: Scalar) -> Scalar:
    """Beta(order, 1). The order grows by 1 for each factor before this one."""
    return root(uniform, order)


def kept_from_single(order: Scalar, uniform: Scalar, turn: Scalar) -> Scalar:
    """Beta(order, 1/2)."""
    return 1 - half_of(turn) * (1 - root(uniform, order - 0.5))


def level_weight(energy: Scalar, pool: Scalar, order: Scalar) -> Scalar:
    """What the chance of a discrete level of that energy is proportional to; at most 1."""
    rest = 1 - energy / pool
    return ((order - 1) * rest.clamp_min(1e-30).log()).exp().where(rest > 0, 0)


def stretched(u: Vector, change: Vector, stretch: Scalar) -> Vector:
    """The change of u in a collision that also lengthens it by the share `stretch`."""
    return plus(change, times(stretch, plus(u, change)))
