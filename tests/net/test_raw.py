"""The trigger yields its core to libzmq's thread, but not again and again to other work."""

import ctypes
import time

from wavetag.net.raw import WireState, make_way
from wavetag_kernels.native.compiler import entry


def _make_way(wires):
    make_way(wires[0])


def test_a_yield_that_takes_long_stops_the_yields_for_a_second():
    wires, calls = WireState.array(), []

    @ctypes.CFUNCTYPE(ctypes.c_int)
    def busy_core():
        calls.append(time.monotonic_ns())
        time.sleep(0.002)
        return 0

    wires["sched_yield"] = ctypes.cast(busy_core, ctypes.c_void_p).value
    run = entry(_make_way, wires, cache=False)
    while len(calls) < 2:
        run(wires)
    assert calls[1] - calls[0] > 0.9e9
