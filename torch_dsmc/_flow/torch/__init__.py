"""The backend made of tensor operations, on the particles' device and in their dtype."""

from .stepper import Stepper
from .sweep import sweep

__all__ = ["Stepper", "sweep"]
