"""Operator splitting: the solver is called on its own output, with other things in between."""

import pytest
import torch
from helpers import assert_mean, assert_mean_differs, cloud, noble_gases
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td
from torch_dsmc._support import lineage

SHEAR = torch.tensor([[1.0, 0, 0], [0.02, 1, 0], [0, 0, 1]])

BETWEEN = {
    "nothing": lambda v: v,
    "shear": lambda v: v @ SHEAR,
    "numpy": lambda v: torch.tensor(v.numpy() + 0.1),
    "shuffle": lambda v: v[:, torch.randperm(v.shape[1])],
    "thermostat": lambda v: 0.99 * v + 0.14 * torch.randn_like(v),
    "drag": lambda v: v - 0.002 * v * v.norm(dim=-1, keepdim=True),
}


def chain(step, v, calls, between=BETWEEN["nothing"]):
    for _ in range(calls):
        v = between(step(v))
    return v


def stepper(seed, **options):
    return td.DSMC(td.PowerLaw(1.0, 0.0, 10.0), dt=0.3, steps=1, seed=seed, **options)


def excess_temperature(between, seed=1):
    """Of a chain with a fixed seed over one with new seeds, for 16 gases."""
    v0 = torch.randn(16, 1000, 3) * torch.tensor([1.5, 1, 0.5]).sqrt()
    fixed, fresh = (td.temperature(chain(stepper(s), v0, 40, between)) for s in (seed, None))
    return fixed - fresh


@pytest.mark.parametrize("between", BETWEEN)
def test_a_fixed_seed_relaxes_the_gas(between):
    assert_mean(excess_temperature(BETWEEN[between]), 0, scale=0.5)  # the anisotropy at the start


def test_it_would_not_without_generations(monkeypatch):
    monkeypatch.setattr(lineage._Family, "generation_of", lambda *_: 0)
    assert_mean_differs(excess_temperature(BETWEEN["shear"], seed=9), 0)


X = torch.tensor([1.0, 0, 0])

HIDING = {
    "noise along x": lambda v: v * (1 - 0.2 * X) + X * torch.randn_like(v),
    "x drawn anew": lambda v: v * (1 - X) + 3 * X * torch.randn_like(v),
    "noise along all": lambda v: 0.8 * v + 0.6 * torch.randn_like(v),
    "a third drawn anew": lambda v: 1.01 * v.where(torch.rand(len(v), 1) > 0.3, cloud(len(v))),
    "nonlinear": lambda v: v + torch.sin(5 * v.roll(1, 1)),
}


@pytest.mark.parametrize("between", HIDING)
def test_a_loop_that_hides_its_collisions_warns(between):
    lineage._families.clear()
    step = td.DSMC(td.PowerLaw(kappa=100, epsilon=0.2), dt=0.05, steps=1, seed=1)
    with pytest.warns(UserWarning, match="cannot tell.*torch.Generator"):
        chain(step, cloud(5000), 10, HIDING[between])


@pytest.mark.filterwarnings("error")
def test_training_with_a_fixed_seed_does_not_warn():
    v0 = cloud(2000)
    for iteration in range(20):
        stepper(11)(cloud(2000))
        stepper(12)(v0 + 0.01 * cloud(2000))
        chain(stepper(13), (1 + 0.01 * iteration) * v0, 10, BETWEEN["thermostat"])


def test_a_chain_repeats_on_either_backend_and_for_nearby_input():
    v0 = cloud(2000)
    first = chain(stepper(2), v0, 10)
    assert torch.equal(chain(stepper(2), v0, 10), first)
    torch.testing.assert_close(chain(stepper(2, backend="torch"), v0, 10), first)
    nearby = chain(stepper(2), 1.001 * v0, 10) / 1.001
    assert ((nearby - first).norm(dim=-1) < 1e-9).double().mean() > 0.95


def test_unrelated_input_and_interleaved_chains_do_not_disturb_each_other():
    starts = [cloud(300) for _ in range(5)]
    states = starts
    for _ in range(6):
        states = [1.01 * stepper(3)(v) for v in states]
    for v0, v in zip(starts, states, strict=True):
        lineage._families.clear()
        lineage._generations.clear()
        assert torch.equal(chain(stepper(3), v0, 6, lambda v: 1.01 * v), v)


def test_a_result_continues_the_chain_by_its_values_and_not_by_its_memory():
    v0, other = cloud(3000), cloud(3000)
    from_other, copied = stepper(7)(other), chain(stepper(7), v0, 5, torch.clone)
    lineage._families.clear()
    lineage._generations.clear()
    v = chain(stepper(7), v0, 5)
    assert torch.equal(v, copied)
    assert torch.equal(stepper(7)(v.copy_(other)), from_other)


def test_a_call_without_collisions_does_not_stall_the_chain():
    step, v0 = td.DSMC(td.PowerLaw(beta=0.0), dt=0.02, steps=1, seed=4), cloud(10)
    assert (chain(step, v0, 300) != v0).any(-1).sum() >= 8
    with pytest.warns(UserWarning, match="torch.Generator"):
        chain(lambda v: step(v, dt=1e-9), cloud(10), 20, torch.clone)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_repeats_a_chain_and_reports_it_once(reentrant):
    v0, seen, gradients = cloud(500).requires_grad_(), [], []
    step = stepper(5, on_step=seen.append).learn("density").double()

    def segment(v):
        return chain(lambda v: step(v, steps=2, dt=0.1), v, 2, lambda v: v @ SHEAR.double())

    for run in (segment, lambda v: checkpoint(segment, v, use_reentrant=reentrant)):
        v0.grad = None
        chain(run, v0, 3).pow(4).sum().backward()
        gradients.append(v0.grad)
    torch.testing.assert_close(*gradients)
    assert len(seen) == 2 * 12


@pytest.mark.parametrize(
    "between", [lambda v: v[:-1] @ SHEAR.double(), lambda v: v[1:], lambda v: v.flip(0)]
)
def test_particles_may_leave_or_change_places(between):
    v, seeds = cloud(1000), set()
    for _ in range(10):
        seeds.add(lineage.Lineage(6, v).seed)
        v = between(stepper(6, backend="torch")(v))
    assert len(seeds) == 10


def test_a_call_that_has_passed_its_checks_excuses_no_other():
    step, v0 = stepper(1), cloud(500)
    first = step(v0)
    for wrong in ({"steps": 1.0}, {"steps": True}, {"seed": 1.0}):
        with pytest.raises(TypeError, match="must be an integer"):
            step(v0, **wrong)
    assert not torch.equal(step(v0, seed=2), first)
    step.kernel.epsilon = 5.0
    assert not torch.equal(step(v0), first)


def test_a_repeated_call_follows_the_gradient_mode():
    def gradient():
        return torch.autograd.grad(stepper(1)(v0).pow(4).sum(), v0)[0]

    v0 = cloud(501).requires_grad_()
    with torch.inference_mode():
        stepper(1)(v0)
    complete = gradient()
    with td.adjoint_terms(score=False):
        assert not torch.allclose(gradient(), complete)
    assert not torch.allclose(complete, 4 * stepper(1)(v0) ** 3)  # as it is without a record


def test_a_generator_advances():
    v0, generator = cloud(200).requires_grad_(), torch.Generator().manual_seed(1)
    step, state = stepper(generator), torch.get_rng_state()
    first, second = step(v0), step(v0)
    assert not torch.equal(first, second)
    generator.manual_seed(1)
    assert torch.equal(step(v0), first)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(RuntimeError, match="does not rewind"):
        checkpoint(step, v0, use_reentrant=True).sum().backward()


def test_an_si_gas_without_a_density_is_reported():
    with pytest.warns(UserWarning, match="Pass the number density"):
        td.dsmc(300 * cloud(1000), noble_gases("Ar"), dt=1e-6, steps=3)
    with pytest.warns(UserWarning, match="Pass the number density"):
        td.dsmc(300 * cloud(1000), td.SeparableKernel(lambda u: 4e-20 * u), dt=1e-6, steps=3)


def test_labels_are_a_buffer_outside_the_state_dict():
    solver = td.DSMC(noble_gases("He", "Ar"), dt=1e-6, steps=1, species=[0, 1])
    assert solver.get_buffer("species").tolist() == [0, 1]
    assert not solver.state_dict()
