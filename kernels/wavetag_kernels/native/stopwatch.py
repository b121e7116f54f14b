"""The monotonic clock, readable from compiled code. It times the work, and decides nothing."""

import functools
import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from wavetag_kernels.native.compiler import instruction

monotonic_ns = functools.partial(time.clock_gettime_ns, time.CLOCK_MONOTONIC)


@instruction
def read_ns(_context: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        word, number = ir.IntType(64), ir.IntType(32)
        timespec = cgutils.alloca_once(builder, ir.LiteralStructType([word, word]))
        shape = ir.FunctionType(number, [number, timespec.type])
        function = cgutils.get_or_insert_function(builder.module, shape, "clock_gettime")
        builder.call(function, [number(time.CLOCK_MONOTONIC), timespec])
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
        return builder.add(builder.mul(seconds, word(10**9)), nanoseconds)

    return types.int64(), emit
