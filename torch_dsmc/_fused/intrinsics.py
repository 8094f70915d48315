"""What Numba lacks: atomics, prefetching, and elementary functions that vectorise.

Each is written as LLVM instructions, in the precision of its argument.
"""

import ctypes
import math
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

_I32 = ir.IntType(32)

_yield = ctypes.windll.kernel32.SwitchToThread if sys.platform == "win32" else None
_yield = _yield or ctypes.CDLL(None).sched_yield
binding.add_symbol("torch_dsmc_yield", ctypes.cast(_yield, ctypes.c_void_p).value)
yield_processor = types.ExternalFunction("torch_dsmc_yield", types.int32())


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of element args[1] of the contiguous array args[0], read as flat."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [context.cast(builder, args[1], signature.args[1], types.intp)])


@intrinsic
def fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.atomic_rmw("add", address, args[2], "acq_rel")

    return types.int64(array, index, types.int64), generate


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8)

    return types.int64(array, index), generate


@intrinsic
def atomic_max(_: Any, array: Any, index: Any, value: Any) -> Any:
    """For float64 values without a sign, whose bits are ordered as they are; NaN wins."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(64)
        address = builder.bitcast(_address(context, builder, signature, args), bits.as_pointer())
        builder.atomic_rmw("umax", address, builder.bitcast(args[2], bits), "monotonic")

    return types.void(array, index, types.float64), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, args), pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, index), generate


@intrinsic
def like(_: Any, example: Any, value: Any) -> Any:
    """`value` in the type of `example`. A bare literal would widen float32 to float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[1], signature.args[1], example)

    return example(example, value), generate


def _horner(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(total, x, flags=["contract"])
        total = builder.fadd(product, x.type(coefficient), flags=["contract"])
    return total


def _layout(real: Any) -> tuple[bool, Any, int, int]:
    """Whether it is float32; its integer twin, mantissa bits and exponent bias."""
    single = real == types.float32
    return single, ir.IntType(real.bitwidth), 23 if single else 52, 127 if single else 1023


@intrinsic
def log(_: Any, x: Any) -> Any:
    """For normal positive x: split off the exponent, then the series of 2·atanh."""
    single, integer, mantissa, bias = _layout(x)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, bits = args[0].type, builder.bitcast(args[0], integer)
        root_half = (bias - 1 << mantissa) + int((math.sqrt(2) - 1) * 2**mantissa)
        exponent = builder.ashr(builder.sub(bits, integer(root_half)), integer(mantissa))
        m = builder.bitcast(builder.sub(bits, builder.shl(exponent, integer(mantissa))), real)
        s = builder.fdiv(builder.fsub(m, real(1)), builder.fadd(m, real(1)))
        series = [2 / (2 * n + 1) for n in range(5 if single else 10)]
        octaves = builder.sitofp(exponent if single else builder.trunc(exponent, _I32), real)
        return builder.fadd(
            builder.fmul(s, _horner(builder, builder.fmul(s, s), series)),
            builder.fmul(octaves, real(math.log(2))),
        )

    return x(x), generate


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """Split off a power of two, then Taylor's series. It saturates at the normal range."""
    single, integer, mantissa, bias = _layout(x)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = args[0].type
        octaves = builder.fmul(args[0], real(1 / math.log(2)))
        for comparison, limit in (("<", real(2 - bias)), (">", real(bias - 2))):
            octaves = builder.select(builder.fcmp_ordered(comparison, octaves, limit), limit, octaves)
        rounder = real(1.5 * 2**mantissa + bias)  # Adding it leaves the nearest integer in low bits.
        shifted = builder.fadd(octaves, rounder)
        rest = builder.fsub(octaves, builder.fsub(shifted, rounder))
        series = [math.log(2) ** n / math.factorial(n) for n in range(8 if single else 14)]
        power = builder.shl(builder.bitcast(shifted, integer), integer(mantissa))
        return builder.fmul(_horner(builder, rest, series), builder.bitcast(power, real))

    return x(x), generate


@intrinsic
def cos_sin(_: Any, x: Any) -> Any:
    """cos and sin of 2π·x for |x| <= 1/2: Taylor's series at half the angle, then doubling."""
    single = x == types.float32

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        square = builder.fmul(args[0], args[0])
        series = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(14 if single else 22)]
        c = _horner(builder, square, series[0::2])
        s = builder.fmul(args[0], _horner(builder, square, series[1::2]))
        cc, ss, cs = builder.fmul(c, c), builder.fmul(s, s), builder.fmul(c, s)
        # Dividing by c² + s² removes the bias that rounded coefficients would give the energy.
        norm = builder.fadd(cc, ss)
        both = [builder.fdiv(top, norm) for top in (builder.fsub(cc, ss), builder.fadd(cs, cs))]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(x, 2)(x), generate
