"""A flow's state as users see it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from .._support import checks
from .._support.functions import FirstOrderFunction
from .._support.physical import on_host
from .._support.warnings import GradientWarning
from .checks.weighted_use import guard
from .run.gas import UNNAMED
from .run.layout import ENERGIES, Layout
from .run.problem import State
from .run.thin_start import ThinStart

# Below this, float32 keeps less than two digits.
_LEAST_GRADIENT = 1e-43

# A mean's gradient by a weight is about the mean over the number of molecules. From so many, that
# can be too small for float32 although the loss is not.
_MANY_MOLECULES = 1e18


@dataclass(eq=False)
class Particles:
    """The particles of a `Flow`: from `flow.fill`, from `run.particles`, or your own.

    Gradients pass through `weight` alone. So a loss is a function of weighted sums, such as
    `(p.weight * phi(p.velocity)).sum()`, for any phi, even a count. A run reorders the particles.

    Attributes:
        position: Shape (N, axes), inside the box.
        velocity: Shape (N, 3), float32 or float64.
        weight: The molecules that each stands for, the same for all: a number, or shape (N,).
        species: Each one's index into a `Mixture`; None for a single gas.
        rotational_energy: In J, shape (N,); may be None if no species rotates.
        vibrational_energy: Likewise; with several discrete modes, one column for each.
        step: Steps since the fill. Random numbers depend on it, so that with the same seed a
            resumed run is exactly the uninterrupted one. If None, they depend on the velocities.
        species_names: What the indices stand for. A flow matches them to its own mixture's names,
            in any order. If None, it takes the indices as they are.

    >>> own = td.Particles(torch.rand(100, 1), torch.randn(100, 3), weight=0.01)
    >>> len(own), own.weight.shape
    (100, torch.Size([100]))
    """

    position: Tensor
    velocity: Tensor
    weight: Tensor
    species: Tensor | None = None
    rotational_energy: Tensor | None = None
    vibrational_energy: Tensor | None = None
    step: int | None = None
    species_names: tuple[str, ...] | None = field(default=None, kw_only=True)
    # Each one's own key to its random numbers.
    _identity: Tensor | None = field(default=None, repr=False, kw_only=True)
    # The positions as a run holds them. Adding the grid's origin has rounded off digits of those.
    _from_corner: Tensor | None = field(default=None, repr=False, kw_only=True)
    # From `fill`, for the gradient where its gas has no particles.
    _thin: ThinStart | None = field(default=None, repr=False, kw_only=True)
    # The weight's value, which outlives the last particle.
    _value: float | None = field(default=None, repr=False)
    # `weight`, and the float64 tensor that it was cast from: in SI, its gradient needs the range.
    _cast_from: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_shape("velocity", self.velocity, (None, 3))
        check_shape("position", self.position, (None, None))
        if self.velocity.dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"velocity must be float32 or float64, got {self.velocity.dtype}. Use .float()."
            )
        if not isinstance(self.weight, Tensor):
            checks.POSITIVE.check("weight", self.weight)
            self._value = float(self.weight)
            require_weight_fits(self._value, self.velocity.dtype)
            self.weight = self.velocity.new_full((len(self),), self._value)
        if self.weight.ndim == 0:
            self.weight = self.weight.expand(len(self))

    def __len__(self) -> int:
        return len(self.velocity)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        changed: Any = {name: change(x) for name, x in values.items() if isinstance(x, Tensor)}
        return replace(self, **changed, _cast_from=None)

    def detach(self) -> Self:
        """Without a gradient: for a warm start."""
        return replace(self._map(Tensor.detach), _thin=None)

    def to(self, *arguments: Any, **options: Any) -> Self:
        """On another device or in another dtype, as by `Tensor.to`."""
        like = self.velocity[:0].to(*arguments, **options)
        moved = self._map(lambda x: x.to(like if x.is_floating_point() else like.device))
        moved._set_weight(self._exact_weight())
        return moved

    def _set_weight(self, exact: Tensor) -> None:
        """From float64 on the host."""
        self.weight = exact.to(self.velocity.dtype, copy=True).to(self.velocity.device)
        if self.weight.requires_grad and self.weight.dtype == torch.float32:
            self._cast_from = self.weight, exact
            molecules = float(checks.values_of(exact).sum())
            if molecules > _MANY_MOLECULES:
                self.weight.register_hook(partial(_warn_if_lost, molecules))

    def _exact_weight(self) -> Tensor:
        """In float64 on the host."""
        if self._cast_from is not None:
            cast, exact = self._cast_from
            if cast is self.weight and cast.requires_grad and not cast._version:
                return _Widen.apply(cast, exact)
        return on_host(self.weight)

    def __copy__(self) -> Self:
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        return self.detach().__dict__

    def __repr__(self) -> str:
        axes, dtype = self.position.shape[-1], self.velocity.dtype
        return f"Particles({len(self)}, axes={axes}, step={self.step}, dtype={dtype})"


torch.serialization.add_safe_globals([Particles])


class _Widen(FirstOrderFunction):
    """Float32 weights as float64. What float32 cannot hold of their gradient goes around them."""

    generate_vmap_rule = True

    @staticmethod
    def forward(cast: Tensor, exact: Tensor) -> Tensor:
        return exact.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.device = inputs[0].device
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        (gradient,) = cotangents
        if gradient is None or not 2 * _LEAST_GRADIENT < _largest(gradient) < 1e38:
            return None, gradient
        rounded = gradient.float()
        return rounded.to(ctx.device), gradient - rounded


def _largest(values: Tensor) -> float:
    return float(checks.values_of(values).abs().max()) if values.numel() else 0.0


def _warn_if_lost(molecules: float, gradient: Tensor | None) -> None:
    if gradient is not None and _largest(gradient) < _LEAST_GRADIENT:
        warnings.warn(
            f"The loss's gradient by the weights of {molecules:.2g} molecules is 0, or too small "
            "for float32. Build the loss on particles.to(torch.float64), or scale it up.",
            GradientWarning,
            stacklevel=2,
        )


def from_state(
    state: State,
    weight: Tensor,
    value: float,
    layout: Layout,
    names: tuple[str, ...],
    origin: tuple[float, ...],
) -> Particles:
    """`weight` is float64 on the host, and all its entries are `value`."""
    columns, from_corner = layout.split(state.rows), None
    if any(origin):
        from_corner = columns["position"].clone()
        columns["position"] = from_corner + from_corner.new_tensor(origin)
    for name in ENERGIES:  # Atoms have none, and a single column needs no dimension.
        if (energy := columns.pop(name)).shape[1]:
            columns[name] = energy.squeeze(1)
    weight, guarded = guard(weight, list(columns.values()))
    tensors: Any = dict(zip(columns, guarded, strict=True))
    particles = Particles(
        **tensors,
        weight=weight,
        species=state.species.long() if len(names) > 1 else None,
        step=state.step,
        species_names=None if names == UNNAMED else names,
        _identity=state.identities().clone(),
        _from_corner=from_corner,
        _value=value,
    )
    particles._set_weight(weight)
    return particles


def require_weight_fits(value: float, dtype: torch.dtype) -> None:
    if not torch.finfo(dtype).tiny < value < torch.finfo(dtype).max:
        raise ValueError(
            f"Each particle would stand for {value:.3g} molecules, which {dtype} cannot hold. "
            "Use float64, as by flow.double(), or another unit of density."
        )


def check_shape(name: str, values: Any, shape: tuple[int | None, ...]) -> None:
    """None stands for any length."""
    wanted = str(shape).replace("None", "N", 1).replace("None", "axes")
    if not isinstance(values, Tensor):
        raise TypeError(
            f"The particles' {name} must be a tensor of shape {wanted}, got "
            f"{type(values).__name__}."
        )
    lengths = zip(shape, values.shape, strict=False)
    if values.ndim != len(shape) or any(length not in (None, found) for length, found in lengths):
        raise ValueError(
            f"The particles' {name} must have shape {wanted}, got {tuple(values.shape)}. Give one "
            "row for each particle, that fits the flow's grid and kernel."
        )
