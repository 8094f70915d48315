"""A polynomial potential of total degree 4, fitted by least squares to ∇g(v) ≈ gamma."""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector
from ..._support.tensors import long_product, upload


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
    """The sum of c[k] times term k, by Horner's rule. Both backends run this."""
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
def invariant_ridge(eps: float) -> np.ndarray:
    """The ridge on degrees 1 and 2. It spares v and |v|², so that their score is exactly zero."""
    ridge = np.diag((DEGREES == 2).astype(float))
    ridge[np.ix_(IS_SQUARE, IS_SQUARE)] -= 1 / 3 - 100 * eps
    return ridge


class Quartic(NamedTuple):
    """g(v) = scale · polynomial(coefficients, (v - centre)/scale), one for each of B members."""

    centre: Tensor  # (B, 3, 1)
    scale: Tensor  # (B, 1, 1)
    coefficients: Tensor  # (B, 34)

    def value(self, v: Tensor, member: Tensor) -> Tensor:
        """g at points (3, ..., n), whose members have shape (n,) or (1,)."""
        centre, scale = self.centre[member, :, 0].T, self.scale[member, 0, 0]
        x, y, z = ((v[axis] - centre[axis]) / scale for axis in range(3))
        return scale * polynomial(self.coefficients[member].T.contiguous(), (x, y, z))

    def gradient(self, v: Tensor) -> Tensor:
        """∇g at points (B, 3, M)."""
        slopes = torch.einsum("ast,bt->bas", upload(DERIVATIVE, v), self.coefficients)
        return slopes @ _monomials((v - self.centre) / self.scale)


def frame(v: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The centre (B, 3, 1) and the spread along an axis (B, 1, 1) of a weighted sample."""
    count = weight.sum(-1, keepdim=True).clamp_min(1e-30)
    centre = (v * weight).sum(-1, keepdim=True) / count
    variance = ((v - centre).square() * weight).sum((1, 2), keepdim=True) / (3 * count)
    return centre, variance.sqrt().clamp_min(LEAST_SCALE)


def fit(v: Tensor, gamma: Tensor, weight: Tensor, particles: np.ndarray) -> Quartic:
    """Fit to samples v and gamma (B, 3, M), each with its `weight` (B, 1, M).

    v should be of order 1 or less. `particles` (B,) is the size of the sampled population.
    """
    count, root = weight.sum(-1, keepdim=True).clamp_min(1e-30), weight.sqrt()
    centre, scale = frame(v, weight)
    points = ((v - centre) / scale).where(weight > 0, 0)

    # The part along v and |v|² goes first, so that its rounding cannot leak into other terms.
    mean_gamma = (gamma * weight).sum(-1, keepdim=True) / count
    slope = ((gamma - mean_gamma) * points * weight).sum((1, 2), keepdim=True) / (3 * count)
    rest = (gamma - mean_gamma - slope * points) * root

    monomials = _monomials(points) * root
    derivative = upload(DERIVATIVE, v)
    moments = long_product(monomials, monomials) / count
    normal = (derivative.mT @ moments[:, None] @ derivative).sum(1)
    right = torch.einsum("bas,ast->bt", long_product(rest, monomials) / count, derivative)

    penalty = (normal.diagonal(dim1=1, dim2=2) + 1) * upload(DEGREES > 2, v)
    normal += RIDGE * (penalty.diag_embed() + upload(invariant_ridge(torch.finfo(v.dtype).eps), v))
    kept = upload(particles[:, None] >= PARTICLES_NEEDED[DEGREES], v)
    kept = kept * (weight.amax(-1) > 0)
    normal = normal * kept[:, None] * kept[..., None] + (1 - kept).diag_embed()
    coefficients = torch.linalg.solve_ex(normal, right * kept)[0]
    coefficients[:, :3] += mean_gamma[..., 0]
    coefficients += slope[:, 0] / 2 * upload(IS_SQUARE, v)
    return Quartic(centre, scale, coefficients)


def _monomials(points: Tensor) -> Tensor:
    """The 20 terms of degree up to 3 at points (B, 3, M), in the order of SLOPES."""
    x, y, z = points.split(1, dim=1)
    square = torch.cat([x * points, y * points[:, 1:], z * z], 1)
    cube = [x * square, y * square[:, 3:], z * square[:, 5:]]
    return torch.cat([torch.ones_like(x), points, square, *cube], 1)
