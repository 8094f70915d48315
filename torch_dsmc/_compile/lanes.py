"""Several floats as one value in vector registers. A lane is one of those floats.

Numba unrolls a short loop before it would vectorise it, so these instructions are spelt out.
Unless a function is given a width, it takes `LANES` floats, and `LANES` such values as a tile.
"""

import operator
from functools import cache, partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from .intrinsics import HAS_WIDE_VECTORS, address_of, addresses_of

LANES = 16

# The rows of a tile that fit into registers, beside what is added to them.
BAND = LANES if HAS_WIDE_VECTORS else 4

FUSED = ["contract"]  # A product and a sum may become one instruction.

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = LANES) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({width} x {dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _define(operation: Any, instruction: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], _: Any) -> Any:
            return signature(args[0], *args) if all(isinstance(x, Lanes) for x in args) else None

    @lower_builtin(operation, Lanes, Lanes)
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=FUSED)


_OPERATORS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
for _name, _instruction in _OPERATORS.items():
    _define(getattr(operator, _name), _instruction)

# What shapes the code for lanes without being named in it. The cache must see this too.
DEFINITIONS = _Model, _define, _OPERATORS


def pointer_to(
    context: Any,
    builder: Any,
    call: Any,
    args: Any,
    rows: int = 1,
    width: int = LANES,
    stride: int = 1,
) -> Any:
    """To so many rows of lanes, from the element stride·args[1] of the array args[0] on."""
    vector = context.get_value_type(Lanes(call.args[0].dtype, width))
    first = address_of(context, builder, call, args, stride, count=rows * width)
    return builder.bitcast(first, vector.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """These elements of the two vectors, counted through both."""
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(places))(list(places)))


def shuffle_in_fours(builder: Any, first: Any, second: Any, *places: int) -> Any:
    """The same shuffle in each four lanes, where places from 4 on are the second's. It is cheap."""
    width = first.type.count
    every = [four + k % 4 + k // 4 * width for four in range(0, width, 4) for k in places]
    return shuffle(builder, first, second, every)


def in_every_lane(builder: Any, number: Any, width: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, width)(ir.Undefined), number, _I32(0))
    return shuffle(builder, first, first, [0] * width)


def accessors(width: int, stride: int) -> tuple[Any, Any]:
    """`load(array, k)` and `store(array, k, lanes)`, which begin at the flat element stride·k."""

    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
            return builder.load(pointer_to(context, builder, call, args, 1, width, stride), align=4)

        return Lanes(array.dtype, width)(array, types.int64), generate

    def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
            pointer = pointer_to(context, builder, call, args, 1, width, stride)
            builder.store(args[2], pointer, align=4)

        return types.void(array, types.int64, lanes), generate

    return intrinsic(load), intrinsic(store)


load, store = accessors(LANES, stride=1)


@intrinsic
def store_all(_: Any, array: Any, index: Any, rows: Any) -> Any:
    """A tuple of lanes, one after the other."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        first = pointer_to(context, builder, call, args, len(rows))
        for k in range(len(rows)):
            builder.store(builder.extract_value(args[2], k), builder.gep(first, [_I32(k)]), align=4)

    return types.void(array, index, rows), generate


@cache
def lanes_getter(count: int) -> Any:
    """A function of an array and an index, which returns so many lanes as a tuple."""

    def load_all(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
            first = pointer_to(context, builder, call, args, count)
            rows = [builder.load(builder.gep(first, [_I32(k)]), align=4) for k in range(count)]
            return context.make_tuple(builder, call.return_type, rows)

        return types.UniTuple(Lanes(array.dtype), count)(array, index), generate

    return intrinsic(load_all)


def _transpose(builder: Any, tile: list[Any]) -> list[Any]:
    """Squares of four first, and then whole squares: these shuffles are single instructions."""

    in_fours = partial(shuffle_in_fours, builder)
    rows: list[Any] = []
    for a, b, c, d in (tile[k : k + 4] for k in range(0, LANES, 4)):
        for zipped in ((0, 4, 1, 5), (2, 6, 3, 7)):
            pair = in_fours(a, b, *zipped), in_fours(c, d, *zipped)
            rows += in_fours(*pair, 0, 1, 4, 5), in_fours(*pair, 2, 3, 6, 7)
    for size in (4, 8):
        low = [k - size + LANES if k & size else k for k in range(LANES)]
        for k in (k for k in range(LANES) if not k & size):
            pair = rows[k], rows[k + size]
            rows[k] = shuffle(builder, *pair, low)
            rows[k + size] = shuffle(builder, *pair, [place + size for place in low])
    return rows


@intrinsic
def transposed(_: Any, array: Any, index: Any, stride: Any, rows: Any) -> Any:
    """The tile whose column k is the lanes at index + stride·rows[k]."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        place, tile = types.void(rows, types.int64), []
        for address in addresses_of(context, builder, place, (args[3], _I64(0)), 1, range(LANES)):
            row = context.cast(builder, builder.load(address), rows.dtype, types.int64)
            first = builder.add(args[1], builder.mul(args[2], row))
            tile.append(builder.load(pointer_to(context, builder, call, (args[0], first)), align=4))
        tile = _transpose(builder, tile)
        return context.make_tuple(builder, call.return_type, tile)

    kind = types.UniTuple(Lanes(array.dtype), LANES)
    return kind(array, types.int64, types.int64, rows), generate


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    kind = Lanes(array.dtype)
    return kind(array), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def add_product(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor·lanes, where `factor` is one number or lanes too."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        factors = args[1]
        if not isinstance(factor, Lanes):
            number = context.cast(builder, args[1], factor, total.dtype)
            factors = in_every_lane(builder, number, total.width)
        return builder.fadd(args[0], builder.fmul(factors, args[2]))

    return total(total, factor, lanes), generate


@intrinsic
def empty_band(_: Any, array: Any) -> Any:
    kind = types.UniTuple(Lanes(array.dtype), BAND)
    return kind(array), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def add_outer(_: Any, band: Any, array: Any, index: Any, lanes: Any) -> Any:
    """To each row of the band, add `lanes` times one of the elements from `index` on."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        place = types.void(array, index)
        addresses, rows = addresses_of(context, builder, place, args[1:], 1, range(BAND)), args[0]
        for k, address in enumerate(addresses):
            product = builder.fmul(in_every_lane(builder, builder.load(address)), args[3])
            rows = builder.insert_value(
                rows, builder.fadd(builder.extract_value(rows, k), product), k
            )
        return rows

    return band(band, array, index, lanes), generate


@intrinsic
def add_band(_: Any, array: Any, index: Any, stride: Any, band: Any) -> Any:
    """To the rows that begin at that flat element, `stride` apart."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        for k in range(BAND):
            first = builder.add(args[1], builder.mul(args[2], args[2].type(k)))
            pointer = pointer_to(context, builder, call, (args[0], first))
            total = builder.fadd(builder.load(pointer, align=4), builder.extract_value(args[3], k))
            builder.store(total, pointer, align=4)

    return types.void(array, types.int64, types.int64, band), generate


@intrinsic
def add_up(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        value, width = args[0], LANES // 2
        while width:
            halves = (ir.VectorType(_I32, width)(list(range(k, k + width))) for k in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
            width //= 2
        return builder.extract_element(value, _I32(0))

    return lanes.dtype(lanes), generate
