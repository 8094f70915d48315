"""Larsen-Borgnakke exchange between a mode and a pair's translation.

Weighted by the collision rate, the pair's translational energy has `order` = 5/2 - omega pairs of
degrees of freedom. A smooth mode with ζ of its own takes a Beta(ζ/2, order) share of the pool. What
translation keeps is then a product: a factor for each whole pair in ζ, and one for an odd rest.
"""

import math

from .collision import Scalar, Vector, plus, times
from .draws import half_of, root
from .molecules import LOG_LEAST_POOL, POOLS, POOLS_PER_E_FOLD


def order_of(beta: Scalar) -> Scalar:
    """5/2 - omega, for a rate that goes as |u|^beta."""
    return (3 + beta) / 2


def pool_place(pool: Scalar) -> Scalar:
    """Of a pooled energy, among the nodes of the probabilities' table."""
    log_pool = pool.clamp_min(math.exp(LOG_LEAST_POOL)).log()
    return ((log_pool - LOG_LEAST_POOL) * POOLS_PER_E_FOLD).clamp(0, POOLS - 1.5)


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


def log_chance_of(weight: Scalar, uniform: Scalar) -> Scalar:
    """That a level with this weight got the verdict that this number gave it."""
    return weight.where(weight >= uniform, 1 - weight).log()


def stretch_between(before: Scalar, after: Scalar) -> Scalar:
    """The share by which the relative speed grows with the translational energy."""
    return (after / before).clamp_min(1e-12).sqrt() - 1


def stretched(u: Vector, change: Vector, stretch: Scalar) -> Vector:
    """The change of u in a collision that also lengthens it by the share `stretch`."""
    return plus(change, times(stretch, plus(u, change)))
