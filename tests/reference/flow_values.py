"""Published and computed values of flows, and the uniform table run through `Flow`."""

import json
import math
from pathlib import Path

import torch
from reference import table

import torch_dsmc as td

# Hard spheres between diffuse plates; README.md has the sources and the units.
# Kn, wall speed over c, shear, and its slope by log Kn.
COUETTE = [
    (0.0316, 0.5, 0.0342, 0.0321),
    (0.1, 0.5, 0.0947, 0.0772),
    (1.0, 0.5, 0.3590, 0.1185),
    (10.0, 0.5, 0.5284, 0.0324),
    (0.1, 2.5, 0.1360, 0.104),
    (1.0, 2.5, 0.4168, 0.110),
]
# Kind, Kn, the linearised value, and its slope if there is one.
LINEAR = [
    ("couette", 0.1128, 0.2030, 0.161),
    ("couette", 1.128, 0.7374, 0.2285),
    ("couette", 11.28, 1.0578, 0.061),
    ("heat", 0.1128, 0.3246, None),
    ("heat", 1.128, 0.8577, 0.176),
    ("heat", 11.28, 1.083, 0.041),
    ("poiseuille", 0.1128, 1.1930, None),
    ("poiseuille", 1.128, 0.7574, None),
    ("poiseuille", 11.28, 1.0159, None),
]

ARGON = json.loads(Path(__file__).with_name("argon_flows.json").read_text())


def argon_run(name, lead_in, window, **options):
    case = ARGON[name]
    walls = {face: td.Wall(**numbers) for face, numbers in case["walls"].items()}
    argon = td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4)
    flow = td.Flow(argon, td.Grid(case["size"], case["cells"]), dt=case["dt"], boundaries=walls)
    start = flow.fill(td.GasState(1e20, case["temperature"]), case["particles"])
    return flow(start, steps=lead_in + window, average=window, **options)


def on_walls(run):
    """Pressure, shear and energy flux, as means over each face; shape (faces, 3)."""
    rows = []
    for face, fluxes in run.walls.items():
        axis, force = "xy".index(face[0]), fluxes.force.reshape(-1, 3).mean(0)
        rows.append(torch.stack([force[axis].abs(), force[1 - axis], fluxes.energy_flux.mean()]))
    return torch.stack(rows).double()


def sparta_on_walls(name):
    """The same from SPARTA, and its standard errors."""
    rows = [list(results.values()) for results in ARGON[name]["results"].values()]
    return torch.tensor(rows, dtype=torch.float64).unbind(-1)


def uniform_gradient(case, objective, particles, kernel=None, **options):
    """The value and the gradient by `table.COLUMNS` of one run on `Grid()`."""
    p = table.parameters(case, 1)
    beams = [torch.full((round(share * particles),), float(z)) for share, z in case["beams"]]
    mean = (p[0, 3] * torch.cat(beams))[:, None] * torch.tensor([0.0, 0.0, 1.0])
    start = torch.distributions.Normal(mean, p[0, :3].sqrt())
    v = start.sample()
    log_density = start.log_prob(v).sum(1)
    score = log_density - log_density.detach()
    weight = (1 + score - score.mean()) / len(v)
    law = (
        td.PowerLaw(epsilon=p[0, 4], beta=p[0, 5], kappa=p[0, 6])
        if kernel is None
        else kernel(p[0])
    )
    flow = td.Flow(law, td.Grid(), dt=case["dt"])
    end = flow(td.Particles(v[:, :0], v, weight), steps=case["steps"], **options).particles
    value = end.weight @ table.phi(objective, end.velocity)
    return value.detach(), torch.autograd.grad(value, p)[0][0]


def free_molecular(cold, hot, speed, accommodation):
    """Shear and heat flux on a diffuse wall at rest, facing a sliding one. Density is 1."""
    # Each way, the same flux carries a diffuse share and a reflected one.
    leaving_hot = accommodation * hot**-0.5 + (1 - accommodation) * cold**-0.5
    flux = math.sqrt(2 / math.pi) / (cold**-0.5 + leaving_hot)
    return flux * accommodation * speed, flux * accommodation * (2 * (hot - cold) + speed**2 / 2)
