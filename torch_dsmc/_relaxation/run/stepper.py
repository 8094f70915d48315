"""Step through time on a backend, in as few calls as the schedule allows."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.tables import warn_if_outside
from ..._support import memory
from ..._support.random import ROUNDS_PER_STEP
from ..._support.warnings import MajorantWarning
from ..problem import Problem, StepInfo
from ..record import Record
from ..seam import Outcome
from .loop import require_room_for_states
from .schedule import Round, Schedule, plan_key, round_up

# A backend returns to Python after about this many pairs, so that Ctrl-C is heard.
_PAIRS_PER_CALL = 2**21
_ROUNDS_PER_CALL = 2**12

# Short calls in a loop mostly open with a plan that has been made before.
_openings = memory.Recent(64)


class Checkpoint(NamedTuple):
    step: int
    state: Tensor
    radius: np.ndarray


class Trail(NamedTuple):
    """A run keeps one of the two."""

    records: list[Record]
    checkpoints: list[Checkpoint]


class RejectionStepper:
    """Draws pairs at a majorant's rate, and lets a backend accept some: the paper's Algorithm 1."""

    schedule_kind = Schedule

    def __init__(
        self, problem: Problem, state: Tensor, distance: np.ndarray | None, v0: Tensor | None
    ) -> None:
        self._problem, self._state, self._step, self.drawn = problem, state, 0, 0
        self._schedule = self.schedule_kind(problem)
        if distance is not None:
            self._radius = self._schedule.radius(state, distance)
        self._observed_v0 = v0 if problem.settings.on_step else None
        self._trail, self._every = Trail([], []), problem.settings.checkpoint_every
        self._length: np.ndarray | float = 1.0  # of each member's step, in dt
        self._opening: Round | None = None  # of the next step, while it holds
        self._too_fast, self._fastest = 0, 0.0
        # Each channel's real collisions, and those that its table does not cover.
        self._by_channel = self._outside = np.zeros(len(problem.gas.channels), np.int64)
        kept_steps = int(problem.timeline.save_at[-1]) * problem.settings.keep_record
        self._steps_in_record = min(self._every or kept_steps, kept_steps)
        self._record_bytes = self._granted_bytes = 0.0
        if self._every:
            require_room_for_states(state, -(-kept_steps // self._every) + 3)

    @classmethod
    def replay(cls, problem: Problem, checkpoint: Checkpoint, stops: list[int]) -> list[Record]:
        """The records from a checkpoint on. None of them spans one of the `stops`."""
        stepper = cls(problem, checkpoint.state.clone(), None, None)
        stepper._step, stepper._radius = checkpoint.step, checkpoint.radius
        stepper._every, stepper._steps_in_record = None, 0
        for stop in stops:
            stepper.run_to(stop, keep=True)
        return stepper._trail.records

    def run_to(self, stop: int, keep: bool) -> None:
        while self._step < stop:
            end, length = self._problem.timeline.stretch(self._step)
            if np.count_nonzero(length != self._length):
                self._length, self._opening = length, None
            if keep and self._every:
                if self._step % self._every == 0:
                    checkpoint = Checkpoint(self._step, self._state.clone(), self._radius)
                    self._trail.checkpoints.append(checkpoint)
                end = min(end, (self._step // self._every + 1) * self._every)
            most = min(stop, end) - self._step if self._observed_v0 is None else 1
            self._run_steps(most, keep and not self._every)

    def _plan_opening(self) -> Round:
        key = plan_key(self._problem, self._radius, self._length)
        if (known := _openings.get(key)) is not None:
            return known
        length = np.full(self._problem.gas.coefficients.shape[:2], self._length)
        opening = self._schedule.plan(self._radius, length, self._step)
        return opening if key is None else _openings.put(key, opening)

    def _run_steps(self, most: int, record: bool) -> None:
        """Run one step, or up to `most` if they are one round each."""
        current = self._opening or self._plan_opening()
        self._opening = None if current.is_crowded else current
        repeats = 1
        if current.ends_step and not current.is_crowded:
            per_round = max(current.drawn, current.left.size)
            repeats = min(most, _PAIRS_PER_CALL // per_round + 1, _ROUNDS_PER_CALL)
        substeps, drawn, collided = current.substeps, self.drawn, 0
        for rounds_done in itertools.count():
            if current.substeps > 1:
                substeps = max(substeps, rounds_done + current.substeps)
            clock = self._step * ROUNDS_PER_STEP + rounds_done
            outcome = self._problem.settings.backend.advance(
                self._problem, self._state, current.plan, clock, repeats, record
            )
            if outcome.record is not None:
                self._trail.records.append(outcome.record)
            collided += self._take_note(current, outcome, held=record)
            if current.ends_step:
                break
            current = self._schedule.plan(self._radius, current.left)
        self._step += len(outcome.real)
        if self._observed_v0 is not None:
            counts = substeps, self.drawn - drawn, collided
            report_step(self._problem, self._step, self._state, self._observed_v0, *counts)

    def _take_note(self, current: Round, outcome: Outcome, held: bool) -> int:
        """Returns the number of real collisions."""
        self.drawn += current.drawn * len(outcome.real)
        self._too_fast += outcome.too_fast
        self._fastest = max(self._fastest, outcome.fastest)
        by_channel = outcome.real.sum((0, 1))
        self._by_channel, self._outside = (
            self._by_channel + by_channel,
            self._outside + outcome.outside,
        )
        grown = outcome.reach > current.plan.radius
        if np.count_nonzero(grown):
            self._radius = np.where(grown, round_up(outcome.reach), self._radius)
            self._opening = None
        collided = int(by_channel.sum())
        if self._steps_in_record:
            self._require_room_for_record(current, outcome, collided, held)
        return collided

    def _require_room_for_record(
        self, current: Round, outcome: Outcome, collided: int, held: bool
    ) -> None:
        """Project the record's size from the collisions so far."""
        rounds, number = len(outcome.real), self._state.element_size()
        entry = 8 + number * self._state.shape[1] * (2 if self._problem.rule else 1)
        if self._problem.settings.estimator == "potential":
            self._record_bytes += collided * entry
        else:
            self._record_bytes += rounds * current.drawn * (entry + 1 + number)
        self._record_bytes += outcome.real.nbytes
        steps_done: float = self._step + rounds
        if not current.ends_step:
            steps_done -= min(current.left.min(), 0.9999)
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

    def finish(self) -> Trail:
        problem, names = self._problem, self._problem.settings.species_names
        if problem.tables is not None:
            pairs = [f"{names[s]} with {names[t]}" for s, t in problem.gas.channels if names]
            warn_if_outside(problem.tables, self._outside, self._by_channel, pairs)
        if self._too_fast:
            warnings.warn(
                f"{self._too_fast} drawn pairs were faster than max_relative_speed="
                f"{self._problem.settings.max_relative_speed:g}, up to {self._fastest:.4g}, so "
                f"they collided too rarely. Use max_relative_speed={1.25 * self._fastest:.3g}, "
                "or None for a bound that always holds.",
                MajorantWarning,
                stacklevel=2,
            )
        return self._trail


def report_step(
    problem: Problem, step: int, v: Tensor, v0: Tensor, substeps: int, virtual: int, real: int
) -> None:
    """Tell `on_step` of the step that has just ended."""
    settings, time = problem.settings, problem.timeline.time(step) * problem.dt
    shared = np.allclose(time, time[0], rtol=1e-14, atol=0)
    info = StepInfo(
        step=step,
        steps=problem.timeline.steps,
        time=float(time[0]) if shared else torch.from_numpy(time).view(settings.shape[:-2]),
        velocities=v.clone().view(settings.shape),
        initial_velocities=v0.reshape(settings.shape),
        substeps=substeps,
        virtual_collisions=virtual,
        real_collisions=real,
    )
    for observer in settings.on_step:
        observer(info)
