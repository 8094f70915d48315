import pytest
import torch
from helpers import cloud

import torch_dsmc as td

pytestmark = pytest.mark.filterwarnings("error")

X = torch.linspace(0, 1, 20, dtype=torch.float64)
TERMS = torch.stack([torch.ones_like(X), X], 1)


def line(numbers, noise=1e-9):
    return lambda: TERMS @ numbers.double() + noise * torch.randn(20, dtype=torch.float64)


@pytest.mark.parametrize("error", [None, 0.1, 0.05 + 0.1 * X])
def test_a_straight_line_has_the_textbooks_bars(error):
    measured = 1 + 2 * X + 0.1 * torch.randn(20)
    weights = 1 / torch.as_tensor(1.0 if error is None else error).expand(20).double()
    best = torch.linalg.lstsq(TERMS * weights[:, None], measured * weights).solution
    covariance = (TERMS.T * weights**2 @ TERMS).inverse()
    if error is None:
        covariance *= (TERMS @ best - measured).square().sum() / 18
    numbers = (best + 0.05).requires_grad_()
    bars = td.error_bars(line(numbers), measured, numbers, error=error)
    torch.testing.assert_close(bars.data_covariance, covariance, rtol=1e-5, atol=0)
    torch.testing.assert_close(bars.jacobian, TERMS)
    end = bars.estimate(numbers.sum())
    assert (end.value, end.error**2) == pytest.approx((best.sum().item(), covariance.sum().item()))
    assert torch.equal(numbers, best + 0.05)
    assert (numbers.grad, numbers._version) == (None, 0)


def test_the_bars_cover_a_solvers_noise():
    """Maxwell molecules: each step takes the share dt/(2·epsilon) off the anisotropy."""
    gas, steps, fits = td.PowerLaw(beta=0.0, epsilon=1.05).learn("epsilon"), [4, 8], 40
    measured = 2 / 3 * (1 - (1 - 0.1 / 2) ** torch.tensor(steps))

    def predict():
        v0 = torch.randn(2000, 3) * torch.tensor([1.0, 1.0, 0.0])
        return td.temperature(td.dsmc(v0, gas, dt=0.1, steps=8, save_at=steps))[:, 2]

    found = [td.error_bars(predict, measured, gas, error=1e-5) for _ in range(fits)]
    value, error, solver_error = torch.tensor([x.estimate(gas.epsilon) for x in found]).T
    misses = (value - 1) / error
    assert misses.mean().abs() < 3.5 / fits**0.5
    assert (misses.std() - 1).abs() < 3.5 / (2 * fits) ** 0.5
    assert (solver_error > 0.999 * error).all()


@pytest.mark.parametrize("unit", [4e-10, 1.0, 1e20])
def test_a_number_in_any_unit_at_the_end_of_its_range(unit):
    number = torch.tensor(unit, dtype=torch.float64, requires_grad=True)

    def predict():
        if number > unit:
            raise ValueError("out of range")
        return (number / unit) ** 2 * X + 1e-6 * torch.randn(20)

    found = td.error_bars(predict, X, [number], error=0.1).estimate(number / unit)
    assert found[:2] == pytest.approx((1, 0.1 / (2 * X.norm().item())), rel=1e-4)


def test_doubtful_bars_warn():
    numbers = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="Do not fix its seeds"):
        td.error_bars(line(numbers, noise=0), 1 + X, numbers, error=0.1)
    bars = td.error_bars(line(numbers), 1 + 2 * X, numbers, error=0.1)
    with pytest.warns(UserWarning, match="has not settled"):
        assert bars.estimate(numbers[1]).value == pytest.approx(2)


def test_bad_arguments_are_named():
    numbers, other = (torch.ones(2, requires_grad=True) for _ in range(2))
    good = {"predict": line(numbers), "measured": 1 + X, "parameters": numbers}
    for change, message in [
        ({"parameters": [numbers, other]}, "do not depend on every parameter"),
        ({"parameters": numbers.exp()}, "what an optimiser takes"),
        ({"parameters": td.PowerLaw()}, "what an optimiser takes"),
        ({"predict": line(numbers.detach())}, "has no gradient"),
        ({"measured": X[:2]}, "2 values cannot fix 2 numbers and their own error"),
        ({"measured": X[:9]}, r"of shape \(9,\)"),
        ({"error": torch.ones(3)}, r"error has shape \(3,\)"),
        ({"error": 0.0}, "error must be"),
        ({"scale": [1.0, 1.0]}, "scale must list 1"),
        ({"repeats": 3}, "repeats must be at least 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.error_bars(**good | change)
    with pytest.raises(ValueError, match="does not depend on the fitted"):
        td.error_bars(**good).estimate(other[0])


def test_the_error_on_second_derivatives_points_here():
    v0 = cloud(100).requires_grad_()
    loss = td.dsmc(v0, td.PowerLaw(), dt=0.1, steps=1, backend="torch").pow(4).sum()
    with pytest.raises(NotImplementedError, match=r"td\.error_bars.* several per cent"):
        torch.autograd.grad(loss, v0, create_graph=True)[0].sum().backward()
