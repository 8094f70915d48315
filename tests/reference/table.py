"""Run the particle solver on the cases of the reference tables."""

import json
from pathlib import Path

import torch

import torch_dsmc as td

COLUMNS = ["d_Tx", "d_Ty", "d_Tz", "d_shift", "d_epsilon", "d_beta", "d_kappa"]


def load(name):
    return {case["name"]: case for case in json.loads((Path(__file__).parent / name).read_text())}


CASES, ROUGH_CASES = load("gradients.json"), load("rough_gradients.json")
STRONG_CASES = load("strong_gradients.json")


def gaussian(x, centre, width):
    return (-0.5 * ((x - centre) / width) ** 2).exp()


def phi(name, v):
    """The objectives that are particle means; `make_gradients.py` defines them."""
    x, y, z = v.movedim(-1, 0).contiguous()
    if name == "bump":
        return (-x * x - z * z).exp() * (gaussian(y, 1.5, 0.5**0.5) + gaussian(y, -1.5, 0.5**0.5))
    if name == "narrow_bump":
        return gaussian(x, 0, 0.3) * gaussian(y, 1.5, 0.3) * gaussian(z, 0, 0.3)
    if name == "tail":
        return ((z.abs() - 2) / 0.1).sigmoid()
    return {"x": x, "y": y, "z": z}[name[1]] ** int(name[2])


def objective(name, v):
    if name != "kernel_distance":
        return phi(name, v).mean(-1)
    centres, width = torch.tensor([-1.0, 0.0, 1.0]), 0.4
    x, y, z = (gaussian(axis[..., None, :], centres[:, None], width) for axis in v.unbind(-1))
    features = (x[..., None, :] * y[..., None, :, :]).flatten(-3, -2) @ z.mT / v.shape[-2]
    target = gaussian(centres, 0, (1 + width**2) ** 0.5) * (1 + width**-2) ** -0.5
    return 1000 * (features - target.outer(target).view(9, 1) * target).square().sum((-2, -1))


def parameters(case, runs):
    """One row for each run, in the order of COLUMNS."""
    row = [*case["temperature"], case["shift"], case["epsilon"], case["beta"], case["kappa"]]
    return torch.tensor(row, dtype=torch.get_default_dtype()).repeat(runs, 1).requires_grad_()


def start(case, p, particles):
    """The initial velocities, beam after beam."""
    beams = [torch.full((round(weight * particles),), float(z)) for weight, z in case["beams"]]
    shift = (p[:, 3, None] * torch.cat(beams))[..., None] * torch.tensor([0.0, 0.0, 1.0])
    return td.Maxwellian(p[:, :3])(particles) + shift


def power_law(p):
    return td.PowerLaw(epsilon=p[:, 4], beta=p[:, 5], kappa=p[:, 6])


def options(case):
    return {name: case[name] for name in ("dt", "steps", "max_relative_speed")}


def estimate(case, runs, particles, estimator="potential", names=None, **more):
    """For each objective, its values (runs,) and its gradients (runs, 7)."""
    p, names = parameters(case, runs), names or list(case["objectives"])
    v0, settings = start(case, p, particles), options(case) | more
    if estimator == "potential":
        v = td.dsmc(v0, power_law(p), **settings)
        values = [objective(name, v) for name in names]
    else:
        values = td.expectation(
            lambda v: torch.stack([phi(name, v) for name in names], -1),
            v0,
            power_law(p),
            estimator=estimator,
            **settings,
        ).unbind(-1)
    return {
        name: (value.detach(), torch.autograd.grad(value.sum(), p, retain_graph=True)[0])
        for name, value in zip(names, values, strict=True)
    }


def expected(case, name):
    """The reference value and gradient."""
    row = case["objectives"][name]
    return row["value"], torch.tensor([row[column] for column in COLUMNS], dtype=torch.float64)
