"""W times the derivatives of log q, for each of the three kinds of kernel."""

import math
from functools import partial

import torch
from torch import Tensor

from ..._physics import tables as look_up
from ..._physics.collision import deflection
from ..._physics.law import BETA
from ..._physics.packing import WITH_ANGLES, Values
from ..._support.random import ROUNDS_PER_STEP
from ..._support.tensors import download
from ..problem import Problem
from ..seam import Adjoint
from .angles import larger_angle
from .collisions import Collisions, Columns
from .state import place_in_tables

# The step in log speed, for a q that autograd cannot differentiate. Jumps are smeared over it.
_LOG_STEP = 0.02


class PowerLawScore:
    """The gradient by a power law's own numbers is `collision.coefficient_terms`."""

    def __init__(self, problem: Problem, state: Adjoint, columns: Columns) -> None:
        self._problem, self._state, self._columns = problem, state, columns
        beta, entries = problem.gas.coefficients[..., BETA], columns.entries
        self._slope = entries.spread(beta)
        if (beta < 0).any():
            self._slope = self._slope * (columns.speed > entries.spread(problem.gas.least_speed))

    def by_log_speed(self, now: Collisions, weight: Tensor) -> Tensor:
        """W·∂log q/∂log|u| at a fixed scattering angle."""
        return now.part(self._slope) * weight

    def fit_own_weights(self, now: Collisions, weight: Tensor, is_own: Tensor) -> Tensor:
        """Adapt them to the law's angles, as `angles` describes. Call it before `by_log_speed`."""
        return weight

    def add_table_gradient(self, weight: Tensor) -> None:
        """For all of the record's entries at once."""

    def _clock(self, now: Collisions) -> int:
        return self._columns.record.clock + now.round * ROUNDS_PER_STEP


class TableScore(PowerLawScore):
    """A table multiplies its channel's power law."""

    def __init__(self, problem: Problem, state: Adjoint, columns: Columns) -> None:
        super().__init__(problem, state, columns)
        assert problem.tables is not None
        self._has_angles = (problem.tables.tabulated == WITH_ANGLES).any()
        self._tables, self._places = place_in_tables(problem, columns.entries, columns.speed)
        self._slope = self._slope + look_up.rate_slope(self._tables, self._places)
        self._away = torch.empty_like(columns.speed)  # the deflection at which each is scored
        self._is_set: int | None = None  # the round for which `fit_own_weights` has done that

    def fit_own_weights(self, now: Collisions, weight: Tensor, is_own: Tensor) -> Tensor:
        place, away = look_up.Place(*map(now.part, self._places)), deflection(now.u, now.u_after)
        density = partial(look_up.angular_density, self._tables, place)
        larger, ratio = larger_angle(self._problem, self._clock(now), now, away, density)
        self._away[now.entries], self._is_set = larger.where(is_own, away), now.round
        return weight * ratio.where(is_own, 1)

    def by_log_speed(self, now: Collisions, weight: Tensor) -> Tensor:
        score, real = super().by_log_speed(now, weight), self._columns.record.real
        if self._is_set != now.round:
            self._away[now.entries] = deflection(now.u, now.u_after)
        if not self._has_angles:
            return score
        place = look_up.Place(*map(now.part, self._places))
        slope = look_up.angular_slope(self._tables, place, self._away[now.entries])
        return score + slope * (weight if real is None else weight * real)

    def add_table_gradient(self, weight: Tensor) -> None:
        if (sums := self._state.table_sums) is None:
            return
        tables, places, real = self._tables, self._places, self._columns.record.real
        away, weight = self._away, weight * self._columns.unit
        gradient = Values(*(weight.new_zeros(len(total)) for total in sums))
        look_up.add_scores(
            tables, places, away, weight if real is None else weight * real, gradient
        )
        if real is not None:  # A rejection depends on the rate alone.
            rates_only = gradient._replace(shares=torch.zeros_like(gradient.shares))
            look_up.add_scores(tables, places, away, weight * ~real, rates_only)
        for total, part in zip(sums, download(*gradient), strict=True):
            total += part


class FunctionScore(PowerLawScore):
    """Autograd differentiates the user's q, by the speed and into the tensors that q reads."""

    def __init__(self, problem: Problem, state: Adjoint, columns: Columns) -> None:
        super().__init__(problem, state, columns)
        assert problem.law is not None and columns.record.cos_theta is not None
        self._law, self._cos_theta = problem.law, columns.record.cos_theta.clone()

    def fit_own_weights(self, now: Collisions, weight: Tensor, is_own: Tensor) -> Tensor:
        speed, cos_theta = now.part(self._columns.speed) * now.unit, self._cos_theta[now.entries]
        larger, ratio = larger_angle(
            self._problem,
            self._clock(now),
            now,
            (1 - cos_theta) / 2,
            lambda away: self._law.q(speed, 1 - 2 * away),
        )
        self._cos_theta[now.entries] = (1 - 2 * larger).where(is_own, cos_theta)
        return weight * ratio.where(is_own, 1)

    def by_log_speed(self, now: Collisions, weight: Tensor) -> Tensor:
        law, record = self._law, self._columns.record
        speed, cos_theta = now.part(self._columns.speed) * now.unit, self._cos_theta[now.entries]
        is_smooth = law.autograd_sees_slope(float(speed.max()))
        with torch.enable_grad():
            leaf = speed.detach().requires_grad_(is_smooth)
            chance = law.q(leaf, cos_theta)
            if record.real is not None:  # A rejection depends on the rate alone.
                chance = chance.where(record.real, law.rate(leaf, cos_theta))
            log_chance = chance.clamp_min(torch.finfo(speed.dtype).tiny).log()
            inputs = [leaf] * is_smooth + list(self._state.law_tensors)
            if inputs and log_chance.requires_grad:
                (log_chance * weight * now.unit).sum().backward(inputs=inputs)
        if leaf.grad is not None:
            return speed * leaf.grad / now.unit
        # Each difference is shared between its two ends in proportion to their q, which is how
        # often pairs collide there. So a jump counts in full, even one from zero.
        below, q, above = (law.q(speed * math.exp(k * _LOG_STEP), cos_theta) for k in (-1, 0, 1))
        shares = torch.stack([(above - q) / (above + q), (q - below) / (q + below)])
        return weight * shares.nan_to_num(0, 0, 0).sum(0) / _LOG_STEP


def score_of(problem: Problem, state: Adjoint, columns: Columns) -> PowerLawScore:
    if problem.law is not None:
        return FunctionScore(problem, state, columns)
    return (PowerLawScore if problem.tables is None else TableScore)(problem, state, columns)
