"""Check the numbers of a call, and combine them into each channel's coefficients."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.base import Kernel
from .._support import checks
from .._support.checks import NON_NEGATIVE, POSITIVE
from .._support.physical import on_host


def coefficients_of(
    kernel: Kernel, options: dict[str, Any], batch: torch.Size
) -> tuple[Tensor, Tensor]:
    """`Inputs.coefficients`, with density·dt in the rate, and dt (B,)."""
    density, dt, has_times = options["density"], options["dt"], options["times"] is not None
    exposure = [
        ("density", density, NON_NEGATIVE),
        ("dt", dt, POSITIVE if has_times else NON_NEGATIVE),
    ]
    for name, value, allowed in (*exposure, *kernel._numbers("kernel")):
        allowed.check(name, value)
        if isinstance(value, Tensor) and not checks.broadcasts_to(value.shape, batch or (1,)):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to v0's batch "
                f"shape {tuple(batch)}. Give one value for each member, or expand v0."
            )
    for name, value, _ in exposure:
        tracked = isinstance(value, Tensor) and checks.needs_gradient(value)
        if tracked and (checks.values_of(value) == 0).any():
            raise ValueError(
                f"{name} is 0 and needs a gradient, which a run without collisions cannot "
                "estimate. Start from a positive value."
            )
    time_step = on_host(dt)
    if has_times:  # dt only bounds the steps, so its gradient is 0.
        time_step = time_step.detach() + 0 * time_step
    log_rate, *others = kernel._coefficients()
    log_rate = log_rate + (on_host(density).log() + time_step.log())[..., None]
    shape = (*(batch or (1,)), log_rate.shape[-1])
    columns = (log_rate, *others, kernel._least_speed())
    table = torch.stack([column.expand(shape) for column in columns], -1)
    return table.view(-1, shape[-1], 5), time_step.detach().expand(shape[:-1]).reshape(-1)
