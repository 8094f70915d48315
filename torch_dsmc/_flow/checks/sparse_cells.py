"""Notice a gradient that goes through a ratio of sums over few particles."""

import math
import warnings

from torch import Tensor

from ..._support import checks
from .advice import ResolutionWarning

# The bias that is reported, and the one that the advice aims at.
_REPORTED, _AIM = 0.05, 0.02


def warn_if_sparse(name: str, order: int, lost: Tensor, cotangent: Tensor | None) -> None:
    """A hook on an output whose gradient is off by order/N. `lost` is 1/N for each cell."""
    if cotangent is None:
        return
    used = cotangent.detach().abs() * (lost > 0)
    mean = checks.values_of(used.sum() / (used / lost.where(lost > 0, 1)).sum()).nan_to_num().max()
    if (bias := order * float(mean)) > _REPORTED:
        warnings.warn(
            f"The loss uses {name} where a cell holds about {order / bias:.2g} independent "
            f"particles, which biases its gradient by about {bias:.0%}. Use "
            f"{math.ceil(bias / _AIM)} times as many particles, or a longer average.",
            ResolutionWarning,
            stacklevel=2,
        )
