"""Check a call, and turn it into the inputs of the autograd Function."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compile.fallback import Backends, choose_backends, refuse_tracing
from .._kernels.base import Kernel
from .._kernels.power_law import PowerLaw
from .._physics.packing import flat_values
from .._support import checks
from .._support.eager import eager
from .._support.options import step_numbers
from .._support.random import seed_of
from . import coulomb
from . import torch as torch_backend
from .adjoint.walk import RejectionWalk
from .coefficients import coefficients_of
from .function import Relaxation
from .options import check_kernel, labels_of, output_times, plain_options
from .problem import Scheme, Settings
from .run.stepper import RejectionStepper
from .run.timeline import Timeline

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
    refuse_tracing("dsmc")
    checks.velocities("v0", v0)
    check_kernel(kernel)
    batch, particles = v0.shape[:-2], v0.shape[-2]
    members = math.prod(batch)
    if not 0 < members * particles <= MAX_PARTICLES:
        raise ValueError(
            f"v0 of shape {tuple(v0.shape)} holds {members * particles} particles, and one call "
            f"takes 1 to {MAX_PARTICLES}. Average several calls, or use several ranks."
        )
    plain, outputs = plain_options(options), _outputs(options, batch)
    labels = labels_of(options["species"], kernel._species_count, v0)
    coefficients, dt = coefficients_of(kernel, options, batch)
    make_law, law_tensors = kernel._law(v0)
    if tables := kernel._tables():
        law_tensors = flat_values(tables, coefficients.shape[1])
    inputs = (v0, coefficients, outputs.times, *law_tensors)
    seed = options["seed"]
    backends = _backends(options["backend"], v0, kernel, estimator)
    settings = Settings(
        shape=v0.shape,
        timeline=outputs.timeline,
        species_count=kernel._species_count,
        species_names=getattr(kernel, "names", ()),
        tables=tables,
        scheme=_scheme(kernel, estimator, options),
        backends=backends,
        backend=backends.preferred(),
        estimator=estimator,
        make_law=make_law,
        keep_record=any(checks.needs_gradient(x) for x in inputs if x is not None),
        with_score=_terms.get()[0],
        with_b_tilde=_terms.get()[1],
        seed_is_fixed=not isinstance(seed, torch.Generator | None),
        **plain,
    )
    states, weights, _ = Relaxation.apply(
        settings,
        v0,
        coefficients,
        outputs.times,
        dt,
        int(seed) if settings.seed_is_fixed else seed_of(seed),
        labels,
        *law_tensors,
    )
    _warn_if_density_is_missing(kernel, options, v0, states)
    if outputs.slots is not None:
        order = outputs.slots.to(v0.device), torch.arange(members, device=v0.device)
        states = states.unflatten(1, (members, particles))[order]
        weights = None if weights is None else weights.unflatten(1, (members, particles))[order]
    return states.view(*outputs.shape, *v0.shape), weights


def _scheme(kernel: Kernel, estimator: str, options: dict[str, Any]) -> Scheme:
    if not getattr(kernel, "_small_angle", False):
        return Scheme(RejectionStepper, RejectionWalk)
    coulomb.check_options(estimator, options)
    return Scheme(coulomb.TurnStepper, coulomb.TurnWalk)


def _backends(name: str, v0: Tensor, kernel: Kernel, estimator: str) -> Backends:
    obstacle = None
    if v0.device.type != "cpu":
        obstacle = f"v0 is on {v0.device}, and it runs on the CPU"
    elif not kernel._built_in:
        obstacle = f"it cannot compile a {type(kernel).__name__}"
    elif estimator != "potential":
        obstacle = f"it lacks the estimator {estimator!r}"
    return choose_backends(name, f"{__package__}.fused", torch_backend, obstacle)


class _Outputs(NamedTuple):
    """The states that a call returns. The run saves them in the order of time."""

    timeline: Timeline | None  # None if it follows from `times`
    times: Tensor | None  # (T, B) sorted
    slots: Tensor | None  # (T, B) or (T, 1): each returned state's place among the saved ones
    shape: tuple[int, ...]


def _outputs(options: dict[str, Any], batch: torch.Size) -> _Outputs:
    if options["times"] is not None:
        given = output_times(options)
        if not checks.broadcasts_to(given.shape[:-1], batch):
            raise ValueError(
                f"times has shape {tuple(given.shape)}, and v0's batch shape is {tuple(batch)}. "
                f"Give shape (T,) for all members, or {(*batch, 'T')} for each its own."
            )
        listed = torch.atleast_1d(given)
        times, order = (
            listed.expand(*batch, -1).reshape(-1, listed.shape[-1]).T.sort(dim=0, stable=True)
        )
        in_order = not checks.values_of(order.diff(dim=0) < 0).any()
        return _Outputs(None, times, None if in_order else order.argsort(0), given.shape[-1:])
    if options["steps"] is None:
        raise TypeError("The option steps is missing. Pass steps=, or output times as times=.")
    steps, requested = step_numbers(options["steps"], options["save_at"])
    save_at, slots = sorted(set(requested)), None
    if tuple(save_at) != requested:
        slots = torch.from_numpy(np.searchsorted(save_at, requested)[:, None])
    shape = () if options["save_at"] is None else (len(requested),)
    return _Outputs(Timeline(steps, np.array(save_at, np.int64)), None, slots, shape)


def _warn_if_density_is_missing(
    kernel: Kernel, options: dict[str, Any], v0: Tensor, states: Tensor
) -> None:
    """A gas in reduced units may have a mass and a density of 1, but then it does collide."""
    density = options["density"]
    if isinstance(density, Tensor):
        is_default = bool((checks.values_of(density) == 1).all())
    else:
        is_default = density == 1
    if not is_default or options["steps"] == 0:
        return
    has_no_units = kernel._masses() is None
    if has_no_units and isinstance(kernel, PowerLaw):
        return
    if has_no_units and checks.values_of(v0[..., :16, :]).abs().max() < 30:
        return  # With a table or a function, only fast particles suggest SI.
    change, speed = (checks.values_of(x).abs().max() for x in (states[-1].view(v0.shape) - v0, v0))
    if change <= 1e-5 * speed * getattr(kernel, "_small_angle", False):  # Coulomb pairs all turn.
        warnings.warn(
            "Nothing collided: density is 1, its default, which in SI units is one molecule per "
            "m³. Pass the number density, such as density=2.5e25 for air in a room.",
            stacklevel=2,
        )
