"""Relaxation curves in CSV files, as programs and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .text import FilePath, read_lines, shown, to_number

_TIME = re.compile(r"(?!t_[xyz](?![a-z]))(?:t|time)(?:[\s_/(\[]+(\w+)[)\]]?)?", re.IGNORECASE)
_TEMPERATURE = re.compile(r"(?:(\S+)[\s_]+)?t_?([xyz])(?:[\s_/(\[]+(°?\w+)[)\]]?)?", re.IGNORECASE)
_DENSITY = re.compile(r"number\s+density[\s:=]+(\d[\d.,]*(?:e[+-]?\d+)?)\s*m\^?-3", re.IGNORECASE)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}

# "1,234" and "1.234" are numbers under either decimal mark.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_Cell = tuple[str, str, str]  # where it is, its column's title, its text


@dataclass(frozen=True)
class RelaxationCurve:
    """Temperatures against time, in float64.

    Attributes:
        time: In s, increasing, shape (rows,).
        temperature: In K, shape (rows, S, 3).
        species: The S names in the header; "" for columns without one.
        density: In 1/m³, if a line above the header says "Number density ... m^-3"; else None.
    """

    time: Tensor
    temperature: Tensor
    species: tuple[str, ...]
    density: float | None


def read_curve(path: FilePath) -> RelaxationCurve:
    """Read a CSV file with columns such as t_s, Ar_Tx_K, Ar_Ty_K, Ar_Tz_K.

    The order and letter case of columns are free, and other columns are ignored. So are lines
    above the header, empty rows and lines that begin with #. Fields are separated by commas,
    semicolons, tabs or bars, and numbers have a decimal point or a decimal comma.
    """
    lines = read_lines(path)
    start, delimiter, header = _find_header(path, lines)
    seconds, species, columns = _columns(f"{path}, line {start}", header)

    cells = []
    for number, fields in _rows(path, lines[start:], delimiter, start):
        where = f"{path}, line {number}"
        if not any(fields) or next(filter(None, fields)).startswith("#") or fields == header:
            continue
        if any(fields[len(header) :]) or len(fields) <= max(columns):
            hint = " With decimal commas, separate fields by semicolons." * (delimiter == ",")
            raise ValueError(
                f"{where}: {len(fields)} fields, but the header has {len(header)}.{hint}"
            )
        cells.append([(where, header[column], fields[column]) for column in columns])
    if len(cells) < 2:
        raise ValueError(f"{path}: found {len(cells)} rows below the header, and a curve needs 2.")

    everything = [cell for row in cells for cell in row]
    marks = [_decimal_mark(column, everything, delimiter) for column in zip(*cells, strict=True)]
    rows = [[_number(*cell, mark) for cell, mark in zip(row, marks, strict=True)] for row in cells]
    for k, (time, *temperatures) in enumerate(rows):
        where = cells[k][0][0]
        if k and time <= rows[k - 1][0]:
            raise ValueError(
                f"{where}: the time {time:g} is not after the row before. Sort by time."
            )
        if min(temperatures) < 0:
            raise ValueError(f"{where}: a temperature is {min(temperatures):g}. Use kelvin.")
    table = torch.tensor(rows, dtype=torch.float64, device="cpu")
    stated = _DENSITY.search(" ".join(lines[: start - 1]))
    density = to_number(stated[1].replace(",", ".")) if stated else None
    return RelaxationCurve(
        seconds * table[:, 0], table[:, 1:].unflatten(1, (-1, 3)), species, density
    )


def _rows(
    path: FilePath, lines: list[str], delimiter: str, skipped: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for fields in reader:
            yield skipped + reader.line_num, [field.strip() for field in fields]
    except csv.Error as error:
        raise ValueError(f"{path}, line {skipped + reader.line_num}: {error}.") from None


def _find_header(path: FilePath, lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:1000], 1):
        for delimiter in ",;\t|":
            for _, fields in _rows(path, [line.lstrip("# ")[:10_000]], delimiter, number - 1):
                if any(map(_TIME.fullmatch, fields)) and any(map(_TEMPERATURE.fullmatch, fields)):
                    return number, delimiter, fields
    raise ValueError(
        f"{path}: found no header. It needs a time and three temperatures, such as "
        "t_s,Ar_Tx_K,Ar_Ty_K,Ar_Tz_K, separated by commas, semicolons or tabs."
    )


def _columns(where: str, header: list[str]) -> tuple[float, tuple[str, ...], list[int]]:
    """Seconds in the unit of time, the species, and the places of time and each temperature."""
    places: dict[tuple[str, str], int] = {}
    names: dict[str, str] = {}
    for place, title in enumerate(header):
        if time := _TIME.fullmatch(title):
            unit, key = (time[1] or "s").casefold(), ("", "time")
            if unit == "k":  # the mean temperature T_K
                continue
            if unit not in _SECONDS:
                raise ValueError(f"{where}: {title!r} has an unknown unit. Use s, ms, us or ns.")
            seconds = _SECONDS[unit]
        elif temperature := _TEMPERATURE.fullmatch(title):
            name, axis, unit = temperature.groups("")
            if unit.lower() not in ("", "k"):
                raise ValueError(f"{where}: {title!r} is not in kelvin. Convert it to K.")
            names.setdefault(name.lower(), name)
            key = name.lower(), axis.lower()
        else:
            continue
        if places.setdefault(key, place) != place:
            raise ValueError(f"{where}: {title!r} repeats {header[places[key]]!r}. Keep one.")
    wanted = [("", "time"), *((name, axis) for name in names for axis in "xyz")]
    for name, axis in wanted:
        if (name, axis) not in places:
            column = "t_s" if axis == "time" else f"{names[name]}_T{axis}_K".lstrip("_")
            raise ValueError(f"{where}: the column {column} is missing. Add it.")
    return seconds, tuple(names.values()), [places[key] for key in wanted]


def _decimal_mark(column: Sequence[_Cell], everything: Sequence[_Cell], delimiter: str) -> str:
    """From the first number that shows it: in the column, or else anywhere in the file."""
    doubtful = None
    for where, title, field in (*column, *everything):
        if _AMBIGUOUS.fullmatch(field):
            doubtful = doubtful or (where, title, field)
        elif marks := re.findall(r"[.,]", field):
            return marks[-1]
    if doubtful and (delimiter != "," or "," in doubtful[2]):
        raise ValueError(
            "{}: {} is {!r}, which could be a decimal or a thousands separator. Save the numbers "
            "with two or four decimals.".format(*doubtful)
        )
    return "."


def _number(where: str, title: str, field: str, mark: str) -> float:
    groups = "[{}' \u00a0\u202f\u2019]".format("," if mark == "." else ".")
    plain = field
    if re.fullmatch(rf"[1-9]\d{{0,2}}({groups}\d{{3}})+([{mark}]\d*)?", field):
        plain = re.sub(groups, "", field)
    value = None if mark == "," and "." in plain else to_number(plain.replace(mark, "."))
    if value is None:
        raise ValueError(
            f"{where}: {title} is {shown(field)}. Write a number, with the column's decimal mark "
            f"{mark!r}, or remove the row."
        )
    return value
