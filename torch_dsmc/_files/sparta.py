"""SPARTA's species and collision parameter files."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .._kernels.vss import PAIR_RANGES, VSS, Mixture
from .._support.physical import on_host
from .._support.warnings import InternalEnergyWarning
from .text import FilePath, read_lines, shown, to_number

_SPECIES_COLUMNS = (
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
_ATOMIC_MASS = 1.66053906660e-27  # kg

# Beyond these, a number is in another unit or in another column.
_HEAVIEST = 1e-15  # kg
_WIDEST = 1e-5  # m
_SOFTEST = 5  # alpha

_SWAPPED = "Are the files swapped? The species file comes first, then the collision file."


class _Row(NamedTuple):
    where: str
    values: tuple[float, ...]


def read_sparta(
    species_file: FilePath, collision_file: FilePath, names: str | Sequence[str]
) -> Mixture:
    """The named species as a `Mixture`, in the order of `names`.

    Args:
        species_file: Its third column, the mass in kg, is the one used.
        collision_file: A .vss, .vhs or .hs file, with or without cross-species lines.
        names: One ID or several. With one, `dsmc` needs no `species=`.
    """
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not wanted or not all(isinstance(n, str) for n in wanted) or len(set(wanted)) < len(wanted):
        raise ValueError(f"names must list one or more different species IDs, got {names!r}.")
    species, collisions = _read_species(species_file), _read_collisions(collision_file)

    gases = {}
    for name in wanted:
        row = _look_up(species, name, species_file)
        _, mass, rotational, _, vibrational, *_ = row.values
        if rotational or vibrational:
            warnings.warn(
                f"{row.where}: {name} has rotational or vibrational modes, but torch_dsmc "
                "simulates translation only. It will behave as a monatomic gas.",
                InternalEnergyWarning,
                stacklevel=2,
            )
        gases[name] = VSS(mass, **_pair_numbers(_look_up(collisions, name, collision_file), False))
    cross = {}
    for ids, row in collisions.items():
        if len(ids) == 2 and set(ids) <= gases.keys():
            cross[ids] = _pair_numbers(row, True)
    _refuse_misspelt_pairs(collisions, wanted)
    return Mixture(gases, cross)  # type: ignore[arg-type]


def write_sparta(
    gas: Mixture | VSS,
    collision_file: FilePath,
    species_file: FilePath | None = None,
    name: str | None = None,
) -> None:
    """Write a gas's current numbers, in the format that SPARTA and `read_sparta` read.

    Args:
        gas: A `Mixture`, or a `VSS` together with its `name`.
        collision_file: Gets a line for each species, and for each pair with numbers of its own.
        species_file: If given, gets the masses, as those of neutral monatomic species.
        name: The ID of a single `VSS`.
    """
    if isinstance(gas, VSS) and name is not None:
        gas = Mixture({name: gas})
    if not isinstance(gas, Mixture):
        raise TypeError(f"gas must be a Mixture, or a VSS with name=, got {type(gas).__name__}.")
    for each in gas.names:
        if each.split() != [each] or "#" in each or each[0] in "0123456789.+-":
            raise ValueError(
                f"SPARTA cannot read the species name {each!r}. Build the mixture from a dict, "
                "with names that begin with a letter and have no spaces or '#'."
            )
    for path, value, allowed in gas._numbers("gas"):
        allowed.check(path, value)
        if on_host(value).numel() != 1:
            raise ValueError(f"{path} has several values, and a file holds one. Pick a member.")

    lines = ["# ID diameter(m) omega tref(K) alpha"]
    pairs = [(s, t) for k, s in enumerate(gas.names) for t in gas.names[k + 1 :]]
    own = [pair for pair in pairs if any(hasattr(gas[pair], number) for number in PAIR_RANGES)]
    for ids in [*zip(gas.names), *own]:
        numbers = (on_host(value).item() for value in gas.pair(ids[0], ids[-1]).values())
        lines.append(" ".join([*ids, *map(repr, numbers)]))
    Path(collision_file).write_text("\n".join(lines) + "\n", encoding="utf-8")
    if species_file is not None:
        lines = ["# ID molwt mass rotdof rotrel vibdof vibrel vibtemp weight charge"]
        for each, mass in zip(gas.names, gas.mass.flatten().tolist(), strict=True):
            lines.append(f"{each} {mass / _ATOMIC_MASS:.6g} {mass!r} 0 0.0 0 0.0 0.0 1.0 0.0")
        Path(species_file).write_text("\n".join(lines) + "\n", encoding="utf-8")


_Table = dict[tuple[str, ...], _Row]


def _fields(path: FilePath) -> Iterator[tuple[str, list[str]]]:
    for number, line in enumerate(read_lines(path), 1):
        if fields := line.partition("#")[0].split():
            where = f"{path}, line {number}"
            if "\ufffd" in fields[0]:
                raise ValueError(f"{where}: the ID {shown(fields[0])} is not UTF-8. Save it so.")
            yield where, fields


def _numbers(where: str, fields: list[str], columns: Sequence[str], hint: str = "") -> _Row:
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
    return _Row(where, tuple(values))


def _add(table: _Table, ids: tuple[str, ...], row: _Row) -> None:
    if table.setdefault(ids, row).values != row.values:
        raise ValueError(
            f"{row.where}: {' '.join(ids)} conflicts with its duplicate at {table[ids].where}. "
            "Remove one of the two lines."
        )


def _read_species(path: FilePath) -> _Table:
    table: _Table = {}
    for where, (name, *fields) in _fields(path):
        weight = to_number(fields[0]) if fields else None
        hint = _SWAPPED if weight is not None and 0 < weight < _WIDEST else ""
        row = _numbers(where, fields, _SPECIES_COLUMNS, hint)
        if not 0 < row.values[1] < _HEAVIEST:
            problem = f"the mass is {row.values[1]:g}, and must be one molecule's, in kg."
            raise ValueError(f"{where}: {problem} {hint}".rstrip())
        _add(table, (name,), row)
    return table


def _read_collisions(path: FilePath) -> _Table:
    table: _Table = {}
    for where, fields in _fields(path):
        is_cross = len(fields) > 1 and fields[1][0] not in "0123456789.,+-\N{MINUS SIGN}"
        ids = tuple(sorted(set(fields[: 1 + is_cross])))
        hint = f"{shown(fields[1])} was read as a second ID." if is_cross else ""
        row = _numbers(where, fields[1 + is_cross :], list(PAIR_RANGES), hint)
        if row.values[0] > _WIDEST:
            hint = _SWAPPED if 0 < row.values[1] < _HEAVIEST else "Is a column missing?"
            raise ValueError(
                f"{where}: the diameter is {row.values[0]:g}, and must be in m. {hint}"
            )
        if row.values[3] > _SOFTEST and len(fields) > 5 + is_cross:
            raise ValueError(
                f"{where}: alpha is {row.values[3]:g}, so a column seems to be missing before the "
                "optional ones. Add it; or, if that is alpha, remove the columns after it."
            )
        _add(table, ids, row)
    return table


def _pair_numbers(row: _Row, is_cross: bool) -> dict[str, float]:
    """In a cross-species line, a negative value asks for the mean."""
    numbers = dict(zip(PAIR_RANGES, row.values, strict=True))
    numbers = {name: value for name, value in numbers.items() if value >= 0 or not is_cross}
    for name, value in numbers.items():
        PAIR_RANGES[name].check(f"{row.where}: {name}", value)
    return numbers


def _look_up(table: _Table, name: str, path: FilePath) -> _Row:
    if (name,) in table:
        return table[name,]
    known = [ids[0] for ids in table if len(ids) == 1][:200]
    by_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.8)
    raise ValueError(
        f"{path}: there is no line for the species {name!r}. The file has: "
        f"{', '.join(known) or 'no species at all'}."
        + (f" Did you mean {by_case[close[0]]!r}?" if close else "")
    )


def _refuse_misspelt_pairs(collisions: _Table, wanted: list[str]) -> None:
    """SPARTA would skip "he Ar" and use the means, which the writer cannot have meant."""
    folded = {name.lower() for name in wanted}
    for ids, row in collisions.items():
        strangers = [name for name in ids if name not in wanted and (name,) not in collisions]
        if strangers and all(name.lower() in folded for name in ids):
            raise ValueError(
                f"{row.where}: {strangers[0]!r} differs from a species only in letter case. "
                f"Spell it as in: {', '.join(wanted)}."
            )
