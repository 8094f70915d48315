"""The backend made of tensor operations, on the input's device and in its dtype."""

from .advance import advance
from .draws import draw
from .refined import refined_weights
from .rewind import rewind
from .state import empty, group, load
from .weights import misfit

__all__ = ["advance", "draw", "empty", "group", "load", "misfit", "refined_weights", "rewind"]
