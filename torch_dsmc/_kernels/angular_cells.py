"""Cells of cos θ on which a function of the angle is integrated, each by its middle."""

import math
from functools import cache

import numpy as np
import torch


@cache
def cell_edges(dtype: torch.dtype, count: int, ratio: float) -> np.ndarray:
    """From -1 to 1: `count` cells of equal θ, with finer ones toward both ends.

    There 1 - |cos θ| falls by `ratio` from cell to cell, for as long as `dtype` can tell the edges
    and the middles apart.
    """
    grain = torch.finfo(dtype).eps
    even = 1 - np.cos(np.linspace(0, math.pi / 2, count // 2 + 1))
    first = min(round(2 / (ratio - 1)), len(even) - 1)
    graded = np.geomspace(grain, even[first], math.ceil(math.log(even[first] / grain, ratio)))
    gaps = np.round(np.r_[0, graded, even[first:]] / grain) * grain
    return np.unique(np.r_[gaps - 1, 1 - gaps])


def without_finest(edges: np.ndarray, backward: float, forward: float) -> np.ndarray:
    """With the cells merged that lie within these distances of cos θ = -1 and 1."""
    return edges[(np.abs(edges) == 1) | ((edges >= backward - 1) & (edges <= 1 - forward))]


def middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def integral_errors(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An estimate for each cell, from the curvature of the `values` (..., M) at the middles."""
    places, widths = middles(edges), np.diff(edges)
    slopes = np.diff(values) / np.diff(places)
    curvature = 2 * np.abs(np.diff(slopes)) / (places[2:] - places[:-2])
    errors = np.concatenate([curvature[..., :1], curvature, curvature[..., -1:]], -1)
    return errors * widths**3 / 24
