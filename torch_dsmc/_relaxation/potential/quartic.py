"""A polynomial potential of total degree 4, fitted by least squares to ∇g(v) ≈ gamma."""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector
from ..._support.least_squares import solve_normal_equations
from ..._support.tensors import constant, full_precision, long_product

# Beyond this dimension a quartic has too many terms, and the degree is lower.
LARGEST_DIMENSION = 6


class Basis(NamedTuple):
    """Monomials in the order 1, x, y, z, x², xy, xz, y², yz, z², x³ ..., as rows of exponents."""

    terms: np.ndarray  # of g, without 1
    slopes: np.ndarray  # of its gradient
    degrees: np.ndarray  # of the terms
    is_square: np.ndarray
    derivative: np.ndarray  # [axis, slope, term]: that slope's part in the term's derivative
    factors: np.ndarray  # (3, slopes) each is a product of three of 1, x, y, z ...
    particles_needed: np.ndarray  # for terms of degree 0, 1, 2 ...


@cache
def basis_for(d: int) -> Basis:
    most = max(math.comb(LARGEST_DIMENSION + 4, 4), d + 1)
    degree = max(k for k in range(1, 5) if math.comb(d + k, k) <= most)
    products = np.array(list(combinations_with_replacement(range(d + 1), degree)))
    exponents = (products[..., None] == np.arange(1, d + 1)).sum(1)
    terms, slopes = exponents[1:], exponents[exponents.sum(1) < degree]
    degrees, lowered = terms.sum(1), terms - np.eye(d, dtype=int)[:, None]
    # A degree above 2 needs nearly three components of gamma for each term.
    needed = [math.ceil(2.8 * (degrees <= k).sum() / d) * (k > 2) for k in range(degree + 1)]
    return Basis(
        terms=terms,
        slopes=slopes,
        degrees=degrees,
        is_square=(degrees == 2) & (terms.max(1) == 2),
        derivative=(lowered[:, None] == slopes[:, None]).all(-1) * terms.T[:, None],
        factors=np.pad(products[: len(slopes), 1:], ((0, 0), (4 - degree, 0))).T,
        particles_needed=np.array(needed),
    )


# For velocities: 34 terms, and 20 slopes.
TERMS, SLOPES, DEGREES, IS_SQUARE, DERIVATIVE, _, PARTICLES_NEEDED = basis_for(3)

# The ridge, relative to the normal matrix's diagonal. It has to outweigh float32 rounding where
# the particles do not determine every term, as in cold beams.
RIDGE = 1e-5

# The sample's spread counts as at least this, in `Gas.unit`, so that powers stay finite.
LEAST_SCALE = 1e-4

# A variance below this share of the mean square is rounding: that gamma is constant.
CONSTANT = 1e-8


def polynomial(c: Any, point: Vector) -> Scalar:
    """The sum of c[k] times term k, by Horner's rule."""
    x, y, z = point
    in_z = c[2] + z * (c[8] + z * (c[18] + z * c[33]))
    in_y = (
        (c[1] + z * (c[7] + z * (c[17] + z * c[32])))
        + y * ((c[6] + z * (c[16] + z * c[31])) + y * (c[15] + z * c[30] + y * c[29]))
    )  # fmt: skip
    with_x = (
        (c[0] + z * (c[5] + z * (c[14] + z * c[28])))
        + y * ((c[4] + z * (c[13] + z * c[27])) + y * (c[12] + z * c[26] + y * c[25]))
    )  # fmt: skip
    with_xx = (c[3] + z * (c[11] + z * c[24])) + y * (c[10] + z * c[23] + y * c[22])
    with_xxx = c[9] + z * c[21] + y * c[20] + x * c[19]
    return z * in_z + y * in_y + x * (with_x + x * (with_xx + x * with_xxx))


@cache
def ridge(eps: float, d: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """What the normal matrix is multiplied by, entry by entry, and what is then added.

    It spares v and |v|², so that their score is exactly zero.
    """
    basis = basis_for(d)
    added = np.diag((basis.degrees >= 2).astype(float))
    added[np.ix_(basis.is_square, basis.is_square)] -= 1 / d - 100 * eps
    return 1 + RIDGE * np.diag(basis.degrees > 2), RIDGE * added


class Quartic(NamedTuple):
    """g(v) = scale · polynomial(coefficients, (v - centre)/scale), one for each of B members."""

    centre: Tensor  # (B, d, 1)
    scale: Tensor  # (B, 1, 1)
    coefficients: Tensor  # (B, terms)

    @full_precision()
    def value(self, v: Tensor, member: Tensor) -> Tensor:
        """g at points (d, ..., n), whose members have shape (n,) or (1,)."""
        d, basis = len(v), basis_for(len(v))
        chosen = slice(None) if len(self.scale) == len(member) == 1 else member
        centre, scale = self.centre[chosen, :, 0].T[:, None], self.scale[chosen, 0, 0]
        points = (v.reshape(d, -1, v.shape[-1]) - centre) / scale
        # A term of degree k is x·∇/k of itself (Euler's identity), which takes few operations.
        slopes = self._slopes(basis.derivative / basis.degrees)[chosen]
        monomials = _monomials(points.reshape(1, d, -1)).view(-1, *points.shape[1:])
        field = (
            torch.einsum("nas,skn->akn", slopes, monomials)
            if len(member) > 1
            else slopes[0] @ monomials.flatten(1)
        )
        return (scale * (points * field.view(points.shape)).sum(0)).view(v.shape[1:])

    @full_precision()
    def at(self, v: Tensor) -> Tensor:
        """g at points (B, d, M)."""
        basis, points = basis_for(v.shape[1]), (v - self.centre) / self.scale
        field = self._slopes(basis.derivative / basis.degrees) @ _monomials(points)
        return (self.scale * points * field).sum(1)

    @full_precision()
    def gradient(self, v: Tensor) -> Tensor:
        """∇g at points (B, d, M)."""
        slopes = self._slopes(basis_for(v.shape[1]).derivative)
        return slopes @ _monomials((v - self.centre) / self.scale)

    def _slopes(self, derivative: np.ndarray) -> Tensor:
        matrix = constant(derivative, self.scale).flatten(0, 1)
        return (self.coefficients @ matrix.T).view(-1, *derivative.shape[:2])


def frame(v: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The centre (B, d, 1) and the spread along an axis (B, 1, 1) of a weighted sample."""
    return _frame(v, _shares(weight))


def _shares(weight: Tensor) -> Tensor:
    return weight / weight.sum(-1, keepdim=True).clamp_min(1e-30)


def _frame(v: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    centre = (v * share).sum(-1, keepdim=True)
    variance = ((v - centre).square() * share).sum((1, 2), keepdim=True) / v.shape[1]
    return centre, variance.sqrt().clamp_min(LEAST_SCALE)


@full_precision()
def fit(
    v: Tensor, gamma: Tensor, weight: Tensor, particles: np.ndarray, lightness: Tensor | float = 1
) -> Quartic:
    """Fit to samples v and gamma (B, d, M), each with its `weight` (B, 1, M).

    v should be of order 1 or less. `particles` (B,) is the size of the sampled population.
    `lightness` multiplies the weights, but leaves the frame as it is.
    """
    d, basis, share = v.shape[1], basis_for(v.shape[1]), _shares(weight)
    centre, scale = _frame(v, share)
    points = (v - centre) / scale

    # The part along v and |v|² goes first, so that its rounding cannot leak into other terms.
    mean_gamma = (gamma * share).sum(-1, keepdim=True)
    rest = gamma - mean_gamma
    slope = (rest * points * share).sum((1, 2), keepdim=True) * (basis.is_square.any() / d)
    monomials = _monomials(points)
    moments = long_product(
        torch.cat([monomials, rest.addcmul(slope, points, value=-1)], 1),
        monomials * (share * lightness),
    )

    derivative = constant(basis.derivative, v)
    raised = moments[:, None, :-d] @ derivative
    normal = derivative.flatten(0, 1).T @ raised.flatten(1, 2)
    right = moments[:, -d:].flatten(1) @ derivative.flatten(0, 1)

    factor, added = ridge(torch.finfo(v.dtype).eps, d)
    kept = particles[:, None] >= basis.particles_needed[basis.degrees]
    coefficients = solve_normal_equations(
        torch.addcmul(constant(added, v), normal, constant(factor, v)),
        right,
        ridge=1e-20,  # Without a sample, the solution is then 0.
        kept=None if kept.all() else constant(kept, v),
    )
    coefficients[:, :d].add_(mean_gamma[..., 0])
    coefficients.addcmul_(slope[:, 0], constant(basis.is_square / 2, v))
    return Quartic(centre, scale, coefficients)


def unexplained(residual: Tensor, gamma: Tensor, present: Tensor) -> np.ndarray:
    """The share of the variance of gamma (B, d, M) that is left in the residual."""
    mean = gamma.sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1)
    left, variance, total = (
        (x * present).square().sum((1, 2)) for x in (residual, gamma - mean, gamma)
    )
    return (left / (variance + CONSTANT * total + 1e-37)).cpu().numpy()


def _monomials(points: Tensor) -> Tensor:
    """The slopes at points (B, d, M)."""
    linear = torch.nn.functional.pad(points, (0, 0, 1, 0), value=1)
    factors = constant(basis_for(points.shape[1]).factors, points, torch.int64)
    first, second, third = linear.index_select(1, factors.view(-1)).chunk(3, 1)
    return (first * second).mul_(third)
