"""Try a rule on a few pairs: for its shapes, its tensors of each member, and independent rows."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._kernels.interaction import Interaction
from ..._kernels.user_functions import Replace
from ..._support import checks
from ..._support.random import generator_state, seeded
from .members import all_of_first

if TYPE_CHECKING:
    from .rule import Rule

_PAIRS, _REPLACEMENTS = 64, 4


def checked_rate(rule: Interaction, v: Tensor, w: Tensor, call: Any = operator.call) -> Tensor:
    rate = call(rule.rate, v, w)
    if not isinstance(rate, Tensor) or rate.shape != v.shape[:1]:
        raise ValueError(
            f"{type(rule).__name__}.rate must return one value for each of {len(v)} pairs, shape "
            f"({len(v)},), got {_shape_of(rate)}. Reduce over the components, as with [:, 0] or "
            ".norm(dim=1); for a constant, multiply v.new_ones(len(v))."
        )
    return rate.to(v.dtype)


def checked_outcome(rule: Interaction, v: Tensor, w: Tensor, call: Any = operator.call) -> Tensor:
    """Shape (n, 2, d)."""
    shape, after = v.shape, call(rule.collide, v, w)
    is_pair = isinstance(after, tuple | list) and len(after) == 2
    if not is_pair or any(not isinstance(x, Tensor) or x.shape != shape for x in after):
        raise ValueError(
            f"{type(rule).__name__}.collide must return two tensors of shape {tuple(shape)}, got "
            f"{_shape_of(after)}. Return v and w as they are after the collision."
        )
    return torch.stack(list(after), 1).to(v.dtype)


def _shape_of(result: object) -> str:
    if isinstance(result, tuple | list):
        return " and ".join(map(_shape_of, result))
    return f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__


class Trial:
    """Calls both methods once, on the first member's pairs, and always with the same result."""

    def __init__(self, rule: Interaction, v0: Tensor) -> None:
        self._rule, self._batch, self._like = rule, v0.shape[:-2], (v0.dtype, v0.device)
        # No tensor of the members or of the components then fits the pairs by accident.
        count = next(n for n in itertools.count(_PAIRS) if n not in (*self._batch, v0.shape[-1]))
        index = some_pairs(v0.shape[-2], count).to(v0.device)
        self._pairs = checks.first_slice(v0[(0,) * len(self._batch)][index])
        # Of the tensors that begin with the batch's shape, in the order of reading.
        self._sliced: Callable[[int, Tensor], bool] = lambda k, tensor: False
        self._by_member: list[Tensor] = []
        self._candidates: dict[int, int] = {}
        if math.prod(self._batch) > 1 and not self._works():
            self._find_tensors_of_members()

    def __call__(self) -> Tensor:
        """All results in one row, in which only a rate can be 0."""
        self._by_member, self._candidates = [], {}
        places = self._candidates

        def first_members(tensor: Tensor) -> Tensor:
            if tensor.shape[: len(self._batch)] != self._batch or id(tensor) in mode.made:
                return tensor
            if not self._sliced(places.setdefault(id(tensor), len(places)), tensor):
                return tensor
            self._by_member.append(tensor)
            return tensor[(0,) * len(self._batch)]

        dtype, device = self._like
        with seeded(0, device), Replace(first_members) as mode:
            v, w = torch.tensor(self._pairs, dtype=dtype, device=device).unbind(1)
            rate = checked_rate(self._rule, v.clone(), w.clone())
            after = checked_outcome(self._rule, v.clone(), w.clone())
        return torch.cat([rate, 2 + after.atan().flatten()])

    def is_by_member(self, tensor: Tensor) -> bool:
        return any(tensor is one for one in self._by_member)

    def _works(self) -> bool:
        try:
            self()
        except (RuntimeError, ValueError, IndexError):
            return False
        return True

    def _find_tensors_of_members(self) -> None:
        """The fewest that let the rule run. If none do, its own error is raised."""
        members, as_they_are = math.prod(self._batch), self._sliced
        for guess in (lambda k, tensor: True, lambda k, tensor: tensor.numel() == members):
            self._sliced = guess
            if self._works():
                break
        else:
            self._sliced = as_they_are
            try:
                self()
            except (RuntimeError, ValueError, IndexError) as error:
                if self._candidates:
                    error.add_note(
                        f"A tensor whose shape begins with the batch's {tuple(self._batch)} can "
                        "give each member its own slice. The rule then sees only that slice, so "
                        "index it from the right, as in p[..., 0]."
                    )
                raise
        shared: set[int] = set()
        self._sliced = lambda k, tensor: k not in shared and guess(k, tensor)
        for k in range(len(self._candidates)):
            shared.add(k)
            if not self._works():
                shared.remove(k)


def some_pairs(particles: int, count: int) -> Tensor:
    """Indices (count, 2) from all over a member, on the host."""
    generator = np.random.default_rng(0)
    first, step = (generator.integers(n, size=count) for n in (particles, max(particles - 1, 1)))
    return torch.from_numpy(np.stack([first, (first + 1 + step) % particles], 1))


def check_rows(rule: "Rule", pairs: Tensor, members: int) -> None:
    """A pair's rate and outcome must follow from that pair and from seeded numbers of its own."""
    counts = all_of_first(len(pairs), members)

    def results(pairs: Tensor, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        with seeded(seed, pairs.device):
            rate = rule.rate(pairs, counts)
        with seeded(seed, pairs.device):
            return rate, rule.collide(pairs, counts, None), generator_state(pairs.device)

    def refuse(method: str, problem: str) -> ValueError:
        return ValueError(f"{rule.name}.{method} {problem}")

    rate, after, drawn = results(pairs)
    copies = pairs[:1].expand_as(pairs)
    (one_rate, one, _), (other_rate, other, _) = results(copies, 1), results(copies, 2)
    if not (_same(one_rate, other_rate) and _same(rate, rule.rate(pairs, counts))):
        raise refuse("rate", "is random. Return the mean rate, and turn off dropout with .eval().")
    if not _same(after, results(pairs)[1]):
        raise refuse(
            "collide",
            "gives other states on a second call with the same seed, so it cannot be replayed. "
            "Draw with torch's functions and without a generator, as in torch.rand_like(v).",
        )
    if _same(one, one[:1]) and _same(other, other[:1]) and not _same(one, other):
        raise refuse(
            "collide",
            "couples its rows: all pairs share a random number. Draw one for each, as with "
            "torch.rand(len(v), 1) or torch.rand_like(v).",
        )

    # Only the last row is compared: a sampler that rejects shifts the numbers of the rows between.
    changes = {"rate": 0, "collide": 0}
    for k in range(_REPLACEMENTS):
        mixed = pairs.clone()
        mixed[:-1] = pairs[k].flip(0)
        new_rate, new_after, new_drawn = results(mixed)
        changes["rate"] += not _same(rate[-1:], new_rate[-1:])
        changes["collide"] += torch.equal(drawn, new_drawn) and not _same(
            after[-1:], new_after[-1:]
        )
        rate, after, drawn = results(pairs := pairs.roll(1, 0))
    for method in (method for method, count in changes.items() if count > 1):
        raise refuse(
            method,
            "couples its rows: one pair's result depends on the other pairs, as through v.mean(), "
            "a norm without dim=1 or a batch norm. Treat each row by itself, and put what depends "
            "on the whole gas into between_steps.",
        )


def _same(one: Tensor, other: Tensor) -> bool:
    """But for rounding, and for values that are not finite: those get an error of their own."""
    one, other = (x.nan_to_num(0, 0, 0) for x in torch.broadcast_tensors(one, other))
    return bool(((one - other).abs() <= 100 * torch.finfo(one.dtype).eps * one.abs().amax()).all())
