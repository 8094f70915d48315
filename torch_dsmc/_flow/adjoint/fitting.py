"""Lay out the fit of g for a run: its patches, frames, basis and sample."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._support import memory
from ..._support.tensors import upload
from ..events.rounds import rounds_in_layer
from ..run.census import Census, variance
from ..run.plan import Plan
from ..run.problem import Probing, State
from ..run.tallies import COUNT, INTERNAL, MOMENTUM
from ..walls.table import ACCOMMODATION, SHARES
from . import potential, tails, tuning
from .potential import CONSERVED_TERMS, LEADING_TERMS, MOLECULE_TERMS, RICH_TERMS, WALL_TERMS
from .sweep import Fits

# A cell's probes in a round stop at so many, or at an eighth of its particles.
_MOST_IN_CELL = 2000.0


def haste(plan: Plan, census: Census) -> float:
    """How closely the fit must follow ψ, from 0 to 1.

    A fit that lags slows g down, but leaves its integral over time as it is. So the lag biases a
    gradient only by the share of g that has not died away at the run's start.
    """
    decay, windows = _decay_rate(plan, census), plan.windows
    lead_in = max(int(windows.ends[0]) - windows.length, 0)
    during = max(decay * windows.length, 1e-9)
    outlasting = math.exp(-decay * lead_in) * -math.expm1(-during) / during
    return float(np.interp(outlasting, [tuning.STEADY_SHARE, tuning.HASTY_SHARE], [0, 1]))


def _decay_rate(plan: Plan, census: Census) -> float:
    """Roughly, of g's slowest part in a step. Only the faces make a gas forget."""
    rate, table = 0.0, plan.values.surroundings
    forgets = (table[..., ACCOMMODATION] * table[..., SHARES:].min(-1)).mean(1)
    for axis, length in enumerate(plan.grid.size):
        own = forgets[plan.surface.boundary // 2 == axis]
        if own.any() and census.flight:
            way = length / own.mean()  # A mirror doubles it.
            # A free gas forgets within 1.5 crossings. In a dense one, g must diffuse to the faces.
            crossings = 1.5 + way / (4 * census.mean_free_path)
            rate += census.flight / (way * crossings)
        if {2 * axis, 2 * axis + 1} & plan.open_faces:
            rate += abs(plan.model.centre[axis]) * plan.model.dt / length
    return rate


def lay_out(plan: Plan, census: Census, states: list[State], hurry: float) -> tuple[Fits, Probing]:
    """`hurry` is the run's `haste`."""
    patch, patches = _patches(plan, census)
    species, like = len(plan.names), states[0].rows
    sums = np.zeros((patches, species, census.sums.shape[-1]))
    np.add.at(sums, patch, census.sums.reshape(len(patch), species, -1))
    populations = sums[..., COUNT].sum(1) / census.states
    population = max(float((populations**2).sum() / max(populations.sum(), 1e-9)), 1)
    probing, repeats = _probing(plan, census, population, hurry)

    molecular = plan.model.molecules.present
    is_rich = population >= tuning.POPULOUS and all(plan.mesh.periodic)
    degrees = potential.degrees(molecular, RICH_TERMS if is_rich else WALL_TERMS)
    # Terms that are not solved for cost less and lag more. A hasty fit needs those of molecules.
    solved = _padded(LEADING_TERMS + MOLECULE_TERMS * (molecular and hurry > 0.5))
    solved = len(degrees) if is_rich else solved
    width, lanes, groups = _padded(len(degrees)), _padded(solved), patches * species
    _require_room(groups, width, lanes, like)

    collisions = census.collisions_per_step * plan.steps
    frames = _frames(plan, sums)
    frames[..., potential.AXIS] = _wall_axes(plan, patch, patches)[:, None]
    size = tuning.RIDGE_PER_COLLISION * collisions
    sampled = tails.sampled(plan, states, patch, frames) ** tuning.TAIL_POWER
    ridge = np.clip(size, tuning.LEAST_RIDGE, tuning.MOST_RIDGE) * _ridge_factors(
        sampled,
        tails.of_visitors(plan, sums, frames),
        np.pad(degrees, (0, width - len(degrees))),
    )
    if not is_rich:
        ridge[0, ..., min(solved, len(degrees) - WALL_TERMS) :] *= 1 + tuning.REPEAT_RIDGE * repeats
    # A populous patch would spend its time on solves, so there a patient fit waits for more.
    patient, hasty = max(tuning.BATCH[1], population / 4), _by_length(collisions, tuning.BATCH)
    in_solve = max(2 * probing.share * population, hasty)
    is_closed = not plan.model.is_open
    fits = Fits(
        terms=len(degrees),
        solved=solved,
        corrected=LEADING_TERMS if is_rich else CONSERVED_TERMS,
        batch=patient + hurry * (hasty - patient),
        memory=max(1 - in_solve / tuning.PROBES_IN_RATIO, 0.0),
        damping=_by_length(collisions, (0, tuning.DAMPING)),
        has_heavy_tails=bool(np.median(sampled[..., 2]) > tuning.HEAVY_TAIL),
        patch=upload(patch, like, torch.int32),
        frames=upload(frames.reshape(groups, -1), like),
        ridge=upload(ridge.reshape(2, groups, width), like),
        coefficients=like.new_zeros(2, groups, width),
        gram=like.new_zeros(groups, lanes, lanes),
        correction_gram=like.new_zeros(groups, LEADING_TERMS, lanes),
        trace=like.new_zeros(groups),
        right=like.new_zeros(2, groups, width),
        seen=like.new_zeros(groups, 2),
        level=like.new_zeros(species),
        per_particle=upload(is_closed * census.states / sums[..., COUNT].sum(0).clip(1), like),
    )
    return fits, probing


def _require_room(groups: int, width: int, lanes: int, like: Tensor) -> None:
    """For the Gram matrices, the samples that wait, and the vectors with their float64 drafts."""
    numbers = lanes**2 + LEADING_TERMS**2 + 14 * LEADING_TERMS + 7 * width
    memory.require(
        groups * (numbers * like.element_size() + 8 * 3 * width),
        like.device,
        f"The gradient's fit in {groups} patches of cells",
        "Use fewer cells or float32, or run under torch.no_grad() if no gradient is needed.",
    )


def _by_length(collisions: float, ends: tuple[float, float]) -> float:
    """Between the values for a short run and a long one, by a particle's collisions in it."""
    return float(np.interp(collisions, [0, tuning.LONG_RUN], ends))


def _padded(terms: int) -> int:
    return math.ceil(terms / LEADING_TERMS) * LEADING_TERMS


def _wall_axes(plan: Plan, patch: np.ndarray, patches: int) -> np.ndarray:
    """For each patch, the axis along which a face is nearest."""
    grid = plan.grid
    distances = np.full((3, patches), math.inf)
    for axis, index in enumerate(np.indices(grid.cells)):
        if not plan.mesh.periodic[axis]:
            cells_between = np.minimum(index, grid.cells[axis] - 1 - index).ravel()
            np.minimum.at(distances[axis], patch, (cells_between + 0.5) * grid.spacing[axis])
    return distances.argmin(0)


def _patches(plan: Plan, census: Census) -> tuple[np.ndarray, int]:
    """Each cell's patch, and their number."""
    grid, patch, patches = plan.grid, np.zeros(1, np.int64), 1
    divided = sum(count > 1 for count in grid.cells)
    wanted = (tuning.PARTICLES_IN_PATCH / (census.company + 1)) ** (1 / max(divided, 1))
    for length, count in zip(grid.size, grid.cells, strict=True):
        widest = min(tuning.SHARE_OF_PATH * census.mean_free_path, tuning.SHARE_OF_BOX * length)
        along = math.ceil(count / max(int(min(wanted, widest * count / length)), 1))
        patch = (patch[:, None] * along + np.arange(count) * along // count).ravel()
        patches *= along
    return patch, patches


def _probing(plan: Plan, census: Census, population: float, hurry: float) -> tuple[Probing, float]:
    """Also how many probes only repeat, for each one that tells something new."""
    if not census.counts.real:
        return Probing(0.0, 0.0, 0.0), 0.0
    collisions, rounds = census.collisions_per_step, rounds_in_layer(len(plan.grid.cells))
    # g changes within a collision time, a quarter of a crossing, or an eighth of the run.
    crossings = census.flight / min(plan.grid.size, default=math.inf)
    pace = max(collisions, 4 * crossings, 8 / plan.steps)
    hasty = _by_length(collisions * plan.steps, tuning.HASTY_PROBES)
    of_particle = max(
        2 * collisions,
        min(tuning.PROBES_IN_TIME * pace / population, tuning.PROBES_OF_PARTICLE),
        hurry * hasty * rounds / population,
    )
    of_particle, fresh = min(of_particle, 2), max(2 * collisions, tuning.PROBES_OF_PARTICLE)
    mean_chance = census.counts.real / (plan.steps * max(census.pairs, 1))
    most = max(_MOST_IN_CELL, census.company / 8)
    probing = Probing(of_particle / (2 * rounds), most, -math.log(mean_chance))
    return probing, max(of_particle / fresh - 1, 0.0)


def _frames(plan: Plan, sums: np.ndarray) -> np.ndarray:
    """From tallies (patches, S, terms). A few typical particles fill up an empty patch."""
    whole = sums.sum(0)
    sums = sums + 4 * whole / whole[:, COUNT, None].clip(1)
    means = sums / sums[..., COUNT, None].clip(1e-300)
    thermal = variance(sums)
    thermal = np.maximum(thermal, 1e-6 * thermal.max() or 1.0)
    frames = np.zeros((*thermal.shape, potential.FRAME_COLUMNS))
    frames[..., :3] = plan.model.centre + means[..., MOMENTUM : MOMENTUM + 3]
    frames[..., potential.INVERSE_SPREAD] = thermal**-0.5
    if plan.model.molecules.present:
        # A mode's spread is about its mean. A cold one still meets the energies that it is offered.
        energies, quantum = means[..., INTERNAL : INTERNAL + 2], plan.model.molecules.quanta.max(1)
        offered = 0.1 * thermal * plan.model.masses
        least = np.stack([offered, np.maximum(offered, 0.3 * quantum)], -1)
        frames[..., potential.MODE_MEAN : potential.MODE_MEAN + 2] = energies
        frames[..., potential.MODE_INVERSE_SPREAD : potential.AXIS] = 1 / (energies + least)
    return frames


def _ridge_factors(sampled: np.ndarray, visitors: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Each term's, for both fits: shape (2, patches, S, width)."""
    of_all = np.maximum(sampled[..., 2:3] / tuning.HEAVY_TAIL, 1)
    factors = of_all * np.maximum(sampled, visitors)[..., degrees]
    both = np.stack([factors, tuning.CORRECTION_RIDGE * factors])
    both[0, ..., :CONSERVED_TERMS] *= tuning.CONSERVED_RIDGE
    return both
