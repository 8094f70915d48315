"""One run in this new process.

Prints the seconds of a first small call, of the run each way, and the bytes that the run added.

usage: one_run.py PARTICLES STEPS [CHECKPOINT_EVERY]
"""

import re
import sys
import time
from pathlib import Path

from measure import Case, particles, standard


def peak_bytes() -> float:
    """On Linux. `getrusage` would report the parent's peak, if that is higher."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else float("nan")


if __name__ == "__main__":
    count, steps, *every = map(int, sys.argv[1:])
    began = time.perf_counter()
    standard()(particles(1000).requires_grad_()).square().mean().backward()
    first = time.perf_counter() - began
    # A cotangent passed to `backward` makes torch import sympy, once.
    Case(standard(), particles(1000))()
    before = peak_bytes()
    # At 1e8 particles, a few pairs are faster than the standard case's limit.
    solver = standard(
        steps=steps, max_relative_speed=None, checkpoint_every=max(every, default=None)
    )
    print(first, *Case(solver, particles(count))(), peak_bytes() - before)
