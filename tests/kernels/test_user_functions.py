"""What a kernel's functions may read and do, and that every tensor they read gets its gradient."""

import pytest
import torch
from helpers import cloud, relax
from torch import nn

import torch_dsmc as td


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid()
        ).double()

    def forward(self, speed, cos_theta):
        return self.layers(torch.stack([speed, cos_theta], -1)).squeeze(-1) / 10


def test_modules_closures_and_functional_call_give_one_gradient():
    network, v0 = Network(), cloud(2000)
    kernel = td.CustomKernel(network, 0.1)
    assert list(kernel.parameters()) == list(network.parameters())
    expected = torch.autograd.grad(relax(kernel, v0), network.parameters())
    assert all(gradient.abs().max() > 0 for gradient in expected)

    hidden = td.CustomKernel(lambda speed, cos_theta: network(speed, cos_theta), 0.1)
    torch.testing.assert_close(
        torch.autograd.grad(relax(hidden, v0), network.parameters()), expected
    )

    values = {f"kernel.q.{name}": p.detach().clone() for name, p in network.named_parameters()}
    other = td.DSMC(td.CustomKernel(Network(), 0.1), dt=0.2, steps=4, seed=1)

    def loss(values):
        return torch.func.functional_call(other, values, v0)[..., 2].square().mean()

    torch.testing.assert_close(tuple(torch.func.grad(loss)(values).values()), expected)


def test_a_closure_works_under_transforms():
    v0 = cloud(1000)

    def loss(scale):
        return relax(td.CustomKernel(lambda speed, _: scale * speed.tanh() / 10, 0.3), v0)

    scales = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(loss(scales[0]) + loss(scales[1]), scales)
    assert expected.all()
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss))(scales), expected)


def test_a_tensor_out_of_reach_is_not_dropped_silently():
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, x: 2 * x)

    scale, v0 = torch.tensor(0.01, requires_grad=True), cloud(500)
    with pytest.raises(ValueError, match="cannot reach"):
        relax(td.CustomKernel(lambda speed, _: Double.apply(scale) * speed.tanh(), 0.1), v0)
    with pytest.raises(ValueError, match="branch"):
        relax(td.CustomKernel(lambda s, _: s.tanh() * (scale if len(s) > 40 else 0.01), 0.1), v0)
    for q in (lambda speed, _: (speed > scale) / 20, lambda speed, _: scale.item() * speed.tanh()):
        with pytest.warns(td.GradientWarning, match="no derivative reaches it"):
            relax(td.CustomKernel(q, 0.1), v0).backward()


def test_a_function_that_changes_before_backward_is_refused():
    scale = 0.05
    loss = relax(
        td.CustomKernel(lambda speed, _: scale * speed.tanh(), 0.1), cloud(500).requires_grad_()
    )
    scale = 0.02
    with pytest.raises(RuntimeError, match="other values in backward"):
        loss.backward()


def test_a_loop_variable_that_picks_an_entry_is_refused():
    scales, v0, total = torch.full((2,), 0.05, requires_grad=True), cloud(500), 0
    for k in range(2):
        total += relax(td.CustomKernel(lambda speed, _: scales[k] * speed.tanh(), 0.1), v0)  # noqa: B023
    with pytest.raises(RuntimeError, match="loop's variable"):
        total.backward()


def test_a_closure_over_its_module_works_under_functional_call():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.tensor(0.05))
            self.kernel = td.CustomKernel(lambda speed, _: self.scale * speed.tanh(), 0.1)

        def forward(self, v0):
            return relax(self.kernel, v0)

    model, v0, scale = Model(), cloud(1000), torch.tensor(0.07)
    found = torch.func.grad(lambda s: torch.func.functional_call(model, {"scale": s}, v0))(scale)
    model.scale.data.copy_(scale)
    torch.testing.assert_close(found, torch.autograd.grad(model(v0), model.scale)[0])
    assert found != 0


def test_a_parameter_that_switches_collisions_on_warns():
    floor = torch.tensor(0.0, requires_grad=True)
    for kernel in (
        td.CustomKernel(lambda speed, _: floor * speed, 0.1),
        td.SeparableKernel(torch.tanh, lambda cos_theta: cos_theta.relu() / 10 + floor),
    ):
        with pytest.warns(td.GradientWarning, match="switch on collisions"):
            relax(kernel, cloud(500)).backward()


def test_a_function_may_work_in_place():
    v0 = cloud(500).requires_grad_()
    plain = relax(td.CustomKernel(lambda s, c: (s / 2).tanh() * (c + 1) / 20, 0.1), v0)
    in_place = relax(td.CustomKernel(lambda s, c: s.div_(2).tanh() * c.add_(1) / 20, 0.1), v0)
    torch.testing.assert_close(in_place, plain)
    torch.testing.assert_close(torch.autograd.grad(in_place, v0), torch.autograd.grad(plain, v0))


def test_a_network_may_replace_its_buffers():
    v0 = cloud(200)
    for _ in range(40):  # A freed buffer's id is reused only now and then.
        network = Network()
        nn.utils.parametrizations.spectral_norm(network.layers[0], n_power_iterations=30)
        relax(td.CustomKernel(network, 0.1), v0, steps=1).backward()
        assert all(p.grad.abs().max() > 0 for p in network.parameters())


def by_autograd(potential, speed, **options):
    speed = speed.requires_grad_()
    return torch.autograd.grad(potential(speed).sum(), speed, **options)[0]


@pytest.mark.parametrize(
    "slope",
    [
        lambda f, s: by_autograd(f, s, create_graph=True),
        by_autograd,
        lambda f, s: by_autograd(f, s.detach(), create_graph=True),
        lambda f, s: torch.func.grad(lambda s: f(s).sum())(s),
        lambda f, s: torch.vmap(torch.func.grad(f))(s),
    ],
    ids=["graph", "no graph", "detached", "func.grad", "vmap"],
)
def test_a_function_may_take_derivatives_of_its_own(slope):
    v0, scale = cloud(500).requires_grad_(), torch.tensor(0.2, requires_grad=True)

    def outcome(speed):
        loss = relax(td.SeparableKernel(speed), v0)
        with torch.no_grad():
            assert relax(td.SeparableKernel(speed), v0) == loss
        return loss, torch.autograd.grad(loss, (scale, v0))

    found = outcome(lambda s: slope(lambda x: scale * x**3, s))
    torch.testing.assert_close(found, outcome(lambda s: 3 * scale * s**2), rtol=1e-3, atol=1e-5)


def test_a_function_may_map_over_its_parameters():
    v0, weights = cloud(500), torch.tensor([0.2, 0.3], requires_grad=True)

    def gradient(speed):
        return torch.autograd.grad(relax(td.SeparableKernel(speed), v0), weights)

    mapped = gradient(lambda s: torch.vmap(lambda w: (w * s).tanh())(weights).sum(0))
    torch.testing.assert_close(mapped, gradient(lambda s: (weights[:, None] * s).tanh().sum(0)))


def test_a_parameter_may_pass_through_numpy_without_gradients():
    scale, v0 = nn.Parameter(torch.tensor(0.2)), cloud(500)
    with torch.no_grad():
        found = relax(td.SeparableKernel(lambda s: torch.from_numpy((scale * s).numpy())), v0)
        assert found == relax(td.SeparableKernel(lambda s: scale * s), v0)


def test_backward_inside_a_function_is_refused():
    scale = torch.tensor(0.2, requires_grad=True)

    def speed(s):
        s = s.detach().requires_grad_()
        (scale * s**2).sum().backward()
        return s.grad

    with pytest.raises(ValueError, match=r"Use torch\.autograd\.grad"):
        relax(td.SeparableKernel(speed), cloud(500))
    assert scale.grad is None
