"""Open the results that were pickled before they had a version. They hold a whole run's plan."""

import math
from typing import Any, Self

import numpy as np
import torch


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *items: Any) -> Self:
        return super().__new__(cls, items)


class _Object:
    pass


# The classes that such a pickle names. `torch_dsmc._released` leads it here.
Faces = Model = Numbers = Tallies = Tracked = Windows = _Tuple
Plan = Finish = _Object


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The same in format 1."""
    old = state["_means"]
    setting, species = _setting(old.plan, old.finish), len(old.masses)
    rows = len(setting["density"]) * (species + (species > 1))
    scales = [setting[name].repeat_interleave(species)[:, None] for name in ("density", "flux")]
    means = {
        "setting": setting,
        "cells": old.cells.detach() * scales[0] / old.plan.weight,
        "faces": _with_angular(old.faces.detach()) * scales[1] / old.plan.weight,
        "crowds": old.cells.new_zeros(*old.cells.shape[:-2], rows, 3),
        "masses": old.masses.detach(),
        "only": vars(old)["species"].start,
        "is_error": hasattr(old.finish, "then"),
    }
    state = state | {"_means": means, "version": 1}
    if "_blocks" in state:
        cells, faces = map(torch.from_numpy, state["_blocks"])
        crowds = cells.new_zeros(*cells.shape[:2], rows, 3)
        state["_blocks"] = {"cells": cells, "faces": _with_angular(faces), "crowds": crowds}
        state["_slots"] = np.asarray(state["_slots"]).tolist()
    return state


def _with_angular(faces: torch.Tensor) -> torch.Tensor:
    """Zeros in place of the three terms that were not tallied."""
    return torch.cat([faces[..., :6], torch.zeros_like(faces[..., :3]), faces[..., 6:]], -1)


def _setting(plan: Any, finish: Any) -> dict[str, Any]:
    grid, (ends, length), cast = plan.grid, plan.windows, getattr(finish, "then", finish)
    dt, centre, molecules, (kinds, first, _, face_of) = (plan.model[k] for k in (1, 6, 10, 11))
    density = plan.weight / grid.cell_volume
    named = [(index, face) for index, face in enumerate(grid.faces) if kinds[index]]
    return {
        "size": grid.size,
        "cells": grid.cells,
        "origin": grid.origin,
        "walls": {face: (int(first[index]), grid.face_cells(face)) for index, face in named},
        "backs": {},
        "density": torch.from_numpy(np.full(math.prod(grid.cells), density)),
        "flux": torch.from_numpy(density * np.array(grid.spacing)[face_of // 2] / dt),
        "area": torch.from_numpy(grid.cell_volume / np.array(grid.spacing)[face_of // 2]),
        "normal": torch.from_numpy(np.eye(3)[face_of // 2] * (1 - 2 * (face_of % 2))[:, None]),
        "has_torque": False,
        "dt": dt,
        "steps": plan.steps,
        "window_ends": ends.tolist(),
        "window_length": length,
        "names": plan.names,
        "boltzmann": plan.boltzmann,
        "freedom": torch.from_numpy(molecules.freedom),
        "quanta": torch.from_numpy(molecules.quanta),
        "centre": torch.from_numpy(centre),
        "like": torch.empty(0, dtype=cast.dtype, device=cast.device),
    }
