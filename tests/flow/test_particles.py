"""Losses on a flow's particles: weights carry the gradient, and a loss without them is refused."""

import copy
import threading
import warnings
from dataclasses import replace

import pytest
import torch
from flow_helpers import (
    BOLTZMANN,
    assert_near,
    coarse,
    gradients,
    nitrogen,
    start_of,
    trainable_slab,
)
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td
from torch_dsmc._flow.checks import weighted_use

pytestmark = coarse


def mean(w, values):
    return torch.tensordot(w, values, 1) / w.sum()


def bins(v):
    return (v[:, 0] + 3).clamp(0, 5).long()


def histogram(values, v):
    return values.new_zeros(6).index_add(0, bins(v), values)


def filled_in(w, v):
    terms = torch.zeros(len(v), 2)
    terms[:, 0], terms[:, 1] = v[:, 0], v[:, 1] ** 2
    return w @ terms


def network(v):
    return torch.nn.functional.linear(v, torch.ones(5, 3), torch.ones(5)).tanh()


WEIGHTED = {
    "a product": lambda w, v, x: (w * v[:, 0] ** 2).sum(),
    "on the right": lambda w, v, x: v.square().sum(1).mul(0.5).mul(w).sum(),
    "in the middle": lambda w, v, x: (v[:, 0] * (3 * w) * x[:, 0]).sum(),
    "a quotient": lambda w, v, x: (w / (1 + x[:, 0])).sum(),
    "in place": lambda w, v, x: v[:, 0].square().mul_(w).sum(),
    "dot": lambda w, v, x: w @ v[:, 0],
    "matmul": lambda w, v, x: v.T @ w + w @ v,
    "a covariance": lambda w, v, x: (v.T * w) @ v + torch.cov(v.T, aweights=w),
    "addmv": lambda w, v, x: torch.addmv(torch.ones(3), v.T, w),
    "einsum": lambda w, v, x: torch.einsum("n,ni,nj->ij", w, v, v),
    "einsum of all": lambda w, v, x: torch.einsum("ni,ni,n->", v, v, w),
    "flattened": lambda w, v, x: v.flatten() @ w.repeat_interleave(3),
    "a count": lambda w, v, x: (w * (v[:, 0] > 1)).sum() + w[x[:, 0] < 0.5].sum(),
    "a mask": lambda w, v, x: mean(w[v[:, 0] > 0], v[v[:, 0] > 0]),
    "a mask of three": lambda w, v, x: mean(w[:3], v[:3].square().sum(1)),
    "a mask of none": lambda w, v, x: (w[x[:, 0] > 2] * v[x[:, 0] > 2, 0]).sum() + w @ x,
    "where": lambda w, v, x: (v[:, 0].where(v[:, 1] > 0, 0) * w.where(x[:, 0] > 0.5, 0)).sum(),
    "a histogram": lambda w, v, x: histogram(w * x[:, 0], v) / (histogram(w, v) + 1),
    "a soft histogram": lambda w, v, x: w @ (v[:, :1] - torch.arange(4.0)).square().neg().exp(),
    "normalised first": lambda w, v, x: ((w / w.sum())[:, None] * v).sum(0),
    "about the mean": lambda w, v, x: mean(w, (v - mean(w, v)).square()).log(),
    "pairs": lambda w, v, x: w @ torch.cdist(v, v).neg().exp() @ w,
    "sorted": lambda w, v, x: (w[x[:, 0].argsort()].cumsum(0)[1:] * x[:, 0].sort()[0].diff()).sum(),
    "unbound": lambda w, v, x: sum((w * component).sum() for component in v.unbind(1)),
    "in chunks": lambda w, v, x: sum(a @ b for a, b in zip(w.split(64), v.split(64), strict=True)),
    "filled in": lambda w, v, x: filled_in(w, v),
    "a network": lambda w, v, x: mean(w, network(v)),
    "in float64": lambda w, v, x: w.double() @ v.double(),
    "logsumexp": lambda w, v, x: (w.log() + v[:, 0]).logsumexp(0) - w.log().logsumexp(0),
    "softmax": lambda w, v, x: ((w / w.sum()).log() - v.square().sum(1)).softmax(0) @ v,
    "in logarithms": lambda w, v, x: (w.log2()[:, None] + x.log2()).exp2().sum(0),
    "xlogy": lambda w, v, x: torch.xlogy(w, 1 + x[:, 0]),
    "lerp": lambda w, v, x: torch.lerp(torch.zeros_like(w), v[:, 0], w),
    "over the inverse": lambda w, v, x: v[:, 0] / (1 / w),
    "stacked": lambda w, v, x: torch.stack([w, v[:, 0]]).prod(0),
    "checkpointed": lambda w, v, x: checkpoint(mean, w, v.square(), use_reentrant=False),
}

UNWEIGHTED = {
    "a mean": lambda w, v, x: v.square().mean(),
    "of positions": lambda w, v, x: x.std(),
    "one particle": lambda w, v, x: w[0] * v[0],
    "a largest value": lambda w, v, x: v.max(),
    "a mask": lambda w, v, x: v[x[:, 0] > 0.5].mean(0),
    "a histogram": lambda w, v, x: histogram(x[:, 0], v),
    "a network": lambda w, v, x: network(v).mean(),
    "a product of values": lambda w, v, x: v.T @ v,
    "detached weights": lambda w, v, x: w.detach() @ v,
    "one weight": lambda w, v, x: w[0] * v,
    "the total weight": lambda w, v, x: v / w.sum(),
    "times a weighted sum": lambda w, v, x: v * (w @ v),
    "added to the weights": lambda w, v, x: 2 * (w * v[:, 0] + v[:, 1]),
    "as a bias": lambda w, v, x: torch.addcmul(v[:, 0], w, v[:, 1]),
    "beside logsumexp": lambda w, v, x: (w.log() + v[:, 0]).logsumexp(0) + v[:, 0].logsumexp(0),
}


def steadied(w, exponent):
    largest = exponent.max()
    return (w @ (exponent - largest).exp()).log() + largest


DOUBTFUL = {
    "a largest value that cancels": lambda w, v, x: steadied(w, v[:, 0]),
    "the weights after the sum": lambda w, v, x: w * v.mean(),
    "about an unweighted mean": lambda w, v, x: w @ (v - v.mean(0)) ** 3,
}


@pytest.fixture(scope="module")
def finished():
    flow = trainable_slab()
    return flow, flow(start_of(flow), steps=2, seed=1, backend="torch")


def slope_by_weights(loss, particles):
    """It also reaches the velocities, and so their guard, without the cost of the adjoint."""
    source = particles.weight.grad_fn
    while "Simulation" not in source.name():
        source = source.next_functions[0][0]
    edge = torch.autograd.graph.GradientEdge(source, 2)
    return torch.autograd.grad(loss.sum(), [edge], retain_graph=True)[0]


@pytest.mark.parametrize("name", WEIGHTED)
def test_a_weighted_loss_is_accepted(name, finished):
    p = finished[1].particles
    with warnings.catch_warnings(action="error"):
        found = slope_by_weights(WEIGHTED[name](p.weight, p.velocity, p.position), p)
    w = p.weight.detach().requires_grad_()
    WEIGHTED[name](w, p.velocity.detach(), p.position.detach()).sum().backward()
    assert_near(found, w.grad, 1e-5)


@pytest.mark.parametrize("name", UNWEIGHTED)
def test_an_unweighted_loss_is_refused(name, finished):
    flow, run = finished
    p = run.particles
    loss = UNWEIGHTED[name](p.weight, p.velocity, p.position).sum()
    for other in (0, run.temperature.sum(), (p.weight @ p.velocity).sum()):
        with pytest.raises(RuntimeError, match="without their weights"):
            gradients(loss + other, flow, retain_graph=True)


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_loss_gets_its_gradient_and_a_warning(name, finished):
    p = finished[1].particles
    with pytest.warns(td.GradientWarning, match="unless it cancels"):
        assert slope_by_weights(DOUBTFUL[name](p.weight, p.velocity, p.position), p).any()


def test_energies_a_cotangent_and_another_runs_weights_are_refused():
    flow = td.Flow(nitrogen(), td.Grid(), dt=1e-6)
    start = flow.fill(td.GasState(1e20, 3000.0).learn("temperature"), 50)
    p = flow(start, steps=1, backend="torch").particles
    mistakes = [p.rotational_energy.sum(), p.vibrational_energy.sum(), start.velocity.sum()]
    for loss in (*mistakes, p.velocity, p.to(torch.float64).velocity, start.weight @ p.velocity):
        with pytest.raises(RuntimeError, match="without their weights"):
            loss.backward(torch.ones_like(loss), retain_graph=True)


def test_the_loss_is_found_when_backward_runs_on_another_thread(finished):
    """As a device's nodes do. Here a hook stands in for the node."""
    found, p = [], finished[1].particles
    loss = p.weight.sum()

    def look(_):
        thread = threading.Thread(target=lambda: found.extend(weighted_use.running_losses()))
        thread.start()
        thread.join()

    loss.register_hook(look)
    slope_by_weights(loss, p)
    assert [node.next_functions[0][0] for node, _ in found] == [loss.grad_fn]


def test_the_check_works_under_torch_func():
    def loss(temperature, weighted):
        p = td.Flow(td.PowerLaw(), td.Grid(), dt=0.1).fill(td.GasState(1.0, temperature), 2000)
        return mean(p.weight, p.velocity.square()) if weighted else p.velocity.square().mean(0)

    assert_near(torch.func.jacrev(loss)(torch.tensor(2.0), True), torch.ones(3), 0.35)
    with pytest.raises(RuntimeError, match="without their weights"):
        torch.func.jacrev(loss)(torch.tensor(2.0), False)


@pytest.mark.parametrize(
    ("name", "stand_in"), [("running_losses", list), ("result_shapes", lambda node: node.moved)]
)
def test_where_torch_hides_its_graph_the_check_says_so(name, stand_in, finished, monkeypatch):
    p = finished[1].particles
    monkeypatch.setattr(weighted_use, name, stand_in)
    with pytest.warns(td.GradientWarning, match="cannot check"):
        slope_by_weights(p.weight @ p.velocity, p)


def test_a_sum_over_particles_has_the_gradient_of_the_same_field(backend):
    flow = trainable_slab().double()
    run = flow(start_of(flow, 400), steps=5, backend=backend)
    p = copy.copy(run.particles)
    by_particles = p.weight @ (p.velocity[:, 1] * (p.position[:, 0] > 0.75))
    by_field = run.density[3] * run.velocity[3, 1] / 4
    expected = gradients(by_field, flow, retain_graph=True)
    assert_near(gradients(by_particles, flow, retain_graph=True), expected, 1e-6)
    assert_near(gradients((by_particles + by_field) / 2, flow), expected, 1e-6)


def test_weights_get_their_gradient_however_they_were_made(dtype):
    flow = td.Flow(td.PowerLaw(), td.Grid([2.0], [1]), dt=0.1).to(dtype)
    filled, tracked = start_of(flow), flow.fill(td.GasState(1.0, 1.0).learn("density"), 200)
    filled.weight.requires_grad_()
    own = replace(filled, weight=torch.full((200,), 0.01, requires_grad=True))
    for start in (filled, tracked, own):
        density = flow(start, steps=1, backend="torch").density.sum()
        assert_near(torch.autograd.grad(density, start.weight)[0], torch.full((200,), 0.5), 1e-5)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_weights_that_are_changed_in_place_count(mode):
    flow, state = td.Flow(td.PowerLaw(), td.Grid(), dt=0.1), td.GasState(1.0, 1.0).learn("density")
    with mode():
        start = flow.fill(state, 100)
        start.weight *= 2
        assert flow(start, steps=0, backend="torch").density.item() == pytest.approx(2)


def test_particles_may_be_mapped_between_runs(finished):
    flow, run = finished
    faster = replace(run.particles, velocity=2 * run.particles.velocity)
    temperature = flow(faster, steps=0, backend="torch").temperature.sum()
    expected = gradients(4 * run.temperature.sum(), flow, retain_graph=True)
    assert_near(gradients(temperature, flow, retain_graph=True), expected, 1e-3)


def test_a_gradient_by_the_weights_that_float32_loses_is_reported():
    state = td.GasState(2.5e25, 300.0).learn("temperature")
    p = td.Flow(nitrogen(), td.Grid(), dt=1e-11).fill(state, 5000)
    with pytest.warns(td.GradientWarning, match=r"particles.to\(torch.float64\)"):
        gradients(mean(p.weight, p.rotational_energy), state, retain_graph=True)
    p = p.to(torch.float64)
    (slope,) = gradients(mean(p.weight, p.rotational_energy), state)
    assert slope / (BOLTZMANN * 300) == pytest.approx(1, abs=0.2)
