"""Allocate and fill the particle state."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import upload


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
    offset = [v0[..., axis] - upload(centre[:, axis, None], v0) for axis in range(3)]
    distance = offset[0].hypot(offset[1]).hypot(offset[2])  # Squares could under- or overflow.
    if labels is None:
        radius = distance.amax(1, keepdim=True)
    else:
        radius = distance.new_zeros(len(v0), species).scatter_reduce_(1, labels, distance, "amax")
    return radius.cpu().numpy().astype(np.float64)
