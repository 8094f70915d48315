"""The basis of g and its Gram matrices, in tensor operations."""

from typing import Any

import torch
from torch import Tensor

from . import potential
from .potential import RICH_TERMS


def basis_terms(frame: Any, state: Any, terms: int) -> tuple[Tensor, ...]:
    """From the columns of frames, and of states: the velocity and the internal energies."""
    none = torch.zeros_like(state[0])
    point = potential.in_frame(frame, state[:3], sum(state[3:4], none), sum(state[4:], none))
    found = potential.leading_terms(*point)
    if len(state) > 3:
        found += potential.molecule_terms(*point)
    if terms == len(found) + RICH_TERMS:
        found += potential.rich_terms(point[0])
    else:
        found += potential.wall_terms(point[0], frame[potential.AXIS])
    return found


def basis(frames: Tensor, states: Tensor, terms: int) -> Tensor:
    """The same with a row for each particle, shape (n, terms)."""
    frame, state = (rows.T.contiguous().unbind() for rows in (frames, states))
    return torch.stack(basis_terms(frame, state, terms)).T


def grouped_gram(terms: Tensor, weights: Tensor, group: Tensor, groups: int) -> Tensor:
    """Σ weight·terms·termsᵀ in each group, from products of whole tiles of samples."""
    count, width = terms.shape
    tile = int(min(max(count // (2 * groups), 1), 256))
    group, order = group.sort(stable=True)
    begins = torch.searchsorted(group, torch.arange(groups, device=group.device))
    # Group k's tiles begin after those that the samples before it could fill, and k more.
    places = (begins // tile)[group] * tile + group * tile - begins[group]
    places += torch.arange(count, device=group.device)
    tiles = count // tile + groups
    padded = terms.new_zeros(tiles * tile, width)
    padded[places] = (terms * weights.sqrt()[:, None])[order]
    owner = group.new_zeros(tiles).index_put_((places // tile,), group)
    padded = padded.view(tiles, tile, width)
    return terms.new_zeros(groups, width, width).index_add_(0, owner, padded.mT @ padded)
