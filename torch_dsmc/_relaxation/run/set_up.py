"""Turn the tensors of a call into the constants of its run."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import AT_REST
from ..._physics.law import SHARE, channels_of
from ..._physics.packing import Values, pack
from ..._support.random import member_keys
from ..problem import Gas, Problem, Settings
from .timeline import Timeline, timeline_through

# A smaller species fits in the cache, and is paired particle by particle.
_TILED_FROM = 2**16


class Inputs(NamedTuple):
    v0: Tensor  # (B, N, d)
    coefficients: Tensor  # (B, C, 5), with the least speed last
    times: Tensor | None  # (T, B) sorted
    dt: Tensor  # (B,)
    seed: int | Tensor  # a drawn one is a tensor, which vmap may give each slice anew
    labels: Tensor | None  # (B, N)
    law_tensors: tuple[Tensor, ...]


def timeline_of(settings: Settings, inputs: Inputs) -> Timeline:
    if settings.timeline is not None:
        return settings.timeline
    assert inputs.times is not None
    return timeline_through(inputs.times.detach().numpy(), inputs.dt.numpy())


def set_up(
    settings: Settings, inputs: Inputs, timeline: Timeline, seed: int, state: Tensor
) -> tuple[Problem, np.ndarray]:
    """Copy v0 into `state`, and return the problem and each species' largest distance."""
    v0, labels = inputs.v0, inputs.labels
    members, particles = v0.shape[:2]
    columns = inputs.coefficients.numpy()
    numbers = np.array(columns[..., :-1], order="C")
    sizes, order = np.full((members, 1), particles, np.int64), None
    if labels is not None:
        sizes, order = settings.backend.group(labels, settings.species_count)

    centre = np.zeros((members, v0.shape[-1]))  # A rule's states may crowd toward 0.
    if settings.make_rule is None:
        centre = _centre(v0, labels, numbers[:, : settings.species_count, SHARE])
    radius = settings.backend.load(state, v0, centre, labels, settings.species_count)
    if not math.isfinite(radius.max()):
        raise _not_finite(v0.reshape(settings.shape))

    # Speeds are squared in this unit, so that neither 1e-25 nor 1e25 leaves float32's range.
    octaves = np.frexp(radius.max(1) * 1.0001)[1]
    if v0.dtype == torch.float32:
        octaves = np.minimum(np.maximum(octaves, -120), 120)
    unit = np.ldexp(1.0, octaves)
    gas = Gas(
        keys=member_keys(seed, members),
        coefficients=numbers,
        least_speed=np.minimum(np.maximum(columns[..., -1] / unit[:, None], AT_REST**0.5), 1e15),
        channels=channels_of(settings.species_count),
        sizes=sizes,
        **_layout(sizes.tobytes(), members),
        centre=centre,
        unit=unit,
    )
    law = settings.make_law(inputs.law_tensors, True) if settings.make_law else None
    rule = settings.make_rule(inputs.law_tensors, True) if settings.make_rule else None
    tables = None
    if settings.tables:
        real, values = f"f{v0.element_size()}", Values(*inputs.law_tensors)
        tables = pack(settings.tables, len(gas.channels), real, values)
    return Problem(
        settings, gas, inputs.dt.numpy().copy(), timeline, order, law, rule, tables
    ), radius


@lru_cache(maxsize=8)
def _layout(packed_sizes: bytes, members: int) -> dict[str, np.ndarray]:
    """The fields of `Gas` that follow from its sizes."""
    sizes = np.frombuffer(packed_sizes, np.int64).reshape(members, -1)
    tiles = 2 * (sizes >> 7) * (sizes >= _TILED_FROM)
    column_bits = np.maximum(np.frexp(np.where(tiles, tiles, sizes))[1] // 2, 1)
    return {
        "starts": sizes.cumsum().reshape(sizes.shape) - sizes,
        "tiles": tiles,
        # Each double round shrinks the error in a pair's chance by the side of the grid.
        "shuffles": np.maximum(2, -(-14 // column_bits)).astype(np.int64),
    }


def _centre(v0: Tensor, labels: Tensor | None, share_of_first: np.ndarray) -> np.ndarray:
    """The mass centre of a few particles. Any point gives a valid bound; this one a tight one."""
    stride = min(v0.shape[1] // 64, 1009) | 1
    few = v0.numpy(force=True)[:, ::stride] if v0.is_cpu else v0[:, ::stride].cpu().numpy()
    shares = np.full((1, 1, few.shape[1]), 1 / few.shape[1])
    if labels is not None:
        mass = np.take_along_axis(1 / share_of_first - 1, labels[:, ::stride].cpu().numpy(), 1)
        shares = (mass / mass.sum(1, keepdims=True))[:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        offset = (shares @ (few - few[:, :1]))[:, 0]
        return (few[:, 0] + offset).astype(few.dtype).astype(np.float64)


def _not_finite(v0: Tensor) -> ValueError:
    bad = (~v0.isfinite()).nonzero()
    if len(bad) == 0:
        return ValueError(
            f"v0 holds speeds up to {float(v0.abs().max()):.3g}, too large for {v0.dtype}. "
            "Use a larger unit of velocity."
        )
    index = tuple(bad[0].tolist())
    return ValueError(
        f"v0 must be finite, but v0{list(index)} is {float(v0[index])} ({len(bad)} such entries). "
        "Check what produced it; in training, a lower learning rate often helps."
    )
