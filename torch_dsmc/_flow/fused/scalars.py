"""The operations of `events.each` on numbers, and the rules that compiled code may then call."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._compile import intrinsics
from ..._compile.jit import share_formulas, share_rules, share_version
from ..._compile.tracing import traced
from ..._physics import draws, exchange
from ..._support.random import word
from .. import walls
from ..adjoint import potential
from ..events import bodies, each, flight, hits, internal, rounds
from ..geometry import mesh, surface
from ..run import problem, tallies
from ..walls import reservoir


@intrinsic
def _power_of_two(_: Any, x: Any) -> Any:
    """The largest that is not above |x|."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        exponent = ir.IntType(x.bitwidth)(0xFF << 23 if x.bitwidth == 32 else 0x7FF << 52)
        bits = builder.and_(builder.bitcast(args[0], exponent.type), exponent)
        return builder.bitcast(bits, args[0].type)

    return x(x), generate


@intrinsic
def _pointer(_: Any, array: Any, index: Any) -> Any:
    """To a flat element. Without reference counting, a function cannot return a view."""
    return types.CPointer(array.dtype)(array, index), intrinsics.address_of


@share_version(each.pick)
def pick(condition: bool, yes: Any, no: Any) -> Any:
    return yes if condition else no


@share_version(each.maybe, each.anywhere)
def holds(condition: bool) -> bool:
    return condition


@share_version(each.only_where)
def only_where(condition: bool, rule: Any, *arguments: Any) -> Any:
    return rule(*arguments) if condition else (0.0, 0.0)


@share_version(each.like)
def like(example: Any, value: Any) -> Any:
    return intrinsics.like(example, value)


@share_version(each.floor)
def floor(x: Any) -> Any:
    return np.floor(x)


@share_version(each.whole)
def whole(x: Any) -> Any:
    return np.int64(x)


@share_version(each.spacing)
def spacing(x: Any) -> Any:
    return _power_of_two(x) * np.finfo(type(x)).eps


@share_version(each.subkey)
def subkey(key: Any, branch: Any) -> Any:
    return np.int64(word(np.uint64(key), np.int64(branch)))


@share_version(each.uniform)
def uniform(example: Any, key: Any, number: Any) -> Any:
    bits = np.int32(word(np.uint64(key), np.int64(-1 - number)) >> np.uint64(33))
    half = intrinsics.like(example, 0.5)
    return (intrinsics.like(half, bits) + half) * intrinsics.like(half, 2.0**-31)


@share_version(each.uniforms)
def uniforms(like: Any, key: Any) -> Any:
    one = each.uniform
    first = one(like, key, 0), one(like, key, 1), one(like, key, 2), one(like, key, 3)
    return (*first, one(like, key, 4), one(like, key, 5), one(like, key, 6), one(like, key, 7))


@share_version(each.row_of)
def row_of(table: np.ndarray, index: Any) -> Any:
    return _pointer(table, index * table.shape[1])


@share_version(each.vector)
def vector(row: Any, first: int) -> Any:
    return row[first], row[first + 1], row[first + 2]


@share_version(each.velocity)
def velocity(rows: np.ndarray, particle: Any) -> Any:
    return rows[0, particle], rows[1, particle], rows[2, particle]


@share_version(each.set_velocity)
def set_velocity(rows: np.ndarray, particle: Any, v: Any) -> None:
    rows[0, particle], rows[1, particle], rows[2, particle] = v


# Formulas take floats of one type, and are traced. All else in the modules of rules is compiled.
_FORMULAS: tuple[Callable[..., Any], ...] = (
    *(flight.nudged, flight.arrival, flight.inside, hits.reflect, rounds.log_speed_of),
    *(mesh.place_along, reservoir.sample, walls.reemit),
)


def _rules_in(module: ModuleType) -> list[Callable[..., Any]]:
    found = [function for _, function in inspect.getmembers(module, inspect.isfunction)]
    return [x for x in found if x.__module__ == module.__name__ and x not in _FORMULAS]


for _formula in _FORMULAS:
    traced(_formula)
for _module in (draws, exchange, potential, tallies):
    share_formulas(_module)
for _module in (flight, hits, internal, rounds):
    share_rules(*_rules_in(_module))
share_rules(*(x for x in _rules_in(bodies) if x not in (bodies.first_hit, bodies.net_exits)))
share_rules(mesh.index_along, surface.three_vectors, problem.step_key)
