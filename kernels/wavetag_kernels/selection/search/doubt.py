"""What a front that was picked from many hits is worth: its merit, its chance, and its rivals."""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, add_scaled, dot, larger
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.fit import FitOptions, propagation
from wavetag_kernels.plane.shared import fit_plane
from wavetag_kernels.plane.table import copy_row
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.model import Front
from wavetag_kernels.selection.search.pool import MISS, ODDS, PULL, Search, times_in_logs


@kernel
def merit_of(pool: Floats, n: int, front: Front) -> float:
    """The logarithm of the odds that the hits on trial are a front. Any three fit one, so they do
    not count. Each other hit adds up to nine, so the front with more hits nearly always wins."""
    product, log = 1.0, 0.0
    for i in range(n):
        if pool[i, PULL] > 0.0:
            product, log = times_in_logs(product, log, pool[i, ODDS])
    return (log + math.log(product)) * (front.hits - 3.0) / front.hits


@inline
def _window_m(pool: Floats, n: int, front: Front, error_m: float, ns_per_m: float) -> float:
    """Over which the hits that are left out are spread about the front, as a path. For an even
    spread, it is 2e times the geometric mean of their misses."""
    usual_ns = min(
        tuning.USUAL_MISS_NS, tuning.USUAL_MISS_RADII * ns_per_m * math.sqrt(front.radius_m2)
    )
    product, log, count = usual_ns, 0.0, 1
    for i in range(n):
        if pool[i, PULL] == 0.0:
            miss_ns = ns_per_m * larger(abs(pool[i, MISS]), tuning.LEAST_MISS_SIGMAS * error_m)
            product, log = times_in_logs(product, log, min(miss_ns, tuning.MOST_MISS_NS))
            count += 1
    return 2.0 * math.e * math.exp((log + math.log(product)) / count) / ns_per_m


@inline
def _log_factorial(n: float) -> float:
    """Gosper's form of Stirling's formula. It is within 3% from n = 0 on."""
    return n * math.log(max(n, 1.0)) - n + 0.5 * math.log(math.pi * (2.0 * n + 1.0 / 3.0))


@kernel
def chance_of(pool: Floats, n: int, front: Front, ns_per_m: float) -> float:
    """How many fronts as good as the one on trial these hits would make, if their times were
    random. It counts every choice of as many hits, whether or not the search tried it."""
    m, error_m = front.hits, math.sqrt(front.hits / front.weight)
    window_m = _window_m(pool, n, front, error_m, ns_per_m)
    log_choices = _log_factorial(float(n)) - _log_factorial(m) - _log_factorial(n - m)

    # Two differences of time set the direction, and light must be able to connect them.
    causal = min(math.pi * m * math.sqrt(m) * front.area_m2 / window_m**2, 1.0)

    # The other d = m − 3 must lie within a ball of the radius σ √d, whose volume is
    # (σ √(2πe))ᵈ / √(πd). A curvature that is free to follow the hits stretches it one way.
    d = m - 3.0
    sigma_m = error_m * math.sqrt(max(front.chi2 / front.ndf, 1.0))
    on_front = min(sigma_m * math.sqrt(2.0 * math.pi * math.e) / window_m, 1.0)
    stretch = min(front.bend_freedom, 1.0 / on_front)
    factor = causal * stretch / math.sqrt(math.pi * d)
    factor *= max(front.chi2 / front.ndf / tuning.BELIEVABLE_CHI2, 1.0)
    return min(math.exp(log_choices + d * math.log(on_front)) * factor, 1.0)


@kernel
def direction_of(
    search: Search, table: Floats, column: int, without: int, options: FitOptions
) -> Vector:
    """By the paper's fit, to the hits that have a weight in this column, but for one."""
    count = 0
    for i in range(search.progress[0].size):
        if search.pool[i, column] > 0.0 and i != without:
            copy_row(table, search.rows[i], search.chosen, count)
            count += 1
    return propagation(fit_plane(search.chosen, count, options))


@inline
def added_variance_deg2(ours: Vector, other: Vector, odds: float) -> float:
    """The squared angle to another choice of hits, times the probability that it is the right one.
    The `odds` are against it."""
    turn = add_scaled(ours, other, -1.0)
    angle_deg2 = dot(turn, turn) * DEG_PER_RAD**2
    return angle_deg2 / (1.0 + odds) if angle_deg2 >= 0.0 else 0.0
