"""The backend compiled by Numba, on `torch.get_num_threads()` CPU threads.

A step is a few stages, each cut into one part for each thread. Random numbers belong to cells and
particles, and logs are joined in the parts' order, so the number of parts changes no result.
"""

from .stepper import Stepper
from .sweep import sweep

__all__ = ["Stepper", "sweep"]
