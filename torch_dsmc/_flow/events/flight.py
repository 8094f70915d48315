"""Free flight along the exact parabola, up to a face of the box."""

import math
from typing import Any

from ..._physics.collision import Scalar
from ..geometry.mesh import index_along
from ..geometry.surface import NO_FACE
from ..run.problem import Model
from .each import floor, like, maybe, pick, spacing, whole

# A particle that lies on a wall, pressed down by the acceleration, hops for this share of a step.
_SHORTEST_HOP = 1e-3

_NO_UNDERFLOW = 1e30


def dither_of(step: int) -> float:
    """Between ±1/2. Multiples of the golden ratio cover that range evenly in any run of steps."""
    low_bits = 2**31 - 1
    return ((step & low_bits) * 1327217885 & low_bits) / 2**31 - 0.5


def nudged(x: Scalar, change: Scalar, jitter: Scalar) -> Scalar:
    """x + change, for a `jitter` of the step's dither times the `spacing` of x.

    A small change would be rounded the same way in step after step, or lost. With the jitter it is
    rounded up just as often as it should be.
    """
    jittered = change + jitter
    # It must not go backward, as it could below a power of two, where floats lie closer.
    return x + jittered.where(jittered * _NO_UNDERFLOW * change > 0, 0)


def arrival(gap: Scalar, speed: Scalar, pull: Scalar, shortest: Scalar) -> Scalar:
    """When a particle reaches a plane, with this speed and acceleration toward it; or infinity."""
    square = speed * speed + 2 * pull * gap
    final = square.clamp_min(0).sqrt()
    falling_back = (final - speed) / pull
    falling_back = falling_back.where(falling_back > shortest, shortest).where(pull > 0, math.inf)
    return (2 * gap / (speed + final)).where(speed > 0, falling_back).where(square >= 0, math.inf)


def inside(x: Scalar, length: Scalar) -> Scalar:
    return x.clamp(0, length)


def next_face(model: Model, rows: Any, particle: Any, time: Scalar) -> tuple[Scalar, Any]:
    """The time to the first face that it reaches, and that face; or `time` and NO_FACE."""
    mesh, face = model.mesh, whole(0 * time) + NO_FACE
    for axis in range(mesh.axes):
        if mesh.wraps[axis]:
            continue
        x = like(time, rows[model.layout.position + axis, particle])
        v, length = like(time, rows[axis, particle]), mesh.size[axis]
        if model.acceleration[axis]:
            pull, hop = like(time, model.acceleration[axis]), _SHORTEST_HOP * model.dt
            lower, upper = arrival(x, -v, -pull, hop), arrival(length - x, v, pull, hop)
            is_upper = upper < lower
            needed = pick(is_upper, upper, lower)
        else:
            is_upper = v > 0
            gap = pick(is_upper, length - x, x)
            if not maybe(gap < abs(v) * time):
                continue
            needed = gap / abs(v)
        is_first = needed < time
        time, face = pick(is_first, needed, time), pick(is_first, 2 * axis + is_upper, face)
    return time, face


def shift(model: Model, rows: Any, particle: Any, time: Scalar, face: Any) -> Any:
    """Move it for that time, after which it is on that face. Returns the element there."""
    mesh, element = model.mesh, model.surface.first[face]
    for axis in range(mesh.axes):
        row, length = model.layout.position + axis, mesh.size[axis]
        x = rows[row, particle] + rows[axis, particle] * time
        if model.acceleration[axis]:
            x = x + model.acceleration[axis] / 2 * time * time
        if mesh.wraps[axis]:
            x = x - length * floor(x / length)
        x = pick(face >> 1 == axis, like(x, face & 1) * length, inside(x, length))
        rows[row, particle] = x
        if mesh.axes > 1 and maybe(face != NO_FACE):
            element = element + model.surface.strides[face, axis] * index_along(mesh, axis, x)
    return element


def accelerate(model: Model, rows: Any, particle: Any, time: Scalar, dither: float) -> None:
    for axis in range(3):
        if model.acceleration[axis]:
            v, gained = rows[axis, particle], model.acceleration[axis] * time
            rows[axis, particle] = nudged(v, like(v, gained), like(v, dither * spacing(v)))
