"""Find the table in a text file: its header, its first row, and what separates its fields."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from . import blocks, fields, titles
from .fields import COMMA_AND_SPACE, DELIMITERS, SPACE, is_number, is_value, is_word
from .table import Column, Table, is_skipped
from .text import MAX_TABLE_BYTES, FilePath, read_lines

HeaderTest = Callable[[list[str]], bool]

_SEARCHED_LINES = 10_000

# A field such as "about 0.1" is a faulty number, and no title.
_FAULTY_NUMBER = re.compile(r"\d[^\w\s/]\d|^\W*\d+\W*$")

# Commas come last, because the others may stand between numbers with decimal commas.
_BY_PREFERENCE = (";", "\t", "|", COMMA_AND_SPACE, SPACE, ",")


def find_table(
    path: FilePath, columns: Sequence[Column], tests: Sequence[HeaderTest], block: str | int | None
) -> Table | None:
    """The table with the titles among `columns`, and a header that passes the earliest of `tests`.

    If there is none, it is the one that the file's numbers suggest.
    """
    lines = read_lines(path, MAX_TABLE_BYTES)
    named = {column.casefold() for column in columns if isinstance(column, str)}

    def has_named(header: list[str]) -> bool:
        return named <= {title.casefold() for title in header}

    def with_named(test: HeaderTest) -> HeaderTest:
        return lambda header: has_named(header) and test(header)

    tests = [with_named(test) for test in tests] or ([has_named] if named else [])
    if table := blocks.find(path, lines, block, tests):
        return table
    places = [column for column in columns if not isinstance(column, str)]
    searched = _SEARCHED_LINES
    if named and all(map(is_value, named)):  # Any later row could pass for such titles.
        table = _by_numbers(path, lines, places)
        searched = table.start + 1 if table else 0
    for test in tests:
        if table := _by_titles(path, lines, searched, test):
            return table
    table = _by_numbers(path, lines, places)
    return table and _settle_first_row(table, places)


def _by_titles(path: FilePath, lines: list[str], count: int, is_header: HeaderTest) -> Table | None:
    """The table under the first of `count` lines that `is_header` accepts, even a comment."""
    searched = [line.lstrip("#% ") for line in lines[:count]]
    for number, line in enumerate(searched, 1):
        for delimiter in DELIMITERS:
            if delimiter in line and is_header(header := fields.split(line, delimiter)):
                return _below(Table(path, lines, header, number, number, delimiter))
    # A sentence also has words between spaces. So here, numbers must follow, one for each title.
    found = None
    for number, line in enumerate(searched, 1):
        if found and number > found.start:
            break
        for header in (re.split(r"\s\s+", line.strip()), fields.split(line, SPACE)):
            if is_header(header):
                table = _below(Table(path, lines, header, number, number, SPACE))
                row = _first_row(table)
                if len(row) == len(header) and 2 * sum(map(is_value, row)) >= len(row):
                    found = table
    return found


def _below(table: Table) -> Table:
    """With the rows below the header. numpy.savetxt may separate those in another way."""
    lines, start = table.lines, table.start
    while start < len(lines) and (is_skipped(lines[start]) or _is_legend(lines[start])):
        start += 1
    delimiters = (table.delimiter, *_BY_PREFERENCE)
    return max((replace(table, start=start, delimiter=each) for each in delimiters), key=_rows_in)


def _is_legend(line: str) -> bool:
    """No field begins with a number or stands for one, as in a line of units."""
    has_number = re.search(r"(?<![^\s,;|\"])[+\-\N{MINUS SIGN}]?\.?\d(?!/)", line)
    return not has_number and not any(map(is_value, re.split(r'[\s,;|"]+', line)))


def _by_numbers(path: FilePath, lines: list[str], places: list[int]) -> Table | None:
    """The table around a typical row, with the nearest titles above it, if any."""
    candidates = [k for k, line in enumerate(lines[:_SEARCHED_LINES]) if not is_skipped(line)]

    def readings(index: int) -> list[Table]:
        """The ways to split this line into a row. The last may be as a single column."""
        rows = {each: _as_row(lines[index], each) for each in _BY_PREFERENCE}
        tables = [
            Table(path, lines, [f"column {k}" for k in range(len(row))], 0, index, delimiter)
            for delimiter, row in rows.items()
            if len(row) > 1 or (row and delimiter == SPACE)
        ]
        return sorted(tables, key=lambda table: len(table.header) == 1)

    # The first row of mostly numbers is typical. Without one, as beside labels, the last row is.
    typical = next((k for k in candidates if any(map(_begins_numbers, readings(k)))), None)
    if typical is None:
        typical = next((k for k in reversed(candidates) if readings(k)), None)
    if typical is None:
        return None
    tables = [_with_header(_from_first_row(table)) for table in readings(typical)]
    wide_enough = [table for table in tables if len(table.header) > max(places, default=0)]
    return max(
        wide_enough or tables,
        key=lambda table: (_rows_in(table), _has_own_header(table), _begins_numbers(table)),
    )


def _as_row(line: str, delimiter: str) -> list[str]:
    """The fields, if one of them is a number and the delimiter leaves no other commas behind."""
    row = fields.split_row(line, delimiter)
    if delimiter in (SPACE, COMMA_AND_SPACE) and any("," in x and not is_number(x) for x in row):
        return []
    if delimiter == COMMA_AND_SPACE:
        decimal_marks = {marks[-1] for x in row if (marks := re.findall(r"[.,]", x))}
        if '"' in line or len(decimal_marks) > 1:
            return []
    return row if any(map(is_number, row)) else []


def _rows(table: Table) -> list[list[str]]:
    """Some of the lines from the start on that fit the table's delimiter and width."""
    lines = table.lines[table.start : table.start + 500]
    rows = (_as_row(line, table.delimiter) for line in lines if not is_skipped(line))
    return [row for row in rows if len(row) == len(table.header)]


def _rows_in(table: Table) -> int:
    return len(_rows(table))


def _first_row(table: Table) -> list[str]:
    return fields.split_row("".join(table.lines[table.start : table.start + 1]), table.delimiter)


def _begins_numbers(table: Table) -> bool:
    """Whether the first row is mostly numbers, and no lone sentence such as "Size 10 20"."""
    row = list(filter(None, _first_row(table)))
    count = sum(map(is_number, row))
    if count < 2 or 2 * count <= len(row):
        return False
    following = next((x for x in table.lines[table.start + 1 :] if not is_skipped(x)), "")
    return not is_word(row[0]) or len(_as_row(following, table.delimiter)) >= len(row)


def _from_first_row(table: Table) -> Table:
    """Move the start up to the first row that is like it, and on over rows with faults."""
    width, kinds = len(table.header), list(map(is_number, _first_row(table)))
    above = {
        k: fields.split_row(line, table.delimiter)
        for k, line in enumerate(table.lines[: table.start])
        if not is_skipped(line)
    }
    start = next((k for k, row in above.items() if list(map(is_number, row)) == kinds), table.start)
    for k in reversed([k for k in above if k < start]):
        row = above[k]
        is_short_row = 1 < len(row) < width and not any(map(is_word, row))
        has_values = any(map(is_value, row)) and (len(row) == width or is_short_row)
        if not (has_values or (width == 1 and _FAULTY_NUMBER.search(table.lines[k]))):
            break
        start = k
    return replace(table, start=start)


def _with_header(table: Table) -> Table:
    for number, row in sorted(table.remarks(), key=lambda remark: -remark[0]):
        has_letters = all(re.search(r"[^\W\d]", field) for field in row if field)
        if any(row) and has_letters and not titles.has_units(row):
            return replace(table, header=[each.lstrip("#% ") for each in row], header_line=number)
    return table


def _has_own_header(table: Table) -> bool:
    """Whether it has titles that are separated as its numbers are, and so are no sentence."""
    line = table.lines[table.header_line - 1].lstrip("#% ") if table.header_line else ""
    if len(table.header) == 1:
        return bool(line) and not any(each in line for each in DELIMITERS)
    return fields.split(line, table.delimiter)[: len(table.header)] == table.header


def _settle_first_row(table: Table, places: list[int]) -> Table:
    """Without a header, a first line may be titles that are numbers. Guess, and say so."""
    if _has_own_header(table):
        return table
    first, rest = _first_row(table), _rows(replace(table, start=table.start + 1))
    columns = zip(first, zip(*rest, strict=True), strict=False)
    above_numbers = [field for field, column in columns if all(map(is_value, column))]
    if not above_numbers or len(first) != len(table.header):
        return table
    counting = [str(k) for k in range(len(first))]  # pandas' default titles
    is_counting = first == counting and table.delimiter == "," and "." in "".join(rest[0])
    has_title = is_word(above_numbers[0]) and not _FAULTY_NUMBER.search(above_numbers[0])
    if has_title or first == ["", *counting[:-1]] or (is_counting and first[2:]):
        _warn(table, "was read as titles. If it is a row, put a line of titles above it")
        return replace(table, header=first, header_line=table.start + 1, start=table.start + 1)
    if is_counting or any(map(is_word, above_numbers)) or not first[0]:
        _warn(table, "was read as a row. If it holds titles, put # before it")
    elif places == [0] and table.delimiter == "," and all(map(_is_one_decimal, (first, *rest))):
        _warn(table, "was read as two columns. If that is a decimal comma, put a title above it")
    return table


def _is_one_decimal(row: list[str]) -> bool:
    return len(row) == 2 and is_number(",".join(row))


def _warn(table: Table, guess: str) -> None:
    line = table.lines[table.start].strip()
    warnings.warn(f"{table.path}, line {table.start + 1}: {line!r:.60} {guess}.", stacklevel=5)
