"""Recordings: every message of a packet stream, byte for byte, with its time of arrival.

Format 1, little-endian: MAGIC, a uint32 version, then for each message a uint32 size, a uint32
CRC-32 of all that follows it, an int64 Unix time in ns, and `size` bytes that hold the frames as a
MessagePack array of bins.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgpack

from wavetag.errors import InputError, Notes

MAGIC = b"\x89wavetag recording\r\n"
VERSION = 1
_VERSION, _HEAD, _TIME = struct.Struct("<I"), struct.Struct("<II"), struct.Struct("<q")
_CHUNK_BYTES = 1 << 20


class Received(NamedTuple):
    time_ns: int
    frames: Sequence[bytes]


def create(path: Path) -> BinaryIO:
    try:
        stream = open(path, "xb")  # noqa: SIM115
    except FileExistsError:
        raise InputError(f"{path} exists, and a recording is never overwritten") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    stream.write(MAGIC + _VERSION.pack(VERSION))
    stream.flush()
    return stream


def append(stream: BinaryIO, message: Received) -> None:
    body = _TIME.pack(message.time_ns) + msgpack.packb(list(message.frames))
    stream.write(_HEAD.pack(len(body) - _TIME.size, zlib.crc32(body)) + body)


def _read_up_to(stream: BinaryIO, size: int) -> bytes:
    """In pieces: a damaged size must not allocate gigabytes."""
    pieces = []
    while size and (piece := stream.read(min(size, _CHUNK_BYTES))):
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)


def read(stream: BinaryIO, path: Path, note: Notes) -> Iterator[Received]:
    start = stream.read(len(MAGIC) + _VERSION.size)
    if len(start) < len(MAGIC) + _VERSION.size:
        note(f"warning: {path} was cut short before its first packet")
        return
    (version,) = _VERSION.unpack_from(start, len(MAGIC))
    if version != VERSION:
        raise InputError(f"{path} is a recording of format {version}; upgrade wavetag to read it")
    count = 0
    while head := stream.read(_HEAD.size):
        size, checksum = _HEAD.unpack(head.ljust(_HEAD.size, b"\0"))
        body = _read_up_to(stream, _TIME.size + size)
        if len(body) < _TIME.size + size or zlib.crc32(body) != checksum:
            # A crash leaves an unfinished message, or zeros. Anything more is damage.
            if any(piece.strip(b"\0") for piece in iter(lambda: stream.read(_CHUNK_BYTES), b"")):
                raise InputError(f"{path} is damaged after packet {count}: a checksum fails")
            note(f"warning: {path} was cut short; reading its {count} whole packets")
            return
        count += 1
        yield Received(_TIME.unpack_from(body)[0], msgpack.unpackb(body[_TIME.size :]))
