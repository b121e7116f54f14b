"""Where an air shower's maximum can be, and so what its front can be."""

import math

import numpy as np

from wavetag_kernels.atmosphere import EARTH_RADIUS_M, SCALE_HEIGHT_M, distance_to_depth_m, height_m
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.records import Record
from wavetag_kernels.selection import tuning
from wavetag_kernels.selection.footprint import Extent
from wavetag_kernels.selection.sphere import KM, Sphere

# The usual maximum's height above the sea, by the cosine of the zenith angle. The site's altitude
# enters only through the Earth's curvature, so one table serves all sites.
_STEPS, _SOME_SITE_M = 200, 1200.0
_RISES = np.arange(_STEPS + 2) / _STEPS
_DISTANCES_M = distance_to_depth_m(_RISES, _SOME_SITE_M, tuning.USUAL_DEPTH_G_PER_CM2)
_HEIGHTS_M = height_m(_DISTANCES_M, _RISES, _SOME_SITE_M)


def lowering_m(depth_g_per_cm2: float) -> float:
    """How much lower than the usual one a maximum at this depth lies:  H ln(X / X_usual)."""
    return SCALE_HEIGHT_M * math.log(depth_g_per_cm2 / tuning.USUAL_DEPTH_G_PER_CM2)


_DEEPEST_LOWERING_M = lowering_m(tuning.DEEPEST_G_PER_CM2)


class FrontRules(Record):
    """Which fronts are good: the settings of [outliers], and those of the distance cut."""

    max_dropped: int
    bad_residual_ns: float
    good_residual_ns: float
    min_outlier_ns: float
    min_outlier_sigmas: float
    max_chance: float
    min_distance_km: float
    min_height_km: float
    follows_showers: bool  # the limits give way where a shower can be nearer
    altitude_m: float  # these two are of the event in hand: see `note_ground`
    least_distance_m: float


@kernel
def maximum_height_m(rise: float) -> float:
    """Of the usual maximum, above the sea, at a zenith angle of this cosine."""
    steps = _STEPS * rise if 0.0 < rise < 1.0 + 1e-9 else 0.0
    low, high = _HEIGHTS_M[int(steps)], _HEIGHTS_M[int(steps) + 1]
    return float(low + (steps - int(steps)) * (high - low))


@inline
def distance_to_height_m(rise: float, ground_m: float, high_m: float) -> float:
    """Along a line over the round Earth:  d = √(R² cos²θ + r² − R²) − R cos θ."""
    radius_m, up = EARTH_RADIUS_M + ground_m, max(rise, 0.0)
    below_m2 = (EARTH_RADIUS_M + high_m) ** 2 - radius_m**2
    return math.sqrt((radius_m * up) ** 2 + below_m2) - radius_m * up


@kernel
def usual_curvature_per_km(rise: float, altitude_m: float) -> float:
    high_m = max(maximum_height_m(rise), altitude_m + tuning.USUAL_LOWEST_M)
    return KM / distance_to_height_m(rise, altitude_m, high_m)


@inline
def note_ground(rules: FrontRules, extent: Extent, altitude_m: float) -> None:
    """Call this before an event's front is judged. `altitude_m` is that of the table's origin."""
    radius_m = math.sqrt(extent.width_m**2 + extent.length_m**2)
    rules.least_distance_m = (radius_m - tuning.LIT_RADIUS_M) / tuning.LIT_ANGLE
    rules.altitude_m = altitude_m + extent.centre_m.z


@kernel
def high_enough_km(rise: float, per_km: float, rules: FrontRules) -> float:
    """From this distance on, a source in this direction is high enough to be a shower's maximum.

    That is `min_height_km` up, or lower where the deepest shower is, if it can light the footprint.
    """
    rise = abs(rise)
    fixed_km = rules.min_height_km / rise
    if not rules.follows_showers or rules.least_distance_m > KM * fixed_km:
        return fixed_km
    # The core need not be at the hits' centre, so a near shower can be steeper than it seems.
    sine = math.sqrt(max(1.0 - rise * rise, 0.0))
    sine = max(sine - tuning.LIT_RADIUS_M / KM * per_km, 0.0) if per_km > 0.0 else sine
    deepest_m = maximum_height_m(rise / math.sqrt(rise * rise + sine * sine)) - _DEEPEST_LOWERING_M
    high_m = max(deepest_m, rules.altitude_m + tuning.LOWEST_M)
    away_m = distance_to_height_m(rise, rules.altitude_m, high_m)
    return min(fixed_km, max(away_m, rules.least_distance_m) / KM)


@kernel
def _distances_km(
    per_km: float, sigma_per_km: float, rise: float, rules: FrontRules
) -> tuple[float, float]:
    least = abs(per_km) - tuning.NEAR_SIGMAS * sigma_per_km
    limit_km = min(high_enough_km(rise, per_km, rules), rules.min_distance_km)
    return math.inf if least <= 0.0 else 1.0 / least, limit_km


@inline
def is_nearby(fit: PlaneFit, rules: FrontRules) -> bool:
    """As `is_too_near`, by the plane's curvature alone."""
    farthest_km, limit_km = _distances_km(
        fit.curvature_per_km, fit.sigma_curvature_per_km, fit.k_z, rules
    )
    return farthest_km < limit_km


@inline
def is_good_sphere(sphere: Sphere, rules: FrontRules) -> bool:
    return sphere.residual_ns <= rules.good_residual_ns and sphere.curvature_per_km > 0.0


@kernel
def distances_km(fit: PlaneFit, sphere: Sphere, rules: FrontRules) -> tuple[float, float]:
    """The farthest that the source can be, by a curvature of either sign, and the nearest allowed.

    The plane's curvature is a parabola's, which misjudges a source a few footprints away, so a good
    sphere overrules it. Few hits fit some sphere all too easily, and must pass by both.
    """
    by_plane = _distances_km(fit.curvature_per_km, fit.sigma_curvature_per_km, fit.k_z, rules)
    few_and_near = fit.hit_count < tuning.AMPLE_HITS and by_plane[0] < by_plane[1]
    if few_and_near or not is_good_sphere(sphere, rules):
        return by_plane
    return _distances_km(sphere.curvature_per_km, sphere.sigma_curvature_per_km, sphere.rise, rules)


@inline
def is_too_near(fit: PlaneFit, sphere: Sphere, rules: FrontRules) -> bool:
    farthest_km, limit_km = distances_km(fit, sphere, rules)
    return farthest_km < limit_km


@inline
def is_at_shower_distance(
    per_km: float, sigma_per_km: float, rise: float, altitude_m: float
) -> bool:
    """For a front of this curvature. It is also true if the distance cannot be told."""
    least = per_km - tuning.NEAR_SIGMAS * sigma_per_km
    return not least > tuning.MOST_CURVATURE * usual_curvature_per_km(rise, altitude_m)


@kernel
def residual_share(fit: PlaneFit, sphere: Sphere, rules: FrontRules) -> float:
    """The rms residual from the best front that a shower can have, as a share of the plane's.

    Any source high enough above the ground may be a shower's maximum. Five or six hits fit some
    sphere all too easily, so there it must be at a shower's distance, and fit that much better.
    """
    if not (sphere.curvature_per_km > 0.0 and sphere.chi2 < fit.chi2):
        return 1.0
    most = max(1.0 / high_enough_km(sphere.rise, sphere.curvature_per_km, rules), tuning.FAR_PER_KM)
    ndf, penalty = fit.hit_count - 3.0, 1.0
    if fit.hit_count < tuning.AMPLE_HITS:
        usual = usual_curvature_per_km(sphere.rise, rules.altitude_m)
        most = min(most, tuning.MOST_CURVATURE * usual)
        penalty = tuning.FEW_HITS_PENALTY / (ndf + 1.0)

    # Holding the curvature to `most` adds ((κ − most) / σκ)² to the sphere's χ².
    excess = max(sphere.curvature_per_km - most, 0.0) / sphere.sigma_curvature_per_km
    share2 = (sphere.chi2 + excess * excess) / fit.chi2 * ndf / (ndf - 1.0)
    return min(penalty * math.sqrt(share2), 1.0)
