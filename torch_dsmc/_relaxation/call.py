"""Check a call, and turn it into the inputs of the autograd Function."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._kernels.base import Kernel
from .._support import checks
from .._support.checks import NON_NEGATIVE, POSITIVE, Number
from .._support.eager import eager
from .._support.physical import on_host
from .._support.random import draw_seed
from .backends import choose_backend
from .function import Relaxation
from .problem import Settings

# Particle indices are 32-bit, with a bit to spare for the shuffle's arithmetic.
MAX_PARTICLES = 2**30

_terms: ContextVar[tuple[bool, bool | None]] = ContextVar("adjoint_terms", default=(True, None))


@contextmanager
def adjoint_terms(*, score: bool = True, b_tilde: bool | None = None) -> Iterator[None]:
    """Leave terms out of the adjoint of the runs started inside, to study what they do.

    The gradient is then wrong on purpose. Without the score it is what plain autograd gives.

    Args:
        score: Whether to include the score terms.
        b_tilde: Whether to include the paper's B~. By default, where scattering is anisotropic.
    """
    token = _terms.set((score, b_tilde))
    try:
        yield
    finally:
        _terms.reset(token)


@eager
def solve(
    v0: Tensor, kernel: Kernel, estimator: str, **options: Any
) -> tuple[Tensor, Tensor | None]:
    checks.velocities("v0", v0)
    check_kernel(kernel)
    batch, particles = v0.shape[:-2], v0.shape[-2]
    members = math.prod(batch)
    if not 0 < members * particles <= MAX_PARTICLES:
        raise ValueError(
            f"v0 of shape {tuple(v0.shape)} holds {members * particles} particles, and one call "
            f"takes 1 to {MAX_PARTICLES}. Average several calls, or use several ranks."
        )
    plain = plain_options(options)
    requested: tuple[int, ...] = (plain["steps"],)
    if options["save_at"] is not None:
        requested = step_numbers(options["save_at"], plain["steps"])
    save_at = tuple(sorted(set(requested)))
    labels = _labels(options["species"], kernel._species_count, v0)
    coefficients, dt = _coefficients(kernel, options["density"], options["dt"], batch)
    make_law, law_tensors = kernel._law(v0)
    settings = Settings(
        shape=v0.shape,
        save_at=save_at,
        species_count=kernel._species_count,
        backend=choose_backend(options["backend"], v0, kernel, estimator),
        estimator=estimator,
        make_law=make_law,
        keep_record=any(map(checks.needs_gradient, (v0, coefficients, *law_tensors))),
        with_score=_terms.get()[0],
        with_b_tilde=_terms.get()[1],
        **plain,
    )
    states, weights, _ = Relaxation.apply(
        settings,
        v0.reshape(members, particles, 3),
        coefficients,
        dt,
        _seed(options["seed"]),
        labels,
        *law_tensors,
    )
    if requested != save_at:
        slots = [save_at.index(step) for step in requested]
        states, weights = states[slots], None if weights is None else weights[slots]
    shape = v0.shape if options["save_at"] is None else (len(requested), *v0.shape)
    return states.view(shape), weights


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a PowerLaw, VSS, Mixture, SeparableKernel or CustomKernel, got "
            f"{kernel!r}. Wrap a function as CustomKernel(q, bound)."
        )


def plain_options(options: dict[str, Any]) -> dict[str, Any]:
    """Check the options that need no v0, and return those that `Settings` takes as they are."""
    checks.one_of("backend", options["backend"], ("auto", "fused", "torch"))
    if options["seed"] is not None:
        checks.whole_number("seed", options["seed"])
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
    on_step = options["on_step"]
    observers = () if on_step is None else on_step if isinstance(on_step, Sequence) else (on_step,)
    if not all(map(callable, observers)):
        raise TypeError(f"on_step must be a function or a list of functions, got {on_step!r}.")
    return {
        "steps": checks.whole_number("steps", options["steps"], least=0),
        "max_relative_speed": None if top_speed is None else float(top_speed),
        "basis": checks.one_of("basis", options["basis"], ("auto", "quartic", "refined")),
        "checkpoint_every": (
            None if every is None else checks.whole_number("checkpoint_every", every, least=1)
        ),
        "on_step": tuple(observers),
    }


def step_numbers(save_at: Any, steps: int) -> tuple[int, ...]:
    if not isinstance(save_at, Iterable) or getattr(save_at, "ndim", 1) == 0:
        raise TypeError(
            f"save_at must be a list of step numbers, got {save_at!r}. Use [{save_at}]."
        )
    numbers = tuple(checks.whole_number("Each entry of save_at", step) for step in save_at)
    if not numbers or not all(0 <= step <= steps for step in numbers):
        raise ValueError(
            f"save_at must list one or more step numbers from 0 to steps={steps}, got "
            f"{[step for step in numbers if not 0 <= step <= steps][:5]}."
        )
    return numbers


def _seed(seed: int | None) -> Tensor:
    if seed is None:
        return draw_seed()
    return torch.tensor((int(seed) + 2**63) % 2**64 - 2**63, device="cpu")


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


def _labels(species: Any, count: int, v0: Tensor) -> Tensor | None:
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


def _coefficients(
    kernel: Kernel, density: Number, dt: Number, batch: torch.Size
) -> tuple[Tensor, Tensor]:
    """The coefficients (B, C, 4), with density·dt in the rate, and dt (B,)."""
    exposure = [("density", density, NON_NEGATIVE), ("dt", dt, NON_NEGATIVE)]
    for name, value, allowed in (*exposure, *kernel._numbers("kernel")):
        allowed.check(name, value)
        if isinstance(value, Tensor) and not checks.broadcasts_to(value.shape, batch or (1,)):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to v0's batch "
                f"shape {tuple(batch)}. Give one value for each member, or expand v0."
            )
    for name, value, _ in exposure:
        tracked = isinstance(value, Tensor) and checks.needs_gradient(value)
        if tracked and (checks.values_of(value) == 0).any():  # type: ignore[arg-type]
            raise ValueError(
                f"{name} is 0 and needs a gradient, which a run without collisions cannot "
                "estimate. Start from a positive value."
            )
    time_step = on_host(dt)
    log_rate, *others = kernel._coefficients()
    log_rate = log_rate + (on_host(density).log() + time_step.log())[..., None]
    shape = (*(batch or (1,)), log_rate.shape[-1])
    table = torch.stack([column.expand(shape) for column in (log_rate, *others)], -1)
    return table.view(-1, shape[-1], 4), time_step.detach().expand(shape[:-1]).reshape(-1)
