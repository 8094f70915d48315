"""Warn if autograd misses part of how a rule's results change, as it does at a jump.

Many pairs are moved a little, or one of the rule's tensors is. The results' changes are compared
with what autograd's slope predicts, each counted in its own direction so that none cancel.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._support.warnings import GradientWarning
from ..problem import Problem

_STEP, _MISSED = 0.02, 0.05

# Tensors with more entries than this, such as a network's, are moved all at once.
_FEW_ENTRIES = 16

# From the length of a move, the pairs and the rule's changed tensors.
_Move = Callable[[Tensor], tuple[Tensor, dict[int, Tensor]]]


def warn_of_jumps(problem: Problem, by_member: Tensor, tracked: tuple[Tensor, ...]) -> None:
    """`by_member` holds pairs of shape (B, n, 2, d), and `tracked` what needs a gradient."""
    rule, counts = problem.rule, np.full(len(by_member), by_member.shape[1])
    assert rule is not None
    methods = {
        "rate": lambda pairs, changed: rule.rate(pairs, counts, changed)[:, None],
        "collide": lambda pairs, changed: rule.collide(pairs, counts, 0, changed).flatten(1),
    }
    for name, method in methods.items():
        for what, move in _moves(by_member, rule.tensors, tracked):
            share = _missed(method, move, by_member, name == "collide")
            if share > _MISSED:
                warnings.warn(
                    f"{rule.name}.{name} has a jump in {what}, or a part that autograd cannot see: "
                    f"the gradient misses {min(share, 1):.0%} of that dependence. Smooth it, as "
                    "with torch.sigmoid((limit - x) / width) in place of x < limit. Draw random "
                    "numbers as loc + scale * torch.randn_like(v), and put the chance that a pair "
                    "reacts into its rate.",
                    GradientWarning,
                    stacklevel=2,
                )
                return


def _moves(
    by_member: Tensor, tensors: tuple[Tensor, ...], tracked: tuple[Tensor, ...]
) -> Iterator[tuple[str, _Move]]:
    # Toward another pair of the same member, so that the states stay within their domain.
    pairs, others = by_member.flatten(0, 1), by_member.roll(1, 1).flatten(0, 1)
    yield "the states", lambda t: (pairs + t * (others - pairs), {})

    places = [k for k, tensor in enumerate(tensors) if any(tensor is one for one in tracked)]
    large = [k for k in places if tensors[k].numel() > _FEW_ENTRIES]
    generator = torch.Generator().manual_seed(0)
    for group in [[k] for k in places if k not in large] + [large] * bool(large):
        starts = {k: tensors[k].detach() for k in group}
        # Toward 0, which keeps a sign and a bound of 1.
        steps = {
            k: -x * (0.5 + torch.rand(x.shape, generator=generator, device="cpu")).to(x)
            for k, x in starts.items()
        }
        yield (
            f"a tensor of shape {tuple(starts[group[0]].shape)}",
            lambda t, x=starts, dx=steps: (pairs, {k: x[k] + t.to(x[k]) * dx[k] for k in x}),  # type: ignore[misc]
        )


def _missed(method: Callable[..., Tensor], move: _Move, like: Tensor, is_outcome: bool) -> float:
    """The share of the change that autograd's slope at the middle of the move does not predict."""
    middle = like.new_full((), _STEP / 2).requires_grad_()
    try:
        with torch.enable_grad():
            moves = [move(length) for length in (like.new_zeros(()), middle, 2 * middle.detach())]
            results = [method(*one) for one in moves]
            # An outcome that is nearly its start would hide a jump, so its change is tried too.
            changes = [x - one[0].flatten(1) for x, one in zip(results, moves, strict=True)]
    except (ValueError, AssertionError):  # The rule refuses the moved values.
        return 0.0
    moves_tensors = bool(moves[0][1])
    if moves_tensors and _has_other_random_numbers(*(x.detach() for x in results)):
        return 0.0
    rounding = 4 * torch.finfo(like.dtype).eps * results[0].detach().abs().mean(0)
    tried = [results, changes] if is_outcome else [results]
    return max(_unpredicted(middle, rounding, *three) for three in tried)


def _unpredicted(
    middle: Tensor, rounding: Tensor, start: Tensor, half: Tensor, end: Tensor
) -> float:
    change = (end - start).detach()
    # Each column counts by its relative change.
    scale = 1 / (start.detach().std(0) + change.abs().mean(0) + 1000 * rounding).clamp_min(1e-30)
    predicted = 0.0
    if half.requires_grad:
        weights = change.sign() * scale
        (slope,) = torch.autograd.grad(half, middle, weights, retain_graph=True, allow_unused=True)
        predicted = 0.0 if slope is None else _STEP * float(slope)
    found, allowed = float((change.abs() * scale).sum()), len(start) * float(rounding @ scale)
    return (abs(found - predicted) - allowed) / found if found > 0 else 0.0


def _has_other_random_numbers(start: Tensor, half: Tensor, end: Tensor) -> bool:
    """A sampler that rejects, such as Beta's, may shift them. Then whole runs of rows jump."""
    bend, change = (start + end - 2 * half).abs(), (end - start).abs()
    jumps = (bend > 0.5 * change + 1e-4 * start.abs().mean(0)).any(1)
    return bool((jumps[1:] & jumps[:-1]).sum() > jumps.sum() / 2)
