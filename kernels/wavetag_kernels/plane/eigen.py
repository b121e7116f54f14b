"""The eigenbasis of Σ⁻¹ (section 2.1.1), by Jacobi rotations.

The closed form through a cubic's roots loses the small eigenvalue of a flat array, and the
eigenvectors of a round one. Rotations keep both, and two or three sweeps suffice.
"""

import math
from typing import NamedTuple

from wavetag_kernels.geometry import Vector, add_scaled, dot, larger, scaled
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Mask, Real, any_of, where
from wavetag_kernels.plane.moments import Symmetric

_MAX_SWEEPS = 12
_SMALL_RAD = 1e-5  # under this, sin θ = θ to double precision, and the square roots are spared


class Axis(NamedTuple):
    value: Real
    vector: Vector


class Basis(NamedTuple):
    """In decreasing order. `normal` is that of the antennas' plane, and points upward."""

    long: Axis
    wide: Axis
    normal: Axis


@inline
def _rotate(p: Axis, q: Axis, pq: Real, pr: Real, qr: Real) -> tuple[Axis, Axis, Real, Real]:
    """Turn axes p and q so that their coupling `pq` vanishes; `pr` and `qr` turn with them."""
    half_gap = 0.5 * (q.value - p.value)
    if any_of(abs(pq) >= _SMALL_RAD * abs(half_gap)):
        radius = math.sqrt(half_gap * half_gap + pq * pq) + 1e-140  # the identity if both are zero
        run, rise = abs(half_gap) + radius, pq * math.copysign(1.0, half_gap)
        inverse = 1.0 / math.sqrt(run * run + rise * rise)
        cos, sin, shift = run * inverse, rise * inverse, pq * rise / run
    else:
        sin = 0.5 * pq / half_gap
        cos, shift = 1.0 - 0.5 * sin * sin, pq * sin
    new_p = Axis(p.value - shift, add_scaled(scaled(p.vector, cos), q.vector, -sin))
    new_q = Axis(q.value + shift, add_scaled(scaled(q.vector, cos), p.vector, sin))
    return new_p, new_q, cos * pr - sin * qr, sin * pr + cos * qr


@inline
def _pick(condition: Mask, a: Axis, b: Axis) -> Axis:
    u, v = a.vector, b.vector
    x, y, z = where(condition, u.x, v.x), where(condition, u.y, v.y), where(condition, u.z, v.z)
    return Axis(where(condition, a.value, b.value), Vector(x, y, z))


@inline
def _ordered(a: Axis, b: Axis) -> tuple[Axis, Axis]:
    swap = b.value > a.value
    return _pick(swap, b, a), _pick(swap, a, b)


@inline
def eigenbasis(m: Symmetric) -> Basis:
    zero = 0.0 * m.xx
    one = zero + 1.0
    a = Axis(m.xx, Vector(one, zero, zero))
    b = Axis(m.yy, Vector(zero, one, zero))
    c = Axis(m.zz, Vector(zero, zero, one))
    ab, ac, bc = m.xy, m.xz, m.yz
    negligible = 1e-16 * (m.xx + m.yy + m.zz)
    for _ in range(3 * _MAX_SWEEPS):
        if not any_of(abs(ab) + abs(ac) + abs(bc) > negligible):
            break
        a, b, ac, bc = _rotate(a, b, ab, ac, bc)
        a, b, c, ab, ac, bc = b, c, a, bc, zero, ac  # the next pair of axes takes its turn
    a, b = _ordered(a, b)
    b, c = _ordered(b, c)
    a, b = _ordered(a, b)
    upward = scaled(c.vector, math.copysign(1.0, c.vector.z))
    return Basis(a, b, Axis(larger(c.value, 0.0), upward))


@inline
def to_basis(basis: Basis, v: Vector) -> Vector:
    return Vector(dot(basis.long.vector, v), dot(basis.wide.vector, v), dot(basis.normal.vector, v))


@inline
def from_basis(basis: Basis, c: Vector) -> Vector:
    in_plane = add_scaled(scaled(basis.long.vector, c.x), basis.wide.vector, c.y)
    return add_scaled(in_plane, basis.normal.vector, c.z)
