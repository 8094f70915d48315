"""A polynomial potential of total degree 4, fitted by least squares to ∇g(v) ≈ gamma."""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector
from ..._support.tensors import constant, full_precision, long_product


def _exponents(degrees: range) -> np.ndarray:
    """Exponents of x, y and z by total degree: 1, x, y, z, x², xy, xz, y², yz, z², x³ ..."""
    every = list(product(range(degrees.stop - 1, -1, -1), repeat=3))
    return np.array([powers for degree in degrees for powers in every if sum(powers) == degree])


TERMS = _exponents(range(1, 5))  # the 34 terms of g
SLOPES = _exponents(range(4))  # the 20 terms of its gradient
DEGREES = TERMS.sum(1)
IS_SQUARE = (DEGREES == 2) & (TERMS.max(1) == 2)

# DERIVATIVE[axis, slope, term] is the coefficient of a slope in the derivative of a term.
DERIVATIVE = np.array(
    [(TERMS - np.eye(3)[axis] == SLOPES[:, None]).all(-1) * TERMS[:, axis] for axis in range(3)]
)

# Each slope is a product of three of 1, x, y and z. Row 0 numbers the first two, row 1 the third.
_FACTORS = np.array([[4, 1, 0], [0, 0, 1]]) @ np.transpose(
    [np.repeat(range(4), [3 - powers.sum(), *powers]) for powers in SLOPES]
)

# The ridge, relative to the normal matrix's diagonal. It has to outweigh float32 rounding where
# the particles do not determine every term, as in cold beams.
RIDGE = 1e-5

# A species needs so many particles for terms of degree 0, 1, 2, 3 and 4.
PARTICLES_NEEDED = np.array([0, 0, 0, 24, 48])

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
def ridge(eps: float) -> tuple[np.ndarray, np.ndarray]:
    """What the normal matrix is multiplied by, entry by entry, and what is then added.

    It spares v and |v|², so that their score is exactly zero.
    """
    added = np.diag((DEGREES >= 2).astype(float))
    added[np.ix_(IS_SQUARE, IS_SQUARE)] -= 1 / 3 - 100 * eps
    return 1 + RIDGE * np.diag(DEGREES > 2), RIDGE * added


class Quartic(NamedTuple):
    """g(v) = scale · polynomial(coefficients, (v - centre)/scale), one for each of B members."""

    centre: Tensor  # (B, 3, 1)
    scale: Tensor  # (B, 1, 1)
    coefficients: Tensor  # (B, 34)

    @full_precision()
    def value(self, v: Tensor, member: Tensor) -> Tensor:
        """g at points (3, ..., n), whose members have shape (n,) or (1,)."""
        chosen = slice(None) if len(self.scale) == len(member) == 1 else member
        centre, scale = self.centre[chosen, :, 0].T[:, None], self.scale[chosen, 0, 0]
        points = (v.reshape(3, -1, v.shape[-1]) - centre) / scale
        # A term of degree d is x·∇/d of itself (Euler's identity), which takes few operations.
        slopes = self._slopes(DERIVATIVE / DEGREES)[chosen]
        monomials = _monomials(points.reshape(1, 3, -1)).view(len(SLOPES), *points.shape[1:])
        field = (
            torch.einsum("nas,skn->akn", slopes, monomials)
            if len(member) > 1
            else slopes[0] @ monomials.flatten(1)
        )
        return (scale * (points * field.view(points.shape)).sum(0)).view(v.shape[1:])

    @full_precision()
    def gradient(self, v: Tensor) -> Tensor:
        """∇g at points (B, 3, M)."""
        return self._slopes(DERIVATIVE) @ _monomials((v - self.centre) / self.scale)

    def _slopes(self, derivative: np.ndarray) -> Tensor:
        matrix = constant(derivative, self.scale).flatten(0, 1)
        return (self.coefficients @ matrix.T).view(-1, 3, len(SLOPES))


def frame(v: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The centre (B, 3, 1) and the spread along an axis (B, 1, 1) of a weighted sample."""
    return _frame(v, _shares(weight))


def _shares(weight: Tensor) -> Tensor:
    return weight / weight.sum(-1, keepdim=True).clamp_min(1e-30)


def _frame(v: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    centre = (v * share).sum(-1, keepdim=True)
    variance = ((v - centre).square() * share).sum((1, 2), keepdim=True) / 3
    return centre, variance.sqrt().clamp_min(LEAST_SCALE)


@full_precision()
def fit(v: Tensor, gamma: Tensor, weight: Tensor, particles: np.ndarray) -> Quartic:
    """Fit to samples v and gamma (B, 3, M), each with its `weight` (B, 1, M).

    v should be of order 1 or less. `particles` (B,) is the size of the sampled population.
    """
    share = _shares(weight)
    centre, scale = _frame(v, share)
    points = (v - centre) / scale

    # The part along v and |v|² goes first, so that its rounding cannot leak into other terms.
    mean_gamma = (gamma * share).sum(-1, keepdim=True)
    rest = gamma - mean_gamma
    slope = (rest * points * share).sum((1, 2), keepdim=True) / 3
    monomials = _monomials(points)
    moments = long_product(
        torch.cat([monomials, rest.addcmul(slope, points, value=-1)], 1), monomials * share
    )

    derivative = constant(DERIVATIVE, v).flatten(0, 1)
    raised = moments[:, None, : len(SLOPES)] @ constant(DERIVATIVE, v)
    normal = derivative.T @ raised.flatten(1, 2)
    right = moments[:, len(SLOPES) :].flatten(1) @ derivative

    factor, added = ridge(torch.finfo(v.dtype).eps)
    added = added + 1e-20 * np.eye(len(TERMS))  # Without a sample, the solution is then 0.
    normal = torch.addcmul(constant(added, v), normal, constant(factor, v))
    kept = particles[:, None] >= PARTICLES_NEEDED[DEGREES]
    if not kept.all():  # A term that the population cannot support solves 1·c = 0.
        mask = constant(kept, v)
        normal = torch.addcmul((1 - mask).diag_embed(), normal, mask[:, None] * mask[..., None])
        right = right * mask
    coefficients = torch.linalg.solve_ex(normal, right)[0]
    coefficients[:, :3].add_(mean_gamma[..., 0])
    return Quartic(centre, scale, coefficients.addcmul_(slope[:, 0], constant(IS_SQUARE / 2, v)))


def _monomials(points: Tensor) -> Tensor:
    """The 20 terms of degree up to 3 at points (B, 3, M), in the order of SLOPES."""
    linear = torch.nn.functional.pad(points, (0, 0, 1, 0), value=1)
    square = (linear[:, :, None] * linear[:, None]).flatten(1, 2)
    first_two, third = constant(_FACTORS, points, torch.int64)
    return square.index_select(1, first_two) * linear.index_select(1, third)
