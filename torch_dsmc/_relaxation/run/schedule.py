"""How many pairs a round draws and how it accepts them: majorants, splitting and rounding."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics import tables
from ..._physics.law import BETA, LOG_RATE
from ..._physics.packing import NO_TABLE, Tables
from ..._support.random import ROUNDS_PER_STEP, THINNING, streams
from ..problem import Problem, partners_of
from ..seam import Plan

MAX_SUBSTEPS = 10_000

# dt·mu may pass 1 by this much without a split: a float32 dt is off by 1e-7.
_ROUNDING = 1e-6

# Radii are rounded up to this many values per octave. Then a plan serves many steps, and
# rounding errors hardly ever give two backends different plans.
_RADII_PER_OCTAVE = 64

# With more channels than this, a pair for each may need more particles than there are.
_FEW_CHANNELS = 15


class Round(NamedTuple):
    """A plan, and where it leaves its step."""

    plan: Plan
    left: np.ndarray  # (B, C) the share of the step that is still to do after it
    substeps: int  # that were needed from this round on
    drawn: int  # pairs in all
    ends_step: bool
    is_crowded: bool  # then it was thinned at random, and serves its own step alone


def round_up(radius: np.ndarray) -> np.ndarray:
    octaves = np.log2(np.maximum(radius, 1e-30) * 1.0001)
    return np.exp2(np.ceil(octaves * _RADII_PER_OCTAVE) / _RADII_PER_OCTAVE)


def substeps_for(load: np.ndarray) -> np.ndarray:
    return np.maximum(np.ceil(load * (1 - _ROUNDING)), 1)


def plan_key(problem: Problem, radius: np.ndarray, length: np.ndarray | float) -> Hashable:
    """All that a step's first plan depends on; None if that is more than a few numbers."""
    gas, settings = problem.gas, problem.settings
    if problem.law or problem.rule or problem.tables or gas.least_speed.size > _FEW_CHANNELS:
        return None
    arrays = [gas.coefficients, gas.least_speed, gas.sizes, gas.unit, np.asarray(length)]
    if settings.max_relative_speed is None:
        arrays.append(radius)
    return settings.max_relative_speed, settings.estimator, *(x.tobytes() for x in arrays)


class Schedule:
    """Plans rounds so that each pair collides with chance density·dt·rate / (N - 1) per step."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._first, self._second = problem.gas.channels.T
        self._alike = self._first == self._second
        self._partners = partners_of(problem.settings.species_count)

    @cached_property
    def _pairs_per_rate(self) -> np.ndarray:
        sizes = self._problem.gas.sizes.astype(np.float64)
        partners = sizes[:, self._second] - self._alike
        others = max(self._problem.settings.shape[-2] - 1, 1)
        return sizes[:, self._first] * partners / (1 + self._alike) / others

    @cached_property
    def _tracks(self) -> bool:
        """Whether the majorant follows the particles."""
        problem = self._problem
        varies = problem.law or problem.tables or (problem.gas.coefficients[..., BETA] > 0).any()
        return bool(varies) and problem.settings.max_relative_speed is None

    @cached_property
    def _tables(self) -> Tables | None:
        return self._problem.tables and self._problem.tables.to(torch.from_numpy(self._problem.dt))

    def radius(self, state: Tensor, distance: np.ndarray) -> np.ndarray:
        """What the majorant follows from, given each species' `distance` from the centre."""
        return round_up(distance / self._problem.gas.unit[:, None])

    def plan(self, radius: np.ndarray, left: np.ndarray, opens: int | None = None) -> Round:
        """Plan a round, given the share of the step that each channel has `left` to do.

        `opens` is the step's number, if this is its first round.
        """
        gas, settings = self._problem.gas, self._problem.settings
        beta, unit = gas.coefficients[..., BETA], gas.unit[:, None]
        if settings.max_relative_speed is None:
            top_speed = radius[:, self._first] + radius[:, self._second]
        else:
            top_speed = np.broadcast_to(settings.max_relative_speed / unit, beta.shape)
        busiest_speed = np.where(beta < 0, gas.least_speed, top_speed)

        law = self._problem.law
        majorant = np.ones(beta.shape)
        if law is not None:
            speeds, where = np.unique(top_speed * unit, return_inverse=True)
            majorant = np.array([law.majorant(speed) for speed in speeds])[
                where.reshape(beta.shape)
            ]
        log_peak = self._log_peak(top_speed * unit)
        log_mu_dt = gas.coefficients[..., LOG_RATE] + beta * np.log(busiest_speed * unit) + log_peak
        wanted = left * self._pairs_per_rate * majorant * np.exp(np.minimum(log_mu_dt, 400))
        headroom = self._headroom(wanted)
        wanted = wanted * headroom
        is_crowded = False
        if opens is not None and len(gas.channels) > _FEW_CHANNELS:
            factor, is_crowded = self._thin(wanted, opens)
            left, wanted = left * factor, wanted * factor

        load = self._load(wanted)
        substeps = substeps_for(load)
        self._refuse_too_many(load)
        share = wanted / substeps
        pairs = self._fit_into_species(np.ceil(share * (1 - 1e-12)).astype(np.int64), left)

        # Whole pairs are drawn, so the chance to accept is scaled to keep the rate exact.
        served = np.where(share * (1 - _ROUNDING) <= pairs, share, pairs)
        log_gain = -beta * np.log(busiest_speed)
        gain = served / np.maximum(pairs, 1) / headroom * np.exp(np.minimum(log_gain, 80))
        left = np.where(served < wanted, left * (1 - served / np.maximum(wanted, 1e-300)), 0.0)

        bounded = (beta > 0) | (law is not None)
        if self._problem.tables is not None:
            bounded |= self._problem.tables.tabulated != NO_TABLE
        checked = bounded & (settings.max_relative_speed is not None)
        plan = Plan(
            pairs=np.ascontiguousarray(pairs),
            first_places=self._first_places(pairs),
            gain=gain / np.where(majorant > 0, majorant, 1),
            top_speed2=np.where(checked, np.minimum(top_speed, 1e15) ** 2, np.inf),
            majorant=majorant,
            log_peak=log_peak,
            radius=radius if self._tracks else np.full(radius.shape, np.inf),
        )
        return Round(plan, left, int(substeps.max()), int(pairs.sum()), not left.any(), is_crowded)

    def _log_peak(self, top_speed: np.ndarray) -> np.ndarray:
        if self._tables is None:
            return np.zeros(top_speed.shape)
        channel = torch.arange(top_speed.shape[1], device="cpu").expand(top_speed.shape)
        place = tables.locate(
            self._tables, channel.contiguous(), torch.from_numpy(np.log(top_speed))
        )
        return tables.largest_log_rate(self._tables, place).numpy()

    def _taken(self, pairs: np.ndarray) -> np.ndarray:
        """How many particles of each species meet each species, shape (B, S, S)."""
        return (pairs * (1 + self._alike))[:, self._partners]

    def _thin(self, wanted: np.ndarray, step: int) -> tuple[np.ndarray, bool]:
        """A random factor with mean 1, which rounds a channel's fraction of a pair to 0 or 1.

        It applies where rounding all of them up would take a good part of the gas. Also returns
        whether it does so anywhere.
        """
        gas = self._problem.gas
        is_small = (wanted > 0) & (wanted < 1)
        crowded = self._taken(is_small).sum((1, 2)) > gas.sizes.sum(1) / 4
        bits = streams(gas.keys, step * ROUNDS_PER_STEP, THINNING, len(gas.channels))
        kept = bits * 2.0**-64 < wanted
        factor = np.where(is_small & crowded[:, None], kept / np.maximum(wanted, 1e-300), 1.0)
        return factor, bool(crowded.any())

    def _load(self, wanted: np.ndarray) -> np.ndarray:
        """dt·mu of each member's busiest species: the share of it that is drawn. Shape (B, 1)."""
        drawn = self._taken(wanted).sum(-1)
        return (drawn / np.maximum(self._problem.gas.sizes, 1)).max(1, keepdims=True)

    def _headroom(self, wanted: np.ndarray) -> np.ndarray | float:
        """Raise the majorant for "paper" and "exact", whose score divides by 1 - p."""
        settings = self._problem.settings
        if settings.estimator == "potential":
            return 1.0
        unsplit = 1 / np.maximum(self._load(wanted), 1e-30)
        if self._problem.law is not None and not self._tracks:
            return np.clip(unsplit, 1.0, 2.0)
        constant = (self._problem.gas.coefficients[..., BETA] <= 0) & (self._problem.law is None)
        return np.where(constant, np.clip(unsplit, 1.25, 4.0), 1.25 if self._tracks else 1.0)

    def _refuse_too_many(self, load: np.ndarray) -> None:
        if load.max() * (1 - _ROUNDING) <= MAX_SUBSTEPS:
            return
        member = int(load.argmax())
        dt, needed = self._problem.dt[member], load[member, 0]
        raise ValueError(
            f"dt={dt:.6g} would need {needed:.3g} substeps in each step, and the limit is "
            f"{MAX_SUBSTEPS}. Use dt={0.5 * MAX_SUBSTEPS * dt / needed:.2g} or less "
            f"(dt={0.9 * dt / needed:.2g} needs no split), and check that the velocities, "
            "density and kernel use the same units."
        )

    def _fit_into_species(self, pairs: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Rounding up can ask a species for more particles than it has; the rest waits a round."""
        free = self._problem.gas.sizes.copy()
        short = self._taken(pairs).sum(-1) > free
        if not short.any():
            return pairs
        contested = (pairs * (short[:, self._first] + short[:, self._second]) > 0).any(0)
        order = np.argsort(-left.sum(0), kind="stable")  # whoever waited goes first
        for channel in order[contested[order]]:
            first, second = self._first[channel], self._second[channel]
            room = np.minimum(free[:, first], free[:, second]) // (1 + self._alike[channel])
            pairs[:, channel] = np.minimum(pairs[:, channel], room)
            free[:, first] -= pairs[:, channel]
            free[:, second] -= pairs[:, channel]
        return pairs

    def _first_places(self, pairs: np.ndarray) -> np.ndarray:
        """Channels take consecutive runs of a species' shuffle; like pairs take places 2k, 2k+1."""
        taken = self._taken(pairs)
        before, channels = taken.cumsum(-1) - taken, self._problem.gas.channels
        first = np.ascontiguousarray(before[:, channels, channels[:, ::-1]])
        first[..., 1] += self._alike
        return first
