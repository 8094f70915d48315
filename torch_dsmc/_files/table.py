"""Tables of numbers in text files: where the header is, how fields are separated, what they say."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .text import FilePath, shown, to_number

_SPACE = " "
_DELIMITERS = (",", ";", "\t", "|")
_SEARCHED_LINES = 10_000

# Between spaces: a quoted title, or a word with its unit in brackets.
_WORD = re.compile(r'"([^"]*)"|([^\s(\[]\S*\s+[(\[][^\s)\]]*[)\]](?!\S)|\S+)')
_NUMERIC = re.compile(r"[+\-\N{MINUS SIGN}]?[.,]?\d[\d.,]*([eEdD][+\-\N{MINUS SIGN}]?\d+)?")
# "1,234" and "1.234" are numbers under either decimal mark.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_Cell = tuple[str, str, str]  # where it is, its column's title, its text


@dataclass
class Table:
    path: FilePath
    lines: list[str]
    header: list[str]  # "column 0" and so on, if the file has none
    header_line: int  # counted from 1; 0 if there is none
    start: int  # how many lines come before the first row of numbers
    delimiter: str

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.header_line or self.start + 1}"

    def remarks(self) -> Iterator[tuple[int, list[str]]]:
        """The lines above the numbers that have a field for each column, such as one of units."""
        for number, line in enumerate(self.lines[: self.start], 1):
            text = re.sub(r"(?i)^[#% ]*(units?\s*[:=])?", "", line, count=1)
            for fields in (_split(text, self.delimiter), *_splits(text)):
                fields = fields if any(fields[len(self.header) :]) else fields[: len(self.header)]
                if number != self.header_line and len(fields) == len(self.header):
                    yield number, fields

    def read(self, columns: Sequence[int]) -> list[tuple[str, list[float]]]:
        """Each row's place in the file, and its numbers in those columns."""
        cells = []
        for where, fields in self._rows():
            # Between spaces, a missing field would shift the others.
            needed = len(self.header) if self.delimiter == _SPACE else max(columns) + 1
            if any(fields[len(self.header) :]) or len(fields) < needed:
                hint = {
                    ",": " With decimal commas, separate fields by semicolons.",
                    _SPACE: " Fill every field, and put titles with spaces in quotes.",
                }.get(self.delimiter, "")
                raise ValueError(
                    f"{where}: {len(fields)} fields, but the header has {len(self.header)}.{hint}"
                )
            cells.append([(where, self.header[column], fields[column]) for column in columns])
        if len(cells) < 2:
            raise ValueError(
                f"{self.path}: found {len(cells)} rows below the header, and a curve needs 2."
            )
        everything = [cell for row in cells for cell in row]
        marks = [
            _decimal_mark(each, everything, self.delimiter) for each in zip(*cells, strict=True)
        ]
        return [
            (row[0][0], [_number(*cell, mark) for cell, mark in zip(row, marks, strict=True)])
            for row in cells
        ]

    def _rows(self) -> Iterator[tuple[str, list[str]]]:
        """In SPARTA's log, each run's table ends at "Loop time", and the next repeats its end."""
        between_runs = repeats = False
        for number, fields in _records(self.path, self.lines, self.start, self.delimiter):
            first = next(filter(None, fields), "#")
            if fields == self.header:
                between_runs, repeats = False, between_runs
            elif fields[:2] == ["Loop", "time"]:
                between_runs = True
            elif not (between_runs or first.startswith(("#", "WARNING:"))):
                if not repeats:
                    yield f"{self.path}, line {number}", fields
                repeats = False


def find_by_titles(
    path: FilePath, lines: list[str], is_header: Callable[[list[str]], bool]
) -> Table | None:
    """The table under the first line that `is_header` accepts. That line may be a comment."""
    searched = [line.lstrip("#% ")[:10_000] for line in lines[:_SEARCHED_LINES]]
    for number, line in enumerate(searched, 1):
        for delimiter in _DELIMITERS:
            if delimiter in line and is_header(header := _split(line, delimiter)):
                return _table(path, lines, header, number, delimiter)
    # A sentence also has words between spaces. So here, numbers must follow, one for each title.
    found = None
    for number, line in enumerate(searched, 1):
        if found and number > found.start:
            break
        for header in (re.split(r"\s\s+", line.strip()), _split(line, _SPACE)):
            if is_header(header):
                table = _table(path, lines, header, number, _SPACE)
                row = _split(_line_at(lines, table.start), table.delimiter)
                if len(row) == len(header) and 2 * sum(map(_is_numeric, row)) >= len(row):
                    found = table
    return found


def find_by_numbers(path: FilePath, lines: list[str]) -> Table | None:
    """The table that begins with the first row of numbers, with or without a header."""
    for start, line in enumerate(lines[:_SEARCHED_LINES]):
        for delimiter in (";", "\t", "|", ",", _SPACE):
            row = _split(line, delimiter)
            count = sum(map(_is_numeric, row))
            if count >= 2 and 2 * count > sum(map(bool, row)) and not _is_comment(line):
                header = [f"column {place}" for place in range(len(row))]
                return Table(path, lines, header, 0, start, delimiter)
    return None


def _table(
    path: FilePath, lines: list[str], header: list[str], number: int, delimiter: str
) -> Table:
    start = number
    while start < len(lines) and (_is_comment(lines[start]) or _is_legend(lines[start])):
        start += 1
    row = _line_at(lines, start)
    if len(_split(row, delimiter)) < 2 or (delimiter == _SPACE and re.search(r"[;|]|,\s", row)):
        # numpy.savetxt writes the header as it is given, whatever separates the numbers.
        fitting = (each for each in (*_DELIMITERS, _SPACE) if len(_split(row, each)) == len(header))
        delimiter = next(fitting, delimiter)
    return Table(path, lines, header, number, start, delimiter)


def _line_at(lines: list[str], index: int) -> str:
    return lines[index] if index < len(lines) else ""


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t,;|"').startswith("#")


def _is_legend(line: str) -> bool:
    """No field begins with a number: the line holds units, a rule, or nothing."""
    return not re.search(r"(?<![^\s,;|\"])[+\-\N{MINUS SIGN}]?\.?\d(?!/)", line)


def _is_numeric(field: str) -> bool:
    return bool(_NUMERIC.fullmatch(field))


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:10_000]
    if delimiter == _SPACE:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _splits(line: str) -> list[list[str]]:
    return [*(_split(line, delimiter) for delimiter in (*_DELIMITERS, _SPACE)), line.split()]


def _records(
    path: FilePath, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    if delimiter == _SPACE:
        for number, line in enumerate(lines[start:], start + 1):
            yield number, _split(line.partition("#")[0], _SPACE)
        return
    # A quote in a comment must not swallow the rows below it.
    body = ("" if _is_comment(line) else line for line in lines[start:])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        for fields in reader:
            yield start + reader.line_num, [field.strip() for field in fields]
    except csv.Error as error:
        raise ValueError(f"{path}, line {start + reader.line_num}: {error}.") from None


def _decimal_mark(column: Sequence[_Cell], everything: Sequence[_Cell], delimiter: str) -> str:
    """From the first number that shows it: in the column, or else anywhere in the file."""
    doubtful = None
    for where, title, field in (*column, *everything):
        if _AMBIGUOUS.fullmatch(field):
            doubtful = doubtful or (where, title, field)
        elif marks := re.findall(r"[.,]", field):
            return marks[-1]
    if doubtful and (delimiter not in (",", _SPACE) or "," in doubtful[2]):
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
