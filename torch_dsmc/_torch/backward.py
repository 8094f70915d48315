"""One round of the adjoint, for every kernel and estimator."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._collision import (
    AT_REST,
    Vector,
    adjoint,
    collide,
    dot,
    minus,
    plus,
    pull_on_angle,
    pull_on_mass_share,
    times,
)
from .._potential import quartic, sample
from .._potential.weights import fit_quartic, weights
from .._problem import BETA, SHARE, Adjoint, Law, Problem, Span
from .._tensors import Entries
from .vectors import components, direction, gather, put


def rewind(problem: Problem, state: Adjoint, span: Span, weight: Tensor | None) -> None:
    gas = problem.gas
    entries = Entries(span.counts[0].numpy(), state.v)
    share, unit = gas.coefficients[..., SHARE], entries.spread(gas.unit[:, None])
    a, b = entries.spread(share), entries.spread(1 - share)
    i, j = span.pairs.T.contiguous()
    v, v1, u = gather(state.v, i), gather(state.v, j), components(span.u)
    gamma, gamma1 = gather(state.gamma, i), gather(state.gamma, j)
    alpha, speed, inverse_speed = direction(times(1 / unit, u))
    sigma, _, _ = direction(times(1 / unit, minus(v, v1)))
    undo = minus(u, minus(v, v1))

    if not state.needs_weight:
        weight = torch.zeros_like(speed)
    elif state.psi is not None:
        weight = _weight_from_phi(problem, state.psi, span, i, j) / unit
    elif weight is None:
        weight = weights(problem, state, span, partial(fit_quartic, problem, state, span))

    if problem.law is None:
        score = weight * entries.spread(gas.coefficients[..., BETA]) * inverse_speed
    else:
        true_speed = speed.clamp_min(AT_REST**0.5) * unit
        score = _score_of_law(problem.law, state, span, true_speed, weight * unit)
    if span.real is not None and span.chance is not None:
        # A rejected pair has probability 1 - p, so its score is -p/(1 - p) times a real one's.
        rejected = torch.where(span.real, 1, -span.chance / (1 - span.chance))
        weight = weight * rejected
        score = score * rejected if problem.law is None else score
    anisotropic = entries.spread(state.anisotropic)
    before = adjoint(gamma, gamma1, alpha, sigma, a, b, anisotropic, score)

    if span.real is not None:
        push = times(score, alpha)
        before = (
            _choose(span.real, before[0], plus(gamma, push)),
            _choose(span.real, before[1], minus(gamma1, push)),
        )
        undo = times(span.real, undo)
    if state.coefficient_sums is not None:
        is_real = 1 if span.real is None else span.real
        terms = (
            weight,
            weight * torch.where(inverse_speed > 0, speed, 1).log(),
            is_real * speed * pull_on_angle(gamma, gamma1, alpha, sigma, a, b) * _dcos(alpha, sigma),
            pull_on_mass_share(gamma, gamma1, times(-1 / unit, undo)),
        )
        sums = torch.stack([entries.reduce(term, "sum") for term in terms], -1)
        state.coefficient_sums += sums.cpu().numpy()

    for index, velocity, new_gamma in zip((i, j), collide(v, v1, undo, a, b), before, strict=True):
        put(state.v, index, velocity)
        put(state.gamma, index, new_gamma)


def _weight_from_phi(problem: Problem, psi: Tensor, span: Span, i: Tensor, j: Tensor) -> Tensor:
    """W for "paper", where psi is the final phi, and for "exact", where psi has a recursion."""
    assert span.real is not None and span.chance is not None
    mine, partners = psi.index_select(0, i), psi.index_select(0, j)
    if problem.settings.estimator == "exact":
        influence = torch.where(span.real, 1, -span.chance / (1 - span.chance))
        psi.index_copy_(0, i.long(), mine + influence * partners)
        psi.index_copy_(0, j.long(), partners + influence * mine)
    return mine + partners


def _score_of_law(law: Law, state: Adjoint, span: Span, speed: Tensor, weight: Tensor) -> Tensor:
    """Differentiate Σ W·log(chance of what happened): by speed, and into the law's tensors."""
    assert span.cos_theta is not None
    tiny = torch.finfo(speed.dtype).tiny
    with torch.enable_grad():
        speed = speed.detach().requires_grad_()
        log_chance = law.q(speed, span.cos_theta).clamp_min(tiny).log()
        if span.real is not None and span.chance is not None:
            rate = law.rate(speed, span.cos_theta)
            gain = span.chance / rate.detach().clamp_min(tiny)
            slope = torch.where(span.real, 0, -gain / (1 - span.chance))
            log_chance = log_chance * span.real + slope * rate
        if log_chance.requires_grad:
            log_chance.backward(weight, inputs=[speed, *state.law_tensors])
    return torch.zeros_like(speed) if speed.grad is None else speed.grad


def _dcos(alpha: Vector, sigma: Vector) -> Tensor:
    """(1 + kappa)/sin²θ times d(cos θ)/d(kappa), at a fixed random number."""
    middle = plus(alpha, sigma)
    half = (dot(middle, middle) / 4).clamp(AT_REST, 1 - 1e-6)  # (1 + cos θ)/2
    return half.log() / (2 * (half - 1))


def _choose(condition: Tensor, p: Vector, q: Vector) -> Vector:
    return p[0].where(condition, q[0]), p[1].where(condition, q[1]), p[2].where(condition, q[2])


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
