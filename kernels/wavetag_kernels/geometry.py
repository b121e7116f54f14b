"""Vectors and angles, for floats and lanes alike."""

import math
from typing import NamedTuple

from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Real, where

C_M_PER_NS = 0.299792458
DEG_PER_RAD = 180.0 / math.pi


class Vector(NamedTuple):
    x: Real
    y: Real
    z: Real


@inline
def dot(a: Vector, b: Vector) -> Real:
    return a.x * b.x + a.y * b.y + a.z * b.z


@inline
def scaled(a: Vector, factor: Real) -> Vector:
    return Vector(a.x * factor, a.y * factor, a.z * factor)


@inline
def add_scaled(a: Vector, b: Vector, factor: Real) -> Vector:
    return Vector(a.x + b.x * factor, a.y + b.y * factor, a.z + b.z * factor)


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return Vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


@inline
def larger(a: Real, b: Real) -> Real:
    """The maximum; `b` if either is NaN."""
    result: Real = where(a > b, a, b)
    return result


@inline
def smaller(a: Real, b: Real) -> Real:
    """The minimum; `b` if either is NaN."""
    result: Real = where(a < b, a, b)
    return result


@inline
def arctan2_deg(y: Real, x: Real) -> Real:
    """In [-180, 180], to double precision. The C library's would take the lanes one at a time."""
    steep = abs(y) > abs(x)
    short, long = where(steep, abs(x), abs(y)), larger(where(steep, abs(y), abs(x)), 1e-300)
    # Measure from the nearer of 0° and 45°, where |t| <= tan 22.5° and the series is short.
    diagonal = short > (math.sqrt(2.0) - 1.0) * long
    t = where(diagonal, short - long, short) / where(diagonal, short + long, long)
    t2 = t * t
    t4 = t2 * t2
    even, odd = 0.0, 0.0
    for term in range(9, -1, -1):
        even = even * t4 + 1.0 / (4 * term + 1)
        odd = odd * t4 + 1.0 / (4 * term + 3)
    angle = DEG_PER_RAD * t * (even - t2 * odd) + where(diagonal, 45.0, 0.0)
    angle = where(steep, 90.0 - angle, angle)
    return math.copysign(where(x < 0.0, 180.0 - angle, angle), y)


class Frame(NamedTuple):
    """A direction of propagation and the orthonormal basis of its tangent plane."""

    k: Vector
    along_zenith: Vector
    across: Vector
    sin_zenith: Real


@inline
def tangent_frame(k: Vector) -> Frame:
    """Appendix A, without the factor sin θ, so that it stays a basis at the zenith."""
    sin_zenith = math.sqrt(k.x * k.x + k.y * k.y)
    tilted = sin_zenith > 0.0
    inverse = 1.0 / sin_zenith
    cos_azimuth = where(tilted, -k.x * inverse, 1.0)
    sin_azimuth = where(tilted, -k.y * inverse, 0.0)
    along_zenith = Vector(k.z * cos_azimuth, k.z * sin_azimuth, sin_zenith)
    return Frame(k, along_zenith, Vector(sin_azimuth, -cos_azimuth, 0.0 * k.z), sin_zenith)


@inline
def zenith_deg(frame: Frame) -> Real:
    return arctan2_deg(frame.sin_zenith, -frame.k.z)


@inline
def azimuth_deg(frame: Frame) -> Real:
    angle = arctan2_deg(frame.across.x, -frame.across.y)
    angle = where(angle < 0.0, angle + 360.0, abs(angle))
    wrapped: Real = where(angle < 360.0, angle, 0.0)  # -1e-20 + 360 rounds to 360
    return wrapped
