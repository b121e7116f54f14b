"""The updates of the counters, made in compiled code."""

import math
from typing import Any

from numpy.typing import NDArray

from wavetag.metrics.counters import BUCKETS_NS, SCORE_BUCKETS, STRANGERS, Counts
from wavetag.site.cuts import bits_of
from wavetag.trigger.state import A_STATE, Sender, State
from wavetag.wire.decoded import Packet
from wavetag.wire.faults import Key
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import ACCEPT, NO_CLOCK_NS, REJECT
from wavetag_kernels.aliases import Integers
from wavetag_kernels.health.beats import is_beat_over, note_event, note_hit, review, share_shown
from wavetag_kernels.health.state import NO_RUN, Watch
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.plane.fit import Flag
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.records import Records
from wavetag_kernels.selection.footprint import BEHIND_FRONT

_POOR_FIT = bits_of("antennas", "no_direction", "residual", "distance")
_IMPOSSIBLE = bits_of("simultaneous", "geocentric")


@inline
def _add_to(histogram: Integers, bounds: NDArray[Any], value: float) -> None:
    bucket = 0
    for bound in bounds:
        bucket += value > bound
    histogram[bucket] += 1


@inline
def add_to_histogram(histogram: Integers, duration_ns: float) -> None:
    _add_to(histogram, BUCKETS_NS, duration_ns)


@kernel
def count_processing(counters: Counts, duration_ns: int) -> None:
    add_to_histogram(counters.processing, duration_ns)
    counters.processing_sum_ns += duration_ns


@inline
def _follow_sequence(counters: Counts, sender: Sender, packet: Packet, fault: int) -> None:
    seq = packet.number[Key.seq.value]
    # A broken packet's seq may be broken too, so it is believed only if it is a likely one.
    doubtful = fault and sender.seen and not 0 < float(seq) - float(sender.last_seq) < 1000
    if doubtful or not packet.is_read[Key.seq.value]:
        sender.unreadable += fault != 0  # it got an error tag: its gap in seq is not a loss too
        return
    if sender.seen and seq <= sender.last_seq:
        counters.restarts += 1
    elif sender.seen:
        gap = seq - sender.last_seq - 1 if float(seq) - float(sender.last_seq) < 2.0**48 else 2**48
        counters.lost += max(gap - sender.unreadable, 0)
    sender.seen, sender.last_seq, sender.unreadable = 1, seq, 0


@kernel
def count_packet(
    counters: Counts,
    packet: Packet,
    unix_offset_ns: int,
    senders: Records[Sender],
    sender: int,
    fault: int,
    received_ns: int,
) -> None:
    counters.packets += 1
    counters.packet_ns = received_ns
    if sender >= 0:
        _follow_sequence(counters, senders[sender], packet, fault)
    else:
        counters.untracked += 1
    if packet.is_read[Key.sent_ns.value]:
        now_ns, sent_ns = received_ns + unix_offset_ns, packet.number[Key.sent_ns.value]
        if 0 <= sent_ns <= now_ns:
            add_to_histogram(counters.transit, now_ns - sent_ns)
            counters.transit_sum_ns += now_ns - sent_ns
        else:
            counters.skewed += 1


@kernel
def count_stranger(counters: Counts, antenna: int, hits: int) -> None:
    """Hits whose id the layout lacks. Of two ids with one slot, the more frequent stays."""
    slot = antenna % STRANGERS
    counters.unknown_hits += hits
    if counters.stranger_hits[slot] <= 0:
        counters.strangers[slot], counters.stranger_hits[slot] = antenna, 0
    counters.stranger_hits[slot] += hits if counters.strangers[slot] == antenna else -hits


@kernel
def count_hits(state: State, count: int) -> None:
    tallies = state.watch.tallies
    for i in range(count):
        hit = state.hits[i]
        if hit.row < 0:
            count_stranger(state.counters[0], hit.id, 1)
        elif hit.row < len(tallies):
            tallies[hit.row].hits += 1


@inline
def _count_bits(counts: Integers, bits: int) -> None:
    while bits:
        counts[lowest_bit(bits)] += 1
        bits &= bits - 1


@inline
def enter_event(watch: Watch, tag: TagRecord, run: int) -> bool:
    """Returns whether its fit is good enough to judge its antennas by."""
    time_ns = tag.first_hit_ns if abs(tag.first_hit_ns) > NO_CLOCK_NS else 0
    if tag.flags & Flag.odd_date.value or tag.n_antennas == 0:
        time_ns = watch.beat[0].stop_ns
    if is_beat_over(watch, time_ns, run):
        review(watch)
    note_event(watch, time_ns, run)
    is_good = not (tag.reasons | tag.marks) & (_POOR_FIT | _IMPOSSIBLE)
    is_good &= not (tag.status or tag.flags & Flag.other_front.value)
    beat = watch.beat[0]
    beat.good_fits += is_good
    beat.judged += tag.fronts != 0
    beat.fronts += tag.fronts > 0
    return is_good


@inline
def shown_in(tag: TagRecord, squares_ns2: float, sigma_ns: float) -> float:
    rms_ns = math.sqrt(squares_ns2 / tag.n_antennas)
    return share_shown(
        tag.n_antennas, rms_ns, tag.curvature_per_km, tag.length_m, tag.width_m, sigma_ns
    )


@inline
def _show_to_watch(state: State, size: int) -> None:
    """In good fits, a slightly wrong clock shows as a residual, and a very wrong one as
    outliers."""
    tag, tallies = state.tag[0], state.watch.tallies
    if not enter_event(state.watch, tag, tag.run if tag.has_run else NO_RUN):
        return
    squares_ns2 = 0.0
    for i in range(size):
        used = not math.isinf(state.table[i, VARIANCE])
        squares_ns2 += state.residuals_ns[i, BEHIND_FRONT] ** 2 if used else 0.0
    shown = shown_in(tag, squares_ns2, state.hits[0].sigma_ns)
    for i in range(size):
        if 0 <= state.hits[i].row < len(tallies):
            is_left_out = math.isinf(state.table[i, VARIANCE])
            residual_ns = state.residuals_ns[i, BEHIND_FRONT]
            note_hit(tallies[state.hits[i].row], is_left_out, residual_ns, shown)


@part(state=A_STATE)
def count_event(state: State, size: int, rows: int) -> None:
    """The event has `rows` hits on `size` antennas."""
    counters, tag = state.counters[0], state.tag[0]
    counters.tags[ACCEPT if tag.accept else REJECT] += 1
    _count_bits(counters.cuts.failed, tag.reasons)
    _count_bits(counters.cuts.failed_first, tag.reasons & -tag.reasons)
    _count_bits(counters.cuts.marked, tag.marks)
    _count_bits(counters.cuts.marked_passing, 0 if tag.reasons else tag.marks)
    _count_bits(counters.flags, tag.flags)
    if not math.isnan(tag.score):
        _add_to(counters.scores, SCORE_BUCKETS, tag.score)
    counters.rescued += tag.dropped_count > 0
    counters.event_hits += rows
    counters.dropped_hits += rows - size + tag.dropped_count
    failed = tag.reasons | tag.marks
    no_times = tag.flags & Flag.bad_time.value != 0 and size < 3
    acausal = tag.flags & Flag.acausal.value != 0
    counters.impossible += no_times or acausal or failed & _IMPOSSIBLE != 0
    if tag.rounding_ns > 0.0:
        counters.rounding_ns = tag.rounding_ns
    if len(state.watch.stations):
        _show_to_watch(state, size)
