"""The few operations that let one rule serve both one particle and many.

These are their versions for tensors, and `fused/scalars.py` has those for numbers. A rule has no
other branch on a particle's values than the first four. It reads and writes
`rows[row, particle]`, where `particle` is an index or a tensor of them.

Random numbers hang on a tree of 64-bit keys, whose branches are steps, cells, particles and such.
So a draw does not depend on which others are made, or in what order.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import Scalar, Vector
from ..._support.random import word, words


def pick(condition: Any, yes: Any, no: Any) -> Any:
    """Of numbers or vectors."""
    return torch.where(condition, _stacked(yes), _stacked(no))


def maybe(condition: Any) -> bool:
    """Guards work that is only wasted where the condition fails. For tensors it skips nothing."""
    return True


def anywhere(condition: Any) -> bool:
    """The host waits for it."""
    return bool(condition.any())


def only_where(condition: Any, rule: Any, *arguments: Any) -> Any:
    """A costly rule's two results for the few that meet the condition, and zeros for the rest."""
    chosen = condition.nonzero()[:, 0]
    found = rule(*(x.expand_as(condition)[chosen] for x in arguments))
    return tuple(x.new_zeros(len(condition)).index_put((chosen,), x) for x in found)


def like(example: Any, value: Any) -> Any:
    """In the example's precision."""
    return value.to(example.dtype) if isinstance(value, Tensor) else example.new_full((), value)


def floor(x: Scalar) -> Scalar:
    return x.floor()


def whole(x: Scalar) -> Any:
    """As an integer, rounded toward 0."""
    return x.long()


def spacing(x: Scalar) -> Scalar:
    """Of the floating-point numbers around x."""
    is_single = x.dtype == torch.float32
    exponent = x.view(torch.int32) & 0xFF << 23 if is_single else x.view(torch.int64) & 0x7FF << 52
    return exponent.view(x.dtype) * torch.finfo(x.dtype).eps


def subkey(key: Any, branch: Any) -> Any:
    if isinstance(key, Tensor) or isinstance(branch, Tensor):
        return words(key, branch)
    return int(word(np.array([key]).view(np.uint64), np.array([branch])).view(np.int64)[0])


def uniform(example: Any, key: Any, number: Any) -> Scalar:
    """That one of a key's uniform numbers in (0, 1], in the example's precision."""
    bits = (subkey(key, -1 - number) >> 33) & (2**31 - 1)
    return (bits.to(example.dtype) + 0.5) * 2.0**-31


def uniforms(example: Any, key: Any) -> Any:
    """The first eight."""
    return uniform(example, key, torch.arange(8, device=key.device)[:, None])


def row_of(table: Any, index: Any) -> Any:
    """Indexed by column in turn."""
    return table.T.index_select(1, index)


def vector(row: Any, first: int) -> Vector:
    return row[first : first + 3]


def velocity(rows: Any, particle: Any) -> Vector:
    return rows[:3].index_select(1, particle)


def set_velocity(rows: Any, particle: Any, v: Vector) -> None:
    rows[:3, particle] = _stacked(v)


def _stacked(value: Any) -> Any:
    return torch.stack(value) if isinstance(value, tuple) else value
