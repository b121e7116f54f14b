"""The DAQ's .dat files: a header of 256 bytes, then a record for each unit and event."""

import re
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from wavetag.errors import WARNING, Damage, Notes, counted, listed
from wavetag.events.pulses import Recorded
from wavetag.events.traces import Picking, Traces, find_peaks, new_pulses
from wavetag.files.text import Opened
from wavetag.grand.daq import blocks
from wavetag.grand.daq.messages import correlations
from wavetag.readers.source import LooseEnds
from wavetag_kernels.aliases import Integers

HEADER_BYTES = 256
MAGIC = struct.pack("<II", HEADER_BYTES, 0x10000)
_LONGEST_RECORD, _CHUNK_BYTES = 1 << 20, 1 << 22
# Where a record's block starts: in files of single units, of coincidences, and of the 2026 DAQ.
_SINGLE, _BLOCK_AT = 12, (12, 20, 28)
_EMPTY_RECORD = 28  # bytes, of an answer without a block
# A few answers have zeros for a block. In every layout, these bytes are then within its header.
_BLANK_END = _SINGLE + blocks.HEAD.itemsize
_BLANK = bytes(_BLANK_END - _EMPTY_RECORD)
_WORDS, _MARKER_AT = struct.Struct("<II"), 6  # a record's length and its 1; in a block
_MARKER = blocks.MARKER.to_bytes(2, "little")
_SAMPLES = struct.Struct(f"<{blocks.HEAD.fields['samples'][1]}x4H")  # type: ignore[index]
_HELD_RECORDS = 20_000  # the DAQ interleaves a few seconds' worth
_SAME_RUN_NS = 10**9
_NAMED_DAMAGES = 5


class Batch(NamedTuple):
    event: Integers  # of each pulse; −1 in a file of single units
    pulses: NDArray[Any]


def _whole_record(data: bytes, at: int) -> tuple[int, int]:
    """The size of the record that starts here, and where in it the block starts. The size is 0 if
    there is no whole record, and the start is 0 if the record has no block."""
    size, one = _WORDS.unpack_from(data, at) if at + _WORDS.size <= len(data) else (0, 0)
    if size > _LONGEST_RECORD or at + size > len(data):
        return 0, 0
    for start in _BLOCK_AT:
        room = size - start - blocks.HEAD.itemsize
        is_marked = room >= 0 and data.startswith(_MARKER, at + start + _MARKER_AT)
        if is_marked and 2 * sum(_SAMPLES.unpack_from(data, at + start)) <= room:
            return size, start
    is_blank = size > _BLANK_END and data.startswith(_BLANK, at + _EMPTY_RECORD)
    return (size if one == 1 and (size == _EMPTY_RECORD or is_blank) else 0), 0


def is_one_record(data: bytes) -> bool:
    return 0 < _whole_record(data, 0)[0] == len(data)


def _next_record(data: bytes, after: int) -> int | None:
    for match in re.compile(re.escape(_MARKER)).finditer(data, after):
        for at in (match.start() - _MARKER_AT - start for start in _BLOCK_AT):
            if at > after and _whole_record(data, at)[1] and _WORDS.unpack_from(data, at)[1] == 1:
                return at
    return None


def _batch(
    data: bytes, places: list[tuple[int, int]], picking: Picking, path: Path, note: Notes
) -> Batch:
    """From where each record starts, and where in it the block does."""
    (at, start), raw = np.array(places).T, np.frombuffer(data, np.uint8)
    _, _, unit, number = sliding_window_view(raw, 16)[at].view("<u4").astype(np.int64).T
    heads = sliding_window_view(raw, blocks.HEAD.itemsize)[at + start].view(blocks.HEAD)[:, 0]
    if picking.times == "peaks" and not (is_sound := heads["sampling_mhz"] > 0).all():
        units = listed(np.unique(unit[~is_sound]))
        note(Damage(f"{path}: leaving out records with a sampling rate of 0, from unit {units}"))
        at, start, unit, number, heads = (a[is_sound] for a in (at, start, unit, number, heads))
    pulses = new_pulses(len(at), picking)
    pulses["antenna"] = unit
    pulses["trigger_ns"] = heads["second"].astype(np.int64) * 10**9 + heads["nanosecond"]
    pulses["periodic"] = heads["trigger_bits"] & blocks.PERIODIC_BIT
    is_fitted = (start == _BLOCK_AT[-1]) & ~np.isin(heads["trigger_bits"], blocks.UNFITTED_BITS)
    pulses["template_correlation"] = np.where(is_fitted, correlations(heads["correlation"]), np.nan)
    pulses["period_ns"] = 1000.0 / np.where(heads["sampling_mhz"], heads["sampling_mhz"], np.nan)
    if picking.recipe != "grand":  # GRAND's analysis takes every trigger to be at one sample
        stated = heads["trigger_sample"].astype(np.int64)
        pulses["trigger_sample"] = np.where(stated, stated, 2.0 * heads["windows"][:, 1, 0])
    with np.errstate(all="ignore"):  # a receiver without a lock sends any bits
        degrees = np.degrees([heads["latitude_rad"], heads["longitude_rad"]])
    pulses["gps"] = np.column_stack([*degrees, heads["height_m"]])
    if picking.times == "peaks" and len(at):
        counts = heads["samples"].astype(np.int64)
        starts = (at + start + blocks.HEAD.itemsize)[:, None] + 2 * (counts.cumsum(axis=1) - counts)
        traces = Traces(raw, np.dtype("<i2"), starts, counts, blocks.UNUSED_BITS)
        find_peaks(traces, pulses, picking, str(path))
    return Batch(np.where(start == _SINGLE, -1, number), pulses)


class DatFile:
    """Iterate over it once. After damage it goes on from the next whole record."""

    def __init__(self, file: Opened, picking: Picking, note: Notes) -> None:
        self._file, self._picking, self._note = file, picking, note
        self.path, self.ends = file.path, LooseEnds()
        self._count = self._damages = 0
        self._damaged_after = -1
        self._blanks = Counter[int]()  # by unit

    def _skip(self, lost: bytes, is_start: bool) -> None:
        if is_start and len(lost) < _LONGEST_RECORD:
            self.ends = LooseEnds(head=lost)
        elif self._damaged_after != self._count:
            self._damaged_after, self._damages = self._count, self._damages + 1
            if self._damages <= _NAMED_DAMAGES:
                self._note(Damage(f"{self.path} is damaged after record {self._count}; reading on"))

    def __iter__(self) -> Iterator[Batch]:
        stream, data, has_more, is_start = self._file.stream, b"", True, True
        if len(stream.read(HEADER_BYTES)) < HEADER_BYTES:
            self._note(Damage(f"{self.path} was cut short before its first record"))
        while has_more:
            has_more = bool(chunk := stream.read(_CHUNK_BYTES))
            data, at, places = data + chunk, 0, []
            while at < len(data):
                size, start = _whole_record(data, at)
                if size:
                    if start:
                        places.append((at, start))
                    elif size > _EMPTY_RECORD:
                        self._blanks[int.from_bytes(data[at + 8 : at + 12], "little")] += 1
                    at, self._count, is_start = at + size, self._count + 1, False
                    continue
                # The last megabyte may be the start of a record that the next chunk completes.
                sure = len(data) - _LONGEST_RECORD
                if at >= sure and has_more:
                    break
                if (found := _next_record(data, at)) is None and at >= sure:
                    break
                self._skip(data[at : (at := sure if found is None else found)], is_start)
                is_start = False
            if places:
                yield _batch(data, places, self._picking, self.path, self._note)
            data = data[at:]
        if self._blanks:
            records, units = counted(self._blanks.total(), "record"), listed(sorted(self._blanks))
            said = f"leaving out {records} with a block of zeros, from unit {units}"
            self._note(f"{WARNING}{self.path}: {said}")
        self.ends = (
            LooseEnds(head=data)
            if is_start and not _has_size(data)
            else self.ends._replace(tail=data)
        )


def _has_size(data: bytes) -> bool:
    return len(data) >= _WORDS.size and _WORDS.unpack_from(data)[1] == 1


def in_series(files: Iterable[Opened], picking: Picking, note: Notes) -> Iterator[Batch]:
    """Of files in their order, with the records that are split across two of them."""
    before, tail = Path(), b""
    for opened in files:
        file = DatFile(opened, picking, note)
        batches = iter(file)
        first = next(batches, None)
        if is_one_record(joined := tail + file.ends.head):
            if start := _whole_record(joined, 0)[1]:
                yield _batch(joined, [(0, start)], picking, before, note)
        else:
            for damage in (
                *LooseEnds(tail=tail).losses(before),
                *LooseEnds(head=file.ends.head).losses(file.path),
            ):
                note(damage)
        yield from [first] if first else ()
        yield from batches
        before, tail = file.path, file.ends.tail
    for damage in LooseEnds(tail=tail).losses(before):
        note(damage)


class _Open(NamedTuple):
    """An event to which more records may come."""

    first_ns: int
    serial: int
    number: int
    antennas: set[int]


def _released(keys: Integers, pulses: NDArray[Any], keep: int) -> tuple[Recorded, Integers]:
    """The earliest events, such that about `keep` pulses are left; and the rows of those. Each row
    of `keys` has the first three fields of `_Open`."""
    order = np.lexsort((keys[:, 1], keys[:, 0]))
    bounds = np.flatnonzero(np.r_[True, np.diff(keys[order, 1]) != 0, True])
    bounds = bounds[: bounds.searchsorted(len(order) - keep) + 1]
    due, left = order[: bounds[-1]], order[bounds[-1] :]
    return Recorded(keys[due[bounds[:-1]], 2], np.diff(bounds), pulses[due]), left


def events_of(batches: Iterable[Batch]) -> Iterator[Recorded]:
    """In order of time. They interleave, also across files, so each is held for a while."""
    latest, index = dict[int, _Open](), 0
    keys, held = list[Integers](), list[NDArray[Any]]()
    for given, pulses in batches:
        columns = given, pulses["antenna"], pulses["trigger_ns"]
        owners = []
        for number, antenna, trigger_ns in zip(*(c.tolist() for c in columns), strict=True):
            event = latest.get(number := index if number < 0 else number)
            # Each run numbers its events from 1 again. One unit's clock may be off, but not its id.
            if not event or abs(trigger_ns - event.first_ns) > _SAME_RUN_NS * (
                1 if antenna in event.antennas else 30
            ):
                event = latest[number] = _Open(trigger_ns, index, number, set())
            event.antennas.add(antenna)
            owners.append(event[:3])
            index += 1
        keys.append(np.array(owners, np.int64).reshape(-1, 3))
        held.append(pulses)
        if sum(map(len, held)) > 2 * _HELD_RECORDS:
            all_keys, all_held = np.concatenate(keys), np.concatenate(held)
            due, left = _released(all_keys, all_held, _HELD_RECORDS)
            keys, held, waiting = (
                [all_keys[left]],
                [all_held[left]],
                set(all_keys[left, 1].tolist()),
            )
            latest = {number: event for number, event in latest.items() if event.serial in waiting}
            yield due
    if sum(map(len, held)):
        yield _released(np.concatenate(keys), np.concatenate(held), 0)[0]
