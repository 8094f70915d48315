"""One run in this new process.

Prints the seconds of a first small call, of the run each way, and the bytes that the run added.

usage: one_run.py PARTICLES STEPS [CHECKPOINT_EVERY]
"""

import resource
import sys

from measure import Case, particles, standard


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


if __name__ == "__main__":
    count, steps, *every = map(int, sys.argv[1:])
    first = Case(standard(), particles(1000))()
    before = peak_bytes()
    # At 1e8 particles, a few pairs are faster than the standard case's limit.
    solver = standard(
        steps=steps, max_relative_speed=None, checkpoint_every=max(every, default=None)
    )
    print(first.total, *Case(solver, particles(count))(), peak_bytes() - before)
