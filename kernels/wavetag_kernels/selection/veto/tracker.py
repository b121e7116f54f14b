"""The search for an event's source: among the tracks, and then among the seeds.

Neither search changes a track. `learning` does that, once the event has been judged.
"""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.matrices import times
from wavetag_kernels.native.compiler import inline, part, variable
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.selection.sphere import PARAMETERS, Sphere, no_sphere, ray_to, shifted
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.association import angular_covariance, associate, class_of
from wavetag_kernels.selection.veto.gating import has_another_bearing, seeds_in_gate, variances
from wavetag_kernels.selection.veto.memory import (
    MAX_TRACKS,
    OTHER_RING,
    SHOWER_RING,
    Observation,
    Status,
    Tracker,
    TrackerState,
    follow_clock,
    is_alive,
    may_veto,
    new_tracker,
    seed_row,
    silence_s,
)

A_TRACKER = new_tracker()  # for its types


@inline
def _id_of_match(tracker: Tracker) -> int:
    state = tracker.state[0]
    return tracker.tracks[state.match.slot].id or state.next_id


@part(tracker=A_TRACKER, table=A_TABLE)
def match_tracks(tracker: Tracker, table: Floats, seen: Observation) -> tuple[int, Sphere]:
    """The id of the event's source, or 0; and a sphere, as `associate` gives it."""
    state, has_clock = tracker.state[0], not math.isnan(seen.time_ns)
    state.fits, state.match.slot = 0, -1
    if has_clock:
        follow_clock(state, seen.time_ns)
    for slot in range(state.tracks if seen.size >= PARAMETERS else 0):
        track = tracker.tracks[slot]
        if has_another_bearing(track.motion, seen):
            continue
        affordable = state.fits < tuning.MAX_FITS * (1 + (track.status >= Status.confirmed.value))
        if track.status == Status.listed.value or (
            has_clock and affordable and is_alive(state, track, seen.time_ns)
        ):
            found, sphere = associate(state, track, table, seen)
            if found:
                state.match.slot = slot
                return _id_of_match(tracker), sphere
    return 0, no_sphere()


@inline
def is_point_source(state: TrackerState, seen: Observation, sphere: Sphere) -> bool:
    """Chance coincidences fit no point, and would only fill the memory."""
    noise_ns = seen.sigma_ns * math.sqrt(max(state.scatter, 1.0))
    limit_ns = min(state.max_residual_ns, tuning.SEED_RESIDUAL_SIGMAS * noise_ns)
    return sphere.residual_ns <= limit_ns or (seen.may_pass and sphere.chi2 >= 0.0)


@part(tracker=A_TRACKER, table=A_TABLE)
def match_seeds(
    tracker: Tracker, table: Floats, seen: Observation, sphere: Sphere, fit: PlaneFit
) -> int:
    """For an event with a clock and no track. Returns the id of a source that vetoes it, or 0."""
    state, time_ns, scatter = tracker.state[0], seen.time_ns, max(tracker.state[0].scatter, 1.0)
    if not is_point_source(state, seen, sphere):
        return 0
    ray, event_class = ray_to(shifted(sphere.place, seen.origin_m, 1.0)), class_of(sphere, seen)
    errors, own = variances(times(sphere.covariance, scatter), ray.toward), angular_covariance(fit)
    own_sr = math.pi * scatter * math.sqrt(own.zenith * own.across - own.mixed * own.mixed)
    others = seeds_in_gate(tracker, variable(OTHER_RING), time_ns, ray, errors, own_sr, event_class)
    showers = seeds_in_gate(
        tracker, variable(SHOWER_RING), time_ns, ray, errors, own_sr, event_class
    )
    state.fits = 0
    while others | showers and state.fits < tuning.MAX_FITS:  # the newest first
        newer = lowest_bit(others | showers)
        ring = OTHER_RING if others >> newer & 1 else SHOWER_RING
        others, showers = others & ~(1 << newer), showers & ~(ring << newer)
        slot = MAX_TRACKS + seed_row(ring, state.clutter[ring] - 1 - newer)
        seed = tracker.tracks[slot]
        if is_alive(state, seed, time_ns) and associate(state, seed, table, seen)[0]:
            state.match.slot = slot
            return _id_of_match(tracker) if may_veto(seed, silence_s(state, seed, time_ns)) else 0
    return 0
