"""The messages between GRANDProto300's detector units and their central program.

Each is a uint32 length, a uint32 type and a body, little-endian. A stamp is Unix time in ns: 19
digits and a zero byte in the DAQ's versions 1.2.x, and a uint64 from 1.3.1.
"""

import struct
from enum import Enum, IntEnum
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Integers

CENTRE_IDENTITY = b"CSDAQ"
DELIMITER = b"\0"  # a frame of one zero byte, and not an empty one
REQUEST = b"DOTRIGGER\0"
_HEAD = struct.Struct("<II")
_STAMPS_AT = 12
_POWERS = 10 ** np.arange(18, -1, -1, dtype=np.uint64)
_EARLIEST_NS, _LATEST_NS, _LONGEST_BATCH_NS = 10**17, 2**63 - 2**56, 60 * 10**9


class Type(IntEnum):
    command = 1
    times = 3  # the T2
    waveform = 4
    unrequested_waveform = 5
    greeting = 0x10FF


class Encoding(Enum):
    """The value is a stamp's size."""

    text = 20
    binary = 8


class Request(NamedTuple):
    """The T3."""

    stamps_ns: Integers
    number: int
    units: int


def message(kind: Type, body: bytes = b"") -> bytes:
    return _HEAD.pack(_HEAD.size + len(body), kind) + body


def mode_frame(mode: int) -> bytes:
    return str(mode).encode().ljust(20, b"\0")


def type_of(payload: bytes) -> int | None:
    """None if the message is not as long as it says."""
    length, kind = _HEAD.unpack_from(payload) if len(payload) >= _HEAD.size else (-1, 0)
    return int(kind) if length == len(payload) else None


def _decode(body: bytes) -> tuple[Integers, Encoding] | None:
    stamps, encoding = None, Encoding.text
    if body and not len(body) % Encoding.text.value:
        table = np.frombuffer(body, np.uint8).reshape(-1, Encoding.text.value)
        digits = table[:, :-1] - np.uint8(ord("0"))
        stamps = digits @ _POWERS if digits.max() <= 9 and not table[:, -1].any() else None
    if stamps is None and body and not len(body) % Encoding.binary.value:
        stamps, encoding = np.frombuffer(body, "<u8"), Encoding.binary
    if stamps is None:
        return None
    low, high = int(stamps.min()), int(stamps.max())
    plausible = low >= _EARLIEST_NS and high < min(_LATEST_NS, low + _LONGEST_BATCH_NS)
    return (stamps.astype(np.int64), encoding) if plausible else None


def _encode(stamps_ns: Integers, encoding: Encoding) -> bytes:
    if encoding is Encoding.binary:
        return stamps_ns.astype("<u8").tobytes()
    return b"".join(b"%019d\0" % stamp for stamp in stamps_ns.tolist())


def read_times(payload: bytes) -> tuple[Integers, Encoding] | None:
    """A T2's stamps; None if it has none that can be read. The four bytes before them mean
    nothing."""
    return _decode(payload[_STAMPS_AT:])


def times(stamps_ns: Integers, encoding: Encoding, previous: bytes = b"") -> bytes:
    """A T2. Where its id was meant to be, a unit has the end of its `previous` one."""
    return message(Type.times, (previous[-4:] or b"0\0\0\0") + _encode(stamps_ns, encoding))


def count_field(units: int, encoding: Encoding) -> bytes:
    return (
        str(units).encode().ljust(4, b"\0")[:4]
        if encoding is Encoding.text
        else struct.pack("<I", units)
    )


def read_count(field: bytes) -> int:
    digits = field.rstrip(b"\0")
    return int(digits) if digits.isdigit() else int.from_bytes(field, "little")


def request(wanted: Request, encoding: Encoding) -> bytes:
    tail = struct.pack("<I", wanted.number) + count_field(wanted.units, encoding)
    return message(Type.command, REQUEST + _encode(wanted.stamps_ns, encoding) + tail)


def read_request(payload: bytes) -> Request | None:
    if not payload.startswith(REQUEST, _HEAD.size):
        return None
    if not (found := _decode(payload[_HEAD.size + len(REQUEST) : -8])):
        return None
    field = payload[-4:]
    units = read_count(field) if found[1] is Encoding.text else int.from_bytes(field, "little")
    return Request(found[0], int.from_bytes(payload[-8:-4], "little"), units)


def waveform(asked: bytes, block: bytes) -> bytes:
    """A unit's answer to the request `asked`, whose number and count it repeats."""
    return message(Type.waveform, asked[-8:] + block)
