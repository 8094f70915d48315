"""The gradient of the output times."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._physics.law import LOG_RATE
from .._support.random import ROUNDS_PER_STEP
from .potential.refined import rewind
from .problem import Adjoint, Problem
from .schedule import Schedule, round_up

# An interval below this share of a step has too few collisions to tell how fast the loss changes.
_SHORT = 0.1


class TimeGradient:
    """Stretching an interval multiplies its collision rates, so LOG_RATE's terms serve it too."""

    def __init__(self, problem: Problem, state: Adjoint) -> None:
        timeline = problem.timeline
        assert timeline.counts is not None and timeline.lengths is not None
        self._problem, self._state = problem, state
        self._durations = (timeline.counts * timeline.lengths)[:, 0] * problem.dt[0]
        longest = timeline.lengths.max(0)
        self._step = np.where(longest > 0, longest, 1.0)  # (B,) in dt
        self._sums = np.zeros(len(self._durations) + 1)  # from each interval's start on
        self._probed: dict[int, float] = {}

    def enter_interval(self, slot: int, rough: np.ndarray) -> None:
        self._sums[slot + 1] = self._by_log_rate(self._state).sum()
        if self._durations[slot] < _SHORT * (self._step * self._problem.dt).min():
            self._probed[slot] = self._probe(slot, rough)

    def finish(self) -> Tensor:
        self._sums[0] = self._by_log_rate(self._state).sum()
        by_duration = -np.diff(self._sums) / np.where(self._durations > 0, self._durations, 1)
        by_duration[list(self._probed)] = list(self._probed.values())
        return torch.from_numpy(-np.diff(by_duration, append=0))

    def _by_log_rate(self, state: Adjoint) -> np.ndarray:
        assert state.coefficient_sums is not None
        return state.coefficient_sums[..., LOG_RATE] * self._problem.gas.unit[:, None]

    def _probe(self, slot: int, rough: np.ndarray) -> float:
        """The loss's rate of change, from a round of trial collisions on a copy of the gas.

        They are rewound as if they had led to the present state, where gamma is known. That
        gives each the weight -W.
        """
        state, gas = self._state, self._problem.gas
        settings = replace(self._problem.settings, estimator="potential")
        problem, trial = replace(self._problem, settings=settings), torch.empty_like(state.v)
        radius = settings.backend.load(
            trial, state.v.view(len(gas.keys), -1, 3), gas.centre, None, 1
        )
        radius = round_up(radius / gas.unit[:, None]).repeat(settings.species_count, 1)
        length = self._step[:, None].repeat(len(gas.channels), 1)
        planned = Schedule(problem).plan(radius, length)
        unused_clock = (problem.timeline.steps + slot) * ROUNDS_PER_STEP
        span = settings.backend.advance(problem, trial, planned.plan, unused_clock, 1, True).span
        if span is None:
            return 0.0
        first, second = (trial.index_select(0, side) for side in span.pairs.T)
        copy = Adjoint(
            v=state.v,
            gamma=state.gamma.clone(),
            psi=None,
            needs_weight=state.needs_weight,
            anisotropic=state.anisotropic,
            coefficient_sums=np.zeros_like(gas.coefficients),
        )
        rewind(problem, copy, span._replace(u=first - second), rough)
        done = (length - planned.left) * problem.dt[:, None]
        return -float((self._by_log_rate(copy) / np.where(done > 0, done, np.inf)).sum())
