"""The fit of g keeps up with a flow that has not forgotten its start, however long the run is."""

import warnings

import numpy as np
import pytest
from flow_helpers import coarse
from reference import flow_cases as cases

import torch_dsmc as td
from torch_dsmc._flow.adjoint import chain, fitting

pytestmark = pytest.mark.filterwarnings("ignore:The lead-in")


@pytest.fixture
def laid_out(monkeypatch):
    """Gives the haste and the fits of a run's backward pass."""

    def lay_out(flow, steps, average):
        def noting(*arguments):
            found.append((arguments[-1], fitting.lay_out(*arguments)))
            return found[-1][1]

        found = []
        monkeypatch.setattr(chain, "lay_out", noting)
        start = flow.fill(td.GasState(1.0, 1.0).learn("temperature"), 300, seed=1)
        flow(start, steps=steps, average=average, seed=1).stress.sum().backward()
        ((haste, (fits, _)),) = found
        return haste, fits

    return lay_out


def between(wall, knudsen=1.0):
    return cases.slab(cases.hard_spheres(knudsen), 5, 0.02, wall, wall)


@coarse
@pytest.mark.parametrize(
    ("flow", "steps", "average", "haste"),
    [
        (between(td.Wall(1.0)), 400, 1, 0),
        (between(td.Wall(1.0)), 400, 200, 0),
        (between(td.Wall(1.0)), 40, 20, 1),
        (between(td.Wall(1.0), knudsen=0.03), 400, 200, 1),
        (between(td.Wall(1.0, accommodation=0.05)), 400, 200, 1),
        (between(td.CercignaniLampis(1.0, normal=0.0, tangential=0.0)), 400, 200, 1),
        (td.Flow(td.PowerLaw(), td.Grid(), dt=0.02), 400, 200, 1),
    ],
    ids=["last step", "steady", "short", "dense", "glossy walls", "mirrors", "uniform"],
)
def test_a_fit_is_patient_only_if_the_flow_forgets_its_start(flow, steps, average, haste, laid_out):
    assert laid_out(flow, steps, average)[0] == haste


def test_the_length_of_a_run_changes_its_fit_by_degrees(laid_out):
    hastes, fits = zip(
        *(laid_out(between(td.Wall(1.0)), n, 1) for n in range(70, 231, 8)), strict=True
    )
    assert (hastes[0], hastes[-1]) == (1, 0) and np.abs(np.diff(hastes)).max() < 0.25
    assert len({(each.terms, each.solved) for each in fits}) == 1


@pytest.mark.parametrize(
    ("share", "lead_in", "warns"), [(0.2, 20, True), (1, 20, False), (0.2, 600, False)]
)
def test_a_transient_by_a_mass_needs_particles(share, lead_in, warns):
    case = cases.BY_DIFFERENCES["mixture"]._replace(lead_in=lead_in, window=20, losses=("heat",))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case.gradients(1, share=share)
    assert any("gradient by a mass" in str(each.message) for each in caught) == warns


@pytest.mark.parametrize(
    ("ratio", "in_cell", "warns"), [(100, 20, True), (100, 100, False), (5, 20, False)]
)
def test_fast_particles_in_a_cold_gas_need_company(ratio, in_cell, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cases.hot_and_cold(ratio, in_cell).gradients(1, shorten=10)
    assert any("much colder gas" in str(each.message) for each in caught) == warns
