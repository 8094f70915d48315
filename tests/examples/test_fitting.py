"""The examples' least squares, on a model that is cheap enough to fit many times."""

import pytest
import torch
from fitting import Unknown, fit

TRUTH = torch.tensor([0.0, 0.7], dtype=torch.float64)


def decay(numbers, points):
    return numbers[1] * (-numbers[0].exp() * torch.linspace(0, 3, points)).exp()


def fit_once(points, data_noise, solver_noise, high=2.0, **options):
    rate, height = (torch.tensor(x, requires_grad=True) for x in (0.7, 0.4))

    def predict():
        # A particle solver's noise accumulates along a curve.
        wander = torch.randn(points).cumsum(0) / points**0.5
        return decay(torch.stack([rate, height]), points) + solver_noise * wander

    measured = decay(TRUTH, points) + data_noise * torch.randn(points)
    unknowns = [rate, Unknown(height, high=high)]
    result = fit(predict, measured, unknowns, progress=False, **{"error": data_noise} | options)
    return result.estimate(rate), result.estimate(height)


@pytest.mark.parametrize(
    ("points", "data_noise", "solver_noise", "options"),
    [
        (40, 1e-3, 1e-2, {}),
        (5, 1e-2, 1e-3, {}),
        (40, 1e-2, 3e-3, {"error": 1.0, "rescale": True}),
    ],
    ids=["mostly the solver's noise", "few values", "errors from the scatter"],
)
def test_error_bars_are_standard_deviations(points, data_noise, solver_noise, options):
    fits = 60
    found = torch.tensor(
        [fit_once(points, data_noise, solver_noise, **options) for _ in range(fits)]
    )
    misses = (found[..., 0] - TRUTH) / found[..., 1]
    assert misses.mean(0).abs().max() < 3.5 / fits**0.5
    assert (misses.std(0) - 1).abs().max() < 3.5 / (2 * fits) ** 0.5


@pytest.mark.filterwarnings("ignore:predict.. gave the same")
def test_a_limit_holds_and_the_rest_is_still_fitted():
    rate, height = fit_once(40, 1e-4, 0.0, high=0.6)
    rates = torch.linspace(-0.5, 0.5, 1001, dtype=torch.float64)
    misfits = [(decay((each, 0.6), 40) - decay(TRUTH, 40)).norm() for each in rates]
    assert height.value == pytest.approx(0.6)
    assert rate.value == pytest.approx(rates[torch.stack(misfits).argmin()].item(), abs=0.01)


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(UserWarning, match="has not settled"):
        fit_once(40, 1e-3, 1e-3, iterations=0)
