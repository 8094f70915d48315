"""How a kernel describes itself to the engines. A channel is an unordered pair of species."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

# The last axis of a kernel's coefficients. A pair collides in a step with chance
# exp(LOG_RATE)·|u|^BETA / (N - 1), scatters as (1 + cos θ)^KAPPA, and has a = SHARE.
LOG_RATE, BETA, KAPPA, SHARE = range(4)


@cache
def channels_of(species_count: int) -> np.ndarray:
    """The two species of each channel, shape (C, 2)."""
    return np.stack(np.triu_indices(species_count), axis=1)


def channel_matrix(species_count: int) -> np.ndarray:
    """The channel of each two species, shape (S, S)."""
    first, second = channels_of(species_count).T
    channel = np.empty((species_count, species_count), np.int64)
    channel[first, second] = channel[second, first] = np.arange(len(first))
    return channel


class Table(NamedTuple):
    """A channel's tabulated law, in float64 on the host.

    Its rate multiplies the channel's exp(LOG_RATE), and BETA and KAPPA are 0. The log rate is
    linear in the log speed between nodes, and constant beyond the ends. Between two nodes, the
    angle is drawn from the row of either, with chances that are linear in the log speed.
    """

    log_speed: Tensor  # (K,) increasing; never needs a gradient
    log_rate: Tensor  # (K,) of cross-section times speed, finite
    edges: Tensor | None  # (M + 1,) of (1 - cos θ)/2, from 0 to 1; None if isotropic
    shares: Tensor | None  # (K, M) the chance of each cell, within which cos θ is uniform
    covered: tuple[float, float]  # the speeds between which the user gave values


class Mode(NamedTuple):
    """A molecule's rotation or vibration, which is offered in a collision as a whole."""

    freedom: int  # ζ of a smooth mode; 0 if it is discrete
    quanta: tuple[float, ...]  # in J, one for each ladder of a discrete mode
    probability: Callable[[Tensor], Tensor]  # of exchange, at pooled energies (n,) in J; float64


class Modes(NamedTuple):
    """Of one species."""

    rotation: Mode | None = None
    vibration: Mode | None = None


class Law(Protocol):
    """A collision law given by Python functions, which takes the place of |u|^BETA and KAPPA."""

    def majorant(self, max_speed: float) -> float:
        """An upper bound of `rate` up to that speed."""

    def cos_theta(self, uniform: Tensor) -> Tensor:
        """The scattering angle proposed to a drawn pair."""

    def rate(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        """What the chance to accept the proposal is proportional to."""

    def q(self, speed: Tensor, cos_theta: Tensor) -> Tensor:
        """The kernel per steradian."""

    def autograd_sees_slope(self, max_speed: float) -> bool:
        """False if q jumps with the speed, or passes it through NumPy or `detach`."""

    def refuse(self, speed: float, cos_theta: float, rate: float, majorant: float) -> ValueError:
        """The error for a rate that is negative, not finite or above the majorant."""


# Makes a Law of the tensors that its functions read; the flag is true in the forward run.
LawFactory = Callable[[tuple[Tensor, ...], bool], Law]
