"""The footprint: where an event's hits lie, and how each departs from the front."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Frame, Vector, add_scaled, dot, scaled, tangent_frame
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import load, store, sweep, total
from wavetag_kernels.plane.fit import FitOptions, Solution, propagation
from wavetag_kernels.plane.moments import Centre, centred, weigh
from wavetag_kernels.plane.residuals import Residuals, behind_front_ns, residuals
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.table import VARIANCE, position
from wavetag_kernels.selection.plausibility import count_places, instant_chi2s

BEHIND_PLANE, BEHIND_FRONT = range(2)  # the columns of a table of residuals, in ns


class Extent(NamedTuple):
    """Of the hits in use: their centre, and their rms distance from it."""

    centre_m: Vector
    width_m: float  # across the direction of the wave, ...
    length_m: float  # ... and along it


class Footprint(NamedTuple):
    extent: Extent
    centre: Centre  # weighted, as in the fit
    apex_m: Vector  # where the curved front is parallel to the plane
    places: int
    instant_chi2: float
    slope_chi2: float
    acausal: bool


@kernel
def extent_of(table: Floats, n: int, k: Vector) -> Extent:
    count = squares = along = zeros()
    sums = Vector(count, count, count)
    for i in sweep(table, n):
        p, variance = position(table, (i, n)), load(table, (i, n), VARIANCE)
        used = where((variance > 0.0) & (variance < math.inf), 1.0, 0.0)
        count, sums = count + used, add_scaled(sums, p, used)
        squares, along = squares + used * dot(p, p), along + used * dot(p, k) * dot(p, k)
    count, squares, along = total(table, (count, squares, along))
    centre_m = scaled(Vector(*total(table, sums)), 1.0 / count)
    length_m2 = abs(along / count - dot(centre_m, k) ** 2)
    width_m2 = abs(squares / count - dot(centre_m, centre_m) - length_m2)
    return Extent(centre_m, math.sqrt(width_m2), math.sqrt(length_m2))


@inline
def _put_residuals(
    table: Floats,
    n: int,
    centre: Centre,
    frame: Frame,
    front: Residuals,
    ns_per_m: float,
    out: Floats,
) -> Vector:
    """Returns the apex."""
    for i in sweep(table, n):
        p, time_ns, _ = centred(table, (i, n), centre)
        behind_ns = behind_front_ns(table, (i, n), centre, frame, front, ns_per_m)
        store(out, (i, n), BEHIND_PLANE, time_ns - ns_per_m * dot(p, frame.k))
        store(out, (i, n), BEHIND_FRONT, behind_ns)
    apex_m = add_scaled(centre.position_m, frame.along_zenith, 0.5 * front.tilt_u)
    return add_scaled(apex_m, frame.across, 0.5 * front.tilt_v)


@part(table=A_TABLE, residuals_ns=A_TABLE, scratch=A_TABLE)
def measure_footprint(
    table: Floats,
    n: int,
    solution: Solution,
    options: FitOptions,
    are_apart: bool,
    residuals_ns: Floats,
    scratch: Floats,
) -> Footprint:
    """Of the hits that the fit kept. This also fills in the residuals, of dropped hits too.

    `are_apart` says that no two hits can be at one place."""
    fit, _, centre, front = solution
    k, ns_per_m = propagation(fit), options.ns_per_m
    frame = tangent_frame(k)
    if options.model_bins or fit.status_code:  # weigh by the hits' own errors, without σ_model
        centre = weigh(table, n, 0.0)
        front = residuals(table, n, centre, frame, ns_per_m)
    apex_m = _put_residuals(table, n, centre, frame, front, ns_per_m, residuals_ns)
    places = int(centre.used)
    if not are_apart:
        places = count_places(table, n, centre.used, ns_per_m, scratch)
    instant = instant_chi2s(table, n, centre, ns_per_m)
    return Footprint(extent_of(table, n, k), centre, apex_m, places, *instant)
