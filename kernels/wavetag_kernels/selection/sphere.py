"""The spherical front of a source at a place.

A place is held as seen from an anchor near the antennas: the vector m = u (1 + κ·1 km), with u the
unit vector toward it and κ its inverse distance. Arrival times are nearly linear in m, however
poorly the distance is known, and a plane wave is simply |m| = 1.

The functions here weigh a hit by the table's WEIGHT column, which they leave to the caller.
"""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, larger, scaled
from wavetag_kernels.matrices import Matrix, about, apply, inverse, plus, quadratic
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import least_and_row, load, sweep, total
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.table import TIME, WEIGHT, position
from wavetag_kernels.selection import tuning

KM = 1000.0
PARAMETERS = 4  # a place and a time: four hits fit any sphere
FARTHEST_M = 1e6  # stands for the distance of a plane wave


class Place(NamedTuple):
    anchor_m: Vector
    m: Vector


class Ray(NamedTuple):
    """The line of sight from the anchor to a place. Times are computed from this form."""

    anchor_m: Vector
    toward: Vector
    per_m: float  # κ
    per_length: float  # 1/|m|


class Normal(NamedTuple):
    """χ² about a place, as chi2 − 2 gradient·δm + δmᵀ information δm, with t₀ fitted."""

    chi2: float
    gradient: Vector
    information: Matrix
    mean_ns: float  # the weighted means of the residuals, ...
    mean_slope: Vector  # ... and of their derivatives
    weight: float
    used: float
    stiffness: float  # the curvature of χ² that comes from u being a unit vector


class Sphere(NamedTuple):
    """The best place for one event. All is NaN if it has too few hits."""

    place: Place
    covariance: Matrix
    chi2: float
    residual_ns: float
    curvature_per_km: float
    sigma_curvature_per_km: float
    rise: float  # the cosine of its zenith angle


@kernel
def no_sphere() -> Sphere:
    nan = math.nan
    nowhere = Vector(nan, nan, nan)
    return Sphere(
        Place(nowhere, nowhere), Matrix(nowhere, nowhere, nowhere), nan, nan, nan, nan, nan
    )


@kernel
def ray_to(place: Place) -> Ray:
    length = math.sqrt(dot(place.m, place.m))
    per_m, per_length = (length - 1.0) * (1.0 / KM), 1.0 / length
    return Ray(place.anchor_m, scaled(place.m, per_length), per_m, per_length)


@inline
def position_of(ray: Ray) -> Vector:
    return add_scaled(ray.anchor_m, ray.toward, 1.0 / max(ray.per_m, 1.0 / FARTHEST_M))


@inline
def shifted(place: Place, origin_m: Vector, sign: float) -> Place:
    """From the frame of an event's table to the layout's, or with a sign of −1, back."""
    return Place(add_scaled(place.anchor_m, origin_m, sign), place.m)


@inline
def path_m(ray: Ray, position_m: Vector) -> tuple[float, Vector]:
    """How much farther than the anchor a point is from the source, and the derivative by m."""
    # path = (√(1 + κ e) − 1) / κ = e / (1 + √(1 + κ e)),  with  e = κ p² − 2 p·u
    p = add_scaled(position_m, ray.anchor_m, -1.0)
    along, square = dot(p, ray.toward), dot(p, p)
    excess = ray.per_m * square - 2.0 * along
    ratio = math.sqrt(abs(1.0 + ray.per_m * excess)) + 1e-12  # of the two distances
    both = 1.0 / (ratio * (1.0 + ratio))
    path, per_ratio = excess * ratio * both, (1.0 + ratio) * both
    turn = per_ratio * ray.per_length
    bend = (square - path * path) * per_ratio * (0.5 / KM)
    return path, add_scaled(scaled(p, -turn), ray.toward, along * turn + bend)


@kernel
def linearise(table: Floats, n: int, place: Place, ns_per_m: float, near_ns: float) -> Normal:
    """`near_ns` is roughly the mean residual. Without it the sums would cancel to noise."""
    ray = ray_to(place)
    weights = used = a1 = ar = r1 = rr = xx = yy = zz = xy = xz = yz = zeros()
    j1 = jr = Vector(used, used, used)
    for i in sweep(table, n):
        p, weight = position(table, (i, n)), load(table, (i, n), WEIGHT)
        path, j = path_m(ray, p)
        r, w = load(table, (i, n), TIME) - near_ns - ns_per_m * path, scaled(j, weight)
        weights, used = weights + weight, used + where(weight > 0.0, 1.0, 0.0)
        r1, rr, along = r1 + weight * r, rr + weight * r * r, weight * dot(p, ray.toward)
        a1, ar = a1 + along, ar + along * r
        j1, jr = add_scaled(j1, j, weight), add_scaled(jr, w, r)
        xx, yy, zz = xx + w.x * j.x, yy + w.y * j.y, zz + w.z * j.z
        xy, xz, yz = xy + w.x * j.y, xz + w.x * j.z, yz + w.y * j.z
    weights, used, a1, ar, r1, rr = total(table, (weights, used, a1, ar, r1, rr))
    xx, yy, zz, xy, xz, yz = total(table, (xx, yy, zz, xy, xz, yz))
    j1, jr = Vector(*total(table, j1)), Vector(*total(table, jr))
    mean, mean_ns, s = scaled(j1, 1.0 / weights), r1 / weights, ns_per_m * ns_per_m
    xy, xz, yz = s * (xy - j1.x * mean.y), s * (xz - j1.x * mean.z), s * (yz - j1.y * mean.z)
    information = Matrix(
        Vector(s * (xx - j1.x * mean.x) + tuning.DAMPING, xy, xz),
        Vector(xy, s * (yy - j1.y * mean.y) + tuning.DAMPING, yz),
        Vector(xz, yz, s * (zz - j1.z * mean.z) + tuning.DAMPING),
    )
    gradient, chi2 = scaled(add_scaled(jr, j1, -mean_ns), ns_per_m), max(rr - r1 * mean_ns, 0.0)
    stiffness = ns_per_m * abs(ar - a1 * mean_ns) * ray.per_length**2
    return Normal(
        chi2,
        gradient,
        information,
        near_ns + mean_ns,
        scaled(mean, ns_per_m),
        weights,
        used,
        stiffness,
    )


class Descent(NamedTuple):
    """Where a fit ended. `normal` is about the last place tried, and `step` leads on from there."""

    place: Place
    covariance: Matrix
    chi2: float  # with the prior's share
    normal: Normal
    step: Vector


@part(table=A_TABLE)
def descend(
    table: Floats,
    n: int,
    start: Place,
    prior: Matrix,
    ns_per_m: float,
    near_ns: float,
    linear: float,
) -> Descent:
    """Gauss and Newton's method, held to `start` by the information `prior`.

    It stops once a step gains less than `linear` in χ², or little of what is left, and that last
    step is not tried. Toward the horizon the times depend on the elevation only through its square,
    and there the stiffness keeps the steps short.
    """
    # Not `while True` with `continue`: Numba 0.68 then loses the assignment at the loop's end.
    m, best_m, best_chi2 = start.m, start.m, math.inf
    for left in range(tuning.MAX_STEPS - 1, -1, -1):
        normal = linearise(table, n, Place(start.anchor_m, m), ns_per_m, near_ns)
        away = add_scaled(m, start.m, -1.0)
        chi2 = normal.chi2 + quadratic(prior, away)
        information = plus(normal.information, prior, 1.0)
        stiffness = about(scaled(m, 1.0 / math.sqrt(dot(m, m))), normal.stiffness, 0.0)
        gradient = add_scaled(normal.gradient, apply(prior, away), -1.0)
        # δm = (H + prior + stiffness)⁻¹ (g − prior (m − m₀))
        step = apply(inverse(plus(information, stiffness, 1.0)), gradient)
        gain, too_far = dot(step, gradient), chi2 > best_chi2 + linear
        settled = not (too_far or gain > max(linear, tuning.SETTLED_SHARE * chi2))
        if settled or left == 0:
            break
        if too_far:
            m = add_scaled(best_m, add_scaled(m, best_m, -1.0), tuning.BACKTRACK)
        else:
            best_m, best_chi2 = m, chi2
            m = add_scaled(m, step, min(1.0, tuning.LONGEST_STEP / math.sqrt(dot(step, step))))
    step = scaled(step, 1.0 * settled)
    end = Place(start.anchor_m, add_scaled(m, step, 1.0))
    return Descent(end, inverse(information), max(chi2 - gain * settled, 0.0), normal, step)


@kernel
def worst_hit(table: Floats, n: int, end: Descent, ns_per_m: float) -> tuple[int, float]:
    """The hit whose removal would lower χ² most, allowing for its pull; and that gain."""
    normal, steps, most = end.normal, zeros(), zeros()
    ray = ray_to(end.place)
    mean_ns = normal.mean_ns - dot(normal.mean_slope, end.step)
    for i in sweep(table, n):
        weight = load(table, (i, n), WEIGHT)
        path, j = path_m(ray, position(table, (i, n)))
        r = load(table, (i, n), TIME) - ns_per_m * path - mean_ns
        slope = add_scaled(scaled(j, ns_per_m), normal.mean_slope, -1.0)
        # Without a hit of leverage h, its residual is r / (1 − h), and χ² falls by w r² / (1 − h).
        freedom = 1.0 - weight * (1.0 / normal.weight + quadratic(end.covariance, slope))
        gain = where(freedom > 1e-6, weight * r * r / freedom, 0.0)
        steps, most = where(gain > most, float(i), steps), larger(gain, most)
    negative, worst = least_and_row(-most, steps)
    return worst if negative < 0.0 else -1, -negative


@kernel
def sphere_of(end: Descent, centre_m: Vector) -> Sphere:
    ray, normal = ray_to(end.place), end.normal
    # From the hits' centre, which need not be the anchor.
    baseline_m = add_scaled(centre_m, ray.anchor_m, -1.0)
    away = add_scaled(ray.toward, baseline_m, -ray.per_m)
    ratio = math.sqrt(dot(away, away))

    # The error of κ is 1/ratio² times the anchor's. That has no bound for a source right among the
    # hits, so there it is taken over the step to the farthest place that the source can have.
    sigma_per_km = math.sqrt(quadratic(end.covariance, ray.toward))
    step = tuning.NEAR_SIGMAS * sigma_per_km * math.sqrt(dot(baseline_m, baseline_m)) / KM
    is_among = ratio < tuning.AMONG_HITS and step > tuning.AMONG_HITS * ratio
    far_ratio = ratio + step if is_among else ratio
    valid = 1.0 if normal.used > PARAMETERS else math.nan
    return Sphere(
        end.place,
        end.covariance,
        valid * end.chi2,
        valid * math.sqrt(end.chi2 / (normal.used - PARAMETERS) * normal.used / normal.weight),
        valid * KM * ray.per_m / ratio,
        valid * sigma_per_km / (ratio * far_ratio),
        valid * away.z / ratio,
    )
