"""Check the options of a call."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.base import Kernel
from .._kernels.interaction import Interaction
from .._support import checks
from .._support.checks import NON_NEGATIVE, POSITIVE
from .._support.options import observers_of
from .._support.physical import as_array, on_host


def check_kernel(kernel: Any) -> None:
    if isinstance(kernel, Interaction):
        return
    if isinstance(kernel, type) and issubclass(kernel, Kernel | Interaction):
        raise TypeError(f"kernel is the class {kernel.__name__}. Make one: {kernel.__name__}(...).")
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a kernel such as PowerLaw, VSS, Mixture or TabulatedKernel, got "
            f"{kernel!r}. Wrap a function as CustomKernel(q, bound), or subclass Interaction."
        )
    if any(mode is not None for modes in kernel._modes() for mode in modes):
        raise ValueError(
            "kernel has molecules that rotate or vibrate, and dsmc simulates only translation. "
            "Use Flow(kernel, Grid(), dt=...) for a uniform gas of molecules."
        )


def plain_options(options: dict[str, Any]) -> dict[str, Any]:
    """Check the options that need no v0, and return those that `Settings` takes as they are."""
    checks.one_of("backend", options["backend"], ("auto", "fused", "triton", "torch"))
    if options["seed"] is not None and not isinstance(options["seed"], torch.Generator):
        checks.whole_number("seed", options["seed"])
    if options["between_steps"] is not None and not callable(options["between_steps"]):
        raise TypeError(
            f"between_steps must be a function or a module, got {options['between_steps']!r:.80}. "
            "It is called as between_steps(v, t), and returns the new v."
        )
    top_speed, every = options["max_relative_speed"], options["checkpoint_every"]
    if top_speed is not None:
        POSITIVE.check("max_relative_speed", top_speed)
        if isinstance(top_speed, Tensor):  # The expected step does not depend on it.
            if top_speed.numel() != 1:
                raise ValueError(
                    f"max_relative_speed must be one number, got shape {tuple(top_speed.shape)}. "
                    "With None, each batch member gets its own bound."
                )
            top_speed = top_speed.detach()
    return {
        "max_relative_speed": None if top_speed is None else float(top_speed),
        "basis": checks.one_of("basis", options["basis"], ("auto", "quartic", "refined")),
        "checkpoint_every": (
            None if every is None else checks.whole_number("checkpoint_every", every, least=1)
        ),
        "on_step": observers_of(options["on_step"]),
    }


def output_times(options: dict[str, Any]) -> Tensor:
    """`times` in float64 on the host, of shape (), (T,) or (..., T)."""
    for name in ("steps", "save_at"):
        if options.get(name) is not None:
            raise ValueError(
                f"times and {name} are both given. Leave {name} out: times sets how far the run "
                "goes, and what it returns."
            )
    given = options["times"]
    try:
        times = as_array("times", given)
    except TypeError:
        raise TypeError(
            f"times must be a tensor or a list of numbers, got {given!r:.80}."
        ) from None
    if times.numel() == 0:
        raise ValueError(f"times must list one or more times, got shape {tuple(times.shape)}.")
    NON_NEGATIVE.check("times", times)
    return on_host(times)


def as_labels(species: Any) -> Tensor | None:
    if species is None:
        return None
    try:
        labels = species if isinstance(species, Tensor) else torch.tensor(species, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        labels = None
    if labels is None or labels.is_floating_point() or labels.is_complex():
        found = type(species).__name__ if labels is None else labels.dtype
        raise TypeError(
            f"species must hold integers, got {found}. Give each particle its index in the mixture."
        )
    return labels


def labels_of(species: Any, count: int, v0: Tensor) -> Tensor | None:
    """The labels as int64 of shape (B, N), or None if there is one species."""
    labels = as_labels(species)
    if labels is None:
        if count > 1:
            raise ValueError(
                f"species is None, but the kernel has {count} species. Pass each particle's "
                "index in the mixture, as an integer tensor of shape (N,)."
            )
        return None
    if (
        not checks.broadcasts_to(labels.shape, v0.shape[:-1])
        or labels.shape[-1:] != v0.shape[-2:-1]
    ):
        raise ValueError(
            f"species must have one label for each particle, shape ({v0.shape[-2]},) or "
            f"{tuple(v0.shape[:-1])}, got {tuple(labels.shape)}."
        )
    labels = labels.to(v0.device, torch.int64)
    for label in map(int, checks.values_of(labels).aminmax()):
        if not 0 <= label < count:
            raise ValueError(
                f"species holds the label {label}, but the kernel has {count} species. "
                f"Use labels from 0 to {count - 1}."
            )
    return labels.expand(v0.shape[:-1]).reshape(-1, v0.shape[-2]) if count > 1 else None
