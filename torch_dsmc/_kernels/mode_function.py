"""A probability of exchange that the user gives as a function or a network."""

import itertools
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import needs_gradient, values_of
from .._support.physical import on_host
from .._support.warnings import GradientWarning


def probabilities_at(name: str, function: Any, energy: Tensor, like: Tensor) -> Tensor:
    """A user's function at energies in eV, checked, in float64 on the host.

    It is given them in the dtype and on the device of its own parameters, or else of `like`.
    """
    module = function if isinstance(function, nn.Module) else nn.Module()
    own = itertools.chain(module.parameters(), module.buffers())
    like = next((tensor for tensor in own if tensor.is_floating_point()), like)
    first = module[0] if isinstance(module, nn.Sequential) and len(module) else module

    def evaluate(at: Tensor) -> Tensor:
        argument = at.to(like, copy=True)
        with torch.autocast(like.device.type, enabled=False):
            result = function(argument[:, None] if isinstance(first, nn.Linear) else argument)
        result = on_host(result) if isinstance(result, float | int) else result
        if not isinstance(result, Tensor) or result.is_complex():
            raise TypeError(f"{name} must return a real tensor, got {type(result).__name__}.")
        if result.shape not in ((), (1,), (len(at),), (len(at), 1)):
            raise ValueError(
                f"{name} returned shape {tuple(result.shape)} for {len(at)} energies. Return one "
                "value for each."
            )
        return on_host(result).reshape(-1).expand(len(at))

    table = evaluate(energy)
    values = values_of(table)
    if (wrong := ~(values.isfinite() & (values >= 0))).any():
        raise ValueError(
            f"{name} is {values[wrong][0]:g} at a pooled energy of {energy[wrong][0]:g} eV. It "
            "must be finite and >= 0 at every energy; end a network with a sigmoid."
        )
    some = slice(len(energy) // 3, len(energy) // 2 + 2)
    with torch.no_grad():
        again = values_of(evaluate(energy[some]))
    if not torch.allclose(again, values[some], rtol=1e-2, atol=1e-4 * float(values[some].max())):
        raise ValueError(
            f"{name} at one energy depends on the other energies, or on chance. Make it "
            "elementwise: call .eval() on BatchNorm and Dropout."
        )
    if any(map(needs_gradient, module.parameters())) and not needs_gradient(table):
        warnings.warn(
            f"{name} has parameters, but autograd cannot follow them to its result. Replace "
            "comparisons, NumPy and detach() by smooth torch functions.",
            GradientWarning,
            stacklevel=2,
        )
    return table
