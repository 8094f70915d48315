"""A Numba type that holds `LANES` floats in vector registers, one for each of several members.

Numba unrolls a short loop before it would vectorise it, so these instructions are spelt out.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16


class Lanes(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(f"Lanes({real})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.real].get_value_type(), LANES))


def _define(operation: Any, instruction: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], _: Any) -> Any:
            return signature(args[0], *args) if all(isinstance(x, Lanes) for x in args) else None

    @lower_builtin(operation, Lanes, Lanes)
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)


def _address(context: Any, builder: Any, call: Any, args: Any) -> Any:
    rows = context.make_array(call.args[0])(context, builder, args[0]).data
    vector = context.get_value_type(Lanes(call.args[0].dtype))
    return builder.gep(builder.bitcast(rows, vector.as_pointer()), [args[1]])


@intrinsic
def load(_: Any, rows: Any, row: Any) -> Any:
    """A row of a contiguous array (..., LANES), counted through all its other axes."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, call, args), align=4)

    return Lanes(rows.dtype)(rows, types.int64), generate


@intrinsic
def store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, call, args), align=4)

    return types.void(rows, types.int64, value), generate


@intrinsic
def spread(_: Any, rows: Any, number: Any) -> Any:
    """A number in every lane, in the precision of `rows`."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        vector, whole = context.get_value_type(call.return_type), ir.IntType(32)
        first = builder.insert_element(vector(ir.Undefined), args[1], whole(0))
        return builder.shuffle_vector(first, first, ir.VectorType(whole, LANES)(None))

    return Lanes(rows.dtype)(rows, rows.dtype), generate


@intrinsic
def inverse_or_zero(_: Any, value: Any) -> Any:
    """1/value where that is positive."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        zero, one = args[0].type(0.0), args[0].type(1.0)
        return builder.select(
            builder.fcmp_ordered(">", args[0], zero), builder.fdiv(one, args[0]), zero
        )

    return value(value), generate
