"""A flow's fields in VTK's legacy format, which ParaView, VisIt, PyVista and meshio read."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np
from torch import Tensor

from .._flow.fields import Fields
from .._flow.grid import Grid
from .._flow.result import FlowResult
from .._support.whole_files import replace_files
from .text import FilePath

_MOMENTS = ("density", "velocity", "temperature", "stress", "heat_flux")
_INTERNAL = (
    "rotational_energy",
    "rotational_temperature",
    "vibrational_energy",
    "vibrational_temperature",
)


def write_vtk(run: FlowResult, path: FilePath) -> Path:
    """Write a run's fields as cell data, and return the file to open in ParaView.

    Arrays are named like the run's attributes, and `mean_temperature` is the mean over the three
    axes. A mixture adds `He_density` and so on, and `average` above 1 adds `density_error` and so
    on. A run with `save_at` gives a file `flow_<step>.vtk` for each step, and `flow.vtk.series`,
    which lists them with their times.

    Args:
        run: What a `Flow` returned.
        path: Such as "flow.vtk". The suffix is added if there is none.
    """
    if not isinstance(run, FlowResult):
        raise TypeError(
            f"run must be what a Flow returns, got {type(run).__name__}. Call write_vtk(run, path)."
        )
    path = Path(path)
    if path.suffix.lower() not in ("", ".vtk") or path.is_dir():
        raise ValueError(
            f"path must name a .vtk file, got {str(path)!r}. ParaView goes by the suffix, so use "
            "one such as 'flow.vtk'."
        )
    path, setting = path.with_suffix(".vtk"), run._means.setting
    arrays = {name: values.detach().cpu().numpy() for name, values in _arrays(run)}
    if np.ndim(run._slots) == 0:
        replace_files([(path, _contents(run.grid, arrays))])
        return path

    steps, rows = np.unique(np.array(setting.window_ends)[run._slots], return_index=True)
    names = [f"{path.stem}_{step:0{len(str(setting.steps))}d}.vtk" for step in steps]
    snapshots = (
        (path.with_name(name), _contents(run.grid, {key: x[row] for key, x in arrays.items()}))
        for name, row in zip(names, rows, strict=True)
    )
    files = [
        {"name": name, "time": float(step * setting.dt)}
        for name, step in zip(names, steps, strict=True)
    ]
    series = path.with_suffix(".vtk.series")
    listing = json.dumps({"file-series-version": "1.0", "files": files}, indent=1)
    replace_files(itertools.chain(snapshots, [(series, listing.encode())]))
    return series


def _arrays(run: FlowResult) -> Iterator[tuple[str, Tensor]]:
    setting = run._means.setting
    names = _MOMENTS + (_INTERNAL if setting.has_molecules else ())
    kinds: dict[str, Fields] = {"": run}
    if setting.window_length > 1:
        kinds["_error"] = run.error
    for suffix, whole in kinds.items():
        parts = {f"{name}_": each for name, each in whole.species.items() if len(setting.names) > 1}
        for prefix, fields in ({"": whole} | parts).items():
            yield from ((prefix + name + suffix, getattr(fields, name)) for name in names)
            if not suffix:
                # ParaView colours three components by their norm, which is √3 times too high.
                yield prefix + "mean_temperature", fields.temperature.mean(-1)


def _contents(grid: Grid, arrays: dict[str, np.ndarray]) -> bytes:
    axes, count = len(grid.cells), int(np.prod(grid.cells))
    # VTK always has three axes. A missing one is flat, but a uniform gas is a unit cube.
    padding = [1] * (3 - axes)
    points = [n + 1 for n in grid.cells] + padding if axes else [2, 2, 2]
    header = [
        "# vtk DataFile Version 3.0",
        "torch_dsmc",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*points),
        "ORIGIN {} {} {}".format(*(x or 0 for x in grid.origin), *[0] * len(padding)),
        "SPACING {} {} {}".format(*grid.spacing, *padding),
        f"CELL_DATA {count}",
        f"FIELD fields {len(arrays)}\n",
    ]
    parts = ["\n".join(header).encode()]
    for name, values in arrays.items():
        # In VTK, x runs fastest, and numbers are big-endian.
        rows = np.moveaxis(values, range(axes), range(axes)[::-1]).reshape(count, -1)
        kind = "float" if values.dtype == np.float32 else "double"
        parts.append(f"{quote(name, safe='+()')} {rows.shape[1]} {count} {kind}\n".encode())
        parts.append(rows.astype(rows.dtype.newbyteorder(">")).tobytes() + b"\n")
    return b"".join(parts)
