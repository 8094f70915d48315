"""Rounds of DSMC: one launch for each, and one wait for all that a plan serves.

Rounds are queued ahead. If one outgrows the plan's radius, it says so in device memory, and those
after it return at once. Each block leaves its collisions in slots of its own and its counts in a
row of its own, so nothing depends on the order in which blocks run.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._support import random
from ..problem import Problem
from ..record import Record
from ..seam import Outcome, Plan
from . import tables as look_up
from .constants import constants_of
from .formulas import (
    collide,
    deflect,
    dot,
    exp,
    in_frame,
    length,
    log,
    minus,
    power_and_rest,
    reach,
    times,
)
from .launch import (
    BLOCK,
    Blocks,
    blocks_of,
    get,
    in_precision,
    kernel,
    on_device_of,
    put,
    to_device,
    vector_at,
)
from .pairing import particle_at, stream, uniform, word

_ACCEPT, _ANGLES = tl.constexpr(random.ACCEPT), tl.constexpr(random.ANGLES)

# A block's report: three counts, which are exact in a float, and three maxima.
_REAL, _OUTSIDE, _TOO_FAST, _FASTEST, _REACH, _REACH_1, _REPORT = map(tl.constexpr, range(7))

# The backward pass chooses the samples of a whole record at once. This bounds their number.
_FITS_PER_RECORD = 2**16

# How many rounds the radius of one gas is expected to hold, before anything is known.
_FIRST_GUESS = 16


class _DevicePlan(NamedTuple):
    """A `Plan` by group, with its blocks."""

    group: Any
    number: Any
    first: Any
    size: Any
    first_places: Any
    gain: Any
    top_speed2: Any
    log_peak: Any
    radius: Any  # (B, S) in float64, so that the device and the host compare alike
    last_round: Any  # (1,) that is to run; kernels lower it


class _Moves(NamedTuple):
    """For each block of each round that has collisions: from its slots to the record."""

    source: Any
    target: Any
    size: Any


@dataclass
class _Luck:
    """How long the radius has held. In a batch it seldom does, and queued rounds are wasted."""

    rounds: float
    plans: int = 1

    def worth_queueing(self) -> int:
        return max(int(self.rounds / self.plans) - 1, 1)


def advance(
    problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
) -> Outcome:
    if not plan.pairs.any():
        none = np.zeros((repeats, *plan.pairs.shape), np.int64)
        return Outcome(none, None, np.zeros_like(plan.radius))
    luck = problem.memo.setdefault("luck", _Luck(_FIRST_GUESS / len(plan.pairs)))
    repeats = min(repeats, _FITS_PER_RECORD // problem.gas.sizes.size + 1)
    if np.isfinite(plan.radius).all():
        repeats = min(repeats, luck.worth_queueing())

    constants, drawn = constants_of(problem, state), int(plan.pairs.sum())
    blocks, _ = blocks_of(plan.pairs[None])
    device_plan = to_device(_device_plan(plan, blocks, repeats, state), state)
    slots = repeats * drawn if record else 1
    pairs, u = state.new_empty(slots, 2, dtype=torch.int32), state.new_empty(slots, 3)
    reports = state.new_empty(repeats, len(blocks.size), _REPORT.value)
    with on_device_of(state):
        for number in range(repeats):
            _collide_round(
                len(blocks.size), state, device_plan, *constants, pairs, u, reports,
                number, clock + number * random.ROUNDS_PER_STEP, number * drawn, int(record),
            )  # fmt: skip
        found, reached = _until_outgrown(problem, plan, blocks, reports.cpu().numpy())
        outcome = _outcome(plan, blocks, found, reached)
        if record and outcome.real.any():
            columns = _close_gaps(pairs, u, blocks, found[..., _REAL.value].astype(np.int64))
            kept = Record(clock, torch.from_numpy(outcome.real), *columns)
            outcome = outcome._replace(record=kept)
    luck.rounds += len(found)
    luck.plans += bool((reached > plan.radius).any())
    return outcome


def _device_plan(plan: Plan, blocks: Blocks, repeats: int, like: Tensor) -> _DevicePlan:
    return _DevicePlan(
        **blocks._asdict(),
        first_places=plan.first_places,
        gain=in_precision(plan.gain, like),
        top_speed2=in_precision(plan.top_speed2, like),
        log_peak=in_precision(plan.log_peak, like),
        radius=plan.radius,
        last_round=np.array([repeats - 1], np.int32),
    )


def _until_outgrown(
    problem: Problem, plan: Plan, blocks: Blocks, reports: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The reports of the rounds that ran, and each species' reach (B, S) in the last of them."""
    member, channel = np.divmod(blocks.group, plan.pairs.shape[1])
    sides = member[:, None], problem.gas.channels[channel]
    reaches = reports[..., _REACH.value :]
    with np.errstate(invalid="ignore"):  # The rounds that did not run wrote nothing.
        outgrown = (reaches > plan.radius[sides]).any((1, 2))
    last = int(outgrown.argmax()) if outgrown.any() else len(reports) - 1
    reached = np.zeros_like(plan.radius)
    np.maximum.at(reached, sides, reaches[last].astype(np.float64))
    return reports[: last + 1], reached


def _outcome(plan: Plan, blocks: Blocks, reports: np.ndarray, reached: np.ndarray) -> Outcome:
    counts = np.zeros((len(reports), plan.pairs.size, _FASTEST.value), np.int64)
    openers = np.flatnonzero(blocks.number == 0)
    by_block = reports[..., : _FASTEST.value].astype(np.int64)
    counts[:, blocks.group[openers]] = np.add.reduceat(by_block, openers, axis=1)
    real, outside, too_fast = np.moveaxis(counts, -1, 0).reshape(
        -1, len(reports), *plan.pairs.shape
    )
    fastest = float(reports[..., _FASTEST.value].max())
    return Outcome(real.copy(), None, reached, int(too_fast.sum()), fastest, outside.sum((0, 1)))


def _close_gaps(
    pairs: Tensor, u: Tensor, blocks: Blocks, real: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The record in the order of drawing, given the collisions (rounds, blocks) in the slots."""
    round_number, block = np.nonzero(real)
    size = real[round_number, block]
    source = round_number * blocks.size.sum() + blocks.first[block]
    moves = to_device(_Moves(source, size.cumsum() - size, size), u)
    kept = pairs.new_empty(int(size.sum()), 2), u.new_empty(int(size.sum()), 3)
    _move_entries(len(size), moves, pairs, u, *kept)
    return kept


@kernel()
def _move_entries(moves, pairs, u, kept_pairs, kept_u):
    block, k = tl.program_id(0), tl.arange(0, BLOCK)
    source, target = tl.load(moves.source + block) + k, tl.load(moves.target + block) + k
    live = k < tl.load(moves.size + block)
    for side in tl.static_range(2):
        tl.store(kept_pairs + 2 * target + side, tl.load(pairs + 2 * source + side, live), live)
    put(kept_u, target, get(u, source, live), live)


@kernel()
def _collide_round(
    state, plan, groups, species, tables, order, has_order, has_tables, record_pairs, record_u,
    reports, round_number, clock: tl.int64, first_slot: tl.int64, keeps_record,
):  # fmt: skip
    """Draw a block of pairs, accept some, and scatter those."""
    if round_number > tl.load(plan.last_round):
        return
    block, k = tl.program_id(0), tl.arange(0, BLOCK)
    group, live = tl.load(plan.group + block), k < tl.load(plan.size + block)
    number = tl.load(plan.number + block).to(tl.int32) + k
    key = word(tl.load(groups.key + group).to(tl.uint64), clock)
    i, j = _draw_pairs(plan, groups, species, group, key, number)
    if has_order != 0:
        i, j = tl.load(order + i, live, 0), tl.load(order + j, live, 0)

    channel = tl.load(groups.channel + group)
    inverse_unit = tl.load(groups.inverse_unit + group)
    v, v1 = get(state, i, live), get(state, j, live)
    u = minus(v, v1)
    scaled_u = times(inverse_unit, u)
    speed = length(scaled_u)
    accept_bits = word(stream(key, _ACCEPT, channel), number)
    angle_bits = word(stream(key, _ANGLES, channel), number)

    # `half` and `away` are (1 ± cos θ)/2, by inverse transform.
    exponent, half = tl.load(groups.exponent + group), uniform(angle_bits >> 33, speed)
    away, anisotropic = 1 - half, tl.load(groups.kappa + group) != 0
    if anisotropic:
        half, away = power_and_rest(half, exponent)
    rate, outside = _power_law(groups, group, speed), tl.zeros([BLOCK], tl.int1)
    if has_tables != 0:
        log_speed = look_up.log_speed_of(speed, tl.load(groups.log_unit + group))
        node, fraction, _ = look_up.locate(tables, channel, log_speed)
        rate *= exp(look_up.log_rate(tables, node, fraction) - tl.load(plan.log_peak + group))
        outside = look_up.is_outside(tables, channel, log_speed)
        if tl.load(tables.has_angles + channel) != 0:
            pick = uniform(accept_bits, speed)
            away = look_up.draw_deflection(tables, channel, node, fraction, pick, half)
            half, anisotropic = 1 - away, tl.full((), 1, tl.int1)
    real = live & (uniform(accept_bits >> 33, speed) <= tl.load(plan.gain + group) * rate)

    a, b = tl.load(groups.a + group), tl.load(groups.b + group)
    turn = uniform(angle_bits, speed)
    change = deflect(u, inverse_unit, half, away, turn, anisotropic.to(speed.dtype))
    after, after1 = collide(v, v1, change, a, b)
    put(state, i, after, real)
    put(state, j, after1, real)
    if keeps_record != 0:
        slot = first_slot + tl.load(plan.first + block) + tl.cumsum(real.to(tl.int32), 0) - 1
        tl.store(record_pairs + 2 * slot, i, real)
        tl.store(record_pairs + 2 * slot + 1, j, real)
        put(record_u, slot, u, real)

    report = reports + _REPORT * (round_number * tl.num_programs(0) + block)
    too_fast = live & (dot(scaled_u, scaled_u) > tl.load(plan.top_speed2 + group))
    tl.store(report + _REAL, tl.sum(real.to(speed.dtype)))
    tl.store(report + _OUTSIDE, tl.sum((real & outside).to(speed.dtype)))
    tl.store(report + _TOO_FAST, tl.sum(too_fast.to(speed.dtype)))
    tl.store(
        report + _FASTEST, tl.max(tl.where(too_fast, speed, 0.0)) * tl.load(groups.unit + group)
    )
    offset = in_frame(v, vector_at(groups.centre + 3 * group), inverse_unit)
    _watch_radius(plan, groups, group, reach(offset, scaled_u, a, b), real, report, round_number)


@triton.jit
def _watch_radius(plan, groups, group, reaches, real, report, round_number):
    for side in tl.static_range(2):
        furthest = tl.max(tl.where(real, reaches[side], 0.0))
        tl.store(report + _REACH + side, furthest)
        row = tl.load(groups.first_species + group) + tl.load(groups.species + 2 * group + side)
        # Any block of this round may write this. The others then still find that they are to run.
        tl.store(plan.last_round, round_number, furthest > tl.load(plan.radius + row))


@triton.jit
def _draw_pairs(plan, groups, species, group, key, number):
    own, other = tl.load(groups.species + 2 * group), tl.load(groups.species + 2 * group + 1)
    first, places = tl.load(groups.first_species + group), plan.first_places + 2 * group
    place = number * tl.where(own == other, 2, 1)
    i = particle_at(tl.load(places) + place, key, species, own, first + own)
    j = particle_at(tl.load(places + 1) + place, key, species, other, first + other)
    return i, j


@triton.jit
def _power_law(groups, group, speed):
    beta, rate = tl.load(groups.beta + group), speed
    if beta == 0:
        rate = tl.full(speed.shape, 1, speed.dtype)
    elif beta != 1:
        rate = exp(beta * log(tl.maximum(speed, tl.load(groups.least_speed + group))))
    return rate
