"""A table of numbers in a text file, once its header, rows and delimiter are known."""

import csv
import numbers
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from . import fields
from .fields import COMMA_AND_SPACE, DELIMITERS, SPACE, Cell
from .text import FilePath

Column = str | int

_HINTS = {
    ",": " With decimal commas, separate fields by semicolons.",
    SPACE: " Fill every field, and put titles with spaces in quotes.",
}


@dataclass
class Table:
    path: FilePath
    lines: list[str]  # of the whole file
    header: list[str]  # "column 0" and so on, if the file has none
    header_line: int  # counted from 1; 0 if there is none
    start: int  # the rows are lines[start:end]
    delimiter: str
    end: int | None = None
    name: str = ""  # if it is one of several in the file

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.header_line or self.start + 1}"

    @property
    def listing(self) -> str:
        return f"The file has: {', '.join(self.header[:40])}."

    def place(self, column: Column) -> int:
        """Of a column that the user names."""
        header = self.header
        if isinstance(column, str):
            alike = [k for k, title in enumerate(header) if title.casefold() == column.casefold()]
            found = [k for k in alike if header[k] == column] or alike
        else:
            found = [column % len(header)] if -len(header) <= column < len(header) else []
        if len(found) != 1:
            raise ValueError(
                f"{self.where}: {len(found) or 'no'} columns are {column!r}. {self.listing} Name "
                "one by its title, or by its place, counted from 0."
            )
        return found[0]

    def remarks(self) -> Iterator[tuple[int, list[str]]]:
        """The lines above the numbers that have a field for each column, such as one of units."""
        width = len(self.header)
        for number, line in enumerate(self.lines[: self.start], 1):
            text = re.sub(r"(?i)^[#% ]*(units?\s*[:=])?", "", line, count=1)
            splits = [fields.split(text, each) for each in (self.delimiter, *DELIMITERS, SPACE)]
            for row in (*splits, text.split()):
                if number != self.header_line and len(row) >= width and not any(row[width:]):
                    yield number, row[:width]

    def read(self, columns: Sequence[int]) -> list[tuple[str, list[float]]]:
        """Each row's place in the file, and its numbers in those columns."""
        rows = self.cells(columns)
        if not rows:
            raise ValueError(f"{self.where}: found 0 rows below the header. Check the file.")
        values = fields.to_numbers(rows, self.delimiter)
        return [(row[0].where, each) for row, each in zip(rows, values, strict=True)]

    def cells(self, columns: Sequence[int]) -> list[list[Cell]]:
        width, rows = len(self.header), []
        # Between spaces, a missing field would shift the others.
        needed = width if self.delimiter == SPACE else max(columns) + 1
        for number, row in self._records():
            if not any(row):
                continue
            where = f"{self.path}, line {number}"
            if any(row[width:]) or len(row) < needed:
                hint = _HINTS.get(self.delimiter, "")
                raise ValueError(f"{where}: {len(row)} fields, but the header has {width}.{hint}")
            if row != self.header:
                rows.append([Cell(where, self.header[column], row[column]) for column in columns])
        return rows

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the fields of each line."""
        # Comments go first, since a quote in one would swallow the rows below it.
        body = ("" if is_skipped(line) else line for line in self.lines[self.start : self.end])
        if self.delimiter in (SPACE, COMMA_AND_SPACE):
            rows = (fields.split_row(line, self.delimiter) for line in body)
            yield from enumerate(rows, self.start + 1)
            return
        reader = csv.reader(body, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                yield self.start + reader.line_num, [field.strip() for field in row]
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {self.start + reader.line_num}: {error}."
            ) from None


def is_skipped(line: str) -> bool:
    """Whether the line may stand between rows."""
    is_empty = not line.strip(' \t,;|"')
    return (
        is_empty or line.startswith("WARNING:") or fields.is_comment(line) or fields.is_rule(line)
    )


def check_column(name: str, column: object) -> None:
    if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
        raise TypeError(f"{name} must name a column by its title or its place, got {column!r}.")
