"""Runs that continue each other have the gradient of one long run."""

import warnings
from dataclasses import replace

import pytest
import torch
from flow_helpers import (
    assert_equal,
    assert_near,
    coarse,
    gradients,
    slab,
    start_of,
    trainable_slab,
    without_collisions,
)
from helpers import assert_mean

import torch_dsmc as td


def test_chained_runs_pass_gradients_and_a_warm_start_does_not(backend):
    flow, state = without_collisions()
    start, options = flow.fill(state, 300), {"seed": 1, "backend": backend}
    whole = flow(start, steps=7, save_at=[3, 7], **options).stress[:, 0].sum()
    first = flow(start, steps=3, **options)
    second = flow(first.particles, steps=4, **options)
    chained = first.stress[0].sum() + second.stress[0].sum()
    assert_near(gradients(chained, state, retain_graph=True), gradients(whole, state), 1e-10)
    assert not flow(first.particles.detach(), steps=1, **options).density.requires_grad


@coarse
def test_a_chain_has_the_gradient_of_the_whole_run_with_collisions_too():
    flow = trainable_slab()
    start = start_of(flow, 20_000)
    whole = flow(start, steps=20, seed=1).temperature.mean()
    chained = flow(flow(start, steps=17, seed=1).particles, steps=3, seed=1).temperature.mean()
    found, expected = (torch.hstack(gradients(loss, flow)) for loss in (chained, whole))
    assert_near(found, expected, 0.05)


def in_a_chain(flows, particles, steps=1, between=lambda particles: particles, seed=1):
    for flow in flows:
        run = flow(between(particles), steps=steps, seed=seed)
        particles = run.particles
    return run


def rebuilt(p):
    return td.Particles(p.position, p.velocity, 1 * p.weight)


def sheared(p):
    return replace(p, velocity=p.velocity + 0.02 * p.velocity.roll(1, 1))


def mirrored(p):
    return replace(p, velocity=-p.velocity)


def energy_slopes(between):
    """Mirrors and collisions conserve the energy, so it does not depend on the collision rate."""
    mirror, kernel = td.Wall(1.0, accommodation=0.0), td.PowerLaw(1.0, 0.3).learn("epsilon")
    flow, slopes = slab(mirror, mirror, cells=4, dt=0.03, kernel=kernel), []
    for seed in range(12):
        start = start_of(flow, 8000, seed)
        p = in_a_chain([flow] * 30, start, between=between, seed=seed).particles
        energy = (p.weight * p.velocity.square().sum(1)).sum() / p.weight.sum()
        slopes.append(gradients(energy, flow)[0] / energy.detach())
    return torch.stack(slopes)


@pytest.mark.parametrize("between", [lambda p: p, rebuilt], ids=["as they are", "rebuilt"])
def test_single_steps_share_their_fit(between):
    """If each step started a fit of its own, the slope would be about the scale."""
    assert_mean(energy_slopes(between), 0.0, slack=0.001, scale=0.02)


@coarse
def test_each_loss_of_a_chain_gets_a_fit_of_its_own():
    flow = trainable_slab()
    first = flow(start_of(flow, 2000), steps=5, seed=1)
    last = in_a_chain([flow] * 2, first.particles, steps=5)
    early, late = first.temperature.flatten()[-1], last.temperature.flatten()[-2:]
    expected = gradients(early, flow, retain_graph=True)
    one_by_one = [gradients(loss, flow, retain_graph=True) for loss in late]
    torch.autograd.grad(late[0], first.particles.weight, retain_graph=True)  # It stops half way.
    assert_equal(gradients(early, flow, retain_graph=True), expected)

    def pull_back(cotangent):
        return gradients(late, flow, grad_outputs=cotangent, retain_graph=True)

    at_once = torch.func.vmap(pull_back)(torch.eye(2))
    assert_near(at_once, [torch.stack(rows) for rows in zip(*one_by_one, strict=True)], 1e-6)


@coarse
@pytest.mark.parametrize(
    ("cells", "between", "steps", "warns"),
    [
        (4, sheared, 2, False),
        (4, mirrored, 2, True),
        (5, rebuilt, 2, True),
        (5, rebuilt, 100, False),
    ],
    ids=["a small map", "a large map", "two grids", "two grids in long runs"],
)
def test_a_chain_that_cannot_share_its_fit_says_so(cells, between, steps, warns):
    flows = [trainable_slab(), trainable_slab(cells=cells)] * 3
    run = in_a_chain(flows, start_of(flows[0], 1000), steps, between)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", td.GradientWarning)
        run.temperature.mean().backward()
    assert ["starts afresh" in str(warning.message) for warning in caught] == [True] * warns


def test_an_earlier_run_counts_as_lead_in():
    wall, kernel = td.Wall(1.2).learn("temperature"), td.PowerLaw(epsilon=0.3)
    flow = slab(right=wall, cells=20, dt=0.02, kernel=kernel)
    warm = flow(start_of(flow, 2000), steps=1000, seed=1).particles
    with warnings.catch_warnings(action="error"):
        flow(warm, steps=120, average=100, seed=1).temperature.mean().backward()
    with pytest.warns(td.ResolutionWarning, match="lead-in of 20 steps"):
        flow(warm.detach(), steps=120, average=100, seed=1).temperature.mean().backward()
