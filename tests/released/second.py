"""The modules that the second release added, and what is computed from each. See README.md."""

import contextlib
import math
import tempfile
import warnings
from pathlib import Path

import torch
from flow_helpers import outputs
from released import first
from torch import nn

import torch_dsmc as td

FOLDER = Path(__file__).with_name("2d10a03")
ARGON_MASS = 6.63e-26
RUNS = 32


def network(scale):
    layer = nn.Linear(1, 1)
    layer.load_state_dict({"weight": torch.tensor([[0.5 * scale]]), "bias": -torch.ones(1) * scale})
    return nn.Sequential(nn.Unflatten(0, (-1, 1)), layer, nn.Sigmoid(), nn.Flatten(0))


def argon():
    return td.VSS(ARGON_MASS, 4.11e-10, 0.81, alpha=1.4)


def helium():
    return td.VSS(6.65e-27, 2.3e-10, 0.66)


def molecule(rotation, vibration):
    return td.Molecule(4.65e-26, 4.11e-10, 0.74, alpha=1.36, rotation=rotation, vibration=vibration)


def table(scale=1.0):
    speed, angle = torch.logspace(-2, 1.5, 8), torch.linspace(0, math.pi, 5)
    angular = (1 + speed[:, None] * angle) ** -scale
    return td.TabulatedKernel(speed, scale * speed**-0.3, angle=angle, angular=angular)


def table_in_si(scale=1.0, **mass):
    energy = torch.logspace(-6, 1.5, 8)
    return td.TabulatedKernel.from_energy(energy, scale * 2e-19 * energy**-0.2, **mass)


def kernels(scale=1.0):
    """For `dsmc`. `scale` changes numbers that a state_dict holds, and no other."""
    e = td.ELEMENTARY_CHARGE
    unlike = table_in_si(scale, reduced_mass=6.04e-27).learn("cross_section")
    species = {"He": helium(), "Ar": table_in_si(scale, mass=ARGON_MASS)}
    plasma = td.Coulomb([1e-27 * scale, 4e-27], [-e, 2 * e * scale], 15.0 * scale)
    return {
        "table": table(scale),
        "learned table": table(scale).learn("cross_section", "angular"),
        "mixture of tables": td.Mixture(species, {("He", "Ar"): unlike}),
        "tabulated network": td.SeparableKernel(network(scale)).tabulate(0.01, 20.0, speeds=24),
        "tabulated function": td.CustomKernel(torch.hypot, 20.0).tabulate(0.01, 20.0, angles=16),
        "coulomb": td.Coulomb(1e-27, e, 15.0),
        "learned coulomb": plasma.learn("mass", "charge", "coulomb_log"),
    }


def relaxed(kernel):
    """A seeded run of `dsmc`, and the gradient of a loss by the kernel's parameters."""
    v0, options = first.particles().double(), {"dt": 0.02}
    if isinstance(kernel, td.Mixture):
        v0, options = 500 * v0, {"dt": 2e-6, "density": 1e20, "species": [0, 1] * 20}
    elif isinstance(kernel, td.Coulomb):
        labels = [0, 1] * 20 if isinstance(kernel.mass, torch.Tensor) else None
        v0, options = 1e4 * v0, {"dt": 1e-10, "density": 1e20, "species": labels}
    v = td.dsmc(v0, kernel, steps=6, seed=1, backend="torch", **options)
    return {"output": v.detach().clone(), **gradients_of(v[..., 2].square().mean(), kernel)}


def gradients_of(loss, module):
    trained = dict(module.named_parameters())
    gradients = torch.autograd.grad(loss, list(trained.values())) if trained else ()
    return dict(zip(trained, gradients, strict=True))


def flows(scale=1.0):
    """Each with its start. `scale` changes numbers that a state_dict holds, and no other."""
    slab = td.Grid([0.03], [3])

    def case(kernel, start, grid=slab, dt=4e-6, left=None, right=None, **options):
        if left is not None:
            options["boundaries"] = {"x-": left, "x+": right}
        return nn.ModuleDict({"flow": td.Flow(kernel, grid, dt=dt, **options), "start": start})

    def bath(kernel, start):
        return case(kernel, start, td.Grid(), 1e-6)

    def out_of_equilibrium(scale=1.0):
        return td.GasState(1e20, 8000.0, 0, 1000.0 * scale, 2000.0 * scale)

    hot = td.Wall(900.0 * scale, (0, 400.0 * scale, 0), 0.8 * scale)
    lampis = td.CercignaniLampis(200.0 * scale, (0, 0, 300.0 * scale), 0.6 * scale, 0.7 * scale)
    inflow = td.GasState(2e20 * scale, 500.0 * scale, (300.0 * scale, 0, 0))
    floor = td.Wall(scale * torch.tensor([300.0, 900.0]), accommodation=[0.5, 1.0])
    plate = td.Wall(900.0, accommodation={"He": 0.4 * scale, "N2": 0.9 * scale})
    forms = (
        td.Rotation(td.Parker(18.1 * scale, 91.5 * scale).learn("z_inf", "t_star")),
        td.Vibration(3371.0, td.MillikanWhite(9.1 * scale, 110.0 * scale).learn("c1", "c2")),
    )
    ladders = td.Vibration([1918.6, 959.7, 959.7], 0.1 * scale).learn("probability")
    nitrogen = molecule(td.Rotation(0.2), td.Vibration(1000.0, 0.1))
    return {
        "power law between walls": case(
            td.PowerLaw(),
            td.GasState(1.0, 1.0),
            td.Grid([1.0], [3]),
            0.1,
            td.Wall(0.5, accommodation=0.7),
            td.CercignaniLampis(3.0, (0, 1.0, 0), 0.8, 1.2),
            acceleration=(0, 0, 1.0),
        ),
        "learned walls": case(
            td.VSS(ARGON_MASS, 4.11e-10 * scale, 0.81 * scale).learn("diameter", "omega"),
            td.GasState(1e20 * scale, 300.0 * scale).learn("density", "temperature"),
            left=hot.learn("temperature", "velocity", "accommodation"),
            right=lampis.learn("temperature", "velocity", "normal", "tangential"),
        ),
        "channel with reservoirs": case(
            table_in_si(scale, mass=ARGON_MASS).learn("cross_section"),
            td.GasState(1e20, (300.0, 400.0, 500.0)),
            td.Grid([0.02, 0.02], [2, 2]),
            boundaries={
                "x-": inflow.learn("density", "temperature", "velocity"),
                "x+": td.GasState(0.0, 300.0),
                "y-": floor,
                "y+": td.Wall(300.0, accommodation=0.0),
            },
        ),
        "mixture": case(
            td.Mixture({"He": helium(), "N2": nitrogen}),
            td.GasState({"He": 3e19 * scale, "N2": 7e19 * scale}, 400.0).learn("density"),
            dt=2e-6,
            left=plate.learn("accommodation"),
            right=td.CercignaniLampis({"He": 200.0, "N2": 300.0}, normal=0.5, tangential=0.5),
        ),
        "molecule": bath(
            molecule(td.Rotation(0.2), td.Vibration(3371.0, 0.1)), out_of_equilibrium()
        ),
        "molecule with forms": bath(
            molecule(*forms),
            out_of_equilibrium(scale).learn("rotational_temperature", "vibrational_temperature"),
        ),
        "molecule with ladders": bath(
            molecule(td.Rotation(0.3 * scale, freedom=3).learn("probability"), ladders),
            out_of_equilibrium(),
        ),
        "molecule with a network": bath(
            molecule(td.Rotation(network(scale)), td.Vibration(3371.0, 0.1, discrete=False)),
            out_of_equilibrium(),
        ).double(),
    }


def run(case, n, seed, **options):
    start = case["flow"].fill(case["start"], n, seed=seed)
    options = {"steps": 12, "average": 6, "backend": "torch"} | options
    return case["flow"](start, seed=seed, **options)


def small_run(case):
    """A seeded run's outputs, and the gradient of a loss by all parameters."""
    result = run(case, 600, seed=1, steps=4, average=2)
    return outputs(result) | gradients_of(result.temperature.sum(), case)


def typical_outputs(result):
    """Positive ones, so that each can be judged by its own size."""
    found = [result.temperature]
    for each in result.species.values():
        found += [each.density, each.rotational_temperature, each.vibrational_temperature]
    found += [face.incident_flux.sum() for face in result.walls.values()]
    found = torch.cat([x.flatten().double() for x in found])
    return found[found != 0]


def large_run(case, seed):
    with torch.no_grad():
        return typical_outputs(run(case, 20_000, seed))


def continued(case, particles, seed):
    """Mean squares of the velocity and mean internal energies, some steps later."""
    with torch.no_grad():
        later = case["flow"](particles, steps=4, seed=seed, backend="torch").particles
    energies = [x for x in (later.rotational_energy, later.vibrational_energy) if x is not None]
    means = [later.velocity.double().square().mean(0), *(x.mean()[None] for x in energies)]
    return torch.cat(means)


def contents(result):
    """All that a user can read from a result."""
    found = {"": outputs(result), "error": outputs(result.error)}
    found |= {f"species {name}": outputs(each) for name, each in result.species.items()}
    found["particles"] = public_tensors(result.particles)
    return {part: {k: x.detach().clone() for k, x in each.items()} for part, each in found.items()}


def public_tensors(particles):
    names = ["position", "velocity", "weight", "species", "rotational_energy", "vibrational_energy"]
    return {name: x for name in names if (x := getattr(particles, name)) is not None}


def statistics(samples):
    samples = torch.stack(samples)
    return {"mean": samples.mean(0), "spread": samples.std(0)}


def write_modules():
    modules, stored = first.modules(), kernels() | flows()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for module in modules.values():
            first.results(module)
        modules["watched solver"].on_step[1].close()
    torch.save(modules, FOLDER / "first_modules.pt")

    # They are pickled after a run, with whatever that leaves in them.
    expected = {name: relaxed(stored[name]) for name in kernels()}
    for name in flows():
        small_run(stored[name])
        expected[name] = statistics([large_run(stored[name], seed) for seed in range(RUNS)])
    torch.save(stored, FOLDER / "modules.pt")
    torch.save({k: each.state_dict() for k, each in stored.items()}, FOLDER / "state_dicts.pt")
    torch.save(expected, FOLDER / "expected.pt")


def write_particles():
    cases, particles, expected = flows(), {}, {}
    for name in ("learned walls", "mixture", "molecule with ladders"):
        saved = particles[name] = run(cases[name], 400, seed=1, steps=2, average=1).particles
        later = [continued(cases[name], saved, seed) for seed in range(8 * RUNS)]
        tensors = {k: x.detach().clone() for k, x in public_tensors(saved).items()}
        expected[name] = {"tensors": tensors, **statistics(later)}
    torch.save(particles, FOLDER / "particles.pt")
    torch.save(expected, FOLDER / "particles_expected.pt")


def write_results():
    cases = flows()
    results = {
        "channel with reservoirs": run(cases["channel with reservoirs"], 100, seed=1),
        "mixture": run(cases["mixture"], 100, seed=1, save_at=[6, 12]),
        "molecule with a network": run(cases["molecule with a network"], 50, seed=1),
    }
    mixed = results["mixture"]
    parts = {"error": mixed.error, "species": mixed.species["N2"], "face": mixed.walls["x-"]}
    torch.save(results | {"parts": parts}, FOLDER / "results.pt")
    torch.save({k: contents(each) for k, each in results.items()}, FOLDER / "results_expected.pt")
    td.write_vtk(results["channel with reservoirs"], FOLDER / "channel.vtk")


def write_gas_files():
    cases = flows()
    ladders, forms = (cases[f"molecule with {x}"]["flow"].kernel for x in ("ladders", "forms"))
    files = [FOLDER / f"ladders.{suffix}" for suffix in ("vss", "species", "vib")]
    td.write_sparta(ladders, *files[:2], name="M", vibration_file=files[2])
    td.write_sparta(forms, FOLDER / "forms.vss", FOLDER / "forms.species", name="M")


if __name__ == "__main__":
    warnings.simplefilter("ignore", td.ResolutionWarning)
    warnings.simplefilter("ignore", td.GradientWarning)
    write_gas_files()
    write_results()
    write_particles()
    write_modules()
