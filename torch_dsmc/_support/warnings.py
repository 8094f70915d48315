"""The package's warning categories."""


class MajorantWarning(UserWarning):
    """Drawn pairs were faster than `max_relative_speed`, so they collided too rarely."""


class GradientWarning(UserWarning):
    """A gradient may be biased or incomplete; the message says which and why."""


class InternalEnergyWarning(UserWarning):
    """A reader left out what a file says about internal energy; the message says what."""


class ResolutionWarning(UserWarning):
    """A flow's cells, time step, particles or lead-in are too coarse or too few for its gas."""
