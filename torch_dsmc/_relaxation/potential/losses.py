"""Judge a loss by its gradient at a saved state: is it smooth, rough, or one that tags particles?

A quartic potential serves a smooth loss, and a rough one needs `refined`. No potential serves a
loss that treats two particles of one velocity differently according to their past. What a later
solver call hands back is none of these by itself: it is that call's loss, plus noise.
"""

import threading
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.functions import backward_pass
from ..._support.tensors import upload
from ..._support.warnings import GradientWarning
from ..problem import Problem
from . import quartic, refined, sample
from .cells import Cells, morton

# A loss is not smooth if a quartic misses this share of the variance of its gradient.
_MISFIT = 0.02

# Far less may be a tagged term, beside a smooth one with a large gradient.
_TAGGED_MISFIT = 1e-4

# Tagging is looked for in species of this size, in so many particles, at so many saved states.
_LEAST_PARTICLES, _PARTICLES_SEARCHED, _STATES_SEARCHED = 64, 2**15, 4

# It must stand out by so many standard errors.
_ERRORS = 5.5


class _Suspect(NamedTuple):
    """Particles of one species at a saved state, shape (members, M, ...)."""

    particles: np.ndarray
    v: np.ndarray
    gamma: np.ndarray


class _Verdict(NamedTuple):
    """What a call's adjoint leaves for that of the call before it."""

    backward_pass: int
    is_recomputed: bool  # then each checkpointed segment may have a pass of its own
    gamma: np.ndarray  # of a few particles, at the call's start
    rough: np.ndarray
    suspects: list[_Suspect]
    calls: int  # that the suspects have been carried through


_latest = threading.local()


class Judge:
    """Of one backward pass. `rough` marks the members whose potential is to be refined."""

    def __init__(self, problem: Problem) -> None:
        self.rough = np.zeros(len(problem.gas.keys), bool)
        self._problem, self._calls, self._states = problem, 0, 0
        self._suspects: list[_Suspect] = []
        self._is_tiny = problem.gas.sizes.max() < _LEAST_PARTICLES
        self._large = problem.gas.sizes >= refined.LEAST_PARTICLES
        if problem.settings.basis == "refined":
            self.rough |= self._large.any(1)

    @property
    def is_inherited(self) -> bool:
        """Whether the verdict is that of a later call in a chain."""
        return self._calls > 0

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    def take_in(self, v: Tensor, gamma: Tensor, clock: int, earlier: Tensor | None) -> None:
        """A saved state, the loss's gradient there, and the saved state before it."""
        problem, sizes = self._problem, self._problem.gas.sizes
        if self._is_tiny or self._inherit(v, gamma):
            return
        misfit = problem.settings.backend.misfit(problem, v, gamma, clock)
        unfit = ~(misfit <= _TAGGED_MISFIT) & (sizes >= _LEAST_PARTICLES)
        is_poor = unfit & ~(misfit <= _MISFIT)
        if not unfit.any():
            return
        self._states += 1
        searched = _PARTICLES_SEARCHED // (1 if is_poor.any() else 8)
        for species in np.flatnonzero(unfit.any(0)).tolist():
            if self._states <= _STATES_SEARCHED:
                self._suspects.append(
                    _suspect(problem, v, gamma, species, unfit[:, species], searched)
                )
                if earlier is not None and _warns(self._suspects[-1], earlier):
                    self._suspects, self._states = [], _STATES_SEARCHED
            members = is_poor[:, species] & self._large[:, species] & ~self.rough
            if problem.settings.basis == "auto" and members.any():
                some = problem.of_members(members)
                self.rough[members] = _has_structure(some, v, gamma, species, clock)

    def finish(self, v0: Tensor, gamma: Tensor) -> None:
        """At the start of the run. In a chain, the suspects are tried after 1, 2, 4 ... calls."""
        if self._is_tiny:
            return
        calls, suspects = self._calls + 1, self._suspects
        is_due = self._states or calls & (calls - 1) == 0
        if is_due and any(_warns(suspect, v0) for suspect in suspects):
            suspects = []
        kept = suspects[:_STATES_SEARCHED]
        _latest.verdict = _Verdict(
            backward_pass(),
            self._problem.settings.is_recomputed,
            self._few(gamma),
            self.rough,
            kept,
            calls,
        )

    def _inherit(self, v: Tensor, gamma: Tensor) -> bool:
        """Take over the later call's verdict, if gamma is its result but for smooth changes."""
        verdict, _latest.verdict = getattr(_latest, "verdict", None), None
        if verdict is None:
            return False
        is_same_pass = verdict.backward_pass == backward_pass()
        if not (is_same_pass or verdict.is_recomputed or self._problem.settings.is_recomputed):
            return False
        few = self._few(gamma)
        if few.shape != verdict.gamma.shape:
            return False
        if not (np.array_equal(few, verdict.gamma) or _explains(verdict.gamma, few, 1e-6)):
            if not is_same_pass:  # Any smooth loss would pass below.
                return False
            smooth = _monomials(_standard(self._few(v)))[..., 1:]
            if not _explains(np.concatenate([_standard(verdict.gamma), smooth], -1), few, _MISFIT):
                return False
        if self._problem.settings.basis == "auto" and verdict.rough.any():
            self.rough |= verdict.rough & self._large.any(1)
        inherited = [one for one in verdict.suspects if one.particles.max() < len(v)]
        self._suspects, self._calls = inherited, verdict.calls
        return True

    def _few(self, state: Tensor) -> np.ndarray:
        """Short runs of particles from all over each member, which are quick to copy."""
        members, particles = len(self.rough), self._problem.settings.shape[-2]
        runs = min(max(64 // members, 4), particles // 32)
        rows: Any = state.resolve_neg().numpy() if state.is_cpu else state
        rows = rows.reshape(members, particles, 3)[:, : particles // runs * runs]
        rows = rows.reshape(members, runs, -1, 3)[:, :, :32]
        return (rows.copy() if state.is_cpu else rows.cpu().numpy()).reshape(members, -1, 3)


def _explains(features: np.ndarray, gamma: np.ndarray, misfit: float) -> bool:
    """Whether gamma is an affine function of the features, in every member."""
    with np.errstate(all="ignore"):
        gamma = _standard(gamma)
        left = _residual(_standard(features), gamma)
        return bool((np.square(left).mean((1, 2)) <= misfit).all())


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
    sums = Cells(drawn, points.shape[-1], 0.5).totals(columns)
    shared = (sums[:3].square().sum(0) - sums[3]) / (sums[4] - 1).clamp_min(1)
    shared = shared.view(len(points), -1)
    variance = ((values - values.mean(-1, keepdim=True)) * present).square().sum((1, 2))
    threshold = torch.maximum(_MISFIT / 4 * variance, 3.5 * shared.norm(dim=1))
    # A narrow feature's gradient sits on a few particles, whose neighbours may point elsewhere.
    energy = columns[:, 3]
    concentrated = energy.square().sum(1) * present.sum((1, 2)) > 10 * energy.sum(1).square()
    return ((shared.sum(1) > threshold) | concentrated).cpu().numpy()


def _suspect(
    problem: Problem, v: Tensor, gamma: Tensor, species: int, unfit: np.ndarray, searched: int
) -> _Suspect:
    gas, members = problem.gas, np.flatnonzero(unfit)[: searched // 256]
    sizes = gas.sizes[members, species, None]
    count = min(int(sizes.min()), searched // len(members))
    places = sample.spread_place(np.arange(count, dtype=np.int64), (sizes << 16) // count, 0)
    index = places + gas.starts[members, species, None]
    if problem.order is not None:
        index = _rows(problem.order, index)
    return _Suspect(index, _rows(v, index), _rows(gamma, index))


def _warns(suspect: _Suspect, before: Tensor) -> bool:
    with np.errstate(all="ignore"):
        is_tagged = _remembers(suspect.v, suspect.gamma, _rows(before, suspect.particles))
    if is_tagged:
        warnings.warn(
            "The loss follows single particles: its gradient depends on their earlier velocities, "
            "as that of (v * v0).mean() or of a chosen group does. The adjoint treats all "
            "particles of a species alike, so its gradient is wrong. Use expectation(phi, v0, "
            "kernel, estimator='exact'), whose phi may differ from particle to particle; or make "
            "the group a species of a Mixture.",
            GradientWarning,
            stacklevel=2,
        )
    return is_tagged


def _remembers(v: np.ndarray, gamma: np.ndarray, before: np.ndarray) -> bool:
    """Whether gamma depends on the earlier velocities, among particles of the same velocity.

    Smooth functions of the velocity are fitted away, and rough ones cancel between neighbours.
    """
    member, particle = np.nonzero((v != before).any(-1))
    member, particle = (x[:: len(x) // 4096 + 1] for x in (member, particle))
    if len(member) < _LEAST_PARTICLES:
        return False
    v, gamma, before = (_standard(x)[member, particle] for x in (v, gamma, before))
    changes = np.concatenate([before - v, before**2 - v**2], 1)
    heating = v * changes[:, 3:].sum(1, keepdims=True)
    past = np.concatenate([heating, changes, *(changes * v[:, [axis]] for axis in range(3))], 1)
    left = _residual(_monomials(v), np.concatenate([gamma, past], 1))

    order = np.lexsort((morton((v * 12 + 64).clip(0, 127).astype(np.int64)), member))
    one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
    differences = (left[one] - left[other])[member[one] == member[other]]
    gamma, past = differences[:, :3], differences[:, 3:]
    # Where neighbours are close, the past need only explain much of the little that is left.
    least = _MISFIT / 2
    if len(member) >= 500 * (member[-1] - member[0] + 1):
        least = np.clip(np.square(left[:, :3]).mean() / 4, _TAGGED_MISFIT / 2, least)
    pairings = [(gamma[:, [axis]], past[:, None]) for axis in range(3)]
    pairings.append((gamma, past[:, :6].reshape(-1, 2, 3).swapaxes(1, 2)))  # all axes alike
    for present, features in pairings:
        products = np.einsum("na,naf->nf", present, features)
        evidence = products.sum(0) ** 2
        explained = evidence / np.square(features).sum((0, 1)) / (2 * len(gamma))
        if ((evidence > _ERRORS**2 * np.square(products).sum(0)) & (explained > least)).any():
            return True
    return False


def _rows(state: Tensor, index: np.ndarray) -> np.ndarray:
    rows = state.index_select(0, upload(index.ravel(), state, torch.int64))
    return rows.cpu().numpy().reshape(*index.shape, *state.shape[1:])


def _standard(x: np.ndarray) -> np.ndarray:
    """Each member's rows (M, k) with a mean of 0 and a mean square of 1, in float64."""
    x = x - np.full((1, x.shape[-2]), 1 / x.shape[-2]) @ x
    return x / np.sqrt(np.square(x).mean((-2, -1), keepdims=True) + 1e-300)


def _monomials(v: np.ndarray) -> np.ndarray:
    powers = np.stack([np.ones_like(v), v, v * v, v * v * v], -1)
    x, y, z = (powers[..., axis, quartic.SLOPES[:, axis]] for axis in range(3))
    return x * y * z


def _residual(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of least squares, with rows along the last axis but one."""
    transposed = features.swapaxes(-1, -2)
    normal = np.nan_to_num(transposed @ features)
    normal += np.eye(normal.shape[-1]) * (1e-10 * normal + 1e-10)
    return values - features @ np.linalg.solve(normal, transposed @ values)
