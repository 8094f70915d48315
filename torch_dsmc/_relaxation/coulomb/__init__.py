"""The engine for `Coulomb`, in which every drawn pair turns and none is rejected.

It has the entry points of the main engine, and shares its set-up, pairing and random numbers.
"""

from .backward import run_backward
from .forward import check_options, run_forward

__all__ = ["check_options", "run_backward", "run_forward"]
