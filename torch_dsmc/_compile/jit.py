"""How functions are compiled, and the scratch memory they work in.

With NUMBA_BOUNDSCHECK=1 an index out of bounds raises IndexError, also in the intrinsics. Use one
thread then: the others would wait for the ticket of the one that raised.
"""

import gc
import inspect
from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable

from .._physics import collision
from .._support import random
from . import lanes
from .cache import DiskCache
from .fallback import CompileError, summary
from .tracing import traced

# Nothing compiled here allocates, so reference counting, which makes threads contend, is off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

Compiled = Callable[..., Any]


def _compiled(function: Compiled, **options: Any) -> Any:
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = DiskCache(dispatcher, tools=(traced, share_rules, lanes.DEFINITIONS))
    return dispatcher


def stage(function: Compiled) -> Compiled:
    """A function that only compiled code calls."""
    return _compiled(function, **_INTERNAL)


def summing_stage(function: Compiled) -> Compiled:
    """A stage whose sums may be reordered, which lets them use vector instructions."""
    return _compiled(function, **_INTERNAL | {"fastmath": {"contract", "reassoc", "nsz"}})


def inline(function: Compiled) -> Compiled:
    """A function that becomes part of its caller's loop."""
    return _compiled(function, forceinline=True, **_INTERNAL)


def entry(function: Compiled) -> Compiled:
    """A function that Python calls. It releases the GIL."""
    dispatcher = _compiled(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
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
        except Exception as error:
            if numba.config.BOUNDSCHECK and isinstance(error, IndexError):
                raise
            # Compiled code raises nothing else, so it was never reached.
            raise CompileError(
                f"Numba {numba.__version__} cannot compile {function.__name__} ({summary(error)})"
            ) from error

    return call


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
        if formula.__module__ == module.__name__ and "is_traced" not in vars(formula):
            traced(formula)


def share_rules(*functions: Compiled) -> None:
    """Let compiled code call plain functions of integers."""
    for function in functions:
        register_jitable(forceinline=True, **_OPTIONS)(function)


def share_version(*functions: Any) -> Callable[[Compiled], Compiled]:
    """Let the decorated function stand for these wherever compiled code calls them."""

    def register(version: Compiled) -> Compiled:
        options = _OPTIONS | {"forceinline": True}
        for function in functions:
            function.compiled_version = version  # The cache's hash follows attributes.
            overload(function, jit_options=options, strict=False)(lambda *_: version)
        return version

    return register


share_formulas(collision)
share_rules(random.word, random.stream)
