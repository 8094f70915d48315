"""The backend: Triton's rounds, and the torch backend's tensor operations for all else."""

from ..torch import empty, group, load, misfit, refined_weights
from .advance import advance
from .rewind import rewind

__all__ = ["advance", "empty", "group", "load", "misfit", "refined_weights", "rewind"]
