"""Compare the adjoint gradient of a user's own loss with central differences."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks

# The chance that a correct gradient is called wrong, over all rows.
_LEVEL = 1e-3

# "agree" means that an error of this share of the gradient's norm would have been noticed.
_RESOLUTION = 0.15


@dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradient`. Print it for a table; it is true if the verdict is "agree".

    Attributes:
        names: What each row differentiates by.
        adjoint, finite_difference: Means over the runs.
        adjoint_error, finite_difference_error, difference_error: Their standard errors.
        tolerance: The largest difference that counts as agreement.
        verdict: "agree", "disagree", or "inconclusive" if noise would hide an error of 15 %.
    """

    names: tuple[str, ...]
    adjoint: Tensor
    adjoint_error: Tensor
    finite_difference: Tensor
    finite_difference_error: Tensor
    difference_error: Tensor
    tolerance: Tensor
    verdict: str

    def __bool__(self) -> bool:
        return self.verdict == "agree"

    def __str__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{'':{width}}  {'adjoint':>21}  {'central difference':>21}"]
        for k, name in enumerate(self.names):
            close = abs(self.adjoint[k] - self.finite_difference[k]) <= self.tolerance[k]
            lines.append(
                f"{name:{width}}  {self.adjoint[k]:11.4g} ± {self.adjoint_error[k]:7.2g}  "
                f"{self.finite_difference[k]:11.4g} ± {self.finite_difference_error[k]:7.2g}"
                + ("" if close else "  differs")
            )
        advice = {
            "disagree": ". If a smaller step changes the differences, they were the ones off.",
            "inconclusive": ". Use more particles, more runs or a larger step.",
        }
        return "\n".join([*lines, f"verdict: {self.verdict}{advice.get(self.verdict, '')}"])


def check_gradient(
    loss: Callable[..., Tensor],
    inputs: Tensor | Sequence[Tensor] | nn.Module,
    *,
    runs: int = 16,
    step: float = 0.05,
    rtol: float = 0.01,
    seed: int = 0,
) -> GradientCheck:
    """Check the gradient of a random scalar loss against central differences with common seeds.

    Each run seeds torch's global generator, so `loss` should fix no seed of its own. The inputs
    and the generator's state are left as they were. A tensor of up to 8 numbers is checked entry
    by entry; a larger one along its gradient and along a random direction.

    Args:
        loss: Called as `loss(*inputs)`; or as `loss(module)`, on a copy of the module.
        inputs: Float tensors, or a module whose trainable parameters are checked.
        runs: How many seeds to average over, at least 4.
        step: Relative to each number; absolute for a zero and for a `log_` parameter.
        rtol: The share of the gradient's norm allowed for the differences' truncation error.
        seed: The first seed.

    >>> def loss(temperature):
    ...     v0 = td.Maxwellian(temperature)(50_000)
    ...     return td.temperature(td.dsmc(v0, td.PowerLaw(epsilon=10.0), dt=0.1, steps=20))[1]
    >>> td.check_gradient(loss, torch.tensor([1.0, 1.0, 0.5])).verdict
    'agree'
    """
    runs = checks.whole_number("runs", runs, least=4)
    checks.POSITIVE.check("step", step)
    checks.NON_NEGATIVE.check("rtol", rtol)
    leaves, arguments = _copies(inputs)

    def evaluate(run: int) -> Tensor:
        torch.manual_seed(seed + run)
        value = loss(*arguments)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"loss must return a tensor of one number, got {found}. Sum it.")
        return value

    def gradient(run: int) -> dict[str, Tensor]:
        with torch.enable_grad():
            value = evaluate(run)
        if not value.requires_grad:
            return {name: torch.zeros_like(leaf) for name, leaf in leaves.items()}
        found = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)
        return dict(zip(leaves, found, strict=True))

    def difference(run: int, leaf: Tensor, move: Tensor) -> float:
        original, values = leaf.detach().clone(), []
        with torch.no_grad():
            for sign in (1, -1):
                leaf.copy_(original + sign * move)
                values.append(float(evaluate(run)))
            leaf.copy_(original)
        return (values[0] - values[1]) / 2

    with torch.random.fork_rng():
        # A separate run chooses the directions, so that they are independent of the noise below.
        rows = [
            row
            for name, pilot in gradient(runs).items()
            for row in _moves(name, leaves[name], pilot, step)
        ]
        table = []
        for run in range(runs):
            found = gradient(run)
            table.append(
                [
                    (float((found[name] * move).sum()), difference(run, leaves[name], move))
                    for _, name, move in rows
                ]
            )
    lengths = [float(move.double().norm()) for _, _, move in rows]
    return _judge(tuple(row[0] for row in rows), table, lengths, rtol)


def _copies(inputs: Any) -> tuple[dict[str, Tensor], list[Any]]:
    """The tensors to differentiate by, and the arguments of the loss."""
    if isinstance(inputs, nn.Module):
        module = copy.deepcopy(inputs)
        leaves: dict[str, Tensor] = {n: p for n, p in module.named_parameters() if p.requires_grad}
        if not leaves:
            raise ValueError(
                "inputs has no trainable parameters. Make some, for instance by learn()."
            )
        return leaves, [module]
    tensors = [inputs] if isinstance(inputs, Tensor) else list(inputs)
    if not tensors or not all(isinstance(t, Tensor) and t.is_floating_point() for t in tensors):
        raise TypeError(f"inputs must be float tensors or an nn.Module, got {inputs!r}.")
    copies = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    return {f"input{k}": tensor for k, tensor in enumerate(copies)}, list(copies)


def _moves(name: str, leaf: Tensor, pilot: Tensor, step: float) -> list[tuple[str, str, Tensor]]:
    """The rows of one tensor: a label, the tensor's name, and the change to make to it."""
    values = leaf.detach()
    absolute = name.rpartition(".")[2].startswith(("log_", "logits"))
    if values.numel() > 8:
        size = step * (1.0 if absolute else float(values.square().mean().sqrt()) or 1.0)
        moves = [(f"{name} (random direction)", name, size * torch.randn_like(values))]
        if pilot.any() and pilot.isfinite().all():
            scaled = pilot / pilot.abs().max()
            moves.append(
                (f"{name} (along gradient)", name, size * scaled / scaled.square().mean().sqrt())
            )
        return moves
    moves = []
    for k, value in enumerate(values.flatten().tolist()):
        move = values.new_zeros(values.numel())
        move[k] = step * (1.0 if absolute else abs(value) or 1.0)
        moves.append((f"{name}[{k}]" if values.ndim else name, name, move.view(values.shape)))
    return moves


def _judge(
    names: tuple[str, ...], table: list[Any], lengths: list[float], rtol: float
) -> GradientCheck:
    """`table` holds changes of the loss, which unlike derivatives share one unit."""
    adjoint, difference = torch.tensor(table, dtype=torch.float64, device="cpu").unbind(-1)
    runs, length = len(table), adjoint.new_tensor(lengths)

    def error(samples: Tensor) -> Tensor:
        return samples.std(0) / math.sqrt(runs)

    norm = difference.mean(0).norm()
    noise = _student_quantile(_LEVEL / len(names), runs - 1) * error(adjoint - difference)
    verdict = "agree" if (noise <= _RESOLUTION * norm).all() else "inconclusive"
    if not ((adjoint - difference).mean(0).abs() <= noise + rtol * norm).all():
        verdict = "disagree"
    return GradientCheck(
        names=names,
        adjoint=adjoint.mean(0) / length,
        adjoint_error=error(adjoint) / length,
        finite_difference=difference.mean(0) / length,
        finite_difference_error=error(difference) / length,
        difference_error=error(adjoint - difference) / length,
        tolerance=(noise + rtol * norm) / length,
        verdict=verdict,
    )


def _student_quantile(level: float, freedom: int) -> float:
    """Two-sided. With t = √freedom·tan θ, the density of θ goes as cos^(freedom - 1)."""
    theta = np.linspace(np.pi / 2, 0, 20_000)
    tail = (np.cos(theta) ** (freedom - 1)).cumsum()
    return math.sqrt(freedom) * math.tan(np.interp(level, tail / tail[-1], theta))
