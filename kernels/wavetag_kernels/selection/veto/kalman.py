"""The Kalman filter that follows one source, fixed or moving.

The state is the place m of `sphere`, and the drift d, which is the velocity over the distance. The
times measure the drift even where they cannot tell the distance. The covariance has three blocks:

    P = | Pmm   Pmd |
        | Pmdᵀ  Pdd |
"""

import math
from typing import Annotated, NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled
from wavetag_kernels.matrices import (
    Matrix,
    about,
    apply,
    inverse,
    matrix_at,
    plus,
    product,
    put_matrix,
    put_vector,
    quadratic,
    times,
    transposed,
    vector_at,
)
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.records import Record
from wavetag_kernels.selection.sphere import FARTHEST_M, KM, Place, Ray, ray_to
from wavetag_kernels.selection.veto import tuning


class Motion(Record):
    """The filter's state."""

    fixed: bool  # the drift is known to be zero
    time_ns: float
    anchor_m: Annotated[Floats, 3]
    m: Annotated[Floats, 3]
    drift_per_s: Annotated[Floats, 3]
    p_mm: Annotated[Floats, 9]
    p_md: Annotated[Floats, 9]
    p_dd: Annotated[Floats, 9]
    at_rest_since_ns: float


class Prediction(NamedTuple):
    place: Place
    drift_per_s: Vector
    p_mm: Matrix
    p_md: Matrix
    p_dd: Matrix


@inline
def place_of(motion: Motion) -> Place:
    return Place(vector_at(motion.anchor_m), vector_at(motion.m))


@inline
def _largest_per_m(motion: Motion, ray: Ray) -> float:
    """κ plus its error, which turns a speed into the largest drift that it may cause."""
    sigma_per_m = math.sqrt(quadratic(matrix_at(motion.p_mm), ray.toward)) / KM
    return abs(ray.per_m) + sigma_per_m


@kernel
def start(motion: Motion, place: Place, covariance: Matrix, time_ns: float) -> None:
    ray = ray_to(place)
    put_vector(motion.anchor_m, place.anchor_m)
    put_vector(motion.m, place.m)
    put_matrix(motion.p_mm, covariance)
    # d = 0,  Pmd = 0,  Pdd = (v κ)² I
    variance = (tuning.SPEED_M_PER_S * _largest_per_m(motion, ray)) ** 2
    put_vector(motion.drift_per_s, Vector(0.0, 0.0, 0.0))
    put_matrix(motion.p_md, about(ray.toward, 0.0, 0.0))
    put_matrix(motion.p_dd, about(ray.toward, variance, variance))
    motion.fixed, motion.time_ns, motion.at_rest_since_ns = False, time_ns, time_ns


@kernel
def is_at_rest(motion: Motion) -> bool:
    """As far as can be told: dᵀ Pdd⁻¹ d is small."""
    if motion.fixed:
        return True
    chi2 = quadratic(inverse(matrix_at(motion.p_dd)), vector_at(motion.drift_per_s))
    return chi2 < tuning.AT_REST_CHI2


@inline
def speed_m_per_s(motion: Motion) -> float:
    """It is exactly zero only for a source that is fixed."""
    drift, per_m = vector_at(motion.drift_per_s), ray_to(place_of(motion)).per_m
    return math.sqrt(dot(drift, drift)) / max(per_m, 1.0 / FARTHEST_M)


@inline
def least_spread_sr(motion: Motion, time_ns: float, centre_m: Vector) -> float:
    """A quick lower limit to the 1σ ellipse of a moving source's prediction, from `centre_m`.

    White acceleration alone spreads its place by  σ² = q |Δt|³ / 3  along each axis, which is
    ω = π σ² / r²  from a distance r. Half of that allows for the filter's linear form.
    """
    ray, step_s = ray_to(place_of(motion)), (time_ns - motion.time_ns) * 1e-9
    ahead = add_scaled(ray.toward, vector_at(motion.drift_per_s), step_s)
    away = add_scaled(ahead, add_scaled(centre_m, ray.anchor_m, -1.0), -ray.per_m)  # r κ
    variance_m2 = tuning.ACCELERATION_M2_PER_S3 * abs(step_s) ** 3 / 3.0
    return 0.5 * math.pi * variance_m2 * ray.per_m**2 / dot(away, away)


@kernel
def predict(motion: Motion, time_ns: float, moving: bool) -> Prediction:
    place, drift = place_of(motion), vector_at(motion.drift_per_s)
    p_mm, p_md, p_dd = matrix_at(motion.p_mm), matrix_at(motion.p_md), matrix_at(motion.p_dd)
    if not moving:
        faded = times(p_mm, tuning.FADING)
        return Prediction(place, scaled(drift, 0.0), faded, times(p_md, 0.0), p_dd)

    # A straight flight. With a = u + d Δt:  u′ = a / |a|,  κ′ = κ / |a|,  d′ = d / |a|
    ray, step_s = ray_to(place), (time_ns - motion.time_ns) * 1e-9
    ahead = add_scaled(ray.toward, drift, step_s)
    nearer = 1.0 / math.sqrt(dot(ahead, ahead))
    per_km = ray.per_m * KM * nearer
    place = Place(place.anchor_m, scaled(ahead, nearer * (1.0 + per_km)))

    # F = ∂m/∂d. A drift across the line of sight turns m, and a drift along it lowers κ.
    f = about(ray.toward, step_s * (1.0 + per_km), -step_s * per_km)

    # White acceleration adds  Q = q |Δt| κ² I  to the drift.
    noise = tuning.ACCELERATION_M2_PER_S3 * abs(step_s) * _largest_per_m(motion, ray) ** 2
    q = about(ray.toward, noise, noise)

    # Pmm′ = Pmm + Pmd F + (Pmd F)ᵀ + F (Pdd + Q/3) F
    coupling = product(p_md, f)
    spreading = product(product(f, plus(p_dd, q, 1.0 / 3.0)), f)
    p_mm = plus(plus(plus(p_mm, coupling, 1.0), transposed(coupling), 1.0), spreading, 1.0)

    # Pmd′ = Pmd + F (Pdd + Q/2),  Pdd′ = Pdd + Q
    p_md = plus(p_md, product(f, plus(p_dd, q, 0.5)), 1.0)
    return Prediction(place, scaled(drift, nearer), p_mm, p_md, plus(p_dd, q, 1.0))


@kernel
def update(
    motion: Motion, before: Prediction, m: Vector, p_mm: Matrix, time_ns: float, moving: bool
) -> None:
    """`m` and `p_mm` come from the fit of the event's times with the prediction as its prior. That
    fit is the measurement update of the place, and the drift follows by regression."""
    put_vector(motion.m, m)
    put_matrix(motion.p_mm, p_mm)
    motion.time_ns = time_ns
    if moving:
        # G = Pmm′⁻¹ Pmd′
        gain = product(inverse(before.p_mm), before.p_md)
        gain_t = transposed(gain)

        # d = d′ + Gᵀ (m − m′)
        change = apply(gain_t, add_scaled(m, before.place.m, -1.0))
        put_vector(motion.drift_per_s, add_scaled(before.drift_per_s, change, 1.0))

        # Pmd = Pmm G,  Pdd = Pdd′ − Gᵀ (Pmm′ − Pmm) G
        learnt = product(product(gain_t, plus(before.p_mm, p_mm, -1.0)), gain)
        put_matrix(motion.p_md, product(p_mm, gain))
        put_matrix(motion.p_dd, plus(before.p_dd, learnt, -1.0))
        if not is_at_rest(motion):
            motion.at_rest_since_ns = time_ns
    ray = ray_to(before.place)
    aloft = ray.toward.z > tuning.ALOFT_M * ray.per_m
    settles_ns = tuning.SETTLES_ALOFT_NS if aloft else tuning.SETTLES_NS
    if not moving or time_ns - motion.at_rest_since_ns > settles_ns:
        motion.fixed = True
        put_vector(motion.drift_per_s, Vector(0.0, 0.0, 0.0))
