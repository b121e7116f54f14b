"""Saving a live stream of packets, or of tags."""

import contextlib
import itertools
import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import zmq

from wavetag.client import Stream
from wavetag.errors import WARNING, Notes
from wavetag.files import recording
from wavetag.net.gaps import GapCounter
from wavetag.net.inlet import Inlet
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import Supervisor, until_interrupted
from wavetag.site.settings import Input
from wavetag.wire.format import DECISIONS, HEARTBEAT, TAG_PREFIX, pack, unpack

_IDLE_MS = 20
_FLUSH_NS = 100_000_000
_MAX_TOPICS = 65_536


class Rotation(NamedTuple):
    size_mb: float | None = None
    seconds: float | None = None


class _Archive(contextlib.AbstractContextManager["_Archive"]):
    """One recording, or with a rotation, a series whose names sort in order of time."""

    def __init__(self, path: Path, rotation: Rotation, note: Notes) -> None:
        self._path, self._rotation, self._note, self._serial = (
            path,
            rotation,
            note,
            itertools.count(1),
        )
        self._stream, self._is_empty = self._create(), True

    def _create(self) -> BinaryIO:
        path, self._opened_s = self._path, time.monotonic()
        if any(self._rotation):
            stem = f"{path.stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
            names = (path.with_name(f"{stem}-{n:06d}{path.suffix}") for n in self._serial)
            path = next(name for name in names if not name.exists())
        stream = recording.create(path)
        self._note(f"recording in {path}")
        return stream

    def append(self, message: recording.Received) -> None:
        size_mb, seconds = (limit or math.inf for limit in self._rotation)
        due = self._stream.tell() >= size_mb * 1e6 or time.monotonic() - self._opened_s >= seconds
        if due and not self._is_empty:
            self.__exit__()
            self._stream = self._create()
        recording.append(self._stream, message)
        self._is_empty = False

    def flush(self) -> None:
        self._stream.flush()

    def __exit__(self, *_: object) -> None:
        with self._stream:
            self._stream.flush()
            os.fsync(self._stream.fileno())


def record_stream(
    link: Link,
    topic: str,
    path: Path,
    rotation: Rotation,
    count: int | None,
    duration_s: float | None,
    note: Notes,
) -> tuple[int, int]:
    """Returns how many packets or tags were saved, and how many their numbers show to be
    missing."""
    last_ns = flushed_ns = time.monotonic_ns()
    unix_offset_ns = time.time_ns() - last_ns  # fixed: a step of the clock must not reorder them
    saved, lost, last_seq, gaps, supervisor = 0, 0, dict[bytes, int](), GapCounter(), Supervisor()
    with Sockets() as sockets, until_interrupted(duration_s) as interrupted:
        inlet = Inlet(sockets, link, Input(topic=topic), _IDLE_MS)
        with _Archive(path, rotation, note) as archive:
            supervisor.ready()
            while saved != count and not interrupted():
                try:
                    frames = inlet.socket.recv_multipart()
                except zmq.Again:
                    frames = []
                now_ns = time.monotonic_ns()
                if frames:
                    archive.append(recording.Received(now_ns + unix_offset_ns, frames))
                    saved, last_ns = saved + (frames[0] != HEARTBEAT), now_ns
                    if len(frames) == 2 and frames[0].startswith((TAG_PREFIX, HEARTBEAT)):
                        lost += gaps.see(frames[0], unpack(frames[1]) or {}, DECISIONS)
                    else:
                        lost += _gap(frames, last_seq)
                if not frames or now_ns - flushed_ns > _FLUSH_NS:
                    archive.flush()
                    supervisor.alive()
                    flushed_ns = now_ns
                    if inlet.watch(now_ns, last_ns):
                        note(WARNING + "a message too large to receive is not in the recording")
    return saved, lost


def record_pair(
    links: Sequence[Link],
    topic: str,
    path: Path,
    rotation: Rotation,
    count: int | None,
    duration_s: float | None,
    note: Notes,
) -> tuple[int, int]:
    """As `record_stream`, for the tags of services that stand by for each other."""
    flushed_ns, saved, supervisor = time.monotonic_ns(), 0, Supervisor()
    unix_offset_ns = time.time_ns() - flushed_ns
    with (
        Stream(links, topic or TAG_PREFIX.decode(), None, note, standby=True) as stream,
        until_interrupted(duration_s) as interrupted,
        _Archive(path, rotation, note) as archive,
    ):
        supervisor.ready()
        for item in stream.as_one(interrupted):
            now_ns = time.monotonic_ns()
            if item:
                archive.append(
                    recording.Received(now_ns + unix_offset_ns, [item[0], pack(item[1])])
                )
                saved += item[0] != HEARTBEAT
            if now_ns - flushed_ns > _FLUSH_NS:
                archive.flush()
                supervisor.alive()
                stream.require_welcome()
                flushed_ns = now_ns
            if saved == count:
                break
    note(f"the services disagreed on {stream.disagreements:,} events")
    return saved, stream.missed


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
