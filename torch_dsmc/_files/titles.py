"""What the columns of a relaxation curve hold, going by their titles and units."""

import re
from collections.abc import Iterator

from .._support.checks import POSITIVE
from .table import Table
from .text import to_number

_TIME = re.compile(r"(?!t_[xyz](?![a-z]))(t|time)(?:[\s_/(\[]+(?:in\s+)?(\w+)[)\]]?)?", re.I)
_TEMPERATURE = re.compile(r"(?:(\S+)[\s_]+)?t_?([xyz])(?:[\s_/(\[]+(°?\w+)[)\]]?)?", re.I)
_STEPS = re.compile(r"(time[\s_]?)?steps?|iter(ation)?s?", re.I)
_ERROR = re.compile(r"(.*_)?(err(or)?|std(err|dev)?|sd|sem|sigma|delta|unc(ertainty)?|var)", re.I)
_BRACKETED = re.compile(r"[(\[]\s*([^\d\s)\]][^)\]]*?)\s*[)\]]$")
_TIME_REMARK = re.compile(r"\b(?:t|times?)\s+(?:(?:is\s+|are\s+)?in|units?\s*[:=])\s*(\w+)", re.I)

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SPELT = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12, "femto": 1e-15}
_SECONDS = {
    **{prefix + unit: size for prefix, size in _PREFIXES.items() for unit in ("s", "sec")},
    **{prefix + unit: size for prefix, size in _SPELT.items() for unit in ("second", "seconds")},
}
_OTHER_TIMES = {"min", "minutes", "h", "hr", "hours", "step", "steps"}
_KELVIN = {prefix + "k": size for prefix, size in _PREFIXES.items()}
_KELVIN |= {"°k": 1.0, "kelvin": 1.0, "kk": 1e3}
_NOT_KELVIN = {"c", "°c", "degc", "celsius", "f", "°f", "degf", "°r", "ev", "kev", "mev", "MK"}
_TEMPERATURES = _KELVIN.keys() | _NOT_KELVIN


def has_time(fields: list[str]) -> bool:
    return any(map(_TIME.fullmatch, fields))


def has_temperature(fields: list[str]) -> bool:
    return any(map(_TEMPERATURE.fullmatch, fields))


def has_units(fields: list[str]) -> bool:
    return any(_bare(field) in _TEMPERATURES | _SECONDS.keys() for field in fields)


def counts_steps(title: str) -> bool:
    return bool(_STEPS.fullmatch(title))


def find_temperatures(table: Table) -> dict[str, list[int]]:
    """The places of Tx, Ty and Tz, by species."""
    places: dict[tuple[str, str], int] = {}
    doubtful: dict[tuple[str, str], str] = {}
    names: dict[str, str] = {}
    for column, title in enumerate(table.header):
        match = _TEMPERATURE.fullmatch(title)
        name, axis, unit = match.groups("") if match else ("", "", "")
        if not match or _ERROR.fullmatch(name) or _ERROR.fullmatch(unit):
            continue
        key, is_kelvin = (name.lower(), axis.lower()), not unit or _folded(unit) in _KELVIN
        if is_kelvin or _folded(unit) in _NOT_KELVIN:
            names.setdefault(name.lower(), name)
        if not is_kelvin:
            doubtful[key] = title
        elif places.setdefault(key, column) != column:
            raise _repeated(table, column, places[key], "temperature")
    for name in names or [""]:
        for axis in "xyz":
            if (name, axis) not in places:
                title = f"{names.get(name, '')}_T{axis}_K".lstrip("_")
                problem = f"the column {title} is missing. {table.listing} Add it"
                if (name, axis) in doubtful:
                    problem = f"{doubtful[name, axis]!r} is not in kelvin. Convert it to K"
                raise ValueError(f"{table.where}: {problem}, or name columns with temperature=.")
    return {names[name]: [places[name, axis] for axis in "xyz"] for name in names}


def find_time(table: Table, temperatures: list[int]) -> int:
    """The place of the time. A title that begins with a capital T may well be a temperature's."""
    ranked, unknown = [], ""
    for column, title in enumerate(table.header):
        if (match := _TIME.fullmatch(title)) and column not in temperatures:
            word, unit = match[1], (match[2] or "").casefold()
            if unit and unit not in _SECONDS:
                if word != "T" and unit not in _KELVIN and not counts_steps(title):
                    unknown = f" {title!r} has an unknown unit."
            elif len(word) > 1 or _runs_like_time(table, column, temperatures):
                ranked.append((word == "T", len(word) == 1 and not unit, column))
    ranked.sort()
    if len(ranked) > 1 and ranked[0][:2] == ranked[1][:2]:
        raise _repeated(table, ranked[1][2], ranked[0][2], "time")
    if not ranked:
        raise ValueError(
            f"{table.where}:{unknown} The column t_s is missing. {table.listing} Name the time's "
            "column with time=, and give time_unit= in seconds: for steps, the time step."
        )
    return ranked[0][2]


def _runs_like_time(table: Table, column: int, temperatures: list[int]) -> bool:
    if column == 0 and table.header[0][0] == "t":
        return True
    rows = [row for _, row in table.read([column, *temperatures])]
    if all(0.99 * min(others) <= value <= 1.01 * max(others) for value, *others in rows):
        return False  # It is their mean.
    return table.header[column] != "T" or column == 0 or rows[0][0] == 0


def kelvin_per_unit(table: Table, clock: int, temperatures: list[int]) -> list[float]:
    rows, sizes = list(_unit_rows(table, clock, temperatures)), []
    for column in temperatures:
        title = table.header[column]
        own = _unit_in(title, _TEMPERATURES)  # Other brackets hold a label, as in "T (rot)".
        stated = [(table.where, own)] if own in _TEMPERATURES else []
        stated += [(where, row[column]) for where, row in rows if row[column]]
        for where, unit in stated:
            if unit not in _KELVIN:
                raise ValueError(f"{where}: {title!r} is not in kelvin. Convert it to K.")
            if _KELVIN[unit] != _KELVIN[stated[0][1]]:
                raise ValueError(
                    f"{where}: {title!r} has another unit at {stated[0][0]}. Keep one."
                )
        sizes.append(_KELVIN[stated[0][1]] if stated else 1.0)
    return sizes


def seconds_per_unit(
    table: Table, clock: int, temperatures: list[int], time_unit: str | float | None
) -> float:
    if isinstance(time_unit, str):
        if time_unit.casefold() not in _SECONDS:
            raise ValueError(f"time_unit must be s, ms, us, ns, ps or a number, got {time_unit!r}.")
        return _SECONDS[time_unit.casefold()]
    if time_unit is not None:
        POSITIVE.check("time_unit", time_unit)
        return float(time_unit)

    title, known = table.header[clock], _SECONDS.keys() | _OTHER_TIMES
    stated = [(table.where, "steps" if counts_steps(title) else _unit_in(title, known))]
    stated += [(where, row[clock]) for where, row in _unit_rows(table, clock, temperatures)]
    if not any(unit for _, unit in stated):
        for number, line in enumerate(table.lines[: table.start], 1):
            units_named = [unit.casefold() for unit in _TIME_REMARK.findall(line)]
            stated += [(f"{table.path}, line {number}", u) for u in units_named if u in known]
    stated = [(where, unit) for where, unit in stated if unit]
    for where, unit in stated:
        if unit not in _SECONDS:
            raise ValueError(
                f"{where}: {title!r} has an unknown unit, {unit}. Pass its length in seconds as "
                "time_unit=: for steps, the time step."
            )
        if _SECONDS[unit] != _SECONDS[stated[0][1]]:
            raise ValueError(
                f"{where}: {title!r} is in {unit} here, but in {stated[0][1]} at {stated[0][0]}. "
                "Remove one, or pass time_unit=."
            )
    return _SECONDS[stated[0][1]] if stated else 1.0


def _unit_rows(table: Table, clock: int, kelvin: list[int]) -> Iterator[tuple[str, list[str]]]:
    for number, fields in table.remarks():
        row = [_bare(field) for field in fields]
        if row[clock] in _SECONDS or all(row[k] in _TEMPERATURES for k in kelvin):
            yield f"{table.path}, line {number}", row


def _folded(unit: str) -> str:
    """Letter case is free, but a megakelvin is not a millikelvin."""
    return unit if unit == "MK" else unit.casefold()


def _bare(field: str) -> str:
    """A unit without brackets. A dash or a 1 says that there is none."""
    unit = _folded(field.strip("#%()[] -"))
    return "" if to_number(unit) == 1 else unit


def _unit_in(title: str, known: set[str]) -> str:
    if bracketed := _BRACKETED.search(title):
        return _folded(bracketed[1])
    *before, last = map(_folded, re.split(r"[\s_/]", title))
    return last if before and last in known else ""


def _repeated(table: Table, column: int, earlier: int, argument: str) -> ValueError:
    return ValueError(
        f"{table.where}: {table.header[column]!r} repeats {table.header[earlier]!r}. Keep one, or "
        f"choose with {argument}=."
    )
