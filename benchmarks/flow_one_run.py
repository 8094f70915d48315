"""One run of the cavity with its gradient, in this new process, on two threads.

Prints the seconds of a first small call each way, of the run each way, and the bytes that it added.

usage: flow_one_run.py PARTICLES CELLS_ALONG_AN_AXIS STEPS
"""

import sys
import warnings
from dataclasses import replace

from flow_cases import CAVITY, Timed, wall_loss
from one_run import peak_bytes

import torch_dsmc as td

if __name__ == "__main__":
    warnings.simplefilter("ignore", td.ResolutionWarning)
    particles, cells, steps = map(int, sys.argv[1:])
    first = Timed(replace(CAVITY, particles=2000, cells=(8, 8), steps=10), wall_loss)()
    before = peak_bytes()
    dt = CAVITY.dt * CAVITY.cells[0] / cells
    case = replace(CAVITY, particles=particles, cells=(cells, cells), dt=dt, steps=steps)
    print(*first, *Timed(case, wall_loss, threads=2)(), peak_bytes() - before)
