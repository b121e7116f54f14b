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


class Plan(NamedTuple):
    """Where to save, when to start another file, and when to stop."""

    path: Path
    rotate_mb: float | None
    rotate_s: float | None
    messages: int | None  # packets or tags; heartbeats do not count
    duration_s: float | None


class _Recorder(contextlib.AbstractContextManager["_Recorder"]):
    """It writes one recording, or with a rotation, a series whose names sort in order of time."""

    def __init__(self, plan: Plan, note: Notes) -> None:
        self._plan, self._note, self._serial = plan, note, itertools.count(1)
        self._flushed_ns = time.monotonic_ns()
        # This stays fixed, because a step of the wall clock must not reorder the messages.
        self._unix_offset_ns = time.time_ns() - self._flushed_ns
        self._stream, self._is_empty, self.saved = self._create(), True, 0
        self._supervisor = Supervisor()
        self._supervisor.ready()

    def _create(self) -> BinaryIO:
        path, self._opened_s = self._plan.path, time.monotonic()
        if self._plan.rotate_mb or self._plan.rotate_s:
            stem = f"{path.stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
            names = (path.with_name(f"{stem}-{n:06d}{path.suffix}") for n in self._serial)
            path = next(name for name in names if not name.exists())
        stream = recording.create(path)
        self._note(f"recording in {path}")
        return stream

    def append(self, now_ns: int, frames: list[bytes]) -> None:
        is_large = self._stream.tell() >= (self._plan.rotate_mb or math.inf) * 1e6
        is_old = time.monotonic() - self._opened_s >= (self._plan.rotate_s or math.inf)
        if (is_large or is_old) and not self._is_empty:
            self.__exit__()
            self._stream = self._create()
        recording.append(self._stream, recording.Received(now_ns + self._unix_offset_ns, frames))
        self._is_empty = False
        self.saved += frames[0] != HEARTBEAT

    def flush_if_due(self, now_ns: int, is_idle: bool) -> bool:
        """Returns whether it was due."""
        if is_due := is_idle or now_ns - self._flushed_ns > _FLUSH_NS:
            self._stream.flush()
            self._supervisor.alive()
            self._flushed_ns = now_ns
        return is_due

    def __exit__(self, *_: object) -> None:
        if self._stream.closed:  # the next file of a rotation could not be made
            return
        with self._stream:
            self._stream.flush()
            os.fsync(self._stream.fileno())


def record_stream(link: Link, topic: str, plan: Plan, note: Notes) -> tuple[int, int]:
    """Returns how many packets or tags were saved, and how many their numbers show to be
    missing."""
    last_ns, lost, last_seq, gaps = time.monotonic_ns(), 0, dict[bytes, int](), GapCounter()
    with Sockets() as sockets, until_interrupted(plan.duration_s) as interrupted:
        inlet = Inlet(sockets, link, Input(topic=topic), _IDLE_MS)
        with _Recorder(plan, note) as recorder:
            while recorder.saved != plan.messages and not interrupted():
                try:
                    frames = inlet.socket.recv_multipart()
                except zmq.Again:
                    frames = []
                now_ns = time.monotonic_ns()
                if frames:
                    recorder.append(last_ns := now_ns, frames)
                    if len(frames) == 2 and frames[0].startswith((TAG_PREFIX, HEARTBEAT)):
                        lost += gaps.see(frames[0], unpack(frames[1]) or {}, DECISIONS)
                    else:
                        lost += _gap(frames, last_seq)
                if recorder.flush_if_due(now_ns, not frames) and inlet.watch(now_ns, last_ns):
                    note(WARNING + "a message too large to receive is not in the recording")
    return recorder.saved, lost


def record_pair(links: Sequence[Link], topic: str, plan: Plan, note: Notes) -> tuple[int, int]:
    """As `record_stream`, for the tags of services that stand by for each other."""
    with (
        Stream(links, topic or TAG_PREFIX.decode(), None, note, standby=True) as stream,
        until_interrupted(plan.duration_s) as interrupted,
        _Recorder(plan, note) as recorder,
    ):
        for item in stream.as_one(interrupted):
            now_ns = time.monotonic_ns()
            if item:
                recorder.append(now_ns, [item[0], pack(item[1])])
            if recorder.flush_if_due(now_ns, is_idle=False):
                stream.require_welcome()
            if recorder.saved == plan.messages:
                break
    note(f"the services disagreed on {stream.disagreements:,} events")
    return recorder.saved, stream.missed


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
