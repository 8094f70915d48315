"""The Triton backend: whole calls, compilation for GPUs, and every way of falling back."""

import importlib.util
import json
import sys

import pytest
import torch
import triton_cases
from helpers import ROOT, cloud, run_python

import torch_dsmc as td
from torch_dsmc._relaxation import triton as gate

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def run_script(name, *arguments, **environment):
    code = f"""
        import runpy, sys; sys.path.insert(0, {str(ROOT / "tests")!r})
        runpy.run_module({name!r}, run_name="__main__")
    """
    return json.loads(run_python(code, *arguments, timeout=900, **environment))


@needs_triton
def test_whole_calls_equal_the_torch_backends():
    """One test, since parallel workers would each start the process again."""
    failures = run_script("triton_cases")
    assert not failures, "\n".join(failures.values())


@needs_triton
def test_every_kernel_compiles_without_spills():
    """`make bench` compiles each precision for each architecture."""
    found = run_script("triton_compiler", "float32:80", "float64:90", TRITON_INTERPRET="0")
    for job, kernels in found.items():
        assert len(kernels) == 7
        for name, kernel in kernels.items():
            assert kernel["target"].startswith(f"sm_{job[-2:]}")
            assert (kernel["spilled bytes"], kernel["inexact"]) == (0, []), name
            assert not (name.endswith("_round") and kernel["changes layout"])


@needs_triton
def test_the_trial_passes_once_and_catches_a_wrong_kernel():
    code = """
        import os, warnings
        import pytest, torch, torch_dsmc as td
        device = "cuda" if torch.cuda.is_available() else "cpu"
        os.environ["TRITON_INTERPRET"] = str(int(device == "cpu"))
        from torch_dsmc._relaxation.triton.launch import Kernel
        launch, launched = Kernel.__call__, []

        def wrong_in_float64(kernel, programs, *arguments):
            launch(kernel, programs, *arguments)
            launched.append(kernel.function.__name__)
            if launched[-1] == "_solve" and arguments[1].dtype == torch.float64:
                arguments[1][:, 20] += 1e-3

        def gradient(dtype, backend):
            def loss(v0):
                v = td.dsmc(v0, td.PowerLaw(), dt=0.02, steps=1, seed=1, backend=backend)
                return v.pow(4).sum()
            return torch.func.grad(loss)(v0.to(device, dtype))

        Kernel.__call__ = wrong_in_float64
        warnings.simplefilter("error")
        v0 = torch.randn(300, 3, generator=torch.Generator().manual_seed(0))
        state = torch.get_rng_state()
        with td.adjoint_terms(score=False), torch.inference_mode():
            td.dsmc(torch.ones(2, 3, device=device), td.PowerLaw(), dt=1.0, steps=0, seed=1,
                    backend="triton")
        assert len(set(launched)) == 7 and torch.equal(state, torch.get_rng_state())
        launched.clear()
        gradients = [gradient(torch.float32, name) for name in ("triton", "torch")]
        torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)
        assert launched.count("_collide_round") == 1

        with pytest.warns(RuntimeWarning, match="wrong result"):
            gradient(torch.float64, "triton")
        launched.clear()
        torch.testing.assert_close(*(gradient(torch.float64, name) for name in ("triton", "torch")))
        assert not launched
    """
    run_python(code)


def assert_warns_once_and_falls_back(reason, monkeypatch):
    monkeypatch.setattr(gate, "is_default_for", lambda _: True)
    monkeypatch.setattr(gate, "_has_passed", {})
    monkeypatch.setattr(gate, "_reported", set())
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        for dtype in torch.float32, torch.float64:
            v0, options = cloud(100, dtype=dtype), {"dt": 0.1, "steps": 2, "seed": 1}
            for _ in range(2):
                v = td.dsmc(v0, td.PowerLaw(), backend="triton", **options)
                assert torch.equal(v, td.dsmc(v0, td.PowerLaw(), backend="torch", **options))
    assert len(caught) == 1


def test_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_warns_once_and_falls_back("Triton cannot be imported", monkeypatch)


@needs_triton
def test_with_an_old_triton(monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    assert_warns_once_and_falls_back("Triton 3.2.0 is older than", monkeypatch)


@needs_triton
def test_without_a_compiler(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setattr("triton.JITFunction.run", fail)
    assert_warns_once_and_falls_back("cannot run the kernels.*C compiler", monkeypatch)


def test_it_is_refused_on_the_cpu(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="backend='triton' is not possible: v0 is on cpu"):
        td.dsmc(cloud(10), td.PowerLaw(), dt=0.1, steps=1, backend="triton")


@needs_triton
@needs_cuda
def test_a_seed_repeats_on_a_side_stream_of_the_last_device():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    v0 = cloud(1_000_003, dtype=torch.float32).to(device)

    def run(kernel):
        leaf = (v0 + 0).requires_grad_()
        v = td.dsmc(leaf, kernel, dt=0.02, steps=10, seed=1, basis="quartic")
        return v, *torch.autograd.grad(v[:, 2].pow(4).sum(), [leaf, *kernel.parameters()])

    speed = torch.logspace(-3, 2, 30)
    table = td.TabulatedKernel(speed, 1 / (1 + speed)).learn("cross_section")
    for kernel in triton_cases.power_law(1.0, 2.0, 3.0), table:
        expected, stream = run(kernel), torch.cuda.Stream(device)
        torch.cuda.synchronize(device)
        with torch.cuda.stream(stream):
            found = run(kernel)
        stream.synchronize()
        assert all(map(torch.equal, found, expected))
    assert gate._has_passed[device, torch.float32]
