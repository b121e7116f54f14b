"""Finding the `sphere` of one event: where its descent starts, and where else to try."""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled
from wavetag_kernels.matrices import Matrix, about, apply, inverse
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.lanes import zeros
from wavetag_kernels.native.sweeps import sweep, total
from wavetag_kernels.plane.fit import PlaneFit, propagation
from wavetag_kernels.plane.moments import Centre, centred, weigh
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.selection import tuning
from wavetag_kernels.selection.sphere import (
    KM,
    Descent,
    Place,
    Sphere,
    descend,
    ray_to,
    sphere_of,
)


@kernel
def place_at(source_m: Vector, centre_m: Vector) -> Place:
    """Anchored at the centre, or a kilometre from the source if that is nearer."""
    away = add_scaled(source_m, centre_m, -1.0)
    away = Vector(away.x, away.y, away.z + 1e-6)
    distance_m = math.sqrt(dot(away, away))
    toward, distance_m = scaled(away, 1.0 / distance_m), max(distance_m, KM)
    return Place(add_scaled(source_m, toward, -distance_m), scaled(toward, 1.0 + KM / distance_m))


@kernel
def _nearby_start(table: Floats, n: int, centre: Centre, ns_per_m: float) -> Place:
    """For a source among the antennas. On flat ground, squared ranges are linear in its x and y."""
    # With s = c t:  px² + py² − s² = 2 (px x + py y − s s₀) + constant,  solved for x, y and s₀.
    squares = zeros()
    by_x = by_y = by_s = b = Vector(squares, squares, squares)
    for i in sweep(table, n):
        p, time_ns, weight = centred(table, (i, n), centre)
        row = Vector(p.x, p.y, time_ns * (-1.0 / ns_per_m))
        square, w = p.x * p.x + p.y * p.y - row.z * row.z, scaled(row, weight)
        by_x, by_y = add_scaled(by_x, row, w.x), add_scaled(by_y, row, w.y)
        by_s, b = add_scaled(by_s, row, w.z), add_scaled(b, w, 0.5 * square)
        squares += weight * square
    matrix = Matrix(
        Vector(*total(table, by_x)), Vector(*total(table, by_y)), Vector(*total(table, by_s))
    )
    x, y, start_m = apply(inverse(matrix), Vector(*total(table, b)))
    mean = total(table, (squares,))[0] / centre.weight
    height_m = math.sqrt(max(start_m * start_m - x * x - y * y - mean, tuning.LEAST_HEIGHT_M**2))
    return place_at(add_scaled(centre.position_m, Vector(x, y, height_m), 1.0), centre.position_m)


@inline
def _lowered(place: Place, centre_m: Vector) -> Place:
    """A source's height is what the times tell least, and most stand on the ground."""
    ray = ray_to(place)
    source_m = add_scaled(ray.anchor_m, ray.toward, 1.0 / ray.per_m)
    return place_at(Vector(source_m.x, source_m.y, centre_m.z + tuning.LEAST_HEIGHT_M), centre_m)


@kernel
def _descend_from(table: Floats, n: int, start: Place, centre: Centre, ns_per_m: float) -> Descent:
    free = about(start.m, 0.0, 0.0)
    return descend(table, n, start, free, ns_per_m, centre.time_ns, tuning.SETTLED_CHI2)


@inline
def _radius_km(table: Floats, n: int, centre: Centre) -> float:
    """The rms distance of the hits from their centre."""
    squares = zeros()
    for i in sweep(table, n):
        p, _, weight = centred(table, (i, n), centre)
        squares += weight * dot(p, p)
    return math.sqrt(total(table, (squares,))[0] / centre.weight) / KM


@inline
def _fits(end: Descent) -> bool:
    return end.chi2 < tuning.FITS_CHI2 * end.normal.used


@kernel
def _descend_weighed(
    table: Floats, n: int, centre: Centre, fit: PlaneFit, ns_per_m: float
) -> Descent:
    """From the plane fit and its curvature, unless the front is a deep bowl:
    the plane says little of that."""
    curvature, radius_km = fit.curvature_per_km, _radius_km(table, n, centre)
    per_km = curvature if abs(curvature) < tuning.PARABOLA_PER_KM else 0.0
    start = Place(centre.position_m, scaled(propagation(fit), -1.0 - per_km))
    if not curvature * radius_km > tuning.BOWL_RATIO:
        return _descend_from(table, n, start, centre, ns_per_m)
    near = _descend_from(table, n, _nearby_start(table, n, centre, ns_per_m), centre, ns_per_m)
    if _fits(near):
        return near
    far = _descend_from(table, n, start, centre, ns_per_m)
    return near if near.chi2 < far.chi2 else far


@part(table=A_TABLE)
def fit_sphere(table: Floats, n: int, fit: PlaneFit, ns_per_m: float, good_ns: float) -> Sphere:
    """If the residual is over `good_ns`, a source among the antennas is tried too."""
    centre = weigh(table, n, 0.0)
    end = _descend_weighed(table, n, centre, fit, ns_per_m)
    sphere = sphere_of(end, centre.position_m)
    strained = sphere.curvature_per_km > tuning.CLOSE_PER_KM and not _fits(end)
    if sphere.residual_ns > good_ns or (strained and good_ns < math.inf):
        start = _nearby_start(table, n, centre, ns_per_m)
        for _ in range(2):
            near = _descend_from(table, n, start, centre, ns_per_m)
            if near.chi2 < end.chi2:
                end, sphere = near, sphere_of(near, centre.position_m)
            if _fits(near):
                break
            start = _lowered(near.place, centre.position_m)
    return sphere
