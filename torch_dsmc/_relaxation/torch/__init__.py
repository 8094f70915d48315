"""The backend made of tensor operations, on the input's device and in its dtype."""

from ..potential.refined import weights as refined_weights
from .backward import misfit, rewind
from .forward import advance
from .state import empty, group, load

__all__ = ["advance", "empty", "group", "load", "misfit", "refined_weights", "rewind"]
