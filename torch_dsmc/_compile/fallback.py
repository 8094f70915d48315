"""Choose between an engine's backends, and fall back when Numba fails. This needs no Numba."""

import importlib
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from . import threads  # noqa: F401  (it must see every fork)

R = TypeVar("R")

# Why a fused package cannot be used in this process, by its name; and what has been said.
_failures: dict[str, str] = {}
_reported: set[str] = set()


class CompileError(RuntimeError):
    """Numba could not compile a function. That function has not run."""


class SlowBackendWarning(RuntimeWarning, UserWarning):
    """Numba does not work, so `backend="auto"` is the torch backend."""


@dataclass(frozen=True)
class Backends:
    """The backends that a call may use."""

    requested: str  # "auto", "fused" or "torch"
    fused_package: str  # by its full name; imported when it is first needed
    plain: Any  # the torch backend

    def preferred(self) -> Any:
        if self.requested == "torch":
            return self.plain
        if self.fused_package not in _failures:
            try:
                return import_fused(self.fused_package)
            except ImportError as error:
                _failures[self.fused_package] = str(error)
                return self._fall_back()  # In here, an error shows its cause.
        return self._fall_back()

    def run(self, task: Callable[[Any], R]) -> R:
        """`task(backend)`, which starts over on the torch backend if Numba cannot compile."""
        try:
            return task(self.preferred())
        except CompileError as error:
            _failures[self.fused_package] = str(error)
            plain = self._fall_back()
        return task(plain)

    def _fall_back(self) -> Any:
        reason = _failures[self.fused_package]
        if self.requested == "fused":
            raise _impossible(reason)
        if reason not in _reported:
            _reported.add(reason)
            warnings.warn(
                f"{reason}, so torch_dsmc uses its slower torch backend. It is fast with a working "
                "Numba; backend='torch' silences this warning.",
                SlowBackendWarning,
                stacklevel=2,
            )
        return self.plain


def choose_backends(
    requested: str, fused_package: str, plain: Any, obstacle: str | None = None
) -> Backends:
    """`obstacle` is the engine's own reason, if any, why this call cannot run fused."""
    if obstacle is not None and requested == "fused":
        raise _impossible(obstacle)
    return Backends(requested if obstacle is None else "torch", fused_package, plain)


def refuse_tracing(name: str) -> None:
    """Call this before reading any shape: under `torch.jit.trace`, sizes are tensors."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"{name} cannot be traced by torch.jit.trace or exported with it: a trace would replay "
            "the random collisions of one run. Call it eagerly, or use torch.compile."
        )


def summary(error: Exception) -> str:
    """An error in one line. Numba's can fill pages."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def import_fused(package: str) -> Any:
    if hasattr(loaded := sys.modules.get(package), "__all__"):  # Its last line has run.
        return loaded
    try:
        numba = importlib.import_module("numba")
    except Exception as error:  # A mismatched llvmlite raises OSError, not ImportError.
        raise ImportError(f"Numba cannot be imported ({error})") from error
    try:
        if not numba.config.DISABLE_JIT:
            return importlib.import_module(package)
    except Exception as error:  # The tracer and the cache use parts of Numba that may move.
        version = getattr(numba, "__version__", "")
        raise ImportError(f"Numba {version} cannot load {package} ({summary(error)})") from error
    raise ImportError("Numba is switched off by NUMBA_DISABLE_JIT")


def _impossible(reason: str) -> ValueError:
    return ValueError(f"backend='fused' is not possible: {reason}. Use backend='auto'.")
