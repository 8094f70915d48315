"""Look-ups in tabulated laws, as tensor operations that never make the host wait.

`tables` is `pack(...).to(like)`. `channel` is int64, of shape (n,) or (1,), and `log_speed` is of
|u| in the kernel's own units. A deflection is (1 - cos θ)/2. `_compile.tables` has the same
look-ups for compiled code.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .packing import (
    CHANCE_STEPS,
    CHANNEL_STEP,
    LEAST_DEFLECTION,
    LOG_LIMIT,
    LOG_STEPS,
    ROW_STEP,
    Tables,
    Values,
)


class TableRangeWarning(UserWarning):
    """Many collisions were at speeds beyond the ends of a `TabulatedKernel`."""


class Place(NamedTuple):
    """Where pairs are in their tables."""

    channel: Tensor
    node: Tensor  # the one below
    fraction: Tensor  # of the way to the next
    inverse_width: Tensor  # d fraction / d log speed; 0 beyond the ends


def locate(tables: Tables, channel: Tensor, log_speed: Tensor) -> Place:
    node = _interval(tables, 2 * channel, log_speed)
    inverse_width = tables.inverse_width[node]
    beyond = (log_speed - tables.nodes[node]) * inverse_width
    fraction = beyond.nan_to_num(0).clamp(0, 1)
    return Place(channel, node, fraction, inverse_width * (beyond == fraction))


def log_rate(tables: Tables, place: Place) -> Tensor:
    """Of cross-section times speed."""
    return tables.log_rate[place.node].lerp(tables.log_rate[place.node + 1], place.fraction)


def rate_slope(tables: Tables, place: Place) -> Tensor:
    """d log rate / d log speed: what BETA is to a power law."""
    return (tables.log_rate[place.node + 1] - tables.log_rate[place.node]) * place.inverse_width


def largest_log_rate(tables: Tables, place: Place) -> Tensor:
    """At any speed up to this one."""
    return torch.maximum(tables.log_peak[place.node], log_rate(tables, place))


def draw_deflection(tables: Tables, place: Place, pick: Tensor, uniform: Tensor) -> Tensor:
    """By inverse transform, from two uniform numbers in (0, 1]. A small `uniform` turns far."""
    node = place.node + (pick <= place.fraction)
    row, cells = _row(tables, place.channel, node)
    key = node * ROW_STEP + (uniform * CHANCE_STEPS).long().clamp(1, CHANCE_STEPS)
    above = torch.searchsorted(tables.tail_keys, key)
    low, high = tables.tails[above - 1], tables.tails[above]
    edge = tables.axes[2 * place.channel + 1, 0] + cells - (above - row)
    within = ((high - uniform) / (high - low)).clamp(0, 1)
    return tables.edges[edge].lerp(tables.edges[edge + 1], within)


def angular_slope(tables: Tables, place: Place, deflection: Tensor) -> Tensor:
    """d log angular density / d log speed. With `rate_slope`, it is the slope of log q."""
    _, below, above, chance = _cell(tables, place, deflection)
    return (tables.shares[above] - tables.shares[below]) * place.inverse_width / chance


def angular_density(tables: Tables, place: Place, deflection: Tensor) -> Tensor:
    """Per unit of deflection."""
    edge, below, above, _ = _cell(tables, place, deflection)
    chance = tables.shares[below].lerp(tables.shares[above], place.fraction)
    return chance / (tables.edges[edge + 1] - tables.edges[edge])


def add_scores(
    tables: Tables, place: Place, deflection: Tensor, weight: Tensor, gradient: Values
) -> None:
    """Add Σ weight·∂log q/∂`flat_values` to `gradient`, whose tensors are shaped like those."""
    _, below, above, chance = _cell(tables, place, deflection)
    upper = weight * place.fraction
    for node, cell, part in ((place.node, below, weight - upper), (place.node + 1, above, upper)):
        gradient.log_rate.index_add_(0, node, part.to(gradient.log_rate.dtype))
        gradient.shares.index_add_(0, cell, (part / chance).to(gradient.shares.dtype))


def is_outside(tables: Tables, channel: Tensor, log_speed: Tensor) -> Tensor:
    return (log_speed < tables.covered[channel, 0]) | (log_speed > tables.covered[channel, 1])


def warn_if_outside(
    tables: Tables, outside: np.ndarray, collisions: np.ndarray, names: Sequence[str] = ()
) -> None:
    """Given a run's real collisions in each channel, (C,), and those that were `is_outside`."""
    for channel in np.flatnonzero((outside >= 10) & (outside > 0.01 * collisions)).tolist():
        low, high = map(math.exp, tables.covered[channel].tolist())
        which = f" of {names[channel]}" if len(names) > 1 else ""
        warnings.warn(
            f"{outside[channel] / collisions[channel]:.0%} of the collisions{which} were at "
            f"relative speeds outside the table's {low:.3g} to {high:.3g}, where the values at its "
            "ends are held. Extend the table, and check that it is in the velocities' unit.",
            TableRangeWarning,
            stacklevel=2,
        )


def _interval(tables: Tables, axis: Tensor, value: Tensor) -> Tensor:
    steps = (value.detach().nan_to_num(0).clamp(-LOG_LIMIT, LOG_LIMIT) * LOG_STEPS).long()
    found = torch.searchsorted(tables.node_keys, axis * CHANNEL_STEP + steps, right=True) - 1
    return found.clamp(tables.axes[axis, 0], tables.axes[axis, 1])


def _row(tables: Tables, channel: Tensor, node: Tensor) -> tuple[Tensor, Tensor]:
    """Where a node's row begins, and its number of cells."""
    cells = tables.axes[2 * channel + 1, 1] - tables.axes[2 * channel + 1, 0] + 1
    return tables.first_row[channel] + (node - tables.axes[2 * channel, 0]) * (cells + 1), cells


def _cell(tables: Tables, place: Place, deflection: Tensor) -> tuple[Tensor, ...]:
    """A deflection's lower edge, its cell in the rows below and above, and the cell's chance."""
    axis = 2 * place.channel + 1
    edge = _interval(tables, axis, deflection.clamp_min(LEAST_DEFLECTION).log())
    row, cells = _row(tables, place.channel, place.node)
    below = row + edge - tables.axes[axis, 0]
    above = below + cells + 1
    chance = tables.shares[below].lerp(tables.shares[above], place.fraction)
    # Rounding can put a deflection into an empty cell next to its own.
    return edge, below, above, chance.where(chance > 1e-30, 1)
