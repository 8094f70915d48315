"""Rounds of the adjoint, for every kernel and estimator."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._physics import tables as look_up
from ..._physics.collision import (
    AT_REST,
    adjoint,
    adjoint_of_rejection,
    coefficient_terms,
    deflection,
    dot,
)
from ..._physics.law import BETA, Law
from ..._physics.packing import Values
from ..._support.tensors import Entries, download, put
from ..potential import quartic, sample
from ..potential.weights import Collisions, Record, pairs_in, part_of
from ..problem import Adjoint, Problem, Span
from .state import place_in_tables

# The step in log speed, for a q that autograd cannot differentiate. Jumps are smeared over it.
_LOG_STEP = 0.02


def rewind(problem: Problem, state: Adjoint, span: Span, given: Tensor | None) -> None:
    """Whatever need not wait for gamma is done for all rounds at once, before or after the loop."""
    gas, record = problem.gas, Record(problem, span, state.v)
    entries, u = record.entries, record.u / record.unit
    speed = dot(u, u).clamp_min(AT_REST).sqrt()
    anisotropic, slope = (
        entries.spread(state.anisotropic),
        entries.spread(gas.coefficients[..., BETA]),
    )
    if (gas.coefficients[..., BETA] < 0).any():
        slope = slope * (speed > entries.spread(gas.least_speed))
    if problem.tables is not None:
        tables, places = place_in_tables(problem, entries, speed)
        slope = slope + look_up.rate_slope(tables, places)
    if state.needs_weight and state.psi is None and given is None:
        every_species = list(range(gas.sizes.shape[1]))
        sampler = sample.Sampler(problem, span, every_species, sample.QUARTIC_SIZES, state.v)
    # A rejection has probability 1 - p, so its score is -p/(1 - p) times a real collision's.
    # Spans that hold rejections, or come with their weights, have one round.
    odds: Tensor | int = 1
    if span.real is not None and span.chance is not None:
        odds = torch.where(span.real, 1, -span.chance / (1 - span.chance))

    history = []
    for number, part in reversed(record.rounds()):
        now = Collisions(record, part, state.v)
        gamma, gamma1 = pairs_in(state.gamma, now.pairs).unbind(1)
        u_after = (now.after[:, 0] - now.after[:, 1]) / now.unit
        if not state.needs_weight:
            weight = torch.zeros_like(u_after[0])
        elif state.psi is not None:
            weight = (
                _weight_from_phi(problem, state.psi, now.pairs[0], now.pairs[1], odds) / now.unit
            )
        elif given is not None:
            weight = given
        else:
            drawn = sampler.draw(state.v, state.gamma, number)
            weight = now.weights(quartic.fit(*drawn, sampler.particles))

        if problem.law is not None:
            assert span.cos_theta is not None
            one = span._replace(cos_theta=span.cos_theta[part])
            score = (
                _score_of_law(
                    problem.law, state, one, speed[part] * now.unit, weight * now.unit, odds
                )
                / now.unit
            )
        else:
            own_slope = part_of(slope, part)
            if problem.tables is not None and (problem.tables.tabulated == 2).any():
                place = look_up.Place(*(part_of(column, part) for column in places))
                by_angle = look_up.angular_slope(tables, place, deflection(u[:, part], u_after))
                own_slope = own_slope + (by_angle if span.real is None else by_angle * span.real)
            score = own_slope * (weight if span.real is None else odds * weight)
        b_tilde = part_of(anisotropic, part)
        before = torch.stack(
            adjoint(gamma, gamma1, u[:, part], u_after, now.a, now.b, b_tilde, score), 1
        )
        if span.real is not None:
            rejected = torch.stack(adjoint_of_rejection(gamma, gamma1, u, score), 1)
            before = before.where(span.real, rejected)
        if state.rewinds_v:
            put(state.v, now.pairs.view(-1), now.before.flatten(1))
        put(state.gamma, now.pairs.view(-1), before.flatten(1))
        if state.coefficient_sums is not None or state.table_sums is not None:
            history.append((gamma, gamma1, u_after, weight))

    if history:
        gamma, gamma1, u_after, weight = (
            torch.cat(x, -1) for x in zip(*history[::-1], strict=True)
        )
    if history and state.coefficient_sums is not None:
        least = entries.spread(gas.least_speed)
        terms = coefficient_terms(
            gamma, gamma1, u, u_after, record.a, record.b, odds * weight, least
        )
        state.coefficient_sums += _sums(entries, torch.stack(terms), span.real)
    if history and state.table_sums is not None:
        _add_table_scores(
            state.table_sums,
            tables,
            places,
            deflection(u, u_after),
            odds * weight * record.unit,
            span.real,
        )


def _sums(entries: Entries, terms: Tensor, real: Tensor | None) -> np.ndarray:
    if real is not None:  # The last two move the outcome, and a rejection has none.
        terms[2:] *= real
    return torch.stack([entries.reduce(term, "sum") for term in terms], -1).cpu().numpy()


def _add_table_scores(
    sums: Values,
    tables: look_up.Tables,
    places: look_up.Place,
    away: Tensor,
    weight: Tensor,
    real: Tensor | None,
) -> None:
    gradient = Values(*(weight.new_zeros(len(total)) for total in sums))
    look_up.add_scores(tables, places, away, weight if real is None else weight * real, gradient)
    if real is not None:  # A rejection depends on the rate alone.
        rates_only = gradient._replace(shares=torch.zeros_like(gradient.shares))
        look_up.add_scores(tables, places, away, weight * ~real, rates_only)
    for total, part in zip(sums, download(*gradient), strict=True):
        total += part


def _weight_from_phi(
    problem: Problem, psi: Tensor, i: Tensor, j: Tensor, odds: Tensor | int
) -> Tensor:
    """W for "paper", where psi is the final phi, and for "exact", where psi has a recursion."""
    mine, partners = psi.index_select(0, i), psi.index_select(0, j)
    if problem.settings.estimator == "exact":
        psi.index_copy_(0, i.long(), mine + odds * partners)
        psi.index_copy_(0, j.long(), partners + odds * mine)
    return mine + partners


def _score_of_law(
    law: Law, state: Adjoint, span: Span, speed: Tensor, weight: Tensor, odds: Tensor | int
) -> Tensor:
    """Differentiate Σ W·log(chance of what happened): by log speed, and into the law's tensors."""
    assert span.cos_theta is not None
    tiny = torch.finfo(speed.dtype).tiny
    smooth = law.autograd_sees_slope(float(speed.max()) if len(speed) else 0.0)
    with torch.enable_grad():
        speed = speed.detach().requires_grad_(smooth)
        log_chance = law.q(speed, span.cos_theta).clamp_min(tiny).log()
        if span.real is not None and span.chance is not None:
            rate = law.rate(speed, span.cos_theta)
            gain = span.chance / rate.detach().clamp_min(tiny)
            slope = torch.where(span.real, 0, -gain / (1 - span.chance))
            log_chance = log_chance * span.real + slope * rate
        inputs = [speed, *state.law_tensors] if smooth else state.law_tensors
        if inputs and log_chance.requires_grad:
            (log_chance * weight).sum().backward(inputs=inputs)
    if speed.grad is not None:
        return speed.detach() * speed.grad
    return odds * weight * _log_slope(law, speed.detach(), span.cos_theta)


def _log_slope(law: Law, speed: Tensor, cos_theta: Tensor) -> Tensor:
    """∂log q/∂log speed from q's values alone.

    Each difference is shared between its two ends in proportion to their q, which is how often
    pairs collide there. So a jump counts in full, even one from zero.
    """
    below, q, above = (law.q(speed * math.exp(k * _LOG_STEP), cos_theta) for k in (-1, 0, 1))
    shares = torch.stack([(above - q) / (above + q), (q - below) / (q + below)])
    return shares.nan_to_num(0, 0, 0).sum(0) / _LOG_STEP


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    every_species = list(range(problem.gas.sizes.shape[1]))
    sampler = sample.Sampler(problem, clock, every_species, sample.misfit_sizes(problem), v)
    points, values, present = sampler.draw(v, gamma)
    values = values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    residual = values - quartic.fit(points, values, present, sampler.particles).gradient(points)
    mean = values.sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1)
    left, variance, total = (
        (x * present).square().sum((1, 2)) for x in (residual, values - mean, values)
    )
    shares = left / (variance + quartic.CONSTANT * total + 1e-37)
    return shares.cpu().numpy().reshape(problem.gas.sizes.shape)
