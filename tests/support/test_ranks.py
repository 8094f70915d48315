"""Both engines under DistributedDataParallel, on two ranks."""

import pytest
import torch
from helpers import assert_mean, linux_only, run_python, run_two_ranks
from reference.table import CASES

import torch_dsmc as td

pytestmark = linux_only


def test_two_ranks_match_the_table(tmp_path):
    code = """
        torch.manual_seed(0)
        particles, seen = [20_000, 10_000][rank], {}
        solver = td.DSMC(td.PowerLaw(1.0, 5.0, 10.0), dt=0.1, steps=20)
        gas = td.Maxwellian(torch.tensor([1.0, 1.0, 0.5]).repeat(32, 1))
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Sequential(gas, solver))
        vy2 = td.mean_across_ranks(model(particles)[..., 1].square().mean(-1), weight=particles)
        vy2.pow(3).sum().backward()
        seen["gradient"] = (gas.log_temperature.grad / gas.temperature).tolist()
        seen["sample"] = gas(1).tolist()
        seen["run"] = solver(gas(100, seed=1)).tolist()
    """
    first, second = run_two_ranks(code, tmp_path)
    assert first["sample"] != second["sample"]
    assert first["run"] != second["run"]
    row = CASES["kappa5"]["objectives"]["vy2"]
    expected = 3 * row["value"] ** 2 * torch.tensor([row["d_Tx"], row["d_Ty"], row["d_Tz"]])
    assert first["gradient"] == second["gradient"]
    assert_mean(torch.tensor(first["gradient"]), expected, 0.002 * expected.norm())


def test_each_rank_keeps_its_own_tensors(tmp_path):
    code = """
        own = torch.tensor(1.0 + rank)
        means = torch.full((1, 3), 1.0 + rank, requires_grad=True)
        kernel = td.PowerLaw(own, epsilon=1.0 + rank).learn("epsilon")
        torch.nn.utils.parametrize.register_parametrization(kernel, "beta", torch.nn.Identity())
        solver = td.DSMC(kernel, dt=0.1, density=own, steps=1, backend="torch")
        model = torch.nn.Sequential(td.GaussianMixture(means, [1.0]), solver)
        gases = td.Mixture([td.VSS(1e-26, 4e-10, 0.8)] * 2)
        solver.other = td.DSMC(gases, dt=1.0, species=[0] * (1 + rank) + [rank])
        model.register_buffer("users", 1 * own)
        wrapped = torch.nn.parallel.DistributedDataParallel(model)
        solver.dt = own / 100
        wrapped(10)
        numbers = kernel.beta, 100 * solver.dt, solver.density, model[0].means[0, 0]
        seen = {
            "own": [round(x.item(), 3) for x in numbers],
            "species": solver.other.species.tolist(),
            "shared": [round(x.item(), 3) for x in (kernel.epsilon, model.users)],
        }
    """
    _, second = run_two_ranks(code, tmp_path)
    assert second == {"own": [2, 2, 2, 2], "species": [0, 0, 1], "shared": [1, 1]}


def test_ranks_run_replicas_of_a_flow_and_average_them(tmp_path):
    code = """
        walls = {"x-": td.Wall(1.0), "x+": td.Wall(2.0).learn("temperature")}
        kernel, grid = td.PowerLaw().learn("epsilon"), td.Grid([1.0], [20])
        flow = td.Flow(kernel, grid, dt=0.05, boundaries=walls)
        state, options = td.GasState(1.0, 1.0), {"steps": 60, "average": 50, "seed": 1}
        common = flow.fill(state, 1000, seed=0)

        torch.manual_seed(0)
        start = flow.fill(state, 1000)
        own = flow(start, **options)
        own_flux = own.walls["x-"].energy_flux
        own_gradient = torch.autograd.grad(own_flux, list(flow.parameters()))

        model = torch.nn.parallel.DistributedDataParallel(flow)
        for _ in range(2):  # It objects to a parameter that it missed only in the next call.
            model.zero_grad()
            run = model(start, **options).across_ranks()
            run.walls["x-"].energy_flux.square().backward()

        seen = {
            "start": start.velocity,
            "common": common.velocity,
            "from_common": flow(common, steps=10).walls["x-"].energy_flux,
            "own": own_flux,
            "own_error": own.error.velocity,
            "own_gradient": torch.stack(own_gradient),
            "flux": run.walls["x-"].energy_flux,
            "error": run.error.velocity,
            "gradient": torch.stack([parameter.grad for parameter in flow.parameters()]),
        }
        seen = {name: x.detach() for name, x in seen.items()}
    """
    first, second = run_two_ranks(code, tmp_path)

    def mean(name):
        return (first[name] + second[name]) / 2

    assert not torch.equal(first["start"][:100], second["start"][:100])
    assert first["own"] != second["own"]
    assert torch.equal(first["common"], second["common"])
    assert first["from_common"] != second["from_common"]
    for rank in (first, second):
        torch.testing.assert_close(rank["flux"], mean("own"))
        torch.testing.assert_close(rank["gradient"], 2 * mean("own") * mean("own_gradient"))
        # Two independent replicas have 1/√2 of the error; this is a mean over 60 outputs.
        assert (rank["error"] / mean("own_error")).mean() == pytest.approx(0.5**0.5, abs=0.1)


def test_the_import_installs_no_hook_and_a_loaded_module_does(tmp_path):
    torch.save(td.PowerLaw(torch.tensor(1.0)), tmp_path / "kernel.pt")
    code = """
        import sys, torch, torch_dsmc
        from torch.nn.modules.module import _global_module_registration_hooks as hooks
        print(len(hooks))
        for _ in range(2):
            torch.load(sys.argv[1], weights_only=False)
        print(len(hooks))
    """
    assert run_python(code, tmp_path / "kernel.pt").split() == ["0", "1"]
