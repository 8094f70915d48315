"""Find a loss that follows single particles, which no potential g(v) can serve.

Such a loss treats two particles of one velocity differently, according to their past.
"""

import warnings
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._support.warnings import GradientWarning
from ..potential.cells import morton
from ..potential.sample import spread_place
from ..problem import Problem
from .regression import monomials, residual, rows_of, standard

# The search needs a species of this size, and so many particles that have collided.
LEAST_PARTICLES = 64

# The past must explain so much of gamma's variance: the first where the particles are dense.
LEAST_SHARE, _SHARE_IF_SPARSE = 5e-5, 0.01

# It must also stand out by so many standard errors.
_ERRORS = 5.5


class Suspect(NamedTuple):
    """Particles of one species at a saved state, shape (members, M, ...)."""

    particles: np.ndarray
    v: np.ndarray
    gamma: np.ndarray


def suspect_in(
    problem: Problem, v: Tensor, gamma: Tensor, species: int, chosen: np.ndarray, most: int
) -> Suspect:
    """At `most` so many particles of the `chosen` members."""
    gas, members = problem.gas, np.flatnonzero(chosen)[: most // 256]
    sizes = gas.sizes[members, species, None]
    count = min(int(sizes.min()), most // len(members))
    places = spread_place(np.arange(count, dtype=np.int64), (sizes << 16) // count, 0)
    index = places + gas.starts[members, species, None]
    if problem.order is not None:
        index = rows_of(problem.order, index)
    return Suspect(index, rows_of(v, index), rows_of(gamma, index))


def warn_if_tagged(suspect: Suspect, earlier: Tensor) -> bool:
    is_tagged = _remembers(suspect.v, suspect.gamma, rows_of(earlier, suspect.particles))
    if is_tagged:
        warnings.warn(
            "The loss follows single particles: its gradient depends on their earlier velocities, "
            "as that of (v * v0).mean() or of a chosen group does. The default estimator treats "
            "all particles of a species alike, so its gradient can be far off. Use "
            "expectation(phi, v0, kernel, estimator='exact'), whose phi may differ from particle "
            "to particle; or make the group a species of a Mixture.",
            GradientWarning,
            stacklevel=2,
        )
    return is_tagged


@np.errstate(all="ignore")
def _remembers(v: np.ndarray, gamma: np.ndarray, before: np.ndarray) -> bool:
    """Whether gamma depends on the earlier velocities, among particles of the same velocity.

    Smooth functions of the velocity are fitted away, and rough ones cancel between neighbours.
    """
    d = v.shape[-1]
    member, particle = np.nonzero((v != before).any(-1))
    member, particle = (x[:: len(x) // 4096 + 1] for x in (member, particle))
    if len(member) < LEAST_PARTICLES:
        return False
    v, gamma, before = (standard(x)[member, particle] for x in (v, gamma, before))
    changes = np.concatenate([before - v, before**2 - v**2], 1)
    heating = v * changes[:, d:].sum(1, keepdims=True)
    past = np.concatenate([heating, changes, *(changes * v[:, [axis]] for axis in range(d))], 1)
    left = residual(monomials(v), np.concatenate([gamma, past], 1))

    order = np.lexsort((morton((v * 12 + 64).clip(0, 127).astype(np.int64)), member))
    one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
    differences = (left[one] - left[other])[member[one] == member[other]]
    gamma, past = differences[:, :d], differences[:, d:]
    least = _SHARE_IF_SPARSE
    if len(member) >= 500 * (member[-1] - member[0] + 1):
        least = np.clip(np.square(left[:, :d]).mean() / 4, LEAST_SHARE, least)
    pairings = [(gamma[:, [axis]], past[:, None]) for axis in range(d)]
    pairings.append((gamma, past[:, : 2 * d].reshape(-1, 2, d).swapaxes(1, 2)))  # all axes alike
    for present, features in pairings:
        products = np.einsum("na,naf->nf", present, features)
        evidence = products.sum(0) ** 2
        explained = evidence / np.square(features).sum((0, 1)) / (2 * len(gamma))
        if ((evidence > _ERRORS**2 * np.square(products).sum(0)) & (explained > least)).any():
            return True
    return False
