"""Files of several tables: the runs of SPARTA's log, its dumps' snapshots, LXCat's processes."""

import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

from .fields import SPACE, Cell, is_value, is_word
from .table import Table, is_skipped
from .text import FilePath

Block = TypeVar("Block", bound=Table)

_DUMP_HEADER = re.compile(r"ITEM: (?:CELLS|SURFS|ATOMS|TALLIES) (.*)")
_LXCAT_KINDS = re.compile(r"ELASTIC|EFFECTIVE|MOMENTUM|EXCITATION|ROTATION|IONIZATION|ATTACHMENT")
_LXCAT_NOTE = re.compile(r"([A-Z]+)\.?:(.*)")
_DASHES = re.compile(r"-{5,}")


@dataclass
class Log(Table):
    """A run of SPARTA, continued by the later ones. Each may have other columns."""

    later: Sequence[Table] = ()

    def cells(self, columns: Sequence[int]) -> list[list[Cell]]:
        titles = [self.header[column] for column in columns]
        # A run begins by repeating the last step of the one before, unless the steps were reset.
        has_steps = all("Step" in run.header for run in (self, *self.later))
        key = ["Step"] if has_steps else titles
        rows = super().cells([*columns, *map(self.header.index, key)])
        for run in self.later:
            if missing := [title for title in titles if title not in run.header]:
                raise ValueError(
                    f"{run.where}: this run has no column {missing[0]!r}. Choose one run with "
                    "block=, counted from 0."
                )
            new = run.cells([run.header.index(title) for title in titles + key])
            old_key, new_key = ([cell.text for cell in x[-len(key) :]] for x in (rows[-1], new[0]))
            rows += new[1:] if old_key == new_key else new
        return [row[: len(columns)] for row in rows]

    def check_time_step(self) -> None:
        """Steps measure time only if all of these runs have one time step."""
        for before, run in pairwise([self, *self.later]):
            if _time_step(before) != _time_step(run):
                raise ValueError(
                    f"{run.where}: this run has another time step than the one before. Read the "
                    "time from a column of its own, or choose one run with block=."
                )


@dataclass
class Process(Table):
    notes: dict[str, str] = field(default_factory=dict)  # by LXCat's keys, such as "SPECIES"


def find(
    path: FilePath,
    lines: list[str],
    block: str | int | None,
    tests: Sequence[Callable[[list[str]], bool]],
) -> Table | None:
    """The chosen block; or a log from its first run with a fitting header. None in other files."""
    runs = _runs(path, lines)
    if runs and block is None:
        fitting = (k for test in tests for k, run in enumerate(runs) if test(run.header))
        first, *later = runs[next(fitting, 0) :]
        return Log(**vars(first), later=later)
    if tables := runs or _snapshots(path, lines) or processes(path, lines):
        return choose(tables, block, "block")
    if block is not None:
        raise ValueError(
            f"{path} is no log or dump of SPARTA and no download from LXCat, so it has no block "
            f"{block!r}. Leave out block."
        )
    return None


def choose(tables: Sequence[Block], wanted: str | int | None, argument: str) -> Block:
    """By its place, by its whole name, or by words or a part of its name."""
    if isinstance(wanted, bool) or not isinstance(wanted, str | numbers.Integral | None):
        raise TypeError(f"{argument} must be a name, or a place counted from 0, got {wanted!r}.")
    places = range(len(tables))
    if isinstance(wanted, str):
        words, names = _words(wanted), [_words(table.name) for table in tables]
        found = (
            [k for k in places if f" {' '.join(words)} " in f" {' '.join(names[k])} "]
            or [k for k in places if set(words) <= set(names[k])]
            or [k for k in places if wanted.casefold() in tables[k].name.casefold()]
        )
    else:
        found = [k for k in places if wanted in (None, k, k - len(tables))]
    if len(found) == 1:
        return tables[found[0]]
    listed = "".join(f"\n  {k}: {tables[k].name}" for k in (found or places)[:60])
    raise ValueError(
        f"{tables[0].path}: {len(found) or 'none'} of its {len(tables)} tables fit {argument}="
        f"{wanted!r}. Choose one by words of its name, or by its place (-1 is the last):{listed}"
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\s,;]+", name.casefold())


def _runs(path: FilePath, lines: list[str]) -> list[Table]:
    """Each is a line of titles and rows of numbers, up to "Loop time" or the end of the log."""
    ends = [k for k, line in enumerate(lines) if line.startswith("Loop time of")]
    if not ends and not lines[0].startswith("SPARTA ("):
        return []
    runs: list[Table] = []
    for begin, end in pairwise([0, *ends, len(lines)]):
        filled = (k for k in range(begin, end) if not is_skipped(lines[k]))
        for k, below in pairwise(filled):
            header, row = lines[k].split(), lines[below].split()
            if len(header) == len(row) and all(map(is_value, row)) and all(map(is_word, header)):
                name = f"run {len(runs)} at line {k + 1}"
                runs.append(Table(path, lines, header, k + 1, below, SPACE, end, name))
                break
    return runs


def _time_step(run: Table) -> str | None:
    """As the latest `timestep` command above the run gives it."""
    commands = (re.match(r"\s*timestep\s+(\S+)", line) for line in run.lines[run.start :: -1])
    return next((command[1] for command in commands if command), None)


def _snapshots(path: FilePath, lines: list[str]) -> list[Table]:
    begins = [k for k, line in enumerate(lines) if line.startswith("ITEM: TIMESTEP")]
    snapshots = []
    for begin, end in pairwise([*begins, len(lines)]):
        headers = ((k, _DUMP_HEADER.match(lines[k])) for k in range(begin, end))
        k, header = next((each for each in headers if each[1]), (end, None))
        count = sum(not is_skipped(line) for line in lines[k + 1 : end])
        if header is None or lines[begin + 3].strip() != str(count):
            raise ValueError(
                f"{path}, line {begin + 1}: this snapshot has {count} rows, which is not the "
                "number that it states. If the dump was cut off, remove its last snapshot."
            )
        name = f"timestep {lines[begin + 1].strip()}"
        snapshots.append(Table(path, lines, header[1].split(), k + 1, k + 1, SPACE, end, name))
    return snapshots


def processes(path: FilePath, lines: list[str]) -> list[Process]:
    """Each has a keyword or a line "PROCESS:", more notes, and rows between lines of dashes."""
    found: list[Process] = []
    notes: dict[str, str] = {}
    for k, line in enumerate(map(str.strip, lines)):
        if found and found[-1].end is None:
            found[-1].end = k if _DASHES.fullmatch(line) else None
        elif _LXCAT_KINDS.fullmatch(line):
            notes |= {"KIND": line, "TARGET": "".join(lines[k + 1 : k + 2]).strip()}
        elif note := _LXCAT_NOTE.fullmatch(line):
            notes[note[1]] = note[2].strip()
        elif _DASHES.fullmatch(line) and ("KIND" in notes or {"PROCESS", "COLUMNS"} <= set(notes)):
            found.append(_process(path, lines, k + 1, notes))
            notes = {"DATABASE": notes.get("DATABASE", "")}
    if found and found[-1].end is None:
        raise ValueError(f"{found[-1].where}: no line of dashes ends this table. Is it cut off?")
    return found


def _process(path: FilePath, lines: list[str], start: int, notes: dict[str, str]) -> Process:
    titles = notes.get("COLUMNS", "Energy (eV) | Cross section (m2)")
    name = notes.get("PROCESS") or f"{notes['TARGET']}, {notes['KIND'].capitalize()}"
    if notes.get("KIND", "").casefold() not in name.casefold():
        name += f", {notes['KIND'].capitalize()}"
    if notes.get("DATABASE"):
        name += f"; {notes['DATABASE']}"
    header = [title.strip() for title in titles.split("|")]
    return Process(path, lines, header, start, start, SPACE, name=name, notes=notes)
