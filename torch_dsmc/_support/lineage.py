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

Noise between the calls can hide the collisions. The input then resembles the witnesses before and
after alike. A repeat cannot be told from a continuation, so the solver warns.

This state belongs to the process. It exists because released programs loop with an integer seed.
"""

import math
import threading
import warnings
import weakref
from collections import OrderedDict, deque
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .random import word

Rows = Any  # particles (n, d): an array on the CPU, else a tensor

_WITNESSES, _OF_WHICH_COLLIDED = 64, 48
_RUNS, _RUN = 32, 64  # They are first sought in so many runs of so many particles.

# What is remembered: so many seeds, the witnesses of so many calls of each, and so many checksums.
_SEEDS, _CALLS, _CHECKSUMS = 32, 256, 2**17

# Unrelated input passes for a descendant with a chance of about exp(-1.5 times this).
_EVIDENCE = 20

# Unrelated input exceeds this χ² of nine degrees of freedom with a chance of 1e-6.
_RESEMBLANCE = 45

_IDLE_CALLS_TO_WARN = 20
_DOUBTS_TO_WARN, _AMONG_CALLS = 3, 8

_REMEDY = (
    "If each call is to continue the last, pass seed=torch.Generator().manual_seed(...), which "
    "advances, or give each call its own seed."
)

_lock = threading.Lock()
_families: OrderedDict[tuple[int, ...], "_Family"] = OrderedDict()

# By seed, size and checksum: the generation of a call on that very input.
_generations: OrderedDict[tuple[int, ...], int] = OrderedDict()

# A call without collisions leaves no trace in the values, so its output is known by its memory.
_unchanged: weakref.WeakKeyDictionary[Any, tuple[tuple[int, ...], int]] = (
    weakref.WeakKeyDictionary()
)


class Lineage:
    """Of one call. `seed` is the one to run with."""

    def __init__(self, seed: int, v0: Tensor) -> None:
        self._v0 = _whole(v0).reshape(-1, v0.shape[-1])
        name = (seed, min(len(self._v0), _WITNESSES), v0.shape[-1])
        self._key, memory = _key_of(seed, self._v0), v0.untyped_storage()
        with _lock:
            self._family = family = _families[name] = _families.get(name) or _Family()
            _families.move_to_end(name)
            _trim(_families, _SEEDS)
            key, generation = _unchanged.get(memory, ((), 0))
            if key != self._key:
                known = _generations.pop(self._key, None)
                generation = family.generation_of(self._v0, memory) if known is None else known
                _generations[self._key] = generation
                _trim(_generations, _CHECKSUMS)
            is_in_doubt = sum(family.doubts) >= _DOUBTS_TO_WARN
            if is_in_doubt:
                family.doubts.clear()
        self._generation, self.seed = generation, _seed_of_generation(seed, generation)
        if is_in_doubt:
            warnings.warn(
                f"Calls with seed={seed} draw the same collisions again, on input that resembles "
                "an earlier call's. The solver cannot tell whether they repeat that call or "
                f"continue it; a loop that continues it does not relax properly. {_REMEDY}",
                stacklevel=2,
            )

    def remember(self, result: Tensor) -> None:
        """Note the call's result, shape (n, d)."""
        v = _whole(result)
        witnesses = _choose_witnesses(self._v0, v)
        if witnesses is None:
            self._remember_idle(result)
            return
        before, after = _rows(self._v0, witnesses), _rows(v, witnesses)
        memory = weakref.ref(result.untyped_storage())
        with _lock:
            self._family.add(_Call(witnesses, before, after, self._generation, memory))

    def _remember_idle(self, result: Tensor) -> None:
        family = self._family
        with _lock:
            _unchanged[result.untyped_storage()] = (self._key, self._generation + 1)
            family.idle_calls = family.idle_calls + 1 if family.idle == self._generation else 1
            family.idle = self._generation
        if family.idle_calls == _IDLE_CALLS_TO_WARN:
            warnings.warn(
                f"{_IDLE_CALLS_TO_WARN} calls in a row with seed={self._key[0]} drew the same "
                f"pairs, and none collided. {_REMEDY}",
                stacklevel=2,
            )


class _Call(NamedTuple):
    witnesses: np.ndarray  # (K,)
    before: np.ndarray  # (K, d) their velocities
    after: np.ndarray
    generation: int
    memory: weakref.ref[Any]  # of its result

    def gave(self, v: Rows, memory: Any) -> bool:
        """Whether v is the result itself, with its witnesses untouched."""
        return (
            self.memory() is memory
            and self.witnesses.max() < len(v)
            and np.array_equal(_rows(v, self.witnesses), self.after)
        )


class _Fits(NamedTuple):
    """How affine maps of some calls' witnesses fit an input. Each has one entry for a call."""

    slots: np.ndarray
    misfit: np.ndarray  # the share of the input's variance that the better of the two maps leaves
    is_parent: np.ndarray
    is_undecided: np.ndarray


class _Family:
    """The latest calls with one seed and one number of witnesses."""

    def __init__(self) -> None:
        self.idle = -1  # the last call's generation, if nothing collided in it
        self.idle_calls = 0  # how many in a row were like that
        self.doubts: deque[bool] = deque(maxlen=_AMONG_CALLS)  # of the latest searches
        self._count = self._clock = 0
        self._last: _Call | None = None
        self._unfiled: dict[int, _Call] = {}  # by slot; the next search adds them to the arrays
        self._generation, self._used = np.zeros((2, _CALLS), np.int64)
        self._witnesses: Any = None  # (calls, K)
        self._bases: Any = None  # (calls, 2, d, K) orthonormal, of the velocities before and after

    def add(self, call: _Call) -> None:
        slot = self._count if self._count < _CALLS else int(self._used.argmin())
        self._count, self.idle = max(self._count, slot + 1), -1
        self._clock += 1
        self._generation[slot], self._used[slot] = call.generation, self._clock
        self._last = self._unfiled[slot] = call

    def generation_of(self, v0: Rows, memory: Any) -> int:
        """Try the last call's result, then the deepest call, and only then all of them."""
        if self._last is None:
            return 0
        if self.idle < 0 and self._last.gave(v0, memory):
            return self._last.generation + 1
        while self._unfiled:
            self._file(*self._unfiled.popitem())
        deepest = int(self._generation[: self._count].argmax())
        fits = self._fits(v0, slice(deepest, deepest + 1))
        if not fits.is_parent.any() and self._count > 1:
            fits = self._fits(v0, slice(0, self._count))
        generation = 0
        if fits.is_parent.any():
            parents = fits.slots[fits.is_parent]
            parent = parents[self._generation[parents].argmax()]
            self._used[parent] = self._clock
            generation = max(int(self._generation[parent]), self.idle) + 1
        last = self._last
        collided = (last.after != last.before).any(1)
        if generation <= last.generation and _holds_any(v0, last.after[collided][:3]):
            generation = last.generation + 1
        closest = fits.misfit.argmin()
        may_replay = generation <= self._generation[fits.slots[closest]]
        self.doubts.append(bool(may_replay and fits.is_undecided[closest]))
        return generation

    def _file(self, slot: int, call: _Call) -> None:
        if self._witnesses is None:
            self._witnesses = np.empty((_CALLS, len(call.witnesses)), np.int64)
            self._bases = np.empty((_CALLS, 2, *call.after.T.shape))
        _, sizes, bases = np.linalg.svd(_centred(np.array([call.before, call.after])), False)
        self._witnesses[slot], self._bases[slot] = call.witnesses, 0
        self._bases[slot, :, : sizes.shape[1]] = bases * (sizes > 1e-6 * sizes[:, :1])[..., None]

    def _fits(self, v0: Rows, calls: slice) -> _Fits:
        with np.errstate(all="ignore"):  # Input that is not finite is refused later.
            x = _centred(_rows(v0, np.minimum(self._witnesses[calls], len(v0) - 1)))
            _, axes, count = x.shape
            freedom = count - axes - 1
            shares = self._bases[calls].reshape(-1, 2 * axes, count) @ x.swapaxes(1, 2)
            fitted = np.square(shares).reshape(-1, 2, axes, axes).sum(2)  # (calls, 2, d)
            squares = np.einsum("cxk,cxk->cx", x, x)
            total = squares.sum(1)
            before, after = np.maximum(total - fitted.sum(2).T, 1e-13 * total)
            ratio = max(math.exp(-_EVIDENCE / max(freedom, 1)), 1e-4)
            is_parent, is_repeat = after < ratio * before, before < ratio * after
            # Axis by axis, since noise along one may drown what the others have kept.
            unexplained = np.maximum(1 - fitted[:, 1] / squares, 1e-13)
            chi_squared = -freedom * np.nansum(np.log(unexplained), 1)
            resembles = chi_squared > _RESEMBLANCE + 2 * max(axes**2 - 9, 0)
            return _Fits(
                slots=np.arange(calls.start, calls.stop),
                misfit=np.minimum(before, after) / total,
                is_parent=is_parent,
                is_undecided=resembles & ~is_parent & ~is_repeat,
            )


def _seed_of_generation(seed: int, generation: int) -> int:
    mixed = word(np.array([seed % 2**64], np.uint64), np.array([generation]))
    return int(mixed[0]) if generation else seed


def _choose_witnesses(before: Rows, after: Rows) -> np.ndarray | None:
    """Particles that collided, then others, which pin the affine map down. None if none did."""
    # One component, in runs of neighbours, is quick to compare. The runs start all over the gas.
    spacing = len(before) // _RUNS
    collided = np.empty(0, np.int64)
    if spacing > _RUN:
        runs = [x[: _RUNS * spacing, 0].reshape(_RUNS, spacing)[:, :_RUN] for x in (before, after)]
        run, place = _on_host(runs[0] != runs[1]).nonzero()
        collided = run * spacing + place
    if len(collided) < 8:
        collided = np.unique(np.flatnonzero(_on_host(before != after)) // before.shape[1])
    if not len(collided):
        return None
    chosen = collided[:: -(-len(collided) // _OF_WHICH_COLLIDED)].tolist()
    count = min(_WITNESSES, len(before))
    others = (np.arange(count) * len(before) // count).tolist()
    return np.fromiter(dict.fromkeys([*chosen, *others]), np.int64, count)


def _holds_any(v: Rows, velocities: np.ndarray) -> bool:
    """Wherever they are: a shuffle or a mask moves the witnesses, but keeps their values."""
    for velocity in velocities:
        found = v.reshape(-1) == float(velocity[0])
        if found.any():
            places = np.flatnonzero(_on_host(found))
            if (_rows(v, places // v.shape[1]) == velocity).all(1).any():
                return True
    return False


def _whole(v: Tensor) -> Rows:
    """On the CPU, an array: torch's own threads would hang in a forked worker."""
    return np.ascontiguousarray(v.resolve_neg().numpy()) if v.is_cpu else v.contiguous()


def _on_host(values: Rows) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.cpu().numpy()


def _rows(v: Rows, index: np.ndarray) -> np.ndarray:
    if isinstance(v, np.ndarray):
        return v.take(index, 0)
    rows = v.index_select(0, torch.from_numpy(index.ravel()).to(v.device))
    return _on_host(rows).reshape(*index.shape, -1)


def _centred(rows: np.ndarray) -> np.ndarray:
    """From (..., K, d) to (..., d, K) in float64, with a mean of 0."""
    columns = rows.swapaxes(-1, -2).astype(np.float64, order="C")
    columns -= np.einsum("...k->...", columns)[..., None] / columns.shape[-1]
    return columns


def _key_of(seed: int, v: Rows) -> tuple[int, ...]:
    """The seed, the size, a sum of all the bits, and a hash of a few particles."""
    int32 = np.int32 if isinstance(v, np.ndarray) else torch.int32
    few = _on_host(v[:: len(v) // 64 + 1])
    return seed, len(v), int(v.view(int32).sum(dtype=int32)), hash(few.tobytes())


def _trim(latest: OrderedDict[Any, Any], most: int) -> None:
    while len(latest) > most:
        latest.popitem(last=False)
