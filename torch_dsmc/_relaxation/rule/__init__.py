"""The backend for an `Interaction`, on any device: the user's own functions, and autograd."""

from ..torch.state import empty, group, load
from .advance import advance
from .rewind import rewind
from .weights import misfit, refined_weights

__all__ = ["advance", "empty", "group", "load", "misfit", "refined_weights", "rewind"]
