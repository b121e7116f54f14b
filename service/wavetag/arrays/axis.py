"""`reconstruct_axis`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wavetag.arrays import arguments
from wavetag.arrays.fitting import reconstruct
from wavetag.arrays.results import Fit
from wavetag.site.settings import AxisSettings
from wavetag_kernels.aliases import Floats
from wavetag_kernels.matrices import vector_at
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.table import MAX_POSITION_M, new_table
from wavetag_kernels.pointing.axis import AxisModel, AxisScratch, fit_axis
from wavetag_kernels.pointing.energy import Ring
from wavetag_kernels.pointing.ring import KNOTS
from wavetag_kernels.records import Records

_NO_RING = Ring._make([math.nan] * len(Ring._fields))


class Axis(NamedTuple):
    """A shower's axis. Without a direction or an amplitude, its numbers are NaN.

    Attributes:
        zenith_deg, azimuth_deg: The direction from which the shower comes, in degrees.
        sigma_zenith_deg, sigma_azimuth_deg, correlation: The errors of those, in degrees.
        sigma_psi_deg: The rms error of the direction, in degrees.
        misfit: The rms of the logarithm of each measured amplitude over the expected one.
        plane: The `Fit` of the times alone.
        cherenkov_deg: The Cherenkov angle at the point of emission, in degrees.
        emission_m: That point, in metres.
        angle_deg, distance_m: Each hit's angle from the axis and its distance, as seen from there.

    Examples:
        >>> import wavetag
        >>> positions_m = [[0, 0, 0], [1000, 0, 0], [0, 1000, 0], [-1000, 0, 0], [0, -1000, 0]]
        >>> times_ns = [0, -2715, -1567, 2715, 1567]
        >>> wavetag.reconstruct_axis(positions_m, times_ns, [90, 60, 40, 60, 40]).angle_deg.shape
        (5,)
    """

    zenith_deg: float
    azimuth_deg: float
    sigma_zenith_deg: float
    sigma_azimuth_deg: float
    correlation: float
    sigma_psi_deg: float
    misfit: float
    plane: Fit
    cherenkov_deg: float
    emission_m: Floats
    angle_deg: Floats  # of each hit from the axis, as seen from the emission point
    distance_m: Floats  # of each hit from there

    def expected(self, settings: AxisSettings | None = None) -> Floats:
        """Each hit's amplitude by the profile, but for one common factor."""
        profile = (settings or AxisSettings()).profile
        level: Floats = np.interp(self.angle_deg / self.cherenkov_deg, KNOTS, profile)
        return np.exp(level) / self.distance_m


def _of_arrays(
    table: Floats,
    amplitude: Floats,
    k: Floats,
    ground_m: float,
    model: Records[AxisModel],
    room: Records[AxisScratch],
) -> tuple[Any, ...]:
    axis = fit_axis(table, amplitude, len(amplitude), vector_at(k), ground_m, model[0], room[0])
    return axis[:7], axis.k[:], axis.emission.source_m[:], axis.ring[:]


@functools.cache
def _kernel() -> Callable[..., Any]:
    row = np.zeros(1)
    return entry(_of_arrays, new_table(1), row, row, 0.0, AxisModel.array(), AxisScratch.array())


def reconstruct_axis(
    positions_m: ArrayLike,
    times_ns: ArrayLike,
    amplitudes: ArrayLike,
    sigma_ns: ArrayLike = 10.0,
    *,
    altitude_m: float = 0.0,
    settings: AxisSettings | None = None,
    **fit: Any,
) -> Axis:
    """Find a shower's axis from its times and its amplitudes.

    Parameters:
        positions_m: A row for each hit, with its north, west and up in metres.
        times_ns: Each hit's time in nanoseconds.
        amplitudes: Each hit's amplitude, in any one linear unit. If one is not a positive number,
            only that hit's time is used.
        sigma_ns: The timing error in nanoseconds.
        altitude_m: The altitude of z = 0, in metres.
        settings: The `axis` of a loaded configuration.
        fit: Any other keyword is passed to `reconstruct`.

    Returns:
        An `Axis`.

    Examples:
        >>> import wavetag
        >>> positions_m = [[0, 0, 0], [1000, 0, 0], [0, 1000, 0], [-1000, 0, 0], [0, -1000, 0]]
        >>> times_ns = [0, -2715, -1567, 2715, 1567]
        >>> axis = wavetag.reconstruct_axis(positions_m, times_ns, [90, 60, 40, 60, 40])
        >>> round(axis.zenith_deg), round(axis.plane.azimuth_deg)
        (70, 30)
    """
    settings = settings or AxisSettings()
    return axis_and_ring(positions_m, times_ns, amplitudes, sigma_ns, altitude_m, settings, fit)[0]


def axis_and_ring(
    positions_m: ArrayLike,
    times_ns: ArrayLike,
    amplitudes: ArrayLike,
    sigma_ns: ArrayLike,
    altitude_m: float,
    settings: AxisSettings,
    fit: dict[str, Any],
) -> tuple[Axis, Ring]:
    positions, times = arguments.hit_arrays(positions_m, times_ns)
    given: Floats = np.ma.filled(np.ma.asarray(amplitudes, float), math.nan)
    if given.shape != times.shape:
        raise ValueError(f"amplitudes must have shape {times.shape}, not {given.shape}")
    if not abs(altitude_m) < 1e4:
        raise ValueError(f"altitude_m must be a height on Earth, not {altitude_m}")
    plane = reconstruct(positions_m, times_ns, sigma_ns, **fit)
    times = arguments.relative_times(times, np.array([0, len(times)]))
    nothing = Axis(*[math.nan] * 7, plane, math.nan, np.full(3, math.nan), *[times * math.nan] * 2)  # type: ignore[arg-type, call-arg]
    if plane.status != "ok":
        return nothing, _NO_RING
    usable = np.isfinite(times) & (np.abs(positions).sum(axis=1) < MAX_POSITION_M)
    origin_m, table = positions[usable][0], new_table(count := int(usable.sum()))
    variances = np.broadcast_to(arguments.sigmas(sigma_ns, len(times)), times.shape) ** 2
    table[:count, :5] = np.column_stack([positions - origin_m, times, variances])[usable]
    settings.fill((model := AxisModel.array())[0])
    numbers, k, source_m, found = _kernel()(
        table,
        given[usable],
        np.array(plane.k),
        float(altitude_m + origin_m[2]),
        model,
        AxisScratch.array(),
    )
    if not math.isfinite(numbers[-1]):
        return nothing, _NO_RING
    rays = positions - (emission_m := origin_m + source_m)
    angle_deg = np.degrees(np.arctan2(np.linalg.norm(np.cross(rays, k), axis=1), rays @ k))
    ring, seen = Ring(*found), (emission_m, angle_deg, np.linalg.norm(rays, axis=1))
    return Axis._make((*numbers, plane, ring.cherenkov_deg, *seen)), ring
