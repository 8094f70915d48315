"""What a run keeps on the device: the particle state, and the kernel's tables."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import AT_REST
from ..._physics.packing import Tables
from ..._physics.tables import Place, locate
from ..._support.tensors import Entries, upload
from ..problem import Problem


def empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_empty(shape)


def group(labels: Tensor, species_count: int) -> tuple[np.ndarray, Tensor | None]:
    members, particles = labels.shape
    sizes = labels.new_zeros(members, species_count).scatter_add_(
        1, labels, torch.ones_like(labels)
    )
    first = torch.arange(members, device=labels.device)[:, None] * particles
    order = labels.to(torch.int16).argsort(dim=1, stable=True) + first
    return sizes.cpu().numpy(), order.view(-1).int()


def load(
    state: Tensor, v0: Tensor, centre: np.ndarray, labels: Tensor | None, species: int
) -> np.ndarray:
    state.view(v0.shape).copy_(v0)
    offset = [v0[..., axis] - upload(centre[:, axis, None], v0) for axis in range(v0.shape[-1])]
    distance = reduce(torch.hypot, offset[1:], offset[0].abs())  # Squares could overflow.
    if labels is None:
        radius = distance.amax(1, keepdim=True)
    else:
        radius = distance.new_zeros(len(v0), species).scatter_reduce_(1, labels, distance, "amax")
    return radius.cpu().numpy().astype(np.float64)


def place_in_tables(problem: Problem, entries: Entries, speed: Tensor) -> tuple[Tables, Place]:
    """The tables on the device, and where the entries' speeds, in `Gas.unit`, are in them."""
    assert problem.tables is not None
    if "tables" not in problem.memo:
        problem.memo["tables"] = problem.tables.to(speed)
    tables, gas = problem.memo["tables"], problem.gas
    log_speed = speed.clamp_min(AT_REST**0.5).log() + entries.spread(np.log(gas.unit)[:, None])
    channel = entries.spread(np.arange(len(gas.channels)), torch.int64)
    return tables, locate(tables, channel, log_speed)
