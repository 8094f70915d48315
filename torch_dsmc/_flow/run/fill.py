"""Sample a state of local equilibrium, with weights whose gradient is its score."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._physics.molecules import ROTATION, VIBRATION, by_mode
from ..._support import checks, memory
from ..._support.warnings import GradientWarning
from ..adjoint.tuning import CROWDS, TRACE_SHARE
from ..boundaries import GasState
from ..events.internal import thermalise
from ..geometry.box import Box
from ..geometry.mesh import extents
from ..grid import Grid
from ..particles import Particles, from_state, require_weight_fits
from .gas import Gas, Reader, plain
from .layout import MODES, layout_of
from .plan import MAX_COUNT
from .problem import State, as_tensors
from .thin_start import ThinStart, Together, mark

# From so many particles of a species, a cell is its own baseline for the scores.
_OWN_BASELINE = 6


def fill(
    state: GasState,
    gas: Gas,
    grid: Grid,
    box: Box,
    count: int,
    reservoir_density: float,
    like: Tensor,
    generator: torch.Generator | None,
) -> Particles:
    """About `count` particles, with the dtype and device of `like`. The mesh's weights are
    relative ones."""
    _require_room(
        count * grid.cell_volume * np.count_nonzero(box.mesh.volume) / box.mesh.volume.sum(), count
    )
    read, mesh = Reader("state", state, gas, grid.cells), box.mesh
    # A cut cell is filled as a whole, and then loses those that have fallen into a solid.
    open_room = torch.from_numpy(mesh.volume / mesh.weight)[:, None]
    room = torch.from_numpy(grid.cell_volume * (mesh.volume > 0) / mesh.weight)[:, None]
    molecules = read.density() * room
    values = torch.from_numpy(plain(molecules))
    total = float((values * (open_room / room).nan_to_num()).sum())
    total = total or reservoir_density * float(open_room.sum())
    value = _weight(total, count, like.dtype)
    rounding = torch.rand(len(gas.names), dtype=torch.float64, device="cpu", generator=generator)
    counts = _rounded(values / value, rounding)
    is_tracked = torch.from_numpy(read.tracks_by_species("density"))
    is_thin = (
        is_tracked & (values < value) & (values < TRACE_SHARE * total * room / open_room.sum())
    )
    if any(map(read.tracks, read.numbers)):
        _warn_if_missing(gas, values * ~is_thin, counts, count)

    rows, key, score = _in_gas(box, like, *_sample(read, gas, grid, counts, generator))
    score = score + _change(molecules.where(values > 0, 1).log()).flatten()[key]
    weight, kind = value * (1 + score * ~is_thin.flatten()[key]), key % len(gas.names)
    start = State(0, rows.to(like.dtype).to(like.device), kind.int().to(like.device))
    thin = None
    if is_thin.any():
        # With a generator of their own, the caller's draws the same with and without a gradient.
        own = torch.Generator("cpu").manual_seed(int(plain(rounding)[0] * 2**62))
        in_each = max(count, CROWDS[1]) // int(is_thin.sum()) + 1
        rows, key, score = _in_gas(box, like, *_sample(read, gas, grid, in_each * is_thin, own))
        weight, shares = Together.apply(weight, molecules.flatten()[key] / in_each * (1 + score))
        kinds, where = (
            plain(key % len(gas.names)).astype(np.int32),
            (grid.size, grid.origin, gas.names),
        )
        thin = ThinStart(plain(rows), kinds, shares, where, mark(start, value))
    layout = layout_of(gas.molecules, mesh.axes)
    particles = from_state(start, weight, value, layout, gas.names, grid.origin)
    particles._thin = thin
    return particles


def _in_gas(box: Box, like: Tensor, rows: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
    """Those of a sample that no solid holds, once their positions are rounded."""
    if box.solids is None:
        return rows, *others
    is_free = torch.from_numpy(~box.solids.hold(plain(rows[-box.mesh.axes :].T.to(like.dtype))))
    return rows[:, is_free], *(x[is_free] for x in others)


def _sample(
    read: Reader, gas: Gas, grid: Grid, counts: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows of so many (cells, S), their keys cell·S + species, and their scores."""
    species, temperature = len(gas.names), read.temperature_by_axis()
    # These three have one row for each key.
    drift = read("velocity").flatten(0, 1)
    spread = (gas.boltzmann * temperature / gas.masses[:, None]).sqrt().flatten(0, 1)
    thermal = read.internal(temperature.mean(-1)).flatten(0, 1)
    options: dict[str, Any] = {"dtype": torch.float64, "device": "cpu", "generator": generator}
    key = torch.repeat_interleave(counts.flatten())
    cell, kind = key // species, key % species

    # The log density's change is the sum of each number's change times its statistic.
    def score_of(number: Tensor, statistic: Callable[[], Tensor]) -> Tensor | float:
        if not checks.needs_gradient(number):
            return 0.0
        return (_change(number)[key] * _centred(statistic(), key, kind, counts)).sum(1)

    noise, own_spread = torch.randn(len(key), 3, **options), spread.detach()[key]
    layout = layout_of(gas.molecules, len(grid.cells))
    rows = noise.new_zeros(layout.earned, len(key))
    columns = layout.split(rows)
    columns["velocity"][:] = drift.detach()[key] + own_spread * noise
    score = noise.new_zeros(len(key)) + score_of(drift, lambda: noise / own_spread)
    score = score + score_of(spread.log(), noise.square)
    if gas.molecules.present:
        own_thermal = thermal.detach()[key]
        _draw_energies(gas, rows, kind, own_thermal, generator)
        energies = rows[MODES : layout.state].T
        score = score + score_of(thermal.log(), lambda: by_mode(energies) / own_thermal)
    corner, width = (torch.from_numpy(x)[cell] for x in extents(grid, np.arange(len(counts))))
    position = corner + width * torch.rand(width.shape, **options)
    columns["position"][:] = position.minimum(position.new_tensor(grid.size))
    return rows, key, score


def _require_room(drawn: float, count: int) -> None:
    what = f"Filling with n={count} particles"
    memory.require(200 * drawn, torch.device("cpu"), what, "Use fewer.")
    if count > MAX_COUNT:
        raise ValueError(f"n must be at most {MAX_COUNT}, got {count}. Use several ranks.")


def _weight(molecules: float, count: int, dtype: torch.dtype) -> float:
    """Rounded to the dtype, so that the particles hold it exactly."""
    if not molecules:
        raise ValueError(
            "state.density is 0 everywhere, and no reservoir has any gas either, so there is "
            "nothing to simulate. Give one of them a positive density."
        )
    require_weight_fits(molecules / count, dtype)
    return float(torch.tensor(molecules / count, dtype=dtype, device="cpu"))


def _rounded(expected: Tensor, uniform: Tensor) -> Tensor:
    """Counts (cells, S) with these means. Each, and each species' total, is off by less than 1."""
    totals = (expected.cumsum(0) + uniform).floor().long()
    return totals.diff(dim=0, prepend=torch.zeros_like(totals[:1]))


def _warn_if_missing(gas: Gas, molecules: Tensor, counts: Tensor, count: int) -> None:
    for name, wanted, found in zip(gas.names, molecules.sum(0), counts.sum(0), strict=True):
        if wanted and not found:
            warnings.warn(
                f"The species {name!r} is so scarce that none of the n={count} particles is of it, "
                "so its numbers get no gradient. Use more particles, or a larger share of it.",
                GradientWarning,
                stacklevel=5,
            )


def _draw_energies(
    gas: Gas, rows: Tensor, kind: Tensor, thermal: Tensor, generator: torch.Generator | None
) -> None:
    molecules, each = as_tensors(gas.molecules, rows), torch.arange(len(kind), device="cpu")
    for mode in (ROTATION, VIBRATION):
        keys = torch.randint(2**62, each.shape, device="cpu", generator=generator)
        thermalise(molecules, rows, each, kind, mode, True, thermal[:, mode], keys)


def _change(number: Tensor) -> Tensor:
    return number - number.detach()


def _centred(values: Tensor, key: Tensor, kind: Tensor, counts: Tensor) -> Tensor:
    """Less the mean over the other particles of the cell, or else of the species.

    That is the score's own mean, and it also cancels what those particles share of ψ.
    """
    sizes = counts.flatten()
    group = key.where(sizes[key] >= _OWN_BASELINE, len(sizes) + kind)
    members = torch.bincount(group)
    totals = values.new_zeros(len(members), values.shape[1]).index_add_(0, group, values)
    return (values * members[group, None] - totals[group]) / (members[group, None] - 1).clamp_min(1)
