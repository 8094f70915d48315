"""The solver as a function, as an expectation and as a module."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._kernels.base import Kernel
from .._kernels.interaction import Interaction
from .._support import checks
from .._support.checks import NON_NEGATIVE, Number, Range
from .._support.options import step_numbers
from .._support.physical import Physical, describe
from .._support.warnings import GradientWarning
from .call import solve
from .options import as_labels, check_kernel, output_times, plain_options
from .problem import StepInfo

Observer = Callable[[StepInfo], object]


def dsmc(
    v0: Tensor,
    kernel: Kernel | Interaction,
    *,
    dt: Number,
    steps: int | None = None,
    times: Number | Sequence[float] | np.ndarray | None = None,
    density: Number = 1.0,
    max_relative_speed: float | None = None,
    species: Tensor | Sequence[int] | None = None,
    save_at: Iterable[int] | None = None,
    seed: int | torch.Generator | None = None,
    backend: str = "auto",
    on_step: Observer | Sequence[Observer] | None = None,
    checkpoint_every: int | None = None,
    basis: str = "auto",
    between_steps: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Tensor:
    """Solve the homogeneous Boltzmann equation ∂f/∂t = Q(f, f) with particles, differentiably.

    The gradient is that of the expected loss, accept/reject step included. The loss must be one of
    the particles' distribution: one that follows single particles gives a `GradientWarning`.

    Args:
        v0: Initial velocities, shape (..., N, 3). Leading dimensions are independent gases.
            For an `Interaction`, states of shape (..., N, d).
        kernel: The collision law, or an `Interaction`.
        dt: The time step; with `times`, the longest. A step with dt·mu > 1 is split.
        steps: The number of steps.
        times: In place of `steps` and `save_at`: the times whose states are returned, in any
            order and spacing, with `v0` at time 0. Steps end on each. A tensor gets its gradient.
            Shape (T,), or (..., T) for each batch member its own.
        density: The number density, of all species together.
        max_relative_speed: Sets the majorant. By default, a bound that always holds.
        species: Each particle's index into a `Mixture`, shape (N,) or (..., N).
        save_at: Step numbers from 0 to `steps`, whose states are returned.
        seed: An integer fixes the run; a call that continues from such a run's output draws new
            collisions. A `torch.Generator` advances. By default, torch's global one is used.
        backend: "fused" (Numba, CPU, built-in kernels), "triton" (CUDA; what it lacks takes the
            torch backend), "torch" (anything) or "auto".
        on_step: One or several functions, called with a `StepInfo` after each step.
        checkpoint_every: Keep a state every so many steps in place of the collision record,
            which `backward` then recomputes by segments.
        basis: How the score is weighed. "auto" chooses by the loss and the number of particles.
            "quartic" and "refined" always fit a potential: less noise, but a bias in small gases.
        between_steps: A function or module that sets `v = between_steps(v, t)` before each step's
            collisions: a force, a shear, a thermostat. `t` is a tensor, the time at the step's
            start. Its parameters get their gradients, and `seed` covers its random numbers.

    Returns:
        The final velocities, shaped like `v0`; with `save_at` or `times`, those states stacked
        in a new first dimension.

    >>> v0 = torch.randn(1000, 3, requires_grad=True)
    >>> v = td.dsmc(v0, td.PowerLaw(beta=1.0), dt=0.05, steps=10)
    >>> v.square().sum().backward()  # energy is conserved, so its gradient is 2·v0
    >>> torch.allclose(v0.grad, 2 * v0, atol=1e-3)
    True
    """
    return solve(
        v0,
        kernel,
        "potential",
        dt=dt,
        steps=steps,
        times=times,
        density=density,
        max_relative_speed=max_relative_speed,
        species=species,
        save_at=save_at,
        seed=seed,
        backend=backend,
        on_step=on_step,
        checkpoint_every=checkpoint_every,
        basis=basis,
        between_steps=between_steps,
    )[0]


_DEFAULTS: dict[str, Any] = dict(dsmc.__kwdefaults__ or {})


def expectation(
    phi: Callable[[Tensor], Tensor],
    v0: Tensor,
    kernel: Kernel | Interaction,
    *,
    estimator: str = "potential",
    **options: Any,
) -> Tensor:
    """The particle mean of `phi(v_final)`, with a choice of gradient estimator.

    Args:
        phi: Maps velocities (..., N, 3) to a value for each particle, (..., N) or (..., N, k).
        v0, kernel, options: As for `dsmc`.
        estimator: "potential", as in `dsmc`; "exact", unbiased but noisy on long runs; or
            "paper", the biased η of Yang, Silantyev and Caflisch.

    >>> v0, kernel = torch.randn(1000, 3), td.PowerLaw()
    >>> td.expectation(torch.square, v0, kernel, estimator="exact", dt=0.05, steps=4).shape
    torch.Size([3])
    """
    checks.one_of("estimator", estimator, ("potential", "paper", "exact"))
    if not callable(phi):
        raise TypeError(f"phi must be a function of the velocities, got {type(phi).__name__}.")
    v, weights = solve(v0, kernel, estimator, **_complete(options))
    values, particles = phi(v), v.shape[:-1]
    if not isinstance(values, Tensor) or values.shape[: len(particles)] != particles:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"phi must return a value for each particle, shape {tuple(particles)} or "
            f"{(*particles, 'k')}, got {found}. Leave the mean to expectation, and index "
            "components as v[..., 0]."
        )
    if checks.needs_gradient(v) and not checks.needs_gradient(values):
        found_values = checks.values_of(values)
        if (found_values != found_values.flatten()[0]).any():
            warnings.warn(
                "phi is not differentiable in the velocities, so no estimator gives its gradient. "
                "Smooth it, for instance with a sigmoid in place of a comparison.",
                GradientWarning,
                stacklevel=2,
            )
    if not (values.is_floating_point() or values.is_complex()):
        values = values.to(v.dtype)
    if weights is not None:
        values = values * weights.view(*particles, *[1] * (values.ndim - len(particles)))
    return values.mean(len(particles) - 1)


class DSMC(Physical):
    """`dsmc` as a module. It takes the same options, and a call may override any of them.

    >>> solver = td.DSMC(td.PowerLaw(beta=1.0, kappa=5.0, epsilon=10.0), dt=0.1, steps=20)
    >>> solver(torch.randn(1000, 3), save_at=[0, 10, 20]).shape
    torch.Size([3, 1000, 3])
    """

    _ranges: ClassVar[dict[str, Range]] = {"dt": NON_NEGATIVE, "density": NON_NEGATIVE}

    def __init__(self, kernel: Kernel | Interaction, **options: Any) -> None:
        super().__init__()
        options = _complete(options)
        check_kernel(kernel)
        self.kernel: Any = kernel
        # The labels describe the input, not the model, so they stay out of the state_dict.
        self.register_buffer("species", as_labels(options.pop("species")), persistent=False)
        if options["times"] is not None:
            output_times(options)
        elif options["steps"] is not None or options["save_at"] is not None:
            _, save_at = step_numbers(options["steps"], options["save_at"])
            options["save_at"] = None if options["save_at"] is None else save_at
        plain_options(options)
        for name, value in options.items():
            setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("times", "between_steps"):  # Older pickles lack these options.
            if not hasattr(self, name):
                setattr(self, name, None)

    def forward(self, v0: Tensor, **overrides: Any) -> Tensor:
        options = {name: getattr(self, name) for name in ("dt", *_DEFAULTS)}
        if overrides.get("times") is not None:
            options |= {"steps": None, "save_at": None}
        elif overrides.get("steps") is not None:
            options["times"] = None
        return dsmc(v0, self.kernel, **options | overrides)

    def extra_repr(self) -> str:
        shown = [super().extra_repr()]
        for name, default in _DEFAULTS.items():
            value = getattr(self, name)
            if name == "times" and value is not None:
                shown.append(f"times={describe(output_times({'times': value}))}")
            elif name not in ("density", "species", *self._modules) and value != default:
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)


def _complete(options: dict[str, Any]) -> dict[str, Any]:
    known = ("dt", *_DEFAULTS)
    for name in options.keys() - known:
        raise TypeError(f"Unknown option {name!r}. The options are: {', '.join(known)}.")
    if "dt" not in options:
        raise TypeError("The option dt is missing. Pass dt=, and steps= or times=.")
    return _DEFAULTS | options
