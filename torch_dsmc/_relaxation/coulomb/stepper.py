"""The forward run. It keeps checkpoints, since a record of every pair would be too large."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .. import torch as torch_backend
from ..problem import Problem
from ..run.loop import require_room_for_states
from ..run.stepper import report_step
from . import torch_loops
from .rounds import Rounds
from .schedule import Schedule

# By default, checkpoints are at least so many rounds apart.
_LEAST_SEGMENT = 16


class Trail(NamedTuple):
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


def loops_of(problem: Problem) -> ModuleType:
    if problem.settings.backend is torch_backend:
        return torch_loops
    from . import fused_loops  # It needs Numba.

    return fused_loops


class TurnStepper:
    def __init__(self, problem: Problem, v: Tensor, distance: np.ndarray, v0: Tensor) -> None:
        self._problem, self._v, self._v0 = problem, v, v0
        self._schedule, self._loops = Schedule(problem, v), loops_of(problem)
        self._trail = Trail([], [], [], [])
        self.drawn = self._rounds_done = self._next_checkpoint = 0

    def run_to(self, stop: int, keep: bool) -> None:
        observed = bool(self._problem.settings.on_step)
        for end in range(self._schedule.step + 1, stop + 1) if observed else [stop]:
            pairs = 0
            for rounds in self._schedule.rounds_to(end):
                pairs += int(rounds.pairs.sum())
                self._advance(rounds, keep)
            self.drawn += pairs
            if observed:
                substeps = self._schedule.substeps
                report_step(self._problem, end, self._v, self._v0, substeps, pairs, pairs)
        self._trail.saved_at.append(self._rounds_done)

    def finish(self) -> Trail:
        return self._trail

    def _advance(self, rounds: Rounds, keep: bool) -> None:
        if keep:
            self._trail.rounds.append(rounds)
        while count := len(rounds.clock):
            if keep:
                if self._rounds_done == self._next_checkpoint:
                    self._keep_checkpoint()
                count = min(count, self._next_checkpoint - self._rounds_done)
            self._loops.advance(self._problem, self._v, rounds.between(0, count), None)
            rounds = rounds.between(count, len(rounds.clock))
            self._rounds_done += count

    def _keep_checkpoint(self) -> None:
        """Segments grow with the run, so that both they and the checkpoints take O(√rounds)."""
        every, kept = self._problem.settings.checkpoint_every, len(self._trail.checkpoints)
        length = max(_LEAST_SEGMENT, math.isqrt(self._rounds_done))
        if every is not None:
            length = every * len(self._problem.gas.channels)
        rounds_per_state = 1 if len(self._problem.gas.channels) == 1 else 2
        segment = min(length, self._rounds_done + _LEAST_SEGMENT) // rounds_per_state
        require_room_for_states(self._v, kept + 4 + segment, held=kept)
        self._trail.checkpoint_at.append(self._rounds_done)
        self._trail.checkpoints.append(self._v.clone())
        self._next_checkpoint += length
