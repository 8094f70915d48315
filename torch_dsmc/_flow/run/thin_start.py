"""The weightless molecules that `fill` puts where its gas is too thin to have particles."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.functions import FirstOrderFunction
from ..._support.warnings import GradientWarning
from .gas import plain
from .problem import State

# So many of the real particles tell whether those are still as they were filled.
_COMPARED = 16


class ThinStart(NamedTuple):
    rows: np.ndarray  # as in a `State`
    species: np.ndarray
    weight: Tensor  # the molecules that each stands for, which may be 0, in float64 on the host
    box: tuple[object, ...] = ()  # the grid's size and origin, and the species' names
    beside: np.ndarray = np.zeros(0)  # the real particles' `mark`

    def if_beside(self, start: State, weight: float, box: tuple[object, ...]) -> "ThinStart":
        """They cannot follow a change to the real particles, and are then left out."""
        found = mark(start, weight)
        is_same = found.shape == self.beside.shape and np.allclose(found, self.beside, 1e-6, 0)
        return self if is_same and box == self.box else no_thin_start(start)


def no_thin_start(start: State) -> ThinStart:
    none = torch.zeros(0, dtype=torch.float64, device="cpu")
    return ThinStart(np.zeros((len(start.rows), 0)), np.zeros(0, np.int32), none)


def mark(start: State, weight: float) -> np.ndarray:
    return np.r_[weight, len(start.species), plain(start.rows[:, :_COMPARED].cpu()).ravel()]


class Together(FirstOrderFunction):
    """The real weights and the others. Only a run can give the others a gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(real: Tensor, thin: Tensor) -> tuple[Tensor, Tensor]:
        return real.clone(), thin.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if cotangents[0] is not None and cotangents[1] is None:
            warnings.warn(
                "state.density is too thin to have particles in some cells or species, and its "
                "gradient there is missing. Only a run from the fill's unchanged particles can "
                "give it, even one with steps=0. Take the loss from such a run's fields.",
                GradientWarning,
                stacklevel=2,
            )
        return cotangents
