"""Values and gradients of rules, against closed forms, a deterministic solver and differences."""

import pytest
import rules
import torch
from helpers import (
    assert_mean,
    assert_same_mean,
    central_differences,
    gradient_of,
)
from reference import table

import torch_dsmc as td

RUNS, DT, STEPS = 16, 0.25, 6


def assert_closed_form(run, closed_form, point):
    """Both are functions of the same numbers. The scheme's own steps are in the closed form."""
    point = torch.tensor(point, requires_grad=True)
    expected = closed_form(*point)
    (gradient,) = torch.autograd.grad(expected, point)
    p = point.detach().repeat(RUNS, 1).requires_grad_()
    found = run(*p.T)
    assert_mean(found, expected.detach(), scale=0.0)
    assert_mean(torch.autograd.grad(found.sum(), p)[0], gradient, scale=0.0)


@pytest.mark.parametrize(("estimator", "particles"), [("potential", 5000), ("exact", 60_000)])
def test_kac(estimator, particles):
    def run(width, density):
        v0 = width[:, None, None] * (2 * torch.rand(RUNS, particles, 1) - 1)
        options = {"dt": DT, "steps": STEPS, "density": density, "estimator": estimator}
        return td.expectation(lambda v: v[..., 0] ** 4, v0, rules.Kac(), **options)

    def closed_form(width, density):
        settled = 3 * (width**2 / 3) ** 2
        return settled + (width**4 / 5 - settled) * (1 - density * DT / 4) ** STEPS

    assert_closed_form(run, closed_form, [1.5, 1.2])


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_inelastic_maxwell_molecules(d):
    def run(restitution, epsilon):
        grains = td.Inelastic(restitution, beta=0.0, epsilon=epsilon)
        return td.dsmc(torch.randn(RUNS, 2000, d), grains, dt=DT, steps=STEPS).var(1).mean(1)

    def closed_form(restitution, epsilon):
        return (1 - DT / epsilon * (1 - restitution**2) / (d + 1)) ** STEPS

    assert_closed_form(run, closed_form, [0.5, 0.8])


def test_a_linear_exchange_of_log_normal_wealth():
    def run(spread, share, density):
        v0 = (spread[:, None, None] * torch.randn(RUNS, 20_000, 1)).exp()
        v = td.dsmc(v0, rules.Exchange(share), dt=DT, steps=STEPS, density=density)
        return v.square().mean((1, 2))

    def closed_form(spread, share, density):
        loss = share - 2 * share**2 / 3
        settled = share * (spread**2).exp() / loss
        return settled + ((2 * spread**2).exp() - settled) * (1 - density * DT / 2 * loss) ** STEPS

    assert_closed_form(run, closed_form, [1.0, 0.3, 1.0])


@pytest.mark.parametrize("objective", ["vy2", "vz4"])
def test_a_rule_that_spells_out_hard_spheres(objective):
    case = table.STRONG_CASES["strong_isotropic"]
    p = table.parameters(case, RUNS)
    rule = rules.PowerLaw(beta=p[:, 5], epsilon=p[:, 4])
    v = td.dsmc(table.start(case, p, 10_000), rule, dt=case["dt"], steps=case["steps"])
    found, (value, gradient) = table.objective(objective, v), table.expected(case, objective)
    assert_mean(found, value)
    gradients = torch.autograd.grad(found.sum(), p)[0]
    assert_mean(gradients[:, :6], gradient[:6], 0.005 * gradient[:6].abs())  # It has no kappa.


def test_a_rough_loss_matches_the_built_in_kernels_differences():
    """A narrow bump between two beams, by the log of the rate."""

    def run(p, law=rules.PowerLaw, particles=50_000):
        z = torch.where(torch.arange(particles) < 0.7 * particles, 0.9, -2.1)
        noise = torch.randn(len(p), particles, 3, generator=torch.Generator().manual_seed(1))
        v0 = z[:, None] * torch.eye(3)[2] + 0.3 * noise
        v = td.dsmc(v0, law(beta=1.0, epsilon=10 * (-p[:, 0]).exp()), dt=0.5, steps=4, seed=1)
        return table.objective("narrow_bump", v)

    p = torch.zeros(RUNS, 1)
    differences = central_differences(lambda p: run(p, td.PowerLaw, 100_000), p, [0.2])
    assert_same_mean(gradient_of(run, p), differences, 0.01 * differences.mean())


@pytest.mark.parametrize("d", [2, 3])
def test_inelastic_hard_spheres_and_discs(d):
    start = torch.randn(RUNS, 6000, d)

    def run(p):
        v0 = start * (p[:, 2, None, None] * torch.eye(d)[0]).exp()
        grains = td.Inelastic(p[:, 0], epsilon=p[:, 1].exp())
        return td.dsmc(v0, grains, dt=0.08, steps=8, seed=1).square().mean((1, 2))

    p = torch.tensor([0.6, 0.0, 0.0]).repeat(RUNS, 1)
    assert_same_mean(gradient_of(run, p), central_differences(run, p, [0.1, 0.15, 0.1]))


def test_a_restitution_that_depends_on_the_impact():
    start = torch.randn(RUNS, 8000, 2)

    def run(p):
        grains = td.Inelastic(lambda speed: (p[..., 0] - p[..., 1] * speed).sigmoid())
        return td.dsmc(start, grains, dt=0.08, steps=8, seed=1).square().mean((1, 2))

    p = torch.tensor([2.0, 1.0]).repeat(RUNS, 1)
    assert_same_mean(gradient_of(run, p), central_differences(run, p, [0.5, 0.3]))


@pytest.mark.parametrize("d", [1, 2])
def test_a_logarithmic_loss_on_pareto_wealth_agrees_with_the_exact_estimator(d):
    v0 = (1 - torch.rand(RUNS, 12_000, d)) ** -0.35

    def run(p, estimator):
        rule, options = rules.Trade(0.9, power=p[:, 1]), {"dt": 0.1, "steps": 4, "seed": 1}
        return td.expectation(
            lambda v: v.log().mean(-1), v0, rule, density=p[:, 0], estimator=estimator, **options
        )

    p = torch.tensor([1.0, 0.5]).repeat(RUNS, 1)
    fitted, exact = (gradient_of(lambda p, e=e: run(p, e), p) for e in ("potential", "exact"))
    assert_same_mean(fitted, exact, scale=exact.mean(0).norm())


def test_a_rate_that_is_zero_for_half_of_the_pairs():
    """Traffic: the faster driver brakes."""
    start = torch.rand(RUNS, 10_000, 1)
    rule = rules.rule_of(lambda v, w: ((v + w) / 2, w), lambda v, w: (v - w).relu()[:, 0])

    def run(p):
        v0 = start ** p[:, 0, None, None]
        return td.dsmc(v0, rule, dt=0.8, steps=6, density=p[:, 1], seed=1).square().mean((1, 2))

    p = torch.ones(RUNS, 2)
    assert_same_mean(gradient_of(run, p), central_differences(run, p, [0.1, 0.15]))


def test_times_get_their_gradient_even_at_the_start():
    times = torch.tensor([0.0, 0.4]).repeat(RUNS, 1).requires_grad_()
    v = td.dsmc(torch.randn(RUNS, 10_000, 2), td.Inelastic(0.5, beta=0.0), dt=0.2, times=times)
    v.square().mean((-2, -1)).sum().backward()
    assert_mean(times.grad, [-0.25, -0.25 * (1 - 0.05)], scale=0.0)


@pytest.mark.parametrize("particles", [2, 3, 33])
@pytest.mark.parametrize(("rate", "max_rate"), [(0.7, None), (0.7, 1.0), (6.0, None), (6.0, 9.0)])
def test_each_pair_meets_as_often_as_its_rate_says_and_in_either_order(particles, rate, max_rate):
    rule = rules.rule_of(lambda v, w: (v + 1, w), lambda v, w: 0 * v[:, 0] + rate, max_rate)
    v = td.dsmc(torch.zeros(2000, particles, 1), rule, dt=0.5, steps=4)
    assert_mean(v[:, [0, -1], 0], rate, scale=0.0)  # Half of its 2·rate meetings, as v.


def test_a_logarithmic_loss_on_wealth_that_spans_ten_decades():
    start = (3 * torch.randn(RUNS, 10_000, 1)).exp()
    rule = rules.rule_of(lambda v, w: (v.lerp(w, 0.3), w.lerp(v, 0.3)))

    def run(p):
        return td.dsmc(start, rule, dt=0.2, steps=4, density=p[:, 0], seed=1).log().mean((1, 2))

    p = torch.ones(RUNS, 1)
    assert_same_mean(gradient_of(run, p), central_differences(run, p, [0.1]))
