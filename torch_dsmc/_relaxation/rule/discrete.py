"""Warn of what has no slope in a rule: random choices, and moves across empty gaps."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._support.checks import needs_gradient
from ..._support.tensors import tensors_in
from ..._support.warnings import GradientWarning
from .members import all_of_first
from .rule import Rule

_DRAWS = {"rand", "rand_like", "randn", "randn_like", "uniform_", "normal_"}
COMPARISONS = {"lt", "le", "gt", "ge", "less", "greater"}
_CHOICES = {"bernoulli", "bernoulli_", "binomial", "multinomial", "poisson"}

# A gap is empty if it is so many mean deviations wide, with this share of the gas on either side.
_GAP, _BESIDE = 1.0, 0.02


class Choices(TorchFunctionMode):
    """Notes a random choice whose chance needs a gradient. It may be too rare to show as a jump."""

    def __init__(self) -> None:
        super().__init__()
        self.found: str | None = None
        self._random: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").removeprefix("__").removesuffix("__")
        if name in _DRAWS:
            self._random.append(result)
        elif name in COMPARISONS | _CHOICES:
            tensors = tensors_in(args)
            is_random = name in _CHOICES or any(x is one for x in tensors for one in self._random)
            if is_random and any(map(needs_gradient, tensors)):
                self.found = f"torch.{name}" if name in _CHOICES else "a comparison"
        return result


def warn_of_choices(rule: Rule, pairs: Tensor, counts: np.ndarray) -> bool:
    with torch.enable_grad(), Choices() as choices:
        rule.collide(pairs.detach().requires_grad_(), counts, 0)
    if choices.found:
        warnings.warn(
            f"{rule.name}.collide has a jump: it makes a random choice by {choices.found}, and the "
            "gradient misses how its chance changes. Smooth it, as with torch.sigmoid((chance - "
            "torch.rand_like(v)) / 0.02), or put the chance that a pair reacts into its rate.",
            GradientWarning,
            stacklevel=2,
        )
    return choices.found is not None


def warn_of_gaps(rule: Rule, pairs: Tensor, members: int) -> None:
    """Given pairs of the first member. Gamma says nothing of g where there are no particles."""
    counts = all_of_first(len(pairs), members)
    rate, before = rule.rate(pairs, counts).repeat_interleave(2), pairs.flatten(0, 1).T
    after = rule.collide(pairs, counts, 0).flatten(0, 1).T
    spread = (before - before.mean(1, keepdim=True)).abs().mean(1, keepdim=True)
    margin = int(_BESIDE * before.shape[1])
    inner = before.sort(1).values[:, margin : before.shape[1] - margin]
    width, place = inner.diff(dim=1).max(1, keepdim=True)
    low = inner.gather(1, place)
    inside = [x.clamp(low, low + width) for x in (before, after)]
    crossed, moved = (((y - x).abs() * rate).sum(1) for x, y in (inside, (before, after)))
    if ((crossed > 0.3 * moved) & (width > _GAP * spread)[:, 0]).any():
        warnings.warn(
            f"{rule.name} moves particles across a gap that holds none, as between discrete states "
            "or narrow clusters, so the default estimator's gradient can be far off. Use "
            "expectation(phi, v0, rule, estimator='exact').",
            GradientWarning,
            stacklevel=2,
        )
