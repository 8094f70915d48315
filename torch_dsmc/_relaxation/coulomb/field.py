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
from ..potential.quartic import DERIVATIVE, LEAST_SCALE, SLOPES
from ..problem import Problem
from .rounds import sample

_SAMPLE = 1024

# With fewer particles for each term, the fit would follow their noise, which then grows.
_PARTICLES_PER_TERM = 12

_DEGREE = SLOPES.sum(1)
_IS_NEW = np.r_[np.ones(20, bool), _DEGREE > 0]  # The two cubics share their constant.

# A small species gets the terms of lowest rank: by degree, and plain before squeezed.
# `_TERMS_WITH` counts, for each term, those of its rank or lower.
_RANK = np.r_[2 * _DEGREE, 2 * _DEGREE + 1]
_TERMS_WITH = ((_RANK[:, None] >= _RANK) & _IS_NEW).sum(1)

# Each term after the constant is the component along an axis times a lower term.
_AXES = (SLOPES[1:] > 0).argmax(1).tolist()
_FACTORS = [(axis, DERIVATIVE[axis, :, k].argmax()) for k, axis in enumerate(_AXES)]

_RIDGE = 1e-5


@np.errstate(invalid="ignore", over="ignore")  # A gamma that is not finite just stays so.
def fit_field(problem: Problem, v: Tensor, gamma: Tensor, number: int) -> Tensor:
    """The numbers of `fitted_gamma`, shape (B, S, FIELD_SIZE). `number` varies the sample."""
    gas = problem.gas
    index, present = sample(problem, _SAMPLE, number * 2**0.5, v)
    velocities, values = (x[index].mT.cpu().numpy().astype(float, order="C") for x in (v, gamma))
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
    ridge = _RIDGE * np.maximum(present.sum(-1), 1)
    # By torch, since NumPy's threads would fight with torch's for the cores.
    left, right, mask, ridge = map(torch.from_numpy, (terms, rest, kept.astype(float), ridge))
    solution = solve_normal_equations(left @ left.mT, left @ right.mT, ridge=ridge, kept=mask)
    cubics = solution.mT.numpy()
    cubics[..., :1] += constant
    cubics[..., 1:4] += slope * np.eye(3)
    parts = [part.reshape(*gas.sizes.shape, -1) for part in (centre, 1 / scale, cubics)]
    return upload(np.concatenate(parts, -1), v).view(*gas.sizes.shape, FIELD_SIZE)


def _monomials(points: np.ndarray, out: np.ndarray) -> None:
    """The 20 terms of degree up to 3 at points (..., 3, M), in the order of SLOPES."""
    out[..., 0, :] = 1
    for term, (axis, lower) in enumerate(_FACTORS, 1):
        np.multiply(points[..., axis, :], out[..., lower, :], out=out[..., term, :])
