"""The forward run. It keeps no record, only states from which `backward` makes one."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._physics.law import channels_of
from ..._physics.tables import warn_if_outside
from ..._support import memory
from .census import Census
from .plan import Plan
from .problem import NO_SUMS, Backend, Counts, State, Stepper, Sums

# A backend returns to Python after about so many moves, so that Ctrl-C is heard.
_MOVES_PER_CALL = 2**25

# A segment's record should be about this small, which costs less than it saves in the cache.
_MOVES_PER_SEGMENT = 2**22

# What the checkpoints may take together, and one segment's record. It is fixed, so that a gradient
# does not depend on the machine.
BUDGET = 2**31

# Segments in a long run, at the least. The lead-in is judged by ψ at their ends.
_LEAST_SEGMENTS, _LEAST_STEPS = 16, 24


class Checkpoint(NamedTuple):
    state: State
    counts: Counts  # so far in this run


class Outcome(NamedTuple):
    blocks: Sums  # (W, blocks, ...)
    checkpoints: list[Checkpoint]  # the last is the final state
    census: Census


Reporter = Callable[[int, Counts, Sums, State], None]


def run_forward(
    plan: Plan, backend: Backend, start: State, keep: bool, report: Reporter | None
) -> Outcome:
    stepper = backend.Stepper(plan.model, plan.tables, start.rows, None)
    stepper.load(start)
    sums, census = _Blocks(plan, stepper, report), Census(plan)
    count = len(start.species) + plan.model.candidates.sum() * min(plan.steps, 100)
    every, most = (
        _spacing(plan.steps, count),
        1 if report else max(int(_MOVES_PER_CALL // (count + 1)), 8),
    )
    census_every = max(plan.steps // 8, 64)
    checkpoints = [Checkpoint(start, Counts())] * keep
    if keep:
        _require_room_for_gradient(start, plan.steps // every + 1)
        census.take(stepper)
    if plan.windows.ends[0] == 0:
        stepper.advance(0, Sums(*(part[0, 0] for part in sums.blocks)))

    step = counted = 0
    while step < plan.steps:
        stop = min(sums.next_cut(step), step + most)
        stop = min(stop, (step // every + 1) * every)
        census.counts, step = census.counts.plus(sums.advance(step, stop)), stop
        if step % every == 0 and step < plan.steps:
            if step >= counted + census_every:
                census.take(stepper)
                counted = step
            if keep:
                checkpoints.append(Checkpoint(stepper.state(), census.counts))
            if sum(size_of(point.state) for point in checkpoints) > BUDGET and len(checkpoints) > 4:
                checkpoints = checkpoints[::2]
    census.take(stepper)
    names = [" and ".join(plan.names[s] for s in pair) for pair in channels_of(len(plan.names))]
    outside, collisions = stepper.coverage
    warn_if_outside(plan.tables, outside, collisions, names)
    return Outcome(sums.blocks, [*checkpoints, Checkpoint(stepper.state(), census.counts)], census)


class _Blocks:
    """Of each block of each window. A state is tallied by the next step, or alone if it is last."""

    def __init__(self, plan: Plan, stepper: Stepper, report: Reporter | None) -> None:
        self._plan, self._stepper, self._report = plan, stepper, report
        self._edges = edges = plan.windows.edges
        self._cuts = np.unique(np.r_[edges.ravel(), edges[:, :-1].ravel() + 1, plan.steps])
        self.blocks = plan.sums(len(edges), edges.shape[1] - 1)

    def next_cut(self, step: int) -> int:
        return int(self._cuts[np.searchsorted(self._cuts, step, "right")])

    def advance(self, step: int, stop: int) -> Counts:
        """No cut lies between the two."""
        windows, numbers = self._plan.windows, range(len(self._edges))
        passing, holding = numbers[windows.passing(step)], numbers[windows.holding(stop)]
        sums = self._plan.sums()
        wanted = Sums(
            sums.cells if passing else NO_SUMS.cells,
            sums.faces if holding or self._report else NO_SUMS.faces,
            sums.crowds,
        )
        counts = self._stepper.advance(stop - step, wanted)
        self._add(sums, ("cells", "crowds"), passing, step)
        self._add(sums, ("faces",), holding, stop)
        ending = numbers[windows.ending(stop)]
        if ending or self._report:
            last = self._plan.sums()
            self._stepper.advance(0, last)
            self._add(last, ("cells", "crowds"), ending, stop)
            if self._report:
                self._report(stop, counts, last._replace(faces=sums.faces), self._stepper.state())
        return counts

    def _add(self, sums: Sums, parts: tuple[str, ...], windows: range, step: int) -> None:
        for window, part in itertools.product(windows, parts):
            block = np.searchsorted(self._edges[window], step) - 1
            getattr(self.blocks, part)[window, block] += getattr(sums, part)


def size_of(state: State) -> int:
    return state.rows.numel() * state.rows.element_size() + 8 * len(state.species)


def _spacing(steps: int, particles: float) -> int:
    """A step's record is about half a state, so memory is least at √(2·steps)."""
    handy = min(_MOVES_PER_SEGMENT / (particles + 1), max(steps / _LEAST_SEGMENTS, _LEAST_STEPS))
    return math.ceil(max(handy, math.sqrt(2 * steps), 1))


def _require_room_for_gradient(start: State, checkpoints: int) -> None:
    size = size_of(start)
    memory.require(
        min(checkpoints * size, max(BUDGET, 5 * size)) + 8 * size,
        start.rows.device,
        f"The gradient of {len(start.species)} particles",
        "Use fewer particles or float32, or run under torch.no_grad() if no gradient is needed.",
    )
