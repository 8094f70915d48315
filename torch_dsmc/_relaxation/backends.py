"""Choose the backend of a call. Numba is imported only when the fused one is first needed."""

import importlib
import warnings
from functools import cache
from typing import cast

from torch import Tensor

from .._compile import threads  # noqa: F401  (it must see every fork)
from .._kernels.base import Kernel
from . import torch as torch_backend
from .problem import Backend


def choose_backend(name: str, v0: Tensor, kernel: Kernel, estimator: str) -> Backend:
    obstacle = None
    if v0.device.type != "cpu":
        obstacle = f"v0 is on {v0.device}, and it runs on the CPU"
    elif not kernel._built_in:
        obstacle = f"it cannot compile a {type(kernel).__name__}"
    elif estimator != "potential":
        obstacle = f"it lacks the estimator {estimator!r}"
    elif name != "torch":
        fused = _import_fused()
        if not isinstance(fused, str):
            return fused
        obstacle = fused
        if name == "auto":
            _warn_once(obstacle)
    if name == "fused":
        raise ValueError(f"backend='fused' is not possible: {obstacle}. Use backend='auto'.")
    return cast(Backend, torch_backend)


@cache
def _import_fused() -> Backend | str:
    try:
        importlib.import_module("numba")
    except Exception as error:  # A mismatched llvmlite raises OSError, not ImportError.
        return f"Numba cannot be imported ({error})"
    return cast(Backend, importlib.import_module(".fused", __package__))


@cache
def _warn_once(obstacle: str) -> None:
    warnings.warn(
        f"{obstacle}, so torch_dsmc uses its slower torch backend. Install numba, or pass "
        "backend='torch'.",
        stacklevel=2,
    )
