"""Pack the channels' tables into flat arrays, with the indices that make look-ups fast."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import upload
from .law import Table

# Keys are integers, a number in the low bits and its channel or row above, so that one sorted
# search serves all channels. Logarithms get 32 bits after the point, and chances 40.
LOG_STEPS, LOG_LIMIT, CHANNEL_STEP = 2**32, 1000.0, 2**44
CHANCE_STEPS, ROW_STEP = 2**40, 2**41

# Stands for the deflection 0, which has no logarithm.
LEAST_DEFLECTION = 1e-30

# What a channel has in `Tables.tabulated`.
NO_TABLE, ISOTROPIC, WITH_ANGLES = range(3)


class Tables(NamedTuple):
    """The tables of C channels. A channel without one has the rate 1, and is isotropic.

    Compiled code takes NumPy arrays; `to` makes tensors. A channel has two axes: 2c is its K log
    speeds, and 2c + 1 the logarithms of its M + 1 edges. Each speed has a row of M + 1 entries.
    """

    tabulated: Any  # (C,) NO_TABLE, ISOTROPIC or WITH_ANGLES
    covered: Any  # (C, 2) log speeds between which the user gave values
    first_row: Any  # (C,) where its rows begin

    axes: Any  # (2C, 4) first and last interval; first place and last bin in `axis_guide`
    bins: Any  # (2C, 2) the value at which the guide's bins begin, and 1 / their width
    nodes: Any  # (n,) all axes, one after the other
    inverse_width: Any  # (n,) of the interval that begins at a node
    log_rate: Any  # (n,) at the nodes of a speed axis
    log_peak: Any  # (n,) the largest of them so far
    edges: Any  # (n,) at the nodes of an angle axis
    node_keys: Any  # (n,) for tensors
    axis_guide: Any  # for compiled code: an interval that is not beyond any value in the bin

    shares: Any  # (r,) rows: the chance of each cell, then 0
    tails: Any  # (r,) rows: the chance of the last 0, 1, ... M cells
    tail_keys: Any  # (r,) for tensors
    tail_guide: Any  # (2r,) for compiled code: the same for 2M + 2 bins of a uniform number

    def to(self, like: Tensor) -> "Tables":
        """As tensors on the device of `like`, and in its precision."""
        moved = {
            name: upload(array, like, None if array.dtype.kind == "f" else torch.int64)
            for name, array in self._asdict().items()
            if not name.endswith("guide")
        }
        return self._replace(**moved)


class Values(NamedTuple):
    """What has a gradient, laid out as in `Tables`; or that gradient."""

    log_rate: Any
    shares: Any


def flat_values(tables: Mapping[int, Table], channels: int) -> Values:
    """Float64 tensors on the host, through which a gradient reaches the kernel."""
    nothing = torch.zeros(0, dtype=torch.float64, device="cpu")
    rate_parts, share_parts = [nothing], [nothing]
    for table in _completed(tables, channels):
        rows = table.shares
        if rows is None:
            rows = table.log_rate.new_ones(len(table.log_speed), 1)
        rate_parts.append(torch.nn.functional.pad(table.log_rate, (0, rows.shape[-1] + 1)))
        share_parts.append(torch.nn.functional.pad(rows, (0, 1)).flatten())
    return Values(torch.cat(rate_parts), torch.cat(share_parts))


def pack(
    tables: Mapping[int, Table], channels: int, real: Any = np.float64, values: Values | None = None
) -> Tables:
    """In the NumPy precision `real`. Without any table, every array is empty.

    Inside an autograd Function, pass the `flat_values` that it received as `values`.
    """
    log_rate, shares = map(_numpy, values or flat_values(tables, channels))
    parts: dict[str, list[Any]] = {name: [] for name in Tables._fields}
    node = row = place = 0
    for channel, table in enumerate(_completed(tables, channels)):
        edges = np.array([0.0, 1.0]) if table.edges is None else _numpy(table.edges)
        log_speed, log_edges = _numpy(table.log_speed), np.log(edges.clip(LEAST_DEFLECTION))
        speeds, size = len(log_speed), len(log_speed) * len(edges)
        kind = ISOTROPIC if table.edges is None else WITH_ANGLES
        found = {
            "tabulated": [kind if channel in tables else NO_TABLE],
            "covered": [[math.log(speed) if speed > 0 else -math.inf for speed in table.covered]],
            "first_row": [row],
            "log_peak": np.r_[np.maximum.accumulate(log_rate[node : node + speeds]), 0 * edges],
            "edges": np.r_[np.zeros(speeds), edges],
            **_rows(shares[row : row + size].reshape(speeds, -1), node, real),
        }
        for name, part in found.items():
            parts[name].append(part)
        for axis, nodes in enumerate((log_speed, log_edges), 2 * channel):
            for name, part in _axis(nodes, axis, node, place, real).items():
                parts[name].append(part)
            node, place = node + len(nodes), place + len(parts["axis_guide"][-1])
        row += size
    parts |= {"log_rate": [log_rate], "shares": [shares]}
    return Tables(**{name: _joined(name, part, real) for name, part in parts.items()})


def _completed(tables: Mapping[int, Table], channels: int) -> list[Table]:
    nodes = torch.arange(2, dtype=torch.float64, device="cpu")
    neutral = Table(nodes, 0 * nodes, None, None, (0.0, math.inf))
    return [tables.get(channel, neutral) for channel in range(channels if tables else 0)]


def _axis(nodes: np.ndarray, axis: int, first: int, place: int, real: Any) -> dict[str, Any]:
    # The outer intervals are often very wide, so the bins span only the others.
    inner = nodes[1:-1] if len(nodes) > 3 else nodes
    span = max(inner[-1] - inner[0], 1e-3)
    bins = int(min(2 * span / max(np.diff(inner).min(), 1e-9), 16 * len(nodes))) + 1
    origin, scale = np.array([inner[0], bins / span], real)
    bin_of_node = ((nodes.astype(real) - origin) * scale).clip(0, bins).astype(np.int64)
    guide = np.searchsorted(bin_of_node, np.arange(bins + 1)) - 1
    steps = (nodes.astype(real).astype(np.float64) * LOG_STEPS).astype(np.int64)
    return {
        "axes": [[first, first + len(nodes) - 2, place, bins]],
        "bins": [[origin, scale]],
        "nodes": nodes,
        "inverse_width": np.r_[1 / np.diff(nodes).clip(1e-30), 0],
        "node_keys": axis * CHANNEL_STEP + steps,
        "axis_guide": first + guide.clip(0, len(nodes) - 2),
    }


def _rows(shares: np.ndarray, first_node: int, real: Any) -> dict[str, Any]:
    # Summed from the backward end, where chances are small and floats dense: rare large angles
    # carry much of a sharp law's transport.
    tails = shares[:, ::-1].cumsum(1)
    tails = (tails / tails[:, -1:]).astype(real)
    count, length = tails.shape
    rows = np.arange(count)[:, None]
    bin_of_tail = (tails * tails.dtype.type(2 * length - 1)).astype(np.int64)
    in_bin = np.bincount((bin_of_tail + 2 * length * rows).ravel(), minlength=2 * tails.size)
    in_bin = in_bin.reshape(count, -1)
    steps = (tails.astype(np.float64) * CHANCE_STEPS).astype(np.int64)
    return {
        "tails": tails.ravel(),
        "tail_keys": ((first_node + rows) * ROW_STEP + steps).ravel(),
        "tail_guide": (in_bin.cumsum(1) - in_bin - 1).clip(0).ravel(),
    }


def _joined(name: str, parts: list[Any], real: Any) -> np.ndarray:
    whole = name in ("tabulated", "first_row", "axes") or name.endswith("keys")
    kind = np.int32 if name.endswith("guide") else np.int64 if whole else real
    columns = {"covered": (2,), "bins": (2,), "axes": (4,)}.get(name, ())
    return np.concatenate([np.zeros((0, *columns), kind), *parts]).astype(kind)


def _numpy(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.detach().numpy()
    except RuntimeError:  # Inside a `torch.func` transform.
        return np.array(tensor.tolist())
