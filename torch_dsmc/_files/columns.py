"""Columns of numbers from a text file, such as a measured profile."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .layout import find_table
from .table import Column, check_column
from .text import FilePath


def read_columns(
    path: FilePath, columns: Sequence[Column], *, block: str | int | None = None
) -> Tensor:
    """Read columns of a table, in any layout that `read_curve` takes, and with no header too.

    Returns float64, shape (columns, rows), so that `x, y = read_columns(path, ["x", "y"])`. The
    numbers stay in the file's order and units.

    Args:
        path: Fields are separated by commas, semicolons, tabs, bars or spaces; # begins a comment.
        columns: Each by its title, or by its place, counted from 0.
        block: Which table, in a file of several: a snapshot of SPARTA's dump, a process of an LXCat
            download, or a run of SPARTA's log. Give its place, or words of its name, such as
            "timestep 500" or "elastic". By default, the runs of a log are joined.
    """
    if isinstance(columns, str) or not isinstance(columns, Sequence) or not columns:
        raise TypeError(f"columns must list titles or places, got {columns!r}. Use [0, 1] or so.")
    for column in columns:
        check_column("Each of columns", column)
    table = find_table(path, columns, [], block)
    if table is None:
        raise ValueError(f"{path}: found no row of numbers. Check the file.")
    rows = table.read([table.place(column) for column in columns])
    return torch.tensor([row for _, row in rows], dtype=torch.float64, device="cpu").T
