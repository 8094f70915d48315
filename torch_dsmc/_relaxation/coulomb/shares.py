"""How much of the speed term comes from a pair's own gamma, and how much from the fit."""

import numpy as np
from torch import Tensor

from ..problem import Problem
from .rounds import Terms

# For small angles, noise that points in all directions alike grows if the own share is above 2/3.
OWN_SHARE = 0.6

# After a rough loss the fit is left out, until gamma has grown by this factor. By then collisions
# have smoothed g. The growth is measured every so many rounds.
_GROWTH, ROUNDS_PER_CHECK = 3.0, 4


class Shares:
    def __init__(self, problem: Problem) -> None:
        settings, gas = problem.settings, problem.gas
        is_lone = gas.sizes[:, gas.channels].min(-1) == 1  # Nothing can be fitted to one particle.
        self._never_fitted, self._settings = is_lone | (settings.estimator == "exact"), settings
        self._ceiling = np.zeros(len(gas.keys))
        self.is_rough = np.zeros(len(gas.keys), bool)

    def take_in(self, cotangent: Tensor, is_rough: np.ndarray) -> None:
        if is_rough.any():
            self._ceiling += _GROWTH * self._size(cotangent)
            self.is_rough |= is_rough

    def check(self, gamma: Tensor) -> None:
        self.is_rough &= self._size(gamma) < self._ceiling

    def terms(self) -> Terms:
        own = np.where(self._never_fitted | self.is_rough[:, None], 1.0, OWN_SHARE)
        shares = (np.ascontiguousarray(x * self._settings.with_score) for x in (own, 1 - own))
        return Terms(np.full(own.shape, float(self._settings.with_b_tilde is not False)), *shares)

    def _size(self, gamma: Tensor) -> np.ndarray:
        """Each member's norm, without a square that could leave float32's range."""
        rows = gamma.reshape(len(self._ceiling), -1)
        largest = rows.abs().amax(1).clamp_min(1e-37)
        return (largest * (rows / largest[:, None]).norm(dim=1)).cpu().numpy()
