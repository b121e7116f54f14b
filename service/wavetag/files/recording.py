"""Recordings: every message of a packet stream, byte for byte, with its time of arrival.

Format 1, little-endian: MAGIC, a uint32 version, then for each message a uint32 size, a uint32
CRC-32 of all that follows it, an int64 Unix time in ns, and `size` bytes that hold the frames as a
MessagePack array of bins.

Format 2 is compressed. It has the same form, but each of its messages is one frame: a stretch of
messages of format 1, packed with Zstandard.
"""

import io
import os
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgpack
import zstandard

from wavetag.errors import Damage, InputError, Notes

MAGIC = b"\x89wavetag recording\r\n"
VERSION, COMPRESSED = 1, 2
_VERSION, _HEAD, _TIME = struct.Struct("<I"), struct.Struct("<II"), struct.Struct("<q")
_FRAMES_AT = _HEAD.size + _TIME.size
_FRAMES_START = re.compile(rb"[\x91-\x9f][\xc4-\xc6]")  # a MessagePack array, and its first bin
_SHORT_ARRAY, _ARRAY_WIDTHS, _BIN_WIDTHS = 0x90, {0xDC: 2, 0xDD: 4}, {0xC4: 1, 0xC5: 2, 0xC6: 4}
_CHUNK_BYTES = 1 << 20
# After damage only ordinary messages are sought, since each false start costs a checksum.
_LARGEST_BYTES, _LARGEST_SOUGHT_BYTES = 1 << 31, 1 << 21
_NAMED_DAMAGES = 5
_STRETCH_BYTES = 1 << 19  # so that even one that does not shrink is sought after damage


class Received(NamedTuple):
    time_ns: int
    frames: Sequence[bytes]


def create(path: Path, version: int = VERSION) -> BinaryIO:
    try:
        stream = open(path, "xb")  # noqa: SIM115
    except FileExistsError:
        raise InputError(f"{path} exists, and a recording is never overwritten") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    stream.write(MAGIC + _VERSION.pack(version))
    stream.flush()
    return stream


def append(stream: BinaryIO, message: Received) -> None:
    body = _TIME.pack(message.time_ns) + msgpack.packb(list(message.frames))
    stream.write(_HEAD.pack(len(body) - _TIME.size, zlib.crc32(body)) + body)


class Writer:
    """A new recording. A compressed one holds its latest messages back until `flush`."""

    def __init__(self, path: Path, compresses: bool) -> None:
        self.path = path
        self._file = create(path, COMPRESSED if compresses else VERSION)
        self._stretch = io.BytesIO() if compresses else None
        self._time_ns = 0

    @property
    def size(self) -> int:
        return self._file.tell()

    def append(self, message: Received) -> None:
        append(self._stretch or self._file, message)
        self._time_ns = message.time_ns
        if self._stretch and self._stretch.tell() > _STRETCH_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._stretch and self._stretch.tell():
            packed = zstandard.compress(self._stretch.getvalue())
            self._stretch = io.BytesIO()
            append(self._file, Received(self._time_ns, [packed]))
        self._file.flush()

    def reopen(self) -> None:
        """To add to it after `close`."""
        self._file = self.path.open("ab")

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self.flush()
                os.fsync(self._file.fileno())


class _Window:
    """The part of a stream that is being read, which need not be seekable."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.data, self.at = stream, bytearray(), 0

    def has(self, size: int) -> bool:
        """Whether this many bytes follow. In pieces: a damaged size must allocate nothing."""
        while len(self.data) - self.at < size:
            del self.data[: self.at]
            self.at, piece = 0, self._stream.read(_CHUNK_BYTES)
            if not piece:
                return False
            self.data += piece
        return True

    def _length(self, at: int, widths: dict[int, int]) -> tuple[int, int]:
        """The length that a MessagePack head at this offset states, or -1; and the head's end."""
        width = widths.get(self.data[self.at + at], 0) if self.has(at + 1) else 0
        if not (width and self.has(end := at + 1 + width)):
            return -1, at + 1
        return int.from_bytes(self.data[self.at + at + 1 : self.at + end]), end

    def _is_credible(self, size: int) -> bool:
        """A large size must be the sum of the frames' own. One flipped bit in it would otherwise
        have the rest of the file read and summed."""
        if size <= _CHUNK_BYTES or not self.has(_FRAMES_AT + 1):
            return True
        count, at = self._length(_FRAMES_AT, _ARRAY_WIDTHS)
        for _ in range(count if count >= 0 else self.data[self.at + _FRAMES_AT] - _SHORT_ARRAY):
            length, at = self._length(at, _BIN_WIDTHS)
            if length < 0 or (at := at + length) > _FRAMES_AT + size:
                return False
        return at == _FRAMES_AT + size

    def message(self, largest: int) -> Received | None:
        """The one that starts here, if it is whole. The window then moves past it."""
        if not self.has(_HEAD.size):
            return None
        size, checksum = _HEAD.unpack_from(self.data, self.at)
        if size > largest or not self._is_credible(size) or not self.has(_FRAMES_AT + size):
            return None
        body = self.data[self.at + _HEAD.size : self.at + _FRAMES_AT + size]
        if zlib.crc32(body) != checksum:
            return None
        self.at += _FRAMES_AT + size
        return Received(_TIME.unpack_from(body)[0], msgpack.unpackb(body[_TIME.size :]))

    def is_unfinished(self) -> bool:
        """Whether the bad message here is as a crash leaves one: too short, or ending in zeros."""
        if not self.has(_FRAMES_AT):
            return True
        size, checksum = _HEAD.unpack_from(self.data, self.at)
        if size > _LARGEST_BYTES or not self._is_credible(size):
            return False
        if self.has(_FRAMES_AT + size):
            return not self.data[self.at + _FRAMES_AT + size - 1]
        only_its_size_is_bad = zlib.crc32(self.data[self.at + _HEAD.size :]) == checksum
        return not only_its_size_is_bad

    def next_whole_message(self) -> Received | None:
        self.at += 1
        while self.has(_FRAMES_AT + 2):
            match = _FRAMES_START.search(self.data, self.at + _FRAMES_AT)
            self.at = (match.start() if match else len(self.data) - 1) - _FRAMES_AT
            if match and (message := self.message(_LARGEST_SOUGHT_BYTES)):
                return message
            self.at += bool(match)
        return None


def _unpacked(stretch: Received, path: Path) -> Iterator[Received]:
    try:
        window = _Window(zstandard.ZstdDecompressor().stream_reader(stretch.frames[0]))
        while message := window.message(_LARGEST_BYTES):
            yield message
    except (zstandard.ZstdError, IndexError, TypeError) as error:
        raise InputError(f"{path} is no compressed recording of ours: {error}") from None


def read(stream: BinaryIO, path: Path, note: Notes) -> Iterator[Received]:
    """Every whole message. Damage gets a warning, and the reading goes on after it."""
    start = stream.read(len(MAGIC) + _VERSION.size)
    if len(start) < len(MAGIC) + _VERSION.size:
        note(Damage(f"{path} was cut short before its first packet"))
        return
    (version,) = _VERSION.unpack_from(start, len(MAGIC))
    if version not in (VERSION, COMPRESSED):
        raise InputError(f"{path} is a recording of format {version}; upgrade wavetag to read it")
    window, count, damaged = _Window(stream), 0, 0
    while window.has(1):
        if not (message := window.message(_LARGEST_BYTES)):
            is_unfinished, message = window.is_unfinished(), window.next_whole_message()
            if is_unfinished and not message:
                note(Damage(f"{path} was cut short; reading its {count} whole packets"))
            elif (damaged := damaged + 1) <= _NAMED_DAMAGES:
                then = "reading on from the next whole one" if message else "no whole one follows"
                note(
                    Damage(f"{path} is damaged after packet {count}, and packets are lost; {then}")
                )
            if not message:
                break
        for own in _unpacked(message, path) if version == COMPRESSED else [message]:
            count += 1
            yield own
    if damaged > _NAMED_DAMAGES:
        note(Damage(f"{path} is damaged in {damaged} places in all"))
