"""Check the particles that a run starts from, and lay them out for the engine."""

import copy
import warnings
import zlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._physics.molecules import ROTATION, VIBRATION
from ..._support import checks
from ..checks.weighted_use import is_trained
from ..geometry.box import Box
from ..grid import AXES, Grid
from ..particles import Particles, check_shape, require_weight_fits
from ..surface import place
from .gas import UNNAMED, Gas, plain
from .layout import ENERGIES, layout_of
from .plan import MAX_SPEED, MIN_SPEED
from .problem import State

# Relative to the box or the weight. It covers values that have been through float32.
_ROUNDING = 1e-6


def to_state(particles: Particles, grid: Grid, gas: Gas) -> tuple[State, Tensor, float]:
    """The state, the weights in float64 on the host, and the value of those."""
    if not isinstance(particles, Particles):
        raise TypeError(
            f"particles must be Particles, got {type(particles).__name__}. Make them with "
            "flow.fill(state, n), or continue from run.particles."
        )
    particles = copy.copy(particles)  # which checks what was assigned since they were made
    velocity, species = _velocity(particles), _species(particles, gas)
    columns = {"velocity": velocity, "position": _position(particles, grid)}
    rows = layout_of(gas.molecules, len(grid.cells)).join(
        **columns, **_energies(particles, gas, species)
    )
    # After a user has removed or added particles, their identities are made anew.
    identity = particles._identity
    fits = identity is not None and len(identity) == len(particles)
    identity = identity.to(rows.device, copy=True) if identity is not None and fits else None
    check_shape("weight", particles.weight, (len(particles),))
    value = _weight_value(particles)
    start = State(_step(particles.step, velocity), rows, species, identity)
    return start, particles._exact_weight(), value


def require_in_gas(start: State, grid: Grid, box: Box) -> None:
    if box.solids is None:
        return
    points = plain(start.rows[-box.mesh.axes :].T.cpu())
    if (is_held := box.solids.hold(points)).any():
        raise ValueError(
            f"{is_held.sum()} of the particles are inside a body, one at "
            f"{place(points[is_held.argmax()] + grid.origin)}. Remove them; after moving a body, "
            "start from a new flow.fill."
        )


def _constant(particles: Particles, name: str, shape: tuple[int, ...]) -> Tensor:
    """One of the particles' tensors, detached, in the velocities' dtype and on their device."""
    values = getattr(particles, name)
    check_shape(name, values, shape)
    if is_trained(values):
        raise ValueError(
            f"The particles' {name} needs a gradient, and a Flow passes gradients through weights "
            "only. Use flow.fill with a GasState; or detach it, and multiply the weights by "
            "exp(log_f - log_f.detach()), where log_f is the log density of each sample."
        )
    return values.detach().to(particles.velocity.dtype).to(particles.velocity.device)


def _extremes(values: Tensor) -> tuple[float, float]:
    if not values.numel():
        return 0.0, 0.0
    low, high = checks.values_of(values).aminmax()
    return float(low), float(high)


def _velocity(particles: Particles) -> Tensor:
    velocity = _constant(particles, "velocity", (len(particles), 3))
    fastest, limit = np.abs(_extremes(velocity)).max(), MAX_SPEED[velocity.dtype]
    if not (MIN_SPEED < fastest < limit or fastest == 0):
        raise ValueError(
            "The particles' velocity must be finite, with its largest component between "
            f"{MIN_SPEED:g} and {limit:g}, got {fastest:g}. Check what produced it, or use "
            "another unit."
        )
    return velocity


def _position(particles: Particles, grid: Grid) -> Tensor:
    position = _constant(particles, "position", (len(particles), len(grid.size)))
    inside, measured = [position[:, :0]], _from_corner(position, particles._from_corner, grid)
    for axis, (low, length) in enumerate(zip(grid.origin, grid.size, strict=True)):
        slack = _ROUNDING * abs(low)
        for x in _extremes(position[:, axis]):
            if not -slack <= x - low <= length * (1 + _ROUNDING) + slack:
                raise ValueError(
                    f"A particle's position is {AXES[axis]}={x:g}, outside the box from {low:g} to "
                    f"{low + length:g}. Remove it, or move it inside."
                )
        inside.append(
            measured[:, axis, None].clamp(0, min(length, torch.finfo(position.dtype).max))
        )
    return torch.cat(inside, 1)


def _from_corner(position: Tensor, held: Tensor | None, grid: Grid) -> Tensor:
    """Where a position is still the one that a run gave, it gets all of that run's digits back."""
    if not any(grid.origin):
        return position
    origin = position.new_tensor(grid.origin)
    if held is None or held.shape != position.shape:
        return position - origin
    held = held.to(position)
    is_same = (held + origin == position) | (held.float() + origin.float() == position)
    return held.where(is_same, position - origin)


def _energies(particles: Particles, gas: Gas, species: Tensor) -> dict[str, Tensor]:
    """With a column for each ladder; for atoms, with none."""
    count, molecules = len(particles), gas.molecules
    vibrates = molecules.quanta > 0
    vibrates[:, :1] |= molecules.has_mode[:, VIBRATION, None]
    rotates = molecules.has_mode[:, ROTATION : ROTATION + molecules.present]
    columns = {}
    for name, present in zip(ENERGIES, (rotates, vibrates), strict=True):
        width, is_given = present.shape[1], getattr(particles, name) is not None
        if is_given and not width:
            raise ValueError(
                f"The particles have a {name}, but the kernel has no molecule. Set it to None."
            )
        if is_given or present.any():
            energy = _constant(particles, name, (count, width) if width > 1 else (count,))
            columns[name] = energy.reshape(count, width)
            _check_energy(name, columns[name], present, species)
        else:
            columns[name] = particles.velocity.new_zeros(count, width)
    return columns


def _check_energy(name: str, energy: Tensor, present: np.ndarray, species: Tensor) -> None:
    """`present` (S, columns) says which species have the mode."""
    checks.NON_NEGATIVE.check(f"The particles' {name}", energy)
    if present.all():
        return
    absent = torch.from_numpy(~present).to(energy.device)[species.long()]
    stray = _extremes(energy * absent)[1]
    if stray:
        raise ValueError(
            f"A particle's {name} is {stray:g}, but its species has no such mode. Set it to 0."
        )


def _species(particles: Particles, gas: Gas) -> Tensor:
    """Each particle's index into the gas's names."""
    labels, device = particles.species, particles.velocity.device
    names = _names(particles.species_names, gas)
    if labels is None:
        if len(names) > 1:
            raise ValueError(
                f"The particles' species is None, but there are {len(names)} species. Give each "
                "particle its index in the mixture."
            )
        labels = torch.zeros(len(particles), dtype=torch.int32, device=device)
    check_shape("species", labels, (len(particles),))
    low, high = _extremes(labels)
    if labels.is_floating_point() or low < 0 or high >= len(names):
        raise ValueError(
            f"The particles' species must be integers from 0 to {len(names) - 1}, got "
            f"{labels.dtype} from {low:g} to {high:g}. Use each one's index in the mixture."
        )
    if names == gas.names:
        return labels.to(device, torch.int32, copy=True)
    for index, name in enumerate(names):
        if name not in gas.names and _extremes((labels == index).int())[1]:
            raise ValueError(
                f"Some particles are of the species {name!r}, and the kernel has only: "
                f"{', '.join(gas.names)}. Add it to the mixture, or remove those particles; or "
                "rename it in particles.species_names."
            )
    indices = [gas.names.index(name) if name in gas.names else 0 for name in names]
    return torch.tensor(indices, dtype=torch.int32, device=device)[labels.to(device).long()]


def _names(given: Sequence[str] | None, gas: Gas) -> tuple[str, ...]:
    """What the particles' indices stand for."""
    if given is None or gas.names == UNNAMED:
        return gas.names
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"The particles' species_names must list a name for each index, got {given!r}. Pass "
            f"one such as {gas.names}, or None."
        )
    if len(given) == len(gas.names) and set(given).isdisjoint(gas.names):
        warnings.warn(
            f"The particles are of {', '.join(given)}, and the kernel has none of these. They are "
            f"taken for {', '.join(gas.names)}, in this order. If that is meant, set "
            "particles.species_names = None.",
            stacklevel=6,
        )
        return gas.names
    return tuple(given)


def _step(step: int | None, velocity: Tensor) -> int:
    if step is not None:
        return checks.whole_number("step", step, least=0)
    # With a fixed one, a seeded loop that rebuilds its particles would draw the same pairs again.
    some = velocity[:: len(velocity) // 4096 + 1]
    return zlib.crc32(plain(some.cpu()).tobytes()) << 8


def _weight_value(particles: Particles) -> float:
    if not len(particles):
        if particles._value is None:
            raise ValueError(
                "There are no particles, so weight must be a number. Pass weight=1e12 or so."
            )
        return particles._value
    checks.POSITIVE.check("The particles' weight", particles.weight.detach())
    low, high = _extremes(particles.weight)
    if high > low * (1 + 10 * _ROUNDING):
        raise ValueError(
            f"The particles' weight must be the same for all, got {low:g} to {high:g}. Resample "
            "them in proportion to their weights."
        )
    require_weight_fits(high, particles.velocity.dtype)
    return (low + high) / 2
