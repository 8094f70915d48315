"""Step through time on a backend, in as few calls as the schedule allows."""

import warnings
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._physics.tables import warn_if_outside
from .._support import memory
from .._support.random import ROUNDS_PER_STEP
from .._support.warnings import MajorantWarning
from .problem import Outcome, Plan, Problem, Span, StepInfo
from .schedule import Schedule, plan_key, round_up

# A backend returns to Python after about this many pairs, so that Ctrl-C is heard.
_PAIRS_PER_CALL = 2**21
_ROUNDS_PER_CALL = 2**12

# Short calls in a loop mostly open with a plan that has been made before.
_openings = memory.Recent(64)


class Stepper:
    """Advances a state in place. Given `v0` it is the user's run, and reports to `on_step`."""

    def __init__(
        self,
        problem: Problem,
        state: Tensor,
        radius: np.ndarray,
        step: int,
        steps_in_record: int = 0,
        v0: Tensor | None = None,
    ) -> None:
        self.radius, self.drawn = radius, 0
        self._collided, self._outside = np.zeros((2, len(problem.gas.channels)), np.int64)
        self._problem, self._state, self._step, self._v0 = problem, state, step, v0
        self._observers = problem.settings.on_step if v0 is not None else ()
        self._length = np.ones(problem.gas.coefficients.shape[:2])  # of a step, in dt
        self._opening: tuple[Plan, np.ndarray, int] | None = None
        self._too_fast, self._fastest, self._is_crowded = 0, 0.0, False
        self._steps_in_record = steps_in_record
        self._record_bytes = self._granted_bytes = 0.0

    def run_to(self, stop: int, record: bool) -> list[Span]:
        spans: list[Span] = []
        while self._step < stop:
            end, length = self._problem.timeline.stretch(self._step)
            if (self._length != length).any():
                self._length[:], self._opening = length, None
            most = 1 if self._observers else min(stop, end) - self._step
            self._run_steps(most, spans if record else None)
        return spans

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._problem)

    def _plan_opening(self) -> tuple[Plan, np.ndarray, int]:
        key = plan_key(self._problem, self.radius, self._length)
        if (known := _openings.get(key)) is not None:
            return known
        opening = self._schedule.plan(self.radius, self._length, self._step)
        self._is_crowded = self._schedule.is_crowded
        return opening if key is None else _openings.put(key, opening)

    def _run_steps(self, most: int, spans: list[Span] | None) -> None:
        """Run one step, or up to `most` if they are one round each."""
        if self._opening is None:
            self._opening = self._plan_opening()
        plan, left, substeps = self._opening
        if self._is_crowded:
            self._opening, most = None, 1
        per_round = max(int(plan.pairs.sum()), plan.pairs.size)
        repeats = 1 if left.any() else min(most, _PAIRS_PER_CALL // per_round + 1, _ROUNDS_PER_CALL)
        drawn, collided, rounds = self.drawn, self._collided.sum(), 0
        while True:
            clock = self._step * ROUNDS_PER_STEP + rounds
            outcome = self._problem.settings.backend.advance(
                self._problem, self._state, plan, clock, repeats, spans is not None
            )
            if spans is not None and outcome.span is not None:
                spans.append(outcome.span)
            self._take_note(plan, outcome, left, held=spans is not None)
            rounds += 1
            if not left.any():
                break
            plan, left, more = self._schedule.plan(self.radius, left)
            if more > 1:
                substeps = max(substeps, rounds + more)
        self._step += len(outcome.real)
        if self._observers:
            self._report(substeps, self.drawn - drawn, int(self._collided.sum() - collided))

    def _take_note(self, plan: Plan, outcome: Outcome, left: np.ndarray, held: bool) -> None:
        self.drawn += int(plan.pairs.sum()) * len(outcome.real)
        collided = outcome.real.sum((0, 1))
        self._collided += collided
        self._outside += outcome.outside
        self._too_fast += outcome.too_fast
        self._fastest = max(self._fastest, outcome.fastest)
        grown = outcome.reach > plan.radius
        if grown.any():
            self.radius = np.where(grown, round_up(outcome.reach), self.radius)
            self._opening = None
        if self._steps_in_record:
            self._require_room_for_record(plan, outcome, sum(collided.tolist()), left, held)

    def _require_room_for_record(
        self, plan: Plan, outcome: Outcome, collided: int, left: np.ndarray, held: bool
    ) -> None:
        """Project the record's size from the collisions so far."""
        rounds, number = len(outcome.real), self._state.element_size()
        if self._problem.settings.estimator == "potential":
            self._record_bytes += collided * (8 + 3 * number)
        else:
            self._record_bytes += rounds * plan.pairs.sum() * (9 + 4 * number)
        self._record_bytes += outcome.real.nbytes
        steps_done = self._step + rounds - min(left.min(), 0.9999)
        projected = self._record_bytes * self._steps_in_record / steps_done
        if projected <= max(self._granted_bytes, memory.WORTH_CHECKING):
            return
        state_bytes = self._state.numel() * number
        total = self._problem.timeline.save_at[-1]
        balanced = np.sqrt(total * state_bytes * steps_done / self._record_bytes)
        memory.require(
            projected + 3 * state_bytes,
            self._state.device,
            f"The collision record of {self._steps_in_record} steps",
            f"Pass checkpoint_every={max(1, round(balanced))} to recompute it by segments, use "
            "fewer particles or steps, or run under torch.no_grad() if no gradient is needed.",
            held=self._record_bytes if held else 0,
        )
        self._granted_bytes = 1.1 * projected

    def _report(self, substeps: int, virtual: int, real: int) -> None:
        assert self._v0 is not None
        settings, timeline = self._problem.settings, self._problem.timeline
        time = timeline.time(self._step) * self._problem.dt
        shared = np.allclose(time, time[0], rtol=1e-14, atol=0)
        info = StepInfo(
            step=self._step,
            steps=timeline.steps,
            time=float(time[0]) if shared else torch.from_numpy(time).view(settings.shape[:-2]),
            velocities=self._state.clone().view(settings.shape),
            initial_velocities=self._v0.reshape(settings.shape),
            substeps=substeps,
            virtual_collisions=virtual,
            real_collisions=real,
        )
        for observer in self._observers:
            observer(info)

    def warn(self) -> None:
        """Of tables that were too short, and of a broken majorant."""
        problem, names = self._problem, self._problem.settings.species_names
        if problem.tables is not None:
            pairs = [f"{names[s]} with {names[t]}" for s, t in problem.gas.channels if names]
            warn_if_outside(problem.tables, self._outside, self._collided, pairs)
        if self._too_fast:
            warnings.warn(
                f"{self._too_fast} drawn pairs were faster than max_relative_speed="
                f"{self._problem.settings.max_relative_speed:g}, up to {self._fastest:.4g}, so "
                f"they collided too rarely. Use max_relative_speed={1.25 * self._fastest:.3g}, "
                "or None for a bound that always holds.",
                MajorantWarning,
                stacklevel=2,
            )
