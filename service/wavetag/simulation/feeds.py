"""What `simulate` and `replay` send: packets, each with its time."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TextIO

import numpy as np

from wavetag.errors import InputError
from wavetag.events.blocks import Block
from wavetag.files.recording import Received
from wavetag.simulation.events import EPOCH_NS, SimulatedEvent
from wavetag.simulation.hits import Timed, hit_packets
from wavetag.site.layout import Layout
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Integers

TRUTH_COLUMNS = ("event", "zenith_deg", "azimuth_deg", "kind", "first_hit_ns")


def with_truth(events: Iterable[SimulatedEvent], truth: TextIO) -> Iterator[SimulatedEvent]:
    writer = csv.writer(truth)
    writer.writerow(TRUTH_COLUMNS)
    for event in events:
        writer.writerow((event.event, event.zenith_deg, event.azimuth_deg, event.kind, event.t0_ns))
        yield event


def write_table(events: Iterable[SimulatedEvent], layout: Layout, out: TextIO) -> int:
    """As CSV that needs no layout. Returns the number of events."""
    writer, count = csv.writer(out), 0
    writer.writerow(
        ("event", "antenna", "t0_ns", "time_ns", "north_m", "west_m", "up_m", "amplitude")
    )
    places = [list(map(repr, place_m)) for place_m in layout.position_m.tolist()]
    for event in events:
        rows = layout.ids.searchsorted(event.antenna)
        time_ns = event.time_ns - layout.offset_ns[rows]
        levels = event.amplitude / layout.gain[rows] if event.amplitude is not None else None
        cells = [""] * len(rows) if levels is None else levels.tolist()
        columns = event.antenna.tolist(), time_ns.tolist(), rows.tolist(), cells
        for antenna, at_ns, row, level in zip(*columns, strict=True):
            writer.writerow((event.event, antenna, event.t0_ns, at_ns, *places[row], level))
        count += 1
    return count


def simulated(
    events: Iterable[SimulatedEvent],
    start_ns: int,
    hit_ids: Integers | None,
    noise_hz: float,
    seed: int,
) -> Iterator[Timed]:
    """Event packets, or with `hit_ids`, those antennas' hit packets."""
    if hit_ids is None:
        return ((event.t0_ns - start_ns, event.packet()) for event in events)
    pairs = ((event.antenna, event.t0_ns + event.time_ns) for event in events)
    return hit_packets(pairs, hit_ids, start_ns, noise_hz, seed)


def recorded(
    messages: Iterable[Received], rate_hz: float | None
) -> Iterator[tuple[int, Sequence[bytes]]]:
    """At the recorded pace, unless a rate is given."""
    for index, message in enumerate(messages):
        yield message.time_ns if rate_hz is None else _due_ns(index, rate_hz), message.frames


def _due_ns(index: int, rate_hz: float) -> int:
    return round(index * 1e9 / rate_hz) if rate_hz else 0


def tabled(
    blocks: Iterable[Block], layout: Layout | None, rate_hz: float, ids_only: bool
) -> Iterator[Timed]:
    def prepared(block: Block) -> Block:
        if ids_only:
            _require_ids(block)
            return replace(block, hits=replace(block.hits, position_m=None))
        if (block := block.placed(layout)).hits.position_m is None:
            raise InputError("this table holds no positions; give --layout, or --ids-only")
        return block

    packets = (packet for block in blocks for packet in prepared(block).packets())
    return ((_due_ns(index, rate_hz), packet) for index, packet in enumerate(packets))


def _require_ids(block: Block) -> Integers:
    if block.hits.antenna is None:
        raise InputError("this table has row counters and no antenna ids, which this mode needs")
    return block.hits.antenna


def tabled_hits(
    blocks: Iterable[Block], layout: Layout | None, rate_hz: float, noise_hz: float, seed: int
) -> Iterator[Timed]:
    """Events keep their own clock if they have one, and are otherwise spaced at `rate_hz`."""
    block = Block.join(list(blocks))
    block = block.keeping(np.isfinite(block.hits.rest_ns))
    antenna, whole_ns = _require_ids(block), block.hits.whole_ns + (block.hits.rest_ns >= 0.5)
    bounds = enumerate(itertools.pairwise(block.offsets))
    events = [(index, antenna[a:b], whole_ns[a:b]) for index, (a, b) in bounds if a < b]
    if all(abs(time_ns.min()) <= NO_CLOCK_NS for _, _, time_ns in events):
        step_ns = _due_ns(1, rate_hz or 1000.0)
        events = [(i, ids, EPOCH_NS + (i + 1) * step_ns + time_ns) for i, ids, time_ns in events]
    pairs = sorted(((ids, time_ns) for _, ids, time_ns in events), key=lambda e: e[1].min())
    if not pairs:
        return iter(())
    ids = layout.ids if layout else np.unique(antenna)
    packets = hit_packets(pairs, ids, int(pairs[0][1].min()) - 10**6, noise_hz, seed)
    return packets if rate_hz else zip(itertools.repeat(0), (packet for _, packet in packets))
