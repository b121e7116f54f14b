"""What the memory of sources holds, and how much of the sky that hides."""

import math

import numpy as np

from wavetag_kernels.aliases import Record, Records
from wavetag_kernels.geometry import DEG_PER_RAD, add_scaled, dot, scaled
from wavetag_kernels.matrices import matrix_at, quadratic, vector_at
from wavetag_kernels.native.compiler import kernel, variable
from wavetag_kernels.selection.matching import Blur, patch_sr
from wavetag_kernels.selection.memory import (
    PROBES,
    RING,
    SHOWER_LIKE,
    TRACKS,
    Sources,
    allowance,
    is_alive,
    may_veto,
    seconds_since,
    seems_fixed,
)
from wavetag_kernels.selection.showers import usual_curvature_per_km
from wavetag_kernels.selection.sphere import KM, Place, sight_of
from wavetag_kernels.selection.tracks import Kind, forecast, is_at_rest

_FARTHEST_M = 1e6
_NUMBERS = "north_m west_m up_m range_error_m speed_m_per_s heading_deg rate_hz age_s silent_s"
ENTRY = np.dtype([("id", "i8"), ("events", "i8"), *((name, "f8") for name in _NUMBERS.split())])


@kernel
def _hidden_sr(state: Record, track: Record, probe: Record, whole_sphere: bool) -> float:
    age_s = seconds_since(state, track, state.now_ns)
    moving = not seems_fixed(track, age_s)
    ahead, scatter = forecast(track, state.now_ns, moving), max(track.scatter, 1.0)
    blur, covariance = Blur(probe.blur[0], probe.blur[1], probe.blur[2]), ahead.place_covariance
    patch, toward = patch_sr(ahead.place, covariance, vector_at(probe.centre_m), blur, scatter)
    ratio, sight = math.sqrt(dot(toward, toward)), sight_of(ahead.place)
    if not (may_veto(track, age_s) and (toward.z > 0.0 or whole_sphere)):
        return 0.0
    gate, allowed_sr, _ = allowance(state, track, age_s, variable(SHOWER_LIKE))
    gate = max(min(gate, allowed_sr / patch - 1.0), 0.0)
    # A shower in line with the source is lost only if its maximum also lies at that distance.
    usual = usual_curvature_per_km(toward.z / ratio)
    reach2 = gate * (
        scatter * probe.sigma_per_km**2 + quadratic(covariance, sight.toward) / ratio**4
    )
    width2, apart = (0.25 * usual) ** 2 + reach2 / 2.0, KM * sight.per_m / ratio - usual
    density = 2.0 / (math.pi * math.sqrt(width2) * (1.0 + apart * apart / width2) ** 2)
    return patch * gate * min(4.0 / 3.0 * math.sqrt(reach2) * density, 1.0)


def vetoed_share(sources: Sources, whole_sphere: bool) -> float:
    """The share of the visible sky where a shower like the latest ones would be vetoed now."""
    state, total_sr = sources.state[0], 0.0
    probes = max(min(state.births[1], PROBES), 1)
    for slot in range(TRACKS + 2 * RING):
        track = sources.tracks[slot]
        if is_alive(state, track, state.now_ns):
            each = probes if slot < TRACKS else variable(1)  # a ring's many average by themselves
            for i in range(each):
                hidden_sr = _hidden_sr(
                    state, track, sources.probes[(slot + i) % probes], whole_sphere
                )
                total_sr += hidden_sr / each if hidden_sr > 0.0 else 0.0
    return 1.0 - math.exp(-total_sr / (2.0 * math.pi * (1 + whole_sphere)))


def take_census(sources: Sources, entries: Records) -> int:
    """Fill in the listed and the confirmed sources, as of their latest events. Returns how many."""
    state, count = sources.state[0], 0
    for slot in range(state.tracks):
        track, entry = sources.tracks[slot], entries[count]
        if track.kind < Kind.confirmed.value or not is_alive(state, track, state.now_ns):
            continue
        sight = sight_of(Place(vector_at(track.anchor_m), vector_at(track.m)))
        distance_m = 1.0 / max(sight.per_m, 1.0 / _FARTHEST_M)
        entry.north_m, entry.west_m, entry.up_m = add_scaled(
            sight.anchor_m, sight.toward, distance_m
        )
        per_m = math.sqrt(quadratic(matrix_at(track.place_covariance), sight.toward)) / KM
        entry.range_error_m = per_m * distance_m * distance_m
        velocity = scaled(vector_at(track.drift_per_s), 0.0 if is_at_rest(track) else distance_m)
        entry.speed_m_per_s = math.sqrt(dot(velocity, velocity))
        entry.heading_deg = (DEG_PER_RAD * math.atan2(velocity.y, velocity.x)) % 360.0
        entry.id, entry.events = track.id, track.events - (track.kind == Kind.listed.value)
        entry.age_s, entry.silent_s = state.clock_s - track.first_s, state.clock_s - track.last_s
        entry.rate_hz = 1.0 / max(track.gap_s, 0.3 * entry.silent_s, 1e-6) if entry.events else 0.0
        count += 1
    return count
