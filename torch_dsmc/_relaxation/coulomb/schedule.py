"""How steps are split, and how far each round turns its pairs."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..._physics.law import LOG_RATE
from ..._support.random import ROUNDS_PER_STEP
from ..problem import Problem
from ..run.schedule import MAX_SUBSTEPS
from .rounds import Rounds, sample

# The largest s of a substep at the thermal speed. Up to here a Maxwellian's rates are right to 1 %.
LARGEST_S = 0.1

# So many substeps relax a species among itself, however cold it is.
_ENOUGH_FOR_LIKE_PAIRS = 64

# The thermal speeds are measured on so many particles, after so many substeps.
_SAMPLE, _SUBSTEPS_PER_LOOK = 256, 16

# A species that starts at rest needs very short substeps, but warms up within so many.
_WARM_UP = 256


class Schedule:
    """Plans rounds so that each particle meets the whole density of each species in a step."""

    def __init__(self, problem: Problem, v: Tensor) -> None:
        self._problem, self._v = problem, v
        gas = problem.gas
        self._alike = gas.channels[:, 0] == gas.channels[:, 1]
        first, second = (gas.sizes[:, side] for side in gas.channels.T)
        self._pairs = np.minimum(first, second) // (1 + self._alike)
        # The pairs that a round can draw stand for all that there are.
        possible = first * (second - self._alike) / (1 + self._alike)
        crowd = possible / np.maximum(self._pairs, 1) / max(problem.settings.shape[-2] - 1, 1)
        root = np.exp(np.minimum(gas.coefficients[..., LOG_RATE], 1000) / 3)
        self._slow = root * np.cbrt(crowd) / gas.unit[:, None]  # (B, C), of a whole dt
        self._index, self._present = sample(problem, _SAMPLE, 0.0, v)
        self._thermal_s, self._since_look = np.zeros_like(self._slow), _SUBSTEPS_PER_LOOK
        self.step = self.substeps = 0  # steps done, and the parts of the last one

    def rounds_to(self, stop: int) -> Iterator[Rounds]:
        """Each must be run before the next is asked for, which may look at the velocities."""
        while self.step < stop:
            end, length = self._problem.timeline.stretch(self.step)
            length = np.broadcast_to(length, (len(self._slow), 1))[:, 0]
            if self._parts(length, length).max() > 1:
                yield from self._split_step(length)
                self.step += 1
                continue
            count = min(stop - self.step, end - self.step, _SUBSTEPS_PER_LOOK - self._since_look)
            yield self._rounds(self.step + np.arange(count), 0, np.tile(length, (count, 1)))
            self.step, self.substeps = self.step + count, 1

    def trial(self, unused_step: int) -> tuple[Rounds, np.ndarray]:
        """A substep outside the run, and its lengths (B,). A shorter one would be noisier."""
        self._look()
        fastest = self._thermal_s.max(1)
        lengths = LARGEST_S / 5 / np.where(fastest > 0, fastest, 1)
        return self._rounds(np.array([unused_step]), 0, lengths[None]), lengths

    def _split_step(self, length: np.ndarray) -> Iterator[Rounds]:
        left, self.substeps = length, 0
        while left.any():
            parts = self._parts(left, length)
            self._refuse_too_many(parts)
            count = int(min(parts.max(), _SUBSTEPS_PER_LOOK - self._since_look))
            numbers = np.arange(count)
            lengths = left / parts * (numbers[:, None] < parts)
            yield self._rounds(np.full(count, self.step), self.substeps + numbers, lengths)
            left = left * (1 - np.minimum(count, parts) / parts)
            self.substeps += count

    def _parts(self, left: np.ndarray, length: np.ndarray) -> np.ndarray:
        """The substeps that each member needs for what is `left` of a step of this length."""
        if self._since_look >= _SUBSTEPS_PER_LOOK:
            self._look()
        needed = self._thermal_s * length[:, None] / LARGEST_S
        needed = np.where(self._alike, np.minimum(needed, _ENOUGH_FOR_LIKE_PAIRS), needed)
        share = left / np.where(length > 0, length, 1)
        return np.maximum(np.ceil(needed.max(1) * share - 1e-9), 1)

    def _look(self) -> None:
        gas, present = self._problem.gas, self._present[..., None]
        v = self._v[self._index].cpu().numpy().astype(np.float64) / gas.unit[:, None, None, None]
        count = np.maximum(present.sum(2), 1)
        offsets = (v - v[:, :, :1]) * present  # Equal velocities then have no spread at all.
        mean_offset = offsets.sum(2) / count
        variance = (np.square(offsets).sum(2) / count - np.square(mean_offset)).mean(-1)
        mean, (first, second) = v[:, :, 0] + mean_offset, gas.channels.T
        drift = np.square(mean[:, first] - mean[:, second]).mean(-1)
        square = variance[:, first] + variance[:, second] + drift
        slowness = self._slow / np.sqrt(np.where(square > 0, square, np.inf))
        self._thermal_s, self._since_look = np.minimum(slowness, 1e30) ** 3, 0

    def _rounds(self, steps: np.ndarray, substeps: np.ndarray | int, lengths: np.ndarray) -> Rounds:
        """Of n substeps, whose lengths (n, B) are in dt."""
        self._since_look += len(steps)
        members, channels = self._slow.shape
        first_clock = steps.astype(np.int64) * ROUNDS_PER_STEP + substeps * channels
        slow = np.cbrt(lengths)[:, None] * self._slow.T
        thermal_s = np.minimum((lengths * self._thermal_s.max(1)).max(1), LARGEST_S)
        return Rounds(
            clock=(first_clock[:, None] + np.arange(channels)).ravel(),
            channel=np.tile(np.arange(channels, dtype=np.int64), len(steps)),
            pairs=np.ascontiguousarray(self._pairs.T * (slow > 0)).reshape(-1, members),
            slow=np.ascontiguousarray(np.minimum(slow, 1e10)).reshape(-1, members),
            progress=np.repeat(thermal_s / channels, channels),
        )

    def _refuse_too_many(self, parts: np.ndarray) -> None:
        needed = self.substeps + parts.max()
        if self.substeps >= _WARM_UP and needed > MAX_SUBSTEPS:
            dt = self._problem.dt[parts.argmax()]
            raise ValueError(
                f"dt={dt:.6g} would need {needed:.3g} substeps in each step, and the limit is "
                f"{MAX_SUBSTEPS}. Use dt={0.5 * MAX_SUBSTEPS * dt / needed:.2g} or less, and check "
                "that the velocities are in m/s and the density in 1/m³."
            )
