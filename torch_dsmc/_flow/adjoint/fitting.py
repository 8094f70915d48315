"""Lay out the fit of g for a run: its patches, frames, basis and sample."""

import math

import numpy as np
import torch

from ..._support.tensors import upload
from ..events.rounds import rounds_in_layer
from ..geometry.faces import OPEN, PERIODIC
from ..run.census import Census, variance
from ..run.plan import Plan
from ..run.problem import Fits, Probing, State
from ..run.tallies import COUNT, INTERNAL, MOMENTUM
from . import potential, tails
from .potential import CONSERVED_TERMS, LEADING_TERMS, RICH_TERMS, STEADY_TERMS

# Cells join into patches of so many particles, while a patch stays below a share of the mean free
# path and of the box.
_PARTICLES_IN_PATCH, _SHARE_OF_PATH, _SHARE_OF_BOX = 1000, 1 / 4, 1 / 16

# The ridge, in samples, is within these, and makes the fit lag by about this share of the run. It
# must not change during a run: only a constant lag leaves the time integral of g as it is.
_RIDGES, _LAG = (100.0, 1000.0), 0.03

# A lag in a conserved quantity slows the diffusion of g, so those get this share of the ridge.
# Terms that are not solved for overlap the others outside equilibrium, and get more.
_CONSERVED_SHARE, _UNSOLVED_SHARE = 0.025, 3.0

# The correction's ridge is within these.
_CORRECTION_RIDGES = 10.0, 400.0

# A transient probes a small patch's particles again and again, and a fit that learnt their own ψ
# would amplify it in each collision. So the least ridges grow up to so many times, but by no more
# than one for each so many collisions of a particle in the run.
_MOST_REPEATS, _COLLISIONS_TO_GROW = 3.0, 2.0

# A term's ridge grows with its mean square to this power, since the residuals grow with it.
_TAIL_POWER = 1.5

# With heavy tails, a few fast particles make a batch. So the ridges of g⁻ and of the correction are
# at least these times the excess of that power for the terms of degree 2.
_LEAST_IN_TAILS = 100.0, 25.0

# A fit is solved once it has gathered so many probes. In a steady run it may wait for more, up to
# this share of those that it gets while g changes.
_BATCH, _STEADY_BATCHES, _WAIT = 32.0, (64.0, 256.0), 1 / 8

# The correction needs the ratio of collisions to probes. A small batch's own would go with its
# residuals, and bias W by a few per cent, so it is a running one. But it follows the density, so a
# transient remembers only about so many probes.
_STEADY_MEMORY, _ENOUGH_FOR_RATIO = 0.99, 200.0

# A patch should get so many probes while g changes; and with so many in a step, the whole basis.
_PROBES_IN_TIME, _PROBES_FOR_RICH = 400, 400

# Probes for each particle and step, unless it collides more often or the run is a transient.
_MOST_PROBES = 0.2

# A lag of the fit drops out of a steady gradient. But it slows a transient's g, so there each round
# gets a whole batch. A run is a transient if its window is a smaller share of it, or it is short.
_STEADY_SHARE, _STEADY_STEPS = 0.2, 300

# What a collision drops of a particle's own residual, if it forgets its velocity altogether. A run
# with fewer collisions of each particle than so many drops less: its noise has less time to add up.
_DAMPING, _LONG_RUN = 1.5, 40


def lay_out(plan: Plan, census: Census, states: list[State]) -> tuple[Fits, Probing]:
    patch, patches = _patches(plan, census)
    species, like = len(plan.names), states[0].rows
    sums = np.zeros((patches, species, census.sums.shape[-1]))
    np.add.at(sums, patch, census.sums.reshape(len(patch), species, -1))
    population = sums[..., COUNT].sum(1) / census.states
    typical = (population**2).sum() / max(population.sum(), 1e-9)
    probing = _probing(plan, census, max(typical, 1))

    molecular, is_steady = plan.model.molecules.columns > 0, not is_transient(plan)
    each_round = float(2 * probing.share * typical)
    each_step = rounds_in_layer(len(plan.grid.cells)) * each_round
    rich = not is_steady and each_round >= _PROBES_FOR_RICH
    degrees = potential.degrees(molecular, STEADY_TERMS if is_steady else RICH_TERMS * rich)
    solved = LEADING_TERMS if is_steady else len(degrees)
    patient = float(np.clip(_WAIT * each_step / _pace(plan, census), *_STEADY_BATCHES))
    width, lanes, groups = _padded(len(degrees)), _padded(solved), patches * species
    frames = _frames(plan, sums, census.states)
    frames[..., potential.AXIS] = _wall_axes(plan, patch, patches)[:, None]
    frames[..., potential.DAMPING] *= min(census.collisions_per_step * plan.steps / _LONG_RUN, 1)
    ridge = _ridge(
        _ridge_sizes(plan, census, typical, each_step / max(typical, 1)),
        tails.sampled(plan, states, patch, frames) ** _TAIL_POWER,
        tails.of_visitors(plan, sums, frames),
        np.pad(degrees, (0, width - len(degrees))),
    )
    ridge[0, ..., lanes:] *= _UNSOLVED_SHARE
    is_closed = OPEN not in plan.model.faces.kinds
    fits = Fits(
        terms=len(degrees),
        solved=solved,
        corrected=LEADING_TERMS if rich else CONSERVED_TERMS,
        batch=patient if is_steady else _BATCH,
        memory=max(1 - max(each_round, _BATCH) / _ENOUGH_FOR_RATIO, _STEADY_MEMORY * is_steady),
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


def _padded(terms: int) -> int:
    return math.ceil(terms / LEADING_TERMS) * LEADING_TERMS


def _wall_axes(plan: Plan, patch: np.ndarray, patches: int) -> np.ndarray:
    """For each patch, the axis along which a face is nearest."""
    grid, kinds = plan.grid, plan.model.faces.kinds
    distances = np.full((3, patches), math.inf)
    for axis, index in enumerate(np.indices(grid.cells)):
        if kinds[2 * axis] != PERIODIC:
            cells_between = np.minimum(index, grid.cells[axis] - 1 - index).ravel()
            np.minimum.at(distances[axis], patch, (cells_between + 0.5) * grid.spacing[axis])
    return distances.argmin(0)


def _patches(plan: Plan, census: Census) -> tuple[np.ndarray, int]:
    """Each cell's patch, and their number."""
    grid, patch, patches = plan.grid, np.zeros(1, np.int64), 1
    divided = sum(count > 1 for count in grid.cells)
    wanted = (_PARTICLES_IN_PATCH / (census.company + 1)) ** (1 / max(divided, 1))
    for length, count in zip(grid.size, grid.cells, strict=True):
        widest = min(_SHARE_OF_PATH * census.mean_free_path, _SHARE_OF_BOX * length)
        along = math.ceil(count / max(int(min(wanted, widest * count / length)), 1))
        patch = (patch[:, None] * along + np.arange(count) * along // count).ravel()
        patches *= along
    return patch, patches


def is_transient(plan: Plan) -> bool:
    return bool(plan.windows.length < _STEADY_SHARE * plan.steps or plan.steps < _STEADY_STEPS)


def _pace(plan: Plan, census: Census) -> float:
    """How fast g changes in a step: by collisions, by flight, or just because the run is short."""
    crossing = census.flight / min(plan.grid.size, default=math.inf)
    return max(census.collisions_per_step, 4 * crossing, 8 / max(plan.steps, 1))


def _probing(plan: Plan, census: Census, population: float) -> Probing:
    if not census.counts.real:
        return Probing(0.0, 0.0, 0.0)
    collisions, steps = census.collisions_per_step, plan.steps
    samples = min(_PROBES_IN_TIME * _pace(plan, census) / population, _MOST_PROBES)
    rounds = rounds_in_layer(len(plan.grid.cells))
    if is_transient(plan):
        samples = max(samples, 1.5 * rounds * _BATCH / population)
    samples = min(max(samples, 2 * collisions), 2)
    most = max(2000.0, census.company / 8)
    mean_chance = census.counts.real / (steps * max(census.pairs, 1))
    return Probing(samples / (2 * rounds), most, -math.log(mean_chance))


def _frames(plan: Plan, sums: np.ndarray, states: int) -> np.ndarray:
    """From tallies (patches, S, terms). A patch with few particles leans on its whole species."""
    population, whole = sums[..., COUNT] / states, sums.sum(0)
    sums = sums + 4 * whole / whole[:, COUNT, None].clip(1)
    means = sums / sums[..., COUNT, None].clip(1e-300)
    thermal = variance(sums)
    thermal = np.maximum(thermal, 1e-6 * thermal.max() or 1.0)
    frames = np.zeros((*thermal.shape, potential.FRAME_COLUMNS))
    frames[..., :3] = plan.model.centre + means[..., MOMENTUM : MOMENTUM + 3]
    frames[..., potential.INVERSE_SPREAD] = thermal**-0.5
    if plan.model.molecules.columns:
        energies, quantum = means[..., INTERNAL : INTERNAL + 2], plan.model.molecules.quanta.max(1)
        least = np.stack([0.1 * thermal * plan.model.masses, 0.3 * quantum + 0 * thermal], -1)
        least[..., 1] = least.max(-1)
        frames[..., potential.MODE_MEAN : potential.MODE_MEAN + 2] = energies
        frames[..., potential.MODE_INVERSE_SPREAD : potential.DAMPING] = 1 / (energies + least)
    # A scarce species has a poor fit, so its particles keep more of their own ψ.
    frames[..., potential.DAMPING] = _DAMPING * population / (population + 10)
    return frames


def _ridge_sizes(plan: Plan, census: Census, population: float, probes: float) -> list[float]:
    """Of g⁻ and of the correction, with so many probes for each particle and step."""
    collisions, lag = census.collisions_per_step, _LAG * plan.steps
    if not is_transient(plan):  # The fit must have time to decay before the window.
        lag = min(lag, max((plan.windows.ends[0] - plan.windows.length) / 5, lag / 4))
    fresh = max(2 * collisions, _MOST_PROBES)
    growth = collisions * plan.steps / _COLLISIONS_TO_GROW
    repeats = np.clip(min(probes / fresh, growth), 1, _MOST_REPEATS)
    return [
        float(np.clip(lag * population * rate, repeats * least, most))
        for rate, (least, most) in ((fresh, _RIDGES), (collisions, _CORRECTION_RIDGES))
    ]


def _ridge(
    sizes: list[float], sampled: np.ndarray, visitors: np.ndarray, degrees: np.ndarray
) -> np.ndarray:
    """Each term's, for both fits: shape (2, patches, S, width)."""
    of_terms, heaviness = np.maximum(sampled, visitors)[..., degrees], sampled[..., 2:3] - 1
    pairs = zip(sizes, _LEAST_IN_TAILS, strict=True)
    ridge = np.stack([of_terms * np.maximum(size, least * heaviness) for size, least in pairs])
    ridge[0, ..., :CONSERVED_TERMS] *= _CONSERVED_SHARE
    return ridge
