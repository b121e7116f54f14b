"""What `simulate` and `replay` send: packets, each with its time."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import numpy as np

from wavetag.errors import InputError
from wavetag.files.source import Recording
from wavetag.files.tables import Table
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
    writer.writerow(("event", "antenna", "t0_ns", "time_ns", "north_m", "west_m", "up_m"))
    for event in events:
        rows = layout.ids.searchsorted(event.antenna)
        time_ns, position_m = event.time_ns - layout.offset_ns[rows], layout.position_m[rows]
        for hit in zip(event.antenna.tolist(), time_ns.tolist(), position_m.tolist(), strict=True):
            writer.writerow((event.event, hit[0], event.t0_ns, hit[1], *hit[2]))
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


def recorded(recording: Recording, rate_hz: float | None) -> Iterator[tuple[int, Sequence[bytes]]]:
    """At the recorded pace, unless a rate is given."""
    for index, message in enumerate(recording.messages):
        yield message.time_ns if rate_hz is None else _due_ns(index, rate_hz), message.frames


def _due_ns(index: int, rate_hz: float) -> int:
    return round(index * 1e9 / rate_hz) if rate_hz else 0


def tabled(table: Table, rate_hz: float, ids_only: bool, sigma_ns: float) -> Iterator[Timed]:
    for index, event in enumerate(table):
        if ids_only:
            _require_ids(event.antenna)
            event.position_m = None
        packet = (event if ids_only else event.placed(table.layout, sigma_ns)).packet()
        yield _due_ns(index, rate_hz), packet


def _require_ids(antenna: list[int] | None) -> Integers:
    if antenna is None:
        raise InputError("this table has row counters and no antenna ids, which this mode needs")
    return np.array(antenna, np.int64)


def tabled_hits(table: Table, rate_hz: float, noise_hz: float, seed: int) -> Iterator[Timed]:
    """Events keep their own clock if they have one, and are otherwise spaced at `rate_hz`."""
    events = []
    for index, event in enumerate(table):
        usable = np.isfinite(event.time_ns)
        time_ns = event.t0_ns + np.rint(np.array(event.time_ns)[usable]).astype(np.int64)
        if len(time_ns):
            events.append((index, _require_ids(event.antenna)[usable], time_ns))
    if all(abs(time_ns.min()) <= NO_CLOCK_NS for _, _, time_ns in events):
        step_ns = _due_ns(1, rate_hz or 1000.0)
        events = [(i, ids, EPOCH_NS + (i + 1) * step_ns + time_ns) for i, ids, time_ns in events]
    pairs = sorted(((ids, time_ns) for _, ids, time_ns in events), key=lambda e: e[1].min())
    if not pairs:
        return iter(())
    ids = table.layout.ids if table.layout else np.unique(np.concatenate([a for a, _ in pairs]))
    packets = hit_packets(pairs, ids, int(pairs[0][1].min()) - 10**6, noise_hz, seed)
    return packets if rate_hz else zip(itertools.repeat(0), (packet for _, packet in packets))
