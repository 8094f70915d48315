"""Allocate and fill the particle state."""

import numpy as np
import torch
from torch import Tensor

from .intrinsics import atomic_max, fetch_add
from .jit import entry
from .threads import TICKETS, share

_CHUNK = 8192

NO_ORDER = np.empty(0, np.int32)
_NO_LABELS = np.empty((0, 0), np.int64)


def empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    # NumPy asks for huge pages, which makes both the first touch and random access much cheaper.
    return torch.from_numpy(np.empty(shape, np.float32 if like.dtype == torch.float32 else np.float64))


def copy(target: Tensor, source: Tensor) -> None:
    target.copy_(source)


def group(labels: Tensor, species_count: int) -> tuple[np.ndarray, Tensor | None]:
    sizes = np.zeros((len(labels), species_count), np.int64)
    order = np.empty(labels.numel(), np.int32)
    in_order = _counting_sort(labels.contiguous().numpy(), sizes, np.empty_like(sizes[0]), order)
    return sizes, None if in_order else torch.from_numpy(order)


@entry
def _counting_sort(labels: np.ndarray, sizes: np.ndarray, places: np.ndarray, order: np.ndarray) -> bool:
    members, particles = labels.shape
    in_order = True
    for member in range(members):
        previous = 0
        for label in labels[member]:
            sizes[member, label] += 1
            in_order &= label >= previous
            previous = label
    if in_order:
        return True
    for member in range(members):
        place = member * particles
        for species in range(len(places)):
            places[species] = place
            place += sizes[member, species]
        for k in range(particles):
            label = labels[member, k]
            order[places[label]] = member * particles + k
            places[label] += 1
    return False


def load(
    state: Tensor, v0: Tensor, centre: np.ndarray, labels: Tensor | None, species: int
) -> np.ndarray:
    target = state.view(v0.shape)
    source = (v0 if v0.is_contiguous() and not v0.is_neg() else target.copy_(v0)).numpy()
    label_array = _NO_LABELS if labels is None else labels.contiguous().numpy()
    squares = np.zeros((len(v0), species))
    share(
        len(state) // 8,
        lambda counters: _load(
            counters, target.numpy(), source, centre, label_array, squares, np.zeros(species)
        ),
    )
    return np.sqrt(squares)


@entry
def _load(
    counters: np.ndarray,
    target: np.ndarray,
    source: np.ndarray,
    centre: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Copy, and find the largest squared distances in float64, where they cannot underflow."""
    members, particles = source.shape[:2]
    chunks = -(-particles // _CHUNK)
    while True:
        ticket = fetch_add(counters, TICKETS, 1)
        if ticket >= members * chunks:
            return
        member, first = ticket // chunks, ticket % chunks * _CHUNK
        count = min(_CHUNK, particles - first)
        old = source[member, first : first + count].reshape(-1)
        new = target[member, first : first + count].reshape(-1)
        for k in range(3 * count):
            new[k] = old[k]
        cx, cy, cz = centre[member, 0], centre[member, 1], centre[member, 2]
        if len(labels) == 0:
            bits = np.uint64(0)  # Integer maxima vectorise, and keep a NaN.
            for k in range(count):
                square = (old[3 * k] - cx) ** 2 + (old[3 * k + 1] - cy) ** 2 + (old[3 * k + 2] - cz) ** 2
                bits = max(bits, np.float64(square).view(np.uint64))
            atomic_max(squares, member, np.uint64(bits).view(np.float64))
            continue
        own = labels[member, first : first + count]
        for k in range(count):
            square = (old[3 * k] - cx) ** 2 + (old[3 * k + 1] - cy) ** 2 + (old[3 * k + 2] - cz) ** 2
            if not square <= largest[own[k]]:
                largest[own[k]] = square if square < np.inf else np.inf
        for species in range(len(largest)):
            atomic_max(squares, member * len(largest) + species, largest[species])
            largest[species] = 0
