"""Columns of numbers from a text file, such as a measured profile."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import titles
from .table import Table, find_by_numbers, find_by_titles
from .text import FilePath, read_lines, to_number
from .titles import Column


def read_columns(path: FilePath, columns: Sequence[Column]) -> Tensor:
    """Read columns of a table, in any layout that `read_curve` takes, and with no header too.

    Returns float64, shape (columns, rows), so that `x, y = read_columns(path, ["x", "y"])`. The
    numbers stay in the file's order and units.

    Args:
        path: Fields are separated by commas, semicolons, tabs, bars or spaces; # begins a comment.
        columns: Each by its title, or by its place, counted from 0.
    """
    if isinstance(columns, str) or not isinstance(columns, Sequence) or not columns:
        raise TypeError(f"columns must list titles or places, got {columns!r}. Use [0, 1] or so.")
    for column in columns:
        titles.check_column("Each of columns", column)
    lines = read_lines(path)
    named = {column.casefold() for column in columns if isinstance(column, str)}

    def is_header(fields: list[str]) -> bool:
        return len(fields) > 1 and named <= {field.casefold() for field in fields}

    table = find_by_titles(path, lines, is_header) if named else None
    if table is None:
        table = find_by_numbers(path, lines)
        if table is None:
            raise ValueError(f"{path}: found no row of two or more numbers. Check the file.")
        _include_faulty_rows(table)
        titles.adopt_header(table)
    rows = table.read([titles.place(table, column) for column in columns])
    return torch.tensor([row for _, row in rows], dtype=torch.float64, device="cpu").T


def _include_faulty_rows(table: Table) -> None:
    """First rows with a gap would pass for remarks, and be left out in silence."""
    for number, fields in reversed(list(table.remarks())):
        filled = [field for field in fields if field.casefold() not in ("", "nan", "-")]
        is_comment = table.lines[number - 1].lstrip().startswith(("#", "%"))
        begins_with_number = bool(filled) and to_number(filled[0]) is not None
        if number == table.start and not is_comment and begins_with_number:
            table.start -= 1
