"""A gas as SPARTA's parameter files."""

import itertools
import re
from pathlib import Path
from typing import Any

from .._kernels.base import Kernel
from .._kernels.mixture import Mixture
from .._kernels.modes import InternalMode, MillikanWhite, Parker, Rotation, Vibration
from .._kernels.vss import PAIR_RANGES, VSS
from .._support.checks import Number
from .._support.physical import on_host
from .._support.whole_files import replace_files
from .sparta_lines import ATOMIC_MASS, SPECIES_COLUMNS
from .text import FilePath, to_number

_ID = re.compile(r"(?=.{1,15}$)(\d*[A-Za-z]|_)[\w+-]*", re.ASCII)
_KEYWORDS = ("air", "rotfile", "vibfile")  # of SPARTA's species command
_MOST_LADDERS = 4


def write_sparta(
    gas: Mixture | VSS,
    collision_file: FilePath,
    species_file: FilePath | None = None,
    name: str | None = None,
    *,
    vibration_file: FilePath | None = None,
) -> None:
    """Write a gas's current numbers, in SI, in the format that SPARTA and `read_sparta` read.

    For molecules, a comment in the collision file names the commands that SPARTA needs.

    Args:
        gas: A `Mixture`, or a `VSS` or `Molecule` together with its `name`.
        collision_file: Gets a line for each species, and for each pair with numbers of its own.
        species_file: Gets the masses, the modes and their constant probabilities. Molecules need
            it. Charge and weight are those that `read_sparta` found, or else 0 and 1.
        name: The ID of a single gas.
        vibration_file: Gets the vibrational modes. Several discrete ones need it.
    """
    gas = _checked(gas, name)
    species = dict(zip(gas.names, gas, strict=True))
    modes = [mode for each in gas for mode in _modes_of(each) if mode is not None]
    variable = any(callable(mode.probability) for mode in modes)
    vibrations = {name: mode for name, each in species.items() if (mode := _modes_of(each)[1])}
    commands = _commands(vibrations, variable, vibration_file is not None)
    if modes and species_file is None:
        raise ValueError("The gas has internal modes, which go into a species file. Pass its path.")

    collisions = _collision_lines(gas, variable)
    if modes:
        collisions += ["# Run with:", *(f"#   {command}" for command in commands)]

    masses = ["# ID molwt mass rotdof rotrel vibdof vibrel vibtemp weight charge"]
    ladders = ["# ID N, then for each mode: temperature(K) vibrel degeneracy"]
    for name, each in species.items():
        columns = _species_columns(each)
        masses.append(_line(name, *(columns[column] for column in SPECIES_COLUMNS)))
        if name in vibrations and len(vibrations[name].temperature) > 1:  # SPARTA may refuse N = 1.
            ladders.append(_ladder_line(name, vibrations[name], columns["vibrational relaxation"]))

    files = [(collision_file, collisions), (species_file, masses), (vibration_file, ladders)]
    texts = [(path, "\n".join([*lines, ""]).encode()) for path, lines in files if path is not None]
    if len({Path(path).resolve() for path, _ in texts}) < len(texts):
        raise ValueError("Two of the files have the same path. Give each its own.")
    replace_files(texts)


def _checked(gas: Any, name: str | None) -> Mixture:
    if isinstance(gas, VSS) and name is not None:
        gas = Mixture({name: gas})
    if isinstance(gas, Kernel) and gas._built_in and gas._tables():
        raise ValueError(
            "The gas has a tabulated law, and SPARTA's files hold only VSS numbers. Fit a VSS to "
            "the table's viscosity, and write that."
        )
    if not isinstance(gas, Mixture):
        raise TypeError(f"gas must be a Mixture, or a VSS with name=, got {type(gas).__name__}.")
    for each, kernel in zip(gas.names, gas, strict=True):
        if not _ID.fullmatch(each) or to_number(each) is not None or each in _KEYWORDS:
            raise ValueError(
                f"SPARTA cannot read the species name {each!r}. Build the mixture from a dict, "
                "with names like N2+ or 3He: at most 15 ASCII letters, digits, '_', '+' or '-', "
                f"and none of {', '.join(_KEYWORDS)}."
            )
        for mode in filter(None, _modes_of(kernel)):
            if callable(mode.probability) and not isinstance(mode.probability, mode._form):
                raise ValueError(
                    f"The {type(mode).__name__.lower()} of {each} has a function as its "
                    "probability, which SPARTA's files cannot hold. Use a number or a "
                    f"{mode._form.__name__}."
                )
    for path, value, allowed in gas._numbers("gas"):
        allowed.check(path, value)
        if on_host(value).numel() != 1:
            raise ValueError(f"{path} has several values, and a file holds one. Pick a member.")
    return gas


def _modes_of(gas: VSS) -> tuple[Rotation | None, Vibration | None]:
    return getattr(gas, "rotation", None), getattr(gas, "vibration", None)


def _commands(vibrations: dict[str, Vibration], variable: bool, has_file: bool) -> list[str]:
    """What SPARTA must be told besides. It has one style of vibration for all species."""
    styles = {"discrete" if each.discrete else "smooth" for each in vibrations.values()}
    if len(styles) > 1:
        raise ValueError("SPARTA cannot mix discrete and smooth vibration. Give all one discrete=.")
    commands = [
        f"collide vss all <this file> relax {'variable' if variable else 'constant'}",
        f"collide_modify rotate smooth vibrate {styles.pop() if styles else 'no'}",
    ]
    several = False
    for name, vibration in vibrations.items():
        count = len(vibration.temperature)
        if count > _MOST_LADDERS:
            raise ValueError(f"{name} has {count} vibrational modes. SPARTA takes {_MOST_LADDERS}.")
        several |= count > 1 and vibration.discrete
        if several and not has_file:
            raise ValueError(
                f"{name} has {count} discrete vibrational modes. Pass vibration_file=."
            )
    if several:
        return ["species <species file> <IDs> vibfile <its file>", *commands, "fix modes vibmode"]
    return commands


def _collision_lines(gas: Mixture, variable: bool) -> list[str]:
    header = "# ID diameter(m) omega tref(K) alpha"
    lines = [f"{header} Zrotinf T*(K) C1 C2" if variable else header]
    # SPARTA takes a second ID like 4He for a diameter, unless that species is in use. The cross
    # lines come first, so that the first species' own line then replaces what was misread.
    mean_forms = [-1, -1, -1, -1] if variable else []
    for pair in itertools.combinations(gas.names, 2):
        if any(map(gas[pair]._has, PAIR_RANGES)):
            ids = " ".join(sorted(pair, key=lambda name: not name[0].isdigit()))
            lines.append(_line(ids, *gas.pair(*pair).values(), *mean_forms))
    for name in gas.names:
        forms = _forms(name, gas[name]) if variable else []
        lines.append(_line(name, *gas.pair(name, name).values(), *forms))
    return lines


def _ladder_line(name: str, vibration: Vibration, probability: Number) -> str:
    """A degenerate mode is repeated. That is the one form that all versions of SPARTA accept."""
    numbers: list[Number] = [len(vibration.temperature)]
    for temperature in vibration.temperature:
        numbers += [temperature, probability, 1]
    return _line(name, *numbers)


def _forms(name: str, gas: VSS) -> list[Number]:
    """Zrotinf, T*, C1 and C2. SPARTA's `relax variable` holds for every mode of every species."""
    numbers: list[Number] = []
    for mode in _modes_of(gas):
        probability: Any = None if mode is None else mode.probability
        if probability is None:
            numbers += [0.0, 0.0]
        elif isinstance(probability, Parker | MillikanWhite):
            numbers += [getattr(probability, number) for number in probability._ranges]
        elif isinstance(mode, Rotation) and probability > 0:
            numbers += [1 / on_host(probability), 0.0]  # Parker's form is then constant.
        else:
            raise ValueError(
                f"The {type(mode).__name__.lower()} of {name} has a constant probability, and "
                "another mode a variable one. SPARTA cannot mix them. Make all constant, or all "
                "Parker and MillikanWhite."
            )
    return numbers


def _species_columns(gas: VSS) -> dict[str, Number]:
    as_read = gas.__dict__.get("_sparta_columns", {})
    rotation, vibration = _modes_of(gas)

    def constant(mode: InternalMode | None, column: str) -> Number:
        probability: Any = 0.0 if mode is None else mode.probability
        return as_read.get(column, 0.0) if callable(probability) else probability

    return {
        "molecular weight": float(f"{on_host(gas.mass).item() / ATOMIC_MASS:.6g}"),
        "mass": gas.mass,
        "rotational dof": rotation.freedom if rotation else 0,
        "rotational relaxation": constant(rotation, "rotational relaxation"),
        "vibrational dof": vibration.freedom if vibration else 0,
        "vibrational relaxation": constant(vibration, "vibrational relaxation"),
        "vibrational temperature": vibration.temperature[0] if vibration else 0.0,
        "weight": as_read.get("weight", 1.0),
        "charge": as_read.get("charge", 0.0),
    }


def _line(ids: str, *numbers: Number) -> str:
    return " ".join([ids, *(repr(x if isinstance(x, int) else on_host(x).item()) for x in numbers)])
