"""The table of measured values that a flow's example takes from its command line."""

import argparse
from pathlib import Path

from common import column
from torch import Tensor

import torch_dsmc as td


def add_table_arguments(parser: argparse.ArgumentParser, x: str, y: str) -> None:
    parser.add_argument("table", nargs="?", type=Path, help="a text file (default: computed data)")
    parser.add_argument(
        "--columns",
        nargs="+",
        default=["0", "1"],
        help=f"titles or places of {x}, {y} and, if known, the standard error of {y} "
        "(default: 0 1, with errors from the scatter)",
    )


def read_table(parser: argparse.ArgumentParser, path: Path, columns: list[str]) -> Tensor:
    """Shape (2 or 3, rows). Bad input ends the program with a message."""
    try:
        if len(columns) not in (2, 3):
            raise ValueError(f"--columns takes two or three, got {' '.join(columns)}.")
        table = td.read_columns(path, [column(each) for each in columns])
        if (table[2:] <= 0).any():
            raise ValueError(f"{path}: errors must be above 0, got {table[2].min():g}.")
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    return table
