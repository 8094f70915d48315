"""Memory for particle states.

Fresh pages cost about as much as the copy that fills them, so the states of one call are kept for
the next, up to a limit. They come from NumPy, which asks for huge pages: those make random
access much cheaper.
"""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

_KEPT_BYTES = range(2**20, 2**25 + 1)

# A call holds three states at most times, and a chain of calls one for each.
_SPARE_BYTES = 2**28
_spare: deque[np.ndarray] = deque()


def _keep(memory: np.ndarray) -> None:
    """All spare states have one size, that of the latest."""
    with suppress(IndexError):  # Another thread may have taken the last.
        if len(_spare[-1]) != len(memory):
            _spare.clear()
    if (len(_spare) + 1) * len(memory) <= _SPARE_BYTES:
        _spare.append(memory)


def empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    size, kind = math.prod(shape) * like.element_size(), f"f{like.element_size()}"
    if size not in _KEPT_BYTES:
        return torch.from_numpy(np.empty(shape, kind))
    memory = None
    with suppress(IndexError):  # `pop` is atomic, so no two threads get the same memory.
        memory = _spare.pop()
    if memory is None or len(memory) != size:
        memory = np.empty(size, np.uint8)
    array = memory.view(kind).reshape(shape)
    # The tensor's storage holds `array`, and every view of the tensor holds the storage.
    weakref.finalize(array, _keep, memory).atexit = False
    return torch.from_numpy(array)
