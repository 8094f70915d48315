"""The number density that a remark in a table's file states."""

import math
import re
import unicodedata
import warnings

from .fields import is_comment
from .table import Table
from .text import to_number

_STATEMENT = re.compile(
    r"""number[\s_-]+density (?:\s+(?:n|is|of)\b)? [\s,]*
    (?: [(\[] ([^)\]]*) [)\]] )?  # the unit, if it comes first
    [\s:=,;|"]* (\d[\d.,]*?) (?: (?: [ed] | \s*[x×*·]\s*10 (?:\^|\*\*)? ) ([+-]?\d+) )?
    (?![.,]?\d) [ \t,;|"(\[]* ([^\n]*)""",
    re.VERBOSE,
)
_UNIT = re.compile(
    r"""(?:1|\#|molecules|particles|atoms)? \s*
    (?: (?:/|per) \s* (?: (c?m|mm) (?:\^|\*\*)? 3 | (cc) )
      | (c?m|mm) (?:\^|\*\*)? [({]? -3 ) (?!\w)""",
    re.VERBOSE,
)
_PER_CUBIC_METRE = {"m": 1.0, "cm": 1e6, "cc": 1e6, "mm": 1e9}


def stated_density(table: Table) -> float | None:
    """In 1/m³, from the lines above the numbers and the comments among them."""
    # Superscripts become digits.
    lines = [
        unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-").casefold()
        if (k < table.start or is_comment(line)) and k + 1 != table.header_line
        else ""
        for k, line in enumerate(table.lines)
    ]
    text, found, unclear = "\n".join(lines), {}, None
    for mention in re.finditer(r"number[\s_-]+density", text):
        number = text.count("\n", 0, mention.start()) + 1
        if (density := _density(_STATEMENT.match(text, mention.start()))) is not None:
            found[density] = number
        elif re.search(r"\d", text[mention.end() :].partition("\n")[0]):
            unclear = number
    if found and not math.isclose(min(found), max(found), rel_tol=1e-9):
        stated = " and ".join(f"{value:g} in line {number}" for value, number in found.items())
        raise ValueError(f"{table.path}: the number density per m³ is {stated}. Keep one.")
    if unclear and not found:
        warnings.warn(
            f"{table.path}, line {unclear}: found no total number density with a unit here, so the "
            "curve has none. Write it as: Number density 1e20 m^-3",
            stacklevel=3,
        )
    return next(iter(found), None)


def _density(statement: re.Match[str] | None) -> float | None:
    if statement is None:
        return None
    unit_before, digits, exponent, unit_after = statement.groups()
    unit = _UNIT.match(unit_before or "") or _UNIT.match(unit_after)
    value = to_number(f"{digits.replace(',', '.')}e{exponent or 0}")
    if unit is None or value is None:
        return None
    return value * _PER_CUBIC_METRE["".join(unit.groups(""))]
