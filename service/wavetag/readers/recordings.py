"""What `wavetag record` saved: event packets, hit packets, or tags."""

import contextlib
import itertools
from collections.abc import Iterator

from wavetag.errors import InputError, Notes
from wavetag.files import recording
from wavetag.readers.reader import Reader, Series
from wavetag.readers.source import Reading, Source
from wavetag.wire.format import HEARTBEAT, SETTINGS, TAG_PREFIX, unpack

_SNIFFED_PACKETS = 50


def messages_in(files: Series, note: Notes) -> Iterator[recording.Received]:
    for file in files:
        yield from recording.read(file.stream, file.path, note)


class RecordingReader(Reader):
    name = "recording"
    order = 30
    suffix = ".rec"

    def starts(self, start: bytes) -> bool:
        return bool(start) and recording.MAGIC.startswith(start[: len(recording.MAGIC)])

    def options(self, how: Reading) -> object:
        return how.expects_hits, how.extras

    @contextlib.contextmanager
    def open(self, files: Series, how: Reading, note: Notes) -> Iterator[Source]:
        rest = messages_in(files, note)
        first = list(itertools.islice(rest, _SNIFFED_PACKETS))
        source = Source(files.name, (), itertools.chain(first, rest), progress=files.progress)
        if first and all(m.frames[0].startswith((TAG_PREFIX, HEARTBEAT, SETTINGS)) for m in first):
            if not how.takes_tags:
                raise InputError(
                    f"{files.name} is an archive of tags; read it with wavetag.read_tags"
                )
            source.holds_tags = True
        else:
            packets = [packet for message in first if (packet := unpack(message.frames[-1]))]
            hits = sum(
                isinstance(p.get("antenna"), int | float) and "event" not in p for p in packets
            )
            source.holds_hits = how.expects_hits or 2 * hits > len(packets)
            source.layout = how.read_layout(note)
        yield source
