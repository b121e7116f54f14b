"""The compiled path: bytes -> packet -> event -> search -> measure -> judge -> tag -> bytes."""

import math
from typing import NamedTuple

from wavetag.site.cuts import CutLimits
from wavetag.trigger.accounting import count_event, count_hits, count_packet, count_processing
from wavetag.trigger.calendar import note_date
from wavetag.trigger.choosing import front_in_turn, keep_front, list_dropped, search_event
from wavetag.trigger.dating import go_to_event
from wavetag.trigger.event import fill_table, keep_usable, locate
from wavetag.trigger.extras import measure_extras
from wavetag.trigger.judging import add_failures, failed_custom_cuts, failed_cuts
from wavetag.trigger.measuring import Measured, fit_table, measure
from wavetag.trigger.pointing import point
from wavetag.trigger.prescale import is_prescaled
from wavetag.trigger.scoring import learn_history, score
from wavetag.trigger.state import A_STATE, State
from wavetag.trigger.veto import learn, measure_repeats, refined
from wavetag.wire.faults import Key
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import ACCEPT, ERROR, REJECT
from wavetag.wire.packet import decode_event
from wavetag.wire.tag import put_body, put_extras, put_latency, put_marks, put_run
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.foreign import address_of, bytes_at
from wavetag_kernels.native.memory import Buffer, assign, reals_of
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
        go_to_event(state, state.hits, count)
        locate(state.hits, count, state.antennas, state.antenna_slots)
        state.counters[0].named_hits += count
        count_hits(state, count)


class Event(NamedTuple):
    """What the table holds."""

    size: int  # a hit of each antenna
    rows: int  # with the antennas' other hits
    flags: int
    reference_ns: int  # of its times
    rounding_ns: float


@part(state=A_STATE)
def build_event(state: State, count: int) -> Event:
    """Fill the table with the usable hits."""
    size, rows, flags = keep_usable(state, count)
    if state.scratch[0].packet.number[Key.keep.value] == 1:
        flags |= Flag.forced.value
    reference_ns, rounding_ns = fill_table(state.hits, rows, state.table)
    return Event(size, rows, flags, reference_ns, rounding_ns)


@inline
def start_tag(tag: TagRecord, event: Event) -> None:
    reals = reals_of(tag)
    for i in range(len(reals)):
        reals[i] = math.nan
    tag.neighbour_event, tag.neighbour_is_huge = 0, False
    tag.flags, tag.dropped_count = event.flags, 0
    if event.rounding_ns:
        tag.rounding_ns = event.rounding_ns
        tag.flags |= Flag.coarse_times.value


@inline
def _decide(state: State, rows: int) -> None:
    tag = state.tag[0]
    tags = state.counters[0].tags
    prescale = state.settings[0].cuts.prescale
    tag.accept = tag.reasons == 0 or tag.flags & Flag.forced.value != 0
    if prescale and not tag.accept and is_prescaled(state, rows):
        tag.accept = True
        tag.flags |= Flag.prescaled.value
        tag.prescale = prescale
    tag.seq = tags[ACCEPT] + tags[REJECT] + tags[ERROR] + 1
    tag.topic_seq = tags[ACCEPT if tag.accept else REJECT] + 1


@inline
def _judge(tag: TagRecord, cuts: CutLimits) -> None:
    tag.reasons = tag.marks = 0
    add_failures(tag, cuts, failed_cuts(tag, cuts))


@inline
def select(state: State, measured: Measured) -> None:
    """Judge a front, and let the veto learn from it.

    Some measurements wait for the cuts before them. The search for a repeat is more careful with an
    event that passes those, and only such an event is worth a score and an axis.
    """
    tag, cuts, (fit, sphere, seen) = state.tag[0], state.settings[0].cuts, measured
    _judge(tag, cuts)
    seen = refined(state, seen, sphere)
    if not tag.source:
        measure_repeats(state, seen, fit, sphere)
        _judge(tag, cuts)
    if not (tag.reasons or tag.status):
        score(state, seen.time_ns)
        _judge(tag, cuts)
    point(state, seen.size, fit)
    if state.scratch[0].packet.extra_count:
        measure_extras(state, seen.size)
    if cuts.program_count:
        add_failures(tag, cuts, failed_custom_cuts(tag, cuts, state.scratch[0].variables[:]))
    if not tag.flags & Flag.forced.value:
        learn(state, seen, fit, sphere)


@inline
def _is_better(tag: TagRecord, other: TagRecord) -> bool:
    """Of two fronts in one event, the more likely shower. Of two rejected ones, the larger."""
    if tag.reasons == 0 and other.reasons == 0:
        return tag.score > other.score
    if tag.reasons == 0 or other.reasons == 0:
        return tag.reasons == 0
    return tag.n_antennas > other.n_antennas


@inline
def _select_best_front(state: State, event: Event, fronts: int) -> float:
    """Each front is judged as an event, and the veto learns from each. Without a front, all the
    hits are. Returns the event's time."""
    tag, best_tag, best, time_ns = state.tag[0], state.scratch[0].best_tag, 0, math.nan
    for turn in range(max(fronts, 1)):
        label = front_in_turn(state, fronts, turn)
        start_tag(tag, event)
        keep_front(state, event.size, event.rows, label)
        if fronts > 1:
            tag.flags |= Flag.other_front.value
        measured = measure(state, event.size, event.reference_ns)
        select(state, measured)
        time_ns = measured.seen.time_ns
        if turn + 1 < fronts and (best == 0 or _is_better(tag, best_tag)):
            assign(best_tag, tag)
            best = label
    if best and not _is_better(tag, best_tag):
        keep_front(state, event.size, event.rows, best)
        fit_table(state, event.size)
        assign(tag, best_tag)
    return time_ns


@part(state=A_STATE)
def tag_event(state: State, count: int, number: int, is_huge: int) -> int:
    """From `count` placed hits to `State.tag`. Returns how many antennas had a usable one."""
    state.tag[0].event, state.tag[0].event_is_huge = number, is_huge != 0
    state.tag[0].run = state.scratch[0].packet.number[Key.run.value]
    state.tag[0].has_run = state.scratch[0].packet.is_read[Key.run.value] != 0
    event = build_event(state, count)
    fronts = search_event(state, event.size, event.rows)
    time_ns = _select_best_front(state, event, fronts)
    _decide(state, event.rows)
    learn_history(state, time_ns)
    if state.tag[0].flags & Flag.odd_date.value:
        state.scratch[0].calendar.odd += 1
    elif not (math.isnan(time_ns) or state.tag[0].flags & Flag.forced.value):
        note_date(state.scratch[0].calendar, time_ns)
    list_dropped(state, event.size)
    count_event(state, event.size, event.rows)
    return event.size


@inline
def encode(state: State) -> int:
    """Returns where the tag ends so far."""
    settings, tag = state.settings[0], state.tag[0]
    at = put_body(state.out, settings.preamble_bytes, tag, state.dropped, settings.reason_words[:])
    if tag.has_run:
        at = put_run(state.out, at, tag.run)
    if settings.cuts.shadow_bits:
        at = put_marks(state.out, at, tag.marks, settings.reason_words[:])
    if state.scratch[0].packet.extra_count:
        at = put_extras(state.out, at, tag, state.scratch[0].packet)
    return at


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
