"""Small regressions on the host, by which a loss is judged. Rows are particles."""

import numpy as np
import torch
from torch import Tensor

from ..._support import least_squares
from ..._support.tensors import upload
from ..potential.quartic import basis_for


def rows_of(state: Tensor, index: np.ndarray) -> np.ndarray:
    if state.is_cpu:
        return state.numpy(force=True).take(index, axis=0)
    rows = state.index_select(0, upload(index.ravel(), state, torch.int64))
    return rows.cpu().numpy().reshape(*index.shape, *state.shape[1:])


def standard(x: np.ndarray) -> np.ndarray:
    """Rows (..., M, k) with a mean of 0 and a mean square of 1, in float64."""
    x = x - np.full((1, x.shape[-2]), 1 / x.shape[-2]) @ x
    return x / np.sqrt(np.square(x).mean((-2, -1), keepdims=True) + 1e-300)


def monomials(v: np.ndarray) -> np.ndarray:
    """The terms of a fitted potential's gradient, beginning with 1."""
    linear = np.concatenate([np.ones_like(v[..., :1]), v], -1)
    first, second, third = (linear[..., k] for k in basis_for(v.shape[-1]).factors)
    return first * second * third


def residual(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    return least_squares.residual(torch.from_numpy(terms), torch.from_numpy(values)).numpy()


@np.errstate(all="ignore")
def explains(terms: np.ndarray, gamma: np.ndarray, misfit: float) -> bool:
    """Whether gamma is an affine function of the terms, but for that share of its variance."""
    left = residual(standard(terms), standard(gamma))
    return bool((np.square(left).mean((-2, -1)) <= misfit).all())
