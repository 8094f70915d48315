"""Memory access that Numba lacks or compiles slowly: atomics, prefetching, whole vectors.

Arrays are contiguous, and no index is counted from the end. NUMBA_BOUNDSCHECK=1 checks them all.
"""

import ctypes
import sys
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

# A scratch row holds a block of pairs. Rows a power of two apart would share cache sets.
BLOCK = 512
ROW = BLOCK + 16

# 32 registers of 16 floats, where AVX2 has 16 of 8.
HAS_WIDE_VECTORS = "+avx512f" in get_host_cpu_features()

_I32, _I64 = ir.IntType(32), ir.IntType(64)

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
binding.add_symbol("torch_dsmc_yield", ctypes.cast(_yield, ctypes.c_void_p).value)
yield_processor = types.ExternalFunction("torch_dsmc_yield", types.int32())


def addresses_of(
    context: Any, builder: Any, call: Any, args: Any, stride: int = 1, offsets: Any = (0,)
) -> list[Any]:
    """Of the elements stride·args[1] + offset of the array args[0], read as flat."""
    first = address_of(context, builder, call, args, stride, count=max(offsets, default=-1) + 1)
    return [builder.gep(first, [_I64(offset)], inbounds=True) for offset in offsets]


def address_of(
    context: Any, builder: Any, call: Any, args: Any, stride: int = 1, count: int = 1
) -> Any:
    """Of the element stride·args[1], from which on `count` elements will be touched."""
    field = context.data_model_manager[call.args[0]].get_field_position
    index = builder.mul(context.cast(builder, args[1], call.args[1], types.int64), _I64(stride))
    if context.enable_boundscheck and count:
        size = builder.extract_value(args[0], field("nitems"))
        cgutils.do_boundscheck(context, builder, index, builder.sub(size, _I64(count - 1)))
    return builder.gep(builder.extract_value(args[0], field("data")), [index], inbounds=True)


def _loader(stride: int, offsets: Any) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
            addresses = addresses_of(context, builder, call, args, stride, offsets)
            return context.make_tuple(builder, call.return_type, map(builder.load, addresses))

        return types.UniTuple(array.dtype, len(offsets))(array, index), generate

    return intrinsic(load)


def _storer(stride: int, offsets: Any) -> Any:
    def store(_: Any, array: Any, index: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
            for k, address in enumerate(
                addresses_of(context, builder, call, args, stride, offsets)
            ):
                builder.store(builder.extract_value(args[2], k), address)

        return types.void(array, index, types.UniTuple(array.dtype, len(offsets))), generate

    return intrinsic(store)


# get(state, i) and put(state, i, vector) take row i of an (n, 3) array.
get, put = _loader(3, range(3)), _storer(3, range(3))

# read(rows, k) and write(rows, k, vector) take column k of three scratch rows.
read, write = _loader(1, (0, ROW, 2 * ROW)), _storer(1, (0, ROW, 2 * ROW))

# get_pair(pairs, k) and put_pair(pairs, k, indices) take row k of an (n, 2) array.
get_pair, put_pair = _loader(2, range(2)), _storer(2, range(2))

# get_one(array, i), get_two(array, i) and put_two(array, i, values) begin at flat element i.
get_one, get_two, put_two = _loader(1, (0,)), _loader(1, (0, 1)), _storer(1, (0, 1))
put_one, get_four = _storer(1, (0,)), _loader(4, range(4))


@intrinsic
def prefetch(_: Any, state: Any, index: Any) -> Any:
    """Ask for row `index` of an (n, 3) array, or for element `index` of a flat one."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        # A row may span two cache lines.
        stride, offsets = (3, (0, 2)) if state.ndim == 2 else (1, (0,))
        first = address_of(context, builder, call, args, stride, count=0)  # A hint cannot fault.
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for offset in offsets:
            address = builder.gep(first, [_I64(offset)], inbounds=True)
            builder.call(function, [builder.bitcast(address, pointer), _I32(0), _I32(3), _I32(1)])

    return types.void(state, index), generate


@intrinsic
def fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        (address,) = addresses_of(context, builder, call, args)
        return builder.atomic_rmw("add", address, args[2], "acq_rel")

    return types.int64(array, index, types.int64), generate


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return builder.load_atomic(addresses_of(context, builder, call, args)[0], "acquire", 8)

    return types.int64(array, index), generate


@intrinsic
def atomic_max(_: Any, array: Any, index: Any, bits: Any) -> Any:
    """Raise a float64 element to the value with these `float_bits`."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        address = builder.bitcast(addresses_of(context, builder, call, args)[0], _I64.as_pointer())
        builder.atomic_rmw("umax", address, args[2], "monotonic")

    return types.void(array, index, types.uint64), generate


@intrinsic
def float_bits(_: Any, value: Any) -> Any:
    """The bits of a float64. Without a sign they are ordered as the values are, NaN last."""
    return types.uint64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], _I64)


@intrinsic
def like(_: Any, example: Any, value: Any) -> Any:
    """A number or tuple in the precision of `example`, an array or a number."""
    real = getattr(example, "dtype", example)
    result = types.UniTuple(real, len(value)) if isinstance(value, types.BaseTuple) else real

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return context.cast(builder, args[1], value, result)

    return result(example, value), generate


@intrinsic
def put_all(_: Any, array: Any, index: Any, values: Any) -> Any:
    """Store a tuple from that flat element on."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        addresses = addresses_of(context, builder, call, args, 1, range(len(values)))
        for k, address in enumerate(addresses):
            value = builder.extract_value(args[2], k)
            builder.store(context.cast(builder, value, values[k], array.dtype), address)

    return types.void(array, index, values), generate


@cache
def getter(count: int) -> Any:
    """A function of an array and a flat index, which returns so many elements as a tuple."""
    return _loader(1, range(count))


@intrinsic
def claim(_: Any, array: Any, index: Any, expected: Any) -> Any:
    """Add 1 to an element if it has the expected value. Of several threads, one succeeds."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        (address,) = addresses_of(context, builder, call, args)
        following = builder.add(args[2], args[2].type(1))
        return builder.extract_value(
            builder.cmpxchg(address, args[2], following, "acq_rel", "acquire"), 1
        )

    return types.boolean(array, index, types.int64), generate


@intrinsic
def copy_rows(_: Any, target: Any, to: Any, source: Any, begin: Any, count: Any) -> Any:
    """Between two contiguous arrays with rows of the same size."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        arrays = [context.make_array(target)(context, builder, args[k]) for k in (0, 2)]
        row = builder.extract_value(arrays[0].strides, 0)
        if context.enable_boundscheck:
            for array, first in zip(arrays, args[1::2], strict=True):
                spare = builder.sub(builder.extract_value(array.shape, 0), args[4])
                cgutils.do_boundscheck(context, builder, first, builder.add(spare, _I64(1)))
        ends = (
            cgutils.pointer_add(builder, array.data, builder.mul(row, first))
            for array, first in zip(arrays, args[1::2], strict=True)
        )
        cgutils.raw_memcpy(builder, *ends, args[4], row)

    return types.void(target, types.int64, source, types.int64, types.int64), generate
