"""Wall models in the frame of any normal, and what walls do to internal energy."""

import math

import numpy as np
import pytest
import torch
from flow_helpers import BOLTZMANN, assert_equal, assert_near, coarse, slab
from helpers import assert_mean, assert_same_mean

import torch_dsmc as td
from torch_dsmc._flow import walls
from torch_dsmc._flow.geometry.surface import frames_of, into_frame, three_vectors
from torch_dsmc._flow.walls import reservoir

pytestmark = coarse

NORMALS = [(1.0, 1.0, 0.0), (-1.0, 2.0, -3.0), (0.0, 0.0, -1.0)]


def frame_of(normal):
    normal = np.array([normal]) / np.linalg.norm(normal)
    return three_vectors(torch.from_numpy(frames_of(normal).T))


@pytest.mark.parametrize("normal", NORMALS)
@pytest.mark.parametrize("number", range(len(walls.MODELS)))
def test_a_wall_at_any_angle_returns_the_equilibrium_that_arrives(number, normal):
    frame, count, one = frame_of(normal), 40_000, torch.ones(1, dtype=torch.float64)
    drift, uniform = 0.7 * frame[1], 1 - torch.rand(5, count, dtype=torch.float64)
    behind = frame_of([-x for x in normal])
    arriving = torch.stack(tuple(reservoir.sample(behind, drift, 2 * one, uniform)[0]))
    noise = torch.randn(4, count, dtype=torch.float64)
    shares = 0.4 * one, 1.3 * one, one
    leaving = walls.reemit(number * one, arriving, frame, drift, 2 * one, shares, noise)
    c = torch.stack(tuple(leaving)) - drift
    across = (c * frame[0]).sum(0)
    assert across.min() > 0 and (arriving * frame[0]).sum(0).max() < 0
    assert_mean(c.T, math.sqrt(math.pi) * frame[0][:, 0], scale=1.0)
    assert_mean(
        c.T[:, None] * c.T[..., None], 2 * (torch.eye(3) + frame[0] * frame[0].T), scale=1.0
    )
    assert_near(into_frame(frame, c)[0], across, 1e-12)


@pytest.mark.parametrize("model", walls.MODELS.values())
def test_a_models_log_density_is_that_of_its_samples(model):
    """Then an outcome times its score has the mean that differentiating the sample gives."""
    count = 200_000
    numbers = torch.tensor([[2.0], [0.4], [0.7]], dtype=torch.float64).repeat(1, count)
    law = numbers.requires_grad_()[0], numbers[1:]
    v = torch.tensor([-1.0, 0.5, -2.0], dtype=torch.float64).unbind()
    outcome = torch.stack(model.sample(v, *law, torch.randn(4, count, dtype=torch.float64)))
    value = outcome.square().sum(0) + outcome[2]
    (pathwise,) = torch.autograd.grad(value.sum(), numbers, retain_graph=True)
    (score,) = torch.autograd.grad(model.log_density(v, outcome.detach(), *law).sum(), numbers)
    assert pathwise[0].mean() > 2
    assert_same_mean((score * (value - value.mean())).T, pathwise.T)


def free_molecules():
    """Both modes hold kT, and nothing collides."""
    modes = td.Rotation(0.2), td.Vibration([1.0], 0.2, discrete=False)
    return td.Molecule(4.65e-26, 1e-20, 0.74, rotation=modes[0], vibration=modes[1])


def heating(wall, count, backend, rise=2700):
    """The rise of each mode's energy, as a share of what one full accommodation would give.

    A beam flies at the wall and back, so each molecule hits once.
    """
    flow = slab(wall, td.Wall(300.0), cells=1, dt=1e-5, kernel=free_molecules())
    beam = flow.fill(td.GasState(1e20, 1e-3, (-500.0, 0, 0), 300.0, 300.0), count).detach()
    beam.position *= 4e-3
    run = flow(beam, steps=1, backend=backend)
    energies = torch.cat([run.rotational_energy, run.vibrational_energy]).double()
    return (energies / BOLTZMANN - 300) / rise


@pytest.mark.parametrize(
    ("wall", "expected"),
    [
        (td.Wall(3000.0, accommodation=0.6), (0.6, 0.6)),
        (td.Wall(3000.0, 0, 0.6, vibrational_accommodation=0.2), (0.6, 0.2)),
        (td.Wall(3000.0, 0, 0.0, 0.9, 0.0), (0.9, 0.0)),
        (td.CercignaniLampis(3000.0, 0, 0.1, 0.0), (1.0, 1.0)),
        (td.CercignaniLampis(3000.0, 0, 0.5, 0.5, {"0": 0.3}), (0.3, 1.0)),
        (td.CercignaniLampis(3000.0, 0, 0.0, 0.0, 0.5), (0.5, 0.0)),
    ],
)
def test_each_mode_is_accommodated_by_its_own_share(wall, expected, backend):
    found = heating(wall, 40_000, backend)
    assert (found - torch.tensor(expected)).abs().max() < 4.5 * 1.2 / 40_000**0.5


def test_a_lampis_mirror_keeps_internal_energy(backend):
    mirror = td.CercignaniLampis(3000.0, normal=0.0, tangential=0.0)
    flow = slab(mirror, mirror, cells=1, dt=1e-2, kernel=free_molecules())
    start = flow.fill(td.GasState(1e20, 300.0), 100)
    end = flow(start, steps=1, backend=backend).particles
    assert_equal(end.rotational_energy, start.rotational_energy)
    assert_equal(end.vibrational_energy, start.vibrational_energy)
    with pytest.warns(td.GradientWarning, match="leaves out that jump"):
        slab(mirror.learn("normal"), kernel=free_molecules())(start, steps=0, backend=backend)


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("kind", [td.Wall, td.CercignaniLampis])
def test_the_gradients_of_internal_accommodation(kind, share):
    """Each mode's heating is its own share times the difference in temperature."""
    numbers = torch.tensor([share, 1 - share, 0.5, 1.0], requires_grad=True)
    rotation, vibration, other, warmth = numbers
    found = []
    for _ in range(6):
        wall = kind(600 * warmth, 0, other, rotational_accommodation=rotation)
        wall.vibrational_accommodation = vibration
        loss = heating(wall, 40_000, "fused", 300) @ torch.tensor([1.0, -2.0], dtype=torch.float64)
        found += torch.autograd.grad(loss, numbers, retain_graph=True)
    expected = [1.0, -2.0, 0.0, (share - 2 * (1 - share)) * 2]
    assert_mean(torch.stack(found), expected, 0.01, scale=0.8)
    assert torch.stack(found).std(0).max() < 0.08


def test_a_mode_that_no_molecule_has_excited_is_reported():
    gas = td.Molecule(4.65e-26, 1e-20, 0.74, vibration=td.Vibration(3371.0, 0.1))
    wall = td.Wall(3000.0, vibrational_accommodation=0.0).learn("vibrational_accommodation")
    flow = slab(wall, wall, cells=1, dt=1e-3, kernel=gas)
    run = flow(flow.fill(td.GasState(1e20, 100.0), 2000), steps=2)
    with pytest.warns(td.GradientWarning, match="had to be extrapolated"):
        (1e20 * run.vibrational_energy.sum()).backward()


def test_internal_accommodation_is_checked_like_any_number():
    with pytest.raises(ValueError, match=r"rotational_accommodation must be .* <= 1"):
        td.Wall(300.0, rotational_accommodation=1.5)
    with pytest.raises(ValueError, match="follows accommodation"):
        td.Wall(300.0).learn("vibrational_accommodation")
