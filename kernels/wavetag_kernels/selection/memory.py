"""The memory of sources behind the veto on repeats: places, learnt from the stream.

An event that fits a point and matches no source is kept in one of two rings, by whether it may
have been a shower. A second event there makes it a track. A match stands only if the odds of
meeting so close a one by chance are small, so a flood of showers cannot blind the sky.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Record, Records
from wavetag_kernels.geometry import Vector
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.sweeps import empty_table
from wavetag_kernels.selection.showers import is_at_shower_distance
from wavetag_kernels.selection.sphere import Sphere
from wavetag_kernels.selection.tracks import (
    TRACK,
    Kind,
    is_at_rest,
)

MAX_LISTED, TRACKS, RING = 64, 128, 64
FIRST_LEARNT_ID = 1001
_BRIEF_S = 2.5  # within this a source may have moved; after it, it is first tried at rest
COAST_S, SHOWER_LIFE_S = 20.0, 30.0
_LONGEST_STEP_S = 10.0
BUSY_SKY_SR = 1.5  # where showers and transmitters come from
# By what an event may be: the gate in χ² of three degrees of freedom, and the odds of a chance
# match that it may run with a source seen once, with one seen more often, and with a confirmed one.
REJECTED, PASSING, SHOWER_LIKE = range(3)
RISKS = np.array(
    [[50.0, np.inf, np.inf, np.inf], [36.0, 5e-3, 2e-2, 0.3], [24.0, 5e-4, 3e-3, 0.05]]
)
WIDEST_SR = 0.1
_MOST_RIVALS = 100  # after so many showers, no match would be a surprise
_QUIETEST_HZ, RATE_S = 0.02, 60.0
PROBES = 16

_STATE = np.dtype(
    [
        ("forget_s", "f8"),
        ("max_residual_ns", "f8"),
        ("last_ns", "f8", 2),
        ("newest_ns", "f8"),
        ("clock_s", "f8"),  # event time without its jumps
        ("scatter", "f8"),  # that of all sources' events
        ("tracks", "i8"),
        ("next_id", "i8"),
        ("births", "i8", 2),  # of others, and of those like showers ...
        ("birth_hz", "f8", 2),  # ... and their recent rate
        ("now_ns", "f8"),
        ("trials", "i8"),  # fits made for the event in hand
    ],
    align=True,
)
# A recent event like a shower, as a probe of what the sources hide.
_PROBE = np.dtype([("centre_m", "f8", 3), ("blur", "f8", 3), ("sigma_per_km", "f8")])


class Glance(IntEnum):
    """All that a first look at a ring needs, as the columns of a table."""

    anchor_m = 0  # and the next two
    toward = 3  # likewise
    per_m = 6
    across_variance = 7  # in rad², ...
    along_variance = 8  # ... and in 1/m²
    last_ns = 9
    until_s = 10
    birth = 11  # its number among its ring's


class Sources(NamedTuple):
    state: Records
    tracks: Records  # first `state.tracks` of TRACKS, the busiest first; the two rings; a spare
    glances: Floats  # at the rings
    probes: Records


class Sighting(NamedTuple):
    """An event, as the memory sees it."""

    size: int
    origin_m: Vector  # of the table's positions
    centre_m: Vector
    time_ns: float  # NaN without a clock
    sigma_ns: float
    chi2: float  # of the best front through all its hits, or more
    may_pass: bool  # the cuts, as far as is known yet
    bearing: tuple[float, float, float]  # x and y of the unit vector toward it, and their doubt


def new_sources() -> Sources:
    state, glances = np.zeros(1, _STATE), empty_table(2 * RING, max(Glance) + 1)
    state["scatter"], state["next_id"], glances[:, Glance.until_s] = 1.0, FIRST_LEARNT_ID, -1.0
    state["last_ns"] = state["newest_ns"] = math.nan
    probes = np.zeros(PROBES, _PROBE)
    probes["blur"], probes["sigma_per_km"] = (1e-5, 2e-6, 0.0), 0.01  # until a shower has come
    return Sources(state, np.zeros(TRACKS + 2 * RING + 1, TRACK), glances, probes)


@inline
def follow_clock(state: Record, time_ns: float) -> None:
    """By the median of three times, so that one absurd time moves nothing."""
    a, b = state.last_ns[0], state.last_ns[1]
    median_ns = time_ns if math.isnan(b) else max(min(a, b), min(max(a, b), time_ns))
    state.last_ns[0], state.last_ns[1], state.now_ns = time_ns, a, time_ns
    step_s = (median_ns - state.newest_ns) * 1e-9
    if step_s > 0.0:
        step_s = min(step_s, _LONGEST_STEP_S)
        state.clock_s += step_s
        for kind in range(2):
            state.birth_hz[kind] *= 1.0 - step_s / RATE_S
    if not -_LONGEST_STEP_S < step_s <= 0.0:
        state.newest_ns = median_ns


@inline
def seconds_since(state: Record, track: Record, time_ns: float) -> float:
    """After the clock has stepped back, old times come round again: the memory's own tells."""
    return float(
        max(abs(time_ns - track.last_ns) * 1e-9, state.clock_s - track.last_s - _LONGEST_STEP_S)
    )


@kernel
def is_alive(state: Record, track: Record, time_ns: float) -> bool:
    if track.kind == Kind.listed.value or track.kind == Kind.empty.value:
        return bool(track.kind == Kind.listed.value)
    if track.kind == Kind.confirmed.value and is_at_rest(track):
        return bool(state.clock_s - track.last_s < state.forget_s)
    if (
        track.shower_like
        and state.births[1] - track.births[1] > _MOST_RIVALS
        and track.kind < Kind.confirmed.value
    ):
        return False
    life_s = SHOWER_LIFE_S if track.shower_like else state.forget_s
    return bool(
        seconds_since(state, track, time_ns)
        < min(life_s if is_at_rest(track) else COAST_S, state.forget_s)
    )


@kernel
def allowance(state: Record, track: Record, age_s: float, stake: int) -> tuple[float, float, float]:
    """The gate, the largest patch of sky that a match may claim, and the odds of chance in 1 sr.

    Those odds grow with the events that came since, unexplained. On a quiet sky they fall with
    the time since.
    """
    rivals, rate_hz = state.births[0] - track.births[0], state.birth_hz[0]
    if stake == SHOWER_LIKE or track.shower_like:
        rivals, rate_hz = rivals + state.births[1] - track.births[1], rate_hz + state.birth_hz[1]
    per_sr = max(rivals + min(max(rate_hz, _QUIETEST_HZ) * age_s, 1.0), 1e-3) / BUSY_SKY_SR
    confirmed = track.kind >= Kind.confirmed.value
    chance = RISKS[stake, 3 if confirmed else min(track.events, 2)]
    widest_sr = math.inf if stake == REJECTED else WIDEST_SR
    return (
        RISKS[stake, 0],
        widest_sr if confirmed and track.fixed else min(chance / per_sr, widest_sr),
        per_sr,
    )


@kernel
def seems_fixed(track: Record, age_s: float) -> bool:
    """Whether to try it at rest first. A busy source that is merely late may be coming head-on."""
    slow = track.events < 3 or track.gap_s > _BRIEF_S or age_s > COAST_S
    return bool(track.fixed or (age_s > _BRIEF_S and slow and is_at_rest(track)))


@inline
def stake_of(sphere: Sphere, may_pass: bool) -> int:
    if not may_pass:
        return REJECTED
    return SHOWER_LIKE if is_at_shower_distance(sphere) else PASSING


@inline
def may_veto(track: Record, age_s: float) -> bool:
    """Two showers can come from one place. Unless they also come at one time, wait for a third."""
    return bool(track.kind != Kind.shower_like.value or age_s <= _BRIEF_S)
