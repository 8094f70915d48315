"""The default estimator's choice of where W comes from.

| The loss                    | Particles of the species | Source  |
|-----------------------------|--------------------------|---------|
| A mean of low moments       | 128 or more              | FITTED  |
| A function of low moments   | 512 or more              | FITTED  |
| Any other                   | 10,000 or more           | REFINED |
| Everything else             |                          | OWN     |

OWN has no bias at any size. But it is noisier, and its noise grows exponentially, so it serves only
the last collisions before a loss. Further back, those collisions have smoothed g.
"""

import warnings
from functools import cached_property

import numpy as np
from torch import Tensor

from ..._physics.law import BETA
from ..._physics.packing import NO_TABLE
from ..._support.warnings import GradientWarning
from ..potential import cells, quartic, refined
from ..problem import Problem
from ..seam import FITTED, OWN, REFINED
from ..torch.angles import has_own_angles, suit_own_weights
from .judge import Judge

# OWN serves so many collisions of each particle, if the rate is that of hard spheres.
_OWN_COLLISIONS = 3.0

# A fit to fewer particles serves moments for only so many collisions; then g is no quartic.
_FEW, _FEW_COLLISIONS = 128, 1.0


class Sources:
    def __init__(self, problem: Problem, judge: Judge, like: Tensor) -> None:
        self._problem, self._judge = problem, judge
        self._is_auto, self._has_warned = problem.settings.basis == "auto", False
        self._like = like

    @cached_property
    def _is_few(self) -> np.ndarray:
        return (self._problem.gas.sizes > 0) & (self._problem.gas.sizes < _FEW)

    @cached_property
    def _has_own(self) -> bool:
        """OWN integrates by parts over the scattering angle, which a rule does not show."""
        if self._problem.rule is not None:
            return False
        return not has_own_angles(self._problem) or suit_own_weights(self._problem, self._like)

    def of_rounds(self, counts: np.ndarray) -> np.ndarray:
        """For the rounds of a record, shape (rounds, B, C). Ask from the last record on."""
        gas, judge, source = self._problem.gas, self._judge, self._fitted(counts.shape)
        if judge.is_plain or not self._is_auto:
            return source
        wants_own = self._is_few | judge.unsure | judge.rough & (gas.sizes < refined.ENOUGH)
        if not wants_own.any():
            return source
        ageing = gas.by_species(counts * self._feedback()) / np.maximum(gas.sizes, 1) * wants_own
        age = judge.age + ageing[::-1].cumsum(0)[::-1] - ageing
        judge.age += ageing.sum(0)
        if self._has_own:
            source[(wants_own & (age < _OWN_COLLISIONS))[..., gas.channels].any(-1)] = OWN
            # In so few, the fit is biased by what is left of a rough loss even then.
            is_exposed = self._is_few & judge.rough
            if is_exposed.any() and judge.age[is_exposed].mean() > _OWN_COLLISIONS:
                self._warn(is_exposed, _FEW, "this loss after a long run")
        elif self._is_few.any() and judge.age[self._is_few].mean() > _FEW_COLLISIONS:
            self._warn(self._is_few, _FEW, "a long run of this kind of collision law")
        return source

    def of_trial(self, counts: np.ndarray) -> np.ndarray:
        """For collisions that the run has not made, whose outcomes have no gamma of their own."""
        self._warn(self._judge.rough, refined.ENOUGH, "the loss's rate of change at one time")
        return self._fitted(counts.shape)

    def check(self, is_rough: np.ndarray) -> None:
        """Warn if nothing serves a loss that has just entered."""
        d = self._problem.settings.shape[-1]
        if d > quartic.LARGEST_DIMENSION:
            self._say(f"the default estimator serves up to d={quartic.LARGEST_DIMENSION}, not {d}")
        elif self._judge.is_plain:
            return
        elif d > cells.LARGEST_DIMENSION and is_rough.any():
            self._say(f"with d={d}, the default estimator serves only moments and sums over axes")
        elif self._problem.gas.sizes.min() >= refined.ENOUGH:
            return
        elif not self._has_own:
            self._warn(is_rough, refined.ENOUGH, "this loss with this kind of collision law")
            needed = quartic.basis_for(d).particles_needed[-1]
            self._warn(self._is_few, max(needed, 8), "this kind of collision law")
            self._warn(self._judge.unsure, _FEW, "a loss that differs between the members")
        elif (is_late := self._judge.age >= _OWN_COLLISIONS).any():
            self._warn(
                is_rough & is_late, refined.ENOUGH, "this loss at several times of a long run"
            )
            self._warn(self._is_few & is_late, _FEW, "a loss at several times of a long run")

    def _fitted(self, shape: tuple[int, ...]) -> np.ndarray:
        source, basis = np.full(shape, FITTED, np.int8), self._problem.settings.basis
        if basis == "refined" or (self._is_auto and not self._judge.is_plain):
            is_large = self._problem.gas.sizes >= refined.LEAST_PARTICLES
            source[:, (is_large & (self._judge.rough | (basis == "refined"))).any(1)] = REFINED
        return source

    def _feedback(self) -> np.ndarray:
        """A collision puts W·∂log q/∂log|u| back into gamma, and its noise with it."""
        if self._problem.law or self._problem.rule:
            return np.ones(1)
        feedback = np.minimum(self._problem.gas.coefficients[..., BETA] ** 2, 1)
        tables = self._problem.tables
        return feedback if tables is None else np.where(tables.tabulated == NO_TABLE, feedback, 1)

    def _warn(self, where: np.ndarray, enough: int, case: str) -> None:
        sizes = self._problem.gas.sizes
        if (unserved := where & (sizes < enough)).any():
            fewest = sizes[unserved].min()
            self._say(
                f"{fewest} particles are too few for {case}, which needs {enough} of each species"
            )

    def _say(self, reason: str) -> None:
        if self._is_auto and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The gradient may be off by more than 5 %: {reason}. expectation(phi, v0, kernel, "
                "estimator='exact') has no such limit. basis='refined' accepts the bias without "
                "this warning.",
                GradientWarning,
                stacklevel=2,
            )
