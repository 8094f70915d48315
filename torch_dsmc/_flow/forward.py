"""The forward run. It keeps no record, only states from which `backward` makes one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._physics.law import channels_of
from .._physics.tables import warn_if_outside
from .._support import memory
from .census import Census
from .plan import Plan
from .problem import Backend, Counts, State, Tallies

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
    blocks: Tallies  # (W, blocks, ...)
    checkpoints: list[Checkpoint]  # the last is the final state
    census: Census


Reporter = Callable[[int, Counts, Tallies, State], None]


def run_forward(
    plan: Plan, backend: Backend, start: State, keep: bool, report: Reporter | None
) -> Outcome:
    stepper = backend.Stepper(plan.model, plan.tables, start.rows, None)
    stepper.load(start)
    edges, census = plan.windows.edges, Census(plan)
    blocks, cuts = (
        plan.tallies(len(edges), edges.shape[1] - 1),
        np.unique(np.r_[edges.ravel(), plan.steps]),
    )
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
        stepper.advance(0, Tallies(*(part[0, 0] for part in blocks)), None)

    step = counted = 0
    while step < plan.steps:
        stop = min(int(cuts[np.searchsorted(cuts, step, "right")]), step + most)
        stop = min(stop, (step // every + 1) * every)
        windows = range(len(edges))[plan.windows.holding(stop)]
        sums = plan.tallies() if windows or report else None
        counts = stepper.advance(stop - step, sums, None)
        census.counts, step = census.counts.plus(counts), stop
        for window in windows:
            for whole, part in zip(blocks, sums or (), strict=True):
                whole[window, np.searchsorted(edges[window], stop) - 1] += part
        if report and sums:
            report(step, counts, sums, stepper.state())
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
    return Outcome(blocks, [*checkpoints, Checkpoint(stepper.state(), census.counts)], census)


def size_of(state: State) -> int:
    return state.rows.numel() * state.rows.element_size() + 4 * len(state.species)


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
