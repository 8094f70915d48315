"""Turn a user's table into the engines' `Table`, by adding the nodes that its rules need.

The grids are NumPy arrays, and the values float64 tensors, which keep their gradients.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._physics.law import Table

# The cross-section at each end is held over these factors in speed. They are large, so that a gas
# still collides if its table is in the wrong units, and the run can warn that it was outside.
_BELOW, _ABOVE = 1e6, 1e20

# Nodes at which log-log interpolation follows a straight line from 0 to within 0.4 %.
_TOWARD_AN_END = np.geomspace(2**-7, 0.5, 25)
_ALONG_A_LINE = np.r_[_TOWARD_AN_END, 1 - _TOWARD_AN_END[-2::-1]]

# A cell of angles spans at most this ratio in deflection, and this many radians.
_CELL_RATIO, _CELL_ANGLE = 1.1, math.radians(3)

# Gauss' three points within a cell, and their weights.
_POINTS, _WEIGHTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18


def table_of(
    speed: np.ndarray, cross_section: Tensor, angle: np.ndarray | None, angular: Tensor | None
) -> Table:
    cross_section = _flushed(cross_section)
    is_zero = torch.func.debug_unwrap(cross_section == 0)
    nodes = _speed_nodes(speed, np.array(is_zero.reshape(-1, len(speed)).any(0).tolist()))
    values = interpolate(speed, cross_section, nodes)
    # No logarithm is finite at 0, so a rate that is too small to be seen stands for it.
    floor = 1e-9 * cross_section.detach().where(cross_section > 0, math.inf).amin()
    values = values.where(values > 0, floor.nan_to_num(posinf=1e-60))
    log_speed = torch.from_numpy(np.log(nodes))
    edges = shares = None
    if angle is not None and angular is not None:
        edges, shares = _cells(angle, _flushed(angular))
        shares = rows_at(speed, shares.expand(len(speed), -1), nodes)
    covered = float(speed[0]), float(speed[-1])
    return Table(log_speed, values.log() + log_speed, edges, shares, covered)


def _flushed(values: Tensor) -> Tensor:
    """`learn` keeps a zero as a very small number, which must still count as zero."""
    negligible = (1e-6 * values.detach().amax()).clamp_max(1e-35)
    return values.where(values > negligible, 0)


def _speed_nodes(speed: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
    nodes: list[Any] = [speed, [speed[0] / _BELOW, speed[-1] * _ABOVE]]
    for k in np.flatnonzero(is_zero[:-1] | is_zero[1:] | (speed[:-1] == 0)):
        nodes.append(speed[k] + _ALONG_A_LINE * (speed[k + 1] - speed[k]))
    if speed[0] == 0:
        nodes.append(speed[1] * np.geomspace(1 / _BELOW, 2**-8, 13))
    joined = np.unique(np.concatenate(nodes))
    return joined[joined > 0]


def _fractions(grid: np.ndarray, points: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's interval, and how far along it the point is: linearly, and in logarithms."""
    points = points.clip(grid[0], grid[-1])
    k = (np.searchsorted(grid, points, "right") - 1).clip(0, len(grid) - 2)
    low, high = grid[k], grid[k + 1]
    linear = (points - low) / (high - low)
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithmic = np.where(low > 0, np.log(points / low) / np.log(high / low), linear)
    return torch.from_numpy(k), torch.from_numpy(linear), torch.from_numpy(logarithmic)


def interpolate(grid: np.ndarray, values: Tensor, points: np.ndarray) -> Tensor:
    """Along the last axis: log-log, but linear next to any zero, and constant beyond the ends."""
    k, linear, logarithmic = _fractions(grid, points)
    logarithms = values.where(values > 0, 1).log()
    curve = logarithms[..., k].lerp(logarithms[..., k + 1], logarithmic).exp()
    below, above = values[..., k], values[..., k + 1]
    has_logarithms = (below > 0) & (above > 0) & torch.from_numpy(grid > 0)[k]
    return curve.where(has_logarithms, below.lerp(above, linear))


@lru_cache(maxsize=16)
def _edges(angle_bytes: bytes) -> np.ndarray:
    """Of the cells, in deflection. Finding them takes as long as a short run, so they are kept."""
    angle = np.frombuffer(angle_bytes)
    cuts = [np.array([0, math.pi]), angle]
    for low, high in pairwise(angle):
        if low > 0:
            steps = 2 * math.log(math.sin(high / 2) / math.sin(low / 2)) / math.log(_CELL_RATIO)
            sines = np.geomspace(math.sin(low / 2), math.sin(high / 2), math.ceil(steps) + 1)
            cuts.append(2 * np.arcsin(sines[1:-1]))
    coarse = np.unique(np.concatenate(cuts))
    pieces = np.ceil(np.diff(coarse) / _CELL_ANGLE - 1e-6).clip(1).astype(int)
    if angle[0] == 0:  # No ratio of deflections can divide a cell that begins at 0.
        pieces[0] = max(pieces[0], 4)
    fine = np.interp(np.arange(pieces.sum() + 1), np.r_[0, pieces.cumsum()], coarse)
    return np.unique(np.sin(fine / 2) ** 2)


def _cells(angle: np.ndarray, angular: Tensor) -> tuple[Tensor, Tensor]:
    """The edges in deflection, and each row's chance of every cell."""
    grid, edges = np.sin(angle / 2) ** 2, _edges(angle.tobytes()).copy()
    widths = np.diff(edges)
    points = edges[:-1, None] + widths[:, None] * _POINTS
    grid, distinct = np.unique(grid, return_index=True)  # Angles next to π can round to one.
    values = interpolate(grid, angular[..., torch.from_numpy(distinct)], points.ravel())
    weights = torch.from_numpy(widths[:, None] * _WEIGHTS)
    masses = (values.unflatten(-1, points.shape) * weights).sum(-1)
    total = masses.sum(-1, keepdim=True)
    return torch.from_numpy(edges), masses / total.where(total > 0, 1)


def rows_at(speed: np.ndarray, shares: Tensor, nodes: np.ndarray) -> Tensor:
    """Rows mix linearly in the log speed. An empty one, where nothing collides, is left out."""
    k, _, fraction = _fractions(speed, nodes)
    rows = shares[k].lerp(shares[k + 1], fraction[:, None])
    rows = rows.where(rows.sum(-1, keepdim=True) > 0, shares[k] + shares[k + 1])
    rows = rows.where(rows.sum(-1, keepdim=True) > 0, 1)
    return rows / rows.sum(-1, keepdim=True)
