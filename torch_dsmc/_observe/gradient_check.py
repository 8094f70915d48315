"""Compare the adjoint gradient of a user's own loss with central differences."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks
from .._support.physical import on_host
from .differences import Row, choose_rows, moved
from .verdict import GradientCheck, judge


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
        rtol: The share of each row's own size that is allowed beyond its noise.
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
        change = 0.0
        for steps, weight in row.stencil.items():
            with moved([leaves[row.name]], [steps * row.move]):
                change += weight * float(evaluate(run))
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
        with torch.no_grad():
            value = evaluate(runs)
        adjoint, change = torch.tensor(table, dtype=torch.float64, device="cpu").unbind(-1)
        precision = max(torch.finfo(x.dtype).eps for x in (value + 0.0, *leaves.values()))
        return judge(
            rows,
            skipped,
            adjoint,
            change,
            rtol=rtol,
            rounding=4 * precision * (abs(float(value)) + float(change.mean(0).norm())),
            mean_difference=lambda row: sum(difference(run, row) for run in range(runs)) / runs,
        )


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
