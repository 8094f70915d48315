"""Run a compiled function on several threads.

Threads take numbered tickets from a shared counter, and a ticket waits only for earlier ones.
So any number of threads finishes the work, late or busy ones included, with the same result.
Numba's own `parallel=True` is avoided: it breaks forked workers and resets torch's thread count.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from .intrinsics import atomic_read, yield_processor
from .jit import stage

# Places in the shared counters, a cache line apart.
TICKETS, FINISHED, STOP, RECORDED, TOO_FAST = 0, 8, 16, 24, 32

# Waking a thread takes about as long as this many pairs do.
_WORK_PER_THREAD = 8192

_pool: ThreadPoolExecutor


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 64), thread_name_prefix="torch_dsmc")


_start_pool()
if hasattr(os, "register_at_fork"):  # A child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_start_pool)


def share(work: int, run: Callable[[np.ndarray], Any]) -> np.ndarray:
    """Call `run(counters)` on as many threads as `work` pairs merit; return the counters."""
    counters = np.zeros(40, np.int64)
    helpers = []
    try:
        for _ in range(min(torch.get_num_threads(), work // _WORK_PER_THREAD) - 1):
            helpers.append(_pool.submit(run, counters))
    except RuntimeError:  # No new threads: the interpreter is exiting, or memory is capped.
        pass
    run(counters)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return counters


@stage
def wait_for(counters: np.ndarray, tickets: int) -> None:
    """Return once so many tickets are finished."""
    spins = 0
    while atomic_read(counters, FINISHED) < tickets:
        spins += 1
        if spins > 20_000:  # Whoever holds the ticket may need this core.
            yield_processor()
