"""The fit of g in a flow: each of its parts is needed, and it stays stable."""

import warnings

import numpy as np
import pytest
import torch
from flow_helpers import slab, start_of
from helpers import assert_mean, assert_mean_differs
from reference import flow_cases as cases
from reference import flow_values as values

import torch_dsmc as td
from torch_dsmc._flow import fused
from torch_dsmc._flow.adjoint import chain, fitting, potential, tuning
from torch_dsmc._flow.torch import sweep

# Differences see the same short lead-in as the adjoint does.
pytestmark = pytest.mark.filterwarnings("ignore:The lead-in:torch_dsmc.ResolutionWarning")


@pytest.mark.parametrize("axis", range(3))
def test_the_wall_terms_are_nearly_orthonormal_to_the_leading_ones(axis):
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(48))
    nodes, weights = 7 * nodes.square(), weights * nodes.abs()  # dense where the terms have kinks
    nodes[:24] *= -1
    weights = weights * (-nodes.square() / 2).exp()
    c = torch.cartesian_prod(nodes, nodes, nodes).unbind(1)
    weights = torch.cartesian_prod(weights, weights, weights).prod(1) / weights.sum() ** 3
    leading = torch.stack(potential.leading_terms(c, 0 * c[0], 0 * c[0]))
    wall = torch.stack(potential.wall_terms(c, torch.full_like(c[0], axis)))
    assert ((wall * weights) @ wall.T).diagonal().sub(1).abs().max() < 0.05
    assert ((wall * weights) @ leading[: potential.CONSERVED_TERMS].T).abs().max() < 0.05


@pytest.mark.parametrize(
    ("name", "share", "steps"),
    [("mixture", 1, 10), ("cavity", 1, 10), ("shock_mach_2", 1, 10), ("mixture", 0.15, 300)],
)
def test_both_sweeps_give_the_same_for_one_record(name, share, steps, monkeypatch):
    """The longest run has a patient fit."""
    case, gradients = cases.BY_DIFFERENCES[name]._replace(lead_in=steps, window=steps), []
    for each in (fused.sweep, sweep):
        monkeypatch.setattr(fused, "sweep", each)
        torch.manual_seed(0)
        gradients.append(case.gradients(1, share=share, backend="fused")[1])
    assert (gradients[0] - gradients[1]).norm() < 1e-3 * gradients[0].norm()


def test_the_correction_and_the_wall_terms_are_needed(monkeypatch):
    """Without either, the same collisions give a gradient that is off by more than is allowed."""

    def gradients():
        torch.manual_seed(0)
        return cases.BY_DIFFERENCES["hot_and_cold"].gradients(18, share=2)[1]

    whole, (mean, error) = gradients(), cases.stored_differences("hot_and_cold")
    assert_mean(whole, mean, 0.03 * mean, error=error)
    for frozen in (np.s_[1], np.s_[0, :, potential.LEADING_TERMS :]):

        def lay_out(*arguments, frozen=frozen):
            fits, probing = fitting.lay_out(*arguments)
            fits.ridge[frozen] = 1e12
            return fits, probing

        monkeypatch.setattr(chain, "lay_out", lay_out)
        assert_mean_differs(gradients() - whole, 0.0, 0.03 * mean)


def test_psi_stays_bounded_in_a_dense_gas_with_few_particles():
    knudsen, speed, _, slope = values.COUETTE[1]
    slopes = cases.couette(knudsen, speed, 20, window=10).gradients(4)[1]
    assert (slopes / slope - 1).abs().max() < 1


def test_a_transient_with_few_particles_does_not_amplify_its_noise(monkeypatch):
    """The same runs twice. By the rate, the derivative is nearly 0, so all of it is noise."""

    def noise():
        torch.manual_seed(0)
        slopes = []
        for _ in range(24):
            kernel = td.PowerLaw(epsilon=0.28).learn("epsilon")
            flow = slab(right=td.Wall(1.2), cells=20, dt=0.02, kernel=kernel)
            loss = flow(start_of(flow, 400), steps=100).temperature.mean()
            slopes += torch.autograd.grad(loss, list(kernel.parameters()))
        return torch.stack(slopes).square().mean().sqrt()

    guarded = noise()
    monkeypatch.setattr(tuning, "MOST_RIDGE", tuning.LEAST_RIDGE)
    with warnings.catch_warnings(action="ignore", category=td.GradientWarning):
        assert noise() > 2 * guarded


@pytest.mark.filterwarnings("ignore:A few fast particles")
def test_a_few_fast_particles_do_not_throw_the_fit(monkeypatch):
    """A change in the rate cannot move the heat flux by much more than the flux itself."""
    case = cases.hot_and_cold(100, 20)
    fluxes, slopes = case.gradients(4)
    assert slopes.abs().max() < 0.5 * fluxes.mean()
    monkeypatch.setattr(tuning, "TAIL_POWER", 0.0)
    with pytest.warns(td.GradientWarning, match="gradient is noise"):
        assert case.gradients(4)[1].abs().max() > 100 * fluxes.mean()


def test_an_adjoint_that_grows_without_bound_is_reported(monkeypatch):
    monkeypatch.setattr(tuning, "DAMPING", -2.0)
    with pytest.warns(td.GradientWarning, match="gradient is noise"):
        cases.couette(0.1, 0.5, 20, window=2)._replace(lead_in=100).gradients(1)


def test_the_fit_need_not_chase_the_mean_of_psi(monkeypatch):
    """Collisions add to it steadily, and a fit that lagged behind would bias every W."""

    def mean_of_the_fit(follows):
        def lay_out(*arguments):
            fits, probing = fitting.lay_out(*arguments)
            fits.per_particle.mul_(follows)
            found.append(fits)
            return fits, probing

        found = []
        monkeypatch.setattr(chain, "lay_out", lay_out)
        cases.BY_DIFFERENCES["hot_and_cold"].gradients(1, share=2)
        return found[0].coefficients[0, :, 0].mean().abs()

    assert mean_of_the_fit(follows=True) < 0.2 * mean_of_the_fit(follows=False)
