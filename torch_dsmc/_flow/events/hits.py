"""What happens at an element of the surface: a particle hits it, or enters through it."""

from typing import Any

from ..._physics.collision import Scalar, Vector, dot, minus, plus, times
from ..._physics.draws import gaussian_pair
from ..._physics.molecules import Molecules
from ..geometry.surface import NO_FACE, Frame, three_vectors
from ..run.problem import Model
from ..walls import reemit, reservoir
from ..walls.table import ACCOMMODATION, DRIFT, MODEL, OPEN, REDRAWS, SHARES, THERMAL, VARIANCE
from .bodies import is_in_gas
from .each import (
    like,
    maybe,
    pick,
    row_of,
    set_velocity,
    subkey,
    uniform,
    uniforms,
    vector,
    velocity,
    whole,
)
from .internal import thermalise
from .log import LEFT, REEMITTED, SPECULAR

# The REDRAWN of a particle that enters.
BOTH_MODES = 3


def reflect(v: Vector, normal: Vector) -> Vector:
    return minus(v, times(2 * dot(v, normal), normal))


def meet(
    gas: Molecules, wall: Any, frame: Frame, rows: Any, particle: Any, species: Any, key: Any
) -> tuple[Any, Any]:
    """Scatter a particle off a row of the boundaries' table. Returns the hit's KIND and REDRAWN."""
    numbers, v = uniforms(rows, key), velocity(rows, particle)
    stays = wall[MODEL] != OPEN
    reemits = stays & (numbers[0] <= wall[ACCOMMODATION])
    outcome = reflect(v, frame[0])
    if maybe(reemits):
        noise = gaussian_pair(numbers[1], numbers[2]) + gaussian_pair(numbers[3], numbers[4])
        drift, shares = vector(wall, DRIFT), vector(wall, SHARES)
        drawn = reemit(wall[MODEL], v, frame, drift, wall[VARIANCE], shares, noise)
        outcome = pick(reemits, drawn, outcome)
    set_velocity(rows, particle, outcome)

    redrawn = 0 * species
    for mode in range(2 if gas.quanta.shape[1] else 0):
        chance = pick(reemits, wall[REDRAWS + 2 + mode], wall[REDRAWS + mode])
        anew = stays & (numbers[5 + mode] <= chance)
        if maybe(anew):
            own = subkey(key, mode)
            thermalise(gas, rows, particle, species, mode, anew, wall[THERMAL + mode], own)
        redrawn = redrawn + anew * (1 << mode)
    return pick(stays, pick(reemits, REEMITTED, SPECULAR), LEFT), redrawn


def candidate_count(expected: Scalar, key: Any, row: Any) -> Any:
    """In a step, for that row of the table."""
    return whole(expected + (1 - uniform(expected, key, row)))


def enter(
    model: Model, rows: Any, particle: Any, element: Any, species: Any, key: Any
) -> tuple[Any, Scalar]:
    """Put a candidate into rows of zeros. Returns whether it enters, and its share of the step."""
    behind = row_of(model.surroundings, element * len(model.masses) + species)
    frame, numbers = three_vectors(row_of(model.surface.frame, element)), uniforms(rows, key)
    v, chance = reservoir.sample(frame, vector(behind, DRIFT), behind[VARIANCE], numbers)
    set_velocity(rows, particle, v)

    corner, edge, other_edge = three_vectors(row_of(model.surface.outline, element))
    u, w, has_bodies = numbers[5], numbers[6], len(model.obstacles.planes) > 0
    if has_bodies and model.mesh.axes == 3:
        is_folded = (element >= model.surface.first[NO_FACE]) & (u + w > 1)
        u, w = pick(is_folded, like(u, 1 - u), u), pick(is_folded, like(w, 1 - w), w)
    point = plus(corner, plus(times(u, edge), times(w, other_edge)))
    for axis in range(model.mesh.axes):
        rows[model.layout.position + axis, particle] = point[axis]

    enters, gas = numbers[7] <= chance, model.molecules
    if has_bodies and maybe(enters):
        enters = enters & is_in_gas(model, rows, particle, element)
    for mode in range(2 if gas.quanta.shape[1] else 0):
        own = subkey(key, mode)
        thermalise(gas, rows, particle, species, mode, enters, behind[THERMAL + mode], own)
    return enters, uniform(rows, key, 8)


def identity_of(key: Any) -> Any:
    """Of a particle that enters. The few that share one seldom hit a wall in the same step."""
    return key & (2**31 - 1)
