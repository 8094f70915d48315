"""Fill the particle state."""

import numpy as np
import torch
from torch import Tensor

from ..._compile.intrinsics import atomic_max, fetch_add, float_bits, get, like, put
from ..._compile.jit import entry
from ..._compile.tickets import TICKETS, share
from ..._physics.collision import dot, minus

NO_ORDER = np.empty(0, np.int32)
_NO_LABELS = np.empty(0, np.int64)


def group(labels: Tensor, species_count: int) -> tuple[np.ndarray, Tensor | None]:
    sizes = np.zeros((len(labels), species_count), np.int64)
    order = np.empty(labels.numel(), np.int32)
    in_order = _counting_sort(labels.contiguous().numpy(), sizes, np.empty_like(sizes[0]), order)
    return sizes, None if in_order else torch.from_numpy(order)


@entry
def _counting_sort(
    labels: np.ndarray, sizes: np.ndarray, places: np.ndarray, order: np.ndarray
) -> bool:
    members, particles = labels.shape
    in_order = True
    for member in range(members):
        previous = 0
        for label in labels[member]:
            sizes[member, label] += 1
            in_order &= label >= previous
            previous = label
    for member in range(0 if in_order else members):
        place = member * particles
        for species in range(len(places)):
            places[species] = place
            place += sizes[member, species]
        for k in range(particles):
            label = labels[member, k]
            order[places[label]] = member * particles + k
            places[label] += 1
    return in_order


def load(
    state: Tensor, v0: Tensor, centre: np.ndarray, labels: Tensor | None, species: int
) -> np.ndarray:
    source = v0 if v0.is_contiguous() and not v0.is_neg() else state.view(v0.shape).copy_(v0)
    squares = np.zeros((len(v0), species))
    flat_labels = _NO_LABELS if labels is None else labels.reshape(-1).contiguous().numpy()
    # Long stretches, because threads that first touch the same huge page wait for each other.
    chunk = max(len(state) // (2 * torch.get_num_threads()), 4096) + 1
    arrays = state.numpy(), source.numpy(), centre, flat_labels, squares, chunk
    share(len(state) // 8, lambda counters: _load(counters, *arrays))
    return np.sqrt(squares)


@entry
def _load(
    counters: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    centre: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
    chunk: int,
) -> None:
    """Copy, and find the largest squared distances in float64, where they cannot underflow."""
    members, particles = source.shape[0], source.shape[1]
    chunks = (particles + chunk - 1) // chunk
    while True:
        ticket = fetch_add(counters, TICKETS, 1)
        if ticket >= members * chunks:
            return
        member = ticket // chunks
        first = member * particles + ticket % chunks * chunk
        last = min(first + chunk, (member + 1) * particles)
        point, largest = get(centre, member), np.uint64(0)
        for k in range(first, last):
            v = get(source, k)
            put(target, k, v)
            offset = minus(like(centre, v), point)
            largest = max(largest, float_bits(dot(offset, offset)))
        if len(labels) == 0:
            atomic_max(squares, member, largest)
            continue
        for k in range(first, last):
            offset = minus(like(centre, get(source, k)), point)
            square = dot(offset, offset)
            if not square <= squares[member, labels[k]]:  # Also if it is NaN.
                atomic_max(squares, member * squares.shape[1] + labels[k], float_bits(square))
