"""Compare the adjoint gradient of a user's own loss with central differences."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks
from .._support.physical import on_host
from .differences import Row, choose_rows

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
        verdict: "agree", "disagree", or "inconclusive" if noise would hide an error of 15 %,
            or if the loss does not depend on the inputs.
        skipped: The entries that the loss lets move neither way, which were not checked.
    """

    names: tuple[str, ...]
    adjoint: Tensor
    adjoint_error: Tensor
    finite_difference: Tensor
    finite_difference_error: Tensor
    difference_error: Tensor
    tolerance: Tensor
    verdict: str
    skipped: tuple[str, ...] = ()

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
        if not (self.adjoint.any() or self.finite_difference.any()):
            advice["inconclusive"] = (
                ". The loss does not depend on the inputs. Compute it from its own arguments, "
                "not from the originals or from tensors made earlier."
            )
        if self.skipped:
            lines.append(f"skipped, as they can move neither way: {', '.join(self.skipped)}")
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

    Where the loss refuses a step with a ValueError, as at the end of a number's range, the
    differences are one-sided and of second order. An entry that cannot move is skipped.

    Args:
        loss: Called as `loss(*inputs)`; or as `loss(module)`.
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
    leaves, arguments = _leaves(inputs)

    def evaluate(run: int) -> Tensor:
        torch.manual_seed(seed + run)
        for k, generator in enumerate(generators):
            generator.manual_seed(seed + run + (k + 1) * (runs + 1))
        value = loss(*arguments)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"loss must return a tensor of one number, got {found}. Sum it.")
        return value

    def gradient(run: int) -> dict[str, Tensor]:
        with torch.enable_grad():
            value = evaluate(run)
        if not value.requires_grad:
            return {name: on_host(torch.zeros_like(leaf)) for name, leaf in leaves.items()}
        found = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)
        return dict(zip(leaves, map(on_host, found), strict=True))

    def difference(run: int, row: Row) -> float:
        leaf, change = leaves[row.name], 0.0
        original = leaf.data
        try:
            for steps, weight in row.stencil.items():
                # Through `.data`, graphs and optimisers that hold the parameter notice nothing.
                leaf.data = original + steps * row.move
                with torch.no_grad():
                    change += weight * float(evaluate(run))
        finally:
            leaf.data = original
        return change

    with torch.random.fork_rng(), _restoring(inputs) as generators:
        # A separate run chooses the directions, so that they are independent of the noise below.
        pilots = gradient(runs)
        rows, first_differences, skipped = choose_rows(
            leaves, pilots, step, lambda row: difference(0, row)
        )
        table = []
        for run in range(runs):
            found = gradient(run)
            adjoints = [float((found[row.name] * on_host(row.move)).sum()) for row in rows]
            changes = [difference(run, row) for row in rows] if run else first_differences
            table.append(list(zip(adjoints, changes, strict=True)))
    lengths = [float(on_host(row.move).norm()) for row in rows]
    return _judge(tuple(row.label for row in rows), table, lengths, rtol, skipped)


def _leaves(inputs: Any) -> tuple[dict[str, Tensor], list[Any]]:
    """The tensors to differentiate by, and the arguments of the loss."""
    if isinstance(inputs, nn.Module):
        # A copy would not do: its closures would still read the original's parameters.
        leaves: dict[str, Tensor] = {n: p for n, p in inputs.named_parameters() if p.requires_grad}
        if not leaves:
            raise ValueError(
                "inputs has no trainable parameters. Make some, for instance by learn()."
            )
        return leaves, [inputs]
    tensors = [inputs] if isinstance(inputs, Tensor) else list(inputs)
    if not tensors or not all(isinstance(t, Tensor) and t.is_floating_point() for t in tensors):
        raise TypeError(f"inputs must be float tensors or an nn.Module, got {inputs!r}.")
    copies = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    return {f"input{k}": tensor for k, tensor in enumerate(copies)}, list(copies)


@contextmanager
def _restoring(inputs: Any) -> Iterator[list[torch.Generator]]:
    """Gives a module's generators; then puts them back, with its attributes and buffers."""
    modules = list(inputs.modules()) if isinstance(inputs, nn.Module) else []
    stores = [vars(module) for module in modules]
    stores += [value for store in stores for value in store.values() if isinstance(value, dict)]
    contents = [dict(store) for store in stores]
    buffers = [(b, b.detach().clone()) for module in modules for b in module.buffers(recurse=False)]
    held = (value for store in stores for value in store.values())
    generators = {value: value.get_state() for value in held if isinstance(value, torch.Generator)}
    try:
        yield list(generators)
    finally:
        for store, content in zip(stores, contents, strict=True):
            store.clear()
            store.update(content)
        for buffer, values in buffers:
            buffer.data = values
        for generator, state in generators.items():
            generator.set_state(state)


def _judge(
    names: tuple[str, ...], table: list[Any], lengths: list[float], rtol: float, skipped: list[str]
) -> GradientCheck:
    """`table` holds changes of the loss, which unlike derivatives share one unit."""
    adjoint, difference = torch.tensor(table, dtype=torch.float64, device="cpu").unbind(-1)
    runs, length = len(table), adjoint.new_tensor(lengths)

    def error(samples: Tensor) -> Tensor:
        return samples.std(0) / math.sqrt(runs)

    norm = difference.mean(0).norm()
    noise = _student_quantile(_LEVEL / len(names), runs - 1) * error(adjoint - difference)
    verdict = "agree" if norm > 0 and (noise <= _RESOLUTION * norm).all() else "inconclusive"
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
        skipped=tuple(skipped),
    )


def _student_quantile(level: float, freedom: int) -> float:
    """Two-sided. With t = √freedom·tan θ, the density of θ goes as cos^(freedom - 1)."""
    theta = np.linspace(np.pi / 2, 0, 20_000)
    tail = (np.cos(theta) ** (freedom - 1)).cumsum()
    return math.sqrt(freedom) * math.tan(np.interp(level, tail / tail[-1], theta))
