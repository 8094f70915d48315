"""Read a body's shape from SPARTA's surface files, STL, OBJ and airfoil tables."""

import gzip
import re
import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from .._flow.surface import DEFAULT_GROUP, Surface
from .._support.checks import POSITIVE, Number, one_of
from .surface_repair import Listing, capped, repaired, rim, triangles_of
from .text import FilePath, lines_of, read_bytes, shown, to_number

MAX_BYTES = 128 * 2**20
MAX_ELEMENTS = 1_000_000
STL_HEADER = 84
STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])

Row = tuple[int, list[str]]  # a line's number and fields

_SECTIONS = ("points", "lines", "triangles")


def read_surface(
    path: FilePath,
    *,
    scale: Number = 1.0,
    inside: bool = False,
    thin: bool = False,
    clipped: str | Iterable[str] = (),
) -> Surface:
    """Read a SPARTA surface file, an STL or OBJ file, or an airfoil table, whatever its suffix.

    Points are welded, cracks closed, empty and repeated elements dropped, and the winding is
    repaired. SPARTA's types, STL's solids and OBJ's groups become groups. The file may be gzipped,
    and hold up to 128 MiB and a million elements. The vertices are float64.

    Args:
        path: The file.
        scale: Multiplies every coordinate: 1e-3 for a file in millimetres, or an airfoil's chord.
        inside: Whether the gas is inside. The file's normals have no say.
        thin: As for `Surface`.
        clipped: The faces of the box on which the file's surface ends, such as "y-" for the upper
            half of a body. It is closed beyond them, by elements that come last.
    """
    POSITIVE.check("scale", scale)
    listing = _listing(path)
    sides = ("x-", "x+", "y-", "y+", "z-", "z+")[: 2 * listing.points.shape[1]]
    named = clipped if isinstance(clipped, Iterable) and not isinstance(clipped, str) else [clipped]
    faces = [one_of("Each of clipped", face, sides) for face in named]
    try:
        if len(listing.elements) > MAX_ELEMENTS:
            raise ValueError(
                f"it has {len(listing.elements):,} elements, over the limit of {MAX_ELEMENTS:,}. "
                "Export a coarser mesh."
            )
        if not np.isfinite(listing.points).all():
            raise ValueError("a coordinate is not finite. Export the mesh again.")
        if not len(listing.elements) or not len((listing := repaired(listing)).elements):
            raise ValueError("it has no element with an area. Check that it is the right file.")
        points, elements, groups = capped(listing, faces) if faces else listing
        surface = Surface(points, elements, groups=groups, inside=inside, thin=thin)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return surface.scaled(scale)  # Only now, so that errors give the file's own coordinates.


def _listing(path: FilePath) -> Listing:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = read_bytes(path, MAX_BYTES, gzip.open)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: it cannot be unpacked ({error}). Copy it again.") from None
    # The header of a binary STL may begin with "solid" too, so only its length tells.
    stated = int.from_bytes(data[STL_HEADER - 4 : STL_HEADER], "little")
    held = (len(data) - STL_HEADER) // STL_FACET.itemsize
    if stated == held:
        corners = np.frombuffer(data, STL_FACET, held, STL_HEADER)["corners"]
        return Listing.of_corners(corners.astype(float), np.full(held, DEFAULT_GROUP), 3)
    if re.match(rb"solid.*\s+facet", data[:1000]):  # Its name may be a binary file's header.
        data = data.replace(b"\0", b" ")
    try:
        lines = lines_of(path, data)
    except ValueError:
        raise ValueError(
            f"{path}: this is neither text nor a whole binary STL, which would state {stated:,} "
            f"triangles and hold {max(held, 0):,}. Export it again as STL or OBJ."
        ) from None
    try:
        for number, fields in _rows(lines):
            first = fields[0].lower()
            if first == "facet" and number > 1:
                return _stl(lines)
            if first == "v" and len(fields) > 2 and to_number(fields[1]) is not None:
                return _obj(lines)
            if len(fields) == 2 and first.isdecimal() and fields[1].lower() in _SECTIONS[1:]:
                return _sparta(lines)
        return _airfoil(lines)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if fields := line.partition("#")[0].split():
            yield number, fields


def _numbers(rows: list[Row], width: int) -> np.ndarray:
    try:
        table = np.array([fields for _, fields in rows], float).reshape(len(rows), width)
        if np.isfinite(table).all():
            return table
    except ValueError:
        pass  # The slow way knows more spellings, and finds the line.
    values = [[to_number(field.replace(",", ".")) for field in fields] for _, fields in rows]
    for (number, fields), row in zip(rows, values, strict=True):
        if len(row) != width or None in row:
            got = shown(" ".join(fields))
            raise ValueError(f"line {number} must have {width} finite numbers, got {got}.")
    return np.array(values)


def _stl(lines: list[str]) -> Listing:
    vertices: list[Row] = []
    names, name, is_ended = [], DEFAULT_GROUP, False
    for number, (keyword, *rest) in _rows(lines):
        keyword = keyword.lower()
        if keyword == "vertex":
            vertices.append((number, rest))
        elif keyword == "endfacet":
            names.append(name)
            if len(vertices) != 3 * len(names):
                raise ValueError(f"the facet that ends in line {number} must have three vertices.")
        elif keyword == "solid":
            name = " ".join(rest) or DEFAULT_GROUP
        is_ended = keyword.startswith("end") or (is_ended and keyword != "facet")
    if not is_ended or len(vertices) != 3 * len(names):
        raise ValueError("the file ends within a facet. Copy or export it again.")
    groups = np.array(names) if len(set(names)) > 1 else np.full(len(names), DEFAULT_GROUP)
    return Listing.of_corners(_numbers(vertices, 3), groups, 3)


def _obj(lines: list[str]) -> Listing:
    for k in range(len(lines) - 2, -1, -1):
        if lines[k].endswith("\\") and "#" not in lines[k]:
            lines[k : k + 2] = lines[k][:-1] + " " + lines[k + 1], ""
    vertices: list[Row] = []
    found: dict[str, list[tuple[int, list[int], tuple[str, ...]]]] = {"f": [], "l": []}
    names = dict.fromkeys(("g", "o", "usemtl"), DEFAULT_GROUP)
    for number, (keyword, *rest) in _rows(lines):
        if keyword == "v":
            vertices.append((number, rest[:3]))  # A colour may follow.
        elif keyword in names:
            names[keyword] = " ".join(rest) or DEFAULT_GROUP
        elif keyword in found:
            try:
                given = [int(field.partition("/")[0]) for field in rest]
            except ValueError:
                given = []
            indices = [k + len(vertices) if k < 0 else k - 1 for k in given]
            found[keyword].append((number, indices, tuple(names.values())))

    points, axes = _numbers(vertices, 3), 3 if found["f"] else 2
    if axes == 2 and np.ptp(points[:, 2]):
        raise ValueError("it has no faces, and is not an outline in the xy plane. Export a mesh.")
    elements, labels = [], []
    for number, indices, label in found["f"] or found["l"]:
        if len(indices) < axes or min(indices) < 0 or max(indices) >= len(points):
            raise ValueError(
                f"line {number} must list at least {axes} of the vertices 1 to {len(points)}."
            )
        pieces = triangles_of(points, indices) if axes == 3 else np.c_[indices[:-1], indices[1:]]
        elements += list(pieces)
        labels += [label] * len(pieces)
    kinds = np.array(labels).reshape(-1, len(names)).T
    groups = next((kind for kind in kinds if len(set(kind)) > 1), kinds[0])
    return Listing(points[:, :axes], np.array(elements), groups)


def _sparta(lines: list[str]) -> Listing:
    stated: dict[str, int] = {}
    sections: dict[str, list[Row]] = {}
    rows: list[Row] = []  # Those before the first section are a title.
    for number, fields in _rows(lines):
        if len(fields) == 2 and fields[0].isdecimal() and fields[1].lower() in _SECTIONS:
            stated[fields[1].lower()] = int(fields[0])
        elif len(fields) == 1 and fields[0].lower() in _SECTIONS:
            rows = sections.setdefault(fields[0].lower(), [])
        elif rows or fields[0].isdecimal():  # SPARTA skips the line after a section's name.
            rows.append((number, fields))
    for name in _SECTIONS:
        if (count := len(sections.get(name, ()))) != stated.get(name, 0):
            raise ValueError(
                f"the header states {stated.get(name, 0)} {name}, but the section {name.title()} "
                f"has {count} rows. Correct the count, or copy the file again."
            )
    if bool(stated.get("lines")) == bool(stated.get("triangles")):
        raise ValueError("a SPARTA surface must have either lines or triangles.")
    axes, rows = (2, sections["lines"]) if stated.get("lines") else (3, sections["triangles"])
    points = _numbers(sections["points"], 1 + axes)[:, 1:] if stated.get("points") else None
    width = axes**2 if points is None else axes
    table = _numbers(rows, max(len(rows[0][1]), 1 + width))
    order = table[:, 0].argsort(kind="stable")
    table = table[order]
    names = dict(re.findall(r"^# type (\d+) is (.+?)\s*$", "\n".join(lines), re.MULTILINE))

    def reading(start: int) -> Listing:
        values, groups = table[:, start : start + width], np.full(len(table), DEFAULT_GROUP)
        if start == 2:
            groups = np.array([names.get(f"{x:.0f}", f"{x:.0f}") for x in table[:, 1]])
        if points is None:
            return Listing.of_corners(values, groups, axes)
        return Listing(points, values.astype(np.int64) - 1, groups)

    def wrong_rows(start: int) -> np.ndarray:
        values = table[:, start : start + width]
        wrong = np.zeros_like(values, bool)
        if points is not None:
            wrong = (values % 1 != 0) | (values < 1) | (values > len(points))
        return order[wrong.any(1)]

    def flaws(listing: Listing) -> int:
        elements = repaired(listing).elements
        return len(rim(elements)[0]) + axes * abs(len(table) - len(elements))

    # Only the deck tells a type in front from a custom value behind. The right reading closes.
    may_be_typed = table.shape[1] > 1 + width and ((table[:, 1] % 1 == 0) & (table[:, 1] > 0)).all()
    starts = (2, 1) if may_be_typed else (1,)
    readings = [reading(start) for start in starts if not len(wrong_rows(start))]
    if not readings:
        number = rows[wrong_rows(starts[0])[0]][0]
        raise ValueError(f"line {number} must name {axes} of the points 1 to {stated['points']}.")
    return readings[0] if len(readings) == 1 else min(readings, key=flaws)


def _airfoil(lines: list[str]) -> Listing:
    rows: list[Row] = []
    note = None  # Words may come before and after the table, but not within it.
    for number, fields in _rows(lines):
        line = re.sub(r"[;|\"']", " ", " ".join(fields))
        fields = line.split()
        if len(fields) == 1 or "." in line or ", " in line:  # Otherwise a comma is decimal.
            fields = line.replace(",", " ").split()
        is_number = [to_number(field.replace(",", ".")) is not None for field in fields]
        is_pair = len(fields) == 2 and number > 1 and "." in fields[0] and is_number[0]
        if is_pair or (len(fields) > 1 and all(is_number)):
            if note:
                raise ValueError(
                    f"it has no SPARTA, STL or OBJ keywords, and as a table its line {note} must "
                    "have the two numbers x and y."
                )
            rows.append((number, fields))
        elif rows and any(is_number[:2]) and len(fields) <= len(rows[0][1]):
            rows.append((number, fields))  # A damaged row, which `_numbers` reports.
        elif rows and fields:
            note = note or number
    if len(rows) > 1 and len(rows[0][1]) > 3 and len(rows[1][1]) == 2:
        del rows[0]  # MSES and XFOIL put the bounds of their domain there.
    if len(rows) < 3 or len(rows[0][1]) > 3:
        raise ValueError(
            "this is not a SPARTA surface, an STL or OBJ file, or a table of x and y. Export it as "
            "one of those."
        )
    points = _numbers(rows, len(rows[0][1]))
    if points.shape[1] == 3 and np.ptp(points[:, 2]):
        raise ValueError("a table must have the columns x and y, but a third one varies. Drop it.")
    points = points[:, :2]

    # Lednicer's first row counts the points of each side. Both run from the leading edge.
    head, rest = points[0], points[1:]
    falls = np.flatnonzero(np.diff(rest[:, 0]) < 0) + 1
    are_counts = (head % 1 == 0).all() and head.min() > 1
    if are_counts and head.sum() == len(rest) and falls.tolist() == [head[0]]:
        points = rest
    elif are_counts and head.min() > 2 * np.abs(rest).max():
        raise ValueError(
            f"line {rows[0][0]} states {head[0]:g} and {head[1]:g} points from the leading edge "
            f"on, which the {len(rest)} rows after it do not match. Correct or remove it."
        )
    falls = np.flatnonzero(np.diff(points[:, 0]) < 0) + 1
    if len(falls) == 1 and 1 < falls[0] < len(points) - 1:
        upper, lower = np.split(points, falls)
        if points is rest or (upper[[0, -1], 0] == lower[[0, -1], 0]).all():
            points = np.vstack([upper[::-1], lower])
    starts = np.arange(len(points))
    return Listing(points, np.c_[starts, np.roll(starts, -1)], np.full(len(starts), DEFAULT_GROUP))
