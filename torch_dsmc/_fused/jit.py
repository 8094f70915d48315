"""How functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.extending import register_jitable

from .. import _collision, _random
from .._potential import quartic, sample

# Nothing compiled here allocates, so reference counting, whose atomics make threads collide, is off.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INTERNAL = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

Compiled = Callable[..., Any]


def stage(function: Compiled) -> Compiled:
    """A function that only compiled code calls."""
    return numba.njit(**_INTERNAL)(function)


def summing_stage(function: Compiled) -> Compiled:
    """A stage whose sums may be reordered, which lets them use vector instructions."""
    return numba.njit(**_INTERNAL | {"fastmath": {"contract", "reassoc", "nsz"}})(function)


def inline(function: Compiled) -> Compiled:
    """A function that becomes part of its caller's loop."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def entry(function: Compiled) -> Compiled:
    """A function that Python calls: it releases the GIL, and is cached on disk where possible."""
    # Numba looks for edits in the function's own file only, so the name covers the others.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    try:
        dispatcher._cache = _OptionalCache(function)
    except (RuntimeError, OSError):  # No folder is writable: compile in every process.
        return dispatcher
    return dispatcher


class _OptionalCache(caching.FunctionCache):
    """A full disk or a damaged file costs a compilation, not the run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            return


def _source_digest() -> str:
    shared = (_collision, _random, quartic, sample)
    here = Path(__file__).parent
    files = [*here.glob("*.py"), here.parent / "_problem.py", *(Path(str(m.__file__)) for m in shared)]
    return hashlib.sha256(b"".join(f.read_bytes() for f in sorted(files))).hexdigest()[:12]


_SOURCE_DIGEST = _source_digest()

for _shared in (
    *(value for value in vars(_collision).values() if type(value) is type(stage)),
    _random.word,
    _random.stream,
    quartic.polynomial,
    sample.pairs_taken,
    sample.spread_place,
):
    register_jitable(forceinline=True, **OPTIONS)(_shared)
