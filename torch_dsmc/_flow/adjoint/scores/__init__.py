"""Turn the weights that a sweep finds into gradients: each event adds its weight times its score.

This runs in float64 on the host, for both backends.
"""

import torch

from ...events.log import Log, Record
from ...run.census import Census
from ...run.plan import Numbers, Plan
from ..sweep import Fits, Weights
from .collisions import add_rate_and_angle_scores
from .exchange import ExchangeScores
from .walls import WallScores


class Scores:
    def __init__(self, plan: Plan, census: Census, fits: Fits, wanted: Numbers) -> None:
        self._plan, self._wanted = plan, wanted
        self._sums = Numbers(*(torch.from_numpy(0 * values) for values in plan.values))
        generator = torch.Generator("cpu").manual_seed(int(plan.model.key))
        self._exchange = ExchangeScores(plan, census, fits, wanted, generator)
        self._walls = WallScores(plan, generator)
        self.stride = self._exchange.stride

    def add(self, record: Record, found: Weights) -> None:
        wanted, collisions = self._wanted, record.collisions
        if len(collisions.when) and (wanted.coefficients or wanted.log_rate or wanted.shares):
            weights = found.collisions.cpu()
            add_rate_and_angle_scores(self._plan, _on_host(collisions), weights, self._sums)
        if len(found.potentials):
            chosen = _on_host(collisions.take(slice(None, None, self.stride)))
            self._exchange.add(chosen, found.potentials.cpu().double(), self._sums)
        if len(record.hits.when) and wanted.surroundings:
            self._walls.add(_on_host(record.hits), found.hits.cpu(), self._sums)

    def finish(self) -> Numbers:
        self._exchange.play_waiting(self._sums)
        self._walls.finish(self._sums)
        pairs = zip(self._sums, self._wanted, strict=True)
        return Numbers(*(total if want else None for total, want in pairs))


def _on_host(log: Log) -> Log:
    return Log(*(part.cpu() for part in log))
