"""Times that were rounded more coarsely than their errors. For packets, files and the library."""

import math

import numpy as np

from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.memory import as_float64, float_bits
from wavetag_kernels.plane.table import elapsed_ns
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection import tuning

# The finest binary steps that are sought, of nanoseconds and of seconds. Samples come finer.
_BINARY_NS, _BINARY_SECOND_NS = 32.0, 1e9 / 2**25
_MOST_POWERS = 7


class Time(Record):
    """A time on the DAQ's clock is the sum of these two, which is exact even for an epoch."""

    whole_ns: int
    rest_ns: float  # NaN for a bad time


@inline
def _is_off_step(lag_ns: float, step_ns: float) -> bool:
    return bool(abs(lag_ns - step_ns * np.floor(lag_ns / step_ns + 0.5)) > 1e-3)


@kernel
def _common_step_ns(hits: Records[Time], least_ns: float, base: float) -> float:
    """The largest step, `least_ns` times a power of `base`, that divides the time between any two
    hits; 0 if there is none."""
    step_ns, differing = least_ns * base**_MOST_POWERS, 0
    for i in range(1, len(hits)):
        lag_ns = elapsed_ns(hits[i].whole_ns, hits[0].whole_ns) + hits[i].rest_ns - hits[0].rest_ns
        differing += abs(lag_ns) > 1.0
        if _is_off_step(lag_ns, least_ns):
            return 0.0
        while _is_off_step(lag_ns, step_ns):
            step_ns /= base
    return step_ns if differing >= tuning.STEPPED_HITS else 0.0


@inline
def _spacing(value: float, bits: int) -> float:
    """Between neighbouring floats with this many bits of mantissa."""
    return float(as_float64(float_bits(value) & 0x7FF << 52) / (1 << bits - 1))


@inline
def _is_on_grid(hits: Records[Time], period_ns: int, step_ns: float, printed_ns: float) -> bool:
    """Printing a float moves it by half its last digit, or more where it ends in a zero."""
    for i in range(len(hits)):
        time_ns = hits[i].whole_ns % period_ns + hits[i].rest_ns
        miss_ns = abs(time_ns - step_ns * math.floor(time_ns / step_ns + 0.5))
        shortened = printed_ns > 0.0 and time_ns % (10.0 * printed_ns) == 0.0
        if miss_ns > 0.5 * printed_ns + step_ns * tuning.GRID_TOLERANCE and not shortened:
            return False
    return True


@kernel
def rounding_ns(hits: Records[Time]) -> float:
    """The step to which the times `whole_ns + rest_ns` were rounded; 0 if none shows.

    That is a decimal place, or the spacing of floats that held an epoch in ns or in seconds, or
    the power of two at which a float32 left them.
    """
    if len(hits) < 3:
        return 0.0
    decimal_ns, size_ns = _common_step_ns(hits, 100.0, 10.0), float(hits[0].whole_ns)
    in_ns, in_s = _spacing(size_ns, 53), 1e9 * _spacing(size_ns * 1e-9, 53)
    if in_ns >= tuning.LEAST_ROUNDING_NS and _is_on_grid(hits, variable(1 << 40), in_ns, 0.0):
        return in_ns
    if in_s >= max(tuning.LEAST_ROUNDING_NS, decimal_ns) and _is_on_grid(
        hits, variable(10**9), in_s, decimal_ns
    ):
        return in_s
    return (
        decimal_ns
        or _common_step_ns(hits, _BINARY_NS, 2.0)
        or _common_step_ns(hits, _BINARY_SECOND_NS, 2.0)
    )


@inline
def widened_ns2(variance_ns2: float, step_ns: float) -> float:
    """A timing variance with the rounding's added, unless it is large enough to include it."""
    added_ns2 = step_ns * step_ns / 12.0
    return variance_ns2 + added_ns2 if added_ns2 > variance_ns2 else variance_ns2
