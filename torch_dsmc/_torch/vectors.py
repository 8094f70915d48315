"""Between rows of a state and the component tuples that `_collision` takes."""

import torch
from torch import Tensor

from .._collision import AT_REST, Vector, dot, times


def components(rows: Tensor) -> Vector:
    x, y, z = rows.T.contiguous()
    return x, y, z


def gather(state: Tensor, index: Tensor) -> Vector:
    return components(state.index_select(0, index))


def put(state: Tensor, index: Tensor, vector: Vector) -> None:
    state.index_copy_(0, index.long(), torch.stack(vector, 1))


def direction(u: Vector) -> tuple[Vector, Tensor, Tensor]:
    """u/|u|, |u| and 1/|u|; the first and last are zero for a pair at rest."""
    square = dot(u, u)
    speed = square.sqrt()
    inverse = torch.where(square > AT_REST, 1 / speed, 0)
    return times(inverse, u), speed, inverse
