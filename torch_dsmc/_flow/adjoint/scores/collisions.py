"""The scores of a collision's happening, and of its angle."""

import numpy as np
import torch
from torch import Tensor

from ...._physics import tables
from ...._physics.collision import AT_REST
from ...._physics.law import BETA, KAPPA, LOG_RATE
from ...._physics.packing import Values
from ...events.log import DEFLECTING, PARTNER_SPECIES, SPECIES, TURNED, Log, before_collisions
from ...run.plan import Numbers, Plan
from ...run.problem import LEAST_SPEED


def add_rate_and_angle_scores(plan: Plan, log: Log, weights: Tensor, sums: Numbers) -> None:
    model, tags, values = plan.model, log.tags.numpy(), log.values.numpy()
    (one, other), species = before_collisions(values, model.layout), len(plan.names)
    law = tags[:, SPECIES] * species + tags[:, PARTNER_SPECIES] if species > 1 else 0
    square = sum((one[:, axis] - other[:, axis]) ** 2 for axis in range(3))
    log_speed = np.log(np.maximum(square, model.laws[law, LEAST_SPEED] ** 2 + AT_REST)) / 2

    weight, channel, gradient = weights.numpy(), model.channel[law], sums.coefficients.numpy()

    def total(terms: np.ndarray) -> np.ndarray:
        if species == 1:
            return terms.sum(dtype=np.float64)
        return np.bincount(channel, terms, len(gradient))

    gradient[:, LOG_RATE] += total(weight)
    gradient[:, BETA] += total(weight * log_speed)
    # The density is (1 + kappa)·half^kappa, and half = (1 + cos θ)/2 was uniform^(1/(1 + kappa)).
    by_kappa = total(weight * (1 + np.log(values[:, DEFLECTING])))
    gradient[:, KAPPA] += by_kappa / (1 + plan.values.coefficients[:, KAPPA])

    if len(plan.tables.tabulated):
        packed = plan.exact_tables.to(sums.log_rate)
        channels = torch.from_numpy(np.atleast_1d(channel))
        place = tables.locate(packed, channels, torch.from_numpy(log_speed).double())
        turned, into = log.values[:, TURNED].double(), Values(sums.log_rate, sums.shares)
        tables.add_scores(packed, place, turned, weights.double(), into)
