"""Coarse gates: quick tests that spare an event nearly all of the fits to tracks and seeds."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled, smaller
from wavetag_kernels.matrices import Matrix, quadratic, vector_at
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import WIDTH, Mask, Real, any_of, bits_of
from wavetag_kernels.native.sweeps import Rows, load
from wavetag_kernels.selection.sphere import KM, Ray
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.kalman import Motion
from wavetag_kernels.selection.veto.memory import (
    SEEDS,
    EventClass,
    Observation,
    SeedColumn,
    Tracker,
)

_PER_KM = 1.0 / KM


@inline
def has_another_bearing(motion: Motion, seen: Observation) -> bool:
    """This costs a fiftieth of a prediction. In any doubt the answer is no."""
    m, p_mm = vector_at(motion.m), motion.p_mm
    length = math.sqrt(dot(m, m))
    per_m = (length - 1.0) * _PER_KM

    # From the event's centre, a baseline b away from the anchor, the source lies along u − κ b.
    baseline_m = add_scaled(seen.centre_m, vector_at(motion.anchor_m), -1.0)
    toward = add_scaled(m, baseline_m, -per_m * length)
    nearer = 1.0 / math.sqrt(dot(toward, toward))

    # The margin allows for the track's error, its parallax, and how far it may have flown.
    error = tuning.BEARING_SIGMAS * math.sqrt(p_mm[0] + p_mm[4] + p_mm[8])
    flown_m = 0.0 if motion.fixed else tuning.FASTEST_M_PER_NS * abs(seen.time_ns - motion.time_ns)
    margin = error * (1.0 + math.sqrt(dot(baseline_m, baseline_m)) * _PER_KM)
    margin += (flown_m + tuning.SKEW_M) * (abs(per_m) + error * _PER_KM)
    x, y, own_margin = seen.bearing
    miss = (toward.x * nearer - x) ** 2 + (toward.y * nearer - y) ** 2
    return miss > (tuning.BEARING_RAD + own_margin + margin * nearer * length) ** 2


@inline
def variances(covariance: Matrix, toward: Vector) -> tuple[float, float]:
    """Of a place: of both its angles together in rad², and of its κ in 1/m²."""
    along = quadratic(covariance, toward)
    return covariance.x.x + covariance.y.y + covariance.z.z - along, along * _PER_KM**2


@inline
def put_seed(seeds: Floats, row: int, ray: Ray, covariance: Matrix, time_ns: float) -> None:
    for axis in range(3):
        seeds[row, SeedColumn.anchor_m.value + axis] = ray.anchor_m[axis]
        seeds[row, SeedColumn.toward.value + axis] = ray.toward[axis]
    across, along = variances(covariance, ray.toward)
    seeds[row, SeedColumn.across_variance.value] = across
    seeds[row, SeedColumn.along_variance.value] = along
    seeds[row, SeedColumn.per_m.value], seeds[row, SeedColumn.last_ns.value] = ray.per_m, time_ns


@inline
def _vector(seeds: Floats, rows: Rows, column: int) -> Vector:
    x, y = load(seeds, rows, column), load(seeds, rows, column + 1)
    return Vector(x, y, load(seeds, rows, column + 2))


@inline
def _may_agree(
    seeds: Floats,
    rows: Rows,
    time_ns: float,
    own: Ray,
    own_variances: tuple[float, float],
    gate_chi2: float,
    widest_sr: Real,
) -> Mask:
    """Whether the directions agree, allowing for parallax and motion, and the distances too."""
    per_m, (own_across, own_along) = load(seeds, rows, SeedColumn.per_m.value), own_variances
    along = load(seeds, rows, SeedColumn.along_variance.value)

    # From the event's anchor the seed lies along a = u − κ b. Its length is a ratio of distances.
    anchor_m = _vector(seeds, rows, variable(SeedColumn.anchor_m.value))
    baseline_m = scaled(add_scaled(anchor_m, own.anchor_m, -1.0), -1.0)
    toward = add_scaled(_vector(seeds, rows, variable(SeedColumn.toward.value)), baseline_m, -per_m)
    ratio, square = dot(toward, own.toward), dot(toward, toward)

    # The variance of the angle between them: both errors, and the flight since the seed.
    since_ns = time_ns - load(seeds, rows, SeedColumn.last_ns.value)
    flown = tuning.SPEED_M_PER_S * 1e-9 * since_ns * per_m
    angular = load(seeds, rows, SeedColumn.across_variance.value) + own_across * square
    angular += smaller(flown * flown, smaller(widest_sr, tuning.WIDEST_SR))

    # The squared angle, less the part that an error in the seed's κ explains through parallax.
    baseline_along_m = dot(baseline_m, own.toward)
    parallax = dot(baseline_m, toward) - baseline_along_m * ratio
    baseline_across_m2 = dot(baseline_m, baseline_m) - baseline_along_m * baseline_along_m
    explained = parallax * parallax * along / (angular + along * baseline_across_m2)
    same_direction = square - ratio * ratio - explained < gate_chi2 * angular

    apart, stretch = per_m - own.per_m * ratio, 1.0 + abs(own.per_m * baseline_along_m)
    radial = along * stretch * stretch + own_along * square + angular * own.per_m**2
    agree: Mask = (ratio > 0.0) & same_direction & (apart * apart < gate_chi2 * radial)
    return agree


@kernel
def seeds_in_gate(
    tracker: Tracker,
    ring: int,
    time_ns: float,
    own: Ray,
    own_variances: tuple[float, float],
    own_sr: float,
    event_class: int,
) -> int:
    """The seeds of one ring that are worth a fit. Bit i is the seed that has i newer ones."""
    state, seeds, bits = tracker.state[0], tracker.seeds, 0
    newest, among_per_m = state.clutter[ring] - 1, tuning.AMONG_ANTENNAS_PER_KM * _PER_KM
    may_be_among = event_class == EventClass.rejected.value and own.per_m > among_per_m
    gate_chi2 = tuning.GATE_CHI2[event_class]
    for i in range(0, SEEDS, WIDTH):
        rows = ring * SEEDS + i, 2 * SEEDS
        # The more clutter has come since a seed, the smaller a match with it must be.
        clutter = newest - load(seeds, rows, SeedColumn.number.value) + tuning.LEAST_CLUTTER
        widest_sr = tuning.MAX_FALSE_MATCH[event_class, 0] * tuning.CLUTTER_SR / clutter
        alive = load(seeds, rows, SeedColumn.until_s.value) >= state.clock_s
        alive = alive & ~(widest_sr < own_sr)
        if any_of(alive):
            among = (load(seeds, rows, SeedColumn.per_m.value) > among_per_m) & may_be_among
            agree = _may_agree(seeds, rows, time_ns, own, own_variances, gate_chi2, widest_sr)
            bits |= bits_of(alive & (among | agree)) << i
    by_row, turn = np.uint64(bits), -newest & (SEEDS - 1)
    return int(np.int64(by_row >> np.uint64(turn) | by_row << np.uint64(-turn & (SEEDS - 1))))
