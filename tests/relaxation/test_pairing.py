"""The random numbers, and who meets whom."""

import numpy as np
import pytest
import torch
from helpers import assert_mean, assert_same_mean
from scipy import stats

import torch_dsmc as td
from torch_dsmc._support import random as _random

LEVEL = 1e-4


def pairs_of(v0, steps, dt=1.0, **options):
    """The recorded pairs of Maxwell molecules, by index within their member."""
    v = td.dsmc(v0.requires_grad_(), td.PowerLaw(beta=0.0), dt=dt, steps=steps, **options)
    record = [t for t in v.grad_fn.next_functions[0][0].saved_tensors if t.dtype == torch.int32]
    return torch.cat(record).long() % v0.shape[-2]


def test_the_generator_is_splitmix64():
    """The first outputs for seed 0, from a plain transcription of the algorithm's definition."""
    state, expected = 0, []
    for _ in range(4):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert expected[0] == 0xE220A8397B1DCDAF
    assert _random.word(np.zeros(1, np.uint64), np.arange(4)).tolist() == expected
    assert [x % 2**64 for x in _random.words(torch.tensor(0), torch.arange(4)).tolist()] == expected


@pytest.mark.parametrize("particles", [2, 4, 6, 10, 126, 1000, 8194, 65_536, 100_002])
def test_a_full_round_uses_every_particle_once(particles, backend):
    pairs = pairs_of(torch.randn(particles, 3), steps=1, backend=backend)
    assert torch.equal(pairs.flatten().sort().values, torch.arange(particles))


@pytest.mark.parametrize("particles", [3, 4, 5, 7, 12, 33])
def test_all_pairs_of_a_small_gas_are_equally_likely(particles):
    i, j = pairs_of(torch.randn(2000, particles, 3), steps=100, dt=2 / particles).sort().values.T
    counts = torch.bincount(i * particles + j)
    assert (counts > 0).sum() == particles * (particles - 1) // 2
    assert stats.chisquare(counts[counts > 0]).pvalue > LEVEL


@pytest.mark.parametrize("particles", [1009, 20_011, 70_001])
def test_partners_in_a_large_gas_are_independent(particles):
    """One pair a step, since the pairs of one round are spread more evenly than by chance."""
    i, j = pairs_of(torch.randn(particles, 3), steps=40_000, dt=2 / particles).T
    for cells in (i * 13 // particles * 13 + j * 13 // particles, i % 8 * 8 + j % 8):
        shape = round((int(cells.max()) + 1) ** 0.5)
        assert stats.chi2_contingency(torch.bincount(cells).view(shape, shape)).pvalue > LEVEL
    assert stats.kstest((j - i) % particles / particles, "uniform").pvalue > LEVEL


@pytest.mark.parametrize("beta", [0.0, 1.0])
@pytest.mark.parametrize("layout", ["halves", "alternating"])
def test_ordered_input_relaxes_as_shuffled_input_does(layout, beta):
    """At a size where tiles are in use: no bias, and at most 1.5 times the noise."""
    particles, runs = 70_000, 200
    hot = (
        torch.arange(particles) < particles // 2
        if layout == "halves"
        else torch.arange(particles) % 2 == 0
    )
    v0 = torch.randn(particles, 3) * torch.where(hot, 2.0, 0.1)[:, None]
    order = torch.randperm(particles)

    def energy_of_the_cold_ones(v0, hot):
        kernel, cold = td.PowerLaw(beta, epsilon=5.0**beta), (~hot).float()
        finals = (td.dsmc(v0, kernel, dt=0.1, steps=3) for _ in range(runs))
        return torch.stack([(cold @ v.square()).sum() for v in finals])

    ordered, shuffled = (
        energy_of_the_cold_ones(v0, hot),
        energy_of_the_cold_ones(v0[order], hot[order]),
    )
    assert_same_mean(ordered, shuffled)
    assert ordered.std() < 1.5 * shuffled.std()


def test_sorted_halves_on_the_torch_backend():
    """An isotropic collision shares the pair's energy equally, on average."""
    v0 = torch.randn(64, 2000, 3) * torch.tensor([2.0, 0.1]).repeat_interleave(1000)[:, None]
    v = td.dsmc(v0, td.PowerLaw(beta=0.0), dt=0.2, steps=3, backend="torch")
    gap, start = (
        x[:, :1000].square().mean((1, 2)) - x[:, 1000:].square().mean((1, 2)) for x in (v, v0)
    )
    assert_mean(gap / start, (1 - 0.2 / 2) ** 3)


def test_seeds():
    v0 = torch.randn(500, 3).expand(2, 500, 3)

    def run(**options):
        return td.dsmc(v0, td.PowerLaw(), dt=0.1, steps=3, **options)

    state = torch.get_rng_state()
    assert torch.equal(run(seed=7), run(seed=7))
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(run(seed=7)[0], run(seed=7)[1])
    assert not torch.equal(run(seed=7)[1], run(seed=8)[0])
    assert not torch.equal(run(seed=-1), run(seed=2**63))
    first, second = run(), run()
    torch.set_rng_state(state)
    assert torch.equal(run(), first)
    assert not torch.equal(first, second)
