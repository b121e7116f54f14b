"""The point from which a shower's pulse seems to come."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.atmosphere import (
    DECAY_PER_M,
    EARTH_RADIUS_M,
    SEA_LEVEL_REFRACTIVITY,
)
from wavetag_kernels.geometry import C_M_PER_NS, Vector, add_scaled, dot, scaled
from wavetag_kernels.matrices import Matrix, about, times
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.moments import weigh
from wavetag_kernels.plane.table import TIME, position
from wavetag_kernels.selection.showers import distance_to_height_m, maximum_height_m
from wavetag_kernels.selection.sphere import KM, Place, descend, ray_to

_HELD_TO = 0.1  # of the usual distance. The times alone tell it worse than no fit at all
_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))  # Gauss's, along a path
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


class Emission(NamedTuple):
    source_m: Vector
    covariance: Matrix  # of the unit vector toward it
    chi2: float
    cherenkov: float  # the angle, in radians


@inline
def refractivity(above_sea_m: float) -> float:
    return SEA_LEVEL_REFRACTIVITY * math.exp(-DECAY_PER_M * above_sea_m)


@inline
def mean_refractivity(start_m: Vector, path_m: Vector, ground_m: float) -> float:
    """Along a straight path. `ground_m` is the altitude of the origin."""
    mean = 0.0
    for node in range(3):
        p = add_scaled(start_m, path_m, _NODES[node])
        bulge_m = (p.x * p.x + p.y * p.y) * (0.5 / EARTH_RADIUS_M)
        mean += _WEIGHTS[node] * refractivity(ground_m + p.z + bulge_m)
    return mean


@kernel
def fit_emission(table: Floats, n: int, k: Vector, ground_m: float) -> Emission:
    """`ground_m` is the altitude of the table's origin. Its times become those of a vacuum."""
    centre, rise = weigh(table, n, 0.0), max(-k.z, 0.0)
    high_m = max(maximum_height_m(rise), ground_m + KM)
    distance_m = distance_to_height_m(rise, ground_m, high_m)
    guess_m = add_scaled(centre.position_m, k, -distance_m)
    for i in range(n):
        path = add_scaled(guess_m, position(table, i), -1.0)
        mean = mean_refractivity(position(table, i), path, ground_m)
        table[i, TIME] -= mean * math.sqrt(dot(path, path)) / C_M_PER_NS
    per_km = KM / distance_m
    start = Place(centre.position_m, scaled(k, -1.0 - per_km))
    held = about(k, 0.0, (_HELD_TO * per_km) ** -2)
    end = descend(table, n, start, held, 1.0 / C_M_PER_NS, weigh(table, n, 0.0).time_ns, 1.0)
    ray = ray_to(end.place)
    away_m = KM / min(max(KM * ray.per_m, 0.5 * per_km), 2.0 * per_km)
    return Emission(
        add_scaled(centre.position_m, ray.toward, away_m),
        times(end.covariance, ray.per_length**2),
        end.chi2,
        math.sqrt(2.0 * refractivity(high_m)),
    )
