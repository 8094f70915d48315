"""One round of DSMC: draw pairs, accept some, scatter those."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import AT_REST, Vector, collide, dot, reach, scatter, times
from ..._physics.law import BETA, KAPPA, SHARE
from ..._support.random import ACCEPT, ANGLES, streams, words
from ..._support.tensors import Entries, components, download, gather, put
from ..._support.warnings import GradientWarning
from ..problem import Outcome, Plan, Problem, Span
from .pairing import draw_pairs


def advance(
    problem: Problem, state: Tensor, plan: Plan, clock: int, repeats: int, record: bool
) -> Outcome:
    gas, law = problem.gas, problem.law
    if not plan.pairs.any():
        none = np.zeros((repeats, *plan.pairs.shape), np.int64)
        return Outcome(none, None, np.zeros_like(plan.radius), 0, 0.0)

    drawn = Entries(plan.pairs, state)
    begins = plan.pairs.cumsum().reshape(plan.pairs.shape) - plan.pairs
    number = torch.arange(drawn.total, device=state.device) - drawn.spread(begins, torch.int64)
    pairs = draw_pairs(problem, plan, drawn, number, clock)
    rows = state.index_select(0, pairs[0])
    u = rows - state.index_select(0, pairs[1])
    unit = drawn.spread(gas.unit[:, None])
    scaled = times(1 / unit, components(u))
    square = dot(scaled, scaled)
    speed = square.sqrt()
    too_fast = square > drawn.spread(plan.top_speed2)
    watched = {"too_fast": too_fast.sum(), "fastest": (speed * unit * too_fast).max()}

    cos_theta = None
    if law is None:
        rate = _power(speed, gas.coefficients[..., BETA], drawn)
    else:
        cos_theta = law.cos_theta(_uniform(_draw(problem, drawn, number, clock, ANGLES), 33, state))
        true_speed = speed.clamp_min(AT_REST**0.5) * unit
        rate = law.rate(true_speed, cos_theta)
        majorant = drawn.spread(plan.majorant).expand_as(rate)
        wrong = ~(rate.isfinite() & (rate >= 0) & ((rate <= majorant * 1.00001) | too_fast))
        table = torch.stack([wrong.to(rate.dtype), true_speed, cos_theta, rate, majorant])
        watched["wrong"] = table.index_select(1, table[0].argmax()[None])[:, 0]
    chance = drawn.spread(plan.gain) * rate
    is_real = _uniform(_draw(problem, drawn, number, clock, ACCEPT), 33, state) <= chance

    keeps_rejected = record and problem.settings.estimator != "potential"
    if keeps_rejected:
        watched["likeliest"] = torch.where(too_fast, 0, chance).max()
    if np.isfinite(plan.radius).all():
        watched["reach"] = _reach(problem, drawn, rows, scaled, is_real)
    watched["real"] = drawn.reduce(is_real.long(), "sum")
    seen = dict(zip(watched, download(*watched.values()), strict=True))
    _complain(problem, seen)

    # The count is on the host now, so the real pairs are found without a second synchronisation.
    real = Entries(seen["real"], state)
    ranks = torch.arange(1, real.total + 1, device=state.device)
    chosen = torch.searchsorted(is_real.cumsum(0), ranks)
    real_pairs, real_u = pairs.index_select(1, chosen), u.index_select(0, chosen)
    real_cos = None if cos_theta is None else cos_theta[chosen]
    angles = _draw(problem, real, number[chosen], clock, ANGLES)
    _scatter(problem, state, real, real_pairs, real_u, angles, real_cos)

    span = None
    if keeps_rejected:
        counts = torch.from_numpy(plan.pairs[None])
        span = Span(clock, counts, pairs.T.contiguous(), u, cos_theta, chance, is_real)
    elif record and real.total:
        counts = torch.from_numpy(seen["real"][None])
        span = Span(clock, counts, real_pairs.T.contiguous(), real_u, real_cos)
    reached = np.zeros_like(plan.radius)
    if "reach" in seen:
        for side in range(2):
            np.maximum.at(reached.T, gas.channels[:, side], seen["reach"][side].T)
    return Outcome(seen["real"][None], span, reached, int(seen["too_fast"]), float(seen["fastest"]))


def _scatter(
    problem: Problem,
    state: Tensor,
    real: Entries,
    pairs: Tensor,
    u_rows: Tensor,
    angles: Tensor,
    cos_theta: Tensor | None,
) -> None:
    coefficients = problem.gas.coefficients
    kappa, share = coefficients[..., KAPPA], coefficients[..., SHARE]
    if cos_theta is None:  # (1 + cos θ)/2 by inverse transform
        half = _power(_uniform(angles, 33, state), 1 / (1 + kappa), real)
    else:
        half = (1 + cos_theta) / 2
    change = scatter(
        components(u_rows),
        real.spread(1 / problem.gas.unit[:, None]),
        half,
        _uniform(angles, 0, state),
        real.spread((kappa != 0) | (cos_theta is not None)),
    )
    v, v1 = gather(state, pairs[0]), gather(state, pairs[1])
    v, v1 = collide(v, v1, change, real.spread(share), real.spread(1 - share))
    put(state, pairs[0], v)
    put(state, pairs[1], v1)


def _reach(problem: Problem, drawn: Entries, rows: Tensor, u: Vector, is_real: Tensor) -> Tensor:
    """How far from the centre each side of a real pair can land, shape (2, B, C)."""
    gas = problem.gas
    x, y, z = (rows[:, axis] - drawn.spread(gas.centre[:, None, axis]) for axis in range(3))
    offset = times(drawn.spread(1 / gas.unit[:, None]), (x, y, z))
    share = gas.coefficients[..., SHARE]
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


def _draw(problem: Problem, entries: Entries, number: Tensor, clock: int, purpose: int) -> Tensor:
    keys = streams(problem.gas.keys, clock, purpose, entries.shape[1])
    return words(entries.spread(keys.view(np.int64), torch.int64), number)


def _uniform(bits: Tensor, shift: int, like: Tensor) -> Tensor:
    """31 of the bits, as a number in (0, 1]."""
    return ((bits >> shift).bitwise_and_(2**31 - 1).to(like.dtype) + 0.5) * 2.0**-31


def _power(base: Tensor, exponents: np.ndarray, entries: Entries) -> Tensor:
    if (exponents == exponents.flat[0]).all():  # torch has fast paths for 0, 1 and 2
        return base ** float(exponents.flat[0])
    return base ** entries.spread(exponents)
