"""Rounds of DSMC: draw pairs, accept some, scatter those."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._physics import tables as look_up
from ..._physics.collision import AT_REST, collide, deflect, dot, reach
from ..._physics.law import BETA, KAPPA, SHARE
from ..._physics.packing import WITH_ANGLES
from ..._support.random import ROUNDS_PER_STEP
from ..._support.tensors import Entries, constant, download, put
from ..._support.warnings import GradientWarning
from ..problem import Problem
from ..record import Record
from ..seam import Outcome, Plan
from .collisions import pairs_in
from .draws import Draws, draws_of, uniform
from .state import place_in_tables

# The backward pass chooses the samples of a whole record at once. This bounds their number.
_FITS_PER_RECORD = 4096


def advance(
    problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
) -> Outcome:
    return repeat(_round, problem, state, plan, clock, repeats, record)


def repeat(
    one_round: Callable[[Problem, Tensor, Plan, int, bool], Outcome],
    problem: Problem,
    state: Tensor,
    plan: Plan,
    clock: int,
    repeats: int,
    record: bool,
) -> Outcome:
    """`Backend.advance`, from a function that runs one round."""
    if not plan.pairs.any():
        none = np.zeros((repeats, *plan.pairs.shape), np.int64)
        return Outcome(none, None, np.zeros_like(plan.radius))
    if problem.settings.estimator != "potential" or repeats == 1:
        return one_round(problem, state, plan, clock, record)
    rounds: list[Outcome] = []
    for k in range(min(repeats, _FITS_PER_RECORD // problem.gas.sizes.size + 1)):
        rounds.append(one_round(problem, state, plan, clock + k * ROUNDS_PER_STEP, record))
        if (rounds[-1].reach > plan.radius).any():
            break
    real, records, reached, too_fast, fastest, outside = zip(*rounds, strict=True)
    counts, parts = np.concatenate(real), [part for part in records if part]
    joined = Record.joined(clock, counts, parts) if parts else None
    return Outcome(counts, joined, reached[-1], sum(too_fast), max(fastest), sum(outside))


def _round(problem: Problem, state: Tensor, plan: Plan, clock: int, record: bool) -> Outcome:
    gas, law = problem.gas, problem.law
    draws = draws_of(problem, plan, clock, state)
    drawn, pairs = draws.entries, draws.pairs
    v = pairs_in(state, pairs)
    u, unit = v[:, 0] - v[:, 1], drawn.spread(gas.unit[:, None])
    scaled = u / unit
    square = dot(scaled, scaled)
    speed, watched = square.sqrt(), {}
    too_fast = square > drawn.spread(plan.top_speed2)
    if np.isfinite(plan.top_speed2).any():
        watched = {"too_fast": too_fast.sum(), "fastest": (speed * unit * too_fast).max()}

    cos_theta = None
    if law is None:
        rate = _rates(problem, plan, drawn, speed)
    else:
        cos_theta = law.cos_theta(uniform(draws.angle_bits(drawn, draws.number), 33, state))
        true_speed = speed.clamp_min(AT_REST**0.5) * unit
        rate = law.rate(true_speed, cos_theta)
        majorant = drawn.spread(plan.majorant).expand_as(rate)
        wrong = ~(rate.isfinite() & (rate >= 0) & ((rate <= majorant * 1.00001) | too_fast))
        table = torch.stack([wrong.to(rate.dtype), true_speed, cos_theta, rate, majorant])
        watched["wrong"] = table.index_select(1, table[0].argmax()[None])[:, 0]
    chance = drawn.spread(plan.gain) * rate
    is_real = draws.accept <= chance

    keeps_rejected = record and problem.settings.estimator != "potential"
    if keeps_rejected:
        watched["likeliest"] = torch.where(too_fast, 0, chance).max()
    if np.isfinite(plan.radius).all():
        watched["reach"] = _reach(problem, drawn, v[:, 0], scaled, is_real)
    if problem.tables is not None:
        log_speed = speed.clamp_min(AT_REST**0.5).log() + unit.log()
        covered = drawn.by_channel(
            constant(np.tile(problem.tables.covered.T, len(gas.keys)), state)
        )
        outside = is_real & ((log_speed < covered[0]) | (log_speed > covered[1]))
        watched["outside"] = drawn.reduce(outside.long(), "sum").sum(0)
    watched["real"] = drawn.reduce(is_real.long(), "sum")
    seen = dict(zip(watched, download(*watched.values()), strict=True))
    _complain(problem, seen)

    # The count is on the host now, so the real pairs are found without a second synchronisation.
    ranks = torch.arange(1, int(seen["real"].sum()) + 1, device=state.device)
    chosen = torch.searchsorted(is_real.cumsum(0), ranks)
    real_pairs = pairs.index_select(1, chosen)
    real_cos = None if cos_theta is None else cos_theta[chosen]
    real_u = _scatter(problem, state, draws, chosen, real_pairs, real_cos)

    kept = None
    if keeps_rejected:
        counts = torch.from_numpy(plan.pairs[None])
        kept = Record(clock, counts, pairs.T.contiguous(), u.T, cos_theta, chance, is_real)
    elif record and len(chosen):
        counts = torch.from_numpy(seen["real"][None])
        kept = Record(clock, counts, real_pairs.T.contiguous(), real_u.T, real_cos)
    reached = np.zeros_like(plan.radius)
    if "reach" in seen:
        for side in range(2):
            np.maximum.at(reached.T, gas.channels[:, side], seen["reach"][side].T)
    broken = int(seen.get("too_fast", 0)), float(seen.get("fastest", 0))
    return Outcome(seen["real"][None], kept, reached, *broken, seen.get("outside", 0))


def _rates(problem: Problem, plan: Plan, drawn: Entries, speed: Tensor) -> Tensor:
    """What `Plan.gain` multiplies, for built-in kernels."""
    gas, beta = problem.gas, problem.gas.coefficients[..., BETA]
    base = speed.maximum(drawn.spread(gas.least_speed)) if (beta < 0).any() else speed
    # torch has fast paths for the numbers 0, 1 and 2.
    rate = base ** (float(beta.flat[0]) if (beta == beta.flat[0]).all() else drawn.spread(beta))
    if problem.tables is None:
        return rate
    log_rate = look_up.log_rate(*place_in_tables(problem, drawn, speed))
    return rate * (log_rate - drawn.spread(plan.log_peak)).exp()


def _scatter(
    problem: Problem,
    state: Tensor,
    draws: Draws,
    chosen: Tensor,
    pairs: Tensor,
    cos_theta: Tensor | None,
) -> Tensor:
    """Collide the `chosen` pairs, and return their u from before, (3, n)."""
    gas, real, v = problem.gas, draws.entries.subset(chosen), pairs_in(state, pairs)
    kappa, share = gas.coefficients[..., KAPPA], gas.coefficients[..., SHARE]
    u, inverse_unit = v[:, 0] - v[:, 1], real.spread(1 / gas.unit[:, None])
    bits = draws.angle_bits(real, draws.number[chosen])
    anisotropic = (kappa != 0) | (cos_theta is not None)
    # `half` and `away` are (1 ± cos θ)/2, by inverse transform.
    half = number = uniform(bits, 33, state)
    if cos_theta is not None:
        half, away = (1 + cos_theta) / 2, (1 - cos_theta) / 2
    elif anisotropic.any():
        log_half = number.log() * real.spread(1 / (1 + kappa))
        half, away = log_half.exp(), -log_half.expm1()
    else:
        away = 1 - half
    if problem.tables is not None and (has_angles := problem.tables.tabulated == WITH_ANGLES).any():
        tables, place = place_in_tables(problem, real, (u * inverse_unit).norm(dim=0))
        pick = uniform(draws.accept_bits[chosen], 0, state)
        others, anisotropic = real.spread(~has_angles, torch.bool), anisotropic | has_angles
        away = away.where(others, look_up.draw_deflection(tables, place, pick, number))
        half = half.where(others, 1 - away)
    change = deflect(u, inverse_unit, half, away, uniform(bits, 0, state), real.spread(anisotropic))
    after = collide(v[:, 0], v[:, 1], change, real.spread(share), real.spread(1 - share))
    put(state, pairs.view(-1), torch.cat(after, 1))
    return u


def _reach(problem: Problem, drawn: Entries, v: Tensor, u: Tensor, is_real: Tensor) -> Tensor:
    """How far from the centre each side of a real pair can land, shape (2, B, C)."""
    gas, share = problem.gas, problem.gas.coefficients[..., SHARE]
    centre = drawn.by_channel(constant(gas.centre.T.repeat(len(gas.channels), 1), v))
    offset = (v - centre) / drawn.spread(gas.unit[:, None])
    sides = reach(offset, u, drawn.spread(share), drawn.spread(1 - share))
    return torch.stack([drawn.reduce(side * is_real, "amax") for side in sides])


def _complain(problem: Problem, seen: dict[str, np.ndarray]) -> None:
    if problem.law is not None and seen["wrong"][0]:
        raise problem.law.refuse(*seen["wrong"][1:].tolist())
    if seen.get("likeliest", 0) > 0.9999:
        warnings.warn(
            f"A pair was certain to collide, so the estimator {problem.settings.estimator!r} "
            "misses part of its score. Raise max_relative_speed or the kernel's bound.",
            GradientWarning,
            stacklevel=2,
        )
