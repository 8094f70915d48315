"""A run's constants on the device, uploaded once."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._physics.molecules import Traits
from ..._physics.packing import Tables
from ..._support.random import stream, words
from ..._support.tensors import upload
from ..events.rounds import rounds_in_layer
from ..geometry.faces import COLUMNS, OPEN, PERIODIC, inward_normals
from ..run.problem import Model


class Constants:
    def __init__(self, model: Model, tables: Tables, like: Tensor) -> None:
        def whole(array: Any) -> Tensor:
            return upload(array, like, torch.int64)

        faces, cells = model.faces, model.cells
        self.model, self.like = model, like[:0, :0]
        self.species, self.axes, self.cell_count = len(model.masses), len(cells), int(cells.prod())
        self.rounds = rounds_in_layer(self.axes)
        self.state_size = 3 + model.molecules.columns
        self.tables = tables.to(like) if len(tables.tabulated) else None
        self.laws, self.channel = upload(model.laws.T, like), whole(model.channel)
        self.masses, self.centre = upload(model.masses, like), upload(model.centre[:, None], like)
        self.kick = upload(model.kick[:, None], like)
        self.freedom, self.quanta = (
            whole(model.molecules.freedom),
            upload(model.molecules.quanta, like),
        )
        self.probability = upload(model.molecules.probability, like)

        self.size, self.density = (
            upload(x[:, None], like) for x in (model.size, cells / model.size)
        )
        self.last_cell = whole(cells[:, None] - 1)
        self.strides = whole((cells.prod() // cells.cumprod())[:, None])
        self.periodic = upload((faces.kinds[::2] == PERIODIC)[:, None], like, torch.bool)
        self.face_first, self.face_strides = whole(faces.first), whole(faces.strides.T)
        self.face_of, self.inward = whole(faces.face_of), upload(inward_normals(faces).T, like)
        self.is_open = upload(faces.kinds[faces.face_of] == OPEN, like, torch.bool)
        self.has_exit = OPEN in faces.kinds
        self.surroundings = upload(model.surroundings.reshape(-1, COLUMNS).T, like)

    def cell_indices(self, position: Tensor) -> Tensor:
        """Along each axis, shape (D, n)."""
        return (position * self.density).long().minimum(self.last_cell)

    def traits(self, species: Tensor) -> Traits:
        return Traits(self.model.molecules, self.freedom[species], self.quanta[species])

    def key(self, step: int, purpose: int, index: int = 0) -> np.ndarray:
        return stream(np.array([self.model.key]), np.array([step]), purpose, np.array([index]))

    def bits(self, key: np.ndarray, count: int) -> Tensor:
        return words(int(key.view(np.int64)[0]), torch.arange(count, device=self.like.device))  # type: ignore[arg-type]

    def uniform(self, key: np.ndarray, rows: int, count: int) -> Tensor:
        """Numbers in (0, 1], shape (rows, count)."""
        halves = self.bits(key, (rows * count + 1) // 2).view(torch.int32)[: rows * count]
        return (((halves & (2**31 - 1)).to(self.like.dtype) + 0.5) * 2.0**-31).view(rows, count)
