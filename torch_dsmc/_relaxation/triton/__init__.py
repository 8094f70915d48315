"""The backend of Triton kernels, for CUDA tensors. This file can be imported without Triton.

A device gets the kernels only once they have matched the torch backend on it.
"""

import importlib
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from ..._compile.fallback import SlowBackendWarning, summary

OLDEST_TRITON = (3, 6)

_lock = threading.Lock()
_has_passed: dict[tuple[torch.device, torch.dtype], bool] = {}
_reported: set[str] = set()
_trial_thread = threading.local()


def is_default_for(v0: Tensor) -> bool:
    """Not on AMD's GPUs, whose wider warps would make two threads share a pair."""
    return v0.is_cuda and torch.version.hip is None


def check_device(v0: Tensor) -> None:
    """The interpreter runs on the CPU too, but is far too slow for anything but tests."""
    if not (is_default_for(v0) or (v0.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")):
        raise ValueError(
            f"backend='triton' is not possible: v0 is on {v0.device}, and it runs on "
            "NVIDIA's GPUs. Use backend='auto'."
        )


def backend_for(v0: Tensor) -> Any:
    """None, after one warning, if the kernels do not work on this device in this precision."""
    key = v0.device, v0.dtype
    if not getattr(_trial_thread, "is_this", False):
        with _lock:
            if key not in _has_passed:
                _has_passed[key] = _passes(*key)
        if not _has_passed[key]:
            return None
    return importlib.import_module(".backend", __name__)


def _passes(device: torch.device, dtype: torch.dtype) -> bool:
    # A new thread is outside the caller's no_grad, autocast, transforms and checkpoints.
    with ThreadPoolExecutor(1) as thread:
        reason = thread.submit(_obstacle, device, dtype).result()
    if reason is not None and reason not in _reported:
        _reported.add(reason)
        warnings.warn(
            f"{reason}, so torch_dsmc uses its slower torch backend on {device}. "
            "backend='torch' silences this warning.",
            SlowBackendWarning,
            stacklevel=2,
        )
    return reason is None


def _obstacle(device: torch.device, dtype: torch.dtype) -> str | None:
    _trial_thread.is_this = True
    try:
        version = importlib.import_module("triton").__version__
    except Exception as error:
        return f"Triton cannot be imported ({summary(error)})"
    if tuple(map(int, version.split(".")[:2])) < OLDEST_TRITON:
        return f"Triton {version} is older than {'.'.join(map(str, OLDEST_TRITON))}"
    try:
        agrees = importlib.import_module(".trial", __name__).agrees_with_torch(device, dtype)
    except torch.OutOfMemoryError:  # That says nothing about the kernels.
        raise
    except Exception as error:  # Such as for want of a C compiler, which Triton's launcher needs.
        return f"Triton {version} cannot run the kernels ({summary(error)})"
    return None if agrees else f"The kernels of Triton {version} gave a wrong result in a trial"
