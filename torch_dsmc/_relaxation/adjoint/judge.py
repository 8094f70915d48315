"""Judge a loss by its gradient at a saved state: does a polynomial potential serve it?

What a later solver call hands back is that call's loss plus noise, which would look rough. So in a
chain of calls, each takes over the verdict of the one after it.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.random import ROUNDS_PER_STEP
from ..potential import quartic, refined, sample
from ..potential.cells import Cells
from ..problem import Problem
from . import tagging
from .regression import explains, monomials, rows_of, standard

# A loss is rough if the polynomial misses this share of the variance of its gradient.
_MISFIT = 0.02

# Below this share, it is a polynomial but for rounding.
_NO_MISFIT = 2 * tagging.LEAST_SHARE

# With so many particles, it no longer matters whether a loss is a mean over them.
_LINEAR_FROM = 512

# Tagging is looked for in so many particles, at so many saved states.
_PARTICLES_SEARCHED, _STATES_SEARCHED = 2**15, 4


class Verdict(NamedTuple):
    """What a call's adjoint leaves for that of the call before it."""

    gamma: np.ndarray  # of a few particles, at the call's start
    rough: np.ndarray
    unsure: np.ndarray
    age: np.ndarray
    is_plain: bool
    suspects: list[tagging.Suspect]
    calls: int  # that the suspects have been carried through


@dataclass
class Link:
    """A call's place in a chain."""

    from_later: Verdict | None
    has_earlier: bool
    for_earlier: Verdict | None = None


class Judge:
    """Of one backward pass. Its arrays have shape (B, S), and hold for all losses so far.

    Attributes:
        rough: The polynomial misses the loss.
        unsure: The species is small, and the loss may not be a mean over its particles. The square
            of a temperature's error is none: one collision changes it by more than g says.
        age: Kept for `Sources`.
        is_plain: Every species is large, and every loss a polynomial: the usual case.
    """

    def __init__(self, problem: Problem, saved: Tensor, link: Link) -> None:
        self._problem, self._saved, self._link = problem, saved, link
        shape, later = problem.gas.sizes.shape, link.from_later
        self.rough, self.unsure = np.zeros(shape, bool), np.zeros(shape, bool)
        self.age = np.full(shape, 0.0 if later is None else later.age.max())
        if later is not None and later.age.shape == shape:
            self.rough, self.unsure = later.rough.copy(), later.unsure.copy()
            self.age = later.age.copy()
        self.is_plain = problem.gas.sizes.min() >= _LINEAR_FROM and (
            later is None or later.is_plain
        )
        self._suspects: list[tagging.Suspect] = []
        self._judged = self._searched = self._calls = 0

    @property
    def is_inherited(self) -> bool:
        """Whether the verdict is that of a later call in a chain."""
        return self._calls > 0

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    def take_in(self, slot: int, gamma: Tensor) -> np.ndarray | None:
        """Given the gradient at a saved state, returns where it is rough; None if it is old."""
        problem, sizes, v = self._problem, self._problem.gas.sizes, self._saved[slot]
        self._judged += 1
        if self._judged == 1 and self._inherit(v, gamma):
            return None
        clock = int(problem.timeline.save_at[slot]) * ROUNDS_PER_STEP
        misfit = problem.settings.backend.misfit(problem, v, gamma, clock)
        if self.is_plain and misfit.max() <= _NO_MISFIT:
            return self.rough
        self.is_plain = False
        is_rough, is_small = misfit > _MISFIT, (sizes > 0) & (sizes < _LINEAR_FROM)
        is_suspect = (misfit > _NO_MISFIT) & (sizes >= tagging.LEAST_PARTICLES)
        is_rough &= v.shape[1] > 1  # One dimension has a potential without a basis.
        if is_suspect.any() and v.shape[1] <= quartic.LARGEST_DIMENSION:
            self._look_for_tagging(slot, gamma, is_suspect, bool(is_rough.any()))
        for species in np.flatnonzero((is_rough | is_small).any(0)).tolist():
            if len(sizes) == 1:  # One gas has nothing to be compared with.
                self.unsure |= is_small & (misfit > _NO_MISFIT)
            elif is_small[:, species].any() and not _is_one_mean(problem, v, gamma, species):
                self.unsure[:, species] |= is_small[:, species]
            members = (is_rough & ~self.rough & (sizes >= refined.LEAST_PARTICLES))[:, species]
            if members.any() and problem.settings.basis == "auto" and problem.rule is None:
                some = problem.of_members(members)
                is_rough[members, species] = _has_structure(some, v, gamma, species, clock)
        self.rough |= is_rough
        return is_rough

    def finish(self, v0: Tensor, gamma: Tensor) -> None:
        """At the start of the run. In a chain, the suspects are tried after 1, 2, 4 ... calls."""
        link, calls, suspects = self._link, self._calls + 1, self._suspects
        is_due = self._searched or calls & (calls - 1) == 0
        if is_due and any(tagging.warn_if_tagged(suspect, v0) for suspect in suspects):
            suspects = []
        if not self._judged:
            link.for_earlier = link.from_later
        elif link.has_earlier:
            kept = suspects[:_STATES_SEARCHED]
            few = self._few(gamma)
            link.for_earlier = Verdict(
                few, self.rough, self.unsure, self.age, self.is_plain, kept, calls
            )

    def _look_for_tagging(self, slot: int, gamma: Tensor, where: np.ndarray, closely: bool) -> None:
        self._searched += 1
        most = _PARTICLES_SEARCHED // (1 if closely else 8)
        for species in np.flatnonzero(where.any(0)).tolist():
            if self._searched > _STATES_SEARCHED:
                return
            v, members = self._saved[slot], where[:, species]
            self._suspects.append(
                tagging.suspect_in(self._problem, v, gamma, species, members, most)
            )
            if slot and tagging.warn_if_tagged(self._suspects[-1], self._saved[slot - 1]):
                self._suspects, self._searched = [], _STATES_SEARCHED + 1

    def _inherit(self, v: Tensor, gamma: Tensor) -> bool:
        """Whether gamma is the later call's result but for smooth changes, and so nothing new."""
        later = self._link.from_later
        if later is None or later.age.shape != self.age.shape:
            return False
        if self._problem.settings.is_checked and not self._follows_from(later.gamma, v, gamma):
            return False
        self._suspects = [one for one in later.suspects if one.particles.max() < len(v)]
        self._calls = later.calls
        return True

    def _follows_from(self, later: np.ndarray, v: Tensor, gamma: Tensor) -> bool:
        few = self._few(gamma)
        if few.shape != later.shape:
            return False
        if np.array_equal(few, later) or explains(later, few, 1e-6):
            return True
        smooth = monomials(standard(self._few(v)))[..., 1:]
        return explains(np.concatenate([standard(later), smooth], -1), few, _MISFIT)

    def _few(self, state: Tensor) -> np.ndarray:
        """Particles from all over each member, shape (B, M, d)."""
        return rows_of(state, _some_rows(len(self.rough), self._problem.settings.shape[-2]))


@lru_cache(maxsize=4)
def _some_rows(members: int, particles: int) -> np.ndarray:
    count = min(max(512 // members, 128), particles)
    places = sample.spread_place(np.arange(count), (particles << 16) // count, 0)
    return places + particles * np.arange(members)[:, None]


def _is_one_mean(problem: Problem, v: Tensor, gamma: Tensor, species: int) -> bool:
    """Whether one polynomial serves all members, as it does for a mean of moments over them."""
    gas = problem.gas
    members = np.flatnonzero(gas.sizes[:, species])
    sizes = gas.sizes[members, species]
    ends = sizes.cumsum()
    places = np.linspace(0, ends[-1] - 1, min(ends[-1], 2048)).astype(np.int64)
    member = np.searchsorted(ends, places, "right")
    index = places + (gas.starts[members, species] - ends + sizes)[member]
    if problem.order is not None:
        index = rows_of(problem.order, index)
    points, values = rows_of(v, index), rows_of(gamma, index)
    counts = values.any(1)  # A member that the loss leaves out tells nothing.
    return not counts.any() or explains(
        monomials(standard(points[counts])), values[counts], _NO_MISFIT
    )


def _has_structure(
    problem: Problem, v: Tensor, gamma: Tensor, species: int, clock: int
) -> np.ndarray:
    """Whether neighbours share their residuals, or a few particles hold them. Noise does not."""
    sizes = refined.SIZES._replace(least_spread=8192)
    drawn = sample.Sampler(problem, clock, [species], sizes, v).draw(v, gamma)
    points, values, present = drawn
    values = values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    fit = quartic.fit(points, values, present, problem.gas.sizes[:, species])
    residual = (values - fit.gradient(points)) * present
    columns = torch.cat([residual, residual.square().sum(1, keepdim=True), present], 1)
    *totals, squares, counts = Cells(drawn, points.shape[-1], 0.5).totals(columns)
    shared = (torch.stack(totals).square().sum(0) - squares) / (counts - 1).clamp_min(1)
    shared = shared.view(len(points), -1)
    variance = ((values - values.mean(-1, keepdim=True)) * present).square().sum((1, 2))
    threshold = torch.maximum(_MISFIT / 4 * variance, 3.5 * shared.norm(dim=1))
    # A narrow feature's gradient sits on a few particles, whose neighbours may point elsewhere.
    energy = columns[:, -2]
    concentrated = energy.square().sum(1) * present.sum((1, 2)) > 10 * energy.sum(1).square()
    return ((shared.sum(1) > threshold) | concentrated).cpu().numpy()
