"""From blocks and packets to stretches: each event gets its place in order, and a fingerprint."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wavetag.errors import WARNING, Notes, counted
from wavetag.events.blocks import NO_ID, Block, HitRows, named_rows
from wavetag.files.recording import Received
from wavetag.frames.tabular import objects
from wavetag.season.store import Stream
from wavetag.season.stretch import Label, Stretch, scrambled
from wavetag.trigger.decoding import Decoded, Decoder
from wavetag.wire.format import NO_CLOCK_NS, Message
from wavetag_kernels.aliases import Integers

_PIECE_EVENTS = 4096
_TELLING_HITS = 3  # fewer times than this could be the same in two events
Found = Iterator[tuple[Stream, Stretch]]


def _summed(block: Block, values: np.ndarray) -> Integers:
    """Over each event's hits, scrambled first, and so in any order."""
    sums: Integers = np.diff(np.r_[0, scrambled(values).cumsum()][block.offsets])
    return sums


def _fingerprints(block: Block, order: Integers, on_clock: bool) -> Integers:
    """On a clock, an event is known by its times. Without one, all else must agree too."""
    hits = block.hits
    prints = _summed(block, hits.whole_ns + np.rint(np.nan_to_num(hits.rest_ns)).astype(np.int64))
    if on_clock:
        prints += (block.sizes < _TELLING_HITS) * scrambled(order + scrambled(block.event))
        return prints
    prints += scrambled(block.event + scrambled(np.asarray(block.run)))
    for column in (
        hits.antenna,
        hits.amplitude,
        *(() if hits.position_m is None else hits.position_m.T),
    ):
        if column is not None:
            prints += scrambled(
                _summed(block, np.nan_to_num(column).astype(np.float32).astype(float))
            )
    return prints


def labelled(
    block: Block, stream: Stream, remarks: Sequence[Message | None] = (), **labels: Any
) -> Found:
    """Events without a place on a clock make a stream of their own, in order of id."""
    hits = block.hits
    if hits.antenna is None:
        hits = replace(hits, antenna=np.arange(len(hits)) - block.offsets[block.owners])
    times_ns = block.middle_ns() if block.trigger_ns is None else block.trigger_ns
    block = Block(
        block.event,
        block.offsets,
        hits,
        block.event * 0 + NO_ID if block.run is None else block.run,
    )
    whole = Stretch(
        np.asarray(Label.array(len(block))), block, objects(remarks or [None] * len(block))
    )
    for name, value in {"has_positions": hits.position_m is not None, **labels}.items():
        whole.labels[name] = value
    on_clock = (np.abs(times_ns) > NO_CLOCK_NS) & stream.on_clock
    whole.labels["order"] = np.where(on_clock, times_ns, block.event)
    clockless = stream._replace(kind="clockless") if stream.on_clock else stream
    for own, rows in ((stream, np.flatnonzero(on_clock)), (clockless, np.flatnonzero(~on_clock))):
        rows = rows[np.argsort(whole.labels["order"][rows], kind="stable")]
        for start in range(0, len(rows), _PIECE_EVENTS):
            piece = whole.take(rows[start : start + _PIECE_EVENTS])
            piece.labels["fingerprint"] = _fingerprints(
                piece.block, piece.labels["order"], own.on_clock
            )
            yield own, piece


def _no_hits(events: Integers) -> Block:
    return replace(Block.join([]), event=events, offsets=np.zeros(len(events) + 1, np.int64))


def _decoded(decoded: Decoded, packets: list[Sequence[bytes]], names: Sequence[str]) -> Found:
    """`packets` are given if they are single antennas'. Those are kept whole, for the builder."""
    heads, hits, arms, extras = decoded
    offsets = np.r_[0, heads["end"]]
    if packets:  # each is put where its last hit is, as if it had been sent at once
        order = np.where(
            np.diff(offsets) > 0, np.r_[0, hits["whole_ns"]][offsets[1:]], heads["t0_ns"]
        )
        labels = np.asarray(Label.array(len(heads)))
        labels["order"] = order
        labels["fingerprint"] = [
            zlib.crc32(frames[-1]) << 20 | len(frames[-1]) for frames in packets
        ]
        block = replace(_no_hits(0 * order), run=0 * order)
        yield Stream("hits"), Stretch(labels, block, objects([{"packet": p} for p in packets]))
        return
    position_m = np.column_stack([hits[axis] for axis in ("x_m", "y_m", "z_m")])
    position_m[~np.repeat(heads["has_positions"], np.diff(offsets))] = np.nan
    rows = HitRows(
        *(np.arange(len(hits)), np.repeat(heads["event"], np.diff(offsets))),
        *(hits["whole_ns"], hits["rest_ns"], hits["id"]),
        position_m=position_m if heads["has_positions"].any() else None,
        sigma_ns=hits["sigma_ns"],
        amplitude=hits["amplitude"],
        arm_amplitudes=arms if np.isfinite(arms).any() else None,
        own=named_rows({name: extras[:, i] for i, name in enumerate(names)}),
    )
    remarks = [
        {"event_name": str(event + 2**64)} if is_huge else None
        for event, is_huge in heads[["event", "event_is_huge"]].tolist()
    ]
    block = Block(heads["event"], offsets, rows, heads["run"])
    labels_of = {name: heads[name] for name in ("has_positions", "is_forced")}
    yield from labelled(block, Stream("events"), remarks, **labels_of)


def _unreadable(errors: list[tuple[Message, Received]]) -> Found:
    ids = np.array([(error["event"] or 0) % 2**64 for error, _ in errors], np.uint64).view(np.int64)
    labels = np.asarray(Label.array(len(errors)))
    labels["order"] = ids
    labels["fingerprint"] = [zlib.crc32(b"".join(m.frames)) ^ m.time_ns for _, m in errors]
    block = replace(_no_hits(ids), run=0 * ids + NO_ID)
    yield Stream("clockless"), Stretch(labels, block, objects([error for error, _ in errors]))


def recorded(
    messages: Iterable[Received], holds_hits: bool, extras: Sequence[str], note: Notes
) -> Found:
    decoder = Decoder(holds_hits, extras)
    packets = list[Sequence[bytes]]()
    errors = list[tuple[Message, Received]]()
    for message in messages:
        if error := decoder.add(message.frames):
            errors.append((error, message))
        elif holds_hits:
            packets.append(message.frames)
        if decoder.is_full:
            yield from _decoded(decoder.take(), packets, extras)
            packets = []
        if len(errors) == _PIECE_EVENTS:
            yield from _unreadable(errors)
            errors = []
    yield from _decoded(decoder.take(), packets, extras)
    yield from _unreadable(errors) if errors else ()
    if decoder.lost:
        note(f"{WARNING}by their seq, a recording lacks {counted(decoder.lost, 'packet')}")
