"""The DAQ's .dat files: a header of 256 bytes, then a record for each unit and event."""

import functools
import heapq
import itertools
import math
import struct
from collections.abc import Iterable, Iterator

from wavetag.errors import WARNING, InputError, Notes
from wavetag.files.text import Opened
from wavetag.grand import blocks
from wavetag.grand.pulses import Record

_HEADER_BYTES = 256
MAGIC = struct.pack("<II", _HEADER_BYTES, 0x10000)
_LONGEST_RECORD = 1 << 20
_BLOCK_AT = (20, 12)  # in files of coincidences, and in those of single units
_HELD_RECORDS = 20_000  # up to 200 MB; the DAQ interleaves a few seconds' worth
_SAME_EVENT_NS = 10**9


def _records(file: Opened, note: Notes) -> Iterator[tuple[int | None, Record]]:
    """Each with its event's number, if the file holds coincidences."""
    file.stream.read(_HEADER_BYTES)
    for count in itertools.count():
        if not (start := file.stream.read(4)):
            return
        size = int.from_bytes(start, "little")
        raw = start + file.stream.read(min(max(size - 4, 0), _LONGEST_RECORD))
        at, head = next(
            ((a, h) for a in _BLOCK_AT if (h := blocks.head_of(raw[a:])) is not None), (0, None)
        )
        if head is None or len(raw) != size:
            if any(piece.strip(b"\0") for piece in iter(lambda: file.stream.read(1 << 20), b"")):
                raise InputError(f"{file.path} is damaged after record {count}")
            note(f"{WARNING}{file.path} was cut short; reading its {count} whole records")
            return
        unit, number = struct.unpack_from("<II", raw, 8)
        yield (
            number if at == _BLOCK_AT[0] else None,
            Record(
                unit,
                blocks.stamp_ns(head),
                1000.0 / head["sampling_mhz"] if head["sampling_mhz"] else math.nan,
                functools.partial(blocks.traces_of, raw[at:], head),
                periodic=bool(head["trigger_bits"] & blocks.PERIODIC_BIT),
                gps=(
                    math.degrees(head["latitude_rad"]),
                    math.degrees(head["longitude_rad"]),
                    float(head["height_m"]),
                ),
            ),
        )


def read_dat(files: Iterable[Opened], note: Notes) -> Iterator[tuple[int, list[Record]]]:
    """Events in order of time. They interleave, also across files, so each is held for a while."""
    waiting: list[tuple[int, int, int, list[Record]]] = []
    latest, held = dict[int, list[Record]](), 0

    def release() -> tuple[int, list[Record]]:
        _, _, number, records = heapq.heappop(waiting)
        if latest.get(number) is records:
            del latest[number]
        return number, records

    for index, (given, record) in enumerate(
        pair for file in files for pair in _records(file, note)
    ):
        number = index if given is None else given
        records = latest.get(number, [])
        # Each run numbers its events from 1 again. One unit's clock may be off, but not its id.
        again = any(r.antenna == record.antenna for r in records)
        if not records or (
            abs(record.trigger_ns - records[0].trigger_ns) > _SAME_EVENT_NS * (1 if again else 30)
        ):
            records = latest[number] = []
            heapq.heappush(waiting, (record.trigger_ns, index, number, records))
        records.append(record)
        held += 1
        while held > _HELD_RECORDS:
            event = release()
            held -= len(event[1])
            yield event
    while waiting:
        yield release()
