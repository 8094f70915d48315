"""Fit ∇g, the mean of gamma at each velocity, for every member and species.

A quartic potential misses what g does at low speeds, where Coulomb collisions are most
frequent. So a second set of terms, in `squeezed` velocities, joins those of its gradient. The fit
is small and badly conditioned: it is done on the host, in float64.
"""

import numpy as np
import torch
from torch import Tensor

from ..._physics.coulomb import FIELD_SIZE
from ..._support.least_squares import solve_normal_equations
from ..._support.tensors import upload
from ..potential.quartic import LEAST_SCALE, SLOPES
from ..problem import Problem
from .rounds import sample

_SAMPLE = 1024

# With fewer particles for each term, the fit would follow their noise, which then grows.
_PARTICLES_PER_TERM = 12

_DEGREE = SLOPES.sum(1)
_IS_NEW = np.r_[np.ones(20, bool), _DEGREE > 0]  # The two cubics share their constant.

# Terms join by degree, the plain ones first: so many are in use once a term has joined.
_RANK = np.r_[2 * _DEGREE, 2 * _DEGREE + 1]
_TERMS_WITH = ((_RANK[:, None] >= _RANK) & _IS_NEW).sum(1)

_RIDGE = 1e-5


@np.errstate(invalid="ignore", over="ignore")  # A gamma that is not finite just stays so.
def fit_field(problem: Problem, v: Tensor, gamma: Tensor, number: int) -> Tensor:
    """The numbers of `fitted_gamma`, shape (B, S, FIELD_SIZE). `number` varies the sample."""
    gas = problem.gas
    index, present = sample(problem, _SAMPLE, number * 2**0.5, v)
    rows = torch.stack([x.index_select(0, index.flatten()).T for x in (v, gamma)]).cpu().numpy()
    velocities, values = np.moveaxis(rows.reshape(2, 3, *index.shape), 1, 3).astype(
        float, order="C"
    )
    present = present[:, :, None]
    share = present / np.maximum(present.sum(-1, keepdims=True), 1)  # (B, S, 1, M)
    # Padding reads particle 0, whose values must not leak into another member even as NaN.
    values = np.where(present, values, 0)

    def mean(x: np.ndarray) -> np.ndarray:
        return (x * share).sum(-1, keepdims=True)

    centre = mean(velocities)
    offsets = (velocities - centre) * present
    spread = np.sqrt(mean(np.square(offsets)).mean(2, keepdims=True))
    scale = np.maximum(spread, LEAST_SCALE * gas.unit[:, None, None, None])
    points = offsets / scale
    square = np.square(points).sum(2, keepdims=True)

    # The part along v and |v|² goes first and has no ridge, so conserved losses stay exact.
    constant = mean(values)
    slope = mean((values * points).sum(2, keepdims=True)) / np.maximum(mean(square), 1e-300)
    rest = values - constant - slope * points

    terms = np.empty((*gas.sizes.shape, 40, present.shape[-1]))
    _monomials(points, terms[:, :, :20])
    _monomials(points / np.sqrt(1 + square), terms[:, :, 20:])
    terms[:, :, ::20] = present  # All other terms are 0 in the padding already.
    kept = _IS_NEW & (gas.sizes[..., None] >= _PARTICLES_PER_TERM * _TERMS_WITH)
    cubics = _least_squares(terms, rest, kept, present.sum(-1, keepdims=True))
    cubics[..., :1] += constant
    cubics[..., 1:4] += slope * np.eye(3)
    parts = [part.reshape(*gas.sizes.shape, -1) for part in (centre, 1 / scale, cubics)]
    return upload(np.concatenate(parts, -1), v).view(*gas.sizes.shape, FIELD_SIZE)


def _least_squares(
    terms: np.ndarray, values: np.ndarray, kept: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """By torch, since NumPy's threads would fight with torch's for the cores."""
    left, right, mask, ridge = map(
        torch.from_numpy, (terms, values, kept.astype(float), _RIDGE * np.maximum(count[..., 0], 1))
    )
    return solve_normal_equations(
        left @ left.mT, left @ right.mT, ridge=ridge, kept=mask
    ).mT.numpy()


def _monomials(points: np.ndarray, out: np.ndarray) -> None:
    """The 20 terms of degree up to 3 at points (..., 3, M), in the order of SLOPES."""
    out[..., 0, :], out[..., 1:4, :] = 1, points
    for axis, first, last, place in (
        *((0, 1, 4, 4), (1, 2, 4, 7), (2, 3, 4, 9)),
        *((0, 4, 10, 10), (1, 7, 10, 16), (2, 9, 10, 19)),
    ):
        target = out[..., place : place + last - first, :]
        np.multiply(points[..., axis, None, :], out[..., first:last, :], out=target)
