"""Weighted means and second moments (section 2.1): all that the direction needs of the hits."""

from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, scaled
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Real, load, store, where, zero_like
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
    x = y = z = time = total = count = zero_like(table)
    for i in range(n):
        weight = 1.0 / (load(table, i, VARIANCE) + model_variance_ns2)
        store(table, i, WEIGHT, weight)
        p = position(table, i)
        x += weight * p.x
        y += weight * p.y
        z += weight * p.z
        time += weight * load(table, i, TIME)
        total += weight
        count += where(weight > 0.0, 1.0, 0.0)
    inverse = 1.0 / total
    return Centre(scaled(Vector(x, y, z), inverse), time * inverse, total, count)


@inline
def centred(table: Floats, row: int, centre: Centre) -> tuple[Vector, Real, Real]:
    """A hit's position and time about the means, and its weight."""
    p = add_scaled(position(table, row), centre.position_m, -1.0)
    return p, load(table, row, TIME) - centre.time_ns, load(table, row, WEIGHT)


@inline
def moments(table: Floats, n: int, centre: Centre, ns_per_m: float) -> tuple[Symmetric, Vector]:
    """The paper's Σ⁻¹ = PᵀQ⁻¹P and b = PᵀQ⁻¹T, with Q = (c′σ)²."""
    xx = yy = zz = xy = xz = yz = xt = yt = zt = zero_like(table)
    for i in range(n):
        p, time, weight = centred(table, i, centre)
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
    s = ns_per_m * ns_per_m
    matrix = Symmetric(s * xx, s * yy, s * zz, s * xy, s * xz, s * yz)
    return matrix, scaled(Vector(xt, yt, zt), ns_per_m)
