"""A Gaussian mixture for each member of a batch, and samples too large for the memory."""

import pytest
import torch
from helpers import assert_mean, linux_only, run_python

import torch_dsmc as td

MEANS = torch.tensor([[[0, 0, 1.0], [0, 0, -1]], [[2, 0, 0], [0, 1, 0]], [[0, 0, 0], [1, 1, 1]]])
VARIANCES = torch.tensor([[0.5, 0.2], [0.1, 1.0], [0.3, 0.3]])
WEIGHTS = torch.tensor([[0.7, 0.3], [0.2, 0.8], [0.5, 0.5]])


def second_moments(means, variances, weights):
    shares = weights / weights.sum(-1, keepdim=True)
    return (shares[..., None] * (means.square() + variances[..., None])).sum(-2)


@pytest.mark.parametrize("moment_matching", [False, True])
@pytest.mark.parametrize(
    "arguments",
    [
        (MEANS, VARIANCES, WEIGHTS),
        (MEANS[0], VARIANCES[0], WEIGHTS),
        (MEANS[0], VARIANCES, WEIGHTS[0]),
        (MEANS[:2, None], VARIANCES[0], WEIGHTS),
    ],
)
def test_each_member_has_its_own_moments(arguments, moment_matching):
    with torch.no_grad():
        v = td.GaussianMixture(*arguments, moment_matching=moment_matching)(20_000)
    expected = second_moments(*arguments)
    assert v.shape == (*expected.shape[:-1], 20_000, 3)
    assert_mean(v.square().movedim(-2, 0), expected)
    assert ((v.square().mean(-2) - expected).abs().max() < 1e-3) == moment_matching


def test_each_member_gets_its_own_gradients():
    inputs = [x.clone().requires_grad_() for x in (MEANS, VARIANCES, WEIGHTS)]
    gas, scale = td.GaussianMixture(*inputs), torch.tensor([[1.0], [-2.0], [3.0]])

    def gradient(moments):
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad((scale * moments).sum(), inputs)]
        )

    expected = gradient(second_moments(*inputs))
    samples = torch.stack([gradient(gas(4000).square().mean(1)) for _ in range(24)])
    probes_moved = 0.5 / 4000**0.5
    assert_mean(samples, expected, probes_moved * expected.abs(), scale=expected.abs().mean())


def test_three_components_are_read_like_the_means():
    variances = torch.rand(3, 3) + 0.1
    by_axis = td.GaussianMixture(torch.eye(3), variances).covariances
    by_member = td.GaussianMixture(torch.eye(3).expand(3, 3, 3), variances).covariances
    torch.testing.assert_close(by_axis, variances.diag_embed())
    torch.testing.assert_close(by_member, variances[..., None, None] * torch.eye(3))
    with pytest.raises(ValueError, match="as many leading dimensions as means"):
        td.GaussianMixture(torch.eye(3), torch.eye(3).expand(5, 3, 3, 3))
    with pytest.raises(ValueError, match=r"must broadcast, got \(3,\), \(2,\) and \(3,\)"):
        td.GaussianMixture(MEANS, VARIANCES[:2], WEIGHTS)


@linux_only
def test_a_sample_fits_or_is_refused_under_a_memory_cap():
    code = """
        import re, resource
        import pytest, torch, torch_dsmc as td

        def gases(n):
            for matching in False, True:
                yield td.Maxwellian(1.0, moment_matching=matching)
                yield td.Maxwellian(1.0, 0.0, torch.ones(n), moment_matching=matching)
                yield td.GaussianMixture(torch.eye(3), [1.0] * 3, moment_matching=matching)

        for gas in gases(300_000):
            gas(300_000)
        used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
        resource.setrlimit(resource.RLIMIT_AS, (used + 300 * 2**20,) * 2)
        for k in range(6):
            for millions in 16, 11, 8, 6, 4, 3, 2, 1:
                n = millions * 10**6
                try:
                    next(gas for at, gas in enumerate(gases(n)) if at == k)(n, seed=1)
                    break
                except ValueError as error:
                    assert f"A sample of {n} particles" in str(error)
            print(millions)
    """
    largest = map(int, run_python(code, OMP_NUM_THREADS="1").split())
    assert all(2 <= millions < 16 for millions in largest)
