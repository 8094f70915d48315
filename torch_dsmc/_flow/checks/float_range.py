"""Notice a loss whose gradient float32 cannot hold, as is common in SI units.

A mass flow of 1e-20 kg/s has a square of 1e-40, and a density of 1e20 one of 1e40. The solver works
in float64, but the loss and the parameters may not. So each output reports to its run's ledger, as
a cotangent, how large the loss's terms are and how much of them may have been lost.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._support import checks
from ..._support.eager import eager
from ..._support.functions import FirstOrderFunction
from ..._support.graph import in_forward_order
from ..._support.warnings import GradientWarning

_SINGLE = torch.finfo(torch.float32)

# A cotangent of 0 may have been anything below this.
_SMALLEST = _SINGLE.tiny * _SINGLE.eps

# A loss may well be flat. Cotangents that are all 0 are suspect only for an output that is further
# from 1 than this factor.
_ORDINARY = 1e9


def open_ledger(cells: Tensor, faces: Tensor) -> Tensor | None:
    """For the outputs of these tallies; None if they have no gradient."""
    return _Ledger.apply(cells, faces) if cells.requires_grad else None


@eager
def as_output(values: Tensor, like: Tensor, ledger: Tensor | None) -> Tensor:
    """From float64 on the host."""
    largest = float(checks.values_of(values).abs().max())
    if largest > torch.finfo(like.dtype).max:
        raise OverflowError(
            f"This output reaches {largest:.3g}, which {like.dtype} cannot hold. Use float64, "
            "as by flow.double(), or other units."
        )
    if ledger is not None:
        is_extreme = largest > _ORDINARY or 0 < largest < 1 / _ORDINARY
        values = _Entry.apply(values, ledger, is_extreme and like.dtype == torch.float32)
    return values.to(like.dtype).to(like.device)


class _Entry(FirstOrderFunction):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, ledger: Tensor, is_suspect: bool) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.is_suspect = inputs[2]
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        (cotangent,), sizes = cotangents, ctx.saved_tensors[0].detach().abs()
        slopes = cotangent.detach().abs()
        lost = (sizes * (slopes < 100 * _SMALLEST)).sum() * (_SMALLEST * ctx.is_suspect)
        return cotangent, torch.stack([(sizes * slopes).sum(), lost]), None


class _Ledger(FirstOrderFunction):
    generate_vmap_rule = True

    @staticmethod
    def forward(cells: Tensor, faces: Tensor) -> Tensor:
        return cells.new_zeros(2)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.source = inputs[0].grad_fn
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if cotangents[0] is not None:
            _judge(cotangents[0][0], cotangents[0][1], ctx.source)
        return None, None


def _judge(size: Tensor, lost: Tensor, source: Any) -> None:
    """`size` is about the gradient by the logarithm of a number that matters."""

    def holds(condition: Tensor) -> bool:
        return bool(checks.values_of(condition).any())

    if holds(lost > size / 100):
        fault = "is 0, or too small for float32"
    elif holds((size > 0) & (size < _SINGLE.tiny)) and _has_narrow_parameters(source):
        fault = "is too small for float32"
    elif holds(size > _SINGLE.max) and _has_narrow_parameters(source):
        fault = "is too large for float32"
    else:
        return
    warnings.warn(
        f"The gradient of this loss {fault}, as happens in SI units. Divide each output by its "
        "typical size before squaring it, as in (run.density / 1e20 - 1) ** 2. Or use float64: "
        "call flow.double() before flow.fill, and make your own parameters float64.",
        GradientWarning,
        stacklevel=2,
    )


def _has_narrow_parameters(source: Any) -> bool:
    nodes = in_forward_order([(source, 0)], lambda node: False)
    return any(node.variable.dtype != torch.float64 for node in nodes if hasattr(node, "variable"))
