"""The backward pass: recompute each segment from its checkpoint, and take gamma back."""

from bisect import bisect_left

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import LOG_RATE, SHARE
from ..adjoint.judge import Judge
from ..problem import Problem
from ..seam import Adjoint
from . import torch_loops
from .field import fit_field
from .rounds import Rounds, Turns
from .schedule import Schedule
from .shares import ROUNDS_PER_CHECK, Shares
from .stepper import Trail, loops_of

# The fit is renewed after this much `Rounds.progress`.
REFIT_AFTER = 0.2

# An interval with less progress than this cannot tell how fast the loss changes.
_SHORT = 1e-3


class TurnWalk:
    """Goes back through the rounds, with the turns of one segment at a time."""

    def __init__(
        self, problem: Problem, trail: Trail, state: Adjoint, judge: Judge, by_time: bool
    ) -> None:
        self._problem, self._trail, self._state, self._judge = problem, trail, state, judge
        self._loops, self._shares = loops_of(problem), Shares(problem)
        self._progress = np.zeros(1)
        if trail.rounds:
            self._rounds = Rounds(*map(np.concatenate, zip(*trail.rounds, strict=True)))
            self._progress = np.r_[0, self._rounds.progress.cumsum()]
            self._entries = np.r_[0, self._rounds.pairs.sum(1).cumsum()]
        self._refit_at = set((np.flatnonzero(np.diff(self._progress // REFIT_AFTER)) + 1).tolist())
        self._cuts = sorted({*self._refit_at, *trail.checkpoint_at})
        self._segment_from = len(self._progress) - 1

    def take_in(self, slot: int, cotangent: Tensor) -> None:
        settings, judge = self._problem.settings, self._judge
        if settings.with_score and settings.estimator != "exact" and self._trail.saved_at[slot]:
            judge.take_in(slot, cotangent)
            is_rough = np.any(judge.rough | judge.unsure, axis=1) & (settings.basis == "auto")
            is_rough |= settings.basis == "refined"
            # In a chain only the last call leaves the fit out, or the growths would multiply.
            self._shares.take_in(cotangent, is_rough & (not judge.is_inherited))

    def rewind(self, slot: int) -> None:
        problem, state, (begin, end) = self._problem, self._state, self._rounds_of(slot)
        last = end
        while last > begin:
            first = max(begin, self._cuts[bisect_left(self._cuts, last) - 1])
            if self._shares.is_rough.any():
                if last % ROUNDS_PER_CHECK == 0:
                    self._shares.check(state.gamma)
                first = max(first, (last - 1) // ROUNDS_PER_CHECK * ROUNDS_PER_CHECK)
            if last == self._segment_from:
                self._recompute_segment()
            if last == end or last in self._refit_at:
                field = fit_field(problem, state.v, state.gamma, last)
            turns = self._turns.between(
                *self._entries[[first, last]] - self._entries[self._segment_from]
            )
            rounds, terms = self._rounds.between(first, last), self._shares.terms()
            sums = self._loops.rewind(problem, state.v, state.gamma, rounds, turns, field, terms)
            if state.coefficient_sums is not None:
                state.coefficient_sums[..., [LOG_RATE, SHARE]] += sums.cpu().numpy()
            last = first

    def rate_of_change(self, slot: int) -> np.ndarray:
        """From a substep of trial turns on a copy of the gas, weighed by the fit."""
        problem, state, (begin, end) = self._problem, self._state, self._rounds_of(slot)
        duration = problem.timeline.duration(slot) * problem.dt
        progress = (self._progress[end] - self._progress[begin]) * duration
        is_short = progress <= _SHORT * duration.max()
        if not is_short.any():
            return np.full(len(duration), np.nan)
        field, trial = fit_field(problem, state.v, state.gamma, slot), state.v.clone()
        rounds, lengths = Schedule(problem, trial).trial(problem.timeline.steps + slot)
        sums = torch_loops.try_out(problem, trial, rounds, field).cpu().numpy()
        return np.where(is_short, sums * problem.gas.unit / (lengths * problem.dt), np.nan)

    def _rounds_of(self, slot: int) -> tuple[int, int]:
        return self._trail.saved_at[slot - 1] if slot else 0, self._trail.saved_at[slot]

    def _recompute_segment(self) -> None:
        end, trail, state = self._segment_from, self._trail, self._state
        segment = bisect_left(trail.checkpoint_at, end) - 1
        self._segment_from = trail.checkpoint_at[segment]
        count = int(self._entries[end] - self._entries[self._segment_from])
        if not state.rewinds_v:
            state.v = self._problem.settings.backend.empty(state.v.shape, state.v)
            state.rewinds_v = True
        v = state.v.copy_(trail.checkpoints[segment])
        self._turns = Turns(v.new_empty((count, 2), dtype=torch.int32), v.new_empty((count, 3)))
        rounds = self._rounds.between(self._segment_from, end)
        self._loops.advance(self._problem, v, rounds, self._turns)
