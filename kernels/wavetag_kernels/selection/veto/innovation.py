"""The innovation: how far an event's times are from those that a track predicts."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot
from wavetag_kernels.matrices import Matrix, apply, inverse, quadratic, times
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import load, store, sweep, total
from wavetag_kernels.plane.table import FIRST_WEIGHT, TIME, WEIGHT, position
from wavetag_kernels.selection.sphere import (
    Descent,
    Place,
    Sphere,
    descend,
    path_m,
    ray_to,
    sphere_of,
    worst_hit,
)
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.memory import EventClass, Observation


class Prior(NamedTuple):
    """What a track expects of an event, in the frame of the event's table."""

    place: Place
    covariance: Matrix
    scatter: float  # the χ² for each degree of freedom that its events have


class Window(NamedTuple):
    """Where the residuals of the right hits lie."""

    middle_ns: float  # NaN if too few hits lie in it
    reach_ns: float


class Innovation(NamedTuple):
    chi2: float  # between the event's own place and the track's, with three degrees of freedom
    joint: Descent  # the place that the event and the track agree on
    own: Sphere  # the best place for the event alone, ...
    kept: float  # ... from this many hits


@inline
def _median(a: float, b: float, c: float, d: float, e: float) -> float:
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), e))


@inline
def sample_of(table: Floats, size: int, hits: int) -> tuple[int, int, int, int, int]:
    """The rows of five hits that are spread over those in the fit."""

    def row(rank: int) -> int:
        if hits < size:
            for i in range(size):
                rank += table[i, FIRST_WEIGHT] == 0.0 and i <= rank
        return rank

    second, fourth = (hits + 2) // 4, 3 * hits // 4 - (hits == 4)
    return row(0), row(second), row(hits // 2), row(fourth), row(hits - 1)


@kernel
def window_of(table: Floats, seen: Observation, prior: Prior) -> Window:
    """From the sample of five hits. Most events of another source end here."""
    ray, n = ray_to(prior.place), seen.hits

    def residual(i: int) -> tuple[float, Vector]:
        path, slope = path_m(ray, position(table, i))
        return table[i, TIME] - seen.ns_per_m * path, slope

    a, b, c, d, e = seen.sample
    five = residual(a), residual(b), residual(c), residual(d), residual(e)
    median_ns = _median(five[0][0], five[1][0], five[2][0], five[3][0], five[4][0])

    # The prediction's variance of the path between two hits is  (Jᵢ − Jⱼ)ᵀ Pmm (Jᵢ − Jⱼ).
    variance_m2, inside = 0.0, 0
    for i in range(4):
        slope = add_scaled(five[i][1], five[i + 1][1], -1.0)
        variance_m2 = max(variance_m2, quadratic(prior.covariance, slope))
    reach_ns = (
        tuning.WRONG_NS
        + tuning.WRONG_TIMING_SIGMAS * seen.sigma_ns * math.sqrt(prior.scatter)
        + tuning.WRONG_PREDICTION_SIGMAS * seen.ns_per_m * math.sqrt(variance_m2)
    )
    for i in range(5):
        inside += abs(five[i][0] - median_ns) <= reach_ns
    # From seven hits on, two may be wrong. Of four, one is sampled twice.
    enough = inside >= (3 if n >= 7 or n == 4 else 4)
    return Window(median_ns if enough else math.nan, reach_ns)


@inline
def _keep_hits_in(table: Floats, seen: Observation, place: Place, window: Window) -> float:
    """Give the other hits no weight. Returns how many are kept."""
    ray, n, counts = ray_to(place), seen.size, zeros()
    for i in sweep(table, n):
        path = path_m(ray, position(table, (i, n)))[0]
        miss_ns = load(table, (i, n), TIME) - seen.ns_per_m * path - window.middle_ns
        weight = where(abs(miss_ns) <= window.reach_ns, load(table, (i, n), FIRST_WEIGHT), 0.0)
        store(table, (i, n), WEIGHT, weight)
        counts += where(weight > 0.0, 1.0, 0.0)
    kept: float = total(table, (counts,))[0]
    return kept


@kernel
def innovation_of(table: Floats, seen: Observation, prior: Prior, window: Window) -> Innovation:
    """A wrong hit must not disguise a source. The search leaves in one that is slightly off, or is
    one of only five, but against a track's prediction it shows."""
    n, ns_per_m, scatter = seen.hits, seen.ns_per_m, prior.scatter
    kept, drops = _keep_hits_in(table, seen, prior.place, window), 0
    fewest = max(tuning.KEPT_SHARE * n - 0.25, tuning.LEAST_KEPT)

    # χ²(joint) = min over m of  χ²(times | m) + s (m − m′)ᵀ Pmm′⁻¹ (m − m′),  with s the scatter
    information, linear = times(inverse(prior.covariance), scatter), tuning.LINEAR_CHI2 * scatter
    while True:
        rows = seen.size if kept >= fewest else 0  # without rows, all comes out NaN
        joint = descend(table, rows, prior.place, information, ns_per_m, window.middle_ns, linear)
        has_room = joint.chi2 > tuning.DROP_CHI2 * scatter and kept - 1.0 >= fewest
        if not has_room or drops == tuning.MAX_DROPS:
            break
        worst, gain = worst_hit(table, rows, joint, ns_per_m)
        excess = joint.chi2 - scatter * (kept + tuning.GATE_CHI2[EventClass.rejected.value])
        hopeless = gain * (tuning.MAX_DROPS - drops) < tuning.DROP_SHARE * excess
        if hopeless or not gain > tuning.DROP_CHI2 * scatter:
            break
        table[worst, WEIGHT], kept, drops = 0.0, kept - 1.0, drops + 1

    # The event's own place is one Newton step away, without the prior:  δm = H⁻¹ g
    normal, own_covariance = joint.normal, inverse(joint.normal.information)
    step = apply(own_covariance, normal.gradient)
    own_chi2 = max(normal.chi2 - dot(step, normal.gradient), 0.0)
    own_m = add_scaled(add_scaled(joint.place.m, joint.step, -1.0), step, 1.0)
    alone = Descent(Place(prior.place.anchor_m, own_m), own_covariance, own_chi2, normal, step)
    own = sphere_of(alone, add_scaled(seen.centre_m, seen.origin_m, -1.0))

    # χ²(innovation) = χ²(joint) − χ²(own). All the hits may fit a sphere far from here, which no
    # step from here would show, so that sphere competes.
    price = tuning.LEFT_OUT_CHI2 * scatter * (n - kept)
    chi2 = (joint.chi2 + price - min(own_chi2 + price, seen.chi2)) / scatter
    return Innovation(chi2, joint, own, kept)
