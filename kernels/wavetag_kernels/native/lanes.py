"""Eight numbers that behave as one, so that the same source fits one event or eight at once.

The fit is written for `Real` values. Given floats, Numba compiles it for one event. Given `Lanes`,
each operation becomes one SIMD instruction over eight events. Such code cannot branch on a value:
it chooses with `where` and loops with `any_of`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import instruction

Real: TypeAlias = float
Mask: TypeAlias = bool

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_SCALARS = (types.Float, types.Integer)


def empty_lanes(rows: int, columns: int) -> Floats:
    """A table of lanes, each on one cache line: across two, every access costs double."""
    memory = np.empty((rows * columns + 1) * WIDTH)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[start : start + rows * columns * WIDTH].reshape(rows, columns, WIDTH)


class Lanes(types.Type):
    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _SCALARS) else None

    def unify(self, _context: Any, other: Any) -> Any:
        return self if isinstance(other, _SCALARS) else None


class LaneMask(types.Type):
    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Boolean) else None


_lanes, _mask = Lanes("Lanes"), LaneMask("LaneMask")


@register_model(Lanes)
@register_model(LaneMask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        native = _VECTOR if kind == _lanes else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, native)


@lower_cast(types.Float, Lanes)
@lower_cast(types.Integer, Lanes)
@lower_cast(types.Boolean, LaneMask)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    if target == _lanes:
        value = context.cast(builder, value, source, types.float64)
    vector = context.get_value_type(target)(ir.Undefined)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(operation: Any, operands: tuple[Any, ...], result: Any, emit: Any) -> None:
    """Teach Numba `operation` on lanes. A scalar operand is broadcast."""

    class Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            return signature(result, *operands) if operands[0] in args else None

    infer_global(operation)(Typing)
    lower_builtin(operation, *operands)(lambda _c, builder, _s, args: emit(builder, *args))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, args)

    return emit


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operation in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define(_operation, (_lanes, _lanes), _lanes, getattr(ir.IRBuilder, _code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(
        getattr(operator, _name),
        (_lanes, _lanes),
        _mask,
        lambda builder, a, b, code=_code: builder.fcmp_ordered(code, a, b),
    )
_define(operator.and_, (_mask, _mask), _mask, ir.IRBuilder.and_)
_define(operator.or_, (_mask, _mask), _mask, ir.IRBuilder.or_)
_define(operator.neg, (_lanes,), _lanes, ir.IRBuilder.fneg)
_define(abs, (_lanes,), _lanes, _llvm("fabs"))
_define(math.sqrt, (_lanes,), _lanes, _llvm("sqrt"))
_define(math.copysign, (_lanes, _lanes), _lanes, _llvm("copysign"))


@instruction
def where(_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    wide = condition == _mask or _lanes in (if_true, if_false)
    choice, real = (_mask, _lanes) if wide else (types.boolean, types.float64)
    return real(choice, real, real), lambda _c, builder, _s, args: builder.select(*args)


@instruction
def any_of(_context: Any, condition: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if condition != _mask:
            return args[0]
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(condition), emit


def _cell(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    """Pointer to table[row, column]: a float, or the lanes along a third, contiguous axis."""
    table = context.make_array(kind)(context, builder, args[0])
    index = [args[1], args[2], args[1].type(0)][: kind.ndim]
    pointer = cgutils.get_item_pointer(context, builder, kind, table, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer()) if kind.ndim == 3 else pointer


@instruction
def load(_context: Any, table: Any, _row: Any, _column: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_cell(context, builder, table, args), align=8)

    return (_lanes if table.ndim == 3 else types.float64)(table, types.intp, types.intp), emit


@instruction
def store(_context: Any, table: Any, _row: Any, _column: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        builder.store(args[3], _cell(context, builder, table, args), align=8)

    real = _lanes if table.ndim == 3 else types.float64
    return types.void(table, types.intp, types.intp, real), emit


@instruction
def zero_like(_context: Any, table: Any) -> Any:
    """Zero, of the type that `load` gives for this table."""
    real = _lanes if table.ndim == 3 else types.float64
    return real(table), lambda context, _b, _s, _a: context.get_value_type(real)(None)


@instruction
def gather(_context: Any, values: Any, bounds: Any, _step: Any, _column: Any) -> Any:
    """In each lane, values[row] or values[row, column], where row is `step` after bounds[lane].

    A lane stops at the last row before bounds[lane + 1], and so must have one.
    """

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        source = context.make_array(values)(context, builder, args[0])
        edges = context.make_array(bounds)(context, builder, args[1]).data
        step, column, result = args[2], args[3], _VECTOR(ir.Undefined)
        for lane in range(WIDTH):
            start, stop = (builder.load(cgutils.gep(builder, edges, lane + i)) for i in (0, 1))
            row, last = builder.add(start, step), builder.sub(stop, step.type(1))
            index = [builder.select(builder.icmp_signed("<", row, last), row, last), column]
            cell = cgutils.get_item_pointer(context, builder, values, source, index[: values.ndim])
            result = builder.insert_element(result, builder.load(cell), ir.IntType(32)(lane))
        return result

    return _lanes(values, bounds, types.intp, types.intp), emit


@instruction
def prefetch(_context: Any, values: Any, _index: Any) -> Any:
    """Start loading the float at this flat index. A hint, and harmless beyond the array's end."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(values)(context, builder, args[0]).data
        address, number = builder.gep(data, [args[1]]), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(3), number(1)])

    return types.void(values, types.intp), emit
