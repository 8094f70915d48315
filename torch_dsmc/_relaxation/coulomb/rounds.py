"""What the time loops and the two backends tell each other.

A round pairs as many particles as it can in one channel, and turns every pair. A substep is one
round of each channel.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload
from ..problem import Problem


class Rounds(NamedTuple):
    """R consecutive rounds. Arrays only, so that compiled code can take it."""

    clock: np.ndarray  # (R,)
    channel: np.ndarray  # (R,)
    pairs: np.ndarray  # (R, B); 0 for a member that waits
    slow: np.ndarray  # (R, B) in `Gas.unit`; see `_physics.coulomb`
    progress: np.ndarray  # (R,) how far it relaxes the gas, as s at the thermal speed

    def between(self, begin: int, end: int) -> "Rounds":
        return Rounds(*(column[begin:end] for column in self))


class Turns(NamedTuple):
    """The pairs of some rounds, in the order of round, member and draw."""

    pairs: Tensor  # (n, 2) int32
    u: Tensor  # (n, 3) before the turn

    def between(self, begin: int, end: int) -> "Turns":
        return Turns(self.pairs[begin:end], self.u[begin:end])


class Terms(NamedTuple):
    """The last arguments of `adjoint_of_turn`, for each member and channel: shape (B, C)."""

    b_tilde: np.ndarray
    own_share: np.ndarray
    fitted_share: np.ndarray


def sample(problem: Problem, most: int, phase: float, like: Tensor) -> tuple[Tensor, np.ndarray]:
    """Indices (B, S, M) spread evenly over each species, and which of them are not padding."""
    gas = problem.gas
    sizes, ranks = gas.sizes[..., None], np.arange(min(most, int(gas.sizes.max())))
    # Golden-ratio offsets, so that no period in the particles' order matches the stride.
    offsets = (phase + ranks * 0.6180339887) % 1 * (sizes > most)
    places = ((ranks + offsets) * np.maximum(sizes / most, 1)).astype(np.int64)
    present = ranks < sizes
    index = upload(
        (gas.starts[..., None] + places.clip(max=sizes - 1)) * present, like, torch.int64
    )
    return index if problem.order is None else problem.order[index].long(), present
