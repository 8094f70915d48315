"""How kernels are started, and how their arrays get to the device."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._support.tensors import upload

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])

# Pairs that one program takes: one for each thread of its four warps.
BLOCK = tl.constexpr(128)

_ALIGNMENT = 16


class Kernel:
    """Compiled once for each precision, whatever its arguments' values and addresses.

    So the check on first use runs the very code that every later call does.
    """

    def __init__(self, function: Callable[..., None], warps: int) -> None:
        names = list(inspect.signature(function).parameters)
        self.function = triton.jit(
            function, do_not_specialize=names, do_not_specialize_on_alignment=names
        )
        # Without fused multiply-adds, a GPU rounds as the interpreter does.
        self.options = {"num_warps": warps, "enable_fp_fusion": False}
        self._binaries: dict[tuple[Any, ...], Any] = {}

    def __call__(self, programs: int, *arguments: Any) -> None:
        """On the current stream of the current device: see `on_device_of`."""
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        key = (tensors[0].device, *(tensor.dtype for tensor in tensors))
        # Triton's own search for the binary takes 20 to 40 µs in each launch.
        if (binary := self._binaries.get(key)) is not None:
            binary[(programs, 1, 1)](*arguments)
            return
        with np.errstate(all="ignore"):  # The interpreter computes unused values with NumPy.
            self._binaries[key] = self.function[(programs,)](*arguments, **self.options)


def kernel(warps: int = 4) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, warps)


def on_device_of(tensor: Tensor) -> Any:
    """Triton launches on the current device, wherever the tensors are."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()


def to_device(arrays: Arrays, like: Tensor) -> Arrays:
    """A named tuple of host arrays, in one transfer. They keep their dtypes, and become flat."""
    parts = [np.ascontiguousarray(array).reshape(-1) for array in arrays]
    # An empty tensor has no address, so each gets some room.
    sizes = [(part.nbytes // _ALIGNMENT + 1) * _ALIGNMENT for part in parts]
    packed, begin = np.zeros(sum(sizes), np.uint8), 0
    for part, size in zip(parts, sizes, strict=True):
        packed[begin : begin + part.nbytes] = part.view(np.uint8)
        begin += size
    pieces = upload(packed, like, torch.uint8).split(sizes)
    kinds = (getattr(torch, part.dtype.name) for part in parts)
    return type(arrays)(*(piece.view(kind) for piece, kind in zip(pieces, kinds, strict=True)))


def in_precision(values: Any, like: Tensor) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(values, f"f{like.element_size()}")


class Blocks(NamedTuple):
    """A flat list of pairs, cut so that each block lies in one group: one channel of one member."""

    group: Any  # member·C + channel
    number: Any  # of the block's first pair in its group
    first: Any  # of that pair in the list
    size: Any


def blocks_of(counts: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """For so many pairs in each round and group, (rounds, B, C). Also each round's first block."""
    pairs = counts.ravel()
    blocks = -(-pairs // BLOCK.value)
    owner = np.repeat(np.arange(len(pairs), dtype=np.int64), blocks)
    number = BLOCK.value * (np.arange(len(owner)) - (blocks.cumsum() - blocks)[owner])
    found = Blocks(
        group=owner % counts[0].size,
        number=number,
        first=(pairs.cumsum() - pairs)[owner] + number,
        size=np.minimum(pairs[owner] - number, BLOCK.value),
    )
    return found, np.r_[0, blocks.reshape(len(counts), -1).sum(1).cumsum()]


@triton.jit
def get(rows, index, mask):
    """Rows of an (n, 3) array, as a vector of blocks."""
    first = rows + 3 * index.to(tl.int64)
    return tl.load(first, mask, 0.0), tl.load(first + 1, mask, 0.0), tl.load(first + 2, mask, 0.0)


@triton.jit
def put(rows, index, vector, mask):
    first = rows + 3 * index.to(tl.int64)
    for axis in tl.static_range(3):
        tl.store(first + axis, vector[axis], mask)


@triton.jit
def vector_at(first):
    return tl.load(first), tl.load(first + 1), tl.load(first + 2)
