"""One round of the adjoint, for every kernel and estimator."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._physics.collision import (
    AT_REST,
    Vector,
    adjoint,
    adjoint_of_rejection,
    coefficient_terms,
    dot,
    minus,
    times,
    undo,
)
from ..._physics.law import BETA, SHARE, Law
from ..._support.tensors import Entries, components, gather, put
from ..potential import quartic, sample
from ..potential.weights import quartic_weights
from ..problem import Adjoint, Problem, Span

# The step in log speed, for a q that autograd cannot differentiate. Jumps are smeared over it.
_LOG_STEP = 0.02


def rewind(problem: Problem, state: Adjoint, span: Span, weight: Tensor | None) -> None:
    gas = problem.gas
    entries = Entries(span.counts[0].numpy(), state.v)
    share, unit = gas.coefficients[..., SHARE], entries.spread(gas.unit[:, None])
    a, b = entries.spread(share), entries.spread(1 - share)
    i, j = span.pairs.T.contiguous()
    v, v1, u_before = gather(state.v, i), gather(state.v, j), components(span.u)
    gammas = gather(state.gamma, i), gather(state.gamma, j)
    u, u_after = times(1 / unit, u_before), times(1 / unit, minus(v, v1))

    # A rejection has probability 1 - p, so its score is -p/(1 - p) times a real collision's.
    odds: Tensor | int = 1
    if span.real is not None and span.chance is not None:
        odds = torch.where(span.real, 1, -span.chance / (1 - span.chance))
    if not state.needs_weight:
        weight = torch.zeros_like(u[0])
    elif state.psi is not None:
        weight = _weight_from_phi(problem, state.psi, i, j, odds) / unit
    elif weight is None:
        weight = quartic_weights(problem, state, span)

    if problem.law is None:
        score = odds * weight * entries.spread(gas.coefficients[..., BETA])
    else:
        speed = dot(u, u).clamp_min(AT_REST).sqrt()
        score = _score_of_law(problem.law, state, span, speed * unit, weight * unit, odds) / unit
    new_gammas = adjoint(*gammas, u, u_after, a, b, entries.spread(state.anisotropic), score)
    velocities = undo(v, v1, u_before, a, b)
    if span.real is not None:
        new_gammas = _where(span.real, new_gammas, adjoint_of_rejection(*gammas, u, score))

    if state.coefficient_sums is not None:
        terms = torch.stack(coefficient_terms(*gammas, u, u_after, a, b, odds * weight))
        if span.real is not None:
            terms[2:] *= span.real
        sums = torch.stack([entries.reduce(term, "sum") for term in terms], -1)
        state.coefficient_sums += sums.cpu().numpy()
    for index, velocity, gamma in zip((i, j), velocities, new_gammas, strict=True):
        put(state.v, index, velocity)
        put(state.gamma, index, gamma)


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
        inputs = [*[speed] * smooth, *state.law_tensors]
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


def _where(
    condition: Tensor, pair: tuple[Vector, Vector], other: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    x, y, z, x1, y1, z1 = (
        torch.where(condition, p, q) for p, q in zip(sum(pair, ()), sum(other, ()), strict=True)
    )
    return (x, y, z), (x1, y1, z1)


def misfit(problem: Problem, v: Tensor, gamma: Tensor, clock: int) -> np.ndarray:
    shares = []
    for species, particles in enumerate(problem.gas.sizes.T):
        if not particles.any():
            shares.append(v.new_zeros(len(particles)))
            continue
        points, values, present = sample.draw(
            problem, v, gamma, species, clock, None, sample.misfit_sizes(problem)
        )
        values = values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
        residual = values - quartic.fit(points, values, present, particles).gradient(points)
        mean = values.sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1)
        left, variance, total = (
            (x * present).square().sum((1, 2)) for x in (residual, values - mean, values)
        )
        shares.append(left / (variance + quartic.CONSTANT * total + 1e-37))
    return torch.stack(shares, 1).cpu().numpy()
