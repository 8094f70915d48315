"""Normal random numbers on all threads. `torch.randn` on one takes as long as a short run does."""

import numpy as np
import torch
from torch import Tensor

from .._compile.intrinsics import BLOCK, fetch_add
from .._compile.jit import entry, scratch
from .._compile.tickets import TICKETS, share
from .._compile.tracing import traced
from .._physics.collision import Scalar
from .._physics.draws import gaussian_pair
from .._support import buffers
from .._support.random import member_keys, word

_PER_TICKET = 2**17
_BLOCK = np.dtype([("numbers", np.float32, 2 * BLOCK)])


def standard_normal(shape: tuple[int, ...], seed: int) -> Tensor:
    """In float32."""
    v = buffers.empty(shape, torch.empty(0, dtype=torch.float32, device="cpu"))
    numbers, key = v.numpy().reshape(-1), member_keys(seed, 1)
    share(len(numbers) // 8, lambda counters: _fill(counters, scratch(_BLOCK), numbers, key))
    return v


@traced
def _box_muller(first: Scalar, second: Scalar) -> tuple[Scalar, Scalar]:
    """From two whole numbers below 2^31."""
    return gaussian_pair((first + 0.5) * 2.0**-31, second * 2.0**-31)


@entry
def _fill(counters: np.ndarray, blocks: np.ndarray, numbers: np.ndarray, key: np.ndarray) -> None:
    block, own_key = blocks[0].numbers, key[0]
    while True:
        ticket = fetch_add(counters, TICKETS, _PER_TICKET)
        if ticket >= len(numbers):
            return
        for first in range(ticket, min(ticket + _PER_TICKET, len(numbers)), 2 * BLOCK):
            for k in range(BLOCK):
                bits = word(own_key, first + k)
                block[k] = np.int32(bits >> np.uint64(33))
                block[BLOCK + k] = np.int32(bits & np.uint64(2**31 - 1))
            for k in range(BLOCK):
                block[k], block[BLOCK + k] = _box_muller(block[k], block[BLOCK + k])
            target = numbers[first:]
            for k in range(min(2 * BLOCK, len(target))):
                target[k] = block[k]
