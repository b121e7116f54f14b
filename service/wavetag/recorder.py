"""Saving a live packet stream."""

import os
import time
from pathlib import Path

import zmq

from wavetag.errors import Notes
from wavetag.files import recording
from wavetag.net.inlet import Inlet
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import until_interrupted
from wavetag.site.settings import Input
from wavetag.wire.format import unpack

_IDLE_MS = 20
_FLUSH_NS = 100_000_000
_MAX_TOPICS = 65_536


def record_stream(
    link: Link, topic: str, path: Path, count: int | None, duration_s: float | None, note: Notes
) -> tuple[int, int]:
    """Returns how many packets were saved, and how many their `seq` shows to be missing."""
    start_ns = last_ns = flushed_ns = time.monotonic_ns()
    unix_offset_ns = time.time_ns() - start_ns  # fixed: a step of the clock must not reorder them
    saved, lost, last_seq = 0, 0, dict[bytes, int]()
    with Sockets() as sockets, until_interrupted() as interrupted:
        inlet = Inlet(sockets, link, Input(topic=topic), _IDLE_MS)
        with recording.create(path) as stream:
            note(f"recording {link.endpoint} in {path}")
            while saved != count and not interrupted():
                try:
                    frames = inlet.socket.recv_multipart()
                except zmq.Again:
                    frames = []
                now_ns = time.monotonic_ns()
                if frames:
                    recording.append(stream, recording.Received(now_ns + unix_offset_ns, frames))
                    saved, last_ns = saved + 1, now_ns
                    lost += _gap(frames, last_seq)
                if not frames or now_ns - flushed_ns > _FLUSH_NS:
                    stream.flush()
                    flushed_ns = now_ns
                    if inlet.watch(now_ns, last_ns):
                        note("warning: a message too large to receive is not in the recording")
                if duration_s is not None and now_ns - start_ns > duration_s * 1e9:
                    break
            stream.flush()
            os.fsync(stream.fileno())
    return saved, lost


def _gap(frames: list[bytes], last_seq: dict[bytes, int]) -> int:
    topic, seq = frames[0][:256] if len(frames) > 1 else b"", (unpack(frames[-1]) or {}).get("seq")
    if not isinstance(seq, int):
        if topic in last_seq:
            last_seq[topic] += 1  # unreadable, yet saved: its number is not missing
        return 0
    gap = max(seq - last_seq.get(topic, seq) - 1, 0)
    if topic in last_seq or len(last_seq) < _MAX_TOPICS:
        last_seq[topic] = seq
    return gap
