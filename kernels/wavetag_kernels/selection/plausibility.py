"""Whether an event's numbers can be the times and places of a wave."""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import add_scaled, dot, smaller
from wavetag_kernels.native.compiler import inline, shared
from wavetag_kernels.native.lanes import WIDTH, any_of, zeros
from wavetag_kernels.native.sweeps import load, sweep, total
from wavetag_kernels.plane.moments import Centre, centred, moments
from wavetag_kernels.plane.table import VARIANCE, X, Y, Z, position
from wavetag_kernels.selection import tuning

MAX_PLACES = 64  # a hit is compared with this many at most, so that the cost grows only as n


@inline
def instant_chi2s(
    table: Floats, n: int, centre: Centre, ns_per_m: float
) -> tuple[float, float, bool]:
    """The χ² of all hits being at one instant; if that is small, the χ² about the best slope across
    the ground; and whether the hits last far longer than light would.

    Times in too large a unit are a small, but all too perfect, slope.
    """
    instant_chi2 = light_chi2 = zeros()
    for i in sweep(table, n):
        p, time_ns, weight = centred(table, (i, n), centre)
        instant_chi2 += weight * time_ns * time_ns
        light_chi2 += weight * dot(p, p) * ns_per_m * ns_per_m
    instant_chi2, light_chi2 = total(table, (instant_chi2, light_chi2))
    if centre.used < 3.0:
        return math.nan, math.nan, False
    acausal = instant_chi2 > tuning.ACAUSAL**2 * (light_chi2 + centre.used - 1.0)
    if instant_chi2 > _most_instant_chi2(centre.used):
        return instant_chi2, math.nan, acausal
    if centre.used < tuning.SLOPE_HITS:
        return instant_chi2, instant_chi2, acausal
    m, b = moments(table, n, centre, 1.0)
    explained = m.yy * b.x * b.x - 2.0 * m.xy * b.x * b.y + m.xx * b.y * b.y
    return instant_chi2, instant_chi2 - explained / (m.xx * m.yy - m.xy * m.xy), acausal


@shared
def _most_instant_chi2(hits: float) -> float:
    return tuning.INSTANT_SIGMAS**2 * (hits - 1.0) + tuning.INSTANT_CHI2


@shared
def least_instant_chi2(hits: float, plane_chi2: float, slope_chi2: float) -> float:
    """Under this χ² of one instant, the hits are no wave.

    A vertical shower's times scatter by their errors, and follow the relief. Times in the wrong
    unit do not scatter, and a trigger that fires everywhere at once ignores the relief.
    """
    most, ndf = (
        _most_instant_chi2(hits),
        max(hits - (1.0 if hits < tuning.SLOPE_HITS else 3.0), 1.0),
    )
    if slope_chi2 < ndf * tuning.QUIET_SCATTER:
        # P(χ² < x ndf) is about x^(ndf/2) for a small x.
        quiet_chi2 = ndf * math.exp(-2.0 * tuning.QUIET_LOG_ODDS / ndf)
        if slope_chi2 < quiet_chi2:
            return most
    beaten = plane_chi2 - tuning.INSTANT_CHI2
    return min(most, beaten) if beaten > 0.0 else 0.0


@inline
def _has_close_pair(table: Floats, n: int) -> bool:
    """In nearly every event no two hits are close, even on a map. This shows it quickly."""
    nearest_m2 = zeros() + math.inf
    for i in range(1, n):
        x_m, y_m, rows = table[i, X], table[i, Y], min(i, MAX_PLACES)
        for j in range(0, rows, WIDTH):
            dx_m, dy_m = load(table, (j, rows), X) - x_m, load(table, (j, rows), Y) - y_m
            nearest_m2 = smaller(dx_m * dx_m + dy_m * dy_m, nearest_m2)
    return bool(any_of(nearest_m2 <= tuning.SAME_PLACE_M**2))


@inline
def count_places(table: Floats, n: int, used: float, ns_per_m: float, found: Floats) -> int:
    """Distinct places among the hits in use. Channels that timing cannot tell apart are one place.

    `found` is a scratch table of MAX_PLACES rows.
    """
    if not _has_close_pair(table, n):
        return int(used)
    count = 0
    for i in range(n):
        p, is_new = position(table, i), table[i, VARIANCE] < math.inf
        same_m2 = table[i, VARIANCE] * (tuning.SAME_PLACE_SIGMAS / ns_per_m) ** 2
        same_m2, rows = min(same_m2, tuning.SAME_PLACE_M**2), min(count, MAX_PLACES)
        for j in range(0, rows, WIDTH):
            apart = add_scaled(position(found, (j, rows)), p, -1.0)
            is_row = load(found, (j, rows), VARIANCE) > 0.0
            is_new &= not any_of(is_row & (dot(apart, apart) <= same_m2))
        if is_new and count < MAX_PLACES:
            found[count, X], found[count, Y], found[count, Z] = p
            found[count, VARIANCE] = 1.0
        count += is_new
    return count


@shared
def highest_up_m(x_m: float, y_m: float, z_m: float) -> float:
    """At the Earth's radius from the origin, a position with a z beyond this is geocentric."""
    radius_m, (least_m, most_m) = math.sqrt(x_m * x_m + y_m * y_m + z_m * z_m), tuning.EARTH_RADII_M
    return tuning.HIGHEST_SITE_M if least_m < radius_m < most_m else math.inf


def is_geocentric(x_m: float, y_m: float, z_m: float) -> bool:
    return abs(z_m) > highest_up_m(x_m, y_m, z_m)
