"""The covariance of the direction (section 2.2), and warnings where it is not the whole story."""

from typing import NamedTuple

from wavetag_kernels.geometry import DEG_PER_RAD, Frame, Vector, dot, larger
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import Mask, Real
from wavetag_kernels.plane.direction import excluded_rise, mirror
from wavetag_kernels.plane.eigen import Basis, to_basis

_ONE_DEGREE_SQUARED = 1.0 / DEG_PER_RAD**2
_THREE_SIGMA_SQUARED = 9.0


class Covariance(NamedTuple):
    """In the tangent plane, in rad². `across` is sin θ times the azimuth."""

    zenith: Real
    across: Real
    mixed: Real


@inline
def tangent_covariance(basis: Basis, c: Vector, frame: Frame) -> Covariance:
    """The inverse of RᵀΣ⁻¹R, with R the orthonormal tangent basis."""
    l1, l2, l3 = basis.long.value, basis.wide.value, basis.normal.value
    u, v = to_basis(basis, frame.along_zenith), to_basis(basis, frame.across)
    weighted_u = Vector(l1 * u.x, l2 * u.y, l3 * u.z)
    weighted_v = Vector(l1 * v.x, l2 * v.y, l3 * v.z)
    # The determinant as a sum of squares: uu·vv − uv² cancels to noise near the horizon.
    inverse = 1.0 / (l2 * l3 * c.x * c.x + l1 * l3 * c.y * c.y + l1 * l2 * c.z * c.z)
    uu, vv, uv = dot(weighted_u, u), dot(weighted_v, v), dot(weighted_u, v)
    return Covariance(vv * inverse, uu * inverse, -uv * inverse)


@inline
def quadratic_form(covariance: Covariance, u: Real, v: Real) -> Real:
    return covariance.zenith * u * u + covariance.across * v * v + 2.0 * covariance.mixed * u * v


@inline
def is_near_horizon(basis: Basis, c: Vector, frame: Frame, covariance: Covariance) -> Mask:
    """Within three errors of the horizon, or of an antennas' plane that blurs the direction."""
    normal = basis.normal.vector
    blur = quadratic_form(covariance, dot(normal, frame.along_zenith), dot(normal, frame.across))
    grazing = (c.z * c.z <= _THREE_SIGMA_SQUARED * blur) & (blur > _ONE_DEGREE_SQUARED)
    return grazing | (frame.k.z * frame.k.z <= _THREE_SIGMA_SQUARED * covariance.zenith)


@inline
def mirror_fits(beta: Vector, c: Vector, reduced_chi2: Real) -> Mask:
    """The mirror image is not three errors worse. It adds 4 β₃ c₃ to χ²."""
    return 4.0 * beta.z * c.z < _THREE_SIGMA_SQUARED * larger(reduced_chi2, 1.0)


@inline
def is_mirror_ambiguous(
    basis: Basis,
    beta: Vector,
    c: Vector,
    covariance: Covariance,
    reduced_chi2: Real,
    allow_upgoing: bool,
) -> Mask:
    """The mirror image is another direction, is not three errors worse, and is not excluded."""
    separation2 = 4.0 * c.z * c.z
    variance = covariance.zenith + covariance.across
    distinct = (separation2 > variance) | (separation2 > _ONE_DEGREE_SQUARED)
    fits = mirror_fits(beta, c, reduced_chi2)
    return distinct & fits & ((excluded_rise(basis, mirror(c)) <= 0.0) | allow_upgoing)
