"""Tell a call that continues a seeded run from one that repeats it.

With a fixed seed, `v = step(v)` in a loop would draw the same pairs again and again. Yet a repeat
on the same or on slightly changed input must draw the same, for differences and line searches.
So each call has a generation, which is mixed into its seed: 0, or one more than that of the
deepest remembered call whose collisions show in its input.

They are looked for in the values, which survive `detach`, a trip through NumPy, and a shear or a
force between the calls. A few of the particles that collided are the witnesses. The input descends
from a call if an affine map of their velocities after it fits much better than one of those before.
Failing that, it does if it holds those very velocities in other places. A false yes only gives
other random numbers.
"""

import threading
import warnings
import weakref
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .random import word

_WITNESSES, _OF_WHICH_COLLIDED = 64, 48
_RUNS, _RUN = 32, 64  # They are first sought in so many runs of so many particles.

# What is remembered: so many seeds, the witnesses of so many calls of each, and so many checksums.
_SEEDS, _CALLS, _CHECKSUMS = 32, 256, 2**17

# Unrelated input passes for a descendant with a chance of about exp(-1.5 times this).
_EVIDENCE = 20

_IDLE_CALLS_TO_WARN = 20

_lock = threading.Lock()
_families: OrderedDict[tuple[int, int], "_Family"] = OrderedDict()

# By seed, size and checksum: the generation of a call on that very input.
_generations: OrderedDict[tuple[int, ...], int] = OrderedDict()

# A call without collisions leaves no trace in the values, so its output is known by its memory.
_unchanged: weakref.WeakKeyDictionary[Any, tuple[tuple[int, ...], int]] = (
    weakref.WeakKeyDictionary()
)


class Lineage:
    """Of one call. `seed` is the one to run with."""

    def __init__(self, seed: int, v0: Tensor) -> None:
        self._v0 = v0.reshape(-1, 3)
        name = (seed, min(len(self._v0), _WITNESSES))
        self._key = (seed, len(self._v0), *_checksum(self._v0))
        with _lock:
            self._family = _families[name] = _families.get(name) or _Family()
            _families.move_to_end(name)
            _trim(_families, _SEEDS)
            key, generation = _unchanged.get(v0.untyped_storage(), ((), 0))
            if key != self._key:
                known = _generations.pop(self._key, None)
                generation = self._family.generation_of(self._v0) if known is None else known
                _generations[self._key] = generation
                _trim(_generations, _CHECKSUMS)
        self._generation = generation
        mixed = word(np.array([seed % 2**64], np.uint64), np.array([generation]))
        self.seed = int(mixed[0]) if generation else seed

    def remember(self, v: Tensor) -> None:
        """Note the call's result, shape (n, 3)."""
        witnesses, family = _choose_witnesses(self._v0, v), self._family
        with _lock:
            if witnesses is not None:
                family.add(
                    witnesses, _rows(self._v0, witnesses), _rows(v, witnesses), self._generation
                )
                return
            _unchanged[v.untyped_storage()] = (self._key, self._generation + 1)
            family.idle_calls = 1 + family.idle_calls * (family.idle == self._generation)
            family.idle = self._generation
        if family.idle_calls == _IDLE_CALLS_TO_WARN:
            warnings.warn(
                f"{_IDLE_CALLS_TO_WARN} calls in a row with seed={self._key[0]} drew the same "
                "pairs, and none collided. If each call is to continue the last, pass "
                "seed=torch.Generator().manual_seed(...), which advances.",
                stacklevel=2,
            )


class _Family:
    """The latest calls with one seed and one number of witnesses."""

    def __init__(self) -> None:
        self.idle, self.idle_calls = -1, 0  # the last call's generation, if nothing collided in it
        self._count = self._clock = 0
        # A few velocities that the last call made, and its generation.
        self._outcomes: tuple[np.ndarray, int] = np.empty((0, 3)), 0
        self._generation, self._used = np.zeros((2, _CALLS), np.int64)
        self._witnesses: Any = None  # (calls, K)
        self._bases: Any = None  # (calls, 2, 3, K) orthonormal, of the velocities before and after

    def add(
        self, witnesses: np.ndarray, before: np.ndarray, after: np.ndarray, generation: int
    ) -> None:
        if self._witnesses is None:
            self._witnesses = np.empty((_CALLS, len(witnesses)), np.int64)
            self._bases = np.empty((_CALLS, 2, 3, len(witnesses)))
        slot = self._count if self._count < _CALLS else int(self._used.argmin())
        self._count, self._clock, self.idle = max(self._count, slot + 1), self._clock + 1, -1
        _, sizes, bases = np.linalg.svd(_centred(np.stack([before, after])).swapaxes(1, 2), False)
        self._bases[slot] = 0
        self._bases[slot, :, : sizes.shape[1]] = bases * (sizes > 1e-6 * sizes[:, :1])[..., None]
        self._witnesses[slot], self._generation[slot] = witnesses, generation
        self._used[slot] = self._clock
        self._outcomes = after[(after != before).any(1)][:3], generation

    def generation_of(self, v0: Tensor) -> int:
        if not self._count:
            return 0
        deepest = int(self._generation[: self._count].argmax())
        parents = self._parents(v0, slice(deepest, deepest + 1))
        if not len(parents) and self._count > 1:
            parents = self._parents(v0, slice(0, self._count))
        generation = 0
        if len(parents):
            parent = parents[self._generation[parents].argmax()]
            self._used[parent] = self._clock
            generation = max(int(self._generation[parent]), self.idle) + 1
        velocities, latest = self._outcomes
        return latest + 1 if generation <= latest and _holds_any(v0, velocities) else generation

    def _parents(self, v0: Tensor, calls: slice) -> np.ndarray:
        with np.errstate(all="ignore"):  # Input that is not finite is refused later.
            x = _centred(_rows(v0, np.minimum(self._witnesses[calls], len(v0) - 1)))
            total = np.einsum("ckx,ckx->c", x, x)
            fitted = np.square(self._bases[calls] @ x[:, None]).sum((2, 3))
            before, after = np.maximum(total - fitted.T, 1e-13 * total)
            ratio = max(np.exp(-_EVIDENCE / max(x.shape[1] - 4, 1)), 1e-4)
            return calls.start + np.flatnonzero(after < ratio * before)


def _choose_witnesses(before: Tensor, after: Tensor) -> np.ndarray | None:
    """Particles that collided, then others, which pin the affine map down. None if none did."""
    # Runs of neighbours are quick to compare. They start all over the gas.
    spacing = len(before) // _RUNS
    collided = np.empty(0, np.int64)
    if spacing > _RUN:
        runs = [
            x.reshape(-1).unfold(0, 3 * _RUN, 3 * spacing).cpu().numpy() for x in (before, after)
        ]
        run, place = np.nonzero(runs[0] != runs[1])
        collided = np.unique(run * spacing + place // 3)
    if len(collided) < 8:
        changed = _whole(before) != _whole(after)
        collided = np.unique(
            np.flatnonzero(changed if before.is_cpu else changed.cpu().numpy()) // 3
        )
    if not len(collided):
        return None
    collided = collided[:: -(-len(collided) // _OF_WHICH_COLLIDED)]
    count = min(_WITNESSES, len(before))
    others = set((np.arange(count, dtype=np.int64) * len(before) // count).tolist()) - set(
        collided.tolist()
    )
    return np.array([*collided, *sorted(others)][:count], np.int64)


def _holds_any(v: Tensor, velocities: np.ndarray) -> bool:
    """Wherever they are: a shuffle or a mask moves the witnesses, but keeps their values."""
    rows = _whole(v)
    for velocity in velocities:
        found = rows.reshape(-1) == float(velocity[0])
        if found.any():
            places = np.flatnonzero(found if v.is_cpu else found.cpu().numpy())
            if (_rows(v, places // 3) == velocity).all(1).any():
                return True
    return False


def _whole(v: Tensor) -> Any:
    """On the CPU, an array: torch's own threads would hang in a forked worker."""
    return v.resolve_neg().numpy() if v.is_cpu else v


def _rows(v: Tensor, index: np.ndarray) -> np.ndarray:
    if v.is_cpu and not v.is_neg():
        return v.numpy()[index].astype(np.float64)
    rows = v.index_select(0, torch.from_numpy(index.ravel()).to(v.device))
    return rows.cpu().numpy().astype(np.float64).reshape(*index.shape, 3)


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - np.ones((1, rows.shape[-2])) @ rows / rows.shape[-2]


def _checksum(v: Tensor) -> tuple[int, int]:
    """A sum of all the bits, and a hash of a few particles."""
    bits = v.resolve_neg().contiguous().view(torch.int32)
    few = bits[:: len(bits) // 64 + 1].cpu().numpy()
    return int(_whole(bits).sum(dtype=np.int32 if v.is_cpu else torch.int32)), hash(few.tobytes())


def _trim(latest: OrderedDict[Any, Any], most: int) -> None:
    while len(latest) > most:
        latest.popitem(last=False)
