"""Compiled code with every index checked. `NUMBA_BOUNDSCHECK=1 pytest` does so for any test."""

from helpers import run_python

# Unoptimised code compiles faster.
CHECKED = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "OMP_NUM_THREADS": "1"}


def test_the_intrinsics_check_their_last_element():
    code = """
        import numpy as np, pytest
        from torch_dsmc._compile import intrinsics, lanes
        from torch_dsmc._compile.jit import entry

        for touch, last in [
            (lambda a, k: a[k, 0], 7),
            (lambda a, k: intrinsics.get(a, k), 7),
            (lambda a, k: intrinsics.put_two(a, k, (1.0, 1.0)), 22),
            (lambda a, k: intrinsics.copy_rows(a, k, a, 0, 3), 5),
            (lambda a, k: lanes.add_up(lanes.load(a, k)), 8),
        ]:
            compiled = entry(touch)
            compiled(np.zeros((8, 3)), last)
            with pytest.raises(IndexError):
                compiled(np.zeros((8, 3)), last + 1)
    """
    run_python(code, **CHECKED)


def test_dsmc_stays_in_bounds():
    code = """
        import warnings, torch, torch_dsmc as td
        warnings.simplefilter("ignore", td.GradientWarning)
        torch.manual_seed(0)
        mixture = td.Mixture({"a": td.VSS(1e-26, 3e-10, 0.7), "b": td.VSS(6e-26, 4e-10, 0.8)})
        for shape in (1,), (2,), (3,), (513,), (1025,), (5, 127):
            for gas, species in (mixture["a"], None), (mixture, torch.randint(2, shape)):
                v0 = (300 * torch.randn(*shape, 3)).requires_grad_()
                options = {"dt": 5e-5, "density": 1e20, "steps": 2, "backend": "fused"}
                v = td.dsmc(v0, gas, species=species, **options)
                assert torch.autograd.grad((v / 300).pow(4).sum(), v0)[0].isfinite().all()
    """
    run_python(code, **CHECKED)


def test_a_flow_stays_in_bounds():
    code = """
        import warnings, torch, torch_dsmc as td
        from torch_dsmc._compile.fallback import SlowBackendWarning
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", SlowBackendWarning)
        torch.manual_seed(0)
        gas, hot = td.GasState(1e20, 300.0), torch.tensor(400.0, requires_grad=True)
        faces = {"x-": gas, "x+": td.Wall(hot), "y-": td.Wall(300.0), "y+": td.Wall(300.0)}
        grid = td.Grid([0.1, 0.05], [5, 3])
        flow = td.Flow(td.VSS(6.63e-26, 4.11e-10, 0.81), grid, dt=1e-5, boundaries=faces)
        for particles in 33, 1001:
            run = flow(flow.fill(gas, particles), steps=40, average=20)
            assert torch.autograd.grad(run.density.mean() / 1e20, hot)[0].isfinite()
    """
    run_python(code, **CHECKED)
