"""What test_second_device.py runs on the emulated device, all in one process.

To try some alone: python tests/device_cases.py README.md mixture
"""

import ast
import json
import os
import re
import sys
import tempfile
import traceback
import warnings
from contextlib import contextmanager, redirect_stdout
from functools import partial
from unittest.mock import patch

import pytest
import rules
import torch
from emulated_device import emulate
from flow_helpers import assert_near, helium_and_nitrogen, outputs
from helpers import ROOT, noble_gases
from torch.utils.checkpoint import checkpoint

import torch_dsmc as td
from torch_dsmc._relaxation import solver

# Emulated operations are slow, and a tensor on the wrong device shows in the first step.
STEPS, FEWEST_RUNS = 1, 4


def the_device_keeps_its_rules(device):
    x = torch.ones(3, device="gpu")
    for mistake in (x.numpy, x.double, lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()]):
        with pytest.raises((TypeError, RuntimeError)):
            mistake()
    assert float(x.sum()) == 3
    assert device.counts["waits"] == 1


def _run_on(place, kernel, v0, **options):
    """The final state, and the gradients of v0 and of the kernel's parameters."""
    leaf = v0.detach().to(place).requires_grad_()
    parameters = list(kernel.to(place).parameters())
    v = td.dsmc(leaf, kernel, steps=STEPS, seed=1, backend="torch", **options)
    gradients = torch.autograd.grad((v[:, 0] / v0.std()).pow(4).sum(), [leaf, *parameters])
    assert {x.device.type for x in (v, *gradients)} == {place}
    return [x.detach().cpu() for x in (v, *gradients)]


def _assert_as_on_the_host(kernel, v0, **options):
    on_host, on_device = (_run_on(place, kernel, v0, **options) for place in ("cpu", "gpu"))
    for found, expected in zip(on_device, on_host, strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * float(expected.abs().max()))


def power_law(device):
    _assert_as_on_the_host(td.PowerLaw(1.0, 5.0).learn("beta"), torch.randn(500, 3), dt=0.05)
    assert not device.counts["non-blocking uploads"]  # Apple's GPUs may read freed memory.


def cold_beams_under_tf32(device):
    v0 = 0.02 * torch.randn(2000, 3) + torch.tensor([[1.0, 0, 0], [-1.0, 0, 0]]).repeat(1000, 1)
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        _assert_as_on_the_host(td.PowerLaw(1.0).learn("epsilon"), v0, dt=0.05)
    finally:
        torch.backends.cuda.matmul.fp32_precision = "none"


def mixture(device):
    gas, species = noble_gases("He", "Ar").to("gpu"), torch.arange(500).to("gpu") % 2
    gas.learn("diameter", pair=("He", "Ar"))
    assert {x.device.type for x in gas.parameters()} == {"gpu"}
    v = td.dsmc(
        500 * torch.randn(500, 3).to("gpu"), gas, species=species, density=1e20, dt=1e-6, steps=1
    )
    td.temperature(v, gas.mass[species])[0].backward()


def table(device):
    speed, angle = torch.logspace(-1, 1, 5), torch.linspace(0, 3, 4)
    kernel = td.TabulatedKernel(speed, 1 / speed, angle=angle, angular=torch.rand(5, 4) + 0.1)
    _assert_as_on_the_host(kernel.learn("cross_section", "angular"), torch.randn(500, 3), dt=0.3)


def coulomb(device):
    kernel = td.Coulomb(torch.tensor([1e-30, 1e-29]), 1.6e-19, 10.0).learn("coulomb_log")
    options = {"species": torch.arange(500) % 2, "density": 1e20, "dt": 1e-9}
    _assert_as_on_the_host(kernel, 4e6 * torch.randn(500, 3), **options)


def rule(device):
    """A rule draws with the device's generator, so only one without random numbers can match."""
    v0, options = torch.rand(2, 600, 2), {"dt": 0.5, "between_steps": lambda v, t: 0.9 * v + t}
    mixing = rules.rule_of(rate=lambda v, w: (v * w).sum(1))
    _assert_as_on_the_host(mixing, v0, **options)
    grains = td.Inelastic(torch.tensor([0.5, 0.9])).learn("restitution")
    first, second = (_run_on("gpu", grains, v0, **options) for _ in range(2))
    torch.testing.assert_close(first, second)


def samplers(device):
    mean = torch.tensor([1.0, 0, 0], device="gpu")
    for gas in (td.Maxwellian(1.0, mean=mean), td.GaussianMixture(mean[None], [1.0])):
        assert gas(10, seed=1).device.type == "gpu"


def checkpointed_samplers(device):
    """No argument is on the device, so `checkpoint` rewinds only the host's generator."""
    for gas in (td.Maxwellian(1.0), td.GaussianMixture(torch.eye(3), [1.0] * 3)):
        gas, gradients = gas.to("gpu"), []
        for sample in (gas, partial(checkpoint, gas, use_reentrant=False)):
            torch.manual_seed(1)
            gradients.append(torch.autograd.grad(sample(200).pow(4).mean(), gas.parameters()))
        assert_near(*([x.cpu() for x in each] for each in gradients), 1e-6)
        assert not torch.equal(gas(10), gas(10))


def gradient_check(device):
    def loss(temperature):
        v = td.dsmc(td.Maxwellian(temperature)(200), td.PowerLaw(), dt=0.05, steps=1)
        return td.temperature(v)[0]

    td.check_gradient(loss, torch.tensor(1.0, device="gpu"), runs=FEWEST_RUNS)


def _flow_on(place, dtype=torch.float32):
    """Outputs and gradients of a mixture with molecules, between a reservoir and a wall."""
    state = td.GasState({"He": [1e20, 2e20], "N2": 1e20}, 900.0).learn("density", "velocity")
    wall = td.Wall(300.0, (0, 100.0, 0), 1.0).learn("temperature", "velocity", "accommodation")
    faces = {"x-": td.GasState({"He": 1e20}, 600.0).learn("density"), "x+": wall}
    flow = td.Flow(helium_and_nitrogen(), td.Grid([0.01], [2]), dt=1e-6, boundaries=faces)
    flow.kernel["N2"].learn("diameter")
    both = torch.nn.ModuleList([flow, state]).to(place, dtype)
    start = flow.fill(state, 400, seed=1)
    run = flow(start, steps=2, average=2, save_at=[2, 0], seed=1, backend="torch")
    p = run.particles
    loss = run.temperature.mean() + (p.weight * p.velocity[:, 1]).sum() / p.weight.sum()
    slopes = torch.autograd.grad(loss, list(both.parameters()))
    found = [*outputs(run).values(), run.error.density, p.position, *slopes]
    assert {x.device.type for x in found} == {place}
    return [x.detach().cpu() for x in found]


def flow(device):
    expected = _flow_on("cpu")
    assert_near(_flow_on("gpu"), expected, 1e-3)
    with torch.device("gpu"):
        assert_near(_flow_on("gpu"), expected, 1e-3)
        assert_near(_flow_on("cpu"), expected, 1e-3)
        uniform = td.Flow(td.PowerLaw(), td.Grid(), dt=0.1)
        start = uniform.fill(td.GasState(1.0, 1.0), 100)
    assert uniform(start, steps=1).density.device.type == "gpu"
    assert uniform(start.to("cpu"), steps=0, backend="torch").density.device.type == "cpu"
    with pytest.raises(ValueError, match="runs on the CPU"):
        uniform(start, steps=1, backend="fused")


def chained_flows(device):
    with torch.device("gpu"):
        state = td.GasState(1.0, 1.0).learn("density")
        flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [2]), dt=0.1)
        run = flow(flow(flow.fill(state, 200), steps=1).particles, steps=1)
        run.density.mean().backward()
    assert_near(state.log_density.grad.cpu(), torch.tensor(1.0), 1e-3)


def thin_gas(device):
    def slopes(place):
        with torch.device(place):
            densities = torch.tensor([0.0, 0.0, 1.0], requires_grad=True)
            faces = {"x-": td.GasState(densities[0], 2.0), "x+": td.Wall(1.0)}
            flow = td.Flow(td.PowerLaw(), td.Grid([1.0], [2]), dt=0.1, boundaries=faces)
            start = flow.fill(td.GasState(densities[1:], 1.0), 200, seed=1)
            loss = flow(start, steps=2, seed=1, backend="torch").stress.sum()
        return torch.autograd.grad(loss, densities)[0].cpu()

    assert_near(slopes("gpu"), slopes("cpu"), 1e-3)


def flow_in_float64(device):
    assert_near(_flow_on("gpu", torch.float64), _flow_on("cpu", torch.float64), 1e-8)


def page(path, device):
    """Its Python blocks with the device as the default: one pass of each loop, and short runs."""
    script = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)))
    script.body = [line for line in script.body if not isinstance(line, ast.Assert)]
    for line in script.body:
        if isinstance(line, ast.For) and ast.unparse(line.iter).startswith("range("):
            line.body.append(ast.Break())
    with _short_runs(), torch.device("gpu"):
        exec(compile(ast.fix_missing_locations(script), path, "exec"), {})


@contextmanager
def _short_runs():
    def shortened(run, steps):
        def call(*args, **options):
            for name in ("steps", "average"):
                if options.get(name) is not None:
                    options[name] = min(options[name], steps)
            if options.get("save_at") is not None:
                options["save_at"] = [min(int(step), steps) for step in options["save_at"]]
            if options.get("times") is not None:
                longest = steps * float(torch.as_tensor(options["dt"]).detach().min())
                options["times"] = torch.as_tensor(options["times"]).clamp_max(longest)
            return run(*args, **options)

        return call

    with (
        patch.object(td, "check_gradient", partial(td.check_gradient, runs=FEWEST_RUNS)),
        patch.object(solver, "solve", shortened(solver.solve, STEPS)),
        patch.object(td.Flow, "forward", shortened(td.Flow.forward, 2)),  # for standard errors
    ):
        yield


# Unless named for it, these run without float64, as on Apple's GPUs.
CASES = [the_device_keeps_its_rules, power_law, cold_beams_under_tf32, mixture, samplers]
CASES += [checkpointed_samplers, rule]
CASES += [table, coulomb, gradient_check, flow, chained_flows, thin_gas, flow_in_float64]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NAMES = [case.__name__ for case in CASES] + [path.name for path in PAGES]


def failures(names):
    runs = dict(zip(NAMES, [*CASES, *(partial(page, path) for path in PAGES)], strict=True))
    found = {}
    for name in names:
        torch.manual_seed(0)
        try:
            with (
                emulate(float64=name.endswith((".md", "float64"))) as device,
                redirect_stdout(sys.stderr),
            ):
                runs[name](device)
        except (Exception, pytest.fail.Exception):
            found[name] = traceback.format_exc()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Shortened runs give cause for some.
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        print(json.dumps(failures(sys.argv[1:] or NAMES)))
        os.chdir(ROOT)
