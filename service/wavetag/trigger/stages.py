"""The compiled path: bytes -> packet -> event -> measure -> judge -> learn -> tag -> bytes."""

import math

from wavetag.trigger.accounting import count_event, count_hits, count_packet, count_processing
from wavetag.trigger.event import fill_table, keep_usable, locate
from wavetag.trigger.judging import failed_custom_cuts, failed_cuts, is_prescaled
from wavetag.trigger.measuring import Measured, measure
from wavetag.trigger.pointing import point
from wavetag.trigger.scoring import learn_history, score
from wavetag.trigger.state import A_STATE, State
from wavetag.trigger.veto import learn, measure_repeats, refined
from wavetag.wire.faults import Key
from wavetag.wire.format import ACCEPT, ERROR, REJECT
from wavetag.wire.packet import decode_event
from wavetag.wire.tag import put_body, put_latency
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.foreign import address_of, bytes_at
from wavetag_kernels.native.memory import Buffer, reals_of
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.plane.fit import Flag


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


@part(state=A_STATE)
def build_event(state: State, count: int, number: int, is_huge: int) -> tuple[int, int]:
    """Start a tag, and fill the table with the usable hits. Returns how many they are, and the
    reference of their times."""
    tag, reals = state.tag[0], reals_of(state.tag[0])
    for i in range(len(reals)):
        reals[i] = math.nan
    tag.event, tag.event_is_huge = number, is_huge != 0
    tag.neighbour_event, tag.neighbour_is_huge = 0, False
    size, tag.flags = keep_usable(state.hits, count, state.hit_slots)
    reference_ns, rounding_ns = fill_table(state.hits, size, state.table)
    if rounding_ns:
        tag.rounding_ns, tag.flags = rounding_ns, tag.flags | Flag.coarse_times.value
    return size, reference_ns


@inline
def _decide(state: State) -> None:
    tag, tags = state.tag[0], state.counters[0].tags
    prescaled = tag.reasons != 0 and is_prescaled(tag.event, state.settings[0].cuts.prescale)
    tag.accept = prescaled or tag.reasons == 0
    tag.flags |= Flag.prescaled.value * prescaled
    tag.seq = tags[ACCEPT] + tags[REJECT] + tags[ERROR] + 1
    tag.topic_seq = tags[ACCEPT if tag.accept else REJECT] + 1


@inline
def select(state: State, measured: Measured) -> None:
    """Judge the event, and learn from it.

    Some measurements wait for the cuts before them. The search for a repeat is more careful with an
    event that passes those, and only such an event is worth a score and an axis.
    """
    tag, cuts, (fit, sphere, seen) = state.tag[0], state.settings[0].cuts, measured
    tag.reasons = failed_cuts(tag, cuts)
    seen = refined(state, seen, sphere)
    if not tag.source:
        measure_repeats(state, seen, fit, sphere)
        tag.reasons = failed_cuts(tag, cuts)
    if not tag.reasons:
        score(state, seen.time_ns)
        tag.reasons = failed_cuts(tag, cuts)
    point(state, seen.size, fit)
    if cuts.program_count:
        tag.reasons |= failed_custom_cuts(tag, cuts, state.scratch[0].variables[:])
    _decide(state)
    learn(state, seen, fit, sphere)
    learn_history(state, seen.time_ns)


@part(state=A_STATE)
def tag_event(state: State, count: int, number: int, is_huge: int) -> int:
    """From `count` placed hits to `State.tag`. Returns how many were usable."""
    size, reference_ns = build_event(state, count, number, is_huge)
    select(state, measure(state, size, reference_ns))
    count_event(state, size)
    return size


@inline
def encode(state: State) -> int:
    """Returns where the tag ends so far."""
    settings = state.settings[0]
    return put_body(state.out, settings.preamble_bytes, state.tag[0], settings.reason_words[:])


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
    tag_event(state, packet.count, packet.number[Key.event.value], int(packet.event_is_huge))
    return seal(state, encode(state), received_ns)


def tag_packet(payload: bytes, sender: int, received_ns: int, state: State) -> int:
    data = bytes_at(address_of(payload), len(payload))
    return tag_bytes(data, sender, received_ns or read_ns(), state)
