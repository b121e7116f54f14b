"""Unaligned reads and writes of byte buffers, for compiled code. The caller checks the bounds."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from wavetag_kernels.native.compiler import instruction

Buffer: TypeAlias = Any  # bytes, or an array of uint8


def _address(context: Any, builder: Any, kind: Any, buffer: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, buffer).data, [offset])


def _reader(bits: int, order: str) -> Callable[..., Any]:
    def read(_context: Any, buffer: Any, _at: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            address = _address(context, builder, buffer, *args)
            word = builder.load(builder.bitcast(address, ir.IntType(bits).as_pointer()), align=1)
            if bits > 8 and order != sys.byteorder:
                word = builder.bswap(word)
            return builder.zext(word, ir.IntType(64))

        return types.int64(buffer, types.intp), emit

    return instruction(read, bits, order)


def _writer(bits: int) -> Callable[..., Any]:
    def write(_context: Any, buffer: Any, _at: Any, _value: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            address = _address(context, builder, buffer, *args[:2])
            word = builder.trunc(args[2], ir.IntType(bits))
            if sys.byteorder != "big":
                word = builder.bswap(word)
            builder.store(word, builder.bitcast(address, word.type.as_pointer()), align=1)

        return types.void(buffer, types.intp, types.int64), emit

    return instruction(write, bits)


read8, read16, read32, read64 = (_reader(bits, "big") for bits in (8, 16, 32, 64))
read32_little, read64_little = _reader(32, "little"), _reader(64, "little")
write32, write64 = _writer(32), _writer(64)


@instruction
def copy(_context: Any, target: Any, _at: Any, source: Any, _start: Any, _size: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        to = _address(context, builder, target, args[0], args[1])
        cgutils.raw_memcpy(builder, to, _address(context, builder, source, *args[2:4]), args[4], 1)

    return types.void(target, types.intp, source, types.intp, types.intp), emit


@instruction
def assign(_context: Any, target: Any, _source: Any) -> Any:
    """One record to another of its kind. Numba's own assignment goes byte by byte, which is slow
    to run and to compile."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        cgutils.raw_memmove(builder, *args, cgutils.intp_t(target.size), 1)

    return types.void(target, target), emit


@instruction
def as_float64(_context: Any, _bits: Any) -> Any:
    return types.float64(types.int64), lambda _c, b, _s, args: b.bitcast(args[0], ir.DoubleType())


@instruction
def float_bits(_context: Any, _value: Any) -> Any:
    return types.int64(types.float64), lambda _c, b, _s, args: b.bitcast(args[0], ir.IntType(64))


@instruction
def reals_of(_context: Any, record: Any) -> Any:
    """A record's leading float64 fields, as an array over the same memory."""
    kinds = [kind for _, kind in record.members]
    count = next((i for i, kind in enumerate(kinds) if kind != types.float64), len(kinds))
    kind, word = types.Array(types.float64, 1, "C"), ir.IntType(64)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(args[0], array.data.type)
        populate_array(array, data, [word(count)], [word(8)], word(8), None)
        return array._getvalue()

    return kind(record), emit
