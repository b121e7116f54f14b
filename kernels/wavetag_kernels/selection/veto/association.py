"""Whether an event belongs to a track: it lies inside the gate, and clutter is unlikely to."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, add_scaled, dot, scaled, tangent_frame
from wavetag_kernels.matrices import Matrix, apply, plus, quadratic, times
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.native.memory import assign
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.uncertainty import Covariance
from wavetag_kernels.selection.showers import is_at_shower_distance
from wavetag_kernels.selection.sphere import (
    KM,
    PARAMETERS,
    Place,
    Sphere,
    no_sphere,
    ray_to,
    shifted,
)
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.innovation import Prior, innovation_of, window_of
from wavetag_kernels.selection.veto.kalman import least_spread_sr, predict, update
from wavetag_kernels.selection.veto.memory import (
    OTHER_RING,
    SHOWER_RING,
    EventClass,
    Observation,
    Status,
    Track,
    TrackerState,
    seems_fixed,
    silence_s,
)


class Gate(NamedTuple):
    chi2: float
    widest_sr: float  # the most sky that a match may cover
    clutter_per_sr: float  # expected since the track's last event


@inline
def class_of(sphere: Sphere, seen: Observation) -> int:
    if not seen.may_pass:
        return EventClass.rejected.value
    # A sphere that starts from a track's place can stay there, if the hits tell little of the
    # distance. The plane owes nothing to any track.
    is_far = seen.seems_far or is_at_shower_distance(
        sphere.curvature_per_km, sphere.sigma_curvature_per_km, sphere.rise, seen.altitude_m
    )
    return EventClass.shower_like.value if is_far else EventClass.passing.value


@inline
def _is_overdue(state: TrackerState, track: Track) -> bool:
    """A flash that has ended, or an aircraft that has gone, can look like a silent fixed source."""
    seen_s = max(track.last_s - track.first_s, tuning.COAST_S)
    return state.clock_s - track.last_s > tuning.OVERDUE_SPANS * seen_s


@kernel
def gate_of(state: TrackerState, track: Track, silent_s: float, event_class: int) -> Gate:
    # λ = (clutter since the track's last event + this event) / Ω. On a quiet sky, this event counts
    # only by the chance that any came in so short a time.
    since, rate_hz = state.clutter[OTHER_RING] - track.clutter[OTHER_RING], state.clutter_hz[0]
    if event_class == EventClass.shower_like.value or track.shower_like:
        since += state.clutter[SHOWER_RING] - track.clutter[SHOWER_RING]
        rate_hz += state.clutter_hz[SHOWER_RING]
    own = min(max(rate_hz, tuning.LEAST_CLUTTER_HZ) * silent_s, 1.0)
    per_sr = max(since + own, tuning.LEAST_CLUTTER) / tuning.CLUTTER_SR

    # A match over a solid angle ω is false with the probability λ ω. A listed transmitter is
    # the better explanation however busy the sky is.
    widest_sr = math.inf if event_class == EventClass.rejected.value else tuning.WIDEST_SR
    if track.status != Status.listed.value:
        status = (
            min(track.status, Status.tentative.value) if _is_overdue(state, track) else track.status
        )
        tolerated = tuning.MAX_FALSE_MATCH[event_class, status - Status.seed.value]
        widest_sr = min(tolerated / per_sr, widest_sr)
    return Gate(tuning.GATE_CHI2[event_class], widest_sr, per_sr)


@kernel
def angular_covariance(fit: PlaneFit) -> Covariance:
    sin_zenith = math.sqrt(max(1.0 - fit.k_z * fit.k_z, 1e-12))
    zenith = min(fit.sigma_zenith_deg / DEG_PER_RAD, tuning.WIDEST_ERROR_RAD)
    across_deg = min(fit.sigma_azimuth_deg * sin_zenith, fit.sigma_psi_deg)
    across = min(across_deg / DEG_PER_RAD, tuning.WIDEST_ERROR_RAD)
    correlation = fit.correlation if abs(fit.correlation) < 1.0 else 0.0
    return Covariance(zenith * zenith, across * across, correlation * zenith * across)


@inline
def direction_sr(fit: PlaneFit) -> float:
    """The solid angle of the plane's 1σ ellipse. Every match with the event covers more."""
    own = angular_covariance(fit)
    return math.pi * math.sqrt(own.zenith * own.across - own.mixed * own.mixed)


@kernel
def ellipse_sr(
    place: Place, covariance: Matrix, centre_m: Vector, added: Covariance
) -> tuple[float, Vector]:
    """The solid angle of a place's 1σ ellipse, as seen from `centre_m`, with `added` to its errors.

    Also the vector toward the place. Its length is the distance over that from the anchor.
    """
    ray = ray_to(place)
    baseline_m = add_scaled(centre_m, ray.anchor_m, -1.0)
    toward = add_scaled(ray.toward, baseline_m, -ray.per_m)
    per_length = 1.0 / math.sqrt(dot(toward, toward))
    frame = tangent_frame(scaled(toward, -per_length))

    def jacobian(axis: Vector) -> Vector:  # of the angle along this axis, by m
        along = -dot(axis, ray.toward) * ray.per_length - dot(axis, baseline_m) / KM
        return scaled(add_scaled(scaled(axis, ray.per_length), ray.toward, along), per_length)

    # ω = π √det(J P Jᵀ + added)
    u, v = jacobian(frame.along_zenith), jacobian(frame.across)
    uu, vv = added.zenith + quadratic(covariance, u), added.across + quadratic(covariance, v)
    uv = added.mixed + dot(u, apply(covariance, v))
    return math.pi * math.sqrt(abs(uu * vv - uv * uv)), toward


@inline
def _own_sr(place: Place, covariance: Matrix, seen: Observation) -> float:
    return ellipse_sr(place, covariance, seen.centre_m, Covariance(0.0, 0.0, 0.0))[0]


@part(table=A_TABLE)
def associate(
    state: TrackerState, track: Track, table: Floats, seen: Observation
) -> tuple[bool, Sphere]:
    """Whether the event belongs to the track. If so, this fills in `state.match` but for its slot,
    and also returns the event's own sphere, unless that took leaving out a hit."""
    silent_s, scatter = silence_s(state, track, seen.time_ns), max(track.scatter, 1.0)
    room_sr = math.inf  # for the track's own ellipse, in any match
    if seen.may_pass and seen.seems_far:  # its class is known, so its gate is too
        shower_like = variable(EventClass.shower_like.value)
        room_sr = gate_of(state, track, silent_s, shower_like).widest_sr - seen.own_sr
        if room_sr < 0.0:
            return False, no_sphere()
    may_move = not (track.motion.fixed or silent_s > tuning.COAST_S)
    for attempt in range(0 if seems_fixed(track, silent_s) else 1, 2 if may_move else 1):
        moving = attempt == 1
        is_limited = room_sr < math.inf
        may_spread = moving and is_limited
        if may_spread and least_spread_sr(track.motion, seen.time_ns, seen.centre_m) > room_sr:
            break
        before = predict(track.motion, seen.time_ns, moving)
        # The ellipse of a sum of two covariances is at least as large as their two ellipses.
        if is_limited and _own_sr(before.place, before.p_mm, seen) > room_sr:
            continue
        prior = Prior(shifted(before.place, seen.origin_m, -1.0), before.p_mm, scatter)
        window = window_of(table, seen, prior)
        if math.isnan(window.middle_ns):
            continue
        state.fits += 1
        found = innovation_of(table, seen, prior, window)
        event_class = class_of(found.own, seen)
        gate = gate_of(state, track, silent_s, event_class)
        if not found.chi2 <= gate.chi2:
            continue

        # The sky in which an event would match at least as well:  ω = ω(1σ) (χ² + 1)
        covered_sr = 0.0
        if gate.widest_sr < math.inf or track.status < Status.confirmed.value:  # else it is unused
            both = plus(prior.covariance, found.own.covariance, scatter)
            covered_sr = _own_sr(before.place, both, seen) * (max(found.chi2, 0.0) + 1.0)
        if covered_sr <= gate.widest_sr:
            match = state.match
            match.chi2, match.gate_chi2, match.event_class = found.chi2, gate.chi2, event_class
            match.false_match = covered_sr * gate.clutter_per_sr
            match.own_chi2, match.own_ndf = found.own.chi2, found.kept - PARAMETERS
            assign(match.motion, track.motion)
            p_mm = times(found.joint.covariance, scatter)
            update(match.motion, before, found.joint.place.m, p_mm, seen.time_ns, moving)
            return True, found.own if found.kept == seen.hits else no_sphere()
    return False, no_sphere()
