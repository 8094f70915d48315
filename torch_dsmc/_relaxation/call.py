"""Check a call, and turn it into the inputs of the autograd Function."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compile.fallback import Backends, choose_backends, refuse_tracing
from .._kernels.base import Kernel
from .._kernels.interaction import Interaction
from .._kernels.power_law import PowerLaw
from .._physics.packing import flat_values
from .._support import checks
from .._support.eager import eager
from .._support.options import step_numbers
from .._support.random import seed_of
from . import coulomb, triton
from . import rule as rule_backend
from . import torch as torch_backend
from .adjoint.walk import RejectionWalk
from .between_steps import run_with
from .coefficients import coefficients_of
from .function import Call
from .options import check_kernel, labels_of, output_times, plain_options
from .problem import Scheme, Settings
from .rule.rule import RuleSource
from .rule.scheme import RuleStepper, RuleWalk
from .run.stepper import RejectionStepper
from .run.timeline import Timeline

# Particle indices are 32-bit, with a bit to spare for the shuffle's arithmetic.
MAX_PARTICLES = 2**30

_FUSED = f"{__package__}.fused"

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
    v0: Tensor, kernel: Kernel | Interaction, estimator: str, **options: Any
) -> tuple[Tensor, Tensor | None]:
    refuse_tracing("dsmc")
    check_kernel(kernel)
    (checks.states if isinstance(kernel, Interaction) else checks.velocities)("v0", v0)
    batch, particles = v0.shape[:-2], v0.shape[-2]
    members = math.prod(batch)
    if not 0 < members * particles <= MAX_PARTICLES:
        raise ValueError(
            f"v0 of shape {tuple(v0.shape)} holds {members * particles} particles, and one call "
            f"takes 1 to {MAX_PARTICLES}. Average several calls, or use several ranks."
        )
    outputs, seed = _outputs(options, batch), options["seed"]
    call = _call(v0, kernel, estimator, options, outputs)
    look_at = partial(_warn_if_density_is_missing, kernel, options)
    if options["between_steps"] is not None:
        states, weights = run_with(options["between_steps"], call, v0, options["dt"], seed, look_at)
    else:
        states, weights = call.run(v0, int(seed) if call.settings.seed_is_fixed else seed_of(seed))
        look_at(v0, states)
    if outputs.slots is not None:
        order = outputs.slots.to(v0.device), torch.arange(members, device=v0.device)
        states = states.unflatten(1, (members, particles))[order]
        weights = None if weights is None else weights.unflatten(1, (members, particles))[order]
    return states.view(*outputs.shape, *v0.shape), weights


def _call(
    v0: Tensor,
    law: Kernel | Interaction,
    estimator: str,
    options: dict[str, Any],
    outputs: "_Outputs",
) -> Call:
    plain = plain_options(options)
    # To the time loops, a rule is Maxwell molecules whose rate it then multiplies.
    kernel = law if isinstance(law, Kernel) else _unit_rate()
    labels = labels_of(options["species"], kernel._species_count, v0)
    coefficients, dt = coefficients_of(kernel, options, v0.shape[:-2])
    make_law, law_tensors = kernel._law(v0)
    if tables := kernel._tables():
        law_tensors = flat_values(tables, coefficients.shape[1])
    scheme, make_rule = _scheme(law, estimator, options), None
    backends = _backends(options["backend"], v0, law, estimator)
    if isinstance(law, Interaction):  # Numba draws the same pairs as torch does, and faster.
        name = "auto" if options["backend"] == "auto" and v0.is_cpu else "torch"
        make_rule = RuleSource(law, v0, choose_backends(name, _FUSED, torch_backend))
        law_tensors = make_rule.tensors
    inputs = (v0, coefficients, outputs.times, *law_tensors)
    settings = Settings(
        shape=v0.shape,
        timeline=outputs.timeline,
        species_count=kernel._species_count,
        species_names=getattr(kernel, "names", ()),
        tables=tables,
        scheme=scheme,
        backends=backends,
        backend=backends.preferred(),
        estimator=estimator,
        make_law=make_law,
        make_rule=make_rule,
        keep_record=any(checks.needs_gradient(x) for x in inputs if x is not None),
        with_score=_terms.get()[0],
        with_b_tilde=_terms.get()[1],
        seed_is_fixed=not isinstance(options["seed"], torch.Generator | None),
        **plain,
    )
    return Call(settings, coefficients, outputs.times, dt, labels, None, law_tensors)


@cache
def _unit_rate() -> Kernel:
    return PowerLaw(beta=0.0)


def _scheme(law: Kernel | Interaction, estimator: str, options: dict[str, Any]) -> Scheme:
    if isinstance(law, Interaction):
        if options["max_relative_speed"] is not None:
            raise ValueError(
                f"max_relative_speed={options['max_relative_speed']} bounds a kernel's rate, and "
                f"{type(law).__name__} is an Interaction. Leave it out, or set the rule's max_rate."
            )
        return Scheme(RuleStepper, RuleWalk)
    if not getattr(law, "_small_angle", False):
        return Scheme(RejectionStepper, RejectionWalk)
    coulomb.check_options(estimator, options)
    return Scheme(coulomb.TurnStepper, coulomb.TurnWalk)


def _backends(name: str, v0: Tensor, law: Kernel | Interaction, estimator: str) -> Backends:
    if name == "triton" or (name == "auto" and triton.is_default_for(v0)):
        triton.check_device(v0)
        is_built_in = isinstance(law, Kernel) and law._built_in
        is_coulomb = getattr(law, "_small_angle", False)
        is_covered = is_built_in and estimator == "potential" and not is_coulomb
        if is_covered and (kernels := triton.backend_for(v0)):
            return choose_backends("torch", "", kernels)
        name = "torch"
    obstacle = None
    if v0.device.type != "cpu":
        obstacle = f"v0 is on {v0.device}, and it runs on the CPU"
    elif isinstance(law, Interaction) or not law._built_in:
        obstacle = f"it cannot compile a {type(law).__name__}"
    elif estimator != "potential":
        obstacle = f"it lacks the estimator {estimator!r}"
    plain = rule_backend if isinstance(law, Interaction) else torch_backend
    return choose_backends(name, _FUSED, plain, obstacle)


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
    kernel: Kernel | Interaction, options: dict[str, Any], v0: Tensor, states: Tensor
) -> None:
    """A gas in reduced units may have a mass and a density of 1, but then it does collide."""
    if isinstance(kernel, Interaction):
        return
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
