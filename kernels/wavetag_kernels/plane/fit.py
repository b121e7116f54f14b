"""The plane fit from end to end. The service, the library and the batch form all run this."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import (
    C_M_PER_NS,
    DEG_PER_RAD,
    Vector,
    azimuth_deg,
    tangent_frame,
    zenith_deg,
)
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import Mask, Real, any_of, where
from wavetag_kernels.native.sweeps import zero_like
from wavetag_kernels.plane.direction import downward, mirror, projection, semi_analytical
from wavetag_kernels.plane.eigen import eigenbasis, from_basis, to_basis
from wavetag_kernels.plane.moments import Centre, moments, weigh
from wavetag_kernels.plane.residuals import Residuals, residuals
from wavetag_kernels.plane.table import MAX_SIGMA_NS
from wavetag_kernels.plane.uncertainty import (
    is_mirror_ambiguous,
    is_near_horizon,
    mirror_fits,
    tangent_covariance,
)
from wavetag_kernels.records import Record, Records

MAX_MODEL_BINS = 32
_COLLINEAR = 1e-12  # of λ₂/λ₁: a footprint a million times longer than wide
_POINT_M2 = 1e-12  # a footprint of under a micrometre is one point
_UNBOUNDED_DEG = 1e6  # beyond this, an error is the rounding of a division by zero


class Status(IntEnum):
    ok = 0
    too_few_antennas = 1
    collinear = 2
    bad_packet = 3


class Flag(IntEnum):
    """The bits of a tag's `flags`."""

    unknown_antenna = 1
    bad_time = 2
    duplicate_antenna = 4
    near_horizon = 8
    reflected = 16
    mirror_ambiguous = 32
    prescaled = 64
    bad_sigma = 128
    coarse_times = 256
    acausal = 512
    other_front = 1024
    odd_date = 2048
    forced = 4096
    clipped = 8192


class PlaneFit(NamedTuple):
    """All fields are reals, so that they can be lanes. Without a direction, the numbers are NaN."""

    zenith_deg: Real
    azimuth_deg: Real
    sigma_zenith_deg: Real
    sigma_azimuth_deg: Real
    correlation: Real
    sigma_psi_deg: Real
    chi2: Real
    residual_ns: Real
    curvature_per_km: Real
    sigma_curvature_per_km: Real
    k_x: Real
    k_y: Real
    k_z: Real
    hit_count: Real
    status_code: Real
    flag_bits: Real


class Mirror(NamedTuple):
    """The other solution: the direction's mirror image in the antennas' plane."""

    k: Vector
    fits: Mask  # the times allow it


class Solution(NamedTuple):
    """The fit, with what was found on the way to it."""

    fit: PlaneFit
    mirror: Mirror
    centre: Centre
    front: Residuals


class FitOptions(Record):
    ns_per_m: float  # 1/c′
    floor_zenith_deg: float
    floor_across_deg: float
    use_projection: bool
    allow_upgoing: bool
    model_bins: int
    model: Annotated[Floats, MAX_MODEL_BINS, 3]  # from zenith, to zenith, σ_model in ns


def check_model_bins(rows: Sequence[tuple[float, float, float]]) -> None:
    low, high, sigma = np.reshape(sorted(rows), (-1, 3)).T
    if not ((low < high).all() and (high[:-1] <= low[1:]).all()):
        raise ValueError("each sigma_model bin must run from low to high, and none may overlap")
    if not ((sigma >= 0) & (sigma <= MAX_SIGMA_NS)).all():
        raise ValueError("each sigma_model error must be finite and not negative")


def new_options(
    method: str,
    refractive_index: float,
    allow_upgoing: bool,
    floor_zenith_deg: float = 0.0,
    floor_across_deg: float = 0.0,
    sigma_model: Sequence[tuple[float, float, float]] = (),
) -> Records[FitOptions]:
    """An array of one record."""
    options = FitOptions.array()
    options["ns_per_m"] = refractive_index / C_M_PER_NS
    options["floor_zenith_deg"], options["floor_across_deg"] = floor_zenith_deg, floor_across_deg
    options["use_projection"], options["allow_upgoing"] = method == "projection", allow_upgoing
    options["model_bins"] = len(sigma_model)
    options["model"][0, : len(sigma_model)] = np.reshape(sigma_model, (-1, 3))
    return options


@inline
def propagation(fit: PlaneFit) -> Vector:
    return Vector(fit.k_x, fit.k_y, fit.k_z)


@inline
def _error_deg(variance_deg2: Real) -> Real:
    error: Real = where(variance_deg2 < _UNBOUNDED_DEG**2, math.sqrt(variance_deg2), math.inf)
    return error


@kernel
def _fit_with(table: Floats, n: int, options: FitOptions, model_variance_ns2: Real) -> Solution:
    centre = weigh(table, n, model_variance_ns2)
    matrix, b = moments(table, n, centre, options.ns_per_m)
    basis = eigenbasis(matrix)
    beta = to_basis(basis, b)
    if options.use_projection:
        c = projection(basis, beta, options.allow_upgoing)
    else:
        c = semi_analytical(basis, beta)
    c, reflected = downward(basis, c, options.allow_upgoing)
    frame = tangent_frame(from_basis(basis, c))
    covariance = tangent_covariance(basis, c, frame)
    left = residuals(table, n, centre, frame, options.ns_per_m)

    reduced_chi2 = where(centre.used > 3.0, left.chi2 / (centre.used - 3.0), math.nan)
    ambiguous = is_mirror_ambiguous(basis, beta, c, covariance, reduced_chi2, options.allow_upgoing)
    flags = (
        where(is_near_horizon(basis, c, frame, covariance), Flag.near_horizon.value, 0)
        + where(reflected, Flag.reflected.value, 0)
        + where(ambiguous, Flag.mirror_ambiguous.value, 0)
    )
    spread = basis.wide.value > _COLLINEAR * basis.long.value
    point = _POINT_M2 * options.ns_per_m**2 * centre.weight
    spread = spread & (basis.long.value > point) & (abs(frame.k.z) < 2.0)  # and not NaN
    status = where(spread, Status.ok.value, Status.collinear.value)
    status = where(centre.used < 3.0, Status.too_few_antennas.value, status)
    valid = where(status > 0.0, math.nan, 1.0)
    zenith = DEG_PER_RAD**2 * covariance.zenith + options.floor_zenith_deg**2
    across = DEG_PER_RAD**2 * covariance.across + options.floor_across_deg**2
    other = Mirror(from_basis(basis, mirror(c)), mirror_fits(beta, c, reduced_chi2))
    fit = PlaneFit(
        zenith_deg=valid * zenith_deg(frame),
        azimuth_deg=valid * azimuth_deg(frame),
        sigma_zenith_deg=valid * _error_deg(zenith),
        sigma_azimuth_deg=valid * _error_deg(across / (frame.sin_zenith * frame.sin_zenith)),
        correlation=valid * DEG_PER_RAD**2 * covariance.mixed / math.sqrt(zenith * across),
        sigma_psi_deg=valid * _error_deg(zenith + across),
        chi2=valid * left.chi2,
        residual_ns=valid * math.sqrt(reduced_chi2 * centre.used / centre.weight),
        curvature_per_km=valid * left.curvature_per_km,
        sigma_curvature_per_km=valid * left.sigma_curvature_per_km,
        k_x=valid * frame.k.x,
        k_y=valid * frame.k.y,
        k_z=valid * frame.k.z,
        hit_count=centre.used,
        status_code=status,
        flag_bits=where(status > 0.0, 0.0, flags),
    )
    return Solution(fit, other, centre, left)


@inline
def _model_variance_ns2(zenith: Real, options: FitOptions) -> Real:
    """σ_model² of the bin that holds this zenith angle (section 3.2); zero outside all bins."""
    variance = 0.0 * zenith
    for i in range(options.model_bins):
        low, high, sigma_ns = options.model[i, 0], options.model[i, 1], options.model[i, 2]
        variance = where((zenith >= low) & (zenith < high), sigma_ns * sigma_ns, variance)
    result: Real = where(variance > 0.0, variance, 0.0)
    return result


@inline
def solve(table: Floats, n: int, options: FitOptions) -> Solution:
    """Fit the first `n` rows. σ_model needs the zenith and alters the weights: a second fit."""
    solution = _fit_with(table, n, options, zero_like(table))
    variance = _model_variance_ns2(solution.fit.zenith_deg, options)
    if any_of(variance > 0.0):
        solution = _fit_with(table, n, options, variance)
    return solution


@inline
def fit_plane(table: Floats, n: int, options: FitOptions) -> PlaneFit:
    return solve(table, n, options).fit
