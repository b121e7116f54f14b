"""Coarse gates: quick tests that spare an event nearly all of the fits to tracks and seeds."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, add_scaled, dot, larger, scaled, smaller
from wavetag_kernels.matrices import Matrix, matrix_at, quadratic
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import WIDTH, Mask, Real, any_of, bits_of, where
from wavetag_kernels.native.sweeps import Rows, load
from wavetag_kernels.plane.fit import Flag, PlaneFit, propagation
from wavetag_kernels.plane.table import vector_in
from wavetag_kernels.selection.footprint import Footprint
from wavetag_kernels.selection.sphere import KM, PARAMETERS, Ray, ray_to
from wavetag_kernels.selection.tuning import AMPLE_HITS
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.kalman import place_of
from wavetag_kernels.selection.veto.memory import (
    MAX_TRACKS,
    SEEDS,
    Column,
    EventClass,
    Observation,
    RoughPlace,
    Status,
    Tracker,
)

_PER_KM = 1.0 / KM


@inline
def variances(covariance: Matrix, toward: Vector) -> tuple[float, float]:
    """Of a place: of both its angles together in rad², and of its κ in 1/m²."""
    along = quadratic(covariance, toward)
    return covariance.x.x + covariance.y.y + covariance.z.z - along, along * _PER_KM**2


@kernel
def note_place(tracker: Tracker, slot: int) -> None:
    """Call this whenever a slot's track has changed."""
    track, places = tracker.tracks[slot], tracker.places
    ray = ray_to(place_of(track.motion))
    across, along = variances(matrix_at(track.motion.p_mm), ray.toward)
    (x, y, z), (ux, uy, uz) = ray.anchor_m, ray.toward
    values = (
        x, y, z, ux, uy, uz, ray.per_m, across, along, track.motion.time_ns,
        1.0 - track.motion.fixed, 1.0 * (track.status == Status.listed.value), track.scatter,
    )  # fmt: skip
    for column in range(len(values)):
        places[slot, column] = values[column]


@inline
def rough_place(fit: PlaneFit, footprint: Footprint, seen: Observation, among: bool) -> RoughPlace:
    extent, ndf, apex_m = footprint.extent, seen.hits - PARAMETERS, footprint.apex_m
    per_km, sigma_per_km, skew = fit.curvature_per_km, fit.sigma_curvature_per_km, tuning.SKEW_RADII

    # Hits on a ring show no curvature. A wrong hit among few can feign one, and at the horizon so
    # can a change of the zenith angle. The apex is then known only to lie near the hits.
    at_horizon = int(fit.flag_bits) & Flag.near_horizon.value
    if math.isnan(per_km) or seen.hits < AMPLE_HITS or at_horizon:
        apex_m, per_km, sigma_per_km, skew = extent.centre_m, 0.0, 1.0, tuning.BLIND_SKEW_RADII
    off_centre_m = add_scaled(apex_m, extent.centre_m, -1.0)
    radius_m2 = extent.width_m**2 + extent.length_m**2 + dot(off_centre_m, off_centre_m)
    error_deg = max(abs(fit.k_z) * fit.sigma_zenith_deg, fit.sigma_azimuth_deg)

    # A wrong hit that adds Δχ² to the fit moves it by  χ² = Δχ² h / (1 − h),  with h its leverage.
    leeway = max(tuning.LEEWAY_PER_NDF * ndf, tuning.LEAST_LEEWAY)
    if among or ndf < 1 or seen.chi2 < tuning.TRUSTED_CHI2 * ndf:
        leeway = math.inf if among or ndf < 1 else 1.0
    return RoughPlace(
        apex_m=add_scaled(seen.origin_m, apex_m, 1.0),
        toward=scaled(propagation(fit), -1.0),
        per_m=per_km * _PER_KM,
        angular_variance=(error_deg * (1.0 / DEG_PER_RAD)) ** 2,
        curvature_variance=(sigma_per_km * _PER_KM) ** 2,
        radius_m2=radius_m2,
        skew=skew,
        scatter=max(seen.chi2 / max(ndf, 1), 1.0),
        is_among=among,
        leeway=leeway,
    )


@inline
def _rough_chi2(places: Floats, rows: Rows, own: RoughPlace, time_ns: float) -> tuple[Real, Real]:
    """Between an event's rough place and each track's, in κ and in the two level components of the
    direction. Also each track's κ, as seen from the event."""
    # From the apex, a baseline b away from the anchor, the source lies along a = u − κ b. Its
    # direction there is v = a / |a|, and its curvature is κ / |a|.
    per_m = load(places, rows, Column.per_m.value)
    back_m = add_scaled(vector_in(places, rows, variable(Column.anchor_m.value)), own.apex_m, -1.0)
    a = add_scaled(vector_in(places, rows, variable(Column.toward.value)), back_m, per_m)
    nearer = 1.0 / math.sqrt(dot(a, a))
    v, per_m = scaled(a, nearer), per_m * nearer
    y = Vector(v.x - own.toward.x, v.y - own.toward.y, per_m - own.per_m)

    # An error σκ of the track moves all three, by g = ∂y/∂κ.
    behind_m = dot(v, back_m)
    g = Vector(back_m.x - v.x * behind_m, back_m.y - v.y * behind_m, 1.0 - per_m * behind_m)
    along = load(places, rows, Column.along_variance.value) * nearer * nearer

    # The other errors make a diagonal matrix D. They are the event's own, those of the track's
    # direction and of its flight since, and that of a parabola for a sphere, which grows with κ r.
    since_ns = time_ns - load(places, rows, Column.last_ns.value)
    may_move = load(places, rows, Column.may_move.value) > 0.0
    flown_m = where(may_move & (abs(since_ns) <= 1e9 * tuning.COAST_S), since_ns, 0.0)
    flown_m, per_m2 = flown_m * tuning.FLIGHT_M_PER_NS, per_m * per_m + along
    across = load(places, rows, Column.across_variance.value) * nearer * nearer
    across += flown_m * flown_m * per_m2
    depth2 = per_m2 * own.radius_m2
    scatter = larger(load(places, rows, Column.scatter.value), own.scatter)
    angular = scatter * own.angular_variance + across + tuning.FIT_FAULT_RAD**2
    angular += depth2 * own.skew**2
    radial = scatter * own.curvature_variance
    radial += per_m2 * (across + tuning.CURVATURE_FAULT**2 + tuning.PARABOLA_FAULT**2 * depth2)

    # By Sherman and Morrison:  χ² = yᵀD⁻¹y − σκ² (gᵀD⁻¹y)² / (1 + σκ² gᵀD⁻¹g)
    yy = (y.x * y.x + y.y * y.y) * radial + y.z * y.z * angular  # each of these three times det
    gy = (g.x * y.x + g.y * y.y) * radial + g.z * y.z * angular
    gg = (g.x * g.x + g.y * g.y) * radial + g.z * g.z * angular
    det = angular * radial
    growth = det + along * gg
    return (yy * growth - along * gy * gy) / (det * growth), per_m


@inline
def tracks_in_gate(
    tracker: Tracker, first: int, seen: Observation, own: RoughPlace
) -> tuple[int, int]:
    """Of the four tracks from `first` on: bits for the likely sources, and for the unlikely ones.
    The rest are not worth a fit."""
    places, tracks = tracker.places, tracker.state[0].tracks
    rows = first, first + WIDTH
    chi2, per_m = _rough_chi2(places, rows, own, seen.time_ns)
    widest = EventClass.passing.value if seen.may_pass else EventClass.rejected.value
    gate_chi2 = tuning.ROUGH_GATES * tuning.GATE_CHI2[widest]
    outside, excluded = bits_of(chi2 > gate_chi2), bits_of(chi2 > gate_chi2 * own.leeway)
    possible = ((1 << min(tracks - first, WIDTH)) - 1) & ~excluded
    among = bits_of(per_m > tuning.AMONG_ANTENNAS_PER_KM * _PER_KM)
    likely = among if own.is_among else ~(among | outside)
    likely |= bits_of(load(places, rows, Column.is_listed.value) > 0.0)
    return possible & likely, possible & ~likely


@inline
def _may_agree(
    seeds: Floats,
    rows: Rows,
    time_ns: float,
    own: Ray,
    own_variances: tuple[float, float],
    gate_chi2: Real,
    widest_sr: Real,
) -> Mask:
    """Whether the directions agree, allowing for parallax and motion, and the distances too."""
    per_m, (own_across, own_along) = load(seeds, rows, Column.per_m.value), own_variances
    along = load(seeds, rows, Column.along_variance.value)

    # From the event's anchor the seed lies along a = u − κ b. Its length is a ratio of distances.
    anchor_m = vector_in(seeds, rows, variable(Column.anchor_m.value))
    baseline_m = scaled(add_scaled(anchor_m, own.anchor_m, -1.0), -1.0)
    toward = add_scaled(vector_in(seeds, rows, variable(Column.toward.value)), baseline_m, -per_m)
    ratio, square = dot(toward, own.toward), dot(toward, toward)

    # The variance of the angle between them: both errors, and the flight since the seed.
    since_ns = time_ns - load(seeds, rows, Column.last_ns.value)
    flown = tuning.SPEED_M_PER_S * 1e-9 * since_ns * per_m
    angular = load(seeds, rows, Column.across_variance.value) + own_across * square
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
    state, seeds, bits = tracker.state[0], tracker.places, 0
    newest, among_per_m = state.clutter[ring] - 1, tuning.AMONG_ANTENNAS_PER_KM * _PER_KM
    may_be_among = event_class == EventClass.rejected.value and own.per_m > among_per_m
    per_own_sr = 1.0 / own_sr
    sky_sr = tuning.MAX_FALSE_MATCH[event_class, 0] * tuning.CLUTTER_SR
    for i in range(0, SEEDS, WIDTH):
        rows = MAX_TRACKS + ring * SEEDS + i, MAX_TRACKS + ring * SEEDS + i + WIDTH
        # The more clutter has come since a seed, the smaller a match with it must be.
        clutter = newest - load(seeds, rows, Column.number.value) + tuning.LEAST_CLUTTER
        alive = load(seeds, rows, Column.until_s.value) >= state.clock_s
        alive = alive & ~(sky_sr < own_sr * clutter)
        if any_of(alive):
            # A match covers at least  ω(own) (χ² + 1),  which limits its χ².
            widest_sr = sky_sr / clutter
            gate_chi2 = smaller(widest_sr * per_own_sr - 1.0, tuning.GATE_CHI2[event_class])
            among = (load(seeds, rows, Column.per_m.value) > among_per_m) & may_be_among
            agree = _may_agree(seeds, rows, time_ns, own, own_variances, gate_chi2, widest_sr)
            bits |= bits_of(alive & (among | agree)) << i
    by_row, turn = np.uint64(bits), -newest & (SEEDS - 1)
    return int(np.int64(by_row >> np.uint64(turn) | by_row << np.uint64(-turn & (SEEDS - 1))))
