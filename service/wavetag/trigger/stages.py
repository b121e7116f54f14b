"""The compiled path: bytes -> packet -> event -> fit -> decision -> tag -> bytes."""

import math
from typing import NamedTuple

from wavetag.site.cuts import Evidence, Reason, failed_cuts, is_prescaled
from wavetag.trigger.accounting import (
    count_decision,
    count_hits,
    count_packet,
    count_processing,
    count_residuals,
)
from wavetag.trigger.event import fill_table, first_hit_ns, keep_usable, locate
from wavetag.trigger.pointing import point
from wavetag.trigger.state import A_STATE, State
from wavetag.trigger.veto import known_source, learn, observe, refined, repeats
from wavetag.wire.faults import Key
from wavetag.wire.format import ACCEPT, ERROR, REJECT
from wavetag.wire.packet import decode_event
from wavetag.wire.tag import NUMBERS, put_body, put_latency
from wavetag.wire.writer import words
from wavetag_kernels.coincidence.chance import chance_per_min
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.foreign import address_of, bytes_at, loader, store_at
from wavetag_kernels.native.memory import Buffer
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.plane.fit import Flag, PlaneFit, propagation
from wavetag_kernels.plane.shared import fit_plane
from wavetag_kernels.selection.outliers import Dropped, clean_front, clean_plane
from wavetag_kernels.selection.plausibility import count_places, is_geocentric, judge_times
from wavetag_kernels.selection.showers import is_too_near, residual_share

_state_at = loader(A_STATE)
_NUMBERS = len(NUMBERS)
_REASON_WORDS = words(reason.name for reason in Reason)
_POOR_FIT = Reason.antennas | Reason.no_direction | Reason.residual | Reason.distance
_IMPOSSIBLE = Reason.simultaneous | Reason.geocentric


class Event(NamedTuple):
    """Its hits are the first `size` of `State.hits` and of `State.table`."""

    size: int
    flags: int
    reference_ns: int
    rounding_ns: float


@inline
def place_hits(state: State, count: int, has_positions: bool) -> None:
    """Hits with positions of their own owe nothing to the layout."""
    if has_positions:
        for i in range(count):
            hit = state.hits[i]
            hit.row, hit.offset_ns, hit.usual_sigma_ns = -1, 0.0, state.settings[0].sigma_ns
    else:
        counters = state.counters[0]
        counters.unknown_hits += locate(state.hits, count, state.antennas, state.antenna_slots)
        counters.named_hits += count
        count_hits(state.antenna_counters, state.hits, count)


@inline
def build_event(state: State, count: int) -> Event:
    size, flags = keep_usable(state.hits, count, state.hit_slots)
    reference_ns, rounding_ns = fill_table(state.hits, size, state.table)
    flags |= Flag.coarse_times.value * (rounding_ns > 0.0)
    return Event(size, flags, reference_ns, rounding_ns)


@inline
def select(state: State, event: Event, fit: PlaneFit) -> PlaneFit:
    """Fill in the tag's hits, flags and reasons. Returns the fit to report."""
    settings, scratch, tag = state.settings[0], state.scratch[0], state.tag[0]
    table, size, ns_per_m = state.table, event.size, settings.options.ns_per_m
    room = Dropped(scratch.dropped[:], scratch.variances[:])
    seen = observe(state, size, event.reference_ns, fit)
    tag.source, sphere = known_source(state, seen)
    if not tag.source:
        fit, sphere, dropped = clean_front(table, size, fit, settings.options, settings.rules, room)
    elif math.isnan(sphere.chi2):
        fit, dropped = clean_plane(table, size, fit, settings.options, settings.rules, room)
    else:
        dropped = 0
    tag.dropped_count = dropped
    for i in range(dropped):
        tag.dropped[i] = state.hits[scratch.dropped[i]].id
    tag.first_hit_ns = first_hit_ns(state.hits, size, table)
    simultaneous, acausal = judge_times(table, size, fit.chi2, ns_per_m)
    first, misfit, chance = state.hits[0], residual_share(fit, sphere, settings.rules), 0.0
    if scratch.rate_per_ns:
        around = scratch.rate_per_ns, scratch.antennas_per_m2
        chance = chance_per_min(
            table, size, propagation(fit), around[0], around[1], fit.residual_ns * misfit, ns_per_m
        )
    evidence = Evidence(
        count_places(table, size, settings.cuts.min_antennas, ns_per_m, scratch.places),
        misfit,
        is_too_near(fit, sphere, settings.rules),
        chance,
        simultaneous,
        size > 0 and is_geocentric(first.x_m, first.y_m, first.z_m),
        event.rounding_ns,
    )
    tag.reasons = failed_cuts(fit, evidence, settings.cuts)
    seen = refined(state, seen, sphere)
    if tag.source or repeats(state, seen, fit, sphere):
        tag.reasons |= Reason.repeat.value
    learn(state, seen, fit, sphere)
    tag.flags = event.flags | int(fit.flag_bits) | Flag.acausal.value * acausal
    return fit


@inline
def decide(state: State, fit: PlaneFit, number: int, is_huge: int) -> None:
    tag, tags = state.tag[0], state.counters[0].tags
    prescaled = tag.reasons != 0 and is_prescaled(number, state.settings[0].cuts.prescale)
    tag.accept = prescaled or tag.reasons == 0
    tag.flags |= Flag.prescaled.value * prescaled
    tag.seq = tags[ACCEPT] + tags[REJECT] + tags[ERROR] + 1
    tag.topic_seq = tags[ACCEPT if tag.accept else REJECT] + 1
    tag.event, tag.event_is_huge = number, is_huge != 0
    tag.status, tag.n_antennas = int(fit.status_code), int(fit.hit_count)
    for i in range(_NUMBERS):
        tag.numbers[i] = fit[i]


@inline
def account(state: State, event: Event, fit: PlaneFit) -> None:
    counters, tag = state.counters[0], state.tag[0]
    count_decision(counters, ACCEPT if tag.accept else REJECT, tag.reasons, tag.flags)
    counters.rescued += tag.dropped_count > 0
    no_times = tag.flags & Flag.bad_time.value != 0 and event.size < 3
    acausal = tag.flags & Flag.acausal.value != 0
    counters.impossible += no_times or acausal or tag.reasons & _IMPOSSIBLE != 0
    if event.rounding_ns:
        counters.rounding_ns = event.rounding_ns
    if not tag.reasons & (_POOR_FIT | _IMPOSSIBLE):
        ns_per_m = state.settings[0].options.ns_per_m
        count_residuals(state.antenna_counters, state.hits, state.table, event.size, fit, ns_per_m)


@part(state=A_STATE)
def judge(state: State, count: int, number: int, is_huge: int) -> tuple[int, PlaneFit]:
    """From `count` placed hits to `State.tag`. Returns how many were usable, and their fit."""
    event = build_event(state, count)
    fit = select(state, event, fit_plane(state.table, event.size, state.settings[0].options))
    decide(state, fit, number, is_huge)
    point(state, event.size, fit)
    account(state, event, fit)
    return event.size, fit


@inline
def encode(state: State) -> int:
    """Returns where the tag ends so far."""
    return put_body(state.out, state.settings[0].preamble_bytes, state.tag[0], _REASON_WORDS)


@inline
def seal(state: State, at: int, started_ns: int) -> int:
    """Finish the tag. Returns twice its size plus its decision: one number is cheapest."""
    tag = state.tag[0]
    tag.latency_ns = read_ns() - started_ns
    count_processing(state.counters[0], tag.latency_ns)
    return 2 * put_latency(state.out, at, tag.latency_ns) + (ACCEPT if tag.accept else REJECT)


@part(payload=A_STATE.out, state=A_STATE)
def tag_bytes(payload: Buffer, sender: int, received_ns: int, state: State) -> int:
    """As `seal`, or minus the Fault of a packet that cannot be read."""
    packet, unix_offset_ns = state.scratch[0].packet, state.settings[0].unix_minus_monotonic_ns
    fault = decode_event(payload, packet, state.hits)
    counters = state.counters[0]
    count_packet(counters, packet, unix_offset_ns, state.senders, sender, fault, received_ns)
    if fault:
        return -fault
    place_hits(state, packet.count, packet.at[Key.position_m.value] != 0)
    judge(state, packet.count, packet.number[Key.event.value], int(packet.event_is_huge))
    return seal(state, encode(state), received_ns)


def keep_state(address: int, state: State) -> None:
    store_at(address, state)


def tag_packet(payload: bytes, sender: int, received_ns: int, kept_state: int) -> int:
    """For Python, which would take as long as the fit to hand over the arrays of a State."""
    data = bytes_at(address_of(payload), len(payload))
    return tag_bytes(data, sender, received_ns, _state_at(kept_state))
