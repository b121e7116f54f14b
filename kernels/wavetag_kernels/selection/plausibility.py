"""Whether an event's numbers can be times and places. For packets, files and the library."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot
from wavetag_kernels.native.compiler import inline, kernel, shared, variable
from wavetag_kernels.native.lanes import zeros
from wavetag_kernels.native.memory import as_float64, float_bits
from wavetag_kernels.native.sweeps import sweep, total
from wavetag_kernels.plane.moments import centred, moments, weigh
from wavetag_kernels.plane.table import VARIANCE, elapsed_ns, position
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection import tuning

MAX_PLACES = 16


class Time(Record):
    """A time on the DAQ's clock is the sum of these two, which is exact even for an epoch."""

    whole_ns: int
    rest_ns: float  # NaN for a bad time


@inline
def _is_off_step(lag_ns: float, step_ns: float) -> bool:
    return bool(abs(lag_ns - step_ns * np.floor(lag_ns / step_ns + 0.5)) > 1e-3)


@inline
def _decimal_step_ns(hits: Records[Time]) -> float:
    """The largest power of ten, from 100 ns up, that divides the time between any two hits."""
    step_ns, differing = 1e9, 0
    for i in range(1, len(hits)):
        lag_ns = elapsed_ns(hits[i].whole_ns, hits[0].whole_ns) + hits[i].rest_ns - hits[0].rest_ns
        differing += abs(lag_ns) > 1.0
        if _is_off_step(lag_ns, 100.0):
            return 0.0
        while _is_off_step(lag_ns, step_ns):
            step_ns /= 10.0
    return step_ns if differing >= tuning.DECIMAL_HITS else 0.0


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

    That is a decimal place, or the spacing of floats that held an epoch in ns or in seconds.
    """
    if len(hits) < 3:
        return 0.0
    decimal_ns, size_ns = _decimal_step_ns(hits), float(hits[0].whole_ns)
    in_ns, in_s = _spacing(size_ns, 53), 1e9 * _spacing(size_ns * 1e-9, 53)
    if in_ns >= tuning.LEAST_ROUNDING_NS and _is_on_grid(hits, variable(1 << 40), in_ns, 0.0):
        return in_ns
    if in_s >= max(tuning.LEAST_ROUNDING_NS, decimal_ns) and _is_on_grid(
        hits, variable(10**9), in_s, decimal_ns
    ):
        return in_s
    return decimal_ns


@inline
def widened_ns2(variance_ns2: float, step_ns: float) -> float:
    """A timing variance with the rounding's added, unless it is large enough to include it."""
    added_ns2 = step_ns * step_ns / 12.0
    return variance_ns2 + added_ns2 if added_ns2 > variance_ns2 else variance_ns2


@kernel
def judge_times(table: Floats, n: int, plane_chi2: float, ns_per_m: float) -> tuple[bool, bool]:
    """Whether the hits are at one instant, and whether they last far longer than light would.

    A vertical shower's times scatter by their errors, and follow the relief. Times in the wrong
    unit do not scatter, and a trigger that fires everywhere at once ignores the relief.
    """
    centre = weigh(table, n, 0.0)
    instant_chi2 = light_chi2 = zeros()
    for i in sweep(table, n):
        p, time_ns, weight = centred(table, (i, n), centre)
        instant_chi2 += weight * time_ns * time_ns
        light_chi2 += weight * dot(p, p) * ns_per_m * ns_per_m
    instant_chi2, light_chi2 = total(table, (instant_chi2, light_chi2))
    ndf = centre.used - 1.0
    if ndf < 2.0:
        return False, False
    too_slow = instant_chi2 > tuning.ACAUSAL**2 * (light_chi2 + ndf)
    if instant_chi2 > tuning.INSTANT_SIGMAS**2 * ndf + tuning.INSTANT_CHI2:
        return False, too_slow
    scatter_chi2, left = instant_chi2, ndf
    if ndf > 3.0:  # times in too large a unit are a small, but all too perfect, slope
        m, b = moments(table, n, centre, 1.0)
        slope_chi2 = m.yy * b.x * b.x - 2.0 * m.xy * b.x * b.y + m.xx * b.y * b.y
        scatter_chi2, left = instant_chi2 - slope_chi2 / (m.xx * m.yy - m.xy * m.xy), ndf - 2.0
    # P(χ² < x ndf) is about x^(ndf/2) for a small x.
    quiet_scatter = min(math.exp(-2.0 * tuning.QUIET_LOG_ODDS / left), tuning.QUIET_SCATTER)
    quiet = scatter_chi2 < left * quiet_scatter
    return quiet or instant_chi2 < plane_chi2 - tuning.INSTANT_CHI2, too_slow


@kernel
def count_places(table: Floats, n: int, enough: int, ns_per_m: float, found: Floats) -> int:
    """Distinct places among the hits in use, up to `enough`. Channels that timing cannot tell
    apart are one place. `found` is scratch space of 16 rows."""
    count = 0
    for i in range(n):
        p, same_m2 = (
            position(table, i),
            table[i, VARIANCE] * (tuning.SAME_PLACE_SIGMAS / ns_per_m) ** 2,
        )
        is_new = same_m2 < math.inf
        for j in range(count):
            apart = add_scaled(p, Vector(found[j, 0], found[j, 1], found[j, 2]), -1.0)
            is_new &= dot(apart, apart) > min(same_m2, tuning.SAME_PLACE_M**2)
        if is_new:
            found[count, 0], found[count, 1], found[count, 2] = p
            count += 1
            if count == min(enough, MAX_PLACES):
                return enough
    return count


@shared
def is_geocentric(x_m: float, y_m: float, z_m: float) -> bool:
    """On the Earth's surface as seen from its centre, with a z that is no height."""
    radius_m = math.sqrt(x_m * x_m + y_m * y_m + z_m * z_m)
    least_m, most_m = tuning.EARTH_RADII_M
    return abs(z_m) > tuning.HIGHEST_SITE_M and least_m < radius_m < most_m
