"""Counter-based random numbers: every draw is a function of the seed and of what it is for.

The generator is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), whose n-th output is a hash of
key + n·GOLDEN. Keys form a tree: seed -> batch member -> round -> purpose.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from . import checks
from .functions import is_recomputing

Seed = int | torch.Generator | None

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIX = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
SHIFTS = (np.uint64(30), np.uint64(27), np.uint64(31))

# What a round's key is used for; the species or channel number is added as `index`.
SHUFFLE, ACCEPT, ANGLES, SAMPLE, DITHER, THINNING = range(6)

# A round's clock is its step times this, plus its number within the step.
ROUNDS_PER_STEP = 2**24

# The multipliers of the 32-bit hash in the pairing's Feistel rounds (MurmurHash3's finaliser).
FEISTEL_MIX = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))

# Times a stratum's number, it changes a Feistel key in the bits that row and column leave free.
STRATUM_KEY = np.uint32(0x09E30000)


_global_generators = threading.RLock()


def word(key: Any, counter: Any) -> Any:
    """Output number `counter` of SplitMix64. For uint64 arrays, or scalars under Numba."""
    z = key + np.uint64(counter) * GOLDEN + GOLDEN
    z = (z ^ (z >> SHIFTS[0])) * MIX[0]
    z = (z ^ (z >> SHIFTS[1])) * MIX[1]
    return z ^ (z >> SHIFTS[2])


def stream(member_key: Any, clock: Any, purpose: Any, index: Any) -> Any:
    """The key of one purpose in one round."""
    return word(word(member_key, clock), 8 * index + purpose)


def member_keys(seed: int, members: int) -> np.ndarray:
    root = word(np.array([seed % 2**64], np.uint64), np.array([0]))
    return word(root, np.arange(members))


def streams(keys: np.ndarray, clock: int | np.ndarray, purpose: int, count: int) -> np.ndarray:
    """`stream` for every member and each of `count` indices, shape (*clock's, members, count)."""
    return stream(
        keys[:, None], np.asarray(clock, np.int64)[..., None, None], purpose, np.arange(count)
    )


def words(key: Tensor | int, counter: Tensor | int) -> Tensor:
    """`word` for int64 tensors, whose right shift needs a mask to be a logical one."""
    offset = (counter + 1) * int(GOLDEN.view(np.int64))
    z: Any = key + ((offset + 2**63) % 2**64 - 2**63 if isinstance(offset, int) else offset)
    for shift, multiplier in zip(SHIFTS, (*MIX, None), strict=True):
        z ^= (z >> int(shift)).bitwise_and_(2 ** (64 - int(shift)) - 1)
        if multiplier is not None:
            z *= int(multiplier.view(np.int64))
    return z


def draw_seed() -> Tensor:
    """A seed from torch's global generator, different on each rank of a distributed job."""
    seed = torch.randint(2**62, (), device="cpu")
    return seed + (rank() << 40) if rank() else seed


def seed_of(seed: int | torch.Generator | None) -> Tensor:
    """A call's seed, as int64 on the host. A generator advances."""
    if seed is None:
        return draw_seed()
    if not isinstance(seed, torch.Generator):
        return torch.tensor((int(seed) + 2**63) % 2**64 - 2**63, device="cpu")
    if is_recomputing() and seed is not torch.default_generator:
        raise RuntimeError(
            "seed is a torch.Generator, which torch.utils.checkpoint does not rewind, so the "
            "recomputed run would differ. Pass an integer seed, or None."
        )
    return torch.randint(2**62, (), generator=seed, device=seed.device).cpu()


def generator_for(seed: Seed, device: torch.device) -> torch.Generator | None:
    """A sampler's generator. None stands for the global one, where that is safe to use."""
    if isinstance(seed, torch.Generator):
        seed = int(seed_of(seed))
    elif seed is not None:
        seed = checks.whole_number("seed", seed)
    elif dist.is_available() and dist.is_initialized():
        # The CPU generator reads only the low 32 bits of a seed.
        seed = int(draw_seed()) + 0x9E3779B9 * rank()
    elif device.type in ("cpu", "meta"):
        return None
    else:
        # `checkpoint` rewinds a device's generator only if one of its arguments is on that device.
        drawn = draw_seed()
        if checks.values_of(drawn).ndim:  # vmap wants other numbers in each slice.
            return None
        seed = int(drawn)
    return torch.Generator(device).manual_seed(seed % 2**64)


@contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the host and of a device, and put them back afterwards."""
    if seed is None:
        yield
        return
    devices = [] if device.type == "cpu" else [device]
    with _global_generators, torch.random.fork_rng(devices, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for one in devices:
            state = torch.Generator(one).manual_seed(seed ^ 1).get_state()
            torch.get_device_module(one.type).set_rng_state(state, one)
        yield


def generator_state(device: torch.device) -> Tensor:
    """Of the global generator that draws for tensors on this device."""
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device.type).get_rng_state(device)


def rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
