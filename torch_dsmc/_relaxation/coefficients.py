"""Check the numbers of a call, and combine them into each channel's coefficients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.base import Kernel
from .._kernels.power_law import PowerLaw
from .._kernels.vss import VSS
from .._support import checks
from .._support.checks import NON_NEGATIVE, POSITIVE
from .._support.memory import Recent
from .._support.physical import on_host

# A short call in a loop would spend much of its time here, so results for plain numbers are kept.
_known, _FEW_MEMBERS = Recent(16), 64


def coefficients_of(
    kernel: Kernel, options: dict[str, Any], batch: torch.Size
) -> tuple[Tensor, Tensor]:
    """`Inputs.coefficients`, with density·dt in the rate, and dt (B,)."""
    density, dt, has_times = options["density"], options["dt"], options["times"] is not None
    exposure = [
        ("density", density, NON_NEGATIVE),
        ("dt", dt, POSITIVE if has_times else NON_NEGATIVE),
    ]
    numbers = [*exposure, *kernel._numbers("kernel")]
    key = None
    if type(kernel) in (PowerLaw, VSS) and all(
        type(value) in (float, int) for _, value, _ in numbers
    ):
        key = (type(kernel), batch, has_times, *(value for _, value, _ in numbers))
    if (known := _known.get(key)) is not None:
        return torch.from_numpy(known[0]), torch.from_numpy(known[1])
    for name, value, allowed in numbers:
        allowed.check(name, value)
        checks.check_batch(name, value, batch)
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
    result = table.view(-1, shape[-1], 5), time_step.detach().expand(shape[:-1]).reshape(-1)
    if key is not None and len(result[1]) <= _FEW_MEMBERS:
        _known.put(key, [np.array(tensor.tolist()) for tensor in result])
    return result
