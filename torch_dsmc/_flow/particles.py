"""A flow's state as users see it, and its way into and out of the engine."""

import zlib
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._support import checks
from .gas import Gas, plain
from .grid import AXES, Grid
from .problem import State
from .weighted_use import guard, is_trained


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
        rotational_energy: In J, shape (N,); None for atoms.
        vibrational_energy: The same; with several discrete modes, one column for each.
        step: Steps since the fill. Random numbers depend on it, so that with the same seed a
            resumed run is exactly the uninterrupted one. If None, they depend on the velocities.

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
    # The weight's value, which outlives the last particle.
    _value: float | None = field(default=None, repr=False)
    # `weight`, and the float64 tensor that it was cast from: in SI, its gradient needs the range.
    _exact: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_shape("velocity", self.velocity, (None, 3))
        if self.velocity.dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"velocity must be float32 or float64, got {self.velocity.dtype}. Use .float()."
            )
        if not isinstance(self.weight, Tensor):
            checks.POSITIVE.check("weight", self.weight)
            self._value, self.weight = (
                float(self.weight),
                self.velocity.new_full((), float(self.weight)),
            )
        if self.weight.ndim == 0:
            self.weight = self.weight.expand(len(self.velocity))

    def __len__(self) -> int:
        return len(self.velocity)

    def _map(self, change: Any) -> Self:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        changed: Any = {name: change(x) for name, x in values.items() if isinstance(x, Tensor)}
        return replace(self, **changed, _exact=None)

    def detach(self) -> Self:
        """Without a gradient: for a warm start."""
        return self._map(Tensor.detach)

    def to(self, *arguments: Any, **options: Any) -> Self:
        """On another device or in another dtype, as by `Tensor.to`."""
        like = self.velocity[:0].to(*arguments, **options)
        moved = self._map(lambda x: x.to(like if x.is_floating_point() else like.device))
        moved._exact = moved.weight, self._exact_weight()
        return moved

    def _exact_weight(self) -> Tensor:
        if self._exact and self._exact[0] is self.weight and not _was_changed(self.weight):
            return self._exact[1]
        return self.weight.cpu().double()

    def __getstate__(self) -> dict[str, Any]:
        return self.detach().__dict__

    def __repr__(self) -> str:
        return f"Particles({len(self)}, axes={self.position.shape[-1]}, step={self.step}, dtype={self.velocity.dtype})"


torch.serialization.add_safe_globals([Particles])


def _was_changed(tensor: Tensor) -> bool:
    return not tensor.is_inference() and tensor._version > 0


def from_state(state: State, weight: Tensor, value: float, axes: int, species: int) -> Particles:
    """`weight` is float64 on the host."""
    rows = state.rows
    inner = rows[3 : len(rows) - axes]
    parts = [rows[len(rows) - axes :].T, rows[:3].T]
    if len(inner):
        parts += [inner[0], inner[1] if len(inner) == 2 else inner[1:].T]
    position, velocity, *energies = guard(
        weight, [x.clone(memory_format=torch.contiguous_format) for x in parts]
    )
    cast = weight.to(rows.dtype, copy=True).to(rows.device)
    if weight.requires_grad and cast.grad_fn is not None:
        cast.grad_fn.metadata["torch_dsmc.weight"] = True  # type: ignore[index]
    labels = state.species.long() if species > 1 else None
    rotation, vibration = energies or (None, None)
    return Particles(
        position, velocity, cast, labels, rotation, vibration, state.step, value, (cast, weight)
    )


def to_state(particles: Particles, grid: Grid, gas: Gas) -> tuple[State, Tensor, float]:
    """Check the particles. Returns their state, their weights on the host, and the value of those."""
    if not isinstance(particles, Particles):
        raise TypeError(
            f"particles must be Particles, got {type(particles).__name__}. Make them with "
            "flow.fill(state, n), or continue from run.particles."
        )
    count, velocity, ladders = len(particles), particles.velocity, gas.molecules.quanta.shape[1]
    shapes = {"velocity": (count, 3)}
    if ladders:
        shapes |= {
            "rotational_energy": (count,),
            "vibrational_energy": (count, ladders)[: 1 + (ladders > 1)],
        }
    shapes["position"] = count, len(grid.cells)
    for name in {"rotational_energy", "vibrational_energy"} - shapes.keys():
        if getattr(particles, name) is not None:
            raise ValueError(
                f"particles have a {name}, but the kernel has no molecule. Set it to None."
            )
    rows = []
    for name, shape in shapes.items():
        values = getattr(particles, name)
        _check_shape(name, values, shape)
        _check_values(name, values, grid)
        rows.append(
            values.detach().to(velocity.device, velocity.dtype).reshape(count, *shape[1:] or (1,)).T
        )
    _check_shape("weight", particles.weight, (count,))
    # Without a step, a seeded loop that rebuilds its particles would draw the same pairs again.
    step = particles.step
    if step is None:
        step = zlib.crc32(plain(velocity[:: count // 4096 + 1].cpu()).tobytes()) << 8
    step = checks.whole_number("step", step, least=0)
    weight = particles._exact_weight()
    return (
        State(step, torch.cat(rows), _species(particles, gas)),
        weight,
        _value_of(weight, particles._value),
    )


def _check_shape(name: str, values: Any, shape: tuple[int | None, ...]) -> None:
    wanted = str(shape).replace("None", "N")
    if not isinstance(values, Tensor):
        raise TypeError(
            f"The particles' {name} must be a tensor of shape {wanted}, got {type(values).__name__}."
        )
    if values.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, values.shape, strict=True)
    ):
        raise ValueError(
            f"The particles' {name} must have shape {wanted}, got {tuple(values.shape)}. Give one "
            "row for each particle, that fits this flow's grid and kernel."
        )


def _check_values(name: str, values: Tensor, grid: Grid) -> None:
    if is_trained(values):
        raise ValueError(
            f"The particles' {name} needs a gradient, and a Flow passes gradients through weights "
            "only. Use flow.fill with a GasState; or detach it, and multiply the weights by "
            "exp(log_f - log_f.detach()), where log_f is the log density of each sample."
        )
    if not values.numel():
        return
    values = checks.values_of(values)
    if name == "position":
        for axis, length in enumerate(grid.size):
            for x in map(float, values[:, axis].aminmax()):
                if not 0 <= x <= float(torch.tensor(length, dtype=values.dtype, device="cpu")):
                    raise ValueError(
                        f"A particle's position is {AXES[axis]}={x:g}, outside the box from 0 to "
                        f"{length:g}. Remove it, or move it inside."
                    )
    elif name == "velocity":
        fastest, limit = float(values.abs().max()), 1e10 if values.dtype == torch.float32 else 1e30
        if not (1e-10 < fastest < limit or fastest == 0):
            raise ValueError(
                f"The particles' velocity must be finite, with its largest component between 1e-10 "
                f"and {limit:g}, got {fastest:g}. Check what produced it, or use another unit."
            )
    else:
        checks.NON_NEGATIVE.check(f"The particles' {name}", values)


def _species(particles: Particles, gas: Gas) -> Tensor:
    labels, count, device = particles.species, len(gas.names), particles.velocity.device
    if labels is None:
        if count > 1:
            raise ValueError(
                f"The particles' species is None, but the kernel has {count} species. Give each "
                "particle its index in the mixture."
            )
        return torch.zeros(len(particles), dtype=torch.int32, device=device)
    _check_shape("species", labels, (len(particles),))
    extremes = [float(x) for x in checks.values_of(labels).aminmax()] if len(labels) else [0, 0]
    if labels.is_floating_point() or extremes[0] < 0 or extremes[1] >= count:
        raise ValueError(
            f"The particles' species must be integers from 0 to {count - 1}, got {labels.dtype} "
            f"from {extremes[0]:g} to {extremes[1]:g}. Use each one's index in the mixture."
        )
    return labels.to(device, torch.int32, copy=True)


def _value_of(weight: Tensor, known: float | None) -> float:
    if not len(weight):
        if known is None:
            raise ValueError(
                "There are no particles, so weight must be a number. Pass weight=1e12 or so."
            )
        return known
    checks.POSITIVE.check("The particles' weight", weight.detach())
    low, high = map(float, checks.values_of(weight).aminmax())
    if high > low * (1 + 1e-5):
        raise ValueError(
            f"The particles' weight must be the same for all, got {low:g} to {high:g}. Resample "
            "them in proportion to their weights."
        )
    return (low + high) / 2
