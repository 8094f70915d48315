"""Intrinsics for the fit of several members at once, with one member in each lane."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._compile.intrinsics import HAS_WIDE_VECTORS, ROW
from ..._compile.lanes import FUSED, Lanes, accessors, in_every_lane, shuffle, shuffle_in_fours

# The floats in a register, and the sums that fit into the registers beside the powers that they
# are made of.
LANES, _SUMS_AT_ONCE = (16, 21) if HAS_WIDE_VECTORS else (8, 9)

# Rows that are eliminated together, so that no sum waits for its own last term.
TILE = 6

_I64 = ir.IntType(64)

# A row of a contiguous array (..., LANES), counted through all its other axes.
load, store = accessors(LANES, stride=LANES)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _address(context: Any, builder: Any, kind: Any, rows: Any, row: Any) -> Any:
    pointer = context.get_value_type(Lanes(kind.dtype, LANES)).as_pointer()
    return builder.gep(builder.bitcast(_data(context, builder, kind, rows), pointer), [row])


@intrinsic
def spread(_: Any, rows: Any, number: Any) -> Any:
    """A number in every lane, in the precision of `rows`."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return in_every_lane(builder, args[1], LANES)

    return Lanes(rows.dtype, LANES)(rows, rows.dtype), generate


@intrinsic
def gather(_: Any, state: Any, index: Any, k: Any) -> Any:
    """The three components of the rows `index[:, k]` of a state. `index` is (LANES, ROW)."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        numbers = _data(context, builder, state, args[0])
        column = builder.gep(_data(context, builder, index, args[1]), [args[2]])
        row_type, pieces = ir.VectorType(context.get_value_type(state.dtype), 3), []
        for lane in range(LANES):
            particle = builder.zext(builder.load(builder.gep(column, [_I64(lane * ROW)])), _I64)
            address = builder.gep(numbers, [builder.mul(particle, _I64(3))])
            row = builder.load(builder.bitcast(address, row_type.as_pointer()), align=4)
            pieces.append(shuffle(builder, row, row_type(ir.Undefined), range(4)))
        return context.make_tuple(builder, call.return_type, _transposed(builder, pieces))

    return types.UniTuple(Lanes(state.dtype, LANES), 3)(state, index, types.int64), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Three columns of rows of four."""

    def joined(pieces: list[Any]) -> Any:
        if len(pieces) == 1:
            return pieces[0]
        halves = joined(pieces[: len(pieces) // 2]), joined(pieces[len(pieces) // 2 :])
        return shuffle(builder, *halves, range(4 * len(pieces)))

    mixed = partial(shuffle_in_fours, builder)
    a, b, c, d = (joined(rows[k::4]) for k in range(4))
    xy = mixed(a, b, 0, 4, 1, 5), mixed(c, d, 0, 4, 1, 5)
    z = mixed(a, b, 2, 6, 3, 7), mixed(c, d, 2, 6, 3, 7)
    return [mixed(*xy, 0, 1, 4, 5), mixed(*xy, 2, 3, 6, 7), mixed(*z, 0, 1, 4, 5)]


@intrinsic
def inverse_or_zero(_: Any, value: Any) -> Any:
    """1/value where that is positive."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        zero, inverse = args[0].type(0.0), builder.fdiv(args[0].type(1.0), args[0])
        return builder.select(builder.fcmp_ordered(">", args[0], zero), inverse, zero)

    return value(value), generate


@intrinsic
def subtract_tiles(_: Any, rows: Any, first: Any, stride: Any, factors: Any, count: Any) -> Any:
    """Of `count` + 1 tiles, `stride` rows apart, subtract each times its factor from the last."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        def tile(number: Any) -> list[Any]:
            row = builder.add(args[1], builder.mul(number, args[2]))
            return _following(builder, _address(context, builder, rows, args[0], row), range(TILE))

        with _summing(builder, tile(args[4]), args[4]) as (k, terms):
            factor = builder.load(_address(context, builder, factors, args[3], k), align=4)
            for place in tile(k):
                row = builder.load(place, align=4)
                terms.append(builder.fmul(builder.fneg(factor), row, flags=FUSED))

    return types.void(rows, types.int64, types.int64, factors, types.int64), generate


def monomial_sums(exponents: np.ndarray) -> Any:
    """Make `add_up(rows, count, sums)`, which adds to `sums` the monomials of `count` samples.

    A sample is one row for each column of `exponents`, and a row of `exponents` is a monomial.
    The sums stay in registers, which takes several passes over the samples.
    """
    order = np.lexsort(exponents.T[::-1]).tolist()  # Neighbours share most of their factors.
    passes = [order[k : k + _SUMS_AT_ONCE] for k in range(0, len(order), _SUMS_AT_ONCE)]
    width = exponents.shape[1]

    @intrinsic
    def add_up(_: Any, rows: Any, count: Any, sums: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
            first_sum = _address(context, builder, sums, args[2], _I64(0))
            for chosen in passes:
                targets = _following(builder, first_sum, chosen)
                with _summing(builder, targets, args[1]) as (k, terms):
                    sample = _address(context, builder, rows, args[0], builder.mul(k, _I64(width)))
                    places = _following(builder, sample, range(width))
                    variables = [builder.load(place, align=4) for place in places]
                    terms += [_monomial(builder, variables, exponents[m]) for m in chosen]

        return types.void(rows, types.int64, sums), generate

    return add_up


def _following(builder: Any, address: Any, offsets: Iterable[int]) -> list[Any]:
    return [builder.gep(address, [_I64(offset)]) for offset in offsets]


@contextmanager
def _summing(builder: Any, targets: list[Any], count: Any) -> Iterator[tuple[Any, list[Any]]]:
    """A loop whose body lists a term for each target. The sums are stored only in the end."""
    totals = [cgutils.alloca_once_value(builder, builder.load(x, align=4)) for x in targets]
    with cgutils.for_range(builder, count) as loop:
        terms: list[Any] = []
        yield loop.index, terms
        for total, term in zip(totals, terms, strict=True):
            builder.store(builder.fadd(builder.load(total), term, flags=FUSED), total)
    for total, target in zip(totals, targets, strict=True):
        builder.store(builder.load(total), target, align=4)


def _monomial(builder: Any, variables: list[Any], exponents: np.ndarray) -> Any:
    """The last variable's power times the rest. LLVM computes what monomials share only once."""
    multiply, one = partial(builder.fmul, flags=FUSED), variables[0].type(1.0)
    factors = [[x] * exponent for x, exponent in zip(variables, exponents, strict=True)]
    rest, power = chain(*factors[:-1]), factors[-1]
    return multiply(reduce(multiply, rest, one), reduce(multiply, power, one))
