"""Time the collision step of a SPARTA binary on hard-sphere argon, with a deck written here."""

import re
import subprocess
import tempfile
from pathlib import Path

import torch_dsmc as td

ARGON = td.VSS(6.63e-26, 3.657897e-10, omega=0.5)
TEMPERATURE, DENSITY, PARTICLES, STEPS = 273.15, 1e20, 1_000_000, 20

# Real collisions number 2 % of the particles in each step.
DT = 0.04 / ARGON.collision_frequency(TEMPERATURE, DENSITY).item()

_DECK = f"""
seed 1
dimension 3
boundary p p p
create_box 0 1 0 1 0 1
create_grid 10 10 10
global nrho {DENSITY} fnum {DENSITY / PARTICLES}
species ar.species Ar
mixture gas Ar temp {TEMPERATURE}
create_particles gas n {PARTICLES}
collide vss gas ar.vss
timestep {DT}
run {STEPS}
run {STEPS}
"""


def seconds_per_collision(binary: Path) -> float:
    """`Coll` time over real collisions, in the second run, when the majorant has settled."""
    with tempfile.TemporaryDirectory() as folder:
        td.write_sparta(ARGON, Path(folder, "ar.vss"), Path(folder, "ar.species"), name="Ar")
        command = [str(binary.resolve()), "-log", "none"]
        log = subprocess.check_output(command, input=_DECK, text=True, cwd=folder)
    seconds = float(re.findall(r"^Coll\s*\|\s*(\S+)", log, re.MULTILINE)[-1])
    collisions = int(re.findall(r"Collide occurs\s*=\s*(\d+)", log)[-1])
    if abs(collisions / (STEPS * PARTICLES) - 0.02) > 0.001:
        raise RuntimeError(f"SPARTA made {collisions} collisions, not 2 % of N in each step")
    return seconds / collisions
