"""Run the same flow in a SPARTA binary, from a deck written here, and in `Flow`.

Each code takes three runs of equal length, one after another: one to settle, one that samples
nothing, and one that samples the fields and the walls in every step. The last two are timed.
SPARTA samples density, velocity and temperatures; `Flow` always adds the stress and the heat flux.
"""

import math
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import torch
from flow_cases import DENSITY, LENGTH, FlowCase

import torch_dsmc as td

_SIDES = {"x-": "xlo", "x+": "xhi", "y-": "ylo", "y+": "yhi"}


class Outcome(NamedTuple):
    plain: float  # seconds
    sampled: float
    pressure: float  # on the face x+, and the flux of energy into it
    energy_flux: float


def deck(case: FlowCase) -> str:
    """SPARTA has two axes at least, so a slab has one periodic cell along y."""
    columns, rows = (*case.cells, 1)[:2]
    is_molecule, steps = isinstance(case.gas(), td.Molecule), case.steps
    walls = ""
    for face, (temperature, velocity, accommodation) in case.plates.items():
        side = _SIDES[face]
        sliding = "translate {} {} {}".format(*velocity) if any(velocity) else ""
        walls += f"surf_collide {side} diffuse {temperature} {accommodation} {sliding}\n"
        walls += f"bound_modify {side} collide {side}\n"
    return f"""
seed 1
dimension 2
boundary s {"s" if "y-" in case.plates else "p"} p
create_box 0 {LENGTH} 0 {LENGTH} -0.5 0.5
create_grid {columns} {rows} 1
global nrho {DENSITY} fnum {DENSITY * LENGTH**2 / case.particles} optmove yes
species gas.species Gas
mixture gas Gas temp {case.temperature}
collide vss gas gas.vss
{"collide_modify vibrate discrete" * is_molecule}
create_particles gas n {case.particles}
{walls}
timestep {case.dt}
run {steps}
run {steps}
compute moments grid all all nrho u v w usq vsq wsq {"erot evib" * is_molecule}
fix fields ave/grid all 1 {steps} {steps} c_moments[*]
compute hits boundary all press etot shx shy shz n
fix walls ave/time 1 {steps} {steps} c_hits[*] mode vector
stats_style step f_walls[2][1] f_walls[2][2]
run {steps}
"""


def run_sparta(binary: Path, case: FlowCase) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        td.write_sparta(case.gas(), Path(folder, "gas.vss"), Path(folder, "gas.species"), "Gas")
        command = [str(binary.resolve()), "-log", "none"]
        done = subprocess.run(command, input=deck(case), text=True, cwd=folder, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"SPARTA refused the deck: {done.stdout[-400:]}")
    _, plain, sampled = map(float, re.findall(r"Loop time of (\S+)", done.stdout))
    last_row = done.stdout.rpartition("Loop time")[0].split()[-2:]
    return Outcome(plain, sampled, *map(float, last_row))


def run_flow(case: FlowCase, dtype: torch.dtype) -> Outcome:
    """Whole calls are timed, with their checks and copies; of SPARTA, only the loop is."""
    torch.set_num_threads(1)
    flow = case.flow().to(dtype)
    particles, seconds = case.start(flow), []
    for average in (1, 1, case.steps):
        began = time.perf_counter()
        run = flow(particles, steps=case.steps, average=average)
        seconds.append(time.perf_counter() - began)
        particles = run.particles
    wall = run.walls["x+"]
    pressure, energy_flux = float(wall.force[..., 0].mean()), float(wall.energy_flux.mean())
    return Outcome(seconds[1], seconds[2], pressure, energy_flux)


def require_same_flow(case: FlowCase, theirs: Outcome, ours: Outcome) -> None:
    """The tolerances are several times the noise of these short runs."""
    flux_scale = theirs.pressure * math.sqrt(td.BOLTZMANN * case.temperature / case.gas().mass)
    if (
        abs(ours.pressure - theirs.pressure) > 0.04 * theirs.pressure
        or abs(ours.energy_flux - theirs.energy_flux) > 0.03 * flux_scale
    ):
        raise RuntimeError(f"{case.name} differs: SPARTA has {theirs}, and Flow has {ours}")
