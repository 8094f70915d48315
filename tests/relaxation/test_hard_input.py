"""Awkward but valid input gives finite results and gradients; invalid input a clear error."""

import math

import pytest
import torch
from helpers import assert_conserved, assert_same_mean, cloud, noble_gases

import torch_dsmc as td

NAN, INF = math.nan, math.inf


def beams(axis):
    return torch.eye(3)[axis] * torch.tensor([1.0, -1.0]).repeat(200)[:, None]


def outliers():
    v0 = torch.zeros(1000, 3)
    v0[3, 0], v0[700, 0] = 1000, -1000
    return v0


STARTS = {
    **{f"{n} particles": lambda n=n: torch.randn(n, 3) for n in (1, 2, 3, 9, 101)},
    "transposed": lambda: torch.randn(3, 300).T,
    "strided": lambda: torch.randn(600, 6)[::2, ::2],
    "expanded": lambda: torch.randn(300, 3).expand(2, 300, 3),
    "all equal": lambda: torch.tensor([0.1, 0.2, 0.3]).expand(300, 3),
    "all zero": lambda: torch.zeros(300, 3),
    "tiny": lambda: 1e-25 * torch.randn(300, 3),
    "tiny among ordinary": lambda: torch.cat([1e-25 * torch.randn(300, 3), torch.randn(5, 3)]),
    "tiny across a drift": lambda: 1e-25 * torch.randn(300, 3) + torch.eye(3)[0],
    **{f"beams along {'xyz'[axis]}": lambda axis=axis: beams(axis) for axis in range(3)},
    "outliers": outliers,
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("numbers", [(0.0, 0.0), (0.3, 5.0), (1.0, -0.5)])
def test_hard_starts(start, numbers, backend):
    v0 = STARTS[start]().requires_grad_()
    kernel = td.PowerLaw(*numbers, epsilon=100.0 if start == "outliers" else 1.0).learn(
        "beta", "kappa", "epsilon"
    )
    v = td.dsmc(v0, kernel, dt=0.2, steps=3, backend=backend)
    assert v.shape == v0.shape
    assert_conserved(v, v0)
    size = float(v0.detach().abs().max()) or 1.0
    for loss in ((v / size).pow(4).sum(), (3 * v / size).cos().sum()):
        gradients = torch.autograd.grad(loss, [v0, *kernel.parameters()], retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in gradients)
    (gradient,) = torch.autograd.grad(v, v0, 2 * v.detach() / size)
    torch.testing.assert_close(gradient, 2 * v0 / size, rtol=0, atol=1e-3)


@pytest.mark.parametrize("scale", [2.0**-83, 2.0**60])
def test_any_unit_of_velocity_gives_the_same_run(scale, backend):
    v0, results = cloud(500, dtype=torch.float32).requires_grad_(), []
    for unit in (1.0, scale):
        v = (
            td.dsmc(v0 * unit, td.PowerLaw(epsilon=unit), dt=0.1, steps=3, seed=1, backend=backend)
            / unit
        )
        results.append((v, torch.autograd.grad(v.pow(4).mean(), v0)[0]))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("options", [{"steps": 0}, {"dt": 0.0}, {"density": 0.0}])
def test_nothing_to_do(options, backend):
    v0 = cloud(10).requires_grad_()
    v = td.dsmc(v0, td.PowerLaw(), **{"dt": 0.1, "steps": 3, "backend": backend} | options)
    assert torch.equal(v, v0)
    assert v.data_ptr() != v0.data_ptr()
    assert torch.equal(torch.autograd.grad(v, v0, v)[0], v0)


def test_a_drift_changes_neither_relaxation_nor_gradient_nor_cost(backend):
    noise, results, drawn = torch.randn(32, 5000, 3), [], []
    for drift in (0.0, 100.0):
        spread, seen = torch.tensor([1, 1, 0.7]).repeat(32, 1).requires_grad_(), []
        v = td.dsmc(
            noise * spread[:, None] + drift,
            td.PowerLaw(1.0, 2.0),
            dt=0.03,
            steps=10,
            on_step=seen.append,
            backend=backend,
        )
        cooled = td.temperature(v)[:, 0]
        results.append(
            torch.cat([cooled[:, None], torch.autograd.grad(cooled.sum(), spread)[0]], 1)
        )
        drawn.append(sum(info.virtual_collisions for info in seen))
    assert_same_mean(*results)
    assert drawn[1] == pytest.approx(drawn[0], rel=0.03)


def spoilt(value):
    v0 = torch.randn(100, 3)
    v0[17, 1] = value
    return v0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"v0": spoilt(NAN)}, ValueError, r"v0\[17, 1\] is nan"),
        ({"v0": spoilt(-INF)}, ValueError, r"v0\[17, 1\] is -inf"),
        ({"v0": torch.full((5, 3), INF)}, ValueError, "v0 must be finite"),
        ({"v0": torch.randn(3, 100)}, ValueError, r"v0 must have shape .* got \(3, 100\)"),
        ({"v0": torch.randn(3)}, ValueError, "v0 must have shape"),
        ({"v0": torch.randn(0, 3)}, ValueError, "N >= 1"),
        ({"v0": torch.randn(0, 5, 3)}, ValueError, "holds 0 particles"),
        ({"v0": torch.randn(1, 3).expand(2**31, 3)}, ValueError, "one call takes 1 to"),
        ({"v0": torch.ones(9, 3, dtype=torch.int64)}, TypeError, r"torch.int64. Use v0.float\(\)"),
        ({"v0": torch.ones(9, 3).half()}, TypeError, "torch.float16"),
        ({"v0": torch.ones(9, 3).bfloat16()}, TypeError, "torch.bfloat16"),
        ({"v0": [[0, 0, 0]]}, TypeError, "got list"),
        ({"kernel": torch.sqrt}, TypeError, "CustomKernel"),
        ({"dt": -0.1}, ValueError, "dt must be finite and >= 0, got -0.1"),
        ({"dt": torch.tensor(NAN)}, ValueError, "dt must .* got nan"),
        ({"dt": "0.1"}, TypeError, "dt must be a number"),
        ({"dt": torch.ones(4)}, ValueError, r"dt has shape \(4,\)"),
        ({"dt": 1e9}, ValueError, "substeps .* Use dt="),
        ({"dt": 1e300, "density": 1e300}, ValueError, "substeps"),
        ({"density": -1.0}, ValueError, "density must"),
        ({"density": NAN}, ValueError, "density must"),
        ({"density": torch.zeros((), requires_grad=True)}, ValueError, "density is 0 and needs"),
        ({"steps": -1}, ValueError, "steps must be at least 0"),
        ({"steps": 2.5}, TypeError, "steps must be an integer"),
        ({"max_relative_speed": 0}, ValueError, "max_relative_speed must"),
        ({"save_at": [1, 9]}, ValueError, r"save_at .* got \[9\]"),
        ({"save_at": []}, ValueError, "one or more"),
        ({"save_at": [0.5]}, TypeError, "save_at must be an integer"),
        ({"seed": 0.5}, TypeError, "seed must"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"basis": 4}, ValueError, "basis must be one of"),
        ({"on_step": 3}, TypeError, "on_step must"),
        ({"checkpoint_every": 0}, ValueError, "checkpoint_every must"),
        ({"species": torch.ones(100, dtype=torch.long)}, ValueError, "label 1, but"),
        (
            {"kernel": td.SeparableKernel(torch.sqrt), "backend": "fused"},
            ValueError,
            "cannot compile",
        ),
    ],
)
def test_bad_calls(change, error, message, backend):
    def never(info):
        raise AssertionError("work was done")

    call = {"v0": torch.randn(100, 3), "kernel": td.PowerLaw(), "dt": 0.1, "steps": 2}
    with pytest.raises(error, match=message):
        td.dsmc(**call | {"backend": backend, "on_step": never} | change)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"species": None}, ValueError, "kernel has 2 species"),
        ({"species": torch.full((100,), 2)}, ValueError, "label 2"),
        ({"species": torch.full((100,), -1)}, ValueError, "label -1"),
        ({"species": torch.zeros(99, dtype=torch.long)}, ValueError, r"got \(99,\)"),
        ({"species": torch.zeros(100)}, TypeError, "must hold integers"),
        ({"species": ["He"] * 100}, TypeError, "must hold integers"),
        ({"v0": spoilt(NAN)}, ValueError, "is nan"),
    ],
)
def test_bad_mixture_calls(change, error, message, backend):
    call = {"v0": torch.randn(100, 3), "species": torch.arange(100) % 2, "dt": 0.1, "steps": 2}
    with pytest.raises(error, match=message):
        td.dsmc(kernel=noble_gases("He", "Ar"), backend=backend, **call | change)


def test_the_named_dt_does_work():
    v0, kernel = cloud(4), td.PowerLaw(beta=0.0)
    with pytest.raises(ValueError, match="limit is 10000") as error:
        td.dsmc(v0, kernel, dt=1e6, steps=1)
    assert_conserved(
        td.dsmc(v0, kernel, dt=float(str(error.value).split("Use dt=")[1].split()[0]), steps=1),
        v0,
        roundings=1000,
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.PowerLaw(beta=-0.1), "beta must be finite and >= 0"),
        (lambda: td.PowerLaw(kappa=-1), "kappa must be finite and > -1"),
        (lambda: td.PowerLaw(epsilon=0), "epsilon must"),
        (lambda: td.PowerLaw().learn("omega"), "Choose from: beta, kappa, epsilon"),
        (
            lambda: td.VSS(6e-26, 4e-10, 2.6),
            "omega must .* got 2.6. From 2.5 up the mean collision rate is infinite",
        ),
        (lambda: td.Mixture([*noble_gases("He", "Ar")], {(0, 1): 0.7}), "with a dict of any of"),
        (lambda: td.read_sparta("a", "b", None), "names must list"),
        (lambda: td.Maxwellian((1, -1, 1)), "temperature must .* got -1"),
        (lambda: td.Maxwellian(NAN), "temperature must .* got nan"),
        (lambda: td.Maxwellian((1, 1)), r"temperature must .* got \(2,\)"),
        (lambda: td.Maxwellian(1.0, mass=-1), "mass must"),
        (lambda: td.Maxwellian(1.0)(0), "n must be at least 1"),
        (lambda: td.GaussianMixture([[0, 0, 0]], -torch.eye(3)[None]), "positive definite"),
        (lambda: td.GaussianMixture([[0, 0, 0]], [1.0], [0.5, 0.5]), r"weights must have shape"),
        (lambda: td.DSMC(td.PowerLaw(), dt=-1, steps=1), "dt must"),
        (lambda: td.temperature(torch.randn(9, 3), mass=torch.ones(2)), "mass has shape"),
        (
            lambda: td.expectation(torch.sum, torch.randn(9, 3), td.PowerLaw(), dt=0.1, steps=1),
            "for each particle",
        ),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_mixture_points_to_its_species():
    with pytest.raises(AttributeError, match=r"mixture\['Ar'\].diameter"):
        noble_gases("Ar").diameter = 4e-10


def test_a_misspelt_option_lists_the_options():
    with pytest.raises(TypeError, match=r"'step'\. The options are: dt, steps"):
        td.DSMC(td.PowerLaw(), dt=0.1, step=3)


def test_a_parameter_that_training_pushed_out_of_range(backend):
    gas = noble_gases("He", "Ar").learn("omega")
    gas["Ar"].omega.data += 2
    with pytest.raises(
        ValueError, match=r"kernel.species.1.omega must .* got 2.81.* learning rate"
    ):
        td.dsmc(cloud(2), gas, species=[0, 1], dt=1e-6, steps=1, backend=backend)


def test_compiled_code_stays_in_bounds():
    """Guard bands around the state would show a stray write, and NaN in them a stray read."""
    from torch_dsmc._relaxation import fused as _fused

    buffers, gas = [], noble_gases("He", "Ne", "Ar")

    def guarded(shape, like):
        buffers.append(like.new_full((math.prod(shape) + 2000,), NAN))
        return buffers[-1][1000:-1000].view(shape)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fused, "empty", guarded)
        for particles in (1, 2, 3, 127, 513, 1025, 65_535, 65_536, 65_663, 200_001):
            for kernel, species in ((gas["Ar"], None), (gas, torch.randint(3, (particles,)))):
                v0 = (300 * torch.randn(particles, 3)).requires_grad_()
                v = td.dsmc(v0, kernel, species=species, dt=5e-5, density=1e20, steps=1)
                assert torch.autograd.grad((v / 300).pow(4).sum(), v0)[0].isfinite().all()
    assert all(buffer[:1000].isnan().all() and buffer[-1000:].isnan().all() for buffer in buffers)
    assert not any(buffer[1000:-1000].isnan().any() for buffer in buffers)
