"""Large samples and their moments take quicker routes, which must change nothing."""

import torch
from helpers import assert_mean
from scipy import stats

import torch_dsmc as td
from torch_dsmc._initial import noise


def test_compiled_noise_is_normal_and_follows_the_global_seed():
    gas, state = td.Maxwellian(1.0), torch.get_rng_state()
    v = gas(300_001).detach()
    assert noise._compiled_normal() is not None
    assert stats.kstest(v.flatten(), "norm").pvalue > 1e-4
    products = v * v.roll(1, 1)
    assert_mean(v**4, 3)
    assert_mean(products, 0, scale=1)
    assert_mean(products**2, 1)
    assert not torch.equal(gas(300_001), v)
    torch.set_rng_state(state)
    torch.set_num_threads(2)
    assert torch.equal(gas(300_001), v)


def test_wide_rows_give_the_plain_values_and_derivatives():
    def plain(temperature, mean):
        normal = torch.randn(
            2, 5003, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1)
        )
        v = normal * temperature.sqrt()[:, None] + mean[:, None]
        return v.var(1, correction=0) + v.mean(1)

    def quick(temperature, mean):
        v = td.Maxwellian(temperature, mean)(5003, seed=1)
        return td.temperature(v) + td.mean_velocity(v)

    inputs = tuple(torch.rand(2, 3, dtype=torch.float64).requires_grad_() for _ in range(2))
    jacobian = torch.autograd.functional.jacobian
    torch.testing.assert_close(quick(*inputs), plain(*inputs))
    for options in ({}, {"vectorize": True}, {"create_graph": True}):
        torch.testing.assert_close(jacobian(quick, inputs, **options), jacobian(plain, inputs))
