"""The error of a direction against the shower's true axis.

The plane fit points from the footprint's centre to the emission region. The axis runs from there to
the core, so the two differ by the angle under which the core's offset from the centre is seen. That
error is shared by all antennas, and the paper's σ does not include it.
"""

import math

from wavetag_kernels.geometry import DEG_PER_RAD
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.pointing.emission import refractivity
from wavetag_kernels.selection.showers import maximum_height_m, usual_curvature_per_km
from wavetag_kernels.selection.sphere import KM

# The core's rms offset, in widths of the hits. The first is that of ZHAireS showers on an array
# that holds their footprints. The second is that of a core anywhere in an array that is all lit.
_HELD, _CUT = 0.25, 0.7
# A footprint is at least some 250 m in rms radius, so hits that span no more were cut by the array.
# From twice that on, they are taken to be a whole footprint, ...
_CUT_RADIUS_M, _HELD_RADIUS_M = 250.0, 500.0
# ... unless they are over half of the layout's antennas. From 80% on, the array is all lit.
_HELD_SHARE, _CUT_SHARE = 0.5, 0.8
# A whole footprint's rms width is about this many Cherenkov angles. Hits that are narrower are only
# a part of one, and the core may lie in the rest, by this share of the width that is missing.
_WHOLE_WIDTH, _MISSING = 0.8, 0.5
# The usual distance is trusted to this share, beside the one that the times measure.
_DISTANCE_SPREAD = 0.5


@inline
def cherenkov_rad(rise: float, altitude_m: float) -> float:
    """At the usual maximum:  √(2 (n − 1))."""
    return math.sqrt(2.0 * refractivity(max(maximum_height_m(rise), altitude_m)))


@inline
def _ramp(x: float, low: float, high: float) -> float:
    return min(max((x - low) / (high - low), 0.0), 1.0)


@inline
def shared_error_deg(
    fit: PlaneFit, width_m: float, length_m: float, lit_share: float, altitude_m: float
) -> float:
    """`lit_share` is that of the layout's antennas which were hit, or 0 if it is not known."""
    # κ is the weighted mean of the measured curvature and the usual one.
    usual = usual_curvature_per_km(-fit.k_z, altitude_m)
    trust = 1.0 / (1.0 + (fit.sigma_curvature_per_km / (_DISTANCE_SPREAD * usual)) ** 2)
    per_km = usual + trust * (fit.curvature_per_km - usual) if trust > 0.0 else usual
    width = width_m / KM * max(per_km, 0.0)

    # error² = (f w)² + g² (w_whole² − w²),  with w the hits' width as seen from the emission
    small = 1.0 - _ramp(math.sqrt(width_m**2 + length_m**2), _CUT_RADIUS_M, _HELD_RADIUS_M)
    offset = _HELD + (_CUT - _HELD) * max(small, _ramp(lit_share, _HELD_SHARE, _CUT_SHARE))
    missing2 = max((_WHOLE_WIDTH * cherenkov_rad(-fit.k_z, altitude_m)) ** 2 - width**2, 0.0)
    return DEG_PER_RAD * math.sqrt((offset * width) ** 2 + _MISSING**2 * missing2)
