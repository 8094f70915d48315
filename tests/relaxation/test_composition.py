"""The solver inside other people's models and training loops."""

import copy
import cProfile
import gc
import io
import pickle
import pstats
import weakref

import pytest
import torch
from helpers import assert_mean, cloud, gradient_of, noble_gases
from reference import table
from torch import func, nn
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td


@pytest.fixture
def solver(backend):
    return td.DSMC(td.PowerLaw(1.0, 2.0, 3.0), dt=0.1, steps=4, seed=7, backend=backend)


def loss_of(v):
    return (v[..., 2] ** 4).mean()


def test_members_take_their_own_numbers_by_broadcasting(backend):
    v0 = cloud(2, 3, 300).requires_grad_()
    density = torch.tensor([[1.0], [2.0]], requires_grad=True)
    dt, beta = torch.tensor([0.01, 0.1, 0.9]), torch.tensor([[0.0, 1.0, 1.5], [2.0, 0.5, 1.0]])

    def run(beta, density, dt):
        return td.dsmc(
            v0,
            td.PowerLaw(beta, kappa=beta),
            density=density,
            dt=dt,
            steps=3,
            seed=1,
            backend=backend,
        )

    together = run(beta, density, dt)
    gradient = torch.autograd.grad(together.pow(4).sum(), v0)[0]
    for row, column in [(0, 0), (1, 1), (0, 2), (1, 2)]:
        alike = run(beta[row, column], density[row, 0], dt[column])[row, column]
        torch.testing.assert_close(together[row, column], alike)
        torch.testing.assert_close(
            gradient[row, column], torch.autograd.grad(alike.pow(4).sum(), v0)[0][row, column]
        )


def test_a_thousand_members_need_no_more_python_than_two(backend):
    def calls(members):
        v0 = cloud(members, 1000, dtype=torch.float32).requires_grad_()
        with cProfile.Profile() as profile:
            v = td.dsmc(v0, td.PowerLaw(epsilon=10.0), dt=0.1, steps=3, backend=backend)
            v.square()[..., 0].sum().backward()
        return pstats.Stats(profile).total_calls

    for members in (2, 1000):  # Each loads compiled code of its own.
        calls(members)
    assert calls(1000) < 2 * calls(2)


def test_two_calls_with_an_operation_between_match_the_table(backend):
    """Doubling the velocities doubles the hard-sphere rate, which half the density undoes."""
    case = table.STRONG_CASES["strong_isotropic"]
    p = table.parameters(case, 32)
    options = table.options(case) | {"steps": 2, "backend": backend}
    halfway = td.dsmc(table.start(case, p, 12_000), table.power_law(p), **options)
    options["max_relative_speed"] *= 2
    v = td.dsmc(2 * halfway, table.power_law(p), density=0.5 ** p[:, 5], **options) / 2
    (gradients,) = torch.autograd.grad(table.objective("vy2", v).sum(), p)
    expected = table.expected(case, "vy2")[1]
    assert_mean(gradients, expected, 0.005 * expected.abs())


def test_sequential_with_frozen_and_trainable_parts(solver):
    model = nn.Sequential(td.Maxwellian((1, 1, 0.5)), nn.Linear(3, 3), solver, solver)
    model[0].mean.requires_grad_(False)
    solver.kernel.learn("epsilon")
    loss_of(model(500)).backward()
    assert all((p.grad is not None and p.grad.any()) == p.requires_grad for p in model.parameters())


def test_each_input_can_be_the_only_trainable_one(solver):
    v0, kernel = cloud(500), solver.kernel.learn("beta", "kappa", "epsilon")
    expected = torch.autograd.grad(loss_of(solver(v0.requires_grad_())), [v0, *kernel.parameters()])
    inputs = [v0, *kernel.parameters()]
    for chosen, gradient in zip(inputs, expected, strict=True):
        for tensor in inputs:
            tensor.requires_grad_(tensor is chosen)
        torch.testing.assert_close(torch.autograd.grad(loss_of(solver(v0)), chosen)[0], gradient)


def test_backward_twice_and_nothing_of_the_callers_changes(solver):
    v0, cotangent = cloud(500).requires_grad_(), cloud(500)
    v = solver(v0)
    before = [tensor.detach().clone() for tensor in (v0, v, cotangent)]
    first = torch.autograd.grad(v, v0, cotangent, retain_graph=True)
    assert torch.equal(first[0], torch.autograd.grad(v, v0, cotangent)[0])
    assert all(map(torch.equal, before, (v0, v, cotangent)))
    with pytest.raises(RuntimeError, match="second time"):
        torch.autograd.grad(v, v0, cotangent)


def test_changing_the_output_in_place_is_caught(solver):
    v = solver(cloud(500).requires_grad_())
    v *= 2
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss_of(v).backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_no_record_is_kept_without_gradients(mode, solver, monkeypatch):
    from torch_dsmc._relaxation import function as _function

    runs, run_forward = [], _function.run_forward
    monkeypatch.setattr(
        _function, "run_forward", lambda *a: runs.append(run_forward(*a)) or runs[-1]
    )
    v0 = cloud(500).requires_grad_()
    with mode():
        quiet = solver(v0)
    assert torch.equal(quiet, solver(v0))
    assert [bool(history.trail.records) for _, history in runs] == [False, True]


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant, solver):
    solver.seed, v0, gradients = None, cloud(500).requires_grad_(), []
    for run in (solver, lambda v0: checkpoint(solver, v0, use_reentrant=reentrant)):
        torch.manual_seed(1)
        v0.grad = None
        loss_of(run(v0)).backward()
        gradients.append(v0.grad)
    assert torch.equal(*gradients)


def test_grad_vjp_and_jacrev(solver):
    v0 = cloud(300)
    expected = gradient_of(lambda v0: loss_of(solver(v0)), v0)
    torch.testing.assert_close(func.grad(lambda v0: loss_of(solver(v0)))(v0), expected)
    v, pull_back = func.vjp(solver, v0)
    torch.testing.assert_close(pull_back(gradient_of(loss_of, v))[0], expected)
    jacobian = func.jacrev(lambda v0: td.temperature(solver(v0)))(v0)
    for axis in range(3):
        row = gradient_of(lambda v0, axis=axis: td.temperature(solver(v0))[axis], v0)
        torch.testing.assert_close(jacobian[axis], row)


def test_vmap_is_a_loop(solver):
    v0, beta = cloud(2, 3, 200), torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)

    def loss(v0, beta):
        return loss_of(
            td.dsmc(v0, td.PowerLaw(beta), dt=0.05, steps=3, seed=1, backend=solver.backend)
        )

    def summed(v0, beta):
        return sum(loss(v0[i, j], beta[j]) for i in range(2) for j in range(3))

    expected = func.grad(summed, (0, 1))(v0, beta)
    inside = func.vmap(func.vmap(func.grad(loss, (0, 1))), (0, None))(v0, beta)
    torch.testing.assert_close((inside[0], inside[1].sum(0)), expected)
    mapped = func.vmap(func.vmap(loss), (0, None))
    torch.testing.assert_close(func.grad(lambda *x: mapped(*x).sum(), (0, 1))(v0, beta), expected)
    torch.testing.assert_close(gradient_of(lambda v0: mapped(v0, beta).sum(), v0), expected[0])
    jacobians = func.vmap(func.jacrev(lambda v0: td.temperature(solver(v0))), 1)(
        v0[0].transpose(0, 1)
    )
    torch.testing.assert_close(
        jacobians[1, 2], gradient_of(lambda v: td.temperature(solver(v))[2], v0[0, 1])
    )


@pytest.mark.parametrize("randomness", ["same", "different"])
def test_vmap_draws_seeds_as_it_is_told(randomness, solver):
    solver.seed = None
    first, second = func.vmap(solver, randomness=randomness)(cloud(200).expand(2, 200, 3))
    assert torch.equal(first, second) == (randomness == "same")


class Model(nn.Module):
    def __init__(self, gas, solver):
        super().__init__()
        self.gas, self.solver = gas, solver

    def forward(self, seed=None):
        return (td.temperature(self.solver(self.gas(600, seed=seed))) - 0.7).square().sum()


@pytest.fixture(params=["maxwellian", "mixture"])
def model(request, solver):
    solver.learn("density").kernel.learn("beta", "kappa")
    beams = td.GaussianMixture([[0, 0, 1], [0, 0, -1]], [0.5, 0.01], [0.6, 0.4])
    return Model(td.Maxwellian((1, 1, 0.5)) if request.param == "maxwellian" else beams, solver)


def test_functional_call(model):
    expected = torch.autograd.grad(model(seed=1), model.parameters())
    values = {name: p.detach() for name, p in model.named_parameters()}
    found = func.grad(lambda values: func.functional_call(model, values, (), {"seed": 1}))(values)
    torch.testing.assert_close(tuple(found.values()), expected)


def test_compile(model):
    expected = torch.autograd.grad(model(seed=1), model.parameters())
    torch.compiler.reset()
    compiled = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(seed=1), model.parameters()), expected)


def test_autocast(model):
    expected = torch.autograd.grad(model(seed=1), model.parameters())
    with torch.autocast("cpu", torch.bfloat16):
        loss = model(seed=1)
    torch.testing.assert_close(torch.autograd.grad(loss, model.parameters()), expected)


def test_backward_under_autocast(solver):
    v0 = cloud(500, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = gradient_of(lambda v0: loss_of(solver(v0)), v0)
    assert torch.equal(found, gradient_of(lambda v0: loss_of(solver(v0)), v0))


@pytest.mark.parametrize("loss", [loss_of, lambda v: v[:, 0].sum()])
def test_second_derivatives_raise(loss, solver):
    v0 = cloud(100).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(solver(v0)), v0, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.square().sum().backward()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forward_mode_raises(solver):
    with pytest.raises(NotImplementedError, match="forward-mode"):
        func.jvp(solver, (cloud(100),), (cloud(100),))


def test_copies_after_a_run(model, tmp_path):
    model.solver.on_step = [td.ProgressBar(disable=True), td.TensorBoardMonitor(tmp_path)]
    loss = model(seed=1)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(seed=1), loss)


def test_state_dict_keys_are_the_released_ones():
    gas = noble_gases("He", "Ar").learn("diameter").learn("omega", pair=("He", "Ar"))
    modules = {
        "maxwellian": td.Maxwellian(1.0),
        "beams": td.GaussianMixture([[0, 0, 1]], [1.0]),
        "cloud": td.ParticleCloud(cloud(5)),
        "power": td.DSMC(
            td.PowerLaw().learn("beta", "kappa", "epsilon"), dt=torch.tensor(0.1), steps=1
        ),
        "gas": td.DSMC(gas, dt=1e-6, steps=1, species=[0, 1]).learn("density"),
    }
    assert set(nn.ModuleDict(modules).state_dict()) == {
        *("maxwellian.log_temperature", "maxwellian.mean", "cloud.velocities"),
        *("beams.means", "beams.log_cholesky", "beams.logits"),
        *("power.dt", "power.kernel.beta", "power.kernel.kappa", "power.kernel.log_epsilon"),
        *("gas.log_density", "gas.kernel.cross.0_1.omega"),
        *("gas.kernel.species.0.log_diameter", "gas.kernel.species.1.log_diameter"),
    }


def test_to_and_repr(model):
    assert model.to(torch.float64)().dtype == torch.float64
    text = repr(model)
    assert all(
        part in text for part in ("dt=0.1", "steps=4", "seed=7", "beta=1, kappa=2, epsilon=3")
    )


def test_resumed_training_equals_unbroken_training(model):
    model.solver.seed = None
    fresh = copy.deepcopy(model)

    def train(model, optimiser):
        for _ in range(3):
            optimiser.zero_grad()
            model().backward()
            optimiser.step()

    optimiser, file = torch.optim.Adam(model.parameters(), 0.05), io.BytesIO()
    train(model, optimiser)
    torch.save([model.state_dict(), optimiser.state_dict(), torch.get_rng_state()], file)
    train(model, optimiser)

    weights, moments, generator = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    optimiser = torch.optim.Adam(fresh.parameters(), 0.05)
    fresh.load_state_dict(weights)
    optimiser.load_state_dict(moments)
    torch.set_rng_state(generator)
    train(fresh, optimiser)
    assert all(map(torch.equal, fresh.parameters(), model.parameters()))


def test_lbfgs_with_a_fixed_seed(solver):
    truth = torch.tensor([1.0, 1.0, 0.5])
    target = td.temperature(solver(td.Maxwellian(truth)(20_000, seed=1))).detach()
    gas = td.Maxwellian((0.6, 1.5, 1.0))
    optimiser = torch.optim.LBFGS([gas.log_temperature], line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = (td.temperature(solver(gas(20_000, seed=1))) - target).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    torch.testing.assert_close(gas.temperature, truth, rtol=0, atol=0.02)


def test_the_record_is_freed_by_backward_alone(solver):
    """So a list of old losses holds no records, and nothing waits for the garbage collector."""
    gc.disable()
    try:
        v = solver(cloud(500).requires_grad_())
        record = [
            weakref.ref(t.untyped_storage())
            for t in v.grad_fn.next_functions[0][0].saved_tensors[1:]
        ]
        loss = loss_of(v)
        assert record
        assert all(reference() is not None for reference in record)
        loss.backward()
        assert all(reference() is None for reference in record)
    finally:
        gc.enable()
