"""Input checks. Each error names the argument, the value and the remedy."""

import itertools
import math
import numbers
import operator
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .eager import eager
from .warnings import GradientWarning

Number = float | Tensor


@eager
def values_of(tensor: Tensor) -> Tensor:
    """The values behind `torch.func`'s wrappers, to be looked at but not computed with."""
    return torch.func.debug_unwrap(tensor).detach()


def first_slice(tensor: Tensor) -> np.ndarray:
    """The values as an array; under `vmap`, those of its first slice."""
    hidden = []
    while (inner := torch.func.debug_unwrap(tensor, recurse=False)) is not tensor:
        if torch._C._functorch.is_batchedtensor(tensor):
            hidden.append(torch._C._functorch.maybe_get_bdim(tensor))
        tensor = inner
    with torch._C._DisableFuncTorch():
        values = tensor.numpy(force=True)
    for axis in reversed(hidden):
        values = values.take(0, axis)
    return values


@eager
def needs_gradient(tensor: Tensor) -> bool:
    """Whether autograd or any enclosing `torch.func` transform tracks the tensor."""
    while not tensor.requires_grad:
        inner = torch.func.debug_unwrap(tensor, recurse=False)
        if inner is tensor:
            return False
        tensor = inner
    return torch.is_grad_enabled()


@eager
def warn_if_stale(name: str, tensor: Tensor) -> None:
    """A tensor computed from a parameter does not follow it when an optimiser moves it."""
    if tensor.grad_fn is None or not torch.is_grad_enabled():
        return
    notes: Any = tensor.grad_fn.metadata
    if "torch_dsmc.sources" not in notes:
        nodes: list[Any] = [tensor.grad_fn]
        for node in itertools.islice(nodes, 64):  # The nearest nodes of a long graph suffice.
            nodes += [earlier for earlier, _ in node.next_functions if earlier is not None]
        leaves = [node.variable for node in nodes if hasattr(node, "variable")]
        notes["torch_dsmc.sources"] = [(leaf, leaf._version) for leaf in leaves]
    if any(leaf._version != version for leaf, version in notes["torch_dsmc.sources"]):
        warnings.warn(
            f"{name} was computed from a tensor that has changed since, and still has its old "
            "value. Compute it anew in each iteration, and assign it or build the module again.",
            GradientWarning,
            stacklevel=2,
        )


@dataclass(frozen=True)
class Range:
    """The finite values that a physical number may take."""

    low: float = -math.inf
    includes_low: bool = False
    high: float = math.inf
    reason: str = ""
    is_scale: bool = False  # learned through its logarithm

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            if value.is_complex() or value.dtype == torch.bool:
                raise TypeError(
                    f"{name} must be real, got a {value.dtype} tensor. Use a float one."
                )
            warn_if_stale(name, value)
            values = values_of(value)
            extremes = [float(x) for x in values.aminmax()] if values.numel() else []
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            extremes = [float(value)]
        else:
            raise TypeError(
                f"{name} must be a number, a tensor or an nn.Parameter, got {value!r}. "
                "For several values, pass a tensor."
            )
        for x in extremes:
            above_low = x > self.low or (self.includes_low and x == self.low)
            if not (math.isfinite(x) and above_low and x <= self.high):
                remedy = "Pass a value in that range."
                if isinstance(value, Tensor) and value.requires_grad:
                    remedy = (
                        "If training moved it there, lower the learning rate, or clamp it after "
                        "each optimiser step."
                    )
                raise ValueError(f"{name} must be {self}, got {x:g}. {self.reason}{remedy}")

    def __str__(self) -> str:
        limits = ["finite"]
        if self.low > -math.inf:
            limits.append(f"{'>=' if self.includes_low else '>'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"<= {self.high:g}")
        return " and ".join(limits)


FINITE = Range()
POSITIVE = Range(0, is_scale=True)
NON_NEGATIVE = Range(0, includes_low=True, is_scale=True)


def whole_number(name: str, value: Any, least: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass an int.") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}. Pass a larger value.")
    return number


def one_of(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def states(name: str, v: Any) -> None:
    """Check the type and shape of a tensor of particles (..., N, d), not its values."""
    if not isinstance(v, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(v).__name__}. Use torch.as_tensor({name})."
        )
    if v.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {v.dtype}. Use {name}.float().")
    if v.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {v.layout}. Use {name}.to_dense().")
    if v.ndim < 2 or 0 in v.shape[-2:]:
        raise ValueError(
            f"{name} must have shape (..., N, d) with N >= 1, got {tuple(v.shape)}. Give each "
            "particle one row; in a gas, of d = 3 velocity components."
        )


def velocities(name: str, v: Any) -> None:
    states(name, v)
    if v.shape[-1] != 3:
        raise ValueError(
            f"{name} must have shape (..., N, 3), got {tuple(v.shape)}. "
            "Give each particle one row of three velocity components."
        )


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def check_batch(name: str, value: Number, batch: tuple[int, ...]) -> None:
    if isinstance(value, Tensor) and not broadcasts_to(value.shape, batch or (1,)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to v0's batch "
            f"shape {tuple(batch)}. Give one value for each member, or expand v0."
        )
