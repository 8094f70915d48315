"""When a run's steps end, and which states it saves."""

from typing import NamedTuple

import numpy as np

MAX_STEPS = 10**9

# An interval may pass a whole number of steps by this share of the time: float32 is off by 1e-7.
_ROUNDING = 3e-7


class Timeline(NamedTuple):
    """T intervals, each of which ends with a saved state. Lengths and times are in units of dt.

    A member that needs fewer steps in an interval than another one waits at the interval's end.
    """

    steps: int
    save_at: np.ndarray  # (T,) never decreasing
    counts: np.ndarray | None = None  # (T, B) steps in each interval; None if all are dt long
    lengths: np.ndarray | None = None  # (T, B) of those steps
    ends: np.ndarray | None = None  # (T, B) of the intervals

    def stretch(self, step: int) -> tuple[int, np.ndarray | float]:
        """Up to which step all steps are like this one, and each member's length of it, (B, 1)."""
        if self.counts is None or self.lengths is None:
            return self.steps, 1.0
        interval = np.searchsorted(self.save_at, step, "right")
        stops = self.save_at[interval] - self.counts[interval].max() + self.counts[interval]
        return int(stops[stops > step].min()), (self.lengths[interval] * (stops > step))[:, None]

    def time(self, steps_done: int) -> np.ndarray | float:
        if self.counts is None or self.lengths is None or self.ends is None:
            return steps_done
        interval = np.searchsorted(self.save_at, steps_done, "left")
        stops = self.save_at[interval] - self.counts[interval].max() + self.counts[interval]
        return self.ends[interval] - self.lengths[interval] * np.maximum(stops - steps_done, 0)

    def duration(self, interval: int) -> np.ndarray:
        """Each member's, shape (B,)."""
        assert self.counts is not None and self.lengths is not None
        return self.counts[interval] * self.lengths[interval]

    def longest_step(self) -> np.ndarray:
        assert self.lengths is not None
        longest = self.lengths.max(0)
        return np.where(longest > 0, longest, 1.0)


def timeline_through(times: np.ndarray, dt: np.ndarray) -> Timeline:
    """Cut each interval between sorted `times` (T, B) into the fewest equal steps up to dt (B,)."""
    if not (times[-1] < MAX_STEPS * dt).all():
        raise ValueError(
            f"times runs to {times.max():g}, which is more than {MAX_STEPS:.0e} steps of "
            f"dt={dt.min():g}. Use a longer dt, and check that both are in the same unit."
        )
    ends = times / dt
    intervals = np.diff(ends, axis=0, prepend=0)
    counts = np.ceil(intervals - np.minimum(_ROUNDING * ends, 0.01))
    counts = np.maximum(counts, intervals > 0).astype(np.int64)
    save_at = counts.max(1).cumsum()
    return Timeline(int(save_at[-1]), save_at, counts, intervals / np.maximum(counts, 1), ends)
