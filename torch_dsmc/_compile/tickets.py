"""Share a compiled function's work between threads.

Threads take numbered tickets from a shared counter, and a ticket waits only for earlier ones.
So any number of threads finishes the work, late or busy ones included, with the same result.
Numba's own `parallel=True` is avoided: it breaks forked workers and resets torch's thread count.
"""

from collections.abc import Callable

import numpy as np
import torch

from .intrinsics import atomic_read, yield_processor
from .jit import stage
from .threads import run_together

# Places in the shared counters, a cache line apart.
TICKETS, FINISHED, STOP, RECORDED, TOO_FAST = 0, 8, 16, 24, 32
_SOLD_OUT = np.full(40, 2**62)

# Waking a thread takes about as long as this many pairs do.
_WORK_PER_THREAD = 8192


def share(work: int, run: Callable[[np.ndarray], object]) -> np.ndarray:
    """Call `run(counters)` on as many threads as `work` pairs merit; return the counters."""
    counters = np.zeros(40, np.int64)
    threads = min(torch.get_num_threads(), work // _WORK_PER_THREAD)
    if threads > 1:
        run(_SOLD_OUT.copy())  # Any compiling happens here, where Ctrl-C can stop it.
        run_together(threads, lambda: run(counters))
    else:
        run(counters)
    return counters


@stage
def wait_for(counters: np.ndarray, tickets: int) -> None:
    """Return once so many tickets are finished."""
    spins = 0
    while atomic_read(counters, FINISHED) < tickets:
        spins += 1
        if spins > 20_000:  # Whoever holds the ticket may need this core.
            yield_processor()
