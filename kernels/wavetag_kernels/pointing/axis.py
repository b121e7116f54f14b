"""The shower's axis: from its emission point, through the centre of the amplitudes' ring."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import (
    DEG_PER_RAD,
    Frame,
    Vector,
    add_scaled,
    azimuth_deg,
    dot,
    scaled,
    tangent_frame,
    zenith_deg,
)
from wavetag_kernels.matrices import apply
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.table import COLUMNS, VARIANCE, copy_row, position
from wavetag_kernels.pointing.emission import Emission, fit_emission, refractivity
from wavetag_kernels.pointing.energy import Ring
from wavetag_kernels.pointing.ring import (
    KNOTS,
    MAX_HITS,
    PRIOR_RMS,
    USUAL_CHERENKOV_DEG,
    RingScratch,
    centre_ring,
    count_hit,
    posterior,
    residuals,
    ring_level,
    shape_ring,
)
from wavetag_kernels.records import Record

_MAX_LEFT_OUT = 3
_MAX_TANGENT = 12.0  # nearer the horizon, the Earth's curvature caps the path
_TIMING_CHI2, _TIMING_FREEDOM = 0.3, 2.0  # what is assumed of χ²/ndf, and how firmly


class AxisModel(Record):
    """The settings of [axis]."""

    profile: Annotated[Floats, len(KNOTS)]
    prior_deg: float
    lean: float
    error_scale: float
    floor_deg: float


class AxisScratch(Record):
    ring: RingScratch
    table: Annotated[Floats, COLUMNS, MAX_HITS]
    amplitude: Annotated[Floats, MAX_HITS]


class Axis(NamedTuple):
    zenith_deg: float
    azimuth_deg: float
    sigma_zenith_deg: float
    sigma_azimuth_deg: float
    correlation: float
    sigma_psi_deg: float
    misfit: float  # NaN if no hit has an amplitude, and then there is no axis
    k: Vector
    emission: Emission
    prior_deg: float  # the rms angle from the plane fit within which the axis was sought
    ring: Ring


@inline
def is_amplitude(value: float) -> bool:
    return 0.0 < value < math.inf


@inline
def _sample(table: Floats, amplitude: Floats, n: int, room: AxisScratch) -> int:
    """Copy the hits that the plane fit kept, or an even sample of them."""
    size, most = 0, min(n, MAX_HITS)
    for i in range(most):
        row = i * n // most
        if table[row, VARIANCE] < math.inf:
            copy_row(table, row, room.table[:].T, size)
            room.amplitude[size], size = amplitude[row], size + 1
    return size


@kernel
def _place_hits(
    room: AxisScratch, size: int, emission: Emission, frame: Frame
) -> tuple[int, float, float]:
    """As seen from the emission point. Returns how many have an amplitude, where they clip, and
    the level from which the others count."""
    seen, count, top, ties = room.ring, 0, 0.0, 0
    for i in range(size):
        amplitude = room.amplitude[i]
        if is_amplitude(amplitude):
            ray = add_scaled(position(room.table[:].T, i), emission.source_m, -1.0)
            distance_m = math.sqrt(dot(ray, ray))
            ray = scaled(ray, 1.0 / (distance_m * emission.cherenkov))
            seen.along[count], seen.across[count] = (
                dot(ray, frame.along_zenith),
                dot(ray, frame.across),
            )
            seen.log_amplitude[count] = math.log(amplitude)
            seen.level[count] = seen.log_amplitude[count] + math.log(distance_m)
            room.amplitude[count], count = amplitude, count + 1
            top, ties = (amplitude, 1) if amplitude > top else (top, ties + (amplitude == top))
    first_level = seen.level[0]
    for i in range(count - 1, -1, -1):  # float32 has no digits to spare for their unit
        seen.level[i] -= seen.level[0]
        seen.log_amplitude[i] -= seen.log_amplitude[0]
    return count, top if ties > 1 else math.inf, first_level


@part(table=A_TABLE, amplitude=np.zeros(1))
def fit_axis(
    table: Floats,
    amplitude: Floats,
    n: int,
    k: Vector,
    ground_m: float,
    model: AxisModel,
    room: AxisScratch,
) -> Axis:
    """`k` is the plane fit's direction of travel, and `ground_m` the table's origin's altitude."""
    size, frame, seen = _sample(table, amplitude, n, room), tangent_frame(k), room.ring
    emission = fit_emission(room.table[:].T, size, k, ground_m)
    count, clipped, first_level = _place_hits(room, size, emission, frame)
    cherenkov_deg = emission.cherenkov * DEG_PER_RAD
    width = model.prior_deg / math.sqrt(USUAL_CHERENKOV_DEG * cherenkov_deg)
    shape_ring(seen, model.profile)
    for cell in range(len(seen.sum)):
        seen.sum[cell] = seen.square[cell] = 0.0
    for i in range(count):
        seen.counts[i] = False
        if room.amplitude[i] < clipped:
            count_hit(seen, i, width, 1.0)
    for left in range(_MAX_LEFT_OUT, -1, -1):
        centre = posterior(seen, count, width)
        centre_ring(seen, count, centre)
        worst = residuals(seen, count, variable(True))[1]
        if worst < 0 or left == 0:
            break
        count_hit(seen, worst, width, -1.0)
    misfit = residuals(seen, count, variable(False))[0] if count else math.nan

    # The air below the axis is denser than above it, which draws the ring upward.
    tangent = min(frame.sin_zenith / max(-k.z, 1e-9), _MAX_TANGENT)
    lean = centre.belief * model.lean * refractivity(ground_m) * tangent
    axis = add_scaled(k, frame.along_zenith, centre.along * emission.cherenkov + lean)
    axis = add_scaled(axis, frame.across, centre.across * emission.cherenkov)
    turned = tangent_frame(scaled(axis, 1.0 / math.sqrt(dot(axis, axis))))

    # The emission point's error turns the whole axis. The event's own χ² says how large it is.
    timing = (emission.chi2 + _TIMING_FREEDOM * _TIMING_CHI2) / (size - 3.0 + _TIMING_FREEDOM)
    along = apply(emission.covariance, frame.along_zenith)
    across = apply(emission.covariance, frame.across)
    per_timing = timing * (model.error_scale * DEG_PER_RAD) ** 2
    per_ring, floor = (model.error_scale * cherenkov_deg) ** 2, model.floor_deg**2
    aa = per_timing * dot(along, frame.along_zenith) + per_ring * centre.along2 + floor
    ab = per_timing * dot(along, frame.across) + per_ring * centre.mixed
    bb = per_timing * dot(across, frame.across) + per_ring * centre.across2 + floor
    level = first_level + ring_level(seen, count)
    return Axis(
        zenith_deg(turned),
        azimuth_deg(turned),
        math.sqrt(aa),
        math.sqrt(bb) / turned.sin_zenith,
        ab / math.sqrt(aa * bb),
        math.sqrt(aa + bb),
        misfit,
        turned.k,
        emission,
        PRIOR_RMS * width * cherenkov_deg,
        Ring(level, centre.belief, misfit, cherenkov_deg, math.sqrt(aa + bb)),
    )
