"""The updates of the counters, made in compiled code."""

import math
from typing import Any

from numpy.typing import NDArray

from wavetag.metrics.antenna_health import FITTING_FRONT_NS
from wavetag.metrics.counters import BUCKETS_NS, SCORE_BUCKETS, AntennaCounts, Counts
from wavetag.site.cuts import bits_of
from wavetag.trigger.state import A_STATE, Sender, State
from wavetag.wire.decoded import Hit, Packet
from wavetag.wire.faults import Key
from wavetag.wire.format import ACCEPT, REJECT
from wavetag_kernels.aliases import Integers
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.plane.fit import Flag
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.records import Records
from wavetag_kernels.selection.footprint import BEHIND_FRONT

POOR_FIT = bits_of("antennas", "no_direction", "residual", "distance")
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
def count_hits(antenna_counters: Records[AntennaCounts], hits: Records[Hit], count: int) -> None:
    for i in range(count):
        if 0 <= hits[i].row < len(antenna_counters):
            antenna_counters[hits[i].row].hits += 1


@inline
def _count_bits(counts: Integers, bits: int) -> None:
    while bits:
        counts[lowest_bit(bits)] += 1
        bits &= bits - 1


@inline
def _count_residuals(state: State, size: int) -> None:
    """In good fits, a slightly wrong clock shows as a residual, a very wrong one as outliers.

    From the plane, a fixed source's curvature would pass for an offset in each antenna it lights.
    So would the misfit of the curved front itself, which is a parabola, for a very near source.
    """
    squares_ns2 = 0.0
    for i in range(size):
        used = not math.isinf(state.table[i, VARIANCE])
        squares_ns2 += state.residuals_ns[i, BEHIND_FRONT] ** 2 if used else 0.0
    front_fits = squares_ns2 <= size * FITTING_FRONT_NS**2
    for i in range(size):
        if 0 <= state.hits[i].row < len(state.antenna_counters):
            antenna = state.antenna_counters[state.hits[i].row]
            if math.isinf(state.table[i, VARIANCE]):
                antenna.outliers += 1
                antenna.outlier_ns = state.residuals_ns[i, BEHIND_FRONT]
            elif front_fits:
                antenna.residuals += 1
                antenna.residual_sum_ns += state.residuals_ns[i, BEHIND_FRONT]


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
    if not failed & (POOR_FIT | _IMPOSSIBLE):
        _count_residuals(state, size)
