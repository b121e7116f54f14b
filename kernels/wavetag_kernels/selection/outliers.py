"""Rescue of a good event from a few wrong hits."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats, Integers, Record
from wavetag_kernels.geometry import dot
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.eigen import eigenbasis, to_basis
from wavetag_kernels.plane.fit import PlaneFit, Status, fit_plane, propagation
from wavetag_kernels.plane.moments import centred, moments, weigh
from wavetag_kernels.plane.table import VARIANCE

MIN_HITS_LEFT = 5  # with fewer, almost any subset fits
_HITS_PER_EXTRA_DROP = 6
_STANDS_OUT = 6.0  # times the rms of the other hits, and times the hit's own error
_NEAR_SIGMAS = 2.0

RULES = np.dtype(
    [
        ("max_dropped", "i8"),
        ("bad_residual_ns", "f8"),
        ("good_residual_ns", "f8"),
        ("min_outlier_ns", "f8"),
        ("min_distance_km", "f8"),
        ("min_height_km", "f8"),
    ],
    align=True,
)


@kernel
def is_nearby(fit: PlaneFit, min_distance_km: float, min_height_km: float) -> bool:
    """The front's curvature, of either sign, puts the source both near and low, by two errors.

    A steep shower is near too, but high; an inclined one is low on the sky, but far.
    """
    curvature = abs(fit.curvature_per_km) - _NEAR_SIGMAS * fit.sigma_curvature_per_km
    return (curvature * min_distance_km > 1.0) & (curvature * min_height_km > abs(fit.k_z))


@kernel
def _suspects(table: Floats, n: int, fit: PlaneFit, ns_per_m: float) -> tuple[int, int, float]:
    """The two hits whose removal would lower χ² most, and the share of χ² that the first holds.

    A hit of leverage h pulls the plane toward itself, and shows only 1 − h of its error. The
    regression runs in the antennas' plane, where it stays linear even at the horizon.
    """
    centre = weigh(table, n, 0.0)
    matrix, b = moments(table, n, centre, ns_per_m)
    basis = eigenbasis(matrix)
    beta, rise = to_basis(basis, b), dot(propagation(fit), basis.normal.vector)
    per_long, per_wide = 1.0 / basis.long.value, 1.0 / basis.wide.value
    first, second, most, next_most, chi2 = -1, -1, 0.0, 0.0, 0.0
    for i in range(n):
        position, time, weight = centred(table, i, centre)
        p = to_basis(basis, position)
        r = time - ns_per_m * (p.x * beta.x * per_long + p.y * beta.y * per_wide + p.z * rise)
        spread = ns_per_m * ns_per_m * (p.x * p.x * per_long + p.y * p.y * per_wide)
        freedom = 1.0 - weight * (1.0 / centre.weight + spread)
        gain = weight * r * r / freedom if freedom > 1e-6 else 0.0
        chi2 += weight * r * r
        if gain > most:
            first, second, most, next_most = i, first, gain, most
        elif gain > next_most:
            second, next_most = i, gain
    return first, second, most / chi2


@inline
def _fit_without(table: Floats, n: int, options: Record, row: int) -> PlaneFit:
    variance = table[row, VARIANCE]
    table[row, VARIANCE] = math.inf
    fit = fit_plane(table, n, options)
    table[row, VARIANCE] = variance
    return fit


@inline
def _squares_ns2(fit: PlaneFit) -> float:
    return fit.residual_ns * fit.residual_ns * (fit.hit_count - 3.0)


@inline
def may_hide_outlier(fit: PlaneFit, rules: Record) -> bool:
    """Bad as a whole, or large enough for one wrong hit to vanish in the average."""
    bad = fit.residual_ns > rules.bad_residual_ns
    return bool(bad | (_squares_ns2(fit) > rules.min_outlier_ns**2))


@inline
def _stands_out(before: PlaneFit, after: PlaneFit, rules: Record) -> bool:
    excess_ns2 = _squares_ns2(before) - _squares_ns2(after)
    large = before.residual_ns > rules.bad_residual_ns or excess_ns2 > rules.min_outlier_ns**2
    reduced_chi2 = max(after.chi2 / (after.hit_count - 3.0), 1.0)
    return bool(large and before.chi2 - after.chi2 > _STANDS_OUT**2 * reduced_chi2)


@kernel
def drop_outliers(
    table: Floats,
    n: int,
    plain: PlaneFit,
    options: Record,
    rules: Record,
    dropped: Integers,
    variances: Floats,
) -> tuple[PlaneFit, int]:
    """Leave out hits, worst first, if that ends in a good fit of a distant source.

    Returns the fit to report, and how many rows of `dropped` it leaves out. Those rows get an
    infinite variance; `variances` is scratch space. O(n) for each hit tried.
    """
    spare = int(plain.hit_count) - MIN_HITS_LEFT
    allowed = min(rules.max_dropped, (spare + _HITS_PER_EXTRA_DROP - 1) // _HITS_PER_EXTRA_DROP)
    best, kept, fit, tried = plain, 0, plain, 0
    while tried < allowed and may_hide_outlier(fit, rules):
        row, rival, share = _suspects(table, n, fit, options.ns_per_m)
        # Of m wrong hits the worst holds about 1/m of χ² or more. A curved front has no such hit.
        curved = (fit.curvature_per_km / fit.sigma_curvature_per_km) ** 2 / fit.chi2
        if not share * (allowed - tried) > 0.4 or curved > max(2.0 * share, 0.7):
            break
        after = _fit_without(table, n, options, row)
        if rival >= 0:
            other = _fit_without(table, n, options, rival)
            if other.chi2 < after.chi2:
                row, after = rival, other
        if after.status_code != Status.ok.value:
            break
        dropped[tried], variances[tried] = row, table[row, VARIANCE]
        table[row, VARIANCE] = math.inf
        tried += 1
        near = is_nearby(after, rules.min_distance_km, rules.min_height_km)
        good = after.residual_ns <= rules.good_residual_ns and not near
        if good and _stands_out(fit, after, rules):
            best, kept = after, tried
        fit = after
    for i in range(kept, tried):
        table[dropped[i], VARIANCE] = variances[i]
    return best, kept
