"""A flow's fields in VTK's legacy format, which ParaView, VisIt, PyVista and meshio read."""

import itertools
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from urllib.parse import quote

import numpy as np
from torch import Tensor

from .._flow.fields import Fields
from .._flow.grid import Grid
from .._flow.result import FlowResult
from .._flow.surface import Surface
from .._support.whole_files import replace_files
from .text import FilePath

Arrays = dict[str, np.ndarray]

_HEADER = "# vtk DataFile Version 3.0\ntorch_dsmc\nBINARY\nDATASET"
_CELL_TYPES = {2: 3, 3: 5}  # VTK's numbers for a line and a triangle
_LOADS = ("force", "pressure", "shear", "energy_flux", "number_flux", "incident_flux")
_MOMENTS = ("density", "velocity", "temperature", "stress", "heat_flux")
_INTERNAL = (
    "rotational_energy",
    "rotational_temperature",
    "vibrational_energy",
    "vibrational_temperature",
)


def write_vtk(run: FlowResult | Surface, path: FilePath) -> Path:
    """Write a run's fields as cell data, and return the file to open in ParaView.

    Arrays are named like the run's attributes, and `mean_temperature` is the mean over the three
    axes. A mixture adds `He_density` and so on, and `average` above 1 adds `density_error` and so
    on. A run with `save_at` gives a file `flow_<step>.vtk` for each step, and `flow.vtk.series`,
    which lists them with their times. Each body's `run.walls` go to `flow_body_<name>.vtk`.

    Args:
        run: What a `Flow` returned. Or a `Surface`, for its `normal`, its `group` by number, and
            the `gradient` that its vertices hold after `backward`.
        path: Such as "flow.vtk". The suffix is added if there is none.
    """
    if not isinstance(run, FlowResult | Surface):
        raise TypeError(
            f"run must be what a Flow returns, or a Surface, got {type(run).__name__}. Call "
            "write_vtk(run, path)."
        )
    path = Path(path)
    if path.suffix.lower() not in ("", ".vtk") or path.is_dir():
        raise ValueError(
            f"path must name a .vtk file, got {str(path)!r}. ParaView goes by the suffix, so use "
            "one such as 'flow.vtk'."
        )
    path = path.with_suffix(".vtk")
    if isinstance(run, Surface):
        replace_files([(path, _bare_surface(run))])
        return path

    setting = run._means.setting
    files = [_files(run, path, partial(_grid_file, run.grid), _of_gas)]
    for name, vertices in setting.vertices.items():
        own = path.with_stem(f"{path.stem}_body_{quote(name, safe='')}")
        contents = partial(_surface_file, vertices.numpy(), setting.elements[name].numpy())
        files.append(_files(run, own, contents, partial(_of_body, name)))
    replace_files(itertools.chain(*files))
    return path if np.ndim(run._slots) == 0 else path.with_suffix(".vtk.series")


def _files(
    run: FlowResult,
    path: Path,
    contents: Callable[[Arrays], bytes],
    outputs: Callable[[Fields], dict[str, Tensor]],
) -> Iterator[tuple[Path, bytes]]:
    """One file, or a series."""
    setting, arrays = run._means.setting, {}
    kinds: dict[str, Fields] = {"": run}
    if setting.window_length > 1:
        kinds["_error"] = run.error
    for suffix, whole in kinds.items():
        parts = {f"{name}_": each for name, each in whole.species.items() if len(setting.names) > 1}
        for prefix, fields in ({"": whole} | parts).items():
            for name, values in outputs(fields).items():
                arrays[prefix + name + suffix] = values.numpy(force=True)
    if np.ndim(run._slots) == 0:
        yield path, contents(arrays)
        return

    steps, rows = np.unique(np.array(setting.window_ends)[run._slots], return_index=True)
    files = []
    for step, row in zip(steps, rows, strict=True):
        name = f"{path.stem}_{step:0{len(str(setting.steps))}d}.vtk"
        files.append({"name": name, "time": float(step * setting.dt)})
        yield path.with_name(name), contents({key: x[row] for key, x in arrays.items()})
    listing = json.dumps({"file-series-version": "1.0", "files": files}, indent=1)
    yield path.with_suffix(".vtk.series"), listing.encode()


def _of_gas(fields: Fields) -> dict[str, Tensor]:
    names = _MOMENTS + (_INTERNAL if fields._means.setting.has_molecules else ())
    outputs = {name: getattr(fields, name) for name in names}
    if not fields._means.is_error:
        # ParaView colours three components by their norm, which is √3 times too high.
        outputs["mean_temperature"] = outputs["temperature"].mean(-1)
    return outputs


def _of_body(body: str, fields: Fields) -> dict[str, Tensor]:
    return {name: getattr(fields.walls[body], name) for name in _LOADS}


def _grid_file(grid: Grid, arrays: Arrays) -> bytes:
    axes, count = len(grid.cells), int(np.prod(grid.cells))
    # VTK always has three axes. A missing one is flat, but a uniform gas is a unit cube.
    padding = [1] * (3 - axes)
    points = [n + 1 for n in grid.cells] + padding if axes else [2, 2, 2]
    header = [
        f"{_HEADER} STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*points),
        "ORIGIN {} {} {}".format(*(x or 0 for x in grid.origin), *[0] * len(padding)),
        "SPACING {} {} {}\n".format(*grid.spacing, *padding),
    ]
    x_fastest = {name: np.moveaxis(x, range(axes), range(axes)[::-1]) for name, x in arrays.items()}
    return "\n".join(header).encode() + _data("CELL", count, x_fastest)


def _surface_file(vertices: np.ndarray, elements: np.ndarray, arrays: Arrays) -> bytes:
    count, corners = elements.shape
    cells = np.c_[np.full(count, corners), elements].astype(np.int32)
    parts = [
        _block(f"{_HEADER} UNSTRUCTURED_GRID\nPOINTS {len(vertices)} double", _in_3d(vertices)),
        _block(f"CELLS {count} {cells.size}", cells),
        _block(f"CELL_TYPES {count}", np.full(count, _CELL_TYPES[corners], np.int32)),
        _data("CELL", count, arrays),
    ]
    return b"".join(parts)


def _bare_surface(surface: Surface) -> bytes:
    shape, vertices = surface._shape(), surface.vertices
    group = np.zeros(len(shape.elements))
    for number, members in enumerate(surface.groups.values()):
        group[members.cpu().numpy()] = number
    arrays = {"normal": _in_3d(surface.normal.numpy(force=True)), "group": group}
    contents = _surface_file(shape.vertices, shape.elements, arrays)
    if (vertices.is_leaf or vertices.retains_grad) and vertices.grad is not None:
        gradient = _in_3d(vertices.grad.numpy(force=True))
        contents += _data("POINT", len(gradient), {"gradient": gradient})
    return contents


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors.astype(np.float64), ((0, 0), (0, 3 - vectors.shape[1])))


def _data(owner: str, count: int, arrays: Arrays) -> bytes:
    parts = [f"{owner}_DATA {count}\nFIELD fields {len(arrays)}\n".encode()]
    for name, values in arrays.items():
        kind = "float" if values.dtype == np.float32 else "double"
        title = f"{quote(name, safe='+()')} {values.size // count} {count} {kind}"
        parts.append(_block(title, values))
    return b"".join(parts)


def _block(title: str, values: np.ndarray) -> bytes:
    return f"{title}\n".encode() + values.astype(values.dtype.newbyteorder(">")).tobytes() + b"\n"
