"""What a run sums: over the particles in each cell, and over those that meet each face cell.

All outputs are functions of these sums, so a loss's gradient by them says what a particle earned.
Masses stay outside, with the species. Both backends run these formulas.
"""

from ..._physics.collision import Scalar, Vector, dot

# A cell's terms, of c = v less a fixed velocity. The last five are for molecules only.
COUNT, MOMENTUM, PRODUCTS, CUBIC, INTERNAL, INTERNAL_FLUX = 0, 1, 4, 10, 13, 15
ATOM_TERMS, MOLECULE_TERMS = 13, 18
SQUARES = [PRODUCTS, PRODUCTS + 3, PRODUCTS + 5]

# A face cell's terms, for what arrives less what leaves. The last counts arrivals alone.
KINETIC, CARRIED, ANGULAR, ARRIVALS, FACE_TERMS = 4, 5, 6, 9, 10

CROWD_TERMS = 3


def atom_terms(c: Vector) -> tuple[Scalar, ...]:
    """The terms after COUNT."""
    x, y, z = c
    square = dot(c, c)
    products = x * x, x * y, x * z, y * y, y * z, z * z
    return x, y, z, *products, x * square, y * square, z * square


def molecule_terms(c: Vector, rotation: Scalar, vibration: Scalar) -> tuple[Scalar, ...]:
    both = rotation + vibration
    return rotation, vibration, both * c[0], both * c[1], both * c[2]


def crowd_terms(count: Scalar, mass: Scalar, momentum: Vector) -> tuple[Scalar, ...]:
    """Of a step's particles in a cell together, with masses in units of the first species'.

    They tell how much of a window's mean motion is noise. No gradient passes through them.
    """
    return count, count.clamp(0, 1), dot(momentum, momentum) / mass.clamp_min(1e-30)


def face_terms(v: Vector, internal: Scalar, at: Vector) -> tuple[Scalar, ...]:
    """The terms between COUNT and ARRIVALS. `at` is the position, and 0 in missing directions."""
    angular = at[1] * v[2] - at[2] * v[1], at[2] * v[0] - at[0] * v[2], at[0] * v[1] - at[1] * v[0]
    return *v, dot(v, v) / 2, internal, *angular


def add_terms(totals: tuple[Scalar, ...], terms: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
    return tuple(total + term for total, term in zip(totals, terms, strict=True))


def net_terms(
    arrives: Scalar, before: tuple[Scalar, ...], departs: Scalar, after: tuple[Scalar, ...]
) -> tuple[Scalar, ...]:
    return tuple(arrives * x - departs * y for x, y in zip(before, after, strict=True))


def earning(prices: tuple[Scalar, ...], terms: tuple[Scalar, ...]) -> Scalar:
    total = prices[0] * terms[0]
    for price, term in zip(prices[1:], terms[1:], strict=True):
        total = total + price * term
    return total
