"""The random numbers and the trainable numbers that the samplers are built from."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._compile.fallback import CompileError, import_fused
from .._support import memory
from .._support.random import Seed, draw_seed, generator_for
from .._support.tensors import full_precision, long_product, tensors_in

_COMPILED_FROM = 2**18  # particles


def require_memory(shape: tuple[int, ...], like: Tensor, copies: float) -> None:
    """Refuse a sample (..., n) unless so many copies of its velocities fit."""
    particles = math.prod(shape)
    memory.require(
        copies * particles * 3 * like.element_size(),
        like.device,
        f"A sample of {particles} particles",
        "Use a smaller n, or a smaller batch.",
    )


def standard_normal(
    shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Particles (..., n, 3)."""
    return torch.randn((*shape, 3), dtype=like.dtype, device=like.device, generator=generator)


def normal_particles(shape: tuple[int, ...], like: Tensor, seed: Seed) -> Tensor:
    """`standard_normal`; a large sample without a seed of its own comes from compiled code."""
    is_plain = like.is_cpu and not torch._C._are_functorch_transforms_active()
    is_large = math.prod(shape) >= _COMPILED_FROM and like.dtype == torch.float32
    if seed is None and is_plain and is_large and (compiled := _compiled_normal()):
        return compiled((*shape, 3), int(draw_seed()))
    return standard_normal(shape, like, generator_for(seed, like.device))


@cache
def _compiled_normal() -> Callable[[tuple[int, ...], int], Tensor] | None:
    with suppress(ImportError, CompileError):  # The solver reports what is wrong with Numba.
        function = import_fused(f"{__package__}.fused_noise").standard_normal
        function((1, 3), 0)
        return function
    return None


def whiten(noise: Tensor) -> Tensor:
    """With a mean of exactly 0 and a covariance of I."""
    if noise.shape[-2] < 4:
        raise ValueError(
            f"moment_matching needs at least 4 particles to match a covariance, got "
            f"{noise.shape[-2]}. Use more, or moment_matching=False."
        )
    with torch.autocast(noise.device.type, enabled=False), full_precision():
        noise = noise - noise.mean(-2, keepdim=True)
        covariance = long_product(noise.mT, noise.mT) / noise.shape[-2]
        return noise @ torch.linalg.cholesky(covariance).inverse().mT


def device_of(*values: Any) -> torch.device | None:
    """That of the tensors among the values, also in lists; the host only if all are there."""
    devices = [tensor.device for tensor in tensors_in(values)]
    return max(devices, key=lambda device: device.type != "cpu", default=None)


def as_numbers(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A float tensor from a tensor, a number or nested lists. A tracked one is not moved."""
    try:
        if isinstance(value, list | tuple) and tensors_in(value):
            device = device or device_of(value)
            tensors = [as_numbers(name, x, device).to(device) for x in value]
            return torch.stack(tensors)  # as_tensor would cut them from their graphs.
        tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, a list or a tensor, got {value!r}.") from None
    tensor = tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())
    return tensor if device is None or is_tracked(tensor) else tensor.to(device)


def is_tracked(value: Tensor) -> bool:
    """Whether the caller's own tensor, rather than a new parameter, must get the gradient."""
    if isinstance(value, torch.nn.Parameter) or value.requires_grad:
        return True
    return torch.func.debug_unwrap(value) is not value
