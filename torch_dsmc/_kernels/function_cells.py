"""A kernel made of functions, integrated over cells of angle at given speeds.

Tables and transport properties are made from this. Autograd follows the functions by itself here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import values_of
from .._support.physical import on_host
from .._support.tensors import upload
from .angular_cells import cell_edges, integral_errors, middles, without_finest
from .function_checks import bad_value, check_function, trial_points
from .user_functions import UserFunctions, transform_level

# Toward an end, cells stop narrowing where q changes by less than this share.
_FLAT = 0.01


class Functions(NamedTuple):
    name: str
    q: Callable[[Tensor, Tensor], Tensor]  # at speeds (n,) and cosines (n,)
    on_grid: Callable[[Tensor, Tensor], Tensor]  # at speeds (n,) by cosines (M,); shape (n, M)
    is_isotropic: bool
    device: torch.device


class Cells(NamedTuple):
    """In float64 on the host."""

    edges: Tensor  # (M + 1,) of (1 - cos θ)/2, from 0 to 1
    totals: Tensor  # (n, M) the rate into each cell, per unit density

    def errors(self) -> Tensor:
        """An estimate of the relative error at each speed (n,), of the rate or of its transport."""
        edges, totals = self.edges.numpy(), self.totals.detach().numpy()
        if len(edges) < 4:
            return torch.from_numpy(0 * totals[:, 0])
        errors = integral_errors(edges, totals / np.diff(edges))
        weights = np.stack([np.ones(len(edges) - 1), middles(edges)], 1)
        return torch.from_numpy((errors @ weights / (totals @ weights + 1e-300)).max(1))


def integrate(functions: Functions, speed: np.ndarray, angles: int) -> Cells:
    with torch.autocast(functions.device.type, enabled=False):
        like = _widest(functions, speed)
        speeds, edges = upload(speed, like), np.array([-1.0, 1.0])
        if not functions.is_isotropic:
            edges = cell_edges(like.dtype, angles, 1 + 12 / angles)
        if not transform_level():
            _check(functions, float(speed[-1]), like)
            edges = without_finest(edges, *_flat_gaps(functions, speeds))
        edges = edges[::-1]
        values = on_host(functions.on_grid(speeds, upload(middles(edges), like)))
    found = values_of(values)
    if (is_wrong := ~(found.isfinite() & (found >= 0))).any():
        place = is_wrong.nonzero()[0].tolist()
        row, cell = place[-2:]
        where = f"speed={speed[row]:.6g}, cos_theta={middles(edges)[cell]:.6g}"
        raise bad_value("q", float(found[tuple(place)]), where, like.dtype)
    deflections = torch.from_numpy((1 - edges) / 2)
    return Cells(deflections, values * 4 * torch.pi * deflections.diff())


def _widest(functions: Functions, speed: np.ndarray) -> Tensor:
    """In float64, which resolves a sharper peak, unless a network or the device refuses it."""
    try:
        like = torch.zeros((), dtype=torch.float64, device=functions.device)
        with torch.no_grad():
            functions.q(*trial_points(float(speed[-1]), like))
    except (RuntimeError, TypeError):
        like = torch.zeros((), dtype=torch.float32, device=functions.device)
    return like


def _check(functions: Functions, top_speed: float, like: Tensor) -> None:
    speed, cos_theta = trial_points(top_speed, like)
    speed = speed * (speed / top_speed).square()  # Cubed, to reach a table's low speeds too.
    check_function("q", functions.q, speed, cos_theta)
    if torch.is_grad_enabled():
        traced = UserFunctions(functions.name, lambda: functions.q(speed, cos_theta))
        traced.warn_of_lost_gradients()


def _flat_gaps(functions: Functions, speeds: Tensor) -> list[float]:
    """The distances from cos θ = -1 and 1 within which q is flat at every speed."""
    gaps = np.geomspace(torch.finfo(speeds.dtype).eps / 2, 0.01, 15)
    with torch.no_grad():
        values = functions.on_grid(speeds, upload(np.r_[gaps - 1, 1 - gaps, 0], speeds))
    *ends, sideways = on_host(values).split(len(gaps), 1)
    found = []
    for end in ends:
        # Very close to an end, a formula may round to 0/0. Keep one gap clear of where it does.
        rounded = _leading((~end.isfinite()).any(0))
        end = end[:, min(rounded, len(gaps) - 1) :]
        is_flat = ((end - end[:, :1]).abs() <= _FLAT * (end + sideways)).all(0)
        last = rounded + max(_leading(is_flat) - 1, 0)
        margin = 1 if rounded else 0
        found.append(float(gaps[min(last + margin, len(gaps) - 1)]))
    return found


def _leading(flags: Tensor) -> int:
    """How many are true before the first that is false."""
    return int(flags.cumprod(0).sum())
