"""What a flow with bodies cannot get right."""

import warnings

import numpy as np

from ..._kernels.collisionless import NEVER
from ..._physics.law import LOG_RATE
from ..._support.warnings import ResolutionWarning
from ..geometry.solids import Solids

# Shares of a body's area that is thinner than its cells. A sharp edge always has a little.
_WARNED, _REFUSED = 0.03, 0.25


def check_flight(acceleration: np.ndarray, axes: int) -> None:
    if acceleration[:axes].any():
        raise NotImplementedError(
            f"acceleration is {tuple(acceleration.tolist())}, and among bodies particles fly "
            "straight. Set it to 0 along the grid's axes, and drive the gas by its boundaries."
        )


def check_thin_walls(solids: Solids, laws: np.ndarray) -> None:
    """A cell's particles collide with each other, even if a wall parts them."""
    if (laws[:, LOG_RATE] <= NEVER).all():
        return
    for name, share in solids.thin_shares.items():
        message = (
            f"On {share:.0%} of bodies[{name!r}], one cell holds the gas on both sides, which "
            "would collide through the wall. Use cells smaller than the body is thick, put a "
            "plate on the faces of cells, or use Collisionless."
        )
        if share > _REFUSED:
            raise NotImplementedError(message)
        if share > _WARNED:
            warnings.warn(message, ResolutionWarning, stacklevel=2)
