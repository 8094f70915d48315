"""The lines of SPARTA's species, collision and vibration files, as numbers by ID."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._kernels.vss import PAIR_RANGES
from .text import FilePath, read_lines, shown, to_number

ATOMIC_MASS = 1.66053906660e-27  # kg

SPECIES_COLUMNS = (
    "molecular weight",
    "mass",
    "rotational dof",
    "rotational relaxation",
    "vibrational dof",
    "vibrational relaxation",
    "vibrational temperature",
    "weight",
    "charge",
)
COLLISION_COLUMNS = tuple(PAIR_RANGES)
VARIABLE_COLUMNS = (*COLLISION_COLUMNS, "Zrotinf", "T*", "C1", "C2")

# Beyond these, a number is in another unit or in another column.
_HEAVIEST = 1e-15  # kg
_WIDEST = 1e-5  # m
_SOFTEST = 5  # alpha

_SWAPPED = "Are the files swapped? The species file comes first, then the collision file."


class Row(NamedTuple):
    where: str
    values: dict[str, float]


class Lines:
    """One file. SPARTA's files list many species, so only those that are used must be unique."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        self.fields: dict[tuple[str, ...], list[tuple[str, list[str]]]] = {}

    def add(self, ids: Sequence[str], where: str, fields: list[str]) -> None:
        self.fields.setdefault(tuple(sorted(set(ids))), []).append((where, fields))

    def row(self, ids: tuple[str, ...], columns: Sequence[str], hint: str = "") -> Row:
        if ids not in self.fields:
            raise self._missing(ids[0])
        first, *others = (_numbers(*line, columns, hint) for line in self.fields[ids])
        for other in others:
            if other.values != first.values:
                raise ValueError(
                    f"{other.where}: {' '.join(ids)} conflicts with its duplicate at "
                    f"{first.where}. Remove one of the two lines."
                )
        return first

    def _missing(self, name: str) -> ValueError:
        known = [ids[0] for ids in self.fields if len(ids) == 1][:200]
        by_case = {each.lower(): each for each in known}
        close = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.8)
        return ValueError(
            f"{self.path}: there is no line for the species {name!r}. The file has: "
            f"{', '.join(known) or 'no species at all'}."
            + (f" Did you mean {by_case[close[0]]!r}?" if close else "")
        )


def read_species(path: FilePath) -> Lines:
    lines = Lines(path)
    for where, (name, *fields) in _fields(path):
        weight = to_number(fields[0]) if fields else None
        hint = _SWAPPED if weight is not None and 0 < weight < _WIDEST else ""
        mass = _numbers(where, fields, SPECIES_COLUMNS, hint).values["mass"]
        if not 0 < mass < _HEAVIEST:
            problem = f"the mass is {mass:g}, and must be one molecule's, in kg."
            raise ValueError(f"{where}: {problem} {hint}".rstrip())
        lines.add([name], where, fields)
    return lines


def read_collisions(path: FilePath) -> Lines:
    lines = Lines(path)
    for where, fields in _fields(path):
        is_cross = len(fields) > 1 and _is_id(fields[1])
        count = 2 if is_cross else 1
        ids, fields = fields[:count], fields[count:]
        hint = f"{shown(ids[1])} was read as a second ID." if is_cross else ""
        diameter, omega, _, alpha = _numbers(where, fields, COLLISION_COLUMNS, hint).values.values()
        if diameter > _WIDEST:
            hint = _SWAPPED if 0 < omega < _HEAVIEST else "Is a column missing?"
            raise ValueError(f"{where}: the diameter is {diameter:g}, and must be in m. {hint}")
        if alpha > _SOFTEST and len(fields) > len(COLLISION_COLUMNS):
            raise ValueError(
                f"{where}: alpha is {alpha:g}, so a column seems to be missing before the "
                "optional ones. Add it; or, if that is alpha, remove the columns after it."
            )
        lines.add(ids, where, fields)
    return lines


def read_vibrations(path: FilePath) -> Lines:
    lines = Lines(path)
    for where, (name, *fields) in _fields(path):
        lines.add([name], where, fields)
    return lines


def _is_id(field: str) -> bool:
    """An isotope, such as 3He, begins as a number does."""
    is_isotope = re.fullmatch(r"\d+[A-Za-z][\w+-]*", field) and to_number(field) is None
    return bool(is_isotope) or field[0] not in "0123456789.,+-\N{MINUS SIGN}"


def _fields(path: FilePath) -> Iterator[tuple[str, list[str]]]:
    for number, line in enumerate(read_lines(path), 1):
        if fields := line.partition("#")[0].split():
            yield f"{path}, line {number}", fields


def _numbers(where: str, fields: list[str], columns: Sequence[str], hint: str = "") -> Row:
    values = []
    for column, field in zip(columns, fields, strict=False):
        value = to_number(field)
        if value is None:
            cause = "Use a decimal point, and no commas." if "," in field else "Write a number."
            raise ValueError(f"{where}: {column} is {shown(field)}. {cause}")
        values.append(value)
    if len(values) < len(columns):
        raise ValueError(
            f"{where}: found {len(values)} of {len(columns)} columns after the ID. Separated by "
            f"white space, they are: {', '.join(columns)}. {hint}".rstrip()
        )
    return Row(where, dict(zip(columns, values, strict=True)))
