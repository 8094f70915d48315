"""A rule as a layer: with torch's tools, in batches, and with bad input."""

import math
import warnings

import numpy as np
import pytest
import rules
import torch
from helpers import assert_mean
from rules import rule_of
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td

OPTIONS = {"dt": 0.3, "steps": 4, "seed": 1}


class Learned(td.Interaction):
    def __init__(self, width=5):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
        self.noise = nn.Parameter(torch.tensor(0.1))

    def rate(self, v, w):
        return self.net(v - w)[:, 0].sigmoid()

    def collide(self, v, w):
        return 0.7 * v + 0.3 * w + self.noise * torch.randn_like(v), w


def gradients(rule, v0, run=td.dsmc, **options):
    v0 = v0.detach().requires_grad_()
    v = run(v0, rule, **OPTIONS | options)
    return v, *torch.autograd.grad(v.pow(4).mean(), [v0, *rule.parameters()])


def test_a_seed_repeats_on_either_pairing_and_leaves_the_generators_alone():
    rule, v0 = Learned(), torch.randn(2, 701, 2)
    copy, state = v0.clone(), torch.get_rng_state()
    first = gradients(rule, v0)
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(v0, copy)
    assert all(x.abs().sum() > 0 for x in first)
    torch.manual_seed(5)
    torch.testing.assert_close(gradients(rule, v0, backend="torch"), first, rtol=0, atol=0)
    assert not torch.equal(gradients(rule, v0, seed=2)[0], first[0])


@pytest.mark.parametrize("how", ["checkpoint_every", "torch", "on_step"])
def test_checkpoints_and_observers_change_nothing(how):
    rule, v0, seen = Learned(), torch.randn(600, 2), []
    options = {
        "checkpoint_every": {"checkpoint_every": 3},
        "torch": {"run": lambda *a, **k: checkpoint(td.dsmc, *a, use_reentrant=False, **k)},
        "on_step": {"on_step": seen.append},
    }[how]
    saving = {"save_at": [4, 0, 2], "dt": 3.0}
    torch.testing.assert_close(
        gradients(rule, v0, **saving, **options), gradients(rule, v0, **saving)
    )
    assert [info.velocities.shape for info in seen] == [v0.shape] * 4 * (how == "on_step")


def test_torch_func():
    solver, v0 = td.DSMC(Learned(), **OPTIONS), torch.randn(600, 2)
    parameters = {name: x.detach() for name, x in solver.named_parameters()}

    def moments(parameters):
        return torch.func.functional_call(solver, parameters, v0).pow(4).mean(0)

    expected = dict(zip(parameters, gradients(solver.kernel, v0)[2:], strict=True))
    gradient = torch.func.grad(lambda x: moments(x).mean())
    torch.testing.assert_close(gradient(parameters), expected)
    rows = torch.func.jacrev(moments)(parameters)
    torch.testing.assert_close({k: x.mean(0) for k, x in rows.items()}, expected)
    twice = {name: torch.stack([x, 2 * x]) for name, x in parameters.items()}
    mapped = torch.vmap(gradient, randomness="same")(twice)
    torch.testing.assert_close({k: x[0] for k, x in mapped.items()}, expected)


def test_vmap_over_the_states():
    v0 = torch.rand(300, 1, 3)
    mapped = torch.vmap(lambda v: td.dsmc(v, rules.Trade(0.3), **OPTIONS), 2, randomness="same")(v0)
    torch.testing.assert_close(mapped[1], td.dsmc(v0[..., 1], rules.Trade(0.3), **OPTIONS))


@pytest.mark.parametrize("shape", [(5,), (5, 1)])
def test_a_members_number_is_told_from_a_layer_of_the_same_width(shape):
    rule = Learned(width=5)
    rule.noise = nn.Parameter(torch.tensor([0.0, 0.0, 3.0, 0.0, 0.0]).view(shape))
    v0 = torch.randn(600, 2).expand(5, -1, -1)
    v, _, by_noise, *by_net = gradients(rule, v0)
    assert (v.var((1, 2)) > 1.5).tolist() == [False, False, True, False, False]
    assert by_noise.shape == shape and by_noise.argmax() == 2
    assert all((x != 0).all() for x in by_net)


def test_a_rule_may_overwrite_its_arguments():
    def collide(v, w):
        v += w
        return v.mul_(0.5), w

    v0 = torch.randn(300, 2)
    plain = rule_of(lambda v, w: ((v + w) / 2, w))
    torch.testing.assert_close(gradients(rule_of(collide), v0), gradients(plain, v0))


@pytest.mark.parametrize("v0", [torch.ones(1, 2), torch.ones(200, 2), torch.randn(2, 200).T])
def test_hard_starts(v0, dtype):
    assert all(x.isfinite().all() for x in gradients(td.Inelastic(0.5), v0.to(dtype)))


def test_the_record_grows_with_the_collisions_and_not_with_the_steps():
    def kept(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.nbytes) or x, lambda x: x
        ):
            td.dsmc(torch.rand(5000, 1).requires_grad_(), rules.Kac(), dt=1 / steps, steps=steps)
        return sum(sizes)

    assert kept(100) < 1.1 * kept(5)


def test_the_default_estimator_names_its_largest_dimension():
    v0 = torch.randn(400, 12)
    gradients(rule_of(), v0)  # A constant rate has no score.
    with pytest.warns(td.GradientWarning, match="up to d=6, not 12.*'exact'"):
        gradients(td.Inelastic(0.5), v0)
    mean = td.expectation(
        torch.square, v0.requires_grad_(), td.Inelastic(0.5), estimator="exact", **OPTIONS
    )
    assert torch.autograd.grad(mean.sum(), v0)[0].isfinite().all()


@pytest.mark.parametrize(
    ("shape", "loss", "message"),
    [
        ((500, 2), lambda v, v0: (-4 * v.square().sum(-1)).exp(), "500 particles are too few"),
        ((12_000, 4), lambda v, v0: (-v.square().sum(-1)).exp(), "with d=4"),
        ((3000, 1), lambda v, v0: v * v0, "follows single particles"),
    ],
)
def test_a_loss_that_the_fit_cannot_serve_is_reported(shape, loss, message):
    v0 = torch.randn(shape, requires_grad=True)
    with pytest.warns(td.GradientWarning, match=message):
        loss(td.dsmc(v0, td.Inelastic(0.5), dt=0.1, steps=3), v0.detach()).mean().backward()


def near(v, w):
    return 0.3 - (v - w).abs()[:, 0]


CHANCE = torch.tensor(0.4, requires_grad=True)

JUMPS = {
    "bounded confidence": rule_of(rate=lambda v, w: (near(v, w) > 0).float()),
    "a step beside a slope": rule_of(rate=lambda v, w: (near(v, w) > 0) + v[:, 0] / 4),
    "a detour": rule_of(rate=lambda v, w: (v * w.detach())[:, 0]),
    "in collide": rule_of(lambda v, w: (v.where(near(v, w)[:, None] < 0, (v + w) / 2), w)),
    "a coin by the state": rule_of(lambda v, w: (v + (w - v) / 2 * (torch.rand_like(v) < v), w)),
    "a coin by a number": rule_of(
        lambda v, w: (v + CHANCE * (w - v) * (torch.rand_like(v) < CHANCE), w)
    ),
    "a rare prize": rule_of(
        lambda v, w: (v + CHANCE * (w - v) + 5 * (torch.rand_like(v) < 1e-4 * CHANCE), w)
    ),
    "a count": rule_of(lambda v, w: (v / 2 + torch.poisson(w) / 2, w)),
    "a normal without a path": rule_of(lambda v, w: (torch.normal((v + w) / 2, 0.01), w)),
}

SMOOTH = {
    "a steep sigmoid": rule_of(rate=lambda v, w: (near(v, w) / 0.01).sigmoid()),
    "kinks": rule_of(lambda v, w: (v.minimum(w), v.maximum(w)), lambda v, w: near(v, w).relu()),
    "a sharp bend": rule_of(rate=lambda v, w: (v**4 / (v**4 + w**4))[:, 0]),
    "a fair coin": rule_of(lambda v, w: (v.where(torch.rand_like(v) < 0.5, w), w)),
    "a beta variate": rule_of(
        lambda v, w: (v + (w - v) * torch.distributions.Beta(5 * CHANCE, 2.0).rsample(v.shape), w)
    ),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_reported(name):
    with pytest.warns(td.GradientWarning, match="has a jump.*Smooth it"):
        gradients(JUMPS[name], torch.rand(1000, 1))


@pytest.mark.parametrize("width", [0.0, 0.01])
def test_discrete_states_are_sent_to_the_exact_estimator(width):
    """An epidemic: a logistic map."""
    rule = rule_of(lambda v, w: (v.maximum(w), v.maximum(w)))
    v0 = (torch.rand(16, 5000, 1) < 0.2) + width * torch.randn(16, 5000, 1)
    density, share = torch.ones(16, requires_grad=True), 0.2
    with pytest.warns(td.GradientWarning, match="across a gap.*'exact'"):
        td.dsmc(v0, rule, density=density, **OPTIONS).sum().backward()
    found = td.expectation(
        lambda v: v[..., 0], v0, rule, density=density, estimator="exact", **OPTIONS
    )
    for _ in range(4):
        share = share + 0.3 * density * share * (1 - share)
    gradient, expected = (torch.autograd.grad(x.sum(), density)[0] for x in (found, share))
    assert_mean(gradient, expected[0], slack=width, scale=0.0)


@pytest.mark.parametrize("name", SMOOTH)
def test_nothing_else_is(name, dtype):
    assert gradients(SMOOTH[name], torch.rand(1000, 1, dtype=dtype))[1].isfinite().all()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (rule_of(rate=lambda v, w: (v - w)[:, 0]), r"rate is -.* for v=\(.*not negative"),
        (rule_of(rate=lambda v, w: (v - w).sqrt()[:, 0]), "rate is nan"),
        (rule_of(rate=lambda v, w: 1 / near(v, w).relu()), "rate is inf"),
        (rule_of(rate=lambda v, w: 3 * v[:, 0], max_rate=2), "above max_rate=2"),
        (rule_of(rate=lambda v, w: v[:, 0], max_rate=-1), "max_rate must be"),
        (rule_of(rate=lambda v, w: 1e9 * v[:, 0]), "substeps"),
        (rule_of(rate=lambda v, w: v[:, :1]), r"rate must return .* got shape \(64, 1\)"),
        (rule_of(rate=lambda v, w: 1.0), "rate must return .* got float"),
        (rule_of(rate=lambda v, w: torch.rand(len(v))), "rate is random"),
        (rule_of(rate=lambda v, w: v[:, 0] / v.mean()), "rate couples its rows"),
        (rule_of(lambda v, w: v), "collide must return two tensors"),
        (rule_of(lambda v, w: (v[:, :1], w)), "collide must return two tensors"),
        (rule_of(lambda v, w: (v / (v - v), w)), "must stay finite"),
        (rule_of(lambda v, w: (v + (v - w) / (v - w).norm(), w)), "collide couples its rows"),
        (rule_of(lambda v, w: (v.roll(1, 0), w)), "collide couples its rows"),
        (rule_of(lambda v, w: (v.lerp(w, torch.rand(1)), w)), "share a random number"),
        (rule_of(lambda v, w: (v * np.random.default_rng().random(), w)), "cannot be replayed"),
    ],
)
def test_bad_rules(rule, message):
    with pytest.raises(ValueError, match=message):
        td.dsmc(torch.rand(200, 2), rule, **OPTIONS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: td.dsmc(v, td.Interaction(), **OPTIONS), "has no method collide"),
        (lambda v: td.dsmc(v[:, 0], rule_of(), **OPTIONS), r"\(\.\.\., N, d\)"),
        (lambda v: td.dsmc(v, rule_of(), max_relative_speed=3, **OPTIONS), "max_rate"),
        (lambda v: td.dsmc(v, rule_of(), backend="fused", **OPTIONS), "cannot compile"),
        (lambda v: td.Inelastic(1.2), "restitution must be"),
        (lambda v: td.dsmc(v, td.Inelastic(lambda u: 1 + u), **OPTIONS), "restitution returns"),
        (lambda v: td.dsmc(v, td.Inelastic(lambda u: u[:, None]), **OPTIONS), "one value for each"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call(torch.rand(200, 2))


def test_a_rule_that_changes_before_backward_is_refused():
    rule = rules.Exchange(0.2)
    v = td.dsmc(torch.rand(200, 1).requires_grad_(), rule, **OPTIONS)
    rule.share = 0.3
    with pytest.raises(RuntimeError, match="other values in backward"):
        v.sum().backward()


def test_rates_that_outrun_all_earlier_ones_are_reported():
    rule = rule_of(lambda v, w: (v + 1, w + 1), lambda v, w: 1 + 300 * (v * w > 0)[:, 0])
    with pytest.warns(td.MajorantWarning, match="were missed"):
        td.dsmc(torch.zeros(200, 1), rule, dt=0.5, steps=2)
    rule.max_rate = 301
    with warnings.catch_warnings(action="error"):
        assert td.dsmc(torch.zeros(200, 1), rule, dt=0.5, steps=2).mean() > math.e**4


def test_inelastic_is_a_module_like_the_kernels(tmp_path):
    solver = td.DSMC(td.Inelastic(0.7).learn("restitution", "epsilon"), **OPTIONS).double()
    assert list(solver.state_dict()) == ["kernel.restitution", "kernel.log_epsilon"]
    torch.save(solver, tmp_path / "solver.pt")
    v0 = torch.randn(300, 3, dtype=torch.float64)
    v = torch.load(tmp_path / "solver.pt", weights_only=False)(v0)
    assert torch.equal(v, solver(v0))
    torch.testing.assert_close(v.mean(0), v0.mean(0))
    torch.testing.assert_close(td.dsmc(v0, td.Inelastic(1.0), **OPTIONS).norm(), v0.norm())


def test_the_numbers_of_inelastic_broadcast_over_the_batch():
    v0, restitution = torch.randn(2, 3, 400, 3), torch.tensor([0.0, 1.0, 0.5], requires_grad=True)
    energy = td.dsmc(v0, td.Inelastic(restitution), **OPTIONS).square().sum((2, 3))
    assert (energy > 0.999 * v0.square().sum((2, 3))).tolist() == [[False, True, False]] * 2
    assert (torch.autograd.grad(energy.sum(), restitution)[0][1:] > 0).all()
    with pytest.raises(ValueError, match="does not broadcast"):
        td.dsmc(v0, td.Inelastic(torch.rand(4)), **OPTIONS)


def test_a_narrow_loss_between_cold_beams_is_reported():
    v0 = (torch.tensor([-1.5, 1.5]).repeat(6000)[:, None] * torch.eye(3)[2]).requires_grad_()
    v = td.dsmc(v0, rules.PowerLaw(1.0, 10.0), **OPTIONS)
    v.pow(4).mean().backward(retain_graph=True)
    with pytest.warns(td.GradientWarning, match="as between cold beams"):
        (-5 * (v - 1.5 * torch.eye(3)[1]).square().sum(-1)).exp().mean().backward()
