"""Watch a call of `between_steps` for what its gradient would miss. It is never called twice."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._support.checks import needs_gradient
from .._support.tensors import tensors_in
from .._support.warnings import GradientWarning
from .rule.discrete import COMPARISONS, Choices


class Watch(Choices):
    def __init__(self, v: Tensor, labels: Tensor | None, is_fitted: bool) -> None:
        super().__init__()
        self._v, self._labels, self._is_fitted = v, labels, is_fitted
        self._made = {id(v): v}
        self._margins: dict[int, Tensor] = {}  # by a comparison's result: how narrowly it fell
        self._has_jump = self._tells_apart = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        name, tensors = getattr(func, "__name__", "").strip("_"), tensors_in(args)
        if tensors_in(result):
            self._tells_apart |= any(id(x) not in self._made and self._differs(x) for x in tensors)
        if name in COMPARISONS and len(args) == 2 and any(map(needs_gradient, tensors)):
            self._margins[id(result)] = (args[0] - args[1]).detach().abs()
        elif name == "where" and len(args) == 3:
            condition, one, other = args if func is torch.where else (args[1], args[0], args[2])
            if id(condition) in self._margins:
                self._has_jump |= _jumps(self._margins[id(condition)], one - other)
        self._made |= {id(x): x for x in tensors_in(result)}
        return result

    def _differs(self, tensor: Tensor) -> bool:
        """Whether it holds a value for each particle, and not the same for all of a species."""
        particles = self._v.shape[-2]
        if particles < 16 or tensor.ndim > self._v.ndim or particles not in tensor.shape[-2:]:
            return False
        by_particle = tensor.detach().movedim(-2 if tensor.shape[-2:-1] == (particles,) else -1, 0)
        rows = by_particle.reshape(particles, -1).cpu()
        species = 1 if self._labels is None else int(self._labels.max()) + 1
        members = 1 if self._labels is None else len(self._labels.unique(dim=0))
        return members == 1 and len(rows[:: particles // 256 + 1].unique(dim=0)) > species

    def warn(self) -> None:
        problem = None
        if self.found or self._has_jump:
            problem = (
                "has a jump, from a threshold or a random choice, and the gradient misses the "
                "particles that cross it. Smooth it, as with torch.sigmoid((limit - x) / width)."
            )
        elif self._tells_apart and self._is_fitted:
            problem = (
                "reads a tensor with a value for each particle, but the default estimator treats "
                "all particles of a species alike, so its gradient can be far off. Use "
                "expectation(phi, v0, kernel, estimator='exact'); draw any noise inside."
            )
        if problem:
            warnings.warn(f"between_steps {problem}", GradientWarning, stacklevel=2)


def _jumps(margin: Tensor, difference: Tensor | float) -> bool:
    """Whether two branches still differ where the choice between them is closest."""
    gap = torch.as_tensor(difference, device=margin.device).detach().abs()
    margin, gap = (x.flatten() for x in torch.broadcast_tensors(margin, gap))
    closest = margin.argmin()
    is_reached = margin[closest] < 0.02 * margin.float().mean()
    return bool(is_reached and gap[closest] > 0.2 * gap.float().mean())
