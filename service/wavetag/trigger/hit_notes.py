"""What hit packets say beside their times, kept until their hits have become an event.

It lies apart from the builder's own buffers, so a stream without it is no slower.
"""

import math

import numpy as np

from wavetag.wire.decoded import Packet
from wavetag.wire.faults import Key
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.coincidence.ordering import Arrived
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.records import Record, Records


class NotedHit(Record):
    time_ns: int
    row: int
    earlier: int  # the number of the hit before it with the same hash, or 0


class NoteState(Record):
    hits: int  # so far. They are numbered from 1
    runs: int  # how many have begun
    run: int
    run_before: int
    since_ns: int  # the first hit of `run`


class HitNotes(Bundle):
    state: Records[NoteState]
    ring: Records[NotedHit]
    extras: Floats  # a row for each place in the ring
    latest: Integers  # for each hash, the number of its latest hit


def new_notes(size: int, extras: int) -> HitNotes:
    """`size` is a power of two."""
    size = size if extras else 1
    rows = NotedHit.array(size), np.zeros((size, extras or 1)), np.zeros(size, np.int64)
    return HitNotes(NoteState.array(), *rows)


@inline
def _hash(notes: HitNotes, row: int, time_ns: int) -> int:
    mixed = np.uint64(time_ns + (row << 20)) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(mixed >> np.uint64(32))) & (len(notes.latest) - 1)


@kernel
def note_packet(notes: HitNotes, packet: Packet, row: int, hits: Records[Arrived]) -> None:
    """`hits` are in the order of `packet.extras`."""
    state = notes.state[0]
    run = packet.number[Key.run.value]
    if packet.is_read[Key.run.value] and len(hits):
        is_late = state.runs > 1 and run == state.run_before and hits[0].time_ns < state.since_ns
        if not (state.runs and (run == state.run or is_late)):
            state.runs += 1
            state.run_before = state.run
            state.run = run
            state.since_ns = hits[0].time_ns
        for i in range(len(hits) if run == state.run else 0):
            state.since_ns = min(state.since_ns, hits[i].time_ns)
    for i in range(len(hits) if packet.has_extras else 0):
        state.hits += 1
        place = state.hits & (len(notes.ring) - 1)
        slot = _hash(notes, row, hits[i].time_ns)
        noted = notes.ring[place]
        noted.time_ns = hits[i].time_ns
        noted.row = row
        noted.earlier = notes.latest[slot]
        notes.latest[slot] = state.hits
        for extra in range(packet.extra_count):
            notes.extras[place, extra] = packet.extras[i, extra]


@kernel
def recall_extras(notes: HitNotes, row: int, time_ns: int, packet: Packet, index: int) -> None:
    for extra in range(packet.extra_count):
        packet.extras[index, extra] = math.nan
    number = notes.latest[_hash(notes, row, time_ns)]
    while number > max(notes.state[0].hits - len(notes.ring), 0):
        place = number & (len(notes.ring) - 1)
        if notes.ring[place].time_ns == time_ns and notes.ring[place].row == row:
            for extra in range(packet.extra_count):
                packet.extras[index, extra] = notes.extras[place, extra]
            return
        number = notes.ring[place].earlier


@inline
def recall_run(notes: HitNotes, time_ns: int, packet: Packet) -> None:
    state = notes.state[0]
    is_earlier = state.runs > 1 and time_ns < state.since_ns
    packet.number[Key.run.value] = state.run_before if is_earlier else state.run
    packet.is_read[Key.run.value] = state.runs > 0
    packet.number[Key.keep.value] = 0
