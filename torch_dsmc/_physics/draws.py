"""Random variates from uniform numbers in (0, 1], without a loop or a branch."""

import math

from .collision import Scalar


def gaussian_pair(uniform: Scalar, turn: Scalar) -> tuple[Scalar, Scalar]:
    """Two independent standard normal numbers, by Box and Muller's method."""
    radius, angle = (2 * exponential(uniform)).sqrt(), 2 * math.pi * (turn - 0.5)
    return radius * angle.cos(), radius * angle.sin()


def unit_pair(turn: Scalar) -> tuple[Scalar, Scalar]:
    """The cosine and sine of a random angle, whose squares add up to 1 without a bias.

    In compiled code they are divided by a number next to 1, where floats lie twice as close below
    as above. That leaves them too long by a tenth of a rounding, which every collision would add
    to the energy. At a length that varies, roundings cancel.
    """
    angle, length = 2 * math.pi * (turn - 0.5), 1 + turn
    x, y = length * angle.cos(), length * angle.sin()
    length = (x * x + y * y).sqrt()
    return x / length, y / length


def exponential(uniform: Scalar) -> Scalar:
    """The energy of two degrees of freedom in equilibrium, over kT."""
    return (-uniform.log()).clamp_min(0)


def half_of(turn: Scalar) -> Scalar:
    """The share of two degrees of freedom's energy that one of them holds: Beta(1/2, 1/2)."""
    cosine = (math.pi * turn).cos()
    return cosine * cosine


def root(uniform: Scalar, degree: Scalar) -> Scalar:
    """Beta(degree, 1)."""
    return (uniform.log() / degree).exp()


def power_turn(uniform: Scalar, kappa: Scalar) -> Scalar:
    """(1 - cos θ)/2 where scattering goes as (1 + cos θ)^kappa; precise when small."""
    x = exponential(uniform) / (1 + kappa)
    series = x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4)))
    return series.where(x < 1e-2, 1 - (-x).exp())


def power_and_rest(base: Scalar, exponent: Scalar) -> tuple[Scalar, Scalar]:
    """A power, and 1 less that power, by its series where the difference would cancel.

    For traced code only: tensors have `expm1`.
    """
    x = exponent * base.log()
    series = x.series([-1 / math.factorial(n + 1) for n in range(6 if x.single else 11)])
    return x.exp(), (x * series).where(x > -0.15, 1 - x.exp())
