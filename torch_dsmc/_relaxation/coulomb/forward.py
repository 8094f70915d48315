"""The forward run. It keeps checkpoints, since a record of every pair would be too large."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._support import memory
from ..._support.lineage import Lineage
from ..problem import Gas, Problem, Settings
from ..set_up import Inputs, set_up, timeline_of
from ..stepper import report_step
from ..timeline import Timeline
from .rounds import Rounds, loops_of
from .schedule import Schedule

# By default, checkpoints are at least so many rounds apart.
_LEAST_SEGMENT = 16


class Tape(NamedTuple):
    gas: Gas
    dt: np.ndarray
    timeline: Timeline
    order: Tensor | None
    rounds: list[Rounds]
    saved_at: list[int]  # the rounds done before each saved state
    checkpoint_at: list[int]
    checkpoints: list[Tensor]


def check_options(estimator: str, options: dict[str, Any]) -> None:
    if estimator == "paper":
        raise ValueError(
            "estimator='paper' scores rejected pairs, and Coulomb rejects none. Use 'potential' "
            "or 'exact'."
        )
    if options["max_relative_speed"] is not None:
        raise ValueError(
            f"max_relative_speed={options['max_relative_speed']} sets a majorant, and Coulomb "
            "needs none. Leave it out."
        )


def run_forward(settings: Settings, inputs: Inputs) -> tuple[Tensor, Tape]:
    """The saved states, shape (saved, B·N, 3)."""
    v0, timeline = inputs.v0, timeline_of(settings, inputs)
    flat, save_at = (v0.shape[0] * v0.shape[1], 3), timeline.save_at.tolist()
    _require_room(v0, len(save_at) + 1 + 3 * settings.keep_record, held=0)
    saved, v = settings.backend.empty((len(save_at), *flat), v0), settings.backend.empty(flat, v0)
    lineage = Lineage(int(inputs.seed), v0) if settings.seed_is_fixed else None
    problem, _ = set_up(
        settings, inputs, timeline, lineage.seed if lineage else int(inputs.seed), v
    )

    run = _Run(problem, v, v0)
    for slot, stop in enumerate(save_at):
        run.to(stop, record=settings.keep_record)
        saved[slot].copy_(v)
        run.tape.saved_at.append(run.rounds_done)
    run.to(timeline.steps, record=False)
    if lineage and run.rounds_done:
        lineage.remember(saved[-1])
    return saved, run.tape


class _Run:
    def __init__(self, problem: Problem, v: Tensor, v0: Tensor) -> None:
        self._problem, self._v, self._v0 = problem, v, v0
        self._schedule, self._loops = Schedule(problem, v), loops_of(problem)
        self.tape = Tape(problem.gas, problem.dt, problem.timeline, problem.order, [], [], [], [])
        self.rounds_done = self._next_checkpoint = 0

    def to(self, stop: int, record: bool) -> None:
        observed = bool(self._problem.settings.on_step)
        for end in range(self._schedule.step + 1, stop + 1) if observed else [stop]:
            pairs = 0
            for rounds in self._schedule.rounds_to(end):
                pairs += int(rounds.pairs.sum())
                self._advance(rounds, record)
            if observed:
                substeps = self._schedule.substeps
                report_step(self._problem, end, self._v, self._v0, substeps, pairs, pairs)

    def _advance(self, rounds: Rounds, record: bool) -> None:
        if record:
            self.tape.rounds.append(rounds)
        while count := len(rounds.clock):
            if record:
                if self.rounds_done == self._next_checkpoint:
                    self._keep_checkpoint()
                count = min(count, self._next_checkpoint - self.rounds_done)
            self._loops.advance(self._problem, self._v, rounds.between(0, count), None)
            rounds = rounds.between(count, len(rounds.clock))
            self.rounds_done += count

    def _keep_checkpoint(self) -> None:
        """Segments grow with the run, so that both they and the checkpoints take O(√rounds)."""
        every, kept = self._problem.settings.checkpoint_every, len(self.tape.checkpoints)
        length = max(_LEAST_SEGMENT, math.isqrt(self.rounds_done))
        if every is not None:
            length = every * len(self._problem.gas.channels)
        rounds_per_state = 1 if len(self._problem.gas.channels) == 1 else 2
        segment = min(length, self.rounds_done + _LEAST_SEGMENT) // rounds_per_state
        _require_room(self._v, kept + 4 + segment, held=kept)
        self.tape.checkpoint_at.append(self.rounds_done)
        self.tape.checkpoints.append(self._v.clone())
        self._next_checkpoint += length


def _require_room(v: Tensor, states: int, held: int) -> None:
    size = v.numel() * v.element_size()
    memory.require(
        states * size,
        v.device,
        f"Holding {states} states of v0's {v.numel() // 3} particles",
        "Use fewer particles, float32, fewer saved states or another checkpoint_every.",
        held=held * size,
    )
