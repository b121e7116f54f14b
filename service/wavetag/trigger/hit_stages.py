"""The compiled path for hit packets: bytes -> hits -> cluster -> event, and on as in `stages`."""

import math

from wavetag.metrics.counters import Counts
from wavetag.site.altitude import ground_altitude_m
from wavetag.trigger.accounting import add_to_histogram, count_packet
from wavetag.trigger.event import find_slot, locate
from wavetag.trigger.stages import encode, seal, tag_event
from wavetag.trigger.state import Antenna, State
from wavetag.wire.faults import Key
from wavetag.wire.packet import decode_hits
from wavetag.wire.tag import put_hits
from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.clusters import Links, Node, keep_open, link_hits
from wavetag_kernels.coincidence.consensus import Cluster, Search
from wavetag_kernels.coincidence.fronts import find_events
from wavetag_kernels.coincidence.gaps import Gaps, bridge_gaps, note_rates
from wavetag_kernels.coincidence.merge import Merger, add_batch, advance
from wavetag_kernels.coincidence.ordering import (
    ARRIVAL_TICK_NS,
    EARLIEST_NS,
    LIMIT_NS,
    StreamHit,
    sort_hits,
)
from wavetag_kernels.geometry import Vector, add_scaled
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.foreign import address_of, bytes_at
from wavetag_kernels.native.memory import Buffer
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.plane.table import set_hit
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection.showers import note_ground


class Cursor(Record):
    tolerance_ns: float
    link_ns: int  # after a hit, until no other can link to it
    max_span_ns: int
    size: int  # of `Builder.released`
    closed_ns: int  # a cluster that ends before this is complete
    next_hit: int
    members: int  # the size of the cluster in hand, ...
    label: int  # ... the last of its events handed out, ...
    labels: int  # ... and how many it has
    events: int
    released_ns: int
    started_ns: int


class Builder(Bundle):
    cursor: Records[Cursor]
    merger: Merger
    incoming: Records[StreamHit]
    released: Records[StreamHit]
    spare: Records[StreamHit]
    nodes: Records[Node]
    links: Links
    gaps: Gaps
    cluster: Cluster
    members: Integers


@inline
def _tick(time_ns: int) -> int:
    return (time_ns // ARRIVAL_TICK_NS) & 0xFFFFFFFF


@kernel
def take_bytes(
    payload: Buffer, sender: int, received_ns: int, state: State, builder: Builder
) -> int:
    """Returns the Fault of a packet that cannot be read."""
    settings, counters = state.settings[0], state.counters[0]
    packet, slots = state.scratch[0].packet, state.antenna_slots
    fault = decode_hits(payload, packet, state.hits)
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
    counters.unknown_hits += packet.count if row < 0 else 0
    if 0 <= row < len(state.antenna_counters):
        state.antenna_counters[row].hits += packet.count
    if row < 0 or state.antennas[row].masked:
        counters.unusable_hits += packet.count
        return 0
    offset_ns, kept = round(state.antennas[row].offset_ns), 0
    for i in range(packet.count):
        hit, out = state.hits[i], builder.incoming[kept]
        if -LIMIT_NS < hit.whole_ns < LIMIT_NS and not math.isnan(hit.rest_ns):
            step_ns = math.floor(hit.rest_ns + 0.5) - offset_ns
            out.time_ns, out.rest_ns = hit.whole_ns + step_ns, hit.rest_ns - step_ns
            out.row, out.arrival = row, _tick(received_ns)
            kept += 1
    counters.unusable_hits += packet.count - kept
    sort_hits(builder.incoming, builder.spare, variable(0), kept)
    t0_ns = packet.number[Key.t0_ns.value]
    vouches = packet.is_read[Key.t0_ns.value] and -LIMIT_NS < t0_ns < LIMIT_NS
    passed_ns = t0_ns - offset_ns if vouches else EARLIEST_NS
    add_batch(builder.merger, row, builder.incoming[:kept], passed_ns, received_ns)
    return 0


def take_packet(
    payload: bytes, sender: int, received_ns: int, state: State, builder: Builder
) -> int:
    return take_bytes(
        bytes_at(address_of(payload), len(payload)), sender, received_ns, state, builder
    )


def release_hits(now_ns: int, flush: bool, state: State, builder: Builder) -> None:
    """Close the windows that are due. `tag_next_event` must then be called until it is done."""
    cursor, counters, merged = builder.cursor[0], state.counters[0], builder.merger.state[0]
    cursor.started_ns, cursor.released_ns = read_ns(), now_ns
    carried = keep_open(builder.released, cursor.size, builder.nodes, cursor.next_hit)
    size, watermark_ns = advance(
        builder.merger, now_ns, flush, builder.released, builder.spare, carried
    )
    note_rates(builder.released, carried, size, builder.gaps.antennas)
    link_hits(builder.released, size, builder.nodes, builder.links, cursor.max_span_ns)
    bridge_gaps(builder.released, size, builder.nodes, builder.gaps, cursor.max_span_ns)
    cursor.size, cursor.closed_ns, cursor.next_hit = size, watermark_ns - cursor.link_ns, 0
    counters.late_hits += merged.late
    counters.stray_hits += merged.stray
    counters.overflow_hits += merged.overflow
    counters.clock_resets += merged.resets
    counters.pending_hits, counters.live_antennas = merged.pending, merged.live
    merged.late = merged.stray = merged.overflow = merged.resets = 0


@inline
def _place(antenna: Antenna) -> Vector:
    return Vector(antenna.x_m, antenna.y_m, antenna.z_m)


@inline
def _is_crowded(builder: Builder, root: int) -> bool:
    """Most antennas ring, or a source pulses faster than its fronts cross the array."""
    marks, nodes, antennas = builder.cluster.voter, builder.nodes, 0
    if nodes[root].size <= tuning.CROWDED_HITS:
        return False
    for mark in range(2):  # clear each antenna's mark, and then count it as it is set
        index = nodes[root].first
        while index >= 0:
            row = builder.released[index].row
            antennas += mark == 1 and marks[row] == 0
            marks[row], index = mark, nodes[index].next
    return nodes[root].size > tuning.CROWDED_HITS_PER_ANTENNA * antennas


@kernel
def _load_cluster(builder: Builder, antennas: Records[Antenna], root: int, counters: Counts) -> int:
    """Copy a cluster to where the search reads it. Returns how many of its hits are there.

    Of a crowded one, only those that follow a pause: the first front is then whole, and no plane
    can be cut across several.
    """
    cluster, last, crowded = builder.cluster, builder.released[root], _is_crowded(builder, root)
    index, count = builder.nodes[root].first, 0
    while index >= 0:
        hit, node = builder.released[index], builder.nodes[index]
        if crowded and hit.pause_ns < tuning.ECHO_NS:
            counters.crowded_hits += 1
        elif count == len(builder.members):
            counters.overflow_hits += 1
        else:
            antenna = antennas[hit.row]
            place = add_scaled(_place(antenna), _place(antennas[last.row]), -1.0)
            time_ns = hit.time_ns - last.time_ns + (hit.rest_ns - antenna.offset_ns)
            set_hit(cluster.table, count, place, time_ns, antenna.sigma_ns**2)
            builder.members[count], cluster.rows[count] = index, hit.row
            cluster.groups[count] = node.group
            count += 1
        index = node.next
    return count


@inline
def _next_cluster(state: State, builder: Builder) -> bool:
    """Move on to the next complete cluster that holds an event."""
    cursor, settings = builder.cursor[0], state.settings[0]
    search = Search(settings.options.ns_per_m, cursor.tolerance_ns, settings.cuts.min_antennas)
    for root in range(cursor.next_hit, cursor.size):
        if builder.released[root].time_ns >= cursor.closed_ns:
            break
        cursor.next_hit, node = root + 1, builder.nodes[root]
        if node.root == root and node.size >= search.min_hits:
            count = cursor.members = _load_cluster(builder, state.antennas, root, state.counters[0])
            cursor.label, up_m = 0, state.antennas[builder.released[root].row].z_m
            ground_m = ground_altitude_m(settings.altitude_m, up_m)
            note_ground(settings.rules, builder.cluster.table, count, ground_m)
            cursor.labels = find_events(
                builder.cluster, count, search, settings.options, settings.rules
            )
            if cursor.labels:
                return True
    return False


@inline
def _hand_over(state: State, builder: Builder) -> tuple[int, int]:
    """Put the current label's hits where a packet's would be. Returns their number and wait."""
    cursor, count, ticks, log_rates, density = builder.cursor[0], 0, 0, 0.0, 0.0
    for i in range(cursor.members):
        if builder.cluster.labels[i] == cursor.label:
            streamed, hit = builder.released[int(builder.members[i])], state.hits[count]
            hit.id = state.antennas[streamed.row].id
            hit.whole_ns, hit.rest_ns = streamed.time_ns, streamed.rest_ns
            hit.sigma_ns = hit.amplitude = math.nan
            ticks = max(ticks, (_tick(cursor.released_ns) - streamed.arrival) & 0xFFFFFFFF)
            log_rates += math.log(streamed.rate_per_ns) if streamed.rate_per_ns else -math.inf
            density += builder.links.antennas_per_m2[streamed.row]
            count += 1
    scratch = state.scratch[0]
    scratch.rate_per_ns, scratch.antennas_per_m2 = math.exp(log_rates / count), density / count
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
