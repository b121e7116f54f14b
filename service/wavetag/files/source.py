"""The way in for `reconstruct`, `replay`, `calibrate` and `validate`: a table or a recording."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from wavetag.files import recording
from wavetag.files.layouts import Notes
from wavetag.files.recording import Received
from wavetag.files.tables import Table
from wavetag.files.text import decode_lines, open_binary
from wavetag.wire.format import unpack

_SNIFFED_PACKETS = 50


@dataclass
class Recording:
    messages: Iterator[Received]
    holds_hits: bool


@dataclass
class Source:
    content: Table | Recording
    size: int | None  # in bytes; None for a pipe
    position: Callable[[], int]


def _recording(messages: Iterator[Received]) -> Recording:
    first = list(itertools.islice(messages, _SNIFFED_PACKETS))
    packets = [packet for message in first if (packet := unpack(message.frames[-1]))]
    hits = sum(isinstance(p.get("antenna"), int) and "event" not in p for p in packets)
    return Recording(itertools.chain(first, messages), 2 * hits > len(packets))


@contextlib.contextmanager
def open_source(
    path: Path, layout: Path | None, time_unit: str | None, frame: str | None, note: Notes
) -> Iterator[Source]:
    with open_binary(path) as stream:
        start = stream.peek(256)
        content: Table | Recording
        if start and recording.MAGIC.startswith(start[: len(recording.MAGIC)]):
            content = _recording(recording.read(stream, path, note))
        else:
            content = Table(decode_lines(stream, start, path), path, layout, time_unit, frame, note)
        size = os.fstat(stream.fileno()).st_size if stream.seekable() else None
        yield Source(content, size, stream.tell if stream.seekable() else lambda: 0)
