"""Tabulated laws: the rules of interpolation, and the look-ups that both engines share."""

import math

import numba
import numpy as np
import pytest
import torch
from helpers import assert_mean

from torch_dsmc import GradientWarning
from torch_dsmc._compile import tables as compiled
from torch_dsmc._kernels.tabulated import TabulatedKernel
from torch_dsmc._physics import tables as lookup
from torch_dsmc._physics.packing import Values, flat_values, pack

ONLY = torch.zeros(1, dtype=torch.int64)


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def rutherford(screening=lambda speed: 2.5e-9 / speed**2):
    """At speed 1, its peak is 1e-4 rad wide."""
    speed = torch.logspace(-1, 1, 41, dtype=torch.float64)
    angle = torch.logspace(-7, math.log10(math.pi), 120, dtype=torch.float64)
    angular = (torch.sin(angle / 2) ** 2 + screening(speed)[:, None]) ** -2
    return TabulatedKernel(speed, 1 / (1 + speed), angle=angle, angular=angular)


def differentiable(laws, channels):
    """Float64 on the host, so that autograd follows `log_rate` and `log_angular_density`."""
    values = flat_values(laws, channels)
    return pack(laws, channels, values=values).to(values.log_rate)._replace(**values._asdict())


def log_angular_density(tables, place, deflection):
    """Of the chance per unit of deflection, which is 1 for isotropic scattering."""
    edge, _, _, chance = lookup._cell(tables, place, deflection)
    return (chance / (tables.edges[edge + 1] - tables.edges[edge])).log()


def cross_section_at(kernel, speed):
    tables = differentiable(kernel._tables(), 1)
    return lookup.log_rate(tables, lookup.locate(tables, ONLY, speed.log())).exp() / speed


def test_interpolation_is_log_log_and_holds_the_ends():
    kernel = TabulatedKernel([1, 4, 400], [8.0, 2.0, 20.0])
    found = cross_section_at(kernel, doubles(1e-3, 1, 2, 40, 400, 1e5))
    torch.testing.assert_close(found, doubles(8, 8, 4, 40**0.5, 20, 20))


@pytest.mark.parametrize("learned", [False, True])
def test_interpolation_is_linear_next_to_a_zero(learned):
    speeds, entries = [0, 1, 2, 3, 4, 5], np.array([3, 1, 0, 0, 2, 2]) * 1e-19
    kernel = TabulatedKernel(speeds, entries).learn(*["cross_section"] * learned)
    speed = torch.linspace(1e-3, 6, 999, dtype=torch.float64)
    expected = torch.from_numpy(np.interp(speed.numpy(), speeds, entries))
    torch.testing.assert_close(cross_section_at(kernel, speed), expected, rtol=5e-3, atol=2e-21)


def test_a_zero_that_training_cannot_move_is_reported():
    kernel = TabulatedKernel([1, 2], torch.nn.Parameter(torch.tensor([0.0, 1.0])))
    with pytest.warns(GradientWarning, match="no gradient"):
        kernel._tables()


def test_energies_are_those_of_the_relative_motion():
    like = TabulatedKernel.from_energy([1, 4], [1e-19, 1e-19], mass=2 * 9.1093837e-31)
    unlike = TabulatedKernel.from_energy([1, 4], [1e-19, 1e-19], reduced_mass=9.1093837e-31)
    for kernel in (like, unlike):  # An electron of 1 eV moves at 593.1 km/s.
        torch.testing.assert_close(kernel.speed, doubles(593.097e3, 1186.194e3), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"speed": [1, 3, 2]}, "speed must increase"),
        ({"speed": [1, 2, 2]}, "speed must increase"),
        ({"speed": [-1, 2, 3]}, r"speed\[0\] = -1"),
        ({"speed": [1, 2, math.inf]}, "speed must be finite"),
        ({"speed": [[1, 2, 3]]}, "two or more"),
        ({"speed": torch.ones(3).cumsum(0).requires_grad_()}, "speed.detach"),
        ({"cross_section": [1, -1, 1]}, "cross_section must be finite and >= 0"),
        ({"cross_section": [1, math.nan, 1]}, "cross_section must be finite"),
        ({"cross_section": [1, 1]}, r"shape \(3,\), got \(2,\)"),
        ({"cross_section": "table.csv"}, "cross_section must be a tensor"),
        ({"angular": [1, 1]}, "without angle"),
        ({"angle": [0, 180], "angular": [1, 1]}, "radians"),
        ({"angle": [0, 3], "angular": np.ones((2, 3))}, r"\(3, 2\) or \(2,\)"),
        ({"angle": [0, 3], "angular": [[1, 1], [0, 0], [1, 1]]}, "0 at every angle"),
        ({"mass": 0}, "mass must be"),
    ],
)
def test_a_bad_table_is_a_clear_error(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TabulatedKernel(**{"speed": [1, 2, 3], "cross_section": [1, 1, 1]} | change)


def test_a_sharp_peak_is_resolved_in_float32():
    tables = pack(rutherford()._tables(), 1, np.float32).to(torch.zeros(1))
    uniform = torch.logspace(-9, 0, 20_000, dtype=torch.float64)
    place = lookup.locate(tables, ONLY, torch.zeros(len(uniform)))
    found = lookup.draw_deflection(tables, place, torch.full((1,), 0.5), uniform.float())
    eta = 2.5e-9
    exact = eta * (1 - uniform) / (uniform + eta)
    torch.testing.assert_close(found.double(), exact, rtol=0.02, atol=1e-3 * eta)
    transport = eta * (1 + eta) * math.log(1 + 1 / eta) - eta
    assert torch.trapezoid(found.double(), uniform) + 1e-9 == pytest.approx(transport, rel=0.01)


def test_rows_mix_linearly_in_the_log_speed():
    kernel = TabulatedKernel([1, 16], [1, 1], angle=[0, math.pi], angular=[[1, 0], [0, 5]])
    tables = differentiable(kernel._tables(), 1)
    place = lookup.locate(tables, ONLY, doubles(2).log().expand(50_000))
    drawn = lookup.draw_deflection(tables, place, *1 - torch.rand(2, 50_000, dtype=torch.float64))
    assert_mean(drawn, 0.75 / 3 + 0.25 * 2 / 3, slack=3e-4)


@numba.njit
def compiled_look_ups(tables, channel, log_speed, pick, uniform, deflection, out):
    for k in range(len(channel)):
        place = compiled.locate(tables, channel[k], log_speed[k])
        out[0, k] = compiled.log_rate(tables, place)
        out[1, k] = compiled.rate_slope(tables, place)
        out[2, k] = compiled.largest_log_rate(tables, place)
        out[3, k] = compiled.draw_deflection(tables, place, pick[k], uniform[k])
        _, _, difference, chance = compiled.cell_of(tables, place, deflection[k])
        out[4, k] = difference * place[3] / chance
        out[5, k] = compiled.is_outside(tables, channel[k], log_speed[k])


def three_channels():
    bumpy = TabulatedKernel([0, 1, 1.001, 2, 3], [1, 5, 1, 0, 1], angle=[1, 2], angular=[1, 0])
    return {0: bumpy._tables()[0], 2: rutherford(lambda speed: 1e-4 / speed**2)._tables()[0]}


def some_collisions(tables, dtype):
    channel = torch.randint(3, (3000,))
    log_speed = 3 * torch.randn(3000, dtype=dtype)
    log_speed[:20] = torch.linspace(-60, 60, 20)
    pick, uniform = 1 - torch.rand(2, 3000, dtype=dtype)
    uniform[20:30] = 1
    place = lookup.locate(tables, channel, log_speed)
    return place, log_speed, pick, uniform, lookup.draw_deflection(tables, place, uniform, pick)


def test_compiled_look_ups_are_those_of_tensors(dtype):
    like = torch.zeros(1, dtype=dtype)
    packed = pack(three_channels(), 3, like.numpy().dtype)
    tables = packed.to(like)
    place, log_speed, pick, uniform, deflection = some_collisions(tables, dtype)
    expected = [
        lookup.log_rate(tables, place),
        lookup.rate_slope(tables, place),
        lookup.largest_log_rate(tables, place),
        lookup.draw_deflection(tables, place, pick, uniform),
        lookup.angular_slope(tables, place, deflection),
        lookup.is_outside(tables, place.channel, log_speed),
    ]
    found = like.new_empty(6, 3000)
    arrays = (x.numpy() for x in (place.channel, log_speed, pick, uniform, deflection))
    compiled_look_ups(packed, *arrays, found.numpy())
    torch.testing.assert_close(found, torch.stack(expected), rtol=1e-4, atol=1e-5)


def test_scores_and_slopes_are_the_derivatives_of_log_q():
    tables = differentiable(three_channels(), 3)
    place, log_speed, weight, _, deflection = some_collisions(tables, torch.float64)
    leaves = [x.requires_grad_() for x in (tables.log_rate, tables.shares, log_speed)]
    place = lookup.locate(tables, place.channel, log_speed)
    log_q = lookup.log_rate(tables, place) + log_angular_density(tables, place, deflection)
    *by_values, by_log_speed = torch.autograd.grad(weight @ log_q, leaves)
    with torch.no_grad():
        scores = Values(*map(torch.zeros_like, by_values))
        lookup.add_scores(tables, place, deflection, weight, scores)
        slope = lookup.rate_slope(tables, place) + lookup.angular_slope(tables, place, deflection)
    torch.testing.assert_close([*scores, weight * slope], [*by_values, by_log_speed])


def test_the_largest_rate_bounds_every_slower_pair():
    tables = differentiable(three_channels(), 3)
    place = lookup.locate(tables, ONLY, torch.linspace(0, 20, 20_001, dtype=torch.float64).log())
    running = lookup.log_rate(tables, place).cummax(0).values
    torch.testing.assert_close(lookup.largest_log_rate(tables, place), running)


def test_no_tables_pack_into_empty_arrays_of_the_same_types():
    empty, full = pack({}, 3, np.float32), pack(three_channels(), 3, np.float32)
    assert numba.typeof(empty) == numba.typeof(full)
    assert not any(map(len, empty))


def test_only_many_collisions_outside_a_table_are_reported(recwarn):
    tables, collisions = pack(three_channels(), 3), np.array([20, 1000, 10_000])
    lookup.warn_if_outside(tables, np.array([2, 0, 90]), collisions)
    assert not recwarn
    with pytest.warns(lookup.TableRangeWarning, match=r"5% of the collisions of c .* 0.1 to 10"):
        lookup.warn_if_outside(tables, np.array([0, 0, 500]), collisions, "abc")
