"""Heat baths of molecules, run by SPARTA from the files that `write_sparta` writes.

usage: baths.py SPARTA_BINARY > baths.json

A bath is one periodic cell at 1e20 molecules per m³. For each species, baths.json holds the mean
and the standard error, over RUNS runs, of the translational temperature and of the rotational and
vibrational energy of a molecule over k, at the end of each of INTERVALS equal intervals.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

import torch_dsmc as td

DENSITY, INTERVALS, RUNS, PARTICLES = 1e20, 6, 16, 100_000


class Bath(NamedTuple):
    gas: td.Mixture
    fractions: tuple[float, ...]
    temperatures: tuple[float, float, float]  # translational, rotational, vibrational
    duration: float


def nitrogen(rotation=0.2, vibration=0.02, omega=0.74):
    modes = {"rotation": td.Rotation(rotation), "vibration": td.Vibration(3371.0, vibration)}
    return td.Molecule(4.65e-26, 4.11e-10, omega, alpha=1.36, **modes)


def baths():
    """The numbers are test values, not a recommended data set."""
    ladders = [1918.6, 3382.0, 959.7, 959.7]
    modes = {"rotation": td.Rotation(0.2), "vibration": td.Vibration(ladders, 0.1)}
    dioxide = td.Molecule(7.31e-26, 5.6e-10, 0.9, alpha=1.5, **modes)

    smooth = td.Vibration([2000.0] * 3, 0.1, discrete=False)
    bent = td.Molecule(3e-26, 5e-10, 1.045, rotation=td.Rotation(0.3, 3), vibration=smooth)

    rotation = td.Rotation(td.Parker(16.5, 113.5))
    vibration = td.Vibration(2256.0, td.MillikanWhite(56.5, 153.5))
    air = {
        "N2": nitrogen(td.Parker(18.1, 91.5), td.MillikanWhite(9.1, 220.0)),
        "O2": td.Molecule(5.31e-26, 4e-10, 0.77, alpha=1.4, rotation=rotation, vibration=vibration),
        "Ar": td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4),
    }
    cross = {("N2", "Ar"): {"diameter": 5e-10, "omega": 0.6}}
    return {
        "nitrogen": Bath(td.Mixture({"N2": nitrogen()}), (1,), (8000, 1000, 1000), 2e-4),
        "four_ladders": Bath(td.Mixture({"CO2": dioxide}), (1,), (4000, 2000, 700), 3e-4),
        "smooth": Bath(td.Mixture({"X": bent}), (1,), (1000, 3000, 300), 2e-4),
        "variable_air": Bath(td.Mixture(air, cross), (0.5, 0.3, 0.2), (25_000, 2000, 2000), 1e-4),
    }


def run_sparta(binary, bath, particles, intervals, seed):
    """The three values of each species, from time 0 on: shape (intervals + 1, S, 3)."""
    names, interval = bath.gas.names, bath.duration / intervals
    titles = {
        name: [f"c_t[{s + 1}]", f"c_e[{2 * s + 1}]", f"c_e[{2 * s + 2}]"]
        for s, name in enumerate(names)
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        td.write_sparta(bath.gas, folder / "vss", folder / "species", vibration_file=folder / "vib")
        advice = (folder / "vss").read_text().partition("# Run with:\n")[2].replace("#", "")
        commands = [line.strip() for line in advice.replace("<this file>", "vss").splitlines()]
        script = [
            f"seed {seed}",
            "create_box 0 1 0 1 0 1",
            "create_grid 1 1 1",
            f"global nrho {DENSITY} fnum {DENSITY / particles}",
            f"species species {' '.join(names)} vibfile vib",
            *(command for command in commands if not command.startswith("species")),
            *(
                f"mixture start {name} frac {x}"
                for name, x in zip(names, bath.fractions, strict=True)
            ),
            "mixture start temp {} trot {} tvib {}".format(*bath.temperatures),
            "create_particles start n 0",
            "collide_modify vremax 0 no",  # Keep the majorant from one run to the next.
            "compute thermal thermal/grid all species temp",
            "compute internal grid all species erot evib",
            "compute t reduce sum c_thermal[*] c_thermal[1]",  # a vector, even for one species
            "compute e reduce sum c_internal[*]",
            f"stats_style step {' '.join(title for each in titles.values() for title in each)}",
        ]
        # SPARTA's own steps add no error here, but for the first, in which it finds its majorant.
        for steps, count in ((100, 1), (10, intervals - 1)):
            script += [f"timestep {interval / steps}", f"stats {steps}", f"run {steps * count}"]
        log = subprocess.run(
            [binary], input="\n".join(script) + "\n", cwd=folder, text=True, capture_output=True
        )
        if log.returncode:
            raise RuntimeError(log.stdout + log.stderr)
        curve = td.read_curve(folder / "log.sparta", time="Step", time_unit=1, temperature=titles)
    return curve.temperature / torch.tensor([1, td.BOLTZMANN, td.BOLTZMANN], dtype=torch.float64)


def main(binary):
    lines = []
    for name, bath in baths().items():
        seeds = range(1, RUNS + 1)
        runs = torch.stack([run_sparta(binary, bath, PARTICLES, INTERVALS, k)[1:] for k in seeds])
        found = {"mean": runs.mean(0), "error": runs.std(0) / RUNS**0.5}
        rounded = {key: value.round(decimals=1).tolist() for key, value in found.items()}
        lines.append(f' "{name}": {json.dumps(rounded)}')
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).resolve()))
