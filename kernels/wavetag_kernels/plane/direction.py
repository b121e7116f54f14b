"""The two estimators of the direction, and the downward rule.

Vectors here are in the eigenbasis: `beta` is the paper's Φᵀb, and `c` is Φᵀk. Their z components
lie along the upward normal of the antennas' plane.
"""

import math

from wavetag_kernels.geometry import Vector, dot, larger, scaled
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Mask, Real, any_of, where
from wavetag_kernels.plane.eigen import Basis, from_basis

_MAX_NEWTON_STEPS = 100


@inline
def _side(basis: Basis, beta: Vector) -> Real:
    """The sign of c₃ that fits better. Where only rounding tells the two apart, from above."""
    tie = 1e-9 + 1e-14 * basis.long.value
    sign: Real = where(beta.z > tie, 1.0, -1.0)
    return sign


@inline
def projection(basis: Basis, beta: Vector, allow_upgoing: bool) -> Vector:
    """Section 2.1.1: the unconstrained solution, moved along the normal onto the unit sphere."""
    x, y = beta.x / basis.long.value, beta.y / basis.wide.value
    in_plane = x * x + y * y
    shrink = 1.0 / math.sqrt(larger(in_plane, 1.0))
    z = math.sqrt(larger(1.0 - in_plane, 1e-60))  # never quite 0, which makes the covariance 0/0
    return Vector(x * shrink, y * shrink, z * where(allow_upgoing, _side(basis, beta), -1.0))


@inline
def _secular_start(beta: Vector, gap_x: Real, gap_y: Real) -> Real:
    """A lower bound on the root, and a tight one for a nearly flat array.

    At the root, shift = β₃ / √(1 − c₁² − c₂²). The right side falls as the shift grows, so it
    maps a lower bound to an upper one, and that to a better lower one.
    """
    floor = larger(beta.z, larger(abs(beta.x) - gap_x, abs(beta.y) - gap_y))
    shift = floor
    for _ in range(2):
        x, y = beta.x / (gap_x + shift), beta.y / (gap_y + shift)
        shift = beta.z / math.sqrt(larger(1.0 - x * x - y * y, 1e-200))
    return larger(shift, floor)


@inline
def semi_analytical(basis: Basis, beta: Vector) -> Vector:
    """Section 2.1.2: solve ‖c(μ)‖ = 1, with cᵢ = βᵢ / (λᵢ + μ), for shift = μ + λ₃.

    1/‖c‖ is concave in the shift, so Newton's method climbs to the root from below without
    overshooting. A tiny floor under |β₃| makes the degenerate case the limit of the general one.
    """
    gap_x, gap_y = basis.long.value - basis.normal.value, basis.wide.value - basis.normal.value
    b = Vector(beta.x, beta.y, larger(abs(beta.z), 1e-30 * basis.long.value))
    shift = _secular_start(b, gap_x, gap_y)
    steps = 0
    while True:
        inverse = Vector(1.0 / (gap_x + shift), 1.0 / (gap_y + shift), 1.0 / shift)
        c = Vector(b.x * inverse.x, b.y * inverse.y, b.z * inverse.z)
        square = dot(c, c)
        norm = math.sqrt(square)
        too_long = norm > 1.0 + 2e-15
        steps += 1
        if steps == _MAX_NEWTON_STEPS or not any_of(too_long):
            return scaled(Vector(c.x, c.y, c.z * _side(basis, beta)), 1.0 / norm)
        slope = dot(Vector(c.x * c.x, c.y * c.y, c.z * c.z), inverse)
        shift = where(too_long, shift + (norm - 1.0) * square / slope, shift)


@inline
def mirror(c: Vector) -> Vector:
    return Vector(c.x, c.y, -c.z)


@inline
def excluded_rise(basis: Basis, c: Vector) -> Real:
    """Positive if `c` points upward and its mirror image lower: the downward rule excludes it."""
    k_z = from_basis(basis, c).z
    lowering = c.z * basis.normal.vector.z
    rise: Real = where(lowering > 1e-12, k_z, -1.0)
    return rise


@inline
def downward(basis: Basis, c: Vector, allow_upgoing: bool) -> tuple[Vector, Mask]:
    """The paper's last step. Returns the direction, and whether it was reflected."""
    reflected = (excluded_rise(basis, c) > 0.0) & (not allow_upgoing)
    return Vector(c.x, c.y, where(reflected, -c.z, c.z)), reflected
