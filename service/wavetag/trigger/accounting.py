"""The updates of the counters, made in compiled code."""

import math

from wavetag.metrics.counters import BUCKETS_NS, MAX_NAMES, AntennaCounts, Counts
from wavetag.trigger.state import Sender
from wavetag.wire.decoded import Hit, Packet
from wavetag.wire.faults import Key
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import tangent_frame
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import WIDTH, lane
from wavetag_kernels.native.sweeps import sweep
from wavetag_kernels.plane.fit import PlaneFit, propagation
from wavetag_kernels.plane.moments import weigh
from wavetag_kernels.plane.residuals import behind_front_ns, residuals
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.records import Records


@inline
def add_to_histogram(histogram: Integers, duration_ns: float) -> None:
    bucket = 0
    for bound_ns in BUCKETS_NS:
        bucket += duration_ns > bound_ns
    histogram[bucket] += 1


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
def count_decision(counters: Counts, decision: int, reasons: int, flags: int) -> None:
    counters.tags[decision] += 1
    first = reasons & -reasons
    for bit in range(MAX_NAMES):
        counters.reasons[bit] += (reasons >> bit) & 1
        counters.first_reasons[bit] += (first >> bit) & 1
        counters.flags[bit] += (flags >> bit) & 1


@kernel
def count_hits(antenna_counters: Records[AntennaCounts], hits: Records[Hit], count: int) -> None:
    for i in range(count):
        if 0 <= hits[i].row < len(antenna_counters):
            antenna_counters[hits[i].row].hits += 1


@kernel
def count_residuals(
    antenna_counters: Records[AntennaCounts],
    hits: Records[Hit],
    table: Floats,
    n: int,
    fit: PlaneFit,
    ns_per_m: float,
) -> None:
    """In good fits, a slightly wrong clock shows as a residual, a very wrong one as outliers.

    From the plane, a fixed source's curvature would pass for an offset in each antenna it lights.
    """
    centre, frame = weigh(table, n, 0.0), tangent_frame(propagation(fit))
    front = residuals(table, n, centre, frame, ns_per_m)
    for start in sweep(table, n):
        behind_ns = behind_front_ns(table, (start, n), centre, frame, front, ns_per_m)
        for i in range(start, min(start + WIDTH, n)):
            if 0 <= hits[i].row < len(antenna_counters):
                antenna = antenna_counters[hits[i].row]
                if math.isinf(table[i, VARIANCE]):
                    antenna.outliers += 1
                elif not math.isnan(front.bend):
                    antenna.residuals += 1
                    antenna.residual_sum_ns += lane(behind_ns, i - start)
