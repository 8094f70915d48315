"""Share the stages of a job between threads."""

import numpy as np

from ..._compile.intrinsics import atomic_read, claim, fetch_add
from ..._compile.jit import entry
from ..._compile.threads import run_together
from ..._compile.tickets import FINISHED, TICKETS, wait_for
from ..._physics.packing import Tables
from ..run.problem import Model
from .space import FAULT, Memory
from .steps import Job, stage_count, take_stage

# Where each part's counter of claimed stages is, a cache line apart.
_CLAIMS = 16


def run_job(memory: Memory, model: Model, tables: Tables, job: Job) -> int:
    """Returns the fault, if any."""
    status, parts = memory.space.status, len(memory.works)
    counters = np.zeros(_CLAIMS + 8 * parts, np.int64)
    if parts == 1:
        _run_stages(counters, memory, model, tables, job)
    else:
        status[FAULT] = -1  # Any compiling happens here, where Ctrl-C can stop it.
        _run_stages(counters.copy(), memory, model, tables, job)
        status[FAULT] = 0
        run_together(parts, lambda: _run_stages(counters, memory, model, tables, job))
    return int(status[FAULT])


@entry
def _run_stages(
    counters: np.ndarray, memory: Memory, model: Model, tables: Tables, job: Job
) -> None:
    """A thread takes its own part of each stage, and then any that nobody has claimed yet."""
    parts, home = len(memory.works), fetch_add(counters, TICKETS, 1)
    for number in range(stage_count(job)):
        wait_for(counters, number * parts)
        if atomic_read(memory.space.status, FAULT):
            fetch_add(counters, FINISHED, 2**40)  # Release the others.
            return
        for turn in range(parts):
            part = (home + turn) % parts
            if claim(counters, _CLAIMS + 8 * part, number):
                take_stage(memory, model, tables, job, number, part)
                fetch_add(counters, FINISHED, 1)
