"""The rate of background that other pulses make one expect at an event's place and time.

Background comes in clusters, and showers come alone. As in the declustering of earthquakes, each
pulse raises the expected rate about its own place, by a kernel that fades with time. Places are
compared by what the times measure: two angles and the curvature κ. Lengths are in km here.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import (
    Frame,
    Vector,
    add_scaled,
    dot,
    larger,
    scaled,
    smaller,
    tangent_frame,
)
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.lanes import WIDTH as LANES
from wavetag_kernels.native.lanes import (
    Mask,
    Real,
    any_of,
    where,
    zeros,
)
from wavetag_kernels.native.sweeps import Rows, empty_table, least_and_row, load, total
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.table import vector_in
from wavetag_kernels.scoring import tuning

_FREEDOM = 5.0  # of Student's distribution, for which the density is a plain fourth power
_STUDENT_PEAK: float = math.gamma(4.0) / math.gamma(2.5) / (math.pi * _FREEDOM) ** 1.5


class Pulse(NamedTuple):
    time_ns: float
    centre_km: Vector
    toward: Vector
    per_km: float
    curvature_variance: float
    across_variance: float  # in rad²
    zenith_variance: float
    weight: float
    may_move: float  # 0 for a pulse of a source that is known to stand still, or else 1


class Column(IntEnum):
    """Of a table of pulses."""

    time_ns = 0
    centre_km = 1  # and the next two
    toward = 4  # likewise
    per_km = 7
    curvature_variance = 8
    across_variance = 9
    zenith_variance = 10
    weight = 11
    may_move = 12


COLUMNS = max(Column) + 1


class Neighbours(NamedTuple):
    rate: float  # in Hz, for each steradian and each 1/km
    strongest: float  # the largest part of that, ...
    row: int  # ... and whose it is


class Company(NamedTuple):
    recent: float  # how many pulses came within the time of a flash, ...
    near: float  # ... how many of those are within a flash of the event, ...
    expected: float  # ... and how many would be, if they came from all over the sky


def new_pulses(rows: int) -> Floats:
    """With room for a sweep that starts at any row."""
    return empty_table(rows + LANES, COLUMNS)


@inline
def with_prior(pulse: Pulse) -> tuple[float, float]:
    """The curvature and its variance, drawn toward those of ordinary background."""
    trust = tuning.PRIOR_PER_KM**2 / (tuning.PRIOR_PER_KM**2 + pulse.curvature_variance)
    per_km = tuning.PRIOR_PER_KM + trust * (pulse.per_km - tuning.PRIOR_PER_KM)
    return max(per_km, 0.0), trust * pulse.curvature_variance


@kernel
def put_pulse(table: Floats, row: int, pulse: Pulse) -> None:
    x, y, z = pulse.centre_km
    ux, uy, uz = pulse.toward
    per_km, variance = with_prior(pulse)
    values = (
        pulse.time_ns, x, y, z, ux, uy, uz, per_km, variance,
        pulse.across_variance, pulse.zenith_variance, pulse.weight, pulse.may_move,
    )  # fmt: skip
    for column in range(COLUMNS):
        table[row, column] = values[column]


class Separation(NamedTuple):
    """Of four pulses from the event. The components are across, along the zenith angle, and κ."""

    apart: Vector
    variance: Vector  # of both measurements, but for the pulse's own κ, ...
    slope: Vector  # ... which moves all three by parallax
    curvature_variance: Real
    per_km2: Real
    rise2: float  # cos²θ


@inline
def _separation(table: Floats, rows: Rows, event: Pulse, frame: Frame) -> tuple[Separation, Real]:
    """Also the ratio of each source's distance from the event to that from its own pulse."""
    # From the event's centre, a baseline b away, a pulse's source lies along v = u − κ b.
    per_km = load(table, rows, Column.per_km.value)
    back_km = add_scaled(vector_in(table, rows, Column.centre_km.value), event.centre_km, -1.0)
    v = add_scaled(vector_in(table, rows, Column.toward.value), back_km, per_km)
    ratio = dot(v, event.toward)
    per_ratio, along_km = 1.0 / ratio, dot(back_km, event.toward)

    # y = (v·e₁, v·e₂, κ) / (v·u) − (0, 0, κ of the event),  and  g = ∂y/∂κ
    y = scaled(Vector(dot(v, frame.across), dot(v, frame.along_zenith), per_km), per_ratio)
    lever = Vector(dot(back_km, frame.across), dot(back_km, frame.along_zenith), 0.0 * ratio + 1.0)
    slope, shrink = scaled(add_scaled(lever, y, -along_km), per_ratio), per_ratio * per_ratio
    variance = Vector(
        event.across_variance + shrink * load(table, rows, Column.across_variance.value),
        event.zenith_variance + shrink * load(table, rows, Column.zenith_variance.value),
        event.curvature_variance + 0.0 * ratio,
    )
    apart, own = (
        Vector(y.x, y.y, y.z - event.per_km),
        load(table, rows, Column.curvature_variance.value),
    )
    return Separation(apart, variance, slope, own, y.z * y.z, event.toward.z**2), ratio


class Misfit(NamedTuple):
    """The χ² of a separation is `excess / scale`. Dividing is slow, and so is left for later."""

    excess: Real
    scale: Real
    determinant: Real  # of the covariance
    area2: Real  # the product of the two angles' variances


@inline
def _misfit(s: Separation, level_km2: Real, upward_km2: Real) -> Misfit:
    """For a source with these variances of its place."""
    # The covariance is D + σκ² g gᵀ, with D diagonal. A length ℓ is an angle ℓ κ, or a change ℓ κ².
    flat2 = 1.0 - s.rise2
    a = s.variance.x + s.per_km2 * level_km2
    b = s.variance.y + s.per_km2 * (upward_km2 * flat2 + level_km2 * s.rise2)
    c = s.variance.z + s.per_km2 * s.per_km2 * (level_km2 * flat2 + upward_km2 * s.rise2)

    # By Sherman and Morrison, with A = D⁻¹ det D:
    # det = det D + σκ² gᵀA g,   χ² = (yᵀA y det − σκ² (gᵀA y)²) / (det det D)
    y, g, adjugate = s.apart, s.slope, Vector(b * c, a * c, a * b)
    yy = dot(adjugate, Vector(y.x * y.x, y.y * y.y, y.z * y.z))
    gy = dot(adjugate, Vector(g.x * y.x, g.y * y.y, g.z * y.z))
    gg = dot(adjugate, Vector(g.x * g.x, g.y * g.y, g.z * g.z))
    det = a * b * c + s.curvature_variance * gg
    return Misfit(yy * det - s.curvature_variance * gy * gy, det * (a * b * c), det, a * b)


@inline
def _density(misfit: Misfit) -> Real:
    """Student's:  peak / (√det (1 + χ²/ν)⁴)."""
    fall = misfit.scale / (misfit.scale + misfit.excess * (1.0 / _FREEDOM))
    return fall * fall * (fall * fall) * (_STUDENT_PEAK / math.sqrt(misfit.determinant))


@inline
def _may_be_one_place(s: Separation) -> Mask:
    """A coarse gate on each angle, which spares most pulses the density of a fixed place."""
    size2, (y, g) = tuning.FIXED_KM**2 * s.per_km2, (s.apart, s.slope)
    across = s.variance.x + size2 + s.curvature_variance * g.x * g.x
    zenith = s.variance.y + size2 + s.curvature_variance * g.y * g.y
    return (y.x * y.x < tuning.FIXED_GATE_CHI2 * across) & (
        y.y * y.y < tuning.FIXED_GATE_CHI2 * zenith
    )


@inline
def _fading_hz(apart_s: Real, duration_s: Real) -> Real:
    falling = duration_s * duration_s + apart_s * apart_s
    return duration_s * duration_s * duration_s / (falling * falling)


@inline
def frame_of(event: Pulse) -> Frame:
    return tangent_frame(scaled(event.toward, -1.0))


@inline
def _apart_s(table: Floats, rows: Rows, event: Pulse) -> Real:
    time_ns: Real = load(table, rows, Column.time_ns.value)
    return abs(time_ns - event.time_ns) * 1e-9


@part(table=A_TABLE)
def find_neighbours(
    table: Floats, start: int, stop: int, event: Pulse, frame: Frame, within_s: float
) -> Neighbours:
    """Among these rows of a table of pulses, those that came within this time of the event."""
    rates = strongest = steps = zeros()
    for i in range(start, stop, LANES):
        rows = i, i + LANES  # those from `stop` on get no weight
        apart_s = _apart_s(table, rows, event)
        weight = where(apart_s <= within_s, load(table, (i, stop), Column.weight.value), 0.0)
        separation, ratio = _separation(table, rows, event, frame)
        counts, rate = (weight > 0.0) & (ratio > tuning.LEAST_RATIO), zeros()
        may_move = load(table, rows, Column.may_move.value) > 0.0
        in_flash = may_move & (apart_s < tuning.FADED * tuning.FLASH_S)

        # Another place: of the same flash, or after that time, of the same flight.
        near_in_time = may_move & (weight > 0.0) & (apart_s < tuning.FADED * tuning.MOVING_S)
        if any_of(near_in_time):
            level_km2 = tuning.FIXED_KM**2 + tuning.LEVEL_KM_PER_S**2 * apart_s * apart_s
            upward_km2 = tuning.FIXED_KM**2 + tuning.CLIMB_KM_PER_S**2 * apart_s * apart_s
            misfit = _misfit(
                separation,
                where(in_flash, tuning.FLASH_KM**2, level_km2),
                where(in_flash, tuning.FLASH_KM**2, upward_km2),
            )
            fading_hz = _fading_hz(apart_s, where(in_flash, tuning.FLASH_S, tuning.MOVING_S))
            fading_hz *= where(in_flash, tuning.FLASH_WEIGHT, tuning.MOVING_WEIGHT)
            rate = where(near_in_time, _density(misfit) * fading_hz, 0.0)

        # The same place. In the time of a flash, a moving source has not left it either.
        one_place = counts & _may_be_one_place(separation)
        if any_of(one_place):
            fixed_hz = tuning.FIXED_WEIGHT / (apart_s + tuning.FIXED_S)
            fixed_hz += where(in_flash, tuning.MOVING_WEIGHT / tuning.MOVING_S, 0.0)
            size_km2 = zeros() + tuning.FIXED_KM**2
            density = _density(_misfit(separation, size_km2, size_km2))
            rate += where(one_place, density * fixed_hz, 0.0)

        rate = where(counts & (rate > 0.0), weight * rate, 0.0)
        steps = where(rate > strongest, float(i), steps)
        rates, strongest = rates + rate, larger(rate, strongest)
    negative, row = least_and_row(-strongest, steps)
    return Neighbours(total(table, (rates,))[0], -negative, row if negative < 0.0 else -1)


@part(table=A_TABLE)
def count_company(
    table: Floats, start: int, stop: int, event: Pulse, frame: Frame, chi2: float
) -> Company:
    """Among these rows, the pulses that could be of one flash with the event, within this χ²."""
    recent = near = expected = zeros()
    size_km2 = zeros() + tuning.FLASH_KM**2
    for i in range(start, stop, LANES):
        rows = i, i + LANES
        in_flash = _apart_s(table, rows, event) < tuning.FADED * tuning.FLASH_S
        in_flash = in_flash & (load(table, (i, stop), Column.may_move.value) > 0.0)
        if any_of(in_flash):
            separation, ratio = _separation(table, rows, event, frame)
            misfit = _misfit(separation, size_km2, size_km2)
            counts = in_flash & (ratio > tuning.LEAST_RATIO)
            share = math.sqrt(misfit.area2) * (math.pi * chi2 / tuning.SHOWER_SR)
            recent += where(in_flash, 1.0, 0.0)
            near += where(counts & (misfit.excess < chi2 * misfit.scale), 1.0, 0.0)
            expected += where(counts, smaller(share, 1.0), 0.0)
    return Company(*total(table, (recent, near, expected)))
