"""Small bodies as (vertices, elements)."""

import itertools
import math

import numpy as np
from scipy.spatial import ConvexHull


def polygon(sides, radius=1.0):
    angles = np.arange(sides) * 2 * math.pi / sides
    starts = np.arange(sides)
    return radius * np.c_[np.cos(angles), np.sin(angles)], np.c_[starts, np.roll(starts, -1)]


def hull(points):
    """Qhull winds its elements either way."""
    return points, ConvexHull(points).simplices.astype(np.int64)


def cube(half=1.0, axes=3):
    return hull(np.array(list(itertools.product((-half, half), repeat=axes))))


def ball(count, axes=3, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, axes))
    return hull(points / np.linalg.norm(points, axis=1, keepdims=True))


def together(*shapes):
    starts = np.cumsum([0] + [len(vertices) for vertices, _ in shapes])
    elements = [each + start for (_, each), start in zip(shapes, starts, strict=False)]
    return np.vstack([vertices for vertices, _ in shapes]), np.vstack(elements)
