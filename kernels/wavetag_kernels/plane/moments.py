"""Weighted means and second moments (section 2.1): all that the direction needs of the hits."""

from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, scaled
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Real, where, zeros
from wavetag_kernels.native.sweeps import Rows, load, store, sweep, total
from wavetag_kernels.plane.table import TIME, VARIANCE, WEIGHT, position


class Centre(NamedTuple):
    position_m: Vector
    time_ns: Real
    weight: Real
    used: Real  # the number of hits that carry weight


class Symmetric(NamedTuple):
    xx: Real
    yy: Real
    zz: Real
    xy: Real
    xz: Real
    yz: Real


@inline
def weigh(table: Floats, n: int, model_variance_ns2: Real) -> Centre:
    """Fill in the weights, and return the weighted means."""
    x = y = z = time = weights = count = zeros()
    for i in sweep(table, n):
        rows = i, n
        store(table, rows, WEIGHT, 1.0 / (load(table, rows, VARIANCE) + model_variance_ns2))
        p, weight = position(table, rows), load(table, rows, WEIGHT)
        x += weight * p.x
        y += weight * p.y
        z += weight * p.z
        time += weight * load(table, rows, TIME)
        weights += weight
        count += where(weight > 0.0, 1.0, 0.0)
    x, y, z, time, weights, count = total(table, (x, y, z, time, weights, count))
    inverse = 1.0 / weights
    return Centre(scaled(Vector(x, y, z), inverse), time * inverse, weights, count)


@inline
def centred(table: Floats, rows: Rows, centre: Centre) -> tuple[Vector, Real, Real]:
    """A hit's position and time about the means, and its weight."""
    p = add_scaled(position(table, rows), centre.position_m, -1.0)
    return p, load(table, rows, TIME) - centre.time_ns, load(table, rows, WEIGHT)


@inline
def moments(table: Floats, n: int, centre: Centre, ns_per_m: float) -> tuple[Symmetric, Vector]:
    """The paper's Σ⁻¹ = PᵀQ⁻¹P and b = PᵀQ⁻¹T, with Q = (c′σ)²."""
    xx = yy = zz = xy = xz = yz = xt = yt = zt = zeros()
    for i in sweep(table, n):
        p, time, weight = centred(table, (i, n), centre)
        w = scaled(p, weight)
        xx += w.x * p.x
        yy += w.y * p.y
        zz += w.z * p.z
        xy += w.x * p.y
        xz += w.x * p.z
        yz += w.y * p.z
        xt += w.x * time
        yt += w.y * time
        zt += w.z * time
    xx, yy, zz, xy, xz, yz, xt, yt, zt = total(table, (xx, yy, zz, xy, xz, yz, xt, yt, zt))
    s = ns_per_m * ns_per_m
    matrix = Symmetric(s * xx, s * yy, s * zz, s * xy, s * xz, s * yz)
    return matrix, scaled(Vector(xt, yt, zt), ns_per_m)
