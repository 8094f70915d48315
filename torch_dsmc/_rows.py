"""Per-axis sums and arithmetic on (..., N, 3) tensors.

Torch's CPU kernels vectorise along the last dimension, and 3 is too short: these operations run
several times faster on the same memory seen as wide rows.
"""

from collections.abc import Callable

from torch import Tensor

_WIDEST = 512


def _particles_per_row(v: Tensor) -> int:
    count = v.shape[-2]
    if count < 64 or v.device.type != "cpu":
        return 1
    return next(width for width in range(min(_WIDEST, count // 4), 0, -1) if count % width == 0)


def sum_over_particles(v: Tensor) -> Tensor:
    width = _particles_per_row(v)
    return v.reshape(*v.shape[:-2], -1, 3 * width).sum(-2).unflatten(-1, (width, 3)).sum(-2)


def per_axis(operation: Callable[[Tensor, Tensor], Tensor], v: Tensor, values: Tensor) -> Tensor:
    """`operation(v, values[..., None, :])`, for values (..., 3) that broadcast to v's batch."""
    width = _particles_per_row(v)
    return operation(
        v.reshape(*v.shape[:-2], -1, 3 * width), values[..., None, :].tile(width)
    ).view(v.shape)
