"""A gas so thin that its molecules meet only walls."""

from typing import ClassVar

from torch import Tensor

from .._support.checks import POSITIVE, Number, Range
from .._support.physical import on_host
from .base import Coefficients, Kernel, unit_coefficients

# The log of a rate at which nothing happens. Unlike -inf, it can be multiplied by 0.
NEVER = -700.0


class Collisionless(Kernel):
    """Free-molecular flow. In a `Mixture`, such a species collides with no other either.

    Args:
        mass: Of one molecule, in kg. Without one, m = k = 1.

    >>> flow = td.Flow(td.Collisionless(), td.Grid(), dt=1.0)
    >>> start = flow.fill(td.GasState(1.0, 1.0), 100)
    >>> torch.equal(flow(start, steps=10).particles.velocity, start.velocity)
    True
    """

    _ranges: ClassVar[dict[str, Range]] = {"mass": POSITIVE}
    _optional = ("mass",)

    def __init__(self, mass: Number | None = None) -> None:
        super().__init__()
        self.mass = mass

    def _coefficients(self) -> Coefficients:
        log_rate, beta, kappa, share = unit_coefficients()
        return log_rate + NEVER, beta, kappa, share

    def _masses(self) -> Tensor | None:
        return None if self.mass is None else on_host(self.mass)[..., None]
