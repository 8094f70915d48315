"""What a particle earns when: the prices of the windows that are open."""

from typing import NamedTuple

from ..run.plan import Windows
from ..run.problem import Tallies


class Earnings(NamedTuple):
    """Its results have no rows where nothing is earned, which saves a stepper a pass."""

    windows: Windows
    prices: Tallies  # the loss's gradient by each window's sums

    def between(self, step: int, stop: int) -> Tallies:
        """For each of these steps. No window may begin or end among them."""
        return self._of(self.windows.passing(step), self.windows.holding(stop))

    def at_end_of(self, step: int) -> Tallies:
        """For the state after this step, from a window that ends with it."""
        return self._of(self.windows.ending(step), slice(0))

    def _of(self, cells: slice, faces: slice) -> Tallies:
        parts = self.prices.cells[cells].sum(0), self.prices.faces[faces].sum(0)
        return Tallies(*(part if part.any() else part[:0] for part in parts))
