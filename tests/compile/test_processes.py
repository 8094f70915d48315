"""Threads, forks, interrupts, missing pieces and memory caps."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import cloud, linux_only, run_python

import torch_dsmc as td


def test_calls_from_several_threads(backend):
    v0 = cloud(80_000, dtype=torch.float32)

    def run(seed):
        torch.set_num_threads(2)
        leaf = v0.clone().requires_grad_()
        v = td.dsmc(leaf, td.PowerLaw(), dt=0.03, steps=4, seed=seed, backend=backend)
        return torch.autograd.grad(v, leaf, v.detach() ** 3)[0]

    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(run, range(6)), map(run, range(6))))


@linux_only
def test_forked_workers_after_the_parent_has_run():
    run_python("""
        import torch, torch_dsmc as td
        torch.set_num_threads(2)
        v0 = torch.randn(100_000, 3)

        class Runs(torch.utils.data.Dataset):
            def __len__(self):
                return 4

            def __getitem__(self, k):
                backend = ["fused", "torch"][k % 2]
                if backend == "fused":
                    torch.set_num_threads(2)  # OpenMP would hang here.
                v = td.dsmc(v0, td.PowerLaw(), dt=0.05, steps=3, seed=k, backend=backend)
                torch.set_num_threads(1)
                return v

        expected = [Runs()[k] for k in range(4)]
        loader = torch.utils.data.DataLoader(
            Runs(), batch_size=None, num_workers=2, multiprocessing_context="fork", timeout=60
        )
        for found, wanted in zip(loader, expected, strict=True):
            torch.testing.assert_close(found, wanted)
    """)


def test_without_numba_auto_warns_once():
    run_python("""
        import sys, warnings
        import pytest, torch, torch_dsmc as td
        assert "numba" not in sys.modules
        sys.modules["numba"] = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(2):
                td.dsmc(torch.randn(100, 3), td.PowerLaw(), dt=0.1, steps=2)
        assert ["Numba cannot be imported" in str(w.message) for w in caught] == [True]
        with pytest.raises(ValueError, match="Numba cannot be imported"):
            td.dsmc(torch.randn(100, 3), td.PowerLaw(), dt=0.1, steps=2, backend="fused")
    """)


@linux_only
def test_with_a_broken_numba_auto_warns_once_and_falls_back():
    """Each fault gets a forked process, which has not imported Numba yet."""
    run_python("""
        import multiprocessing, os, warnings
        import pytest, torch, torch_dsmc as td
        torch.set_num_threads(1)

        def switch_off():
            os.environ["NUMBA_DISABLE_JIT"] = "1"

        def move_the_cache():
            import numba
            del numba.core.caching.NullCache

        def break_the_compiler():
            import numba
            numba.core.dispatcher.Dispatcher.add_overload = None

        def nothing():
            pass

        def run(backend, before_backward=nothing):
            v0 = torch.arange(300.0, dtype=torch.float64).sin().view(-1, 3).requires_grad_()
            v = td.dsmc(v0, td.PowerLaw(), dt=0.1, steps=3, seed=1, backend=backend)
            before_backward()
            return torch.cat([v, *torch.autograd.grad(v.pow(4).sum(), v0)])

        def check(before_forward, before_backward, reason):
            before_forward()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                for _ in range(2):
                    assert torch.allclose(run("auto", before_backward), expected)
            assert [reason in str(warning.message) for warning in caught] == [True]
            with pytest.raises(ValueError, match=reason):
                run("fused")

        expected = run("torch")
        for fault in [
            (switch_off, nothing, "NUMBA_DISABLE_JIT"),
            (move_the_cache, nothing, "NullCache"),
            (break_the_compiler, nothing, "cannot compile _load"),
            (nothing, break_the_compiler, "cannot compile _rewind"),
        ]:
            process = multiprocessing.get_context("fork").Process(target=check, args=fault)
            process.start()
            process.join()
            assert process.exitcode == 0
    """)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_tracing_is_refused(backend):
    solver = td.DSMC(td.PowerLaw(), dt=0.1, steps=2, backend=backend)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(solver, torch.randn(100, 3))


@linux_only
def test_ctrl_c_stops_a_run_of_hours(backend):
    code = """
        import os, signal, sys, threading, torch, torch_dsmc as td
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_num_threads(2)
        v0, options = torch.randn(200_000, 3), {"dt": 0.05, "backend": sys.argv[1], "seed": 1}
        before = td.dsmc(v0, td.PowerLaw(), steps=2, **options)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            td.dsmc(v0, td.PowerLaw(), steps=10**8, **options)
        except KeyboardInterrupt:
            print(torch.equal(before, td.dsmc(v0, td.PowerLaw(), steps=2, **options)))
    """
    assert run_python(code, backend, timeout=90) == "True\n"


@linux_only
def test_limits_are_refused_under_a_memory_cap(backend):
    code = """
        import re, resource, sys
        import pytest, torch, torch_dsmc as td
        v0, kernel = torch.randn(200_000, 3, requires_grad=True), td.PowerLaw(beta=0.0)
        options = {"dt": 1.0, "backend": sys.argv[1]}
        td.dsmc(v0, kernel, steps=1, **options).sum().backward()
        used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
        resource.setrlimit(resource.RLIMIT_AS, (used + 300 * 2**20,) * 2)

        with pytest.raises(ValueError, match="collision record .* checkpoint_every=") as error:
            td.dsmc(v0, kernel, steps=200, **options)
        if sys.argv[1] == "fused":
            every = int(re.search(r"checkpoint_every=(\\d+)", str(error.value))[1])
            td.dsmc(v0, kernel, steps=200, checkpoint_every=every, **options).sum().backward()
        with pytest.raises(ValueError, match="states .* save_at"):
            td.dsmc(v0, kernel, steps=1000, save_at=range(1000), **options)
        with pytest.raises(ValueError, match="states of v0's 500000000 particles"):
            td.dsmc(v0[:1].expand(500_000_000, 3), kernel, steps=1, **options)
    """
    run_python(code, backend, OMP_NUM_THREADS="1")


@linux_only
def test_memory_stays_flat_over_many_iterations(backend):
    code = """
        import re, sys, torch, torch_dsmc as td
        gas = td.Maxwellian((1, 1, 0.5))
        kernel = td.PowerLaw(beta=0.0).learn("epsilon")
        solver = td.DSMC(kernel, dt=0.9, steps=1, backend=sys.argv[1])
        optimiser = torch.optim.SGD([*gas.parameters(), *solver.parameters()], 1e-4)
        for iteration in range(501):
            optimiser.zero_grad()
            td.temperature(solver(gas(3000)))[0].backward()
            optimiser.step()
            if iteration in (100, 500):
                print(re.search(r"VmRSS:\\s*(\\d+)", open("/proc/self/status").read())[1])
    """
    early, late = map(int, run_python(code, backend, OMP_NUM_THREADS="1").split())
    # Keeping each iteration's record would add 10,000 kB.
    assert late - early < 2600
