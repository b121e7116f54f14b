"""The search for an event's source: among the tracks, and then among the seeds.

Neither search changes a track. `learning` does that, once the event has been judged.
"""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.matrices import times
from wavetag_kernels.native.compiler import inline, part, variable
from wavetag_kernels.native.lanes import WIDTH, lowest_bit
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.selection.sphere import PARAMETERS, Sphere, no_sphere, ray_to, shifted
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.association import associate, class_of, direction_sr
from wavetag_kernels.selection.veto.gating import (
    note_place,
    seeds_in_gate,
    tracks_in_gate,
    variances,
)
from wavetag_kernels.selection.veto.memory import (
    OTHER_RING,
    SHOWER_RING,
    Observation,
    RoughPlace,
    Status,
    Track,
    Tracker,
    TrackerState,
    follow_clock,
    is_alive,
    may_veto,
    new_tracker,
    seed_slot,
    silence_s,
)

A_TRACKER = new_tracker()  # for its types


@inline
def _id_of_match(tracker: Tracker) -> int:
    state = tracker.state[0]
    return tracker.tracks[state.match.slot].id or state.next_id


@inline
def _is_worth_a_fit(state: TrackerState, track: Track, time_ns: float) -> bool:
    if track.status == Status.listed.value:
        return True
    affordable = state.fits < tuning.MAX_FITS * (1 + (track.status >= Status.confirmed.value))
    return affordable and not math.isnan(time_ns) and is_alive(state, track, time_ns)


@part(tracker=A_TRACKER, table=A_TABLE)
def match_tracks(
    tracker: Tracker, table: Floats, seen: Observation, rough: RoughPlace
) -> tuple[int, Sphere]:
    """The id of the event's source, or 0; and a sphere, as `associate` gives it.

    Tracks near the event's rough place are tried first. Those that it could have come from only
    with a wrong hit are tried last.
    """
    state = tracker.state[0]
    state.fits, state.match.slot = 0, -1
    if not math.isnan(seen.time_ns):
        follow_clock(state, seen.time_ns)
    for slot in range(state.noted, state.tracks):
        note_place(tracker, slot)
    state.noted = state.tracks

    groups = (state.tracks + WIDTH - 1) // WIDTH if seen.hits >= PARAMETERS else 0
    for turn in range(2 * groups):
        group = turn if turn < groups else turn - groups
        if turn < groups:
            bits, state.unlikely[group] = tracks_in_gate(tracker, group * WIDTH, seen, rough)
        else:
            bits = state.unlikely[group]
        while bits:
            slot, bits = group * WIDTH + lowest_bit(bits), bits & (bits - 1)
            if _is_worth_a_fit(state, tracker.tracks[slot], seen.time_ns):
                found, sphere = associate(state, tracker.tracks[slot], table, seen)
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
    errors = variances(times(sphere.covariance, scatter), ray.toward)
    own_sr = scatter * direction_sr(fit)
    others = seeds_in_gate(tracker, variable(OTHER_RING), time_ns, ray, errors, own_sr, event_class)
    showers = seeds_in_gate(
        tracker, variable(SHOWER_RING), time_ns, ray, errors, own_sr, event_class
    )
    state.fits = 0
    while others | showers and state.fits < tuning.MAX_FITS:  # the newest first
        newer = lowest_bit(others | showers)
        ring = OTHER_RING if others >> newer & 1 else SHOWER_RING
        others, showers = others & ~(1 << newer), showers & ~(ring << newer)
        slot = seed_slot(ring, state.clutter[ring] - 1 - newer)
        seed = tracker.tracks[slot]
        if is_alive(state, seed, time_ns) and associate(state, seed, table, seen)[0]:
            state.match.slot = slot
            return _id_of_match(tracker) if may_veto(seed, silence_s(state, seed, time_ns)) else 0
    return 0
