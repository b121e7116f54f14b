"""What the harness sends, and when. The schedule is fixed, and never waits for a reply."""

import itertools
import math
import struct
import time
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple, Protocol

import msgpack
import numpy as np

from wavetag.bench.ledger import UNKNOWN
from wavetag.errors import InputError
from wavetag.readers.opening import open_source
from wavetag.readers.source import Reading
from wavetag.simulation.events import SHOWER, SimulatedEvent, Simulator
from wavetag.site.layout import Layout
from wavetag.wire.format import Message, pack, unpack

_POOL = 2000
_SPACING_NS = 100_000  # at least, between events on the DAQ's clock
_SHOWER_SHARES = {"showers": 1.0, "background": 0.0, "mixed": 0.01, "hard": 0.01}
# The last three pairs of a packet, which are new each time.
_STAMP = struct.Struct(">7sq7sq5sq")
_EVENT, _T0, _SEQ = (msgpack.packb(key) + b"\xd3" for key in ("event", "t0_ns", "seq"))


class Pattern(StrEnum):
    steady = "steady"
    poisson = "poisson"
    burst = "burst"


class Stream(StrEnum):
    showers = "showers"
    background = "background"
    mixed = "mixed"
    hard = "hard"


class Schedule(NamedTuple):
    rate_hz: float
    events: int
    pattern: Pattern = Pattern.steady
    burst: int = 1
    seed: int = 1

    @property
    def at_once(self) -> int:
        """So many events are due at the same time."""
        if math.isinf(self.rate_hz):
            return self.events
        return self.burst if self.pattern == Pattern.burst else 1

    @property
    def period_ns(self) -> float:
        return 1e9 / self.rate_hz * self.at_once

    def times_ns(self) -> Iterator[int]:
        if self.pattern == Pattern.poisson:
            draw = np.random.default_rng(self.seed).exponential
            gaps_ns = (draw(self.period_ns) for _ in range(self.events))
            return map(int, itertools.accumulate(gaps_ns))
        size, period_ns = self.at_once, self.period_ns
        return (int(number // size * period_ns) for number in range(self.events))


class Due(NamedTuple):
    due_ns: int  # after the start
    key: int  # what identifies its reply
    is_shower: int
    packets: list[bytes]


class Load(Protocol):
    seq: int  # of the next packet

    def events(self, times_ns: Iterable[int] | None) -> Iterator[Due]: ...


def _unstamped(message: Message) -> bytes:
    stamp = dict.fromkeys(("event", "t0_ns", "seq"), -(2**63))
    return pack({key: message[key] for key in message if key not in stamp} | stamp)[: -_STAMP.size]


class Workload:
    """Simulated events with fresh ids and a running clock, so that the veto does its real work.

    After `size` events, or some default, they come round again.
    """

    def __init__(
        self, layout: Layout, stream: Stream, antennas: int, hits: bool, seed: int, size: int = 0
    ) -> None:
        simulator = Simulator(
            layout, seed, _SHOWER_SHARES[stream], antennas=antennas, hard=stream == Stream.hard
        )
        size = size or max(min(_POOL, 100_000 // antennas), 10)
        self._hits, self._clock_ns, self._count, self.seq = hits, time.time_ns(), 0, 0
        # Far from any DAQ's ids, so that other traffic through a running service is told apart.
        self._first_id = self._clock_ns // 1000
        # With hits, every antenna then sends word that it is past them, as a batch ends.
        self._passed = [
            (_unstamped({"antenna": antenna, "time_ns": []}), 8 * _SPACING_NS + round(offset_ns))
            for antenna, offset_ns in zip(layout.ids.tolist(), layout.offset_ns, strict=True)
            if hits
        ]
        self._pool = [
            (event.kind == SHOWER, self._packets_of(event, layout))
            for event in itertools.islice(simulator.events(1000.0), size)
        ]

    def _packets_of(self, event: SimulatedEvent, layout: Layout) -> list[tuple[bytes, int]]:
        """Each with what to add to its `t0_ns`."""
        if not self._hits:
            return [(_unstamped(event.packet()), 0)]
        first_ns = (event.time_ns - layout.offset_ns[layout.rows_of(event.antenna)]).min()
        hits = zip(event.antenna.tolist(), event.time_ns.tolist(), strict=True)
        return [(_unstamped({"antenna": a, "time_ns": [t]}), -int(first_ns)) for a, t in hits]

    def events(self, times_ns: Iterable[int] | None) -> Iterator[Due]:
        start_ns, spacing_ns = self._clock_ns, _SPACING_NS * (1 + 9 * self._hits)
        for due_ns in times_ns or ():
            is_shower, parts = self._pool[self._count % len(self._pool)]
            t0_ns = self._clock_ns = max(start_ns + due_ns, self._clock_ns + spacing_ns)
            key, self._count, packets = self._first_id + self._count, self._count + 1, []
            if self._hits:
                key, parts = t0_ns // _SPACING_NS, parts + self._passed
                t0_ns = key * _SPACING_NS + _SPACING_NS // 2
            for number, (body, step_ns) in enumerate(parts, 1):
                event = key if number == len(parts) else 0  # a relay's last echo is its reply
                stamp = _STAMP.pack(_EVENT, event, _T0, t0_ns + step_ns, _SEQ, self.seq)
                packets.append(body + stamp)
                self.seq += 1
            yield Due(due_ns, key, is_shower, packets)


class Replay:
    """A recording's event packets, with fresh ids. Each run begins at its start."""

    def __init__(self, path: Path, longest_s: float) -> None:
        self._path, self._longest_ns = path, 1e9 * longest_s
        self._next_id, self.seq = time.time_ns() // 1000, 0
        if not next(self.events(None), None):
            raise InputError(f"{path} has no event packet")

    def events(self, times_ns: Iterable[int] | None) -> Iterator[Due]:
        """Without times, at the pace of the recording."""
        with open_source([self._path], Reading(), lambda _: None) as source:
            if source.messages is None or source.holds_hits:
                raise InputError(
                    f"--replay needs a recording of event packets; {self._path} is none"
                )
            packets = ((at, p) for at, frames in source.messages if (p := unpack(frames[-1])))
            first_ns, due_ns = None, 0
            for (at_ns, packet), given_ns in zip(
                packets, itertools.repeat(None) if times_ns is None else times_ns, strict=False
            ):
                first_ns = at_ns if first_ns is None else first_ns
                due_ns = max(at_ns - first_ns, due_ns) if given_ns is None else given_ns
                if due_ns > self._longest_ns:
                    return
                packet.pop("sent_ns", None)
                packet |= {"event": self._next_id, "seq": self.seq}
                self._next_id, self.seq = self._next_id + 1, self.seq + 1
                yield Due(due_ns, packet["event"], UNKNOWN, [pack(packet)])


def key_of(reply: Message) -> int:
    """An event built from hits has the service's id, and is known by its time."""
    key = reply["first_hit_ns"] // _SPACING_NS if "wait_ns" in reply else reply.get("event")
    return key if isinstance(key, int) else 0
