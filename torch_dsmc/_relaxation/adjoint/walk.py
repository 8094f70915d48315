"""Walk back through the records of a run."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import BETA, LOG_RATE
from ..._support.random import ROUNDS_PER_STEP
from .. import torch as torch_backend
from ..problem import Problem
from ..record import Record
from ..run.stepper import RejectionStepper, Trail
from ..seam import FROM_PHI, NO_SCORE, OWN, REFINED, Adjoint, Weights
from ..torch.angles import has_own_angles
from .judge import Judge
from .loop import copy_of
from .sources import Sources

# An interval below this share of a step has too few collisions to tell how fast the loss changes.
_SHORT = 0.1


class RejectionWalk:
    stepper_kind = RejectionStepper

    def __init__(
        self, problem: Problem, trail: Trail, state: Adjoint, judge: Judge, by_time: bool
    ) -> None:
        self._problem, self._state, self._judge, self._by_time = problem, state, judge, by_time
        self._sources = Sources(problem, judge, state.v)
        self._records = _records_backwards(problem, trail, self.stepper_kind)
        self._next = next(self._records, None)
        # A single round needs no copy of the state to undo it in, since no other round follows.
        self._has_one_round = [len(one.counts) for one in trail.records] == [1] and not by_time
        has_function = problem.law or problem.tables or (problem.rule and problem.rule.has_rate)
        rate_varies = has_function or problem.gas.coefficients[..., BETA].any()
        needs_score = bool(rate_varies) or state.coefficient_sums is not None
        self._has_score = problem.settings.with_score and needs_score

    def take_in(self, slot: int, cotangent: Tensor) -> None:
        if self._has_score and self._state.psi is None and (self._next or self._by_time):
            is_rough = self._judge.take_in(slot, cotangent)
            if is_rough is not None:
                self._sources.check(is_rough)

    def rewind(self, slot: int) -> None:
        problem, state = self._problem, self._state
        first_clock = int(problem.timeline.save_at[slot - 1]) * ROUNDS_PER_STEP if slot else 0
        while self._next is not None and self._next.clock >= first_clock:
            if not state.rewinds_v and (self._judge.has_suspects or not self._has_one_round):
                state.v, state.rewinds_v = copy_of(state.v, problem.settings.backend), True
            counts = self._next.counts.numpy()
            _rewind(problem, state, self._next, self._source_of(counts))
            self._next = next(self._records, None)

    def _source_of(self, counts: np.ndarray) -> np.ndarray:
        if self._has_score and self._state.psi is None:
            return self._sources.of_rounds(counts)
        return np.full(counts.shape, FROM_PHI if self._has_score else NO_SCORE, np.int8)

    def rate_of_change(self, slot: int) -> np.ndarray:
        """From a round of trial collisions on a copy of the gas."""
        state, gas, timeline = self._state, self._problem.gas, self._problem.timeline
        step = timeline.longest_step()
        is_short = timeline.duration(slot) < _SHORT * step
        if not is_short.any():
            return np.full(len(step), np.nan)
        settings = replace(self._problem.settings, estimator="potential")
        problem, trial = replace(self._problem, settings=settings), torch.empty_like(state.v)
        distance = settings.backend.load(
            trial, state.v.unflatten(0, (len(step), -1)), gas.centre, None, 1
        )
        schedule = self.stepper_kind.schedule_kind(problem)
        radius = schedule.radius(trial, distance.repeat(settings.species_count, 1))
        length = step[:, None].repeat(len(gas.channels), 1)
        planned = schedule.plan(radius, length)
        unused_clock = (timeline.steps + slot) * ROUNDS_PER_STEP
        record = settings.backend.advance(
            problem, trial, planned.plan, unused_clock, 1, True
        ).record
        gain = np.zeros(length.shape)
        if record is not None and self._has_score:
            gain = self._gain_of_trial(record, trial, self._sources.of_trial(record.counts.numpy()))
        done = (length - planned.left) * problem.dt[:, None]
        rate = (gain / np.where(done > 0, done, np.inf)).sum(1) * gas.unit
        return np.where(is_short, rate, np.nan)

    def _gain_of_trial(self, record: Record, trial: Tensor, source: np.ndarray) -> np.ndarray:
        """The sums of W / `Gas.unit`, shape (B, C).

        The collisions are rewound as if they had led from the trial's state to the present one,
        where gamma is known. That gives each the weight -W.
        """
        state, sums = self._state, np.zeros_like(self._problem.gas.coefficients)
        first, second = (trial.index_select(0, side) for side in record.pairs.T)
        copy = Adjoint(state.v, state.gamma.clone(), None, state.anisotropic, sums)
        _rewind(self._problem, copy, record._replace(before=first - second), source)
        copy.settle()
        return -sums[..., LOG_RATE]


def _rewind(problem: Problem, state: Adjoint, record: Record, source: np.ndarray) -> None:
    """Refined weights are found outside a backend's loop, and so round by round."""
    backend = problem.settings.backend
    if has_own_angles(problem) and (source == OWN).any():  # No other backend has that code.
        backend = torch_backend
    if not np.count_nonzero(source == REFINED):
        backend.rewind(problem, state, record, Weights(source))
        return
    for number, entries in reversed(record.rounds()):
        one, refined = record.round(number, entries), None
        members = (source[number] == REFINED).any(1)
        if members.all():
            refined = backend.refined_weights(problem, state, one)
        elif one.counts.numpy()[0, members].any():
            some, places = one.of_members(members)
            found = backend.refined_weights(problem.of_members(members), state, some)
            refined = found.new_zeros(len(one.pairs)).index_copy_(0, places, found)
        backend.rewind(problem, state, one, Weights(source[number : number + 1], refined))


def _records_backwards(
    problem: Problem, trail: Trail, stepper: type[RejectionStepper]
) -> Iterator[Record]:
    yield from reversed(trail.records)
    save_at = problem.timeline.save_at.tolist()
    end = save_at[-1]
    for checkpoint in reversed(trail.checkpoints):
        stops = save_at[bisect_right(save_at, checkpoint.step) : bisect_left(save_at, end)]
        records = stepper.replay(problem, checkpoint, [*stops, end])
        while records:
            yield records.pop()
        end = checkpoint.step
