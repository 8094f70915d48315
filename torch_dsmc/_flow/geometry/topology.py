"""How segments or triangles hang together: parts, winding and nesting.

A ridge is where two elements meet: a vertex in 2D, an edge in 3D. `corners` has shape (F, D, D).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Topology(NamedTuple):
    elements: np.ndarray  # (F, D) wound alike within each part
    part: np.ndarray  # (F,) numbered from 0
    is_open: np.ndarray  # (F,) whether its part has a rim
    rim: np.ndarray  # (F, D) which ridges no other element of its part has


def area_vectors(corners: Tensor) -> Tensor:
    """Normal times area. The normal is left of a segment, and right-handed on a triangle."""
    edge = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        return torch.stack([-edge[:, 1], edge[:, 0]], 1)
    return torch.linalg.cross(edge, corners[:, 2] - corners[:, 0]) / 2


def cone_volumes(corners: Tensor) -> Tensor:
    """Over a closed part with outward normals, they add up to its volume."""
    apex = corners[0, 0].detach()  # Near the body, so that little cancels.
    return (area_vectors(corners) * (corners[:, 0] - apex)).sum(1) / corners.shape[1]


def ridges_of(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the ridge that starts at each corner: its number, and the sense in which it is passed."""
    if elements.shape[1] == 2:
        return elements, np.broadcast_to([False, True], elements.shape)
    ends = np.roll(elements, -1, 1)
    keys = np.minimum(elements, ends) * (elements.max(initial=0) + 1) + np.maximum(elements, ends)
    return np.unique(keys, return_inverse=True)[1].reshape(elements.shape), elements < ends


def turned_over(elements: np.ndarray, which: np.ndarray) -> np.ndarray:
    return np.where(which[:, None], elements[:, ::-1], elements)


def lowest_linked(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each node, the lowest one that a path of links (first, second) leads to."""
    label = np.arange(count)
    while ((a := label[first]) != (b := label[second])).any():
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        while (label[label] != label).any():
            label = label[label]
    return label


def find_topology(elements: np.ndarray) -> Topology:
    """Parts with a free ridge are peeled off first, so that a fin does not divide its body."""
    count, corners = elements.shape
    ridge, sense = ridges_of(elements)
    side, left = np.zeros(count, np.int64), np.arange(count)
    while len(left):
        ridges, owner = ridge[left].ravel(), left.repeat(corners)
        uses = np.bincount(ridges)[ridges]
        shared = np.flatnonzero(uses == 2)
        a, b = shared[ridges[shared].argsort()].reshape(-1, 2).T
        # Nodes 2f and 2f + 1 are the sides of element f. Neighbours that are wound alike pass
        # their ridge in opposite senses.
        senses = sense[left].ravel()
        first, second = 2 * owner[a], 2 * owner[b] + (senses[a] == senses[b])
        labels = lowest_linked(2 * count, np.r_[first, first ^ 1], np.r_[second, second ^ 1])
        side[left] = labels[2 * left]
        if not (uses == 1).any():
            break
        left = left[~np.isin(side[left] // 2, side[owner[uses == 1]] // 2)]

    part = np.unique(side // 2, return_inverse=True)[1]
    elements = turned_over(elements, side % 2 == 1)
    keys = ridges_of(elements)[0] * count + part[:, None]
    _, key, uses = np.unique(keys, return_inverse=True, return_counts=True)
    rim = uses[key].reshape(elements.shape) % 2 == 1
    return Topology(elements, part, np.isin(part, part[rim.any(1)]), rim)


def members(part: np.ndarray) -> list[np.ndarray]:
    """The elements of each part."""
    return np.split(part.argsort(kind="stable"), np.bincount(part).cumsum()[:-1])


def winding(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of closed parts with outward normals: 1 for a point inside, and 0 for one outside."""
    pieces = np.array_split(points, 1 + len(points) * len(corners) // 2**18)
    return np.concatenate([_turns(corners - each[:, None, None]).sum(1) for each in pieces])


def _turns(rays: np.ndarray) -> np.ndarray:
    """The share of all directions that an element covers; in 3D by Van Oosterom and Strackee."""
    a, b = rays[:, :, 0], rays[:, :, 1]
    if rays.shape[-1] == 2:
        sine = a[..., 1] * b[..., 0] - a[..., 0] * b[..., 1]
        return np.arctan2(sine, np.vecdot(a, b)) / (2 * math.pi)
    c, lengths = rays[:, :, 2], np.linalg.norm(rays, axis=-1)
    opposite = np.vecdot(np.roll(rays, 1, 2), np.roll(rays, 2, 2))
    cosine = lengths.prod(-1) + np.vecdot(lengths, opposite)
    return np.arctan2(np.vecdot(a, np.cross(b, c)), cosine) / (2 * math.pi)


def facing_the_gas(vertices: np.ndarray, topology: Topology, inside: bool) -> np.ndarray:
    """The elements, wound so. Gas and solid alternate from one nested part to the next."""
    elements, part, is_open, _ = topology
    corners = vertices[elements]
    faces_in = np.bincount(part, cone_volumes(torch.from_numpy(corners)).numpy()) < 0
    parts = members(part)
    probes = corners[[each[0] for each in parts]].mean(1)
    has_gas_within = np.full(len(parts), inside)
    for number, each in enumerate(parts):
        if not is_open[each[0]]:
            own = corners[each]
            near = ((own.min((0, 1)) < probes) & (probes < own.max((0, 1)))).all(1)
            near[number] = False
            has_gas_within[near] ^= np.abs(winding(own, probes[near])) > 0.5
    return turned_over(elements, (faces_in != has_gas_within)[part] & ~is_open)
