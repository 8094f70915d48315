"""The fit of g, and the ψ recursion through a collision. Both backends run these formulas.

g is fitted in each patch of cells, for each species, on polynomials that are orthonormal in the
local equilibrium. There, c is the thermal velocity over its spread, and `rotation` and `vibration`
are those energies less their means, over their spreads.
"""

from ..._physics.collision import Scalar, Vector, dot, minus, times
from .tuning import GRAZING

# The conserved terms are the first of the leading ones. Atoms leave two of them at 0. A basis is
# the leading terms, then those of molecules, and then the rich ones or those for walls.
CONSERVED_TERMS, LEADING_TERMS, MOLECULE_TERMS, RICH_TERMS, WALL_TERMS = 7, 16, 11, 21, 16

# A frame's columns: the mean velocity and its inverse spread, the same for each of the two modes,
# and the nearest wall's axis.
CENTRE, INVERSE_SPREAD, MODE_MEAN, MODE_INVERSE_SPREAD, AXIS = 0, 3, 4, 6, 8
FRAME_COLUMNS = 9

# Added to a square, it rounds off the kink of its root: a mass's gradient needs g's slope.
_ROUNDING = 0.01


def in_frame(frame: tuple[Scalar, ...], v: Vector, rotation: Scalar, vibration: Scalar) -> tuple:
    c = times(frame[INVERSE_SPREAD], minus(v, frame[CENTRE : CENTRE + 3]))
    return (
        c,
        (rotation - frame[MODE_MEAN]) * frame[MODE_INVERSE_SPREAD],
        (vibration - frame[MODE_MEAN + 1]) * frame[MODE_INVERSE_SPREAD + 1],
    )


def leading_terms(c: Vector, rotation: Scalar, vibration: Scalar) -> tuple[Scalar, ...]:
    """What collisions conserve or nearly so; then the stress, the heat flux and |c|⁴."""
    x, y, z = c
    square = dot(c, c)
    invariants = 0 * x + 1, x, y, z, (square - 3) * 6**-0.5
    heat = times((square - 5) * 10**-0.5, c)
    fourth = (square * (square - 10) + 15) * 120**-0.5
    return *invariants, rotation, vibration, *stress_terms(c), *heat, fourth


def stress_terms(c: Vector) -> tuple[Scalar, ...]:
    x, y, z = c
    return (x * x - y * y) * 0.5, (x * x + y * y - 2 * z * z) * 12**-0.5, x * y, x * z, y * z


def molecule_terms(c: Vector, rotation: Scalar, vibration: Scalar) -> tuple[Scalar, ...]:
    energy = (dot(c, c) - 3) * 6**-0.5
    squares = ((mode * (mode - 2) - 1) * 0.5 for mode in (rotation, vibration))
    fluxes = *times(rotation, c), *times(vibration, c)
    return *fluxes, rotation * energy, vibration * energy, rotation * vibration, *squares


def rich_terms(c: Vector) -> tuple[Scalar, ...]:
    """The rest of the polynomials up to degree 4, for a patch with particles to spare."""
    x, y, z = c
    ring, split, zz = x * x + y * y, x * x - y * y, z * z
    threefold = x * (x * x - 3 * y * y) * 24**-0.5, y * (3 * x * x - y * y) * 24**-0.5
    cone3, cone4, steep = (4 * zz - ring) * 40**-0.5, 6 * zz - ring, z * (4 * zz - 3 * ring)
    cubic = x * y * z, z * split * 0.5, x * cone3, y * cone3, z * (2 * zz - 3 * ring) * 60**-0.5
    quartic = (
        x * y * split * 12**-0.5,
        (split * split - 4 * x * x * y * y) * 192**-0.5,
        z * threefold[0],
        z * threefold[1],
        x * y * cone4 * 84**-0.5,
        split * cone4 * 336**-0.5,
        x * steep * 168**-0.5,
        y * steep * 168**-0.5,
        (8 * zz * (zz - 3 * ring) + 3 * ring * ring) * 6720**-0.5,
    )
    radial = (ring + zz - 7) * 14**-0.5
    return *threefold, *cubic, *quartic, *(radial * term for term in stress_terms(c))


def wall_terms(c: Vector, axis: Scalar) -> tuple[Scalar, ...]:
    """What the leading terms miss most between walls. None grows faster than they do.

    Near a wall, g jumps between the particles that approach it and those that leave. In a dense
    gas, its stress and heat flux vary with speed. Each term is less its share of the leading ones.
    """
    x, y, z = (c[k].where(axis < 0.5, c[k - 2].where(axis < 1.5, c[k - 1])) for k in range(3))
    approach = (x * x + _ROUNDING).sqrt()
    jump, kink = 1.95 * (x / approach - 0.788 * x), 4.98 * (approach - 0.418 - 0.394 * x * x)
    invariants = 1, y, z, (y * y + z * z - 2) * 0.5
    square = dot(c, c)
    speed = (square + _ROUNDING).sqrt()
    stress = (1.44 * (speed - 2.555) * term for term in stress_terms(c))
    heat = times(7.06 * (speed - 1.068 - 0.2125 * square), c)
    return *(side * term for side in (jump, kink) for term in invariants), *stress, *heat


def degrees(molecular: bool, further: int) -> list[int]:
    """In c, of a basis with so many further terms."""
    leading = [0, 1, 1, 1, 2, 0, 0, *[2] * 5, 3, 3, 3, 4]
    molecule = [*[1] * 6, 2, 2, 0, 0, 0]
    rich, wall = [3] * 7 + [4] * 14, [1, 2, 2, 3, 2, 3, 3, 4, *[3] * 8]
    return leading + molecule * molecular + (rich if further == RICH_TERMS else wall)


def strength(turned: Scalar, share: Scalar) -> Scalar:
    """How much of its velocity a particle forgets, from 0 to 1.

    `turned` is (1 - cos θ)/2, and `share` the partner's share of the pair's mass.
    """
    return (4 * share * share * turned).clamp(0, 1)


def correction_weight(forgotten: Scalar) -> Scalar:
    """g⁺ is g⁻ plus this much of the correction, so that a grazing collision adds no noise."""
    return (forgotten * (1 / GRAZING)).clamp(0, 1)


def before_collision(
    psi: Scalar, own_gain: Scalar, partner_gain: Scalar, partner_loss: Scalar, damping: Scalar
) -> Scalar:
    """The ψ recursion. Gains are g⁺ after the collision, and the loss is g⁻ before it.

    Without damping, only the partner is taken from the fit. That is nearly free of bias, but the
    residual's noise would add up over all collisions of a particle's life.
    """
    return own_gain + (1 - damping).clamp_min(0) * (psi - own_gain) + partner_gain - partner_loss
