"""The scheme of `Coulomb`, in which every drawn pair turns and none is rejected."""

from .stepper import TurnStepper, check_options
from .walk import TurnWalk

__all__ = ["TurnStepper", "TurnWalk", "check_options"]
