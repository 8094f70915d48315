"""Write a body's shape as a SPARTA surface file, STL, OBJ or an airfoil table."""

import gzip
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from .._flow.geometry.topology import area_vectors
from .._flow.surface import DEFAULT_GROUP, Shape, Surface
from .._support import checks
from .._support.whole_files import replace_files
from .surfaces import STL_FACET, STL_HEADER
from .text import FilePath

_TITLE = "Surface from torch_dsmc"


def write_surface(surface: Surface, path: FilePath, *, format: str | None = None) -> Path:
    """Write a surface as it is now, with its normals into the gas, and return the path.

    Args:
        surface: What to write.
        path: The file. With ".gz" at the end it is gzipped.
        format: "sparta", "stl", "text_stl", "obj" or "airfoil". By default ".stl" and ".obj" give
            those, and any other suffix "sparta". "stl" is binary and has float32 vertices; the
            others keep every digit. All but "stl" and "airfoil" keep the groups.
    """
    if not isinstance(surface, Surface):
        raise TypeError(
            f"surface must be a Surface, got {type(surface).__name__}. Call "
            "write_surface(surface, path); for a Body, pass body.surface."
        )
    path, shape = Path(path), surface._checked()
    if format is None:
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        format = suffix[1:] if suffix in (".stl", ".obj") else "sparta"
    checks.one_of("format", format, ("stl", *_TEXTS))
    if format == "stl":
        data = _binary_stl(shape)
    else:
        names = np.array([" ".join(name.split()) for name in surface._labels.tolist()])
        data = "".join(f"{line}\n" for line in _TEXTS[format](shape, names)).encode()
    replace_files([(path, gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)])
    return path


def _joined(rows: np.ndarray, prefix: str = "") -> Iterator[str]:
    return (prefix + " ".join(map(repr, row)) for row in rows.tolist())


def _stretches(names: np.ndarray) -> Iterator[tuple[str, slice]]:
    """Of elements that follow each other in one group. Gathering a group would renumber them."""
    changes = np.flatnonzero(names[1:] != names[:-1]) + 1
    for start, stop in itertools.pairwise([0, *changes, len(names)]):
        yield names[start], slice(start, stop)


def _facets(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    if shape.vertices.shape[1] != 3:
        raise ValueError(
            "STL holds triangles, but the surface is 2D. Use another suffix or format."
        )
    corners = shape.vertices[shape.elements]
    vectors = area_vectors(torch.from_numpy(corners)).numpy()
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True), corners


def _binary_stl(shape: Shape) -> bytes:
    facets = np.zeros(len(shape.elements), STL_FACET)
    facets["normal"], facets["corners"] = _facets(shape)
    header = _TITLE.encode().ljust(STL_HEADER - 4) + len(facets).to_bytes(4, "little")
    return header + facets.tobytes()


def _text_stl(shape: Shape, names: np.ndarray) -> Iterator[str]:
    normals, corners = _facets(shape)
    for name, rows in _stretches(names):
        yield f"solid {name}"
        for line, own in zip(_joined(normals[rows], "facet normal "), corners[rows], strict=True):
            yield from (line, " outer loop", *_joined(own, "  vertex "), " endloop", "endfacet")
        yield f"endsolid {name}"


def _obj(shape: Shape, names: np.ndarray) -> Iterator[str]:
    axes = shape.vertices.shape[1]
    yield f"# {_TITLE}"
    yield from _joined(np.pad(shape.vertices, ((0, 0), (0, 3 - axes))), "v ")
    for name, rows in _stretches(names):
        yield f"g {name}"
        yield from _joined(shape.elements[rows] + 1, "f " if axes == 3 else "l ")


def _sparta(shape: Shape, names: np.ndarray) -> Iterator[str]:
    kind = "lines" if shape.vertices.shape[1] == 2 else "triangles"
    groups, rows = list(dict.fromkeys(names.tolist())), shape.elements + 1
    yield f"# {_TITLE}"
    if groups != [DEFAULT_GROUP]:
        are_types = all(name.isdecimal() and not name.startswith("0") for name in groups)
        types = {name: int(name) if are_types else k for k, name in enumerate(groups, 1)}
        yield "# The second column is a type: give read_surf its keyword for that."
        yield from (f"# type {number} is {name}" for name, number in types.items())
        rows = np.c_[[types[name] for name in names], rows]
    yield from ("", f"{len(shape.vertices)} points", f"{len(rows)} {kind}")
    for section, table in (("Points", shape.vertices), (kind.title(), rows)):
        yield from ("", section, "")
        yield from (f"{k} {line}" for k, line in enumerate(_joined(table), 1))


def _airfoil(shape: Shape, names: np.ndarray) -> Iterator[str]:
    """Selig's order: from the trailing edge over the upper side and back."""
    is_loop = shape.vertices.shape[1] == 2 and not shape.part.any() and not shape.two_sided.any()
    if not is_loop:
        raise ValueError("An airfoil table holds one closed 2D loop. Use format='sparta' for this.")
    anticlockwise = dict((shape.elements if shape.inside else shape.elements[:, ::-1]).tolist())
    order = [max(anticlockwise, key=lambda vertex: tuple(shape.vertices[vertex]))]
    for _ in anticlockwise:
        order.append(anticlockwise[order[-1]])
    yield _TITLE
    yield from _joined(shape.vertices[order])


_TEXTS = {"sparta": _sparta, "text_stl": _text_stl, "obj": _obj, "airfoil": _airfoil}
