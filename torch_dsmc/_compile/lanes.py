"""Sixteen floats as one value, and sixteen such values as a tile. Indices are flat."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .intrinsics import HAS_WIDE_VECTORS, address_of, addresses_of

LANES = 16

# The rows of a tile that fit into registers, beside what is added to them.
BAND = LANES if HAS_WIDE_VECTORS else 4

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _pointer(context: Any, builder: Any, call: Any, args: Any, rows: int = 1) -> Any:
    vector = context.get_value_type(Lanes(call.args[0].dtype))
    first = address_of(context, builder, call, args, count=rows * LANES)
    return builder.bitcast(first, vector.as_pointer())


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, LANES)(ir.Undefined), number, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From that flat element on."""
    return Lanes(array.dtype)(array, index), lambda *a: a[1].load(_pointer(*a), align=4)


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, call, args), align=4)

    return types.void(array, index, lanes), generate


@intrinsic
def store_all(_: Any, array: Any, index: Any, rows: Any) -> Any:
    """A tuple of lanes, one after the other."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        first = _pointer(context, builder, call, args, len(rows))
        for k in range(len(rows)):
            builder.store(builder.extract_value(args[2], k), builder.gep(first, [_I32(k)]), align=4)

    return types.void(array, index, rows), generate


@cache
def lanes_getter(count: int) -> Any:
    """A function of an array and an index, which returns so many lanes as a tuple."""

    def load_all(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
            first = _pointer(context, builder, call, args, count)
            rows = [builder.load(builder.gep(first, [_I32(k)]), align=4) for k in range(count)]
            return context.make_tuple(builder, call.return_type, rows)

        return types.UniTuple(Lanes(array.dtype), count)(array, index), generate

    return intrinsic(load_all)


def _transpose(builder: Any, tile: list[Any]) -> list[Any]:
    """Squares of four first, and then whole squares: these shuffles are single instructions."""

    def shuffle(first: Any, second: Any, places: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(_I32, LANES)(places))

    def in_fours(first: Any, second: Any, *places: int) -> Any:
        fours = range(0, LANES, 4)
        return shuffle(first, second, [g + k % 4 + k // 4 * LANES for g in fours for k in places])

    rows: list[Any] = []
    for a, b, c, d in (tile[k : k + 4] for k in range(0, LANES, 4)):
        for zipped in ((0, 4, 1, 5), (2, 6, 3, 7)):
            pair = in_fours(a, b, *zipped), in_fours(c, d, *zipped)
            rows += in_fours(*pair, 0, 1, 4, 5), in_fours(*pair, 2, 3, 6, 7)
    for size in (4, 8):
        low = [k - size + LANES if k & size else k for k in range(LANES)]
        for k in (k for k in range(LANES) if not k & size):
            pair = rows[k], rows[k + size]
            rows[k] = shuffle(*pair, low)
            rows[k + size] = shuffle(*pair, [place + size for place in low])
    return rows


@intrinsic
def transposed(_: Any, array: Any, index: Any, stride: Any, rows: Any) -> Any:
    """The tile whose column k is the lanes at index + stride·rows[k]."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        place, tile = types.void(rows, types.int64), []
        for address in addresses_of(context, builder, place, (args[3], _I64(0)), 1, range(LANES)):
            row = context.cast(builder, builder.load(address), rows.dtype, types.int64)
            first = builder.add(args[1], builder.mul(args[2], row))
            tile.append(builder.load(_pointer(context, builder, call, (args[0], first)), align=4))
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
            factors = _spread(builder, context.cast(builder, args[1], factor, total.dtype))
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
            product = builder.fmul(_spread(builder, builder.load(address)), args[3])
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
            pointer = _pointer(context, builder, call, (args[0], first))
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
