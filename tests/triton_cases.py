"""Whole calls on the Triton backend against the torch backend, for test_triton.py.

They run on CUDA if there is a device, and else in Triton's interpreter on the emulated device.
Either needs a process of its own. To try some alone: python tests/triton_cases.py mixture tiles
"""

import json
import os
import sys
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import pytest
import torch
from emulated_device import DeviceTensor, emulate
from helpers import assert_conserved, cloud, noble_gases
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td
from torch_dsmc._relaxation import triton as gate

HAS_CUDA = torch.cuda.is_available() and "EMULATE_DEVICE" not in os.environ
DEVICE = "cuda" if HAS_CUDA else "gpu"

# Of a result's largest entry.
TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-11}

launches = Counter()  # by kernel, since the last `compare`
signatures = {}  # the types of each kernel's arguments


@contextmanager
def kernels_on_the_device():
    """Count launches, and skip the trial on first use. Gives the emulated device, if it is used."""
    from torch_dsmc._relaxation.triton.launch import Kernel

    launch = Kernel.__call__

    def counted(kernel, programs, *arguments):
        name, kinds = kernel.function.__name__, _map(_kind, arguments)
        launches[name] += 1
        assert signatures.setdefault((name, "float32" in str(kinds)), kinds) == kinds
        with _disable_current_modes():
            launch(kernel, programs, *_map(_memory, arguments))

    with (
        nullcontext() if HAS_CUDA else emulate() as device,
        patch.object(Kernel, "__call__", counted),
        patch.object(gate, "is_default_for", lambda v0: v0.device.type == DEVICE),
        patch.object(gate, "_passes", lambda *_: True),
        patch.dict(gate._has_passed),
    ):
        yield device


def _map(change, value):
    if not isinstance(value, tuple):
        return change(value)
    items = [_map(change, item) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def _kind(argument):
    if torch.is_tensor(argument):
        assert argument.device.type == DEVICE and argument.is_contiguous() and argument.numel()
        return argument.dtype
    assert type(argument) is int
    return int


def _memory(argument):
    return argument.host.detach() if isinstance(argument, DeviceTensor) else argument


def fourth_moment(v):
    return v[..., 2].pow(4).sum()


def compare(kernel, v0, loss=fourth_moment, view=lambda v: v, wanted=(), slack=1, **options):
    """The states, and the gradients of v0, of the kernel's parameters and of those `wanted`."""
    results, options = [], {"dt": 0.1, "steps": 2, "seed": 1, "basis": "quartic"} | options
    launches.clear()
    for backend, place in ("triton", DEVICE), ("torch", "cpu"):
        leaf = v0.detach().to(place).requires_grad_()
        v = td.dsmc(view(leaf), kernel, backend=backend, **options)
        gradients = torch.autograd.grad(loss(v), [leaf, *kernel.parameters(), *wanted])
        assert torch.equal(leaf.detach().cpu(), v0)
        results.append([x.detach().cpu() for x in (v, *gradients)])
    for found, expected in zip(*results, strict=True):
        limit = slack * TOLERANCES[v0.dtype] * float(expected.abs().max())
        torch.testing.assert_close(found, expected, rtol=0, atol=limit)
    return results[0]


def power_law(*numbers):
    return td.PowerLaw(*numbers).double().learn("beta", "kappa", "epsilon")


def table(**options):
    speed, angle = torch.logspace(-0.5, 0.5, 6), torch.linspace(0, 3, 5)
    angular = torch.rand(6, 5) + 0.1
    kernel = td.TabulatedKernel(speed, 1 / speed.sqrt(), angle=angle, angular=angular, **options)
    return kernel.double().learn("cross_section", "angular")


def hard_spheres_in_several_blocks():
    v0 = cloud(1001)
    v, *_ = compare(power_law(1.0, 0.0, 2.0), v0, steps=1)
    assert (v != v0).any(1).sum() > 50
    assert_conserved(v, v0)
    assert len(launches) == 7 and set(launches.values()) == {1}


def float32_in_extreme_units():
    for unit in 1e-20, 1e20:
        v0 = unit * cloud(301, dtype=torch.float32)
        v, *_ = compare(
            td.PowerLaw(0.6, 3.0, 2.0), v0, lambda v, unit=unit: unit * fourth_moment(v / unit),
            dt=0.1 * unit**-0.6, steps=1,
        )  # fmt: skip
        assert_conserved(v, v0)
        assert launches["_solve"]


def a_constant_rate_needs_no_fit():
    compare(td.PowerLaw(0.0, -0.5), cloud(99), dt=1.5, steps=1)
    assert launches["_rewind_round"] == 2 and not launches["_solve"]


def tiles():
    """Nearly all pairs are drawn, so that the places beyond the last tile are too."""
    from torch_dsmc._relaxation.triton.launch import BLOCK

    v0, options = cloud(2**16 + 77), {"dt": 0.9999, "steps": 1, "seed": 1}
    with patch.object(BLOCK, "value", BLOCK.value if HAS_CUDA else 2**14):
        v = td.dsmc(v0.to(DEVICE), td.PowerLaw(0.0), backend="triton", **options)
    torch.testing.assert_close(v.cpu(), td.dsmc(v0, td.PowerLaw(0.0), backend="torch", **options))


def tiny_gases():
    for particles in 1, 2, 3, 30:
        compare(power_law(1.0, 1.0, 3.0), cloud(particles), dt=0.4, steps=1)
    assert launches["_rewind_round"]


def batch_with_numbers_for_each_member():
    beta, kappa = torch.tensor([[0.0, 1.0, 2.0], [0.0, 4.0, -0.3]], dtype=torch.float64)
    v0 = cloud(3, 65) * torch.tensor([1e-3, 1, 0.5])[:, None, None] + cloud(3, 1)
    dt = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64, requires_grad=True)
    compare(power_law(beta, kappa, 3.0), v0, dt=dt, wanted=[dt], steps=1, slack=100)


def mixture():
    """One species is empty, and one has a single particle in one member and none in the other."""
    gas = noble_gases("He", "Ne", "Ar", "Xe").double().learn("mass", "diameter", "omega", "alpha")
    species = 2 * torch.randint(2, (2, 70))
    species[0, 5] = 3
    options = {"dt": 1e-5, "density": 1e20, "steps": 1, "slack": 100}
    compare(gas, 300 * cloud(2, 70), species=species, **options)
    assert launches["_solve"]


def a_rate_that_is_held_at_low_speeds():
    gas = td.VSS(6.63e-26, 4.11e-10, 1.3).double().learn("omega")
    v0 = float(gas._least_speed()) / 2 * cloud(200)
    density = 0.5 / float(gas.collision_frequency(1e-4, 1.0).detach())
    compare(gas, v0, dt=1.0, density=density, steps=1)
    assert launches["_solve"]


def tables():
    with pytest.warns(td.TableRangeWarning) as caught:
        compare(table(), 2 * cloud(600), dt=0.2, steps=1)
    assert len(caught) == 2 and str(caught[0].message) == str(caught[1].message)
    speed = torch.logspace(-2, 2, 5)
    isotropic = td.TabulatedKernel(speed, 1 / (1 + speed)).learn("cross_section")
    compare(isotropic, cloud(200, dtype=torch.float32), dt=0.5, steps=1)


def cold_beams():
    v0 = torch.tensor([[0, 0, 1.0], [0, 0, -1]], dtype=torch.float64).repeat(100, 1)
    compare(power_law(1.0, 2.0, 2.0), v0, slack=1e3)
    compare(power_law(1.0, 0.0, 2.0), torch.ones(50, 3, dtype=torch.float64), max_relative_speed=5)


def strided_tensors_and_saved_states():
    options = {"steps": 3, "save_at": [3, 0, 1], "checkpoint_every": 2}
    wide = torch.randn(6, 202, dtype=torch.float64)
    compare(power_law(1.0, 0.0, 3.0), wide, view=lambda v: v[::2, ::2].T, **options)


def a_radius_that_grows():
    """On a sphere, every collision can outgrow it. Rounds that were queued must then not run."""
    v0 = torch.nn.functional.normalize(cloud(100), dim=1)
    compare(td.PowerLaw(1.0, 0.0, 5.0), v0, steps=4, dt=0.2)
    assert launches["_collide_round"] > 4 and launches["_move_entries"] > 1


def a_broken_majorant():
    with pytest.warns(td.MajorantWarning) as caught:
        compare(td.PowerLaw(1.0, 0.0, 2.0), cloud(200), max_relative_speed=2.0, steps=1)
    assert len(caught) == 2 and str(caught[0].message) == str(caught[1].message)


def output_times():
    times = torch.tensor([0.1, 0.1001], dtype=torch.float64, requires_grad=True)
    compare(power_law(1.0, 0.0, 2.0), cloud(150), steps=None, times=times, wanted=[times])


def own_weights_beside_fitted_ones():
    """The second member's loss is rough, so its pairs have their own weights."""

    def loss(v):
        return fourth_moment(v[0]) + (3 * v[1]).cos().sum()

    kernel, v0 = power_law(1.0, 2.0, 10.0), cloud(2, 600)
    _, mixed, *_ = compare(kernel, v0, loss, steps=1, basis="auto")
    _, fitted, *_ = compare(kernel, v0, loss, steps=1)
    assert [torch.equal(*pair) for pair in zip(mixed, fitted, strict=True)] == [True, False]
    compare(power_law(1.0, 2.0, 1.0), cloud(20), basis="auto", dt=0.2)
    assert launches["_rewind_round"] and not launches["_solve"]


def a_force_between_steps():
    drag = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    options = {"between_steps": lambda v, _: v * (1 - drag), "wanted": [drag]}
    compare(power_law(1.0, 0.0, 3.0), cloud(150), **options)
    assert launches["_rewind_round"] >= 2


def refined_weights():
    compare(power_law(1.0, 0.0, 3.0), cloud(300), lambda v: v.cos().sum(), basis="refined", steps=1)
    assert launches["_rewind_round"] and not launches["_solve"]


def what_the_kernels_lack_takes_the_torch_backend():
    compare(td.CustomKernel(lambda speed, cos: speed.tanh(), 1), cloud(100), dt=0.02)
    compare(td.Coulomb(1e-30, 1.6e-19, 10.0), 4e6 * cloud(100), density=1e20, dt=1e-9, basis="auto")
    v0, rule = cloud(100).to(DEVICE), td.Inelastic(0.8)  # It draws from the device's generator.
    runs = (td.dsmc(v0, rule, dt=0.1, steps=2, seed=1, backend=b) for b in ("triton", "torch"))
    assert torch.equal(*runs)
    options = {"dt": 0.1, "steps": 1, "estimator": "exact", "backend": "triton"}
    td.expectation(torch.cos, cloud(100).to(DEVICE), td.PowerLaw(), **options)
    assert not launches


def auto_takes_the_kernels_under_transforms():
    def loss(v0):
        return fourth_moment(td.dsmc(v0, td.PowerLaw(0.0), dt=0.5, steps=1, seed=1))

    v0 = cloud(100)
    expected = torch.func.grad(loss)(v0)
    launches.clear()
    leaf = v0.to(DEVICE).requires_grad_()
    checkpoint(loss, leaf, use_reentrant=False).backward()
    torch.testing.assert_close(leaf.grad.cpu(), expected)
    assert launches["_collide_round"] == 2


def few_launches_and_waits():
    """Batches of any size share their launches. Backward, more rounds bring no more waits."""
    found = []
    for steps in 2, 5:
        v0, kernel = cloud(2, 60).to(DEVICE).requires_grad_(), power_law(1.0, 0.0, 2.0)
        launches.clear()
        with counting_waits() as forward:
            v = td.dsmc(v0, kernel, dt=0.1, steps=steps, max_relative_speed=9.0)
        assert launches.total() == steps + 1
        launches.clear()
        with counting_waits() as backward:
            v.backward(v.detach() ** 3)
        assert steps <= launches.total() <= 5 * steps
        found.append((forward["waits"], backward["waits"]))
    assert found[0] == found[1] and min(found[0]) > 0


@contextmanager
def counting_waits():
    counts = Counter()
    if HAS_CUDA:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            yield counts
            torch.cuda.set_sync_debug_mode("default")
        counts["waits"] = sum("called a synchronizing" in str(one.message) for one in caught)
    else:
        before = DeviceTensor.device_rules.counts.copy()
        yield counts
        counts.update(DeviceTensor.device_rules.counts - before)


CASES = {
    case.__name__: case
    for case in (
        hard_spheres_in_several_blocks,
        float32_in_extreme_units,
        a_constant_rate_needs_no_fit,
        tiles,
        tiny_gases,
        batch_with_numbers_for_each_member,
        mixture,
        a_rate_that_is_held_at_low_speeds,
        tables,
        cold_beams,
        strided_tensors_and_saved_states,
        a_radius_that_grows,
        a_broken_majorant,
        output_times,
        own_weights_beside_fitted_ones,
        a_force_between_steps,
        refined_weights,
        what_the_kernels_lack_takes_the_torch_backend,
        auto_takes_the_kernels_under_transforms,
        few_launches_and_waits,
    )
}


def interpret_unless_on_cuda():
    """Call this before Triton is imported."""
    os.environ["TRITON_INTERPRET"] = str(int(not HAS_CUDA))


def failures(names):
    found = {}
    for name in names:
        torch.manual_seed(0)
        try:
            with kernels_on_the_device():
                CASES[name]()
        except (Exception, pytest.fail.Exception):
            found[name] = traceback.format_exc()
    return found


if __name__ == "__main__":
    interpret_unless_on_cuda()
    warnings.simplefilter("ignore", td.GradientWarning)  # Such small gases give cause for some.
    print(json.dumps(failures(sys.argv[1:] or CASES)))
