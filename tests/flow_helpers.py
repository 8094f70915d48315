"""Small flows that several test files share."""

import pytest
import torch

import torch_dsmc as td

BOLTZMANN = 1.380649e-23
FIELDS = ["density", "velocity", "temperature", "stress", "heat_flux"]
FIELDS += ["rotational_energy", "vibrational_energy"]
FIELDS += ["rotational_temperature", "vibrational_temperature"]
FLUXES = ["force", "energy_flux", "number_flux", "incident_flux"]

LINE = td.Grid([1.0], [4])

# Runs this small are not resolved, and need not be.
coarse = pytest.mark.filterwarnings("ignore::torch_dsmc.ResolutionWarning")


def slab(left=None, right=None, cells=4, dt=0.1, kernel=None, **options):
    """Between two walls, about one mean free path apart at unit density."""
    faces = {"x-": left or td.Wall(1.0), "x+": right or td.Wall(2.0, (0, 0.5, 0))}
    grid = td.Grid([1.0], [cells])
    return td.Flow(kernel or td.PowerLaw(), grid, dt=dt, boundaries=faces, **options)


def trainable_slab(**options):
    right = td.Wall(2.0, (0, 0.5, 0), 0.8).learn("temperature", "velocity", "accommodation")
    return slab(right=right, kernel=td.PowerLaw(1.0, 1.0).learn("beta"), **options)


def without_collisions():
    """Between mirrors. ψ then involves no fit, so it is the same however the run is cut."""
    mirror = td.Wall(1.0, accommodation=0.0)
    flow = slab(mirror, mirror, kernel=td.PowerLaw(epsilon=1e30)).double()
    state = td.GasState([1.0, 2.0, 1.0, 0.5], 1.0).double().learn("density", "temperature")
    return flow, state


def start_of(flow, n=200, seed=1):
    return flow.fill(td.GasState(1.0, 1.0), n, seed=seed)


def nitrogen():
    modes = {"rotation": td.Rotation(0.2), "vibration": td.Vibration(3371, 0.05)}
    return td.Molecule(4.65e-26, 4.11e-10, 0.74, **modes)


def helium_and_nitrogen():
    return td.Mixture({"He": td.VSS(6.65e-27, 2.3e-10, 0.66), "N2": nitrogen()})


def tracked(value):
    return torch.tensor(value, requires_grad=True)


def flow_with(grid=LINE, kernel=None, dt=0.1, **options):
    """By default, nothing collides."""
    return td.Flow(kernel or td.PowerLaw(epsilon=1e30), grid, dt=dt, **options)


def box(grid, boundary, **options):
    return flow_with(grid, boundaries={face: boundary(face) for face in grid.faces}, **options)


def run_with(flow=None, **options):
    flow = flow or slab()
    return flow(start_of(flow), **{"steps": 4, "backend": "torch"} | options)


def fill(*numbers, grid=LINE, kernel=None, n=100, **more):
    return flow_with(grid, kernel).fill(td.GasState(*numbers, **more), n)


def outputs(fields):
    """All of them, by name."""
    found = {name: getattr(fields, name) for name in FIELDS}
    for face, fluxes in fields.walls.items():
        found |= {f"{face} {name}": getattr(fluxes, name) for name in FLUXES}
    return found


def tensors_of(particles):
    return {
        name: value for name, value in vars(particles).items() if isinstance(value, torch.Tensor)
    }


def gradients(loss, module, **options):
    return torch.autograd.grad(loss, list(module.parameters()), **options)


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def assert_near(found, expected, tolerance):
    """Relative to the largest entry of each tensor, in any nesting."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[name] for name in expected], list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_near(*pair, tolerance)
        return
    scale = float(expected.detach().abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(found.double(), expected.double(), rtol=0, atol=tolerance * scale)
