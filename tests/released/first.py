"""The modules of the first release, and what is computed from each. See README.md."""

from pathlib import Path

import torch
from torch import nn

import torch_dsmc as td

FOLDER = Path(__file__).with_name("bf8aa16")


def modules(scale=1.0):
    """`scale` changes every number that a state_dict holds, and no other."""

    def tensor(*values, **options):
        return (scale * torch.tensor(values, **options)).squeeze(0)

    def argon(scale=1.0):
        return td.VSS(6.63e-26, 4.11e-10 * scale, 0.81 * scale, alpha=1.4)

    def mixture(scale=1.0):
        species = {"He": td.VSS(6.65e-27, 2.3e-10 * scale, 0.66 * scale), "Ar": argon(scale)}
        return td.Mixture(species, {("He", "Ar"): {"alpha": 1.6}})

    network = nn.Sequential(nn.Unflatten(0, (-1, 1)), nn.Linear(1, 1), nn.Sigmoid(), nn.Flatten(0))
    network[1].load_state_dict({"weight": tensor(0.5).view(1, 1), "bias": tensor(-0.3).view(1)})
    learned_mixture = mixture(scale).learn("diameter", "omega").learn("omega", pair=("He", "Ar"))
    monitors = [td.ProgressBar(disable=True), td.TensorBoardMonitor("log", mass=6.63e-26)]
    real = {"dt": 2e-6, "steps": 3, "seed": 1, "species": [0, 1] * 20}
    centres = [[0, 0, scale], [0, 0, -1]]
    return {
        "power law": td.PowerLaw(1.0, 2.0, 3.0),
        "learned power law": td.PowerLaw(scale, scale, 3 * scale).learn("beta", "kappa", "epsilon"),
        "power law of tensors": td.PowerLaw(
            tensor(1.0), nn.Parameter(tensor(2.0)), tensor(3.0).requires_grad_()
        ),
        "vss": argon(),
        "learned vss": argon(scale).learn("diameter", "omega"),
        "mixture": mixture(),
        "learned mixture": learned_mixture,
        "separable": td.SeparableKernel(torch.sqrt),
        "learned separable": td.SeparableKernel(network),
        "custom": td.CustomKernel(torch.hypot, bound=20.0),
        "solver": td.DSMC(td.PowerLaw(), dt=0.05, steps=3, seed=1, save_at=[1, 3]),
        "learned solver": td.DSMC(mixture(), density=1e20 * scale, **real).learn("density"),
        "watched solver": td.DSMC(mixture(), density=tensor(1e20), on_step=monitors, **real),
        "maxwellian": td.Maxwellian((scale, 1.0, 0.5), scale, moment_matching=True),
        "maxwellian of tensors": td.Maxwellian(
            tensor(300.0).requires_grad_(), scale, mass=tensor(6.63e-26, dtype=torch.float64)
        ),
        "beams": td.GaussianMixture(centres, [scale, 0.5], [scale, 2.0]),
        "beams of tensors": td.GaussianMixture(
            torch.tensor(centres).requires_grad_(),
            nn.Parameter(tensor(1.0, 0.5)),
            torch.tensor([scale, 2.0], requires_grad=True),
        ),
        "cloud": td.ParticleCloud(scale * particles()),
    }


def particles():
    return torch.arange(120.0).square().sin().view(40, 3) * torch.tensor([1.0, 1.0, 0.5])


def results(module):
    """The module's output, and the gradient of a loss by whatever it trains."""
    v0 = particles()
    if isinstance(module, td.DSMC):
        v = module(v0 * (1 if module.species is None else 500))
    elif isinstance(module, td.VSS | td.Mixture):
        labels = [0, 1] * 20 if isinstance(module, td.Mixture) else None
        v = td.dsmc(500 * v0, module, dt=2e-6, density=1e20, steps=3, seed=1, species=labels)
    elif isinstance(module, td.Kernel):
        dt = 0.002 if isinstance(module, td.CustomKernel) else 0.1
        v = td.dsmc(v0, module, dt=dt, steps=3, seed=1)
    else:
        v = module() if isinstance(module, td.ParticleCloud) else module(40, seed=1)
    trained = {k: x for k, x in module.state_dict(keep_vars=True).items() if x.requires_grad}
    loss = v[..., 2].square().mean()
    gradients = torch.autograd.grad(loss, list(trained.values())) if trained else ()
    return {"output": v.detach().clone(), **dict(zip(trained, gradients, strict=True))}


if __name__ == "__main__":
    import contextlib
    import tempfile

    stored = modules()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        torch.save({name: results(each) for name, each in stored.items()}, FOLDER / "results.pt")
        stored["watched solver"].on_step[1].close()
    torch.save(stored, FOLDER / "modules.pt")
    torch.save({k: each.state_dict() for k, each in stored.items()}, FOLDER / "state_dicts.pt")
    td.write_sparta(stored["learned mixture"], FOLDER / "gas.vss", FOLDER / "gas.species")
