"""Turn a formula written for tensors into a function that Triton's kernels can call.

The tracer of the fused backend records the formula as LLVM instructions, and they are printed as
Triton source. Its log, exp, cos and sin are polynomials, so a GPU and the interpreter round alike.
"""

import linecache
from collections.abc import Callable, Iterator
from typing import Any

import triton
import triton.language as tl
from llvmlite import ir

from ..._compile.tracing import Real

SCALAR, VECTOR = 0, 3

_TYPES = {"float": "tl.float32", "double": "tl.float64", "i32": "tl.int32", "i64": "tl.int64"}

_INSTRUCTIONS = {
    "fadd": "{0} + {1}",
    "fsub": "{0} - {1}",
    "fmul": "{0} * {1}",
    "fdiv": "{0} / {1}",
    "fneg": "-{0}",
    "call": "tl.sqrt({0})",
    "ogt": "{0} > {1}",
    "oge": "{0} >= {1}",
    "olt": "{0} < {1}",
    "select": "tl.where({0}, {1}, {2})",
    "sub": "{0} - {1}",
    "shl": "{0} << {1}",
    "ashr": "{0} >> {1}",
    "trunc": "{0}.to({type})",
    "sitofp": "{0}.to({type})",
    "bitcast": "{0}.to({type}, bitcast=True)",
}

# In float32, Triton's own division and root are approximate.
_IN_FLOAT32 = _INSTRUCTIONS | {"fdiv": "tl.div_rn({0}, {1})", "call": "tl.sqrt_rn({0})"}


def printed(formula: Callable[..., Any], *lengths: int) -> Any:
    """For arguments of one precision, which are tuples of these lengths or else `SCALAR`."""
    name, arguments = formula.__name__, ", ".join(f"a{k}" for k in range(len(lengths)))
    lines = [
        f"def {name}({arguments}):",
        f"    if {'a0[0]' if lengths[0] else 'a0'}.dtype == tl.float32:",
        *(f"        {line}" for line in _body(formula, lengths, ir.FloatType(), _IN_FLOAT32)),
        "    else:",
        *(f"        {line}" for line in _body(formula, lengths, ir.DoubleType(), _INSTRUCTIONS)),
    ]
    source, file_name = "\n".join(lines) + "\n", f"<{formula.__module__}.{name} for Triton>"
    # Triton compiles a function's source, which it looks up by the name of its file.
    linecache.cache[file_name] = len(source), None, source.splitlines(keepends=True), file_name
    namespace = {"__name__": __name__, "tl": tl}
    exec(compile(source, file_name, "exec"), namespace)
    return triton.jit(namespace[name])


def _body(
    formula: Callable[..., Any], lengths: tuple[int, ...], real: Any, templates: dict[str, str]
) -> Iterator[str]:
    kind = ir.FunctionType(ir.VoidType(), [real] * sum(max(length, 1) for length in lengths))
    function = ir.Function(ir.Module(), kind, "formula")
    builder, unused = ir.IRBuilder(function.append_basic_block()), iter(function.args)
    names: dict[int, str] = {}

    def stand_in(name: str, length: int) -> Any:
        if length:
            return tuple(stand_in(f"{name}[{k}]", SCALAR) for k in range(length))
        value = next(unused)
        names[id(value)] = name
        return Real(builder, value)

    def text_of(value: Any) -> str:
        if isinstance(value, tuple):
            return f"({', '.join(map(text_of, value))})"
        if isinstance(value, Real):
            return text_of(value.value)
        if isinstance(value, ir.Constant):  # A bare literal may be rounded to float32.
            return f"tl.full((), {value.constant!r}, {_TYPES[str(value.type)]})"
        return names[id(value)]

    result = formula(*(stand_in(f"a{k}", length) for k, length in enumerate(lengths)))
    for number, instruction in enumerate(builder.block.instructions):
        operands = [text_of(x) for x in instruction.operands if not isinstance(x, ir.Function)]
        template = templates[getattr(instruction, "op", instruction.opname)]
        names[id(instruction)] = f"t{number}"
        yield f"t{number} = {template.format(*operands, type=_TYPES.get(str(instruction.type)))}"
    yield f"return {text_of(result)}"
