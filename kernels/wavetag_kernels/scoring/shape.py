"""The terms of the score that the event's own shape decides. Each is the log of a ratio of
densities: that of a shower over that of background which has never been seen."""

import math

from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.pointing.emission import refractivity
from wavetag_kernels.scoring import tuning
from wavetag_kernels.scoring.neighbours import Pulse
from wavetag_kernels.selection.showers import distance_to_height_m, maximum_height_m
from wavetag_kernels.selection.sphere import KM
from wavetag_kernels.selection.tuning import USUAL_LOWEST_M

_NU = tuning.SHAPE_FREEDOM
_POWER = round((_NU + 1) / 2)  # a whole power is far quicker
_STUDENT_PEAK = math.gamma((_NU + 1) / 2) / math.gamma(_NU / 2) / math.sqrt(math.pi * _NU)


@kernel
def _log_ratio(x: float, spreads: tuple[float, float], background: float) -> float:
    """Student's density, with one spread below zero and one above, over the background's."""
    pull, mean_spread = x / (spreads[0] if x < 0.0 else spreads[1]), 0.5 * (spreads[0] + spreads[1])
    falling = 1.0 / (1.0 + pull * pull / _NU)
    return math.log(_STUDENT_PEAK / (mean_spread * background) * falling**_POWER)


@inline
def new_curvature_density(pulse: Pulse) -> float:
    """Of new background, for each 1/km:  1 / (π γ (1 + (κ − κ₀)² / γ²)),  with γ² = κ₀² + σκ²."""
    width2 = tuning.NEW_CURVATURE_PER_KM**2 + pulse.curvature_variance
    apart = pulse.per_km - tuning.NEW_CURVATURE_PER_KM
    return math.sqrt(width2) / (math.pi * (width2 + apart * apart))


@inline
def new_hz_per_sr(hits: int, scatter: float, chance: float) -> float:
    """The rate of new background. Few hits that fit poorly are often an accident, and more often
    if they were picked from others. `chance` is that of such a front, or NaN."""
    accidents = tuning.ACCIDENTS * scatter * math.sqrt(scatter)
    if chance > 0.0:
        accidents *= 1.0 + math.sqrt(chance / tuning.PICKED_CHANCE)
    for _ in range(min(hits - tuning.LEAST_HITS, 40)):
        accidents *= 1.0 / tuning.ACCIDENTS_PER_HIT
    return tuning.NEW_HZ_PER_SR * (1.0 + accidents)


@inline
def shape_terms(
    pulse: Pulse, width_m: float, length_m: float, altitude_m: float, lowering_m: float
) -> tuple[float, float, float]:
    """For the distance, the width and the length. `lowering_m` moves the maximum from the usual."""
    rise = pulse.toward.z
    high_m = max(maximum_height_m(rise) - lowering_m, altitude_m + USUAL_LOWEST_M)
    distance_m = tuning.DISTANCE_SHARE * distance_to_height_m(rise, altitude_m, high_m)

    # The curvature is that of the maximum, within its error and the showers' own scatter.
    per_km = KM / distance_m
    share2 = tuning.DISTANCE_SPREAD**2 + (tuning.HEIGHT_SPREAD_M / (high_m - altitude_m)) ** 2
    spread = math.sqrt(pulse.curvature_variance + share2 * per_km * per_km)
    distance = _log_ratio(pulse.per_km - per_km, (spread, spread), new_curvature_density(pulse))

    # The width is that of the Cherenkov cone:  w² = (a ω d)² + w₀²,  with ω² = 2 (n − 1).
    cone_m2 = 2.0 * refractivity(high_m) * (tuning.WIDTH_CHERENKOV * distance_m) ** 2
    x, even = 0.5 * math.log(width_m**2 / (cone_m2 + tuning.WIDTH_M**2)), 1.0 / tuning.NEW_LOG_RANGE
    width = _log_ratio(x, tuning.WIDTH_SPREADS, even)

    # The ground cuts a cylinder in an ellipse, whose  (length / width)² = tan²θ / 2.
    relief2, rise2 = tuning.RELIEF_LENGTH**2, max(rise * rise, 1e-3)
    x = 0.5 * math.log(((length_m / width_m) ** 2 + relief2) / (0.5 / rise2 - 0.5 + relief2))
    return distance, width, _log_ratio(x, tuning.LENGTH_SPREADS, even)
