"""Warn if autograd misses part of how a rule's results change, as it does at a jump.

Many pairs are moved a little, or one of the rule's tensors is. The results' changes are compared
with what autograd's slope predicts, each counted in its own direction so that none cancel.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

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
            missed = partial(_missed, method, move, by_member, name == "collide")
            # Slopes at more points tell a jump from a sharp bend.
            if missed(1) > _MISSED and (share := missed(8)) > _MISSED:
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


def _missed(
    method: Callable[..., Tensor], move: _Move, like: Tensor, is_outcome: bool, points: int
) -> float:
    """The share of the change that autograd's slopes, at so many points, do not predict."""

    def results(length: float) -> tuple[Tensor, Tensor]:
        """Shape (1 or 2, n, k). An outcome's change shows a jump that the outcome may hide."""
        leaf = like.new_full((), length).requires_grad_()
        with torch.enable_grad():
            pairs, changed = move(leaf)
            found = method(pairs, changed)
            return torch.stack([found, found - pairs.flatten(1)][: 1 + is_outcome]), leaf

    try:
        start, end = (results(length)[0].detach() for length in (0, _STEP))
        between = [results(_STEP * (k + 0.5) / points) for k in range(points)]
    except (ValueError, AssertionError):  # The rule refuses the moved values.
        return 0.0
    is_first_look_at_tensors = points == 1 and move(like.new_zeros(()))[1]
    middle = between[0][0][0].detach()
    if is_first_look_at_tensors and _has_other_random_numbers(start[0], middle, end[0]):
        return 0.0

    change, rounding = end - start, 4 * torch.finfo(like.dtype).eps * start[0].abs().mean(0)
    # Each column counts by its relative change.
    scales = 1 / (start.std(1) + change.abs().mean(1) + 1000 * rounding).clamp_min(1e-30)
    shares = [0.0]
    for form, scale in enumerate(scales):
        weights = torch.zeros_like(change)
        weights[form] = change[form].sign() * scale
        found, allowed = float((weights * change).sum()), change.shape[1] * float(rounding @ scale)
        predicted = sum(_slope(*one, weights) for one in between) * _STEP / points
        shares.append((abs(found - predicted) - allowed) / found if found > 0 else 0.0)
    return max(shares)


def _slope(result: Tensor, length: Tensor, weights: Tensor) -> float:
    if not result.requires_grad:
        return 0.0
    (slope,) = torch.autograd.grad(result, length, weights, retain_graph=True, allow_unused=True)
    return 0.0 if slope is None else float(slope)


def _has_other_random_numbers(start: Tensor, half: Tensor, end: Tensor) -> bool:
    """A sampler that rejects, such as Beta's, may shift them. Then whole runs of rows jump."""
    bend, change = (start + end - 2 * half).abs(), (end - start).abs()
    jumps = (bend > 0.5 * change + 1e-4 * start.abs().mean(0)).any(1)
    return bool((jumps[1:] & jumps[:-1]).sum() > jumps.sum() / 2)
