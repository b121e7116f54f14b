"""One source, fixed or moving: its record, and the Kalman filter that follows it.

The place is that of `sphere`. The velocity is held as `drift`, velocity over distance, which the
times measure even where they cannot tell the distance.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Record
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
from wavetag_kernels.selection.sphere import KM, Place, sight_of

SPEED_M_PER_S = 150.0  # of an unknown source, along each axis
_AGILITY_M2_PER_S3 = 30.0  # an aircraft in a turn
_FADING = 1.02  # a fixed source's place rests on its last fifty events
_AT_REST_CHI2 = 14.0
_SETTLES_NS, _SETTLES_ALOFT_NS, _ALOFT_M = 15e9, 180e9, 2000.0


class Kind(IntEnum):
    empty = 0
    shower_like = 1  # seen once, and may well have been a shower
    other = 2  # seen once, and was not
    tentative = 3
    confirmed = 4
    listed = 5


TRACK = np.dtype(
    [
        ("kind", "i4"),
        ("fixed", "?"),
        ("shower_like", "?"),  # all its events were
        ("last_ns", "f8"),  # event time
        ("anchor_m", "f8", 3),
        ("m", "f8", 3),
        ("drift_per_s", "f8", 3),
        ("place_covariance", "f8", 9),
        ("mixed_covariance", "f8", 9),  # rows of m, columns of drift
        ("drift_covariance", "f8", 9),
        ("id", "i8"),  # 0 until it first vetoes
        ("events", "i8"),
        ("births", "i8", 2),  # how many the memory had seen at its last event
        ("evidence", "f8"),  # minus the logarithm of the odds that chance made it
        ("scatter", "f8"),  # its events' χ² for each degree of freedom, ...
        ("scatter_ndf", "f8"),  # ... and how many of those it rests on
        ("resting_since_ns", "f8"),
        ("first_s", "f8"),  # on the memory's own clock, which never jumps
        ("last_s", "f8"),
        ("gap_s", "f8"),  # the mean time between its events
    ],
    align=True,
)


class Forecast(NamedTuple):
    place: Place
    drift_per_s: Vector
    place_covariance: Matrix
    mixed_covariance: Matrix
    drift_covariance: Matrix


@inline
def _largest_per_m(track: Record, toward: Vector, per_m: float) -> float:
    sigma_per_m = math.sqrt(quadratic(matrix_at(track.place_covariance), toward)) / KM
    return max(per_m + sigma_per_m, 5e-6)


@kernel
def start_track(track: Record, place: Place, covariance: Matrix, time_ns: float) -> None:
    sight = sight_of(place)
    put_vector(track.anchor_m, place.anchor_m)
    put_vector(track.m, place.m)
    put_vector(track.drift_per_s, Vector(0.0, 0.0, 0.0))
    put_matrix(track.place_covariance, covariance)
    variance = (SPEED_M_PER_S * _largest_per_m(track, sight.toward, sight.per_m)) ** 2
    put_matrix(track.mixed_covariance, about(sight.toward, 0.0, 0.0))
    put_matrix(track.drift_covariance, about(sight.toward, variance, variance))
    track.fixed, track.last_ns, track.resting_since_ns = False, time_ns, time_ns


@kernel
def is_at_rest(track: Record) -> bool:
    """As far as can be told."""
    if track.fixed:
        return True
    chi2 = quadratic(inverse(matrix_at(track.drift_covariance)), vector_at(track.drift_per_s))
    return chi2 < _AT_REST_CHI2


@kernel
def forecast(track: Record, time_ns: float, moving: bool) -> Forecast:
    place = Place(vector_at(track.anchor_m), vector_at(track.m))
    a, b = matrix_at(track.place_covariance), matrix_at(track.mixed_covariance)
    c, drift = matrix_at(track.drift_covariance), vector_at(track.drift_per_s)
    if not moving:
        return Forecast(place, scaled(drift, 0.0), times(a, _FADING), times(b, 0.0), c)
    sight, seconds = sight_of(place), (time_ns - track.last_ns) * 1e-9
    ahead = add_scaled(sight.toward, drift, seconds)
    nearer = 1.0 / math.sqrt(dot(ahead, ahead))
    per_km = sight.per_m * KM * nearer
    place = Place(place.anchor_m, scaled(ahead, nearer * (1.0 + per_km)))
    # How m follows the drift: across the line of sight it turns, and along it κ falls.
    lever = about(sight.toward, seconds * (1.0 + per_km), -seconds * per_km)
    noise = (
        _AGILITY_M2_PER_S3 * abs(seconds) * _largest_per_m(track, sight.toward, sight.per_m) ** 2
    )
    wander = about(sight.toward, noise, noise)
    coupled = product(b, lever)
    a = plus(plus(a, coupled, 1.0), transposed(coupled), 1.0)
    a = plus(a, product(product(lever, plus(c, wander, 1.0 / 3.0)), lever), 1.0)
    b = plus(b, product(lever, plus(c, wander, 0.5)), 1.0)
    return Forecast(place, scaled(drift, nearer), a, b, plus(c, wander, 1.0))


@kernel
def correct(
    track: Record, before: Forecast, m: Vector, covariance: Matrix, time_ns: float, moving: bool
) -> None:
    """Take the place that an event and the forecast agree on. The drift follows by regression."""
    put_vector(track.m, m)
    put_matrix(track.place_covariance, covariance)
    track.last_ns = time_ns
    if moving:
        gain = product(inverse(before.place_covariance), before.mixed_covariance)
        across = transposed(gain)
        learnt = product(product(across, plus(before.place_covariance, covariance, -1.0)), gain)
        change = apply(across, add_scaled(m, before.place.m, -1.0))
        put_vector(track.drift_per_s, add_scaled(before.drift_per_s, change, 1.0))
        put_matrix(track.mixed_covariance, product(covariance, gain))
        put_matrix(track.drift_covariance, plus(before.drift_covariance, learnt, -1.0))
        if not is_at_rest(track):
            track.resting_since_ns = time_ns
    sight = sight_of(before.place)
    aloft = (
        sight.toward.z > _ALOFT_M * sight.per_m
    )  # an aircraft on its way here hardly seems to move
    if not moving or time_ns - track.resting_since_ns > (
        _SETTLES_ALOFT_NS if aloft else _SETTLES_NS
    ):
        track.fixed = True
        put_vector(track.drift_per_s, Vector(0.0, 0.0, 0.0))
