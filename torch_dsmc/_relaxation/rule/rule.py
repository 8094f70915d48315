"""Call the methods of an `Interaction`: seeded, with each member's tensors, and checked."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compile.fallback import Backends
from ..._kernels.interaction import Interaction
from ..._kernels.user_functions import UserFunctions
from ..._support import checks
from ..._support.random import seeded
from ..._support.tensors import Entries, upload
from .members import Padded
from .trial import Trial, checked_outcome, checked_rate


class RuleSource:
    """Finds the tensors that a rule reads, so that they can be inputs of the autograd Function."""

    def __init__(self, interaction: Interaction, v0: Tensor, pairing: Backends) -> None:
        self.pairing = pairing  # the backends that may draw its pairs
        self.interaction, self.batch = interaction._for_one_call(v0.shape[:-2]), v0.shape[:-2]
        self.has_rate = getattr(interaction.rate, "__func__", None) is not Interaction.rate
        self.bound = interaction.max_rate if self.has_rate else 1.0
        if self.bound is not None:
            checks.POSITIVE.check("max_rate", self.bound)
            self.bound = float(checks.values_of(torch.as_tensor(self.bound)).max())
        self.trial = Trial(self.interaction, v0)
        self.functions = UserFunctions(type(interaction).__name__, self.trial)
        self.tensors = self.functions.tensors
        self.by_member = [k for k, x in enumerate(self.tensors) if self.trial.is_by_member(x)]

    def __call__(self, tensors: tuple[Tensor, ...], forward: bool) -> "Rule":
        return Rule(self, tensors, forward)


class Rule:
    """Both methods take pairs of shape (n, 2, d), with `counts` of them for each member in turn."""

    def __init__(self, source: RuleSource, tensors: tuple[Tensor, ...], forward: bool) -> None:
        self._source, self.tensors, self._call = (
            source,
            tensors,
            source.functions.bind(tensors, forward),
        )
        self.name, self.bound = type(source.interaction).__name__, source.bound
        self.has_rate, self.pairing = source.has_rate, source.pairing

    def rate(
        self, pairs: Tensor, counts: np.ndarray, changed: dict[int, Tensor] | None = None
    ) -> Tensor:
        """Shape (n,). `changed` replaces some of `tensors`, by their index."""
        return self._run(checked_rate, pairs, counts, changed or {})

    def collide(
        self,
        pairs: Tensor,
        counts: np.ndarray,
        seed: int | None,
        changed: dict[int, Tensor] | None = None,
    ) -> Tensor:
        """Shape (n, 2, d)."""
        with seeded(seed, pairs.device):
            return self._run(checked_outcome, pairs, counts, changed or {})

    def _run(
        self,
        method: Callable[..., Tensor],
        pairs: Tensor,
        counts: np.ndarray,
        changed: dict[int, Tensor],
    ) -> Tensor:
        source = self._source

        def run(pairs: Tensor, own: dict[int, Any]) -> Tensor:
            # Copies, which the rule may overwrite.
            v, w = (pairs[:, side].clone(memory_format=torch.contiguous_format) for side in (0, 1))
            return method(source.interaction, v, w, partial(self._call, stand_ins=changed | own))

        if not source.by_member:
            return run(pairs, {})
        members, padded = np.flatnonzero(counts), Padded(counts[counts > 0], pairs)
        own = {}
        for k in source.by_member:
            whole = changed.get(k, self.tensors[k]).flatten(0, len(source.batch) - 1)
            own[k] = whole.index_select(0, upload(members, whole, torch.int64))
        return padded.collect(torch.vmap(run, randomness="different")(padded.spread(pairs), own))

    def checked_maxima(self, pairs: Tensor, rate: Tensor, entries: Entries) -> np.ndarray:
        """Each member's highest rate, shape (B, 1)."""
        limit = math.inf if self.bound is None else self.bound * (1 + 1e-5)
        highest = entries.reduce(rate, "amax").cpu().numpy().astype(np.float64)
        if float(rate.min()) >= 0 and highest.max() < limit:
            return highest
        row = int((~((rate >= 0) & (rate < limit))).nonzero()[0])
        value, (v, w) = float(rate[row]), pairs[row].tolist()
        remedy = (
            "A rate must be finite and not negative: clamp it, or keep the states in its domain."
        )
        if 0 <= value < math.inf:
            remedy = f"That is above max_rate={self.bound:g}. Raise it, or set it to None."
        raise ValueError(
            f"{self.name}.rate is {value:g} for v={_short(v)} and w={_short(w)}. {remedy}"
        )

    def check_outcomes(self, pairs: Tensor, after: Tensor) -> None:
        if not after.isfinite().all():
            row = int((~after.isfinite()).nonzero()[0, 0])
            (v, w), (v_after, w_after) = pairs[row].tolist(), after[row].tolist()
            raise ValueError(
                f"{self.name}.collide gives {_short(v_after)} and {_short(w_after)} for "
                f"v={_short(v)} and w={_short(w)}. States must stay finite: look for a division by "
                "zero when v equals w, or for a growth that the dtype cannot hold."
            )


def _short(state: list[float]) -> str:
    return f"({', '.join(f'{x:.4g}' for x in state[:6])}{', ...' * (len(state) > 6)})"
