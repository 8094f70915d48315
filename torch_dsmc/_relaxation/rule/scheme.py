"""Where the time loops differ for a rule: its majorant is the largest rate seen so far."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import LOG_RATE
from ..._support.random import ROUNDS_PER_STEP
from ..._support.tensors import Entries
from ..._support.warnings import MajorantWarning
from ..adjoint.walk import RejectionWalk
from ..record import Record
from ..run.schedule import Round, Schedule, substeps_for
from ..run.stepper import RejectionStepper, Trail
from ..seam import REFINED, Plan
from .advance import draw_pairs, states_of
from .discrete import warn_of_choices, warn_of_gaps
from .jumps import warn_of_jumps
from .rewind import by_member
from .trial import check_rows, some_pairs
from .weights import fitted_weights

# Under "paper" and "exact" no pair may be certain to collide: their score divides by 1 - p.
_HEADROOM = 1.25

# Jumps are looked for among so many pairs of the first state, and of the last.
_PAIRS_SEARCHED = 2048

_GAPS_FROM = 64  # particles; any fewer have wide gaps between them


class RuleSchedule(Schedule):
    """A member's `radius` is the largest rate that it must serve."""

    def radius(self, state: Tensor, distance: np.ndarray) -> np.ndarray:
        """From a trial pairing, unless the rule has a bound."""
        problem, rule = self._problem, self._problem.rule
        assert rule is not None
        if rule.bound is not None or problem.settings.shape[-2] < 2:
            return np.full(distance.shape, rule.bound or 0.0)
        everyone = self.plan(np.zeros(distance.shape), np.ones(distance.shape)).plan
        unused_clock = problem.timeline.steps * ROUNDS_PER_STEP
        _, pairs, rate, _ = draw_pairs(problem, state, everyone, unused_clock)
        return rule.checked_maxima(pairs, rate, Entries(everyone.pairs, state))

    def plan(self, radius: np.ndarray, left: np.ndarray, opens: int | None = None) -> Round:
        problem, most = self._problem, self._problem.gas.sizes // 2
        assert problem.rule is not None
        headroom = 1.0 if problem.settings.estimator == "potential" else _HEADROOM
        # Collisions in what is left of the step, if every rate were 1.
        per_rate = left * np.exp(problem.gas.coefficients[..., LOG_RATE]) * self._pairs_per_rate
        load = per_rate * radius * headroom / np.maximum(most, 1)
        self._refuse_too_many(load)
        substeps = substeps_for(load)

        pairs = most * (left > 0)
        if problem.rule.bound is not None and headroom == 1:
            pairs = np.minimum(np.ceil(load / substeps * most).astype(np.int64), most)
        gain = per_rate / substeps / np.maximum(pairs, 1)
        served = np.maximum(1 / np.maximum(gain * headroom, 1e-300), radius)
        first_places, unused = np.tile([0, 1], (len(pairs), 1, 1)), np.zeros(gain.shape)
        plan = Plan(pairs, first_places, gain, unused, unused, unused, radius=served)
        left = left * (1 - 1 / substeps)
        return Round(plan, left, int(substeps.max()), int(pairs.sum()), not left.any(), False)


class RuleStepper(RejectionStepper):
    schedule_kind = RuleSchedule

    def run_to(self, stop: int, keep: bool) -> None:
        particles, rule = self._problem.settings.shape[-2], self._problem.rule
        if self._step == 0 < stop and particles > 1 and rule and self._problem.settings.is_checked:
            pairs = self._state[some_pairs(particles, 64).to(self._state.device)]
            check_rows(rule, pairs, len(self._problem.gas.keys))
        super().run_to(stop, keep)

    def finish(self) -> Trail:
        """A pair whose rate sets a new record collides too rarely, that one time."""
        if self._too_fast > max(0.01 * self._by_channel.sum(), 10):
            warnings.warn(
                f"About {self._too_fast} collisions were missed, beside {self._by_channel.sum()} "
                f"that were made: a few pairs had rates far above all earlier ones, up to "
                f"{self._radius.max():.3g}. Set the rule's max_rate, or use a shorter dt.",
                MajorantWarning,
                stacklevel=2,
            )
        return self._trail


class RuleWalk(RejectionWalk):
    stepper_kind = RuleStepper

    def rewind(self, slot: int) -> None:
        settings, save_at = self._problem.settings, self._problem.timeline.save_at
        rule, members = self._problem.rule, len(self._problem.gas.keys)
        assert rule is not None
        has_pairs = save_at[-1] > 0 and settings.shape[-2] > 1
        is_checked = has_pairs and settings.with_score and settings.is_checked
        if is_checked and slot == len(save_at) - 1:
            self._last = self._some_pairs()
            is_fitted = self._has_score and self._state.psi is None and settings.basis == "auto"
            if is_fitted and settings.shape[-2] >= _GAPS_FROM:
                index = some_pairs(settings.shape[-2], 512).to(self._state.v.device)
                warn_of_gaps(rule, self._state.v[index], members)
        super().rewind(slot)
        if is_checked and slot == 0:
            pairs = torch.cat([self._some_pairs(), self._last], 1)
            if not warn_of_choices(rule, pairs.flatten(0, 1), np.full(members, pairs.shape[1])):
                warn_of_jumps(self._problem, pairs, self._state.law_tensors)

    def _some_pairs(self) -> Tensor:
        """Random ones, shape (B, n, 2, d)."""
        members, particles = len(self._problem.gas.keys), self._problem.settings.shape[-2]
        index = some_pairs(particles, -(-_PAIRS_SEARCHED // members)).to(self._state.v.device)
        return self._state.v.unflatten(0, (members, particles))[:, index]

    def _gain_of_trial(self, record: Record, trial: Tensor, source: np.ndarray) -> np.ndarray:
        undoing = record._replace(before=states_of(trial, record.pairs))
        refine = bool((source == REFINED).any())
        weight = fitted_weights(self._problem, self._state, undoing, refine)
        return -by_member(self._problem, record, weight)
