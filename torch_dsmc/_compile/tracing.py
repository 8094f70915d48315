"""Compile formulas written for tensors, by running them on stand-ins that emit LLVM instructions.

So the physics exists once, literals keep float32 as float32, and a formula costs Numba no
compilation of its own. log, exp, cos and sin are polynomials, since library calls would keep a
loop from using vector instructions.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

from .lanes import LANES, Lanes

_REALS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
_REALS |= {Lanes(kind): ir.VectorType(real, LANES) for kind, real in _REALS.items()}


def _operator(name: str, swapped: bool = False) -> Callable[["Real", Any], "Real"]:
    def apply(self: "Real", other: Any) -> "Real":
        operands = [self.value, self.operand(other)]
        return self.new(getattr(self.builder, name)(*(operands[::-1] if swapped else operands)))

    return apply


class Real:
    """A float32 or float64 number, with the operators and methods of a tensor.

    It may also be lanes of them, but those have no log, exp, cos or sin.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.is_lanes = isinstance(value.type, ir.VectorType)
        self.single = isinstance(value.type.element if self.is_lanes else value.type, ir.FloatType)

    def new(self, value: Any) -> "Real":
        return Real(self.builder, value)

    def operand(self, other: Any) -> Any:
        return other.value if isinstance(other, Real) else self.value.type(float(other))

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)

    def __neg__(self) -> "Real":
        return self.new(self.builder.fneg(self.value))

    def __gt__(self, other: Any) -> Any:
        return self.builder.fcmp_ordered(">", self.value, self.operand(other))

    def __ge__(self, other: Any) -> Any:
        return self.builder.fcmp_ordered(">=", self.value, self.operand(other))

    def __lt__(self, other: Any) -> Any:
        return self.builder.fcmp_ordered("<", self.value, self.operand(other))

    def where(self, condition: Any, other: Any) -> "Real":
        return self.new(self.builder.select(condition, self.value, self.operand(other)))

    def clamp_min(self, low: float) -> "Real":
        return self.where(self > low, low)

    def clamp(self, low: float, high: float) -> "Real":
        return self.clamp_min(low).where(self < high, high)

    def sqrt(self) -> "Real":
        real = self.value.type
        name = "llvm.sqrt." + f"v{LANES}" * self.is_lanes + ("f32" if self.single else "f64")
        function = self.builder.module.declare_intrinsic(name, (), ir.FunctionType(real, [real]))
        return self.new(self.builder.call(function, [self.value]))

    def series(self, coefficients: list[float]) -> "Real":
        total: Any = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            total = self * total + coefficient
        return total

    def _layout(self) -> tuple[Any, int, int]:
        """The integer type of the same size, the mantissa's bits and the exponent's bias."""
        return (ir.IntType(32), 23, 127) if self.single else (ir.IntType(64), 52, 1023)

    def log(self) -> "Real":
        """For positive numbers: split off the exponent, then the series of 2·atanh."""
        builder, real = self.builder, self.value.type
        integer, mantissa, bias = self._layout()
        bits = builder.bitcast(self.value, integer)
        root_half = integer((bias - 1 << mantissa) + int((math.sqrt(2) - 1) * 2**mantissa))
        octaves = builder.ashr(builder.sub(bits, root_half), integer(mantissa))
        rest = builder.sub(bits, builder.shl(octaves, integer(mantissa)))
        m = self.new(builder.bitcast(rest, real))
        s = (m - 1) / (m + 1)
        small = s * (s * s).series([2 / (2 * n + 1) for n in range(5 if self.single else 10)])
        whole = self.new(builder.sitofp(builder.trunc(octaves, ir.IntType(32)), real))
        return small + whole * math.log(2)

    def exp(self) -> "Real":
        """Split off a power of two, then Taylor's series. It saturates at the normal range."""
        integer, mantissa, bias = self._layout()
        octaves = (self * (1 / math.log(2))).clamp(2 - bias, bias - 2)
        rounder = 1.5 * 2**mantissa + bias  # Adding it leaves the nearest integer in the low bits.
        shifted = octaves + rounder
        power = self.builder.shl(self.builder.bitcast(shifted.value, integer), integer(mantissa))
        terms = [math.log(2) ** n / math.factorial(n) for n in range(8 if self.single else 14)]
        small = (octaves - (shifted - rounder)).series(terms)
        return small * self.new(self.builder.bitcast(power, self.value.type))

    def _half_angle(self) -> tuple["Real", "Real", "Real"]:
        """cos and sin of half an angle within ±π, and their squares' sum, which is 1 but for a
        bias that would make the energy drift."""
        terms = [
            (-1) ** (n // 2) / 2**n / math.factorial(n) for n in range(14 if self.single else 22)
        ]
        c, s = (self * self).series(terms[0::2]), self * (self * self).series(terms[1::2])
        return c, s, c * c + s * s

    def cos(self) -> "Real":
        c, s, one = self._half_angle()
        return (c * c - s * s) / one

    def sin(self) -> "Real":
        c, s, one = self._half_angle()
        return 2 * c * s / one


def traced(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call `formula` on floats of one type, or on tuples of them."""

    def result_type(*kinds: Any) -> Any:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "trial")
        builder = ir.IRBuilder(function.append_basic_block())
        return _type_of(formula(*(_stand_in(builder, kind, None) for kind in kinds)))

    class Typing(AbstractTemplate):
        key = formula

        def generic(self, args: tuple[Any, ...], _: Any) -> Any:
            return signature(result_type(*args), *args)

    infer_global(formula, types.Function(Typing))

    @lower_builtin(formula, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        result = formula(*(_stand_in(builder, *pair) for pair in zip(call.args, args, strict=True)))
        return _value_of(context, builder, result)

    # The cache must tell a traced formula from one that Numba compiles: they round differently.
    vars(formula)["is_traced"] = True
    return formula


def _stand_in(builder: Any, kind: Any, value: Any) -> Any:
    """A `Real`, or a tuple of them, for an LLVM value; without a value, just for its type."""
    if isinstance(kind, types.BaseTuple):
        return tuple(
            _stand_in(builder, item, None if value is None else builder.extract_value(value, k))
            for k, item in enumerate(kind)
        )
    real = _REALS[kind]
    return Real(builder, real(1.0) if value is None else value)


def _type_of(result: Any) -> Any:
    if isinstance(result, tuple):
        return types.Tuple([_type_of(item) for item in result])
    return next(kind for kind, real in _REALS.items() if real == result.value.type)


def _value_of(context: Any, builder: Any, result: Any) -> Any:
    if isinstance(result, tuple):
        items = [_value_of(context, builder, item) for item in result]
        return context.make_tuple(builder, _type_of(result), items)
    return result.value
