"""Packets decoded into arrays and not tagged, for those who must put them in order first."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.metrics.counters import Counts
from wavetag.trigger.accounting import count_packet
from wavetag.trigger.state import MAX_TOPICS, Sender
from wavetag.wire.decoded import Hit, Packet, ask_for
from wavetag.wire.faults import Key, event_of, explain, too_many_frames
from wavetag.wire.format import MAX_HITS, Message
from wavetag.wire.hit_packet import open_hits
from wavetag.wire.packet import decode_event, read_times
from wavetag_kernels.aliases import Floats
from wavetag_kernels.health.state import NO_RUN
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.foreign import address_of, bytes_at
from wavetag_kernels.records import Record, Records

_MOST_PACKETS, _MOST_HITS = 4096, 80_000


class Head(Record):
    """What a packet says beside its hits."""

    event: int
    event_is_huge: bool
    has_positions: bool
    is_forced: bool
    run: int
    t0_ns: int
    end: int  # of its hits


class Decoded(NamedTuple):
    heads: NDArray[Any]
    hits: NDArray[Any]
    arms: Floats  # NaN for the hits of packets that have none
    extras: Floats  # likewise


def _decode(
    payload: bytes,
    holds_hits: bool,
    sender: int,
    senders: Records[Sender],
    counters: Records[Counts],
    packets: Records[Packet],
    heads: Records[Head],
    row: int,
    hits: Records[Hit],
    arms: Floats,
    extras: Floats,
) -> int:
    """Append the packet to those before `row`. Returns a Fault."""
    data, packet, head = bytes_at(address_of(payload), len(payload)), packets[0], heads[row]
    start = heads[row - 1].end if row else 0
    room = hits[start:]
    if holds_hits:
        fault = open_hits(data, packet) or read_times(data, packet, room)
    else:
        fault = decode_event(data, packet, room)
    count_packet(counters[0], packet, 0, senders, sender, fault, 0)
    head.event, head.event_is_huge = packet.number[Key.event.value], packet.event_is_huge
    head.has_positions, head.end = packet.at[Key.position_m.value] != 0, start + packet.count
    head.t0_ns = packet.number[Key.t0_ns.value]
    head.run = packet.number[Key.run.value] if packet.is_read[Key.run.value] else NO_RUN
    head.is_forced = packet.number[Key.keep.value] == 1
    for i in range(0 if fault else packet.count):
        for arm in range(3):
            arms[start + i, arm] = packet.arms[i, arm] if packet.has_arms else np.nan
        for extra in range(packet.extra_count):
            extras[start + i, extra] = packet.extras[i, extra] if packet.has_extras else np.nan
    return fault


class Decoder:
    """Reads packets exactly as the service does. Call `take` whenever it `is_full`."""

    def __init__(self, holds_hits: bool, extras: Sequence[str]) -> None:
        self._holds_hits, self._packets, self._count = holds_hits, Packet.array(), 0
        self._heads, rows = Head.array(_MOST_PACKETS), _MOST_HITS + MAX_HITS
        self._room: tuple[Any, ...] = (
            Hit.array(rows),
            np.zeros((rows, 3)),
            np.zeros((rows, len(extras) or 1)),
        )
        self._ends = self._heads["end"]
        ask_for(self._packets[0], extras)
        self._topics, self._counts = dict[bytes, int](), (Sender.array(MAX_TOPICS), Counts.array())
        self._decode = entry(
            _decode, b"", False, 0, *self._counts, self._packets, self._heads, 0, *self._room
        )

    @property
    def lost(self) -> int:
        """How many packets their numbers show to be missing."""
        return int(self._counts[1][0].lost)

    @property
    def is_full(self) -> bool:
        return self._count == _MOST_PACKETS or bool(
            self._count and self._ends[self._count - 1] > _MOST_HITS
        )

    def add(self, frames: Sequence[bytes]) -> Message | None:
        """For a packet that cannot be read, returns the `event` and the `error` of its tag."""
        if len(frames) > 2:
            return {"event": None, "error": too_many_frames(len(frames))}
        payload, packets = frames[-1], self._packets
        topic, topics = frames[0] if len(frames) == 2 else b"", self._topics
        sender = topics.setdefault(topic, len(topics)) if len(topics) < MAX_TOPICS else -1
        fault = self._decode(
            payload,
            self._holds_hits,
            sender,
            *self._counts,
            packets,
            self._heads,
            self._count,
            *self._room,
        )
        if fault:
            return {
                "event": event_of(packets[0]),
                "error": explain(fault, packets[0], len(payload)),
            }
        self._count += 1
        return None

    def take(self) -> Decoded:
        heads, self._count = np.array(self._heads[: self._count]), 0
        end = int(heads["end"].max(initial=0))
        return Decoded(heads, *(np.array(room[:end]) for room in self._room))
