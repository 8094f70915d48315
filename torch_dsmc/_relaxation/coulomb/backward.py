"""The backward pass: recompute each segment from its checkpoint, and take gamma back."""

from bisect import bisect_left

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import LOG_RATE, SHARE
from ..._support.random import ROUNDS_PER_STEP
from ..backward import finish_coefficient_gradient
from ..potential.losses import Judge
from ..problem import Problem, Settings, Wanted
from . import torch_loops
from .field import fit_field
from .forward import Tape
from .rounds import Record, Rounds, loops_of
from .schedule import Schedule
from .shares import ROUNDS_PER_CHECK, Shares

# The fit is renewed after this much `Rounds.progress`.
REFIT_AFTER = 0.2

# An interval with less progress than this cannot tell how fast the loss changes.
_SHORT = 1e-3


def run_backward(
    settings: Settings,
    tape: Tape,
    saved: Tensor,
    cotangents: Tensor,
    phi: Tensor | None,
    law_tensors: tuple[Tensor, ...],
    wanted: Wanted,
) -> tuple[Tensor | None, ...]:
    """The gradients of v0, the coefficients and the times, as the main engine returns them."""
    gas = tape.gas
    problem = Problem(settings, gas, tape.dt, tape.timeline, tape.order, None, None)
    walk, judge = _Walk(problem, tape, saved), Judge(problem)
    is_judged = settings.with_score and settings.estimator != "exact" and bool(tape.rounds)
    by_duration, total = np.zeros(len(saved)), np.zeros((*gas.coefficients.shape[:2], 2))
    for slot in reversed(range(len(saved))):
        walk.gamma += cotangents[slot]
        begin, end = tape.saved_at[slot - 1] if slot else 0, tape.saved_at[slot]
        if is_judged and end:
            clock = int(tape.timeline.save_at[slot]) * ROUNDS_PER_STEP
            judge.take_in(saved[slot], cotangents[slot], clock, saved[slot - 1] if slot else None)
            # In a chain only the last call leaves the fit out, or the growths would multiply.
            walk.shares.take_in(cotangents[slot], judge.rough & (not judge.is_inherited))
        is_short = wanted.times and walk.progress[end] - walk.progress[begin] < _SHORT
        if is_short:
            by_duration[slot] = _rate_of_change(problem, saved[slot], walk.gamma, slot)
        sums = walk.back(begin, end)
        total += sums
        if wanted.times and not is_short:  # Stretching an interval multiplies every s in it.
            assert tape.timeline.ends is not None
            duration = np.diff(tape.timeline.ends[max(slot - 1, 0) : slot + 1, 0], prepend=0)[-1]
            by_duration[slot] = sums[..., 0].sum(1) @ gas.unit / (duration * tape.dt[0])
    if is_judged:
        judge.finish(tape.checkpoints[0], walk.gamma)

    coefficients = np.zeros_like(gas.coefficients)
    coefficients[..., [LOG_RATE, SHARE]] = total
    return (
        walk.gamma.view(settings.shape),
        finish_coefficient_gradient(problem, coefficients if wanted.coefficients else None),
        torch.from_numpy(-np.diff(by_duration, append=0)) if wanted.times else None,
    )


class _Walk:
    """Goes back through the rounds, with the record of one segment at a time."""

    def __init__(self, problem: Problem, tape: Tape, saved: Tensor) -> None:
        self._problem, self._tape, self._loops = problem, tape, loops_of(problem)
        settings = problem.settings
        self.gamma = settings.backend.empty(saved.shape[1:], saved).zero_()
        self._v = settings.backend.empty(saved.shape[1:], saved)
        self.shares = Shares(problem)

        self.progress = np.zeros(1)
        if tape.rounds:
            self._rounds = Rounds(*map(np.concatenate, zip(*tape.rounds, strict=True)))
            self.progress = np.r_[0, self._rounds.progress.cumsum()]
            self._entries = np.r_[0, self._rounds.pairs.sum(1).cumsum()]
        self._refit_at = set((np.flatnonzero(np.diff(self.progress // REFIT_AFTER)) + 1).tolist())
        self._cuts = sorted({*self._refit_at, *tape.checkpoint_at})
        self._record_from = len(self.progress) - 1

    def back(self, begin: int, end: int) -> np.ndarray:
        """From after round `end` - 1 to before round `begin`. Returns the sums of `rewind`."""
        sums = np.zeros((*self._problem.gas.coefficients.shape[:2], 2))
        last = end
        while last > begin:
            first = max(begin, self._cuts[bisect_left(self._cuts, last) - 1])
            if self.shares.is_rough.any():
                if last % ROUNDS_PER_CHECK == 0:
                    self.shares.check(self.gamma)
                first = max(first, (last - 1) // ROUNDS_PER_CHECK * ROUNDS_PER_CHECK)
            if last == self._record_from:
                self._recompute_segment()
            if last == end or last in self._refit_at:
                field = fit_field(self._problem, self._v, self.gamma, last)
            record = self._record.between(
                *self._entries[[first, last]] - self._entries[self._record_from]
            )
            rounds = self._rounds.between(first, last)
            part = self._loops.rewind(
                self._problem, self._v, self.gamma, rounds, record, field, self.shares.terms()
            )
            sums += part.cpu().numpy()
            last = first
        return sums

    def _recompute_segment(self) -> None:
        end, tape = self._record_from, self._tape
        segment = bisect_left(tape.checkpoint_at, end) - 1
        self._record_from = tape.checkpoint_at[segment]
        count = int(self._entries[end] - self._entries[self._record_from])
        self._record = _empty_record(count, self._v)
        self._v.copy_(tape.checkpoints[segment])
        rounds = self._rounds.between(self._record_from, end)
        self._loops.advance(self._problem, self._v, rounds, self._record)


def _empty_record(count: int, like: Tensor) -> Record:
    return Record(like.new_empty((count, 2), dtype=torch.int32), like.new_empty((count, 3)))


def _rate_of_change(problem: Problem, v: Tensor, gamma: Tensor, slot: int) -> float:
    """Of the loss, from a substep of trial turns on a copy of the gas, weighed by the fit."""
    field, trial, gas = fit_field(problem, v, gamma, slot), v.clone(), problem.gas
    rounds, lengths = Schedule(problem, trial).trial(problem.timeline.steps + slot)
    sums = torch_loops.try_out(problem, trial, rounds, field).cpu().numpy()
    return float((sums * gas.unit / (lengths * problem.dt)).sum())
