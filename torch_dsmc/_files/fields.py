"""One line of a table: how it splits into fields, and what a field says."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .text import shown, to_number

DELIMITERS = (",", ";", "\t", "|")
SPACE = " "
COMMA_AND_SPACE = ", "  # between numbers with decimal commas

_LONGEST_LINE = 10_000

# Between spaces: a quoted title, or a word with its unit in brackets.
_WORD = re.compile(r'"([^"]*)"|([^\s(\[]\S*\s+[(\[][^\s)\]]*[)\]](?!\S)|\S+)')

_SIGN = r"[+\-\N{MINUS SIGN}]?"
_GROUPING = "' \u00a0\u202f\u2019"
_NUMBER = re.compile(
    rf"{_SIGN}(?=[.,]?\d)(\d*|\d{{1,3}}([.,{_GROUPING}]\d{{3}})+)(\.\d*|,\d+)?([eEdD]{_SIGN}\d+)?"
)
# "1,234" and "1.234" are numbers under either decimal mark.
_AMBIGUOUS = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}")

# What a spreadsheet writes for a formula that failed, such as #N/A or #DIV/0!, in any language.
_FAILED = r"#(?:N/[AD]|NV|Н/Д|[¡¿]?[A-ZÀ-ÝА-Я][A-ZÀ-ÝА-Я/0_]+[!?]|#{2,}(?=[,;|\t]-?\d))(?!\w)"
_GAP = re.compile(
    rf"{_FAILED}|#{{3,}}|{_SIGN}(?i:nan|inf|infinity|∞|1\.#\w+)|(?i:n/a|null)|NA|None"
)
_COMMENT = re.compile(rf'[ \t,;|"]*(?!{_FAILED})#|\s*%')
_TRAILING_COMMENT = re.compile(rf"(?<!#)(?!{_FAILED}|#(?:INF|IND|QNAN))#.*")
_RULE = re.compile(r"[\s|+]*(?:[-=]{3,}[\s|+]*)+")


class Cell(NamedTuple):
    where: str
    title: str  # of its column
    text: str


def split(line: str, delimiter: str) -> list[str]:
    line = line[:_LONGEST_LINE]
    if delimiter == SPACE:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if delimiter == COMMA_AND_SPACE:
        return [field.strip() for field in re.split(r",(?:\s|$)", line)]
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def split_row(line: str, delimiter: str) -> list[str]:
    """Between spaces, a row may end in a comment."""
    return split(_TRAILING_COMMENT.sub("", line) if delimiter == SPACE else line, delimiter)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_rule(line: str) -> bool:
    """A line of dashes, or the like."""
    return not line.strip("-=|+ \t") and bool(_RULE.match(line))


def is_number(field: str) -> bool:
    """Under some decimal mark."""
    return bool(_NUMBER.fullmatch(field))


def is_value(field: str) -> bool:
    """A number, or what programs write in place of one, such as nan or #N/A."""
    return is_number(field) or bool(_GAP.fullmatch(field))


def is_word(field: str) -> bool:
    return bool(field.strip("-")) and not is_value(field)


def to_numbers(rows: Sequence[Sequence[Cell]], delimiter: str) -> list[list[float]]:
    """Each column has one decimal mark."""
    everything = [cell for row in rows for cell in row]
    marks = [_decimal_mark(column, everything, delimiter) for column in zip(*rows, strict=True)]
    return [[_number(cell, mark) for cell, mark in zip(row, marks, strict=True)] for row in rows]


def _decimal_mark(column: Sequence[Cell], everything: Sequence[Cell], delimiter: str) -> str:
    """From the first number that shows it: in the column, or else in any that is read."""
    doubtful = None
    for cell in (*column, *everything):
        if _AMBIGUOUS.fullmatch(cell.text):
            doubtful = doubtful or cell
        elif marks := re.findall(r"[.,]", cell.text):
            return marks[-1]
    if doubtful and (delimiter not in (",", COMMA_AND_SPACE, SPACE) or "," in doubtful.text):
        raise ValueError(
            f"{doubtful.where}: {doubtful.title} is {doubtful.text!r}, which could be a decimal or "
            "a thousands separator. Save the numbers with two or four decimals."
        )
    return "."


def _number(cell: Cell, mark: str) -> float:
    grouping = f"[{',' if mark == '.' else '.'}{_GROUPING}]"
    plain = cell.text
    if re.fullmatch(rf"{_SIGN}[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?", plain):
        plain = re.sub(grouping, "", plain)
    value = None if mark == "," and "." in plain else to_number(plain.replace(mark, "."))
    if value is None:
        raise ValueError(
            f"{cell.where}: {cell.title} is {shown(cell.text)}. Write a number, with the column's "
            f"decimal mark {mark!r}, or remove the row."
        )
    return value
