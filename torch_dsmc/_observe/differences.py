"""Choose the finite differences of `check_gradient`, within the range that the loss accepts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

# A tensor with more entries than this is checked along two directions.
_FEW = 8
_RANDOM = " (random direction)"

# Differences of second order: for each number of steps, the weight of the loss there. The farthest
# point comes first, so that a stencil that leaves the range fails at once.
_STENCILS = (
    ("", {1: 0.5, -1: -0.5}),
    (" (one-sided)", {2: -0.5, 1: 2.0, 0: -1.5}),
    (" (one-sided)", {-2: 0.5, -1: -2.0, 0: 1.5}),
)


class Row(NamedTuple):
    label: str
    name: str  # of the tensor
    move: Tensor  # one step
    stencil: dict[int, float]

    @property
    def is_random(self) -> bool:
        return _RANDOM in self.label


@contextmanager
def moved(leaves: Sequence[Tensor], moves: Sequence[Tensor]) -> Iterator[None]:
    """Through `.data`, so that graphs and optimisers that hold a leaf notice nothing."""
    originals = [leaf.data for leaf in leaves]
    try:
        for leaf, move in zip(leaves, moves, strict=True):
            leaf.data = leaf.data + move.to(leaf.dtype).to(leaf.device).view_as(leaf)
        with torch.no_grad():
            yield
    finally:
        for leaf, original in zip(leaves, originals, strict=True):
            leaf.data = original


def choose_rows(
    leaves: dict[str, Tensor],
    pilots: dict[str, Tensor],
    step: float,
    difference: Callable[[Row], float],
) -> tuple[list[Row], list[float], list[str]]:
    """The rows, the `difference` of each, and the labels of those that cannot move."""
    found: list[tuple[Row, float]] = []
    skipped, refusals = [], []

    def attempt(label: str, name: str, move: Tensor) -> tuple[Row, float] | None:
        for note, part in _parts(leaves[name].detach(), move):
            for side, stencil in _STENCILS:
                row = Row(label + note + side, name, part, stencil)
                try:
                    return row, difference(row)
                except ValueError as refusal:
                    refusals.append(refusal)
        return None

    for name, leaf in leaves.items():
        for label, move in _moves(name, leaf.detach(), pilots[name], step):
            attempts = {label: attempt(label, name, move)}
            if attempts[label] is None and leaf.numel() > _FEW and 1 < leaf.shape[-1] <= _FEW:
                # Vectors, such as a wall's velocity in each cell, may have one fixed component.
                columns = torch.eye(leaf.shape[-1]).to(move)
                parts = {f"{label}[..., {k}]": move * mask for k, mask in enumerate(columns)}
                attempts = {key: attempt(key, name, part) for key, part in parts.items()}
            found += [result for result in attempts.values() if result]
            skipped += [key for key, result in attempts.items() if not result]
    if not found:
        raise ValueError(
            f"The loss refuses every step of the inputs, at step={step:g}. Pass a smaller one."
        ) from (refusals[0] if refusals else None)
    return [row for row, _ in found], [change for _, change in found], skipped


def _moves(name: str, values: Tensor, pilot: Tensor, step: float) -> list[tuple[str, Tensor]]:
    """The rows of one tensor: a label, and the change to make to it."""
    stored = name.removesuffix(".original").rpartition(".")[2]
    absolute = stored.startswith(("log_", "logits"))
    if values.numel() > _FEW:
        typical = float(values.cpu().double().square().mean().sqrt())
        size = step * (1.0 if absolute else typical or 1.0)
        moves = [(name + _RANDOM, size * torch.randn_like(values))]
        if pilot.any() and pilot.isfinite().all():
            scaled = pilot / pilot.abs().max()
            move = (size * scaled / scaled.square().mean().sqrt()).to(values.dtype)
            moves.append((f"{name} (along gradient)", move.to(values.device)))
        return moves
    moves = []
    for k, value in enumerate(values.flatten().tolist()):
        move = values.new_zeros(values.numel())
        move[k] = step * (1.0 if absolute else abs(value) or 1.0)
        moves.append((f"{name}[{k}]" if values.ndim else name, move.view(values.shape)))
    return moves


def _parts(values: Tensor, move: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The move; then, as some entries may be at an end of their range, those that go inward."""
    if move.any():
        yield "", move
    low, high = values.aminmax()
    inward = move * ((move > 0) == (values <= (low + high) / 2))
    if inward.any() and not torch.equal(inward, move):
        yield " (some entries)", inward
