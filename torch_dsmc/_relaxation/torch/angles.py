"""`collision.own_weight` for a function or a table, whose law of angles has no closed form.

That weight needs the chance of a larger angle than the one drawn. One random larger angle estimates
it: the isotropic weight is multiplied by the density there over the density at the collision's own
angle, and the score is taken there. An angle is given as its deflection, (1 - cos θ)/2.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._physics import tables as look_up
from ..._physics.packing import WITH_ANGLES
from ..._support.random import DITHER, streams, words
from ..._support.tensors import upload
from ..problem import Problem
from .collisions import Collisions
from .draws import uniform

# The density may be so many times its mean at larger angles, or so many times smaller.
_MOST_FORWARD, _MOST_BACKWARD = 30, 10


def has_own_angles(problem: Problem) -> bool:
    has_table = problem.tables is not None and (problem.tables.tabulated == WITH_ANGLES).any()
    return bool(problem.law or has_table)


def larger_angle(
    problem: Problem, clock: int, now: Collisions, away: Tensor, density: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The random deflection, and the ratio of the densities."""
    key = upload(
        streams(problem.gas.keys[:1], clock, DITHER, 1)[0].view(np.int64), away, torch.int64
    )
    larger = away.lerp(torch.ones_like(away), uniform(words(key, now.pairs[0]), 33, away))
    return larger, (density(larger) / density(away)).nan_to_num(0, 0, 0)


def suit_own_weights(problem: Problem, like: Tensor) -> bool:
    """Not if small angles are rare, or a peak is narrow: the ratio is then too wild."""
    away = (torch.arange(200, device=like.device, dtype=like.dtype) + 0.1).repeat(3) / 200
    speed = upload(np.repeat([0.1, 0.3, 1.0], 200) * problem.gas.unit.max(), like)
    densities = []
    if problem.law is not None:
        densities.append(problem.law.q(speed, 1 - 2 * away))
    if problem.tables is not None:
        tables = problem.tables.to(like)
        for channel in np.flatnonzero(problem.tables.tabulated == WITH_ANGLES):
            place = look_up.locate(
                tables, upload(np.array([channel]), like, torch.int64), speed.log()
            )
            densities.append(look_up.angular_density(tables, place, away))
    backwards = torch.cat(densities).view(-1, 200).flip(1).cpu().numpy()
    beyond = backwards.cumsum(1) / np.arange(1, 201)
    has_no_hole = (beyond <= _MOST_BACKWARD * backwards).all()
    return bool(has_no_hole and (backwards[:, -1] <= _MOST_FORWARD * beyond[:, -1]).all())
