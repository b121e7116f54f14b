"""The compiled path for hit packets: bytes -> hits -> cluster -> event, and on as in `stages`."""

import math

from wavetag.trigger.accounting import add_to_histogram, count_packet, count_stranger
from wavetag.trigger.builder import Builder, search_cluster
from wavetag.trigger.dating import go_to, holds, period_at
from wavetag.trigger.event import find_slot, locate
from wavetag.trigger.hit_notes import note_packet, recall_extras, recall_run
from wavetag.trigger.stages import encode, seal, tag_event
from wavetag.trigger.state import State
from wavetag.wire.decoded import TIMES, Packet
from wavetag.wire.faults import Key
from wavetag.wire.hit_packet import has_whole_times, open_hits
from wavetag.wire.packet import read_extras, read_times
from wavetag.wire.tag import put_hits
from wavetag_kernels.coincidence.clusters import keep_open, link_hits
from wavetag_kernels.coincidence.gaps import bridge_gaps
from wavetag_kernels.coincidence.merge import add_batch, advance
from wavetag_kernels.coincidence.ordering import (
    ARRIVAL_TICK_NS,
    EARLIEST_NS,
    LIMIT_NS,
    sort_hits,
    tick_of,
)
from wavetag_kernels.coincidence.shedding import shed
from wavetag_kernels.coincidence.thinning import thin_out
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.foreign import address_of, bytes_at
from wavetag_kernels.native.memory import Buffer, assign
from wavetag_kernels.native.stopwatch import read_ns


@inline
def _sort_batch(builder: Builder, count: int) -> None:
    """The spare hits are free between two releases."""
    hits, spare = builder.spare[:count], builder.spare[count:]
    for i in range(count):
        hits[i].time_ns, hits[i].rest_ns = builder.arrived[i].time_ns, builder.arrived[i].rest_ns
        hits[i].row = 0
    sort_hits(hits, spare, 0, count)
    for i in range(count):
        builder.arrived[i].time_ns, builder.arrived[i].rest_ns = hits[i].time_ns, hits[i].rest_ns


@inline
def _time_of(packet: Packet, state: State, are_whole: bool) -> int:
    """Of a packet's middle hit, or else the time that it vouches for."""
    t0_ns, middle = packet.number[Key.t0_ns.value], packet.count // 2
    if packet.count == 0:
        return int(t0_ns)
    return int(t0_ns + packet.integers[TIMES, middle] if are_whole else state.hits[middle].whole_ns)


@kernel
def take_bytes(
    payload: Buffer, sender: int, received_ns: int, state: State, builder: Builder
) -> int:
    """Returns the Fault of a packet that cannot be read."""
    settings, counters = state.settings[0], state.counters[0]
    packet, slots = state.scratch[0].packet, state.antenna_slots
    fault = open_hits(payload, packet)
    are_whole = not fault and has_whole_times(payload, packet)
    fault = fault or (0 if are_whole else read_times(payload, packet, state.hits))
    count_packet(
        counters,
        packet,
        settings.unix_minus_monotonic_ns,
        state.senders,
        sender,
        fault,
        received_ns,
    )
    if fault:
        return fault
    counters.hits += packet.count
    row = slots[find_slot(slots, len(slots), state.antennas, packet.number[Key.antenna.value])]
    counters.named_hits += packet.count
    antenna = state.antennas[max(row, 0)]
    if settings.is_dated and row >= 0:
        time_ns = _time_of(packet, state, are_whole)
        antenna = state.periods[period_at(state, row, time_ns)]
        builder.merger.clocks[row].masked = antenna.masked or not holds(antenna, time_ns)
        row = row if holds(antenna, time_ns) else -1
    if row < 0:
        count_stranger(counters, packet.number[Key.antenna.value], packet.count)
    elif row < len(state.watch.tallies):
        state.watch.tallies[row].hits += packet.count
    if row < 0 or antenna.masked:
        counters.unusable_hits += packet.count
        return 0
    offset_ns, kept, disorder = round(antenna.offset_ns), 0, 0
    arrived = builder.arrived
    if packet.has_extras:
        read_extras(payload, packet)
    if are_whole:
        kept, start_ns = packet.count, packet.number[Key.t0_ns.value] - offset_ns
        for i in range(kept):
            arrived[i].time_ns, arrived[i].rest_ns = start_ns + packet.integers[TIMES, i], offset_ns
    for i in range(kept, packet.count):
        hit, out = state.hits[i], arrived[kept]
        if -LIMIT_NS < hit.whole_ns < LIMIT_NS and not math.isnan(hit.rest_ns):
            step_ns = math.floor(hit.rest_ns + 0.5) - offset_ns
            out.time_ns, out.rest_ns = hit.whole_ns + step_ns, hit.rest_ns - step_ns
            for extra in range(packet.extra_count):
                packet.extras[kept, extra] = packet.extras[i, extra]
            kept += 1
    for i in range(kept - 1):
        disorder += arrived[i + 1].time_ns < arrived[i].time_ns
    counters.unusable_hits += packet.count - kept
    if packet.has_extras or packet.is_read[Key.run.value]:
        note_packet(builder.notes, packet, row, arrived[:kept])
    if disorder:
        _sort_batch(builder, kept)
    t0_ns = packet.number[Key.t0_ns.value]
    vouches = packet.is_read[Key.t0_ns.value] and -LIMIT_NS < t0_ns < LIMIT_NS
    passed_ns = t0_ns - offset_ns if vouches else EARLIEST_NS
    passed_ns = arrived[kept - 1].time_ns if kept else passed_ns
    left, echoes = shed(arrived[:kept], builder.allowances[row], builder.ground.places[row].near_ns)
    counters.crowded_hits += echoes
    counters.shed_hits += kept - left - echoes
    add_batch(builder.merger, row, arrived[:left], passed_ns, received_ns)
    return 0


def take_packet(
    payload: bytes, sender: int, received_ns: int, state: State, builder: Builder
) -> int:
    return take_bytes(
        bytes_at(address_of(payload), len(payload)), sender, received_ns, state, builder
    )


def release_hits(now_ns: int, flush: bool, state: State, builder: Builder) -> int:
    """Close the windows that are due. Returns how many slices their hits make."""
    cursor, counters, merged = builder.cursor[0], state.counters[0], builder.merger.state[0]
    cursor.started_ns, cursor.released_ns = read_ns(), now_ns
    cursor.size = keep_open(builder.released, cursor.size, builder.nodes, cursor.next_hit)
    due = advance(builder.merger, now_ns, flush, builder.spare, cursor.size)
    cursor.slices, cursor.watermark_ns, cursor.closed_ns = due[0], due[1], EARLIEST_NS
    counters.late_hits += merged.late
    counters.stray_hits += merged.stray
    counters.overflow_hits += merged.overflow
    counters.clock_resets += merged.resets
    counters.pending_hits, counters.live_antennas = merged.pending, merged.live
    merged.late = merged.stray = merged.overflow = merged.resets = 0
    return cursor.slices


def link_kept(index: int, builder: Builder) -> None:
    """One slice's hits, with those that are still open. `tag_next_event` must then be called until
    it is done. This touches nothing of the later slices."""
    cursor, hits = builder.cursor[0], builder.released
    start, kept = builder.merger.slices[index], builder.kept[index] if cursor.slices else 0
    cursor.size = (
        keep_open(hits, cursor.size, builder.nodes, cursor.next_hit) if index else cursor.size
    )
    for i in range(kept):
        assign(hits[cursor.size + i], hits[start + i])
    cursor.size, cursor.next_hit = cursor.size + kept, 0
    if index + 1 >= cursor.slices:
        cursor.closed_ns = cursor.watermark_ns - cursor.link_ns
    elif kept:
        cursor.closed_ns = hits[cursor.size - 1].time_ns - cursor.link_ns
    recent, span_ns = builder.work.recent, (EARLIEST_NS, cursor.closed_ns + cursor.link_ns)
    nodes, lists = builder.nodes, builder.lists
    cursor.size = thin_out(hits[: cursor.size], nodes, lists, builder.ground, recent, *span_ns)
    hits = hits[: cursor.size]
    link_hits(hits, nodes, lists, builder.ground, recent, cursor.max_span_ns)
    bridge_gaps(hits, nodes, lists, builder.ground, recent, cursor.max_span_ns)


@inline
def _next_cluster(state: State, builder: Builder) -> bool:
    """Move on to the next complete cluster that holds an event."""
    cursor, hits, nodes = builder.cursor[0], builder.released, builder.nodes
    for root in range(cursor.next_hit, cursor.size):
        if hits[root].time_ns >= cursor.closed_ns:
            break
        cursor.next_hit, least = root + 1, state.settings[0].cuts.min_antennas
        if (nodes[root].root == root) & (nodes[root].size >= least):
            go_to(state, hits[root].time_ns)
            found = search_cluster(hits, nodes, root, state, builder.work, builder.ground)
            cursor.members, cursor.fronts, cursor.labels = found
            cursor.label = 0
            if cursor.labels:
                return True
    return False


@inline
def _hand_over(state: State, builder: Builder) -> tuple[int, int]:
    """Put the current label's hits where a packet's would be. Returns their number and wait."""
    cursor, count, ticks, log_rates, density = builder.cursor[0], 0, 0, 0.0, 0.0
    packet = state.scratch[0].packet
    packet.has_extras = packet.extra_count > 0
    for i in range(cursor.members):
        if builder.work.cluster.search.labels[i] == cursor.label:
            streamed, hit = builder.released[int(builder.work.members[i])], state.hits[count]
            hit.id = state.antennas[streamed.row].id
            hit.whole_ns, hit.rest_ns = streamed.time_ns, streamed.rest_ns
            hit.sigma_ns = hit.amplitude = math.nan
            ticks = max(ticks, (tick_of(cursor.released_ns) - streamed.arrival) & 0xFFFFFFFF)
            log_rates += math.log(streamed.rate_per_ns) if streamed.rate_per_ns else -math.inf
            density += builder.ground.antennas_per_m2[streamed.row]
            if packet.has_extras:
                recall_extras(builder.notes, int(streamed.row), streamed.time_ns, packet, count)
            count += 1
    recall_run(builder.notes, state.hits[0].whole_ns, packet)
    scratch = state.scratch[0]
    scratch.rate_per_ns, scratch.antennas_per_m2 = math.exp(log_rates / count), density / count
    is_front = cursor.label <= cursor.fronts
    found = builder.work.cluster.search.found
    scratch.choice_error_deg = found[cursor.label].choice_error_deg if is_front else 0.0
    locate(state.hits, count, state.antennas, state.antenna_slots)
    return count, ticks * ARRIVAL_TICK_NS


def tag_next_event(state: State, builder: Builder) -> int:
    """As `stages.seal`, or 0 when no complete event is left."""
    cursor, counters, count, wait_ns = builder.cursor[0], state.counters[0], 0, 0
    while count == 0:
        if cursor.label == cursor.labels and not _next_cluster(state, builder):
            return 0
        cursor.label += 1
        count, wait_ns = _hand_over(state, builder)
    cursor.events += 1
    size = tag_event(state, count, cursor.events, variable(0))
    add_to_histogram(counters.wait, wait_ns)
    counters.wait_sum_ns += wait_ns
    at = put_hits(state.out, encode(state), state.hits[:size], wait_ns)
    return seal(state, at, cursor.started_ns)
