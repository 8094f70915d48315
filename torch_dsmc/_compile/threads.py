"""Call a function on several threads at once.

Where torch runs on OpenMP, the threads are torch's own. They spin for milliseconds after each
tensor operation, so a second pool would have to fight them for the cores. Elsewhere, and after a
fork, which not every OpenMP survives, a plain pool serves.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_PAUSE_SOFT = 1

_forked = False


def run_together(threads: int, task: Callable[[], object]) -> None:
    """Call `task` on this thread and on up to `threads` - 1 others, and wait for all."""
    start_team = None if _forked else _openmp()
    if start_team is None:
        _run_on_pool(threads, task)
        return
    results: list[BaseException | None] = []

    def call(_: Any) -> None:
        try:
            task()
            results.append(None)
        except BaseException as error:  # ctypes would swallow it, Ctrl-C included.
            results.append(error)

    start_team(_Callback(call), None, threads, 0)
    for error in filter(None, results):
        raise error
    if not results:
        task()


def _run_on_pool(threads: int, task: Callable[[], object]) -> None:
    helpers = []
    with suppress(RuntimeError):  # No new threads: the interpreter is exiting, or memory is capped.
        for _ in range(threads - 1):
            helpers.append(_pool().submit(task))
    task()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _openmp() -> Any:
    """The entry to a parallel region of the runtime that torch is linked with, if any."""
    if "parallel backend: OpenMP" not in torch.__config__.parallel_info():
        return None
    try:
        start_team = ctypes.CDLL(str(torch._C.__file__)).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start_team.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start_team.restype = None
    return start_team


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 64), thread_name_prefix="torch_dsmc")


def _before_fork() -> None:
    """End OpenMP's idle threads: the child lacks them, and its tensor operations would hang."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(str(torch._C.__file__)).omp_pause_resource_all(_PAUSE_SOFT)


def _after_fork() -> None:
    global _forked
    _forked = True
    _pool.cache_clear()  # The child inherits the pool but not its threads.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
