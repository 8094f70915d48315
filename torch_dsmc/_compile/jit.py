"""How functions are compiled and cached, and the scratch memory they work in."""

import gc
import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching
from numba.extending import register_jitable

from .._physics import collision
from .._support import random
from .fallback import CompileError, summary
from .tracing import traced

# Nothing compiled here allocates, so reference counting, which makes threads contend, is off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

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
    function.__qualname__ += f"_{_source_digest(function.__module__.split('.')[1])}"
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # No folder is writable: compile in every process.
        dispatcher._cache = _OptionalCache(function)
    compile_signature = dispatcher.compile

    def compile_without_gc(signature: Any) -> Any:
        # Each full collection walks all of torch's objects: a fifth of the time to compile.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return compile_signature(signature)
        finally:
            if was_enabled:
                gc.enable()

    dispatcher.compile = compile_without_gc

    @wraps(dispatcher, updated=())
    def call(*args: Any) -> Any:
        try:
            return dispatcher(*args)
        except Exception as error:  # Compiled code raises nothing, so it was never reached.
            raise CompileError(
                f"Numba {numba.__version__} cannot compile {function.__name__} ({summary(error)})"
            ) from error

    return call


class _OptionalCache(caching.FunctionCache):
    """A full disk or a damaged file costs one compilation, not the run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The inherited method first imports all of Numba's library, which loading does not need.
        load: Any = getattr(self, "_load_overload", super().load_overload)
        with suppress(Exception):
            return load(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving reads the index first, so a damaged one would stay for good.
            with suppress(Exception):
                self.flush()
                super().save_overload(signature, compiled)


def scratch(kind: np.dtype, count: int = 1) -> np.ndarray:
    """Uninitialised records, aligned to cache lines.

    Fields of one record have fixed offsets, so the compiler can see that its rows do not overlap.
    """
    raw = np.empty(count * kind.itemsize + 64, np.uint8)
    skip = -raw.__array_interface__["data"][0] % 64
    return raw[skip : skip + count * kind.itemsize].view(kind)


def share_formulas(module: ModuleType) -> None:
    """Let compiled code call every function that a module of formulas defines."""
    for _, formula in inspect.getmembers(module, inspect.isfunction):
        if formula.__module__ == module.__name__:
            traced(formula)


def share_rules(*functions: Compiled) -> None:
    """Let compiled code call plain functions of integers."""
    for function in functions:
        register_jitable(forceinline=True, **_OPTIONS)(function)


@cache
def _source_digest(engine: str) -> str:
    package = Path(__file__).parents[1]
    folders = (engine, "_physics", "_compile")
    files = [file for folder in folders for file in sorted((package / folder).rglob("*.py"))]
    files.append(Path(inspect.getfile(random)))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


share_formulas(collision)
share_rules(random.word, random.stream)
