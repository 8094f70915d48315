"""A Flow behaves like any other module."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from flow_helpers import (
    assert_equal,
    assert_near,
    coarse,
    gradients,
    helium_and_nitrogen,
    outputs,
    slab,
    start_of,
    trainable_slab,
)
from helpers import run_python
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td
from torch_dsmc._compile import fallback
from torch_dsmc._flow.run import function

pytestmark = coarse


class Experiment(torch.nn.Module):
    """Losses on a field, on a wall and on the particles."""

    def __init__(self, backend="torch", seed=1):
        super().__init__()
        self.flow, self.state = trainable_slab(), td.GasState(1.0, 1.0).learn("density")
        self.backend, self.seed = backend, seed

    def forward(self, scale=1.0, on_step=None):
        start = self.flow.fill(self.state, 200, seed=self.seed)
        run = self.flow(start, steps=2, seed=self.seed, backend=self.backend, on_step=on_step)
        p = run.particles
        losses = (
            run.temperature.mean(),
            run.walls["x+"].force[1],
            (p.weight * p.velocity[:, 1]).sum(),
        )
        return scale * torch.stack(losses)


def results(model, call=None):
    losses = model() if call is None else call()
    return losses.detach(), gradients(losses.sum(), model)


def test_the_state_dict_holds_tensors_and_what_is_learned():
    def make(names):
        left = td.Wall(torch.tensor(300.0), [0, 1.0, 0], dict.fromkeys(names, 0.5))
        right = td.GasState({"He": 1e20}, 300.0).learn("density")
        return slab(left.learn("accommodation"), right, kernel=helium_and_nitrogen())

    flow, other = make(["He", "N2"]), make(["N2", "He"])
    assert list(flow.state_dict()) == [
        "boundaries.x-.temperature",
        "boundaries.x-.species.He.accommodation",
        "boundaries.x-.species.N2.accommodation",
        "boundaries.x+.species.He.log_density",
    ]
    flow.boundaries["x-"]["He"].accommodation.data.fill_(0.25)
    other.load_state_dict(flow.state_dict())
    assert other.boundaries["x-"].accommodation == {"He": 0.25, "N2": 0.5}


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_gives_the_same_and_is_its_own(clone):
    model = Experiment()
    expected, twin = results(model), clone(model)
    model.flow.boundaries["x-"].velocity[1] = 1.0
    model.flow.boundaries["x+"].accommodation.data.fill_(0.3)
    assert_equal(results(twin), expected)


def test_a_result_can_be_pickled():
    run = slab()(start_of(slab()), steps=2, average=2, backend="torch")
    assert_equal(outputs(pickle.loads(pickle.dumps(run)).error), outputs(run.error))


def test_repr():
    flow = slab(acceleration=(0, 0.5, 0))
    assert "Grid(size=(1.0,), cells=(4,)), dt=0.1, acceleration=(0.0, 0.5, 0.0)" in repr(flow)
    assert "(x+): Wall(temperature=2, velocity=(0, 0.5, 0), accommodation=1)" in repr(flow)
    run = flow(start_of(flow), steps=1, backend="torch")
    assert repr(run) == "FlowResult(cells=(4,), steps=1, average=1)"
    assert repr(run.particles) == "Particles(200, axes=1, step=1, dtype=torch.float32)"


@pytest.mark.parametrize("make", [slab, trainable_slab])
def test_the_module_chooses_the_dtype_of_a_fill_and_the_particles_that_of_a_run(make):
    flow = make()
    narrow = start_of(flow)
    assert start_of(flow.double()).velocity.dtype == torch.float64
    assert flow(narrow, steps=1, backend="torch").density.dtype == torch.float32
    assert start_of(flow.float()).velocity.dtype == torch.float32
    assert start_of(flow.to(torch.bfloat16)).velocity.dtype == torch.float32
    assert flow.fill(td.GasState(1.0, 1.0).double(), 10).velocity.dtype == torch.float64
    assert flow.fill(td.GasState(torch.ones(4).double(), 1.0), 10).weight.dtype == torch.float64


def test_a_result_keeps_its_values_when_the_optimiser_moves_on():
    mass = torch.nn.Parameter(torch.tensor(6.6e-26, dtype=torch.float64))
    flow = td.Flow(td.VSS(mass, 4e-10, 0.8), td.Grid(), dt=1e-6)
    run = flow(flow.fill(td.GasState(1e20, 300.0), 100), steps=0, backend="torch")
    before = run.temperature
    mass.data *= 2
    assert_equal(run.temperature, before)


def test_torch_func_gives_what_autograd_does(backend):
    model = Experiment(backend)
    parameters, losses = dict(model.named_parameters()), model()
    rows = [gradients(loss, model, retain_graph=True) for loss in losses]
    expected = dict(zip(parameters, map(torch.stack, zip(*rows, strict=True)), strict=True))

    def call(values):
        return functional_call(model, values, ())

    assert_near(torch.func.jacrev(call)(parameters), expected, 1e-6)
    first = {name: slopes[0] for name, slopes in expected.items()}
    assert_near(torch.func.grad(lambda values: call(values)[0])(parameters), first, 1e-6)
    hotter = parameters | {"flow.boundaries.x+.log_temperature": torch.tensor(3.0)}
    assert call(hotter)[0] > losses[0] == model()[0]


@pytest.mark.parametrize("randomness", ["error", "same"])
def test_vmap_forward_mode_and_second_derivatives_are_refused(randomness):
    start = start_of(slab())

    def loss(temperature):
        return slab(td.Wall(temperature))(start, steps=1, seed=1, backend="torch").density[0]

    with pytest.raises(NotImplementedError, match="vmap cannot map over a Flow"):
        torch.vmap(loss, randomness=randomness)(torch.ones(2))
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(loss, (torch.tensor(1.0),), (torch.tensor(1.0),))
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.func.grad(torch.func.grad(loss))(torch.tensor(1.0))
    temperature = torch.tensor(1.0, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(temperature.exp()), temperature, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        slope.backward()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant, backend):
    model, seen = Experiment(backend, seed=None), []
    expected = results(model)
    torch.manual_seed(0)
    losses = checkpoint(
        model, torch.ones((), requires_grad=True), seen.append, use_reentrant=reentrant
    )
    losses.sum().backward()
    assert_near((losses, [x.grad for x in model.parameters()]), expected, 1e-6)
    assert len(seen) == 2


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(mode, backend):
    model = Experiment(backend)
    expected = results(model)
    with mode():
        assert_equal(model(), expected[0])
        assert_equal(Experiment(backend)(), expected[0])
        warm = model.flow(start_of(model.flow), steps=1, backend=backend)
    assert not warm.density.requires_grad
    run = model.flow(warm.particles, steps=2, backend=backend)
    assert all(x.any() for x in gradients(run.temperature.sum(), model.flow))


def test_autocast_changes_nothing(backend):
    model = Experiment(backend)
    expected = results(model)
    with torch.autocast("cpu"):
        assert_equal(results(model), expected)


def test_backward_repeats_with_retain_graph_and_not_without(backend):
    model = Experiment(backend)
    loss = model().sum()
    assert_equal(gradients(loss, model, retain_graph=True), gradients(loss, model))
    with pytest.raises(RuntimeError, match="second time"):
        loss.backward()


def test_backward_frees_the_checkpoints_without_the_garbage_collector(monkeypatch):
    kept, run_forward = [], function.run_forward

    def noting(*arguments):
        outcome = run_forward(*arguments)
        kept.extend(
            weakref.ref(point.state.rows.untyped_storage()) for point in outcome.checkpoints
        )
        return outcome

    monkeypatch.setattr(function, "run_forward", noting)
    flow = trainable_slab()
    gc.disable()
    try:
        run = flow(start_of(flow), steps=100)
        assert len(kept) > 3 and all(storage() is not None for storage in kept)
        (run.density[0] + run.particles.weight @ run.particles.velocity[:, 0]).backward()
        assert all(storage() is None for storage in kept)
    finally:
        gc.enable()


def test_torch_compile():
    model = Experiment()
    assert_near(results(model, torch.compile(model, backend="aot_eager")), results(model), 1e-5)


def test_a_sweep_that_cannot_be_compiled_is_taken_over(monkeypatch):
    def fail(*_):
        raise fallback.CompileError("Numba cannot compile _sweep")

    model = Experiment("auto").double()
    expected, losses = results(model)[1], model()
    monkeypatch.setattr(fallback.import_fused("torch_dsmc._flow.fused"), "sweep", fail)
    monkeypatch.setattr(fallback, "_failures", {})
    monkeypatch.setattr(fallback, "_reported", set())
    with pytest.warns(fallback.SlowBackendWarning, match="cannot compile _sweep"):
        found = gradients(losses.sum(), model)
    assert_near(torch.hstack(found), torch.hstack(expected), 0.02)


def test_with_numba_switched_off():
    code = """
        import pytest, torch_dsmc as td
        flow = td.Flow(td.PowerLaw(), td.Grid(), dt=0.1)
        state = td.GasState(2.0, 1.0).learn("density")
        with pytest.warns(UserWarning, match="NUMBA_DISABLE_JIT"):
            flow(flow.fill(state, 100), steps=2).density.backward()
        assert state.log_density.grad == pytest.approx(2)
        with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
            flow(flow.fill(state, 100), steps=2, backend="fused")
    """
    run_python(code, NUMBA_DISABLE_JIT="1")
