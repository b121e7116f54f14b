"""Calls into a C library, and its memory, by address. No address is ever part of cached code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.np.arrayobj import populate_array

from wavetag_kernels.native.compiler import instruction

_WORD, _INT = ir.IntType(64), ir.IntType(32)
_BYTES = types.Array(types.uint8, 1, "C")


def _caller(result: Any) -> Any:
    def call(_context: Any, _address: Any, arguments: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            words = [builder.extract_value(args[1], i) for i in range(len(arguments))]
            shape = ir.FunctionType(result, [_WORD] * len(words))
            return builder.sext(
                builder.call(builder.inttoptr(args[0], shape.as_pointer()), words), _WORD
            )

        return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), emit

    return instruction(call)


# Each takes a function's address and a tuple of integers or pointers, which travel in registers.
call_for_int, call_for_word = _caller(_INT), _caller(_WORD)


@instruction
def address_of(_context: Any, buffer: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(buffer)(context, builder, args[0]).data, _WORD)

    return types.int64(buffer), emit


@instruction
def bytes_at(_context: Any, _address: Any, _size: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        array = context.make_array(_BYTES)(context, builder)
        data = builder.inttoptr(args[0], array.data.type)
        populate_array(array, data, [args[1]], [_WORD(1)], _WORD(1), None)
        return array._getvalue()

    return _BYTES(types.int64, types.int64), emit
