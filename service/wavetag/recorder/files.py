"""The files of a recording: their rotation, and the settings that each must hold."""

import contextlib
import itertools
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from wavetag.errors import Notes
from wavetag.files import recording
from wavetag.net.http import serving
from wavetag.processes import Supervisor
from wavetag.recorder.metrics import RecorderCounts
from wavetag.recorder.retention import Retention
from wavetag.wire.format import HEARTBEAT, SETTINGS, Message, pack

# A compressor needs a long stretch to work on. A kill loses what is not yet flushed.
_FLUSH_NS, _COMPRESSED_FLUSH_NS = 100_000_000, 500_000_000
_PRUNE_S = 2.0
_MOST_DIGESTS, _MOST_OWED_FILES = 64, 10_000


class Plan(NamedTuple):
    """Where to save, when to start another file, what to keep, and when to stop."""

    path: Path
    rotate_mb: float | None
    rotate_s: float | None
    keep_mb: float | None
    keep_s: float | None
    compresses: bool
    messages: int | None  # packets or tags; heartbeats do not count
    duration_s: float | None
    metrics: str | None  # the address


class Recorder(contextlib.AbstractContextManager["Recorder"]):
    """It writes one recording, or with a rotation, a series whose names sort in order of time."""

    def __init__(self, plan: Plan, note: Notes) -> None:
        self._plan = plan
        self._note = note
        self._serial = itertools.count(1)
        self._retention = None
        if plan.keep_mb or plan.keep_s:
            self._retention = Retention(plan.path, plan.keep_s, plan.keep_mb and 1e6 * plan.keep_mb)
        self._pruned_s = -math.inf
        self._flushed_ns = time.monotonic_ns()
        # This stays fixed, because a step of the wall clock must not reorder the messages.
        self._unix_offset_ns = time.time_ns() - self._flushed_ns
        self._descriptions = dict[str, Message]()
        self.owed = dict[
            str, list[recording.Writer]
        ]()  # digests not yet described, and their files
        self.counts, self._closed_bytes = RecorderCounts(plan.path.absolute().parent), 0
        with contextlib.ExitStack() as stack:
            if plan.metrics:
                stack.enter_context(serving(plan.metrics, self.counts))
            self._begin()
            self._serving = stack.pop_all()
        self._supervisor = Supervisor()
        self._supervisor.ready()

    def _begin(self) -> None:
        path = self._plan.path
        if self._plan.rotate_mb or self._plan.rotate_s:
            stem = f"{path.stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
            names = (path.with_name(f"{stem}-{n:06d}{path.suffix}") for n in self._serial)
            path = next(name for name in names if not name.exists())
        self._file = recording.Writer(path, self._plan.compresses)
        self._opened_s = time.monotonic()
        self._is_empty = True
        self.counts.files += 1
        self._digests = set[str]()  # of this file's tags
        self._note(f"recording in {path}")
        if self._retention:
            self._retention.add(path)
            self._prune()

    def _prune(self) -> None:
        self._pruned_s = time.monotonic()
        if self._retention:
            room = max(self._file.size, 1e6 * (self._plan.rotate_mb or 0))
            self._retention.prune(room, self._note)

    def _describe(self, file: recording.Writer, digest: str) -> None:
        frames = [SETTINGS, pack(self._descriptions[digest])]
        file.append(recording.Received(time.monotonic_ns() + self._unix_offset_ns, frames))

    def learn(self, beat: Message) -> None:
        """From a heartbeat. A file that was closed before its settings were known gets them now."""
        given = beat.get("settings")
        for description in given if isinstance(given, list) else ():
            digest = str(isinstance(description, dict) and description.get("config"))
            self._descriptions.pop(digest, None)
            self._descriptions[digest] = description
            for file in self.owed.pop(digest, ()):
                if file is self._file:
                    self._describe(file, digest)
                elif file.path.exists():
                    file.reopen()
                    self._describe(file, digest)
                    file.close()
        self._descriptions = dict(list(self._descriptions.items())[-_MOST_DIGESTS:])

    def append(self, now_ns: int, frames: Sequence[bytes], digest: object = None) -> None:
        """`digest` is the `config` of a tag or a heartbeat."""
        is_large = self._file.size >= (self._plan.rotate_mb or math.inf) * 1e6
        is_old = time.monotonic() - self._opened_s >= (self._plan.rotate_s or math.inf)
        if (is_large or is_old) and not self._is_empty:
            self._file.flush()
            self._closed_bytes += self._file.size
            self._file.close()
            self._begin()
        if isinstance(digest, str) and digest not in self._digests:
            self._digests.add(digest)
            if digest in self._descriptions:
                self._describe(self._file, digest)
            elif len(self.owed) < _MOST_DIGESTS:  # a service of version 0.2 never says
                self.owed[digest] = [*self.owed.get(digest, ()), self._file][-_MOST_OWED_FILES:]
        self._file.append(recording.Received(now_ns + self._unix_offset_ns, frames))
        self._is_empty = False
        self.counts.saved += frames[0] != HEARTBEAT
        self.counts.message_s = 1e-9 * now_ns

    def flush_if_due(self, now_ns: int, is_idle: bool) -> bool:
        """Returns whether it is time for other chores too."""
        since_ns = now_ns - self._flushed_ns
        if self._plan.compresses:
            is_due = since_ns > _COMPRESSED_FLUSH_NS
        else:
            is_due = is_idle or since_ns > _FLUSH_NS
        if is_due:
            self._file.flush()
            self._supervisor.alive()
            self.counts.loop_s = 1e-9 * now_ns
            self.counts.bytes = self._closed_bytes + self._file.size
            self._flushed_ns = now_ns
            if time.monotonic() > self._pruned_s + _PRUNE_S:
                self._prune()
        return is_due or is_idle

    def __exit__(self, *_: object) -> None:
        with self._serving:
            self._file.close()
