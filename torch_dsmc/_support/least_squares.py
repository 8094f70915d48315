"""Least squares for many small problems at once. The host never waits for it."""

import torch
from torch import Tensor

from .tensors import full_precision, long_product


def solve_normal_equations(
    gram: Tensor,
    right: Tensor,
    *,
    ridge: Tensor | float = 0.0,
    relative_ridge: Tensor | float = 0.0,
    kept: Tensor | None = None,
) -> Tensor:
    """The coefficients, shaped like `right`: (..., K), or (..., K, m) for m sets of values.

    Args:
        gram: The products of each two terms, shape (..., K, K).
        right: The products of each term with the values.
        ridge: Added to the diagonal; a number, or one for each term.
        relative_ridge: The same, as a share of the diagonal.
        kept: 1 for each term that is fitted, and 0 for one whose coefficient is to be 0.
    """
    columns = right if right.ndim == gram.ndim else right[..., None]
    matrix = gram.clone()
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    if isinstance(relative_ridge, Tensor) or relative_ridge:
        diagonal *= 1 + relative_ridge
    diagonal += ridge
    if kept is not None:
        matrix *= kept[..., None] * kept[..., None, :]
        diagonal += 1 - kept
        columns = columns * kept[..., None]
    return torch.linalg.solve_ex(matrix, columns)[0].reshape(right.shape)


@full_precision()
def residual(terms: Tensor, values: Tensor) -> Tensor:
    """What a fit by `terms` (..., M, K), each of order 1, leaves of `values` (..., M, m)."""
    gram, right = (long_product(terms.mT, x.mT) for x in (terms, values))
    return values - terms @ solve_normal_equations(gram, right, ridge=1e-10, relative_ridge=1e-10)
