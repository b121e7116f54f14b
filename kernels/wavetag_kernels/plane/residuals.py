"""What the plane leaves unexplained: χ², and the curvature of the front.

A source at distance R delays a hit at distance ρ from the axis by ρ²/2R. The curvature 1/R is the
regression of the plane's residuals on that delay, once the part of it that a shift or a tilt of
the plane would absorb is taken out.
"""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Frame, dot
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Real, where, zeros
from wavetag_kernels.native.sweeps import Rows, sweep, total
from wavetag_kernels.plane.moments import Centre, centred


class Residuals(NamedTuple):
    chi2: Real
    curvature_per_km: Real
    sigma_curvature_per_km: Real
    # The fitted delay, in ns, is bend · (ρ² − level − tilt_u · u − tilt_v · v).
    bend: Real
    level: Real
    tilt_u: Real
    tilt_v: Real


@inline
def residuals(table: Floats, n: int, centre: Centre, frame: Frame, ns_per_m: float) -> Residuals:
    """Sums are weighted, and named for their factors: tangent coordinates u and v, q = ρ², and
    the residual r. χ² is summed hit by hit, since from the moments it would cancel to noise."""
    rr = q1 = qq = qu = qv = qr = ru = rv = uu = uv = zeros()
    for i in sweep(table, n):
        p, time, weight = centred(table, (i, n), centre)
        r = time - ns_per_m * dot(p, frame.k)
        u, v = dot(p, frame.along_zenith), p.x * frame.across.x + p.y * frame.across.y
        q = u * u + v * v
        wq, wr, wu = weight * q, weight * r, weight * u
        rr += wr * r
        q1 += wq
        qq += wq * q
        qu += wq * u
        qv += wq * v
        qr += wq * r
        ru += wr * u
        rv += wr * v
        uu += wu * u
        uv += wu * v
    rr, q1, qq, qu, qv, qr, ru, rv, uu, uv = total(table, (rr, q1, qq, qu, qv, qr, ru, rv, uu, uv))
    vv = q1 - uu

    # Take out v, then what is left of u. A flat array seen edge-on has no extent in u.
    per_vv = where(vv > 1e-14 * q1, 1.0 / vv, 0.0)
    uu, qu, ru = uu - uv * uv * per_vv, qu - qv * uv * per_vv, ru - rv * uv * per_vv
    per_uu = where(uu > 1e-14 * q1, 1.0 / uu, 0.0)
    lever = qq - q1 * q1 / centre.weight - qv * qv * per_vv - qu * qu * per_uu
    signal = qr - qv * rv * per_vv - qu * ru * per_uu
    per_lever = where((lever > 1e-9 * qq) & (centre.used > 3.0), 1.0 / lever, math.nan)
    per_km = 2000.0 / ns_per_m
    bend, tilt_u = signal * per_lever, qu * per_uu
    shape = q1 / centre.weight, tilt_u, (qv - tilt_u * uv) * per_vv
    return Residuals(rr, per_km * bend, per_km * math.sqrt(per_lever), bend, *shape)


@inline
def behind_front_ns(
    table: Floats, rows: Rows, centre: Centre, frame: Frame, front: Residuals, ns_per_m: float
) -> Real:
    """A hit's residual from the curved front; NaN if there is no curvature."""
    p, time, _ = centred(table, rows, centre)
    u, v = dot(p, frame.along_zenith), dot(p, frame.across)
    lever = u * u + v * v - front.level - front.tilt_u * u - front.tilt_v * v
    return time - ns_per_m * dot(p, frame.k) - front.bend * lever
