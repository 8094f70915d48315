"""Notice a gradient that a cell's few particles bias."""

import math
import warnings

from torch import Tensor

from ..._support import checks
from ..run.census import Census
from ..run.plan import Plan
from ..run.tallies import COUNT
from .advice import ResolutionWarning

# The bias that is reported, and the one that the advice aims at.
_REPORTED, _AIM = 0.05, 0.02

# The particles of a species in a cell that the hardest gradients need.
_ENOUGH = 50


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


def warn_if_masses_are_biased(plan: Plan, census: Census) -> None:
    """In a transient. That gradient is a small difference of large terms, each with its error."""
    counts = census.sums[:, COUNT].reshape(-1, len(plan.names)) / census.states
    totals = counts.sum(0)
    in_cell = (counts**2).sum(0)[totals > 0] / totals[totals > 0]
    if len(in_cell) > 1 and census.counts.real and in_cell.min() < _ENOUGH:
        warnings.warn(
            f"A species has about {in_cell.min():.2g} particles in a cell, and the run is too "
            "short to forget its start. The gradient by a mass can be off by 10 % or more. Use "
            f"{math.ceil(_ENOUGH / in_cell.min())} times as many particles, or a longer "
            "lead-in.",
            ResolutionWarning,
            stacklevel=2,
        )


def warn_if_tails_are_sparse(census: Census) -> None:
    """For a gradient by the collision law, where a few fast particles cross a cold gas."""
    if census.counts.real and census.company < _ENOUGH:
        warnings.warn(
            f"A few fast particles cross a much colder gas, with about {census.company:.2g} "
            "particles in a cell. The gradient by the collision law can be off by 5 % or far more. "
            f"Use {math.ceil(2 * _ENOUGH / max(census.company, 1))} times as many particles.",
            ResolutionWarning,
            stacklevel=2,
        )
