"""Relaxation curves in text files, as programs and spreadsheets save them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import titles
from .blocks import Log
from .density import stated_density
from .layout import HeaderTest, find_table
from .table import Column, Table, check_column
from .text import FilePath

Columns = Column | Sequence[Column]


@dataclass(frozen=True)
class RelaxationCurve:
    """Temperatures against time, in float64.

    Attributes:
        time: In s, increasing, shape (rows,).
        temperature: In K, shape (rows, S, 3); or (rows, S, k) for k columns that were asked for.
        species: The S names; "" for columns without one.
        density: In 1/m³, if a remark says "Number density 1e20 m^-3", in that or another
            unit; else None.
    """

    time: Tensor
    temperature: Tensor
    species: tuple[str, ...]
    density: float | None


def read_curve(
    path: FilePath,
    *,
    time: Column | None = None,
    temperature: Columns | Mapping[str, Columns] | None = None,
    time_unit: str | float | None = None,
    block: str | int | None = None,
) -> RelaxationCurve:
    """Read a table with columns such as t_s, Ar_Tx_K, Ar_Ty_K, Ar_Tz_K, or those that you name.

    The order and letter case of columns are free, and other columns are ignored. So are lines
    above the header, empty rows and lines that begin with #. Fields are separated by commas,
    semicolons, tabs, bars or spaces, and numbers have a decimal point or a decimal comma.

    Args:
        path: A CSV file, a table from `numpy.savetxt`, or SPARTA's log.
        time: The column of the time: its title, or its place, counted from 0.
        temperature: One column or a list of them, such as ["T", "Trot", "Tvib"]. For a mixture,
            a dict of such lists by species.
        time_unit: Such as "ms", or a number of seconds: for a column of steps, the time step.
            By default, the unit in the title or in a row of units; else seconds.
        block: One run of SPARTA's log, counted from 0. By default, its runs are joined.
    """
    asked = _by_species(temperature)
    if time is not None:
        check_column("time", time)
    table = _find_table(path, time, asked, block)
    if asked is None:
        places = titles.find_temperatures(table)
    else:
        places = {name: [table.place(each) for each in asked[name]] for name in asked}
    columns = [place for each in places.values() for place in each]
    clock = titles.find_time(table, columns) if time is None else table.place(time)
    if clock in columns:
        raise ValueError(
            f"{table.where}: {table.header[clock]!r} is both the time and a temperature. Places "
            "count from 0."
        )
    units = titles.kelvin_per_unit(table, clock, columns)
    seconds = titles.seconds_per_unit(table, clock, columns, time_unit)

    if isinstance(table, Log) and titles.counts_steps(table.header[clock]):
        table.check_time_step()

    rows = table.read([clock, *columns])
    if len(rows) < 2:
        raise ValueError(f"{path}: found 1 row below the header, and a curve needs 2.")
    for k, (where, (now, *temperatures)) in enumerate(rows):
        if k and now <= rows[k - 1][1][0]:
            remedy = "Choose one run with block=." if isinstance(table, Log) else "Sort by time."
            raise ValueError(f"{where}: the time {now:g} is not after the row before. {remedy}")
        if min(temperatures) < 0:
            raise ValueError(f"{where}: a temperature is {min(temperatures):g}. Use kelvin.")
    values = torch.tensor([row for _, row in rows], dtype=torch.float64, device="cpu")
    kelvin = (values[:, 1:] * values.new_tensor(units)).unflatten(1, (len(places), -1))
    return RelaxationCurve(seconds * values[:, 0], kelvin, tuple(places), stated_density(table))


def _by_species(temperature: Any) -> dict[str, list[Column]] | None:
    if temperature is None:
        return None
    given = temperature if isinstance(temperature, Mapping) else {"": temperature}
    asked = {
        str(name): list(columns) if isinstance(columns, list | tuple | range) else [columns]
        for name, columns in given.items()
    }
    if len({len(columns) for columns in asked.values()}) != 1 or not all(asked.values()):
        raise ValueError(
            f"temperature must name one or more columns, and equally many for each species, got "
            f"{temperature!r}. Read the file once for each species if they differ."
        )
    for columns in asked.values():
        for column in columns:
            check_column("temperature", column)
    return asked


def _find_table(
    path: FilePath,
    time: Column | None,
    asked: dict[str, list[Column]] | None,
    block: str | int | None,
) -> Table:
    wanted = [column for columns in (asked or {}).values() for column in columns]
    wanted += [] if time is None else [time]
    named = {each.casefold() for each in wanted if isinstance(each, str)}

    def is_header(fields: list[str]) -> bool:
        return len(fields) > 1 and (bool(asked) or titles.has_temperature(fields))

    def is_whole_header(fields: list[str]) -> bool:
        return is_header(fields) and (time is not None or titles.has_time(fields))

    tests: list[HeaderTest] = [is_whole_header, is_header] if named or not asked else []
    table = find_table(path, wanted, tests, block)
    if table and (table.header_line or (asked and not named and time is not None)):
        return table
    with_titles = f" with {sorted(named)}" if named else ""
    raise ValueError(
        f"{path}: found no header{with_titles}. It needs a time and "
        "three temperatures, such as t_s,Ar_Tx_K,Ar_Ty_K,Ar_Tz_K, with a title for each column. "
        "Or say which columns are which, by title or by place: time=0, temperature=[1, 2, 3]."
    )
