"""What every kernel tells the solver."""

from typing import ClassVar

from torch import Tensor

from .._physics.law import LawFactory, Modes, Table
from .._support.physical import Physical, on_host

# LOG_RATE (for unit density and dt), BETA, KAPPA and SHARE: float64 on the host, shape (..., C).
Coefficients = tuple[Tensor, Tensor, Tensor, Tensor]


class Kernel(Physical):
    """The base class of all kernels, for type annotations. `CustomKernel` takes new laws."""

    _built_in: ClassVar[bool] = True

    @property
    def _species_count(self) -> int:
        return 1

    def _coefficients(self) -> Coefficients:
        zero = on_host(0.0)[None]
        return zero, zero, zero, zero + 0.5

    def _masses(self) -> Tensor | None:
        """Each species' in kg, shape (..., S); None for a kernel without units."""
        return None

    def _least_speed(self) -> Tensor:
        """Below this speed the rate is constant. It is 0 unless BETA < 0; shape (..., C)."""
        return on_host(0.0)[None]

    def _tables(self) -> dict[int, Table]:
        """The channels whose law is a table."""
        return {}

    def _modes(self) -> tuple[Modes, ...]:
        """Each species' internal modes."""
        return (Modes(),)

    def _law(self, like: Tensor) -> tuple[LawFactory | None, tuple[Tensor, ...]]:
        """For a kernel made of functions: the tensors they read, and how to get a Law of those."""
        return None, ()
