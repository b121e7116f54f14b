"""What the harness sends, and when. The schedule is fixed, and never waits for a reply."""

import itertools
import time
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from wavetag.simulation.events import SimulatedEvent, Simulator
from wavetag.site.layout import Layout
from wavetag.wire.format import Message, pack
from wavetag_kernels.aliases import Integers

_POOL = 2000
_SPACING_NS = 100_000  # at least, between events on the DAQ's clock
_SHOWER_SHARES = {"showers": 1.0, "background": 0.0, "mixed": 0.01, "hard": 0.01}


class Pattern(StrEnum):
    steady = "steady"
    poisson = "poisson"
    burst = "burst"


class Stream(StrEnum):
    showers = "showers"
    background = "background"
    mixed = "mixed"
    hard = "hard"


class Block(NamedTuple):
    """Event i is due `due_ns[i]` after the start, as the packets `packets[i]`."""

    due_ns: Integers
    packets: list[list[bytes]]
    keys: list[int]  # what identifies each event's reply


def schedule_ns(
    pattern: Pattern, rate_hz: float, count: int, burst: int, rng: np.random.Generator
) -> Integers:
    steps = np.arange(count)
    if pattern == Pattern.poisson:
        return np.cumsum(rng.exponential(1e9 / rate_hz, count)).astype(np.int64)
    return ((steps // burst * burst if pattern == Pattern.burst else steps) * 1e9 / rate_hz).astype(
        np.int64
    )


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
        pool = list(itertools.islice(simulator.events(1000.0), size))
        self._events: Iterator[SimulatedEvent] = itertools.cycle(pool)
        self._layout, self._hits = layout, hits
        self._clock_ns = time.time_ns()
        # Far from any DAQ's ids, so that other traffic through a running service is told apart.
        self._ids = itertools.count(self._clock_ns // 1000)

    def block(self, due_ns: Integers, seq: Iterator[int]) -> Block:
        packets, keys, start_ns = [], [], self._clock_ns
        for due in due_ns.tolist():
            event = next(self._events)
            self._clock_ns = max(
                start_ns + due, self._clock_ns + _SPACING_NS * (1 + 9 * self._hits)
            )
            if self._hits:
                keys.append(self._clock_ns // _SPACING_NS)
                messages = self._hit_packets(event, keys[-1])
            else:
                keys.append(next(self._ids))
                messages = [{**event.packet(), "event": keys[-1], "t0_ns": self._clock_ns}]
            packets.append([pack({**message, "seq": next(seq)}) for message in messages])
        return Block(due_ns, packets, keys)

    def _hit_packets(self, event: SimulatedEvent, key: int) -> list[Message]:
        """The event's hits, then word from every antenna that it is past them, as a batch ends."""
        layout = self._layout
        offset_ns = layout.offset_ns[layout.ids.searchsorted(event.antenna)]
        t0_ns = key * _SPACING_NS + _SPACING_NS // 2 - int((event.time_ns - offset_ns).min())
        hits = zip(event.antenna.tolist(), event.time_ns.tolist(), strict=True)
        messages: list[Message] = [{"antenna": a, "t0_ns": t0_ns, "time_ns": [t]} for a, t in hits]
        for antenna, offset in zip(layout.ids.tolist(), layout.offset_ns.tolist(), strict=True):
            passed_ns = t0_ns + 8 * _SPACING_NS + round(offset)
            messages.append({"antenna": antenna, "t0_ns": passed_ns, "time_ns": []})
        messages[-1]["event"] = key  # the service ignores it; the relay's echo is found by it
        return messages


def key_of(reply: Message) -> int | None:
    """An event built from hits has the service's id, and is known by its time."""
    key = reply["first_hit_ns"] // _SPACING_NS if "wait_ns" in reply else reply.get("event")
    return key if isinstance(key, int) else None
