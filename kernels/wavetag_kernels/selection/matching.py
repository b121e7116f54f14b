"""Whether an event's times are those of a known source, and how likely that is by chance."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, add_scaled, dot, scaled, tangent_frame
from wavetag_kernels.matrices import Matrix, apply, inverse, quadratic, times
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import load, store, sweep, total
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.table import FIRST_WEIGHT, TIME, WEIGHT, position
from wavetag_kernels.selection.sphere import (
    KM,
    Descent,
    Place,
    Sphere,
    descend,
    path_m,
    sight_of,
    sphere_of,
    worst_hit,
)

_WRONG_NS = 150.0
_KEPT_SHARE, _MIN_KEPT = 0.7, 4.0
_MAX_DROPS, _DROP_CHI2 = 3, 10.0
_LINEAR_CHI2 = 30.0
_WIDEST_RAD = 5.0 / DEG_PER_RAD


class Blur(NamedTuple):
    """A direction's covariance in its tangent plane, in rad²."""

    zenith: float
    across: float
    mixed: float


class Trial(NamedTuple):
    end: Descent
    distance: float  # χ² between the event's own place and the source's, over `scale`
    scale: float
    own: Sphere  # the best place for the hits that it kept
    kept: float


@kernel
def blur_of(fit: PlaneFit) -> Blur:
    flat = math.sqrt(max(1.0 - fit.k_z * fit.k_z, 1e-12))
    zenith = min(fit.sigma_zenith_deg / DEG_PER_RAD, _WIDEST_RAD)
    across = min(
        fit.sigma_azimuth_deg * flat / DEG_PER_RAD, fit.sigma_psi_deg / DEG_PER_RAD, _WIDEST_RAD
    )
    correlation = fit.correlation if abs(fit.correlation) < 1.0 else 0.0
    return Blur(zenith * zenith, across * across, correlation * zenith * across)


@kernel
def patch_sr(
    place: Place, covariance: Matrix, centre_m: Vector, blur: Blur, scale: float
) -> tuple[float, Vector]:
    """The sky that lies within one error of a source, for an event at `centre_m` with this blur.

    Also the vector toward the source, whose length is the distance over the anchor's.
    """
    sight = sight_of(place)
    base_m = add_scaled(centre_m, sight.anchor_m, -1.0)
    toward = add_scaled(sight.toward, base_m, -sight.per_m)
    per_length = 1.0 / math.sqrt(dot(toward, toward))
    frame = tangent_frame(scaled(toward, -per_length))

    def lever(axis: Vector) -> Vector:  # how that angle follows m
        along = -dot(axis, sight.toward) * sight.per_length - dot(axis, base_m) / KM
        return scaled(add_scaled(scaled(axis, sight.per_length), sight.toward, along), per_length)

    u, v = lever(frame.along_zenith), lever(frame.across)
    uu, vv = (
        scale * blur.zenith + quadratic(covariance, u),
        scale * blur.across + quadratic(covariance, v),
    )
    uv = scale * blur.mixed + dot(u, apply(covariance, v))
    return math.pi * math.sqrt(abs(uu * vv - uv * uv)), toward


@inline
def _median(a: float, b: float, c: float, d: float, e: float) -> float:
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), e))


@kernel
def screen(
    table: Floats, n: int, place: Place, covariance: Matrix, ns_per_m: float, slack_ns: float
) -> tuple[float, float]:
    """A look at five hits. Returns their median residual, and how far from it a right hit may be;
    the median is NaN if too few of them are."""
    sight = sight_of(place)

    def look(i: int) -> tuple[float, Vector]:
        path, slope = path_m(sight, position(table, i))
        return table[i, TIME] - ns_per_m * path, slope

    five = look(0), look((n + 2) // 4), look(n // 2), look(3 * n // 4 - (n == 4)), look(n - 1)
    median_ns, spread_m2 = _median(five[0][0], five[1][0], five[2][0], five[3][0], five[4][0]), 0.0
    for i in range(4):
        spread_m2 = max(
            spread_m2, quadratic(covariance, add_scaled(five[i][1], five[i + 1][1], -1.0))
        )
    reach_ns, near = _WRONG_NS + slack_ns + 8.0 * ns_per_m * math.sqrt(spread_m2), 0
    for i in range(5):
        near += abs(five[i][0] - median_ns) <= reach_ns
    return (median_ns if near >= (3 if n >= 7 or n == 4 else 4) else math.nan), reach_ns


@kernel
def try_source(
    table: Floats,
    n: int,
    place: Place,
    covariance: Matrix,
    scatter: float,
    ns_per_m: float,
    look: tuple[float, float],
    centre_m: Vector,
    whole_chi2: float,
) -> Trial:
    """Fit the event with the source as a prior. Up to 30% of its hits may be wrong, so that a wrong
    hit cannot disguise a source. `scatter` is the χ²/ndf that this source's events have."""
    sight, (median_ns, reach_ns), counts = sight_of(place), look, zeros()
    for i in sweep(table, n):
        path = path_m(sight, position(table, (i, n)))[0]
        near = abs(load(table, (i, n), TIME) - ns_per_m * path - median_ns) <= reach_ns
        weight = where(near, load(table, (i, n), FIRST_WEIGHT), 0.0)
        store(table, (i, n), WEIGHT, weight)
        counts += where(weight > 0.0, 1.0, 0.0)
    (kept,) = total(table, (counts,))
    fewest, drops = max(_KEPT_SHARE * n - 0.25, _MIN_KEPT), 0
    prior = times(inverse(covariance), scatter)
    while True:
        rows = n if kept >= fewest else 0  # then all comes out NaN
        end = descend(table, rows, place, prior, ns_per_m, median_ns, _LINEAR_CHI2 * scatter)
        fits = end.chi2 <= scatter * (kept + 4.0 * math.sqrt(kept) + 8.0)
        if fits or kept - 1.0 < fewest or drops == _MAX_DROPS:
            break
        worst, gain, miss_ns = worst_hit(table, n, end, ns_per_m)
        if not (gain > max(25.0 * scatter, 0.3 * end.chi2) and miss_ns > 0.3 * _WRONG_NS):
            break
        table[worst, WEIGHT], kept, drops = 0.0, kept - 1.0, drops + 1
    normal, own_covariance = end.normal, inverse(end.normal.information)
    step = apply(own_covariance, normal.gradient)
    own_chi2, own_ndf = max(normal.chi2 - dot(step, normal.gradient), 0.0), kept - 4.0
    own_m = add_scaled(add_scaled(end.place.m, end.step, -1.0), step, 1.0)
    own = sphere_of(
        Descent(Place(place.anchor_m, own_m), own_covariance, own_chi2, normal, step), centre_m
    )
    # An event that scatters more than the source's usually do knows its own place less well too.
    scale = scatter * min(max(0.5 * own_chi2 / (scatter * max(own_ndf, 1.0)), 1.0), 4.0)
    plausible = own_chi2 < 12.0 * scatter * (own_ndf + 3.0)
    # It may also fit as a whole somewhere far from here, which no step from here would show.
    price = _DROP_CHI2 * scale * (n - kept)
    distance = (end.chi2 + price - min(own_chi2 + price, whole_chi2)) / scale
    return Trial(end, distance if plausible else math.inf, scale, own, kept)
