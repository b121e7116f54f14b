"""What an air shower's front can be."""

import math

import numpy as np

from wavetag_kernels.atmosphere import distance_to_depth_m
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.records import Record
from wavetag_kernels.selection import tuning
from wavetag_kernels.selection.sphere import Sphere

_STEPS = 100
_USUAL_PER_KM = 1000.0 / distance_to_depth_m(np.arange(_STEPS + 1) / _STEPS, 1200.0, 750.0)


class FrontRules(Record):
    """The settings that say which fronts are good: [outliers], and the distance cut's."""

    max_dropped: int
    bad_residual_ns: float
    good_residual_ns: float
    min_outlier_ns: float
    min_distance_km: float
    min_height_km: float


@kernel
def usual_curvature_per_km(rise: float) -> float:
    """From a shower's maximum, at a zenith angle of this cosine."""
    return float(_USUAL_PER_KM[int(_STEPS * rise + 0.5) if 0.0 < rise <= 1.0 else 0])


@kernel
def is_near_and_low(per_km: float, sigma_per_km: float, rise: float, rules: FrontRules) -> bool:
    """The curvature, of either sign, puts the source both near and low, by two errors.

    A steep shower is near too, but high; an inclined one is low on the sky, but far.
    """
    least = abs(per_km) - tuning.NEAR_SIGMAS * sigma_per_km
    return bool((least * rules.min_distance_km > 1.0) & (least * rules.min_height_km > abs(rise)))


@inline
def is_nearby(fit: PlaneFit, rules: FrontRules) -> bool:
    return is_near_and_low(fit.curvature_per_km, fit.sigma_curvature_per_km, fit.k_z, rules)


@inline
def is_at_shower_distance(sphere: Sphere) -> bool:
    """Also if the distance cannot be told."""
    least = sphere.curvature_per_km - tuning.NEAR_SIGMAS * sphere.sigma_curvature_per_km
    return not least > tuning.MOST_CURVATURE * usual_curvature_per_km(sphere.rise)


@kernel
def residual_share(fit: PlaneFit, sphere: Sphere, rules: FrontRules) -> float:
    """The rms residual from the best front that a shower can have, as a share of the plane's.

    Any source high enough above the ground may be a shower's maximum. Five or six hits fit some
    sphere all too easily, so there it must be at a shower's distance, and fit that much better.
    """
    if not (sphere.curvature_per_km > 0.0 and sphere.chi2 < fit.chi2):
        return 1.0
    most = max(abs(sphere.rise) / rules.min_height_km, tuning.FAR_PER_KM)
    ndf, penalty = fit.hit_count - 3.0, 1.0
    if fit.hit_count < tuning.AMPLE_HITS:
        most, penalty = (
            min(most, tuning.MOST_CURVATURE * usual_curvature_per_km(sphere.rise)),
            tuning.FEW_HITS_PENALTY / (ndf + 1.0),
        )
    excess = max(sphere.curvature_per_km - most, 0.0) / sphere.sigma_curvature_per_km
    return min(
        penalty * math.sqrt((sphere.chi2 + excess * excess) / fit.chi2 * ndf / (ndf - 1.0)), 1.0
    )


@kernel
def is_too_near(fit: PlaneFit, sphere: Sphere, rules: FrontRules) -> bool:
    """The plane's curvature is a parabola's, which misjudges a source a few footprints away."""
    if not (sphere.residual_ns <= rules.good_residual_ns and sphere.curvature_per_km > 0.0):
        return is_nearby(fit, rules)
    near = is_near_and_low(
        sphere.curvature_per_km, sphere.sigma_curvature_per_km, sphere.rise, rules
    )
    return near or (fit.hit_count < tuning.AMPLE_HITS and is_nearby(fit, rules))
