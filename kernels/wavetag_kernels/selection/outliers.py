"""Rescue of a good event from a few wrong hits."""

import math
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import dot
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.plane.eigen import eigenbasis, to_basis
from wavetag_kernels.plane.fit import FitOptions, PlaneFit, Status, propagation
from wavetag_kernels.plane.moments import centred, moments, weigh
from wavetag_kernels.plane.shared import A_TABLE, fit_plane
from wavetag_kernels.plane.table import TIME, VARIANCE
from wavetag_kernels.selection import tuning
from wavetag_kernels.selection.showers import FrontRules, is_nearby, is_too_near, residual_share
from wavetag_kernels.selection.sphere import Sphere, worst_hit
from wavetag_kernels.selection.sphere_fit import descend_freely, fit_sphere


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
def _fit_without(table: Floats, n: int, options: FitOptions, row: int) -> PlaneFit:
    variance = table[row, VARIANCE]
    table[row, VARIANCE] = math.inf
    fit = fit_plane(table, n, options)
    table[row, VARIANCE] = variance
    return fit


@inline
def _squares_ns2(fit: PlaneFit) -> float:
    return fit.residual_ns * fit.residual_ns * (fit.hit_count - 3.0)


@inline
def may_hide_outlier(fit: PlaneFit, rules: FrontRules) -> bool:
    """Bad as a whole, or large enough for one wrong hit to vanish in the average."""
    bad = fit.residual_ns > rules.bad_residual_ns
    return bool(bad | (_squares_ns2(fit) > rules.min_outlier_ns**2))


@inline
def _stands_out(before: PlaneFit, after: PlaneFit, rules: FrontRules) -> bool:
    excess_ns2 = _squares_ns2(before) - _squares_ns2(after)
    large = before.residual_ns > rules.bad_residual_ns or excess_ns2 > rules.min_outlier_ns**2
    reduced_chi2 = max(after.chi2 / (after.hit_count - 3.0), 1.0)
    return bool(large and before.chi2 - after.chi2 > tuning.STANDS_OUT**2 * reduced_chi2)


class Dropped(NamedTuple):
    """Room for the rows that are left out, and for their own variances."""

    rows: Integers
    variances: Floats


_SEARCH = {"table": A_TABLE, "dropped": Dropped(np.zeros(1, np.int64), np.zeros(1))}


@inline
def _leave_out(table: Floats, dropped: Dropped, place: int, row: int) -> int:
    dropped.rows[place], dropped.variances[place] = row, table[row, VARIANCE]
    table[row, VARIANCE] = math.inf
    return place + 1


@kernel
def _take_back(table: Floats, dropped: Dropped, start: int, stop: int) -> None:
    for i in range(start, stop):
        table[dropped.rows[i], VARIANCE] = dropped.variances[i]


@inline
def _search_end(fit: PlaneFit, rules: FrontRules, start: int, dropped: Dropped) -> int:
    """Where in `dropped` a search must end."""
    spare = int(fit.hit_count) - tuning.MIN_HITS_LEFT
    allowed = min(rules.max_dropped, (spare + tuning.HITS_PER_DROP - 1) // tuning.HITS_PER_DROP)
    return int(min(start + allowed, len(dropped.rows)))


@kernel
def _drop_gross(table: Floats, n: int, dropped: Dropped) -> int:
    """Hits on another second need no search, while they are few. Times count from most hits'."""
    count = 0
    for i in range(n):
        count += abs(table[i, TIME]) > tuning.GROSS_NS
    if count > min(len(dropped.rows), n - tuning.MIN_HITS_LEFT, (n - 1) // 2):
        return 0
    count = 0
    for i in range(n):
        if abs(table[i, TIME]) > tuning.GROSS_NS:
            count = _leave_out(table, dropped, count, i)
    return count


@part(**_SEARCH)
def _search_plane(
    table: Floats,
    n: int,
    plain: PlaneFit,
    options: FitOptions,
    rules: FrontRules,
    dropped: Dropped,
    start: int,
) -> tuple[PlaneFit, int]:
    """Leave out hits, worst first, if that ends in a good plane. O(n) for each hit tried."""
    best, kept, fit, tried, end = (
        plain,
        start,
        plain,
        start,
        _search_end(plain, rules, start, dropped),
    )
    while tried < end and may_hide_outlier(fit, rules):
        row, runner_up, share = _suspects(table, n, fit, options.ns_per_m)
        if not share * (end - tried) > tuning.PLANE_SHARE:
            break
        after = _fit_without(table, n, options, row)
        if runner_up >= 0:
            other = _fit_without(table, n, options, runner_up)
            if other.chi2 < after.chi2:
                row, after = runner_up, other
        if after.status_code != Status.ok.value:
            break
        tried = _leave_out(table, dropped, tried, row)
        good = after.residual_ns <= rules.good_residual_ns and not is_nearby(after, rules)
        if good and _stands_out(fit, after, rules):
            best, kept = after, tried
        fit = after
    _take_back(table, dropped, kept, tried)
    return best, kept


@inline
def _is_spoilt(sphere: Sphere, fit: PlaneFit, rules: FrontRules) -> bool:
    """As `may_hide_outlier`."""
    squares_ns2 = sphere.residual_ns**2 * (fit.hit_count - 4.0)
    return bool(
        sphere.residual_ns > rules.good_residual_ns or squares_ns2 > rules.min_outlier_ns**2
    )


@kernel
def _worst_on_sphere(
    table: Floats, n: int, fit: PlaneFit, sphere: Sphere, options: FitOptions
) -> tuple[int, float]:
    """Among few hits a wrong one bends the sphere beyond all linear reckoning: try each."""
    ns_per_m = options.ns_per_m
    row, gain = worst_hit(table, n, descend_freely(table, n, fit, ns_per_m), ns_per_m)
    if n <= tuning.FEW_HITS:
        gain = 0.0
        for i in range(n):
            variance = table[i, VARIANCE]
            if variance < math.inf:
                table[i, VARIANCE] = math.inf
                left = descend_freely(table, n, fit_plane(table, n, options), ns_per_m)
                table[i, VARIANCE] = variance
                if sphere.chi2 - left.chi2 > gain:
                    row, gain = i, sphere.chi2 - left.chi2
    return row, gain


@part(**_SEARCH)
def _search_sphere(
    table: Floats,
    n: int,
    plain: PlaneFit,
    whole: Sphere,
    options: FitOptions,
    rules: FrontRules,
    dropped: Dropped,
    start: int,
) -> tuple[PlaneFit, Sphere, int]:
    """The same, for a front that is curved as a shower's can be."""
    best, best_sphere, kept, fit, sphere, tried = plain, whole, start, plain, whole, start
    end = min(
        _search_end(plain, rules, start, dropped),
        start + int(plain.hit_count) - tuning.MIN_HITS_LEFT - 1,
    )
    while tried < end and _is_spoilt(sphere, fit, rules):
        row, gain = _worst_on_sphere(table, n, fit, sphere, options)
        if not gain * (end - tried) > tuning.SPHERE_SHARE * sphere.chi2:
            break
        tried, before_chi2 = _leave_out(table, dropped, tried, row), sphere.chi2
        fit = fit_plane(table, n, options)
        sphere = fit_sphere(table, n, fit, options.ns_per_m, math.inf)
        good = fit.residual_ns * residual_share(fit, sphere, rules) <= rules.good_residual_ns
        stands_out = before_chi2 - sphere.chi2 > tuning.STANDS_OUT**2 * max(
            sphere.chi2 / (fit.hit_count - 4.0), 1.0
        )
        if good and stands_out and not is_too_near(fit, sphere, rules):
            best, best_sphere, kept = fit, sphere, tried
    _take_back(table, dropped, kept, tried)
    return best, best_sphere, kept


@kernel
def _first_drops(
    table: Floats, n: int, fit: PlaneFit, options: FitOptions, rules: FrontRules, dropped: Dropped
) -> tuple[PlaneFit, int]:
    gross = rules.max_dropped and fit.residual_ns > tuning.GROSS_RESIDUAL_NS
    count = _drop_gross(table, n, dropped) if gross else 0
    return (fit_plane(table, n, options) if count else fit), count


@kernel
def clean_plane(
    table: Floats, n: int, fit: PlaneFit, options: FitOptions, rules: FrontRules, dropped: Dropped
) -> tuple[PlaneFit, int]:
    """The short form of `clean_front`, for an event that is known to be background."""
    fit, count = _first_drops(table, n, fit, options, rules, dropped)
    return _search_plane(table, n, fit, options, rules, dropped, count)


@kernel
def clean_front(
    table: Floats, n: int, fit: PlaneFit, options: FitOptions, rules: FrontRules, dropped: Dropped
) -> tuple[PlaneFit, Sphere, int]:
    """The plane and the sphere to report, and how many rows of `dropped` they leave out.

    Those rows get an infinite variance.
    """
    ns_per_m, good_ns = options.ns_per_m, rules.good_residual_ns
    fit, count = _first_drops(table, n, fit, options, rules, dropped)
    sphere = fit_sphere(table, n, fit, ns_per_m, good_ns)
    # Where all the hits fit one source within their errors, none is wrong, however near it is.
    ndf, is_source = fit.hit_count - 4.0, sphere.curvature_per_km > 0.0
    fits = fit.hit_count >= tuning.AMPLE_HITS and sphere.chi2 < tuning.FITS_CHI2 * ndf
    if not may_hide_outlier(fit, rules) or (
        is_source and fits and not _is_spoilt(sphere, fit, rules)
    ):
        return fit, sphere, count
    flat, kept = _search_plane(table, n, fit, options, rules, dropped, count)
    if kept > count:
        after = fit_sphere(table, n, flat, ns_per_m, math.inf)
        left_chi2 = flat.chi2 * residual_share(flat, after, rules) ** 2
        if not (
            is_source
            and sphere.chi2 < left_chi2 + tuning.BACKGROUND_CHI2 * is_too_near(fit, sphere, rules)
        ):
            return flat, after, kept
        _take_back(table, dropped, count, kept)
    return _search_sphere(table, n, fit, sphere, options, rules, dropped, count)
