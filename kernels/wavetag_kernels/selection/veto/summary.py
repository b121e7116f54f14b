"""What the tracker knows, for the heartbeat: its sources, and how much of the sky they hide."""

import math

from wavetag_kernels.geometry import DEG_PER_RAD, dot, scaled
from wavetag_kernels.matrices import matrix_at, quadratic, vector_at
from wavetag_kernels.native.compiler import kernel, variable
from wavetag_kernels.plane.uncertainty import Covariance
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection.showers import usual_curvature_per_km
from wavetag_kernels.selection.sphere import FARTHEST_M, KM, position_of, ray_to
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.association import ellipse_sr, gate_of
from wavetag_kernels.selection.veto.kalman import is_at_rest, place_of, predict, speed_m_per_s
from wavetag_kernels.selection.veto.memory import (
    MAX_TRACKS,
    PROBES,
    SHOWER_RING,
    SLOTS,
    EventClass,
    Probe,
    Status,
    Track,
    Tracker,
    TrackerState,
    is_alive,
    may_veto,
    seems_fixed,
    silence_s,
)


class Source(Record):
    """A listed or confirmed source, as of its latest event."""

    id: int
    events: int
    north_m: float
    west_m: float
    up_m: float
    range_error_m: float
    speed_m_per_s: float
    heading_deg: float
    rate_hz: float
    age_s: float
    silent_s: float


@kernel
def _hidden_sr(state: TrackerState, track: Track, probe: Probe, whole_sphere: bool) -> float:
    """The solid angle in which this track would veto a shower like the probe."""
    now_ns, scatter, own = state.last_ns[0], max(track.scatter, 1.0), probe.angular_covariance
    silent_s = silence_s(state, track, now_ns)
    ahead = predict(track.motion, now_ns, not seems_fixed(track, silent_s))
    added = Covariance(scatter * own[0], scatter * own[1], scatter * own[2])
    one_sigma_sr, toward = ellipse_sr(ahead.place, ahead.p_mm, vector_at(probe.centre_m), added)
    ratio, ray = math.sqrt(dot(toward, toward)), ray_to(ahead.place)
    if not (may_veto(track, silent_s) and (toward.z > 0.0 or whole_sphere)):
        return 0.0
    gate = gate_of(state, track, silent_s, variable(EventClass.shower_like.value))
    chi2 = max(min(gate.chi2, gate.widest_sr / one_sigma_sr - 1.0), 0.0)

    # A shower in line with the source is lost only if its maximum also lies at that distance. The
    # gate is an ellipsoid, whose mean depth in κ is 4/3 of its half-depth. The showers' κ follows
    # Student's distribution with three degrees of freedom.
    usual = usual_curvature_per_km(toward.z / ratio, probe.altitude_m)
    variance = scatter * probe.sigma_per_km**2 + quadratic(ahead.p_mm, ray.toward) / ratio**4
    depth = 4.0 / 3.0 * math.sqrt(chi2 * variance)
    width2 = (tuning.SHOWER_CURVATURE_SPREAD * usual) ** 2 + chi2 * variance / 2.0
    apart = KM * ray.per_m / ratio - usual
    density = 2.0 / (math.pi * math.sqrt(width2) * (1.0 + apart * apart / width2) ** 2)
    return one_sigma_sr * chi2 * min(depth * density, 1.0)


def vetoed_share(tracker: Tracker, whole_sphere: bool) -> float:
    """The share of the visible sky where a shower like the latest ones would be vetoed now."""
    state, total_sr = tracker.state[0], 0.0
    probes = max(min(state.clutter[SHOWER_RING], PROBES), 1)
    for slot in range(SLOTS):
        track = tracker.tracks[slot]
        if is_alive(state, track, state.last_ns[0]):
            each = probes if slot < MAX_TRACKS else variable(1)  # many seeds average by themselves
            for i in range(each):
                probe = tracker.probes[(slot + i) % probes]
                hidden_sr = _hidden_sr(state, track, probe, whole_sphere)
                total_sr += hidden_sr / each if hidden_sr > 0.0 else 0.0
    return 1.0 - math.exp(-total_sr / (2.0 * math.pi * (1 + whole_sphere)))


def list_sources(tracker: Tracker, sources: Records[Source]) -> int:
    """Fill in the listed and the confirmed sources. Returns how many there are."""
    state, count = tracker.state[0], 0
    for slot in range(state.tracks):
        track, source = tracker.tracks[slot], sources[count]
        if track.status < Status.confirmed.value or not is_alive(state, track, state.last_ns[0]):
            continue
        motion, ray = track.motion, ray_to(place_of(track.motion))
        distance_m = 1.0 / max(ray.per_m, 1.0 / FARTHEST_M)
        source.north_m, source.west_m, source.up_m = position_of(ray)
        sigma_per_m = math.sqrt(quadratic(matrix_at(motion.p_mm), ray.toward)) / KM
        source.range_error_m = sigma_per_m * distance_m * distance_m
        drift = scaled(vector_at(motion.drift_per_s), 0.0 if is_at_rest(motion) else 1.0)
        source.speed_m_per_s = 0.0 if is_at_rest(motion) else speed_m_per_s(motion)
        source.heading_deg = (DEG_PER_RAD * math.atan2(drift.y, drift.x)) % 360.0
        source.id, source.events = track.id, track.events - (track.status == Status.listed.value)
        source.age_s, source.silent_s = state.clock_s - track.first_s, state.clock_s - track.last_s
        gap_s = max(track.gap_s, tuning.SILENCE_SHARE * source.silent_s, 1e-6)
        source.rate_hz = 1.0 / gap_s if source.events else 0.0
        count += 1
    return count
