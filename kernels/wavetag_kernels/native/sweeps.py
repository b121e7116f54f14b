"""Tables, read and written as `lanes`. There are two kinds, and one loop sweeps either.

- table[row, column], from `empty_table`, holds one event. A sweep takes four rows at a time, and
  `total` then adds up the lanes.
- table[row, column, lane], from `empty_lanes`, holds four events. A sweep takes one row at a time,
  and each lane keeps its own total.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import inline, instruction
from wavetag_kernels.native.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    Real,
    bits_of,
    fold,
    least,
    lowest_bit,
    where,
)

# One row; or (i, n), the step of a sweep that begins at row i. Rows from n on then read as zero.
Rows: TypeAlias = int | tuple[int, int]


def empty_lanes(rows: int, columns: int) -> Floats:
    """Each on one cache line: across two, every access costs double."""
    memory = np.zeros((rows * columns + 1) * WIDTH)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[start : start + rows * columns * WIDTH].reshape(rows, columns, WIDTH)


def empty_table(rows: int, columns: int) -> Floats:
    """Stored by column, and rounded up to whole steps, which a sweep reads and writes past n."""
    return empty_lanes(columns, max(-(-rows // WIDTH), 1)).reshape(columns, -1).T


@inline
def sweep(table: Floats, n: int) -> range:
    return range(0, n, WIDTH if table.ndim == 2 else 1)


@inline
def least_and_row(values: Real, steps: Real) -> tuple[float, int]:
    """Each lane has kept its least value, and the step of the sweep at which it came. Returns the
    least of all, and the first row that has it."""
    value = least(values)
    step = least(where(values <= value, steps, np.inf))
    return value, int(step) + lowest_bit(bits_of((values <= value) & (steps <= step)))


def _is_step(table: Any, rows: Any) -> bool:
    if table.ndim == 2 and isinstance(rows, types.BaseTuple) and table.layout != "F":
        raise TypeError("only a table that is stored by column can be swept")
    return table.ndim == 2 and isinstance(rows, types.BaseTuple)


def _kinds(table: Any, rows: Any) -> tuple[Any, Any]:
    """Of what these rows hold, and of the rows."""
    real = LANES if table.ndim == 3 or _is_step(table, rows) else types.float64
    return real, types.UniTuple(types.intp, 2) if isinstance(rows, types.BaseTuple) else types.intp


def _cell(context: Any, builder: Any, signature: Any, args: Any, real: Any) -> Any:
    kind, rows = signature.args[:2]
    row = args[1] if rows == types.intp else builder.extract_value(args[1], 0)
    table = context.make_array(kind)(context, builder, args[0])
    index = [row, args[2], row.type(0)][: kind.ndim]
    pointer = cgutils.get_item_pointer(context, builder, kind, table, index)
    return builder.bitcast(pointer, context.get_value_type(real).as_pointer())


@instruction
def load(_context: Any, table: Any, rows: Any, _column: Any) -> Any:
    real, rows = _kinds(table, rows)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_cell(context, builder, signature, args, real), align=8)
        if not _is_step(table, rows):
            return value
        start, stop = cgutils.unpack_tuple(builder, args[1])
        left = context.cast(builder, builder.sub(stop, start), types.intp, LANES)
        present = builder.fcmp_ordered("<", VECTOR([float(i) for i in range(WIDTH)]), left)
        return builder.select(present, value, VECTOR(None))

    return real(table, rows, types.intp), emit


@instruction
def store(_context: Any, table: Any, rows: Any, _column: Any, _value: Any) -> Any:
    real, rows = _kinds(table, rows)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _cell(context, builder, signature, args, real), align=8)

    return types.void(table, rows, types.intp, real), emit


@instruction
def total(_context: Any, table: Any, sums: Any) -> Any:
    """Each event's, from a tuple of sums over a sweep of this table."""
    result = sums if table.ndim == 3 else types.UniTuple(types.float64, len(sums))

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if table.ndim == 3:
            return args[1]
        each = (fold(builder, x, builder.fadd) for x in cgutils.unpack_tuple(builder, args[1]))
        return context.make_tuple(builder, result, list(each))

    return result(table, sums), emit


@instruction
def zero_like(_context: Any, table: Any) -> Any:
    """Zero, of the type of this table's totals."""
    real = LANES if table.ndim == 3 else types.float64
    return real(table), lambda context, _b, _s, _a: context.get_value_type(real)(None)


@instruction
def gather(_context: Any, values: Any, bounds: Any, _step: Any, _column: Any) -> Any:
    """In each lane, values[row] or values[row, column], where row is `step` after bounds[lane].

    A lane stops at the last row before bounds[lane + 1], and so must have one.
    """

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        source = context.make_array(values)(context, builder, args[0])
        edges = context.make_array(bounds)(context, builder, args[1]).data
        step, column, result = args[2], args[3], VECTOR(ir.Undefined)
        for lane in range(WIDTH):
            start, stop = (builder.load(cgutils.gep(builder, edges, lane + i)) for i in (0, 1))
            row, last = builder.add(start, step), builder.sub(stop, step.type(1))
            index = [builder.select(builder.icmp_signed("<", row, last), row, last), column]
            cell = cgutils.get_item_pointer(context, builder, values, source, index[: values.ndim])
            result = builder.insert_element(result, builder.load(cell), ir.IntType(32)(lane))
        return result

    return LANES(values, bounds, types.intp, types.intp), emit


@instruction
def prefetch(_context: Any, values: Any, _index: Any) -> Any:
    """Start loading the element at this flat index. A hint, and harmless beyond the array's end."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(values)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        number = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(3), number(1)])

    return types.void(values, types.intp), emit
