"""The front through some hits, as a fit that is linear for a source at any distance.

A wave reaches the origin along the unit vector s, from a source at the distance 1/κ. A hit at p is
reached after a further path ℓ, so that (1/κ + ℓ)² = |p + s/κ|². That is exactly

    ℓ = d + s·p + κ q,    with  q = (p² − ℓ²) / 2  and  d = 0.

The fit leaves d and the length of s free, which allows for an origin that is not on the front.
Hits on level ground say little of s_z, and a few hits say little of κ. So both have a prior.
"""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import Real, where, zeros
from wavetag_kernels.native.sweeps import Rows, load, sweep, total
from wavetag_kernels.plane.table import position
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.pool import PATH, PULL
from wavetag_kernels.selection.showers import usual_curvature_per_km
from wavetag_kernels.selection.sphere import KM


class Origin(NamedTuple):
    position_m: Vector
    path_m: float


class Terms(NamedTuple):
    """Of one hit, or their means."""

    p: Vector
    q: Real
    path: Real


class Pair(NamedTuple):
    """Two parameters that are fitted together: s_x and s_y, or s_z and κ."""

    a: Real
    b: Real


class PairMatrix(NamedTuple):
    aa: float
    ab: float
    bb: float


class Front(NamedTuple):
    origin: Origin
    mean: Terms
    s: Vector
    per_m: float  # κ
    # The fit has two steps. It takes the slope across the ground out of z, q and ℓ, and then fits
    # s_z and κ to what is left. Each step has its covariance.
    z_slope: Pair
    q_slope: Pair
    slope_covariance: PairMatrix
    rest_covariance: PairMatrix
    weight: float
    hits: float
    chi2: float  # with the priors' share
    ndf: float
    is_source: bool  # it is too curved for a shower's
    bend_freedom: float  # the prior's error of κ, over the fit's
    axis: Vector  # of a shower; zero for a source, which shines all around
    width_m2: float  # the mean squared distance of the hits from that axis, or from their centre
    least_width_m2: float
    radius_m2: float  # their mean squared distance from their centre
    area_m2: float  # the root of the determinant of their covariance on the ground


@inline
def terms_of(pool: Floats, rows: Rows, origin: Origin) -> Terms:
    p = add_scaled(position(pool, rows), origin.position_m, -1.0)
    path = load(pool, rows, PATH) - origin.path_m
    return Terms(p, 0.5 * (dot(p, p) - path * path), path)


@inline
def inner(u: Pair, v: Pair) -> Real:
    return u.a * v.a + u.b * v.b


@inline
def applied(m: PairMatrix, v: Pair) -> Pair:
    return Pair(m.aa * v.a + m.ab * v.b, m.ab * v.a + m.bb * v.b)


@inline
def _inverse(aa: float, ab: float, bb: float) -> PairMatrix:
    per_determinant = 1.0 / (aa * bb - ab * ab)
    return PairMatrix(bb * per_determinant, -ab * per_determinant, aa * per_determinant)


class _Sums(NamedTuple):
    """Weighted products about the means, named for their factors. A pair's are with x and y."""

    weight: float
    hits: float
    mean: Terms
    ground: PairMatrix
    z_ground: Pair
    q_ground: Pair
    l_ground: Pair
    zz: float
    zq: float
    qq: float
    zl: float
    ql: float
    ll: float


@inline
def _sums_of(pool: Floats, n: int, origin: Origin) -> _Sums:
    w1 = hits = q1 = l1 = xx = xy = yy = zz = qq = ql = ll = zeros()
    p1 = zp = qp = lp = Vector(w1, w1, w1)
    for i in sweep(pool, n):
        p, q, path = terms_of(pool, (i, n), origin)
        w = load(pool, (i, n), PULL)
        wp = scaled(p, w)
        w1 += w
        hits += where(w > 0.0, 1.0, 0.0)
        p1 = add_scaled(p1, p, w)
        q1 += w * q
        l1 += w * path
        xx += wp.x * p.x
        xy += wp.x * p.y
        yy += wp.y * p.y
        zp = add_scaled(zp, wp, p.z)
        qp = add_scaled(qp, wp, q)
        lp = add_scaled(lp, wp, path)
        qq += w * q * q
        ql += w * q * path
        ll += w * path * path
    w1, hits, q1, l1, xx, xy, yy, qq, ql, ll = total(
        pool, (w1, hits, q1, l1, xx, xy, yy, qq, ql, ll)
    )
    p1 = Vector(*total(pool, p1))
    mean = Terms(scaled(p1, 1.0 / w1), q1 / w1, l1 / w1)
    zx, zy, zz = add_scaled(Vector(*total(pool, zp)), p1, -mean.p.z)
    qx, qy, qz = add_scaled(Vector(*total(pool, qp)), p1, -mean.q)
    lx, ly, lz = add_scaled(Vector(*total(pool, lp)), p1, -mean.path)
    return _Sums(
        weight=w1,
        hits=hits,
        mean=mean,
        ground=PairMatrix(xx - p1.x * mean.p.x, xy - p1.x * mean.p.y, yy - p1.y * mean.p.y),
        z_ground=Pair(zx, zy),
        q_ground=Pair(qx, qy),
        l_ground=Pair(lx, ly),
        zz=zz,
        zq=qz,
        qq=qq - q1 * mean.q,
        zl=lz,
        ql=ql - q1 * mean.path,
        ll=ll - l1 * mean.path,
    )


@inline
def _rise(level: Pair) -> float:
    """The cosine of the zenith angle, from s_x and s_y."""
    return math.sqrt(max(1.0 - inner(level, level), 0.0))


@inline
def _level_part(l_slope: Pair, z_slope: Pair, q_slope: Pair, rest: Pair) -> Pair:
    """s_x and s_y, given s_z and κ."""
    return Pair(
        l_slope.a - z_slope.a * rest.a - q_slope.a * rest.b,
        l_slope.b - z_slope.b * rest.a - q_slope.b * rest.b,
    )


@inline
def _with_priors(
    information: PairMatrix, gradient: Pair, prior: Pair, spread_per_m: float
) -> tuple[Pair, PairMatrix, float]:
    """s_z and κ, their covariance, and what they add to χ²."""
    held = Pair(1.0 / tuning.RISE_SPREAD**2, 1.0 / spread_per_m**2)
    covariance = _inverse(information.aa + held.a, information.ab, information.bb + held.b)
    pull = Pair(held.a * prior.a, held.b * prior.b)
    both = Pair(gradient.a + pull.a, gradient.b + pull.b)
    rest = applied(covariance, both)
    return rest, covariance, inner(pull, prior) - inner(both, rest)


@inline
def _width_m2(sums: _Sums, axis: Vector) -> float:
    level = Pair(axis.x, axis.y)
    along = inner(level, applied(sums.ground, level))
    along += axis.z * (2.0 * inner(level, sums.z_ground) + axis.z * sums.zz)
    return (sums.ground.aa + sums.ground.bb + sums.zz - along) / sums.weight


@kernel
def fit_front(pool: Floats, n: int, origin: Origin, altitude_m: float) -> Front:
    """Through the hits that have a PULL."""
    sums = _sums_of(pool, n, origin)

    # The slope across the ground. Its parts are within 1 of zero, which holds hits in a row still.
    ground = sums.ground
    slope_covariance = _inverse(ground.aa + 1.0, ground.ab, ground.bb + 1.0)
    z_slope = applied(slope_covariance, sums.z_ground)
    q_slope = applied(slope_covariance, sums.q_ground)
    l_slope = applied(slope_covariance, sums.l_ground)
    information = PairMatrix(
        sums.zz - inner(z_slope, sums.z_ground),
        sums.zq - inner(z_slope, sums.q_ground),
        sums.qq - inner(q_slope, sums.q_ground),
    )
    gradient = Pair(
        sums.zl - inner(z_slope, sums.l_ground), sums.ql - inner(q_slope, sums.l_ground)
    )
    slope_chi2 = sums.ll - inner(l_slope, sums.l_ground)

    # First as a shower's front, and then as that of any source.
    rise = _rise(l_slope)
    usual_per_m = usual_curvature_per_km(rise, altitude_m) / KM
    spread_per_m = max(tuning.SHOWER_SPREAD * usual_per_m, tuning.LEAST_SHOWER_SPREAD_PER_KM / KM)
    prior = Pair(-rise, usual_per_m)
    rest, covariance, added_chi2 = _with_priors(information, gradient, prior, spread_per_m)

    # The hits pull κ away from the prior by  (κ − κ₀) / √(σ₀² − σ²)  errors.
    excess = rest.b - usual_per_m
    pull_variance = max(spread_per_m**2 - covariance.bb, 1e-9 * spread_per_m**2)
    is_source = excess > 0.0 and excess**2 > tuning.SOURCE_SIGMAS**2 * pull_variance
    if is_source:
        spread_per_m = tuning.SOURCE_SPREAD_PER_KM / KM
        for _ in range(2):  # the slope at the origin depends on κ, and s_z on that slope
            rest, covariance, added_chi2 = _with_priors(information, gradient, prior, spread_per_m)
            prior = Pair(-_rise(_level_part(l_slope, z_slope, q_slope, rest)), usual_per_m)
    level = _level_part(l_slope, z_slope, q_slope, rest)
    chi2 = max(slope_chi2 + added_chi2, 0.0)

    # No wave is slower than light. From any origin, |s|² − 2κd = 1. If it is more, then
    # χ² += (√(|s|² − 2κd) − 1)² / σ².
    s = Vector(level.a, level.b, rest.a)
    offset_m = sums.mean.path - dot(s, sums.mean.p) - rest.b * sums.mean.q
    length = math.sqrt(max(dot(s, s) - 2.0 * rest.b * offset_m, 0.0))
    if length > 1.0:
        by_rest = Pair(inner(level, z_slope) - s.z, inner(level, q_slope))
        variance = inner(level, applied(slope_covariance, level))
        variance += inner(by_rest, applied(covariance, by_rest))
        chi2 += (length - 1.0) ** 2 / (variance / dot(s, s) + tuning.SLOWNESS_SPREAD**2)

    parameters = 4.0 if is_source else 3.0  # a shower's prior makes up for its curvature
    narrowest_m, widest_m = tuning.LEAST_WIDTHS_M
    least_width_m = min(max(tuning.LEAST_WIDTH_RAD / usual_per_m, narrowest_m), widest_m)
    axis = scaled(s, 0.0 if is_source else 1.0 / math.sqrt(dot(s, s)))
    return Front(
        origin=origin,
        mean=sums.mean,
        s=s,
        per_m=rest.b,
        z_slope=z_slope,
        q_slope=q_slope,
        slope_covariance=slope_covariance,
        rest_covariance=covariance,
        weight=sums.weight,
        hits=sums.hits,
        chi2=chi2,
        ndf=sums.hits - parameters,
        is_source=is_source,
        bend_freedom=spread_per_m / math.sqrt(covariance.bb),
        axis=axis,
        width_m2=_width_m2(sums, axis),
        least_width_m2=least_width_m**2,
        radius_m2=(ground.aa + ground.bb) / sums.weight,
        area_m2=math.sqrt(abs(ground.aa * ground.bb - ground.ab**2)) / sums.weight,
    )


@inline
def prediction_variance_m2(front: Front, p: Vector, q: Real) -> Real:
    """Of the path that the front gives for these terms, which count from their means."""
    ground = Pair(p.x, p.y)
    rest = Pair(p.z - inner(front.z_slope, ground), q - inner(front.q_slope, ground))
    variance = 1.0 / front.weight + inner(ground, applied(front.slope_covariance, ground))
    return variance + inner(rest, applied(front.rest_covariance, rest))
