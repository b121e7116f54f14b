"""From a direction on the ground to one among the stars (ICRS), without refraction.

Precession, nutation and the Earth's velocity change slowly, and come from a table that covers
every plausible date. An event then costs only the Earth's rotation, with UTC taken for UT1.
"""

import functools
import math
import warnings
from typing import Annotated, Any, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import (
    Vector,
    add_scaled,
    arctan2_deg,
    dot,
    scaled,
    tangent_frame,
)
from wavetag_kernels.matrices import Matrix, apply, matrix_at, plus, product, times, vector_at
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.records import Record

_DAY_S, _STEP_DAYS = 86_400, 32
_FIRST_DAY, _STEPS = 7305, 1255  # from 1990 to the end of 2099, in days of Unix time
_UNIX_JD, _J2000_DAY = 2440587.5, 10957.5
# Each clock's zero in Unix time, before the leap seconds since 1980. GPS and TAI run on through
# those. TAI counts from 1970, as PTP and White Rabbit do, and was 19 s ahead in 1980.
EPOCHS_S = {"unix": 0, "gps": 315_964_800, "tai": -19}
_MAX_LEAPS = 64
NO_TABLE = np.zeros((0, 12))


class Observer(Record):
    to_earth: Annotated[Floats, 9]  # from the layout's axes
    epoch_s: int  # of the DAQ's clock, in Unix time
    leap_count: int
    leaps_s: Annotated[Integers, _MAX_LEAPS]  # on that clock, if it runs on through leap seconds


class Sky(NamedTuple):
    ra_deg: float
    dec_deg: float
    sky_major_deg: float  # the semi-axes of the 1σ ellipse, ...
    sky_minor_deg: float
    sky_angle_deg: float  # ... and the position angle of the longer, from north through east


@functools.cache
def slow_terms() -> Floats:
    """For each date: the matrix from intermediate to celestial axes, and the Earth's v/c."""
    import erfa

    days = _FIRST_DAY + _STEP_DAYS * np.arange(_STEPS + 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        velocity = erfa.epv00(_UNIX_JD, days)[1]["v"] / erfa.DC
    to_stars = erfa.c2i00b(_UNIX_JD, days).transpose(0, 2, 1)
    return np.column_stack([to_stars.reshape(-1, 9), velocity])


def _leaps_s(clock: str) -> Integers:
    """The Unix times of the leap seconds that this clock has counted."""
    import erfa

    dates = [f"{y}-{m:02}" for y, m, _ in erfa.leap_seconds.get().tolist() if y > 1980]
    months = np.array(dates * (clock != "unix"), "datetime64[M]")
    return months.astype("datetime64[s]").astype(np.int64)


def clock_ahead_s(clock: str, unix_s: Any) -> Any:
    """What this clock reads, less the Unix time. That may be an array."""
    return _leaps_s(clock).searchsorted(unix_s, "right") - EPOCHS_S[clock]


def new_observer(
    latitude_deg: float, longitude_deg: float, x_azimuth_deg: float, clock: str
) -> Observer:
    site, angles = Observer.array()[0], np.radians([latitude_deg, longitude_deg, x_azimuth_deg])
    (sin_lat, sin_lon, sin_x), (cos_lat, cos_lon, cos_x) = np.sin(angles), np.cos(angles)
    up = np.array([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])
    west = np.array([sin_lon, -cos_lon, 0.0])
    x = cos_x * np.cross(west, up) + sin_x * west
    site.to_earth = np.column_stack([x, np.cross(up, x), up]).ravel()
    leaps_s = _leaps_s(clock)
    site.epoch_s, site.leap_count = EPOCHS_S[clock], len(leaps_s)
    site.leaps_s[: len(leaps_s)] = leaps_s - site.epoch_s + np.arange(1, len(leaps_s) + 1)
    return site


@inline
def _unix_days(site: Observer, time_ns: int) -> float:
    clock_s, leaps = time_ns * 1e-9, 0
    for i in range(site.leap_count):
        leaps += clock_s >= site.leaps_s[i]
    return float((clock_s + site.epoch_s - leaps) / _DAY_S)


@part(table=NO_TABLE)
def on_the_sky(
    site: Observer,
    table: Floats,
    time_ns: int,
    k: Vector,
    errors_deg: tuple[float, float, float, float],
) -> Sky:
    """`errors_deg` are those of zenith and azimuth, their correlation, and the whole rms error, to
    which the ellipse is widened all round. All is NaN for no date."""
    days = _unix_days(site, time_ns)
    steps = (days - _FIRST_DAY) / _STEP_DAYS
    if not 0.0 <= steps < len(table) - 1:
        return Sky(math.nan, math.nan, math.nan, math.nan, math.nan)
    before, after, share = table[int(steps)], table[int(steps) + 1], steps - int(steps)
    turn = 2.0 * math.pi * (0.779057273264 + 1.00273781191135448 * (days - _J2000_DAY))
    sine, cosine = math.sin(turn), math.cos(turn)
    spin = Matrix(Vector(cosine, -sine, 0.0), Vector(sine, cosine, 0.0), Vector(0.0, 0.0, 1.0))
    slow = plus(times(matrix_at(before), 1.0 - share), matrix_at(after), share)
    rotation, frame = product(slow, product(spin, matrix_at(site.to_earth))), tangent_frame(k)
    velocity = add_scaled(scaled(vector_at(before[9:]), 1.0 - share), vector_at(after[9:]), share)
    # Seen from the stars' frame, its "zenith angle" is the polar distance, and "across" is east.
    star = add_scaled(apply(rotation, k), velocity, 1.0)
    sky = tangent_frame(scaled(star, 1.0 / math.sqrt(dot(star, star))))
    along = apply(rotation, frame.along_zenith)
    tilt_deg = arctan2_deg(dot(along, sky.across), -dot(along, sky.along_zenith))
    a, b = errors_deg[0], errors_deg[1] * frame.sin_zenith
    half, mixed = 0.5 * (a * a - b * b), errors_deg[2] * a * b
    mean, reach = 0.5 * errors_deg[3] ** 2, math.sqrt(half * half + mixed * mixed)
    ra_deg = arctan2_deg(-sky.k.y, -sky.k.x) % 360.0
    return Sky(
        ra_deg if ra_deg < 360.0 else 0.0,
        90.0 - arctan2_deg(sky.sin_zenith, -sky.k.z),
        math.sqrt(mean + reach),
        math.sqrt(max(mean - reach, 0.0)),
        (tilt_deg - 0.5 * arctan2_deg(mixed, half)) % 180.0,
    )
