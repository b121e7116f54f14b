"""The messages between GRANDProto300's detector units and their central program.

Each is a uint32 length, a uint32 type and a body, little-endian. A stamp is Unix time in ns. In the
DAQ's terms, a T2 is a unit's list of stamps, and a T3 is a request for their waveforms.
"""

import struct
from collections.abc import Iterable
from enum import Enum, IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.grand.daq import blocks
from wavetag_kernels.aliases import Floats, Integers

CENTRE_IDENTITY = b"CSDAQ"
DELIMITER = b"\0"  # a frame of one zero byte, and not an empty one
REQUEST = b"DOTRIGGER\0"
START = (b"STOP\0", b"TERM\0", b"INIT\0", b"CONF\0", b"STAR\0")  # the commands that start a run
STOP, BEGIN = START[0], START[-1]
MATCHED_HIT = np.dtype([("stamp_ns", "<u8"), ("arm", "<u2"), ("correlation", "<u2")])
# The periodic trigger fires about 120 ns after a whole second. One true hit in a million does too.
PERIODIC_NS = 1000
_HEAD = struct.Struct("<II")
_STAMPS_AT = 12
_FULL_CORRELATION, _NO_FIT = 65535, 65534
_POWERS = 10 ** np.arange(18, -1, -1, dtype=np.uint64)
_EARLIEST_NS, _LATEST_NS, _LONGEST_BATCH_NS = 10**17, 2**63 - 2**56, 60 * 10**9


class Type(IntEnum):
    command = 1
    times = 3  # the T2
    waveform = 4
    unrequested_waveform = 5
    greeting = 0x10FF


class Encoding(Enum):
    """How a version of the DAQ writes a hit in a T2. The value is the hit's size in bytes."""

    text = 20  # 1.2.x: 19 digits and a zero byte
    matched = 12  # 2026: a uint64, then the arm and its correlation with a template, as uint16
    binary = 8  # 1.3.1: a uint64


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


def _stamps(body: bytes, encoding: Encoding) -> Integers | None:
    """None unless the body is hits of this encoding, with plausible dates close to each other."""
    if not body or len(body) % encoding.value:
        return None
    if encoding is Encoding.text:
        table = np.frombuffer(body, np.uint8).reshape(-1, encoding.value)
        digits = table[:, :-1] - np.uint8(ord("0"))
        if digits.max() > 9 or table[:, -1].any():
            return None
        stamps = digits @ _POWERS
    else:
        stamps = np.ndarray(len(body) // encoding.value, "<u8", body, strides=encoding.value)
    low, high = int(stamps.min()), int(stamps.max())
    plausible = low >= _EARLIEST_NS and high < min(_LATEST_NS, low + _LONGEST_BATCH_NS)
    return stamps.astype(np.int64) if plausible else None


def _decode(body: bytes, encodings: Iterable[Encoding]) -> tuple[Integers, Encoding] | None:
    found = ((_stamps(body, encoding), encoding) for encoding in encodings)
    return next(((stamps, encoding) for stamps, encoding in found if stamps is not None), None)


def _encode(stamps_ns: Integers, encoding: Encoding) -> bytes:
    if encoding is Encoding.text:
        return b"".join(b"%019d\0" % stamp for stamp in stamps_ns.tolist())
    return stamps_ns.astype("<u8").tobytes()


def read_times(payload: bytes, known: Encoding | None = None) -> tuple[Integers, Encoding] | None:
    """A T2's stamps; None if it has none that can be read. The four bytes before them mean nothing.
    Two encodings can fit by a rare chance, so the unit's `known` one is tried first."""
    return _decode(payload[_STAMPS_AT:], filter(None, (known, *Encoding)))


def correlations(fields: NDArray[Any]) -> Floats:
    """From a unit's uint16, with NaN where it could make no fit."""
    return np.where(fields == _NO_FIT, np.nan, fields / _FULL_CORRELATION)


def correlations_in(payload: bytes, encoding: Encoding) -> Floats | None:
    """Of a T2's hits, if this version sends them."""
    if encoding is not Encoding.matched:
        return None
    return correlations(np.frombuffer(payload, MATCHED_HIT, offset=_STAMPS_AT)["correlation"])


def hits_of(payload: bytes, encoding: Encoding) -> NDArray[np.void]:
    """A T2's hits, each as its own bytes."""
    return np.frombuffer(payload, f"V{encoding.value}", offset=_STAMPS_AT)


def times_of(hits: bytes) -> bytes:
    """A T2 of those. Without any it opens no second at the centre, but shows that a unit lives."""
    return message(Type.times, bytes(4) + hits)


def is_empty(payload: bytes) -> bool:
    """Of a T2. A stop can send such a one."""
    return len(payload) == _STAMPS_AT


def times(
    stamps_ns: Integers, encoding: Encoding, previous: bytes = b"", correlation: float = 0.9
) -> bytes:
    """A unit's T2. Where its id was meant to be, it has the end of its `previous` one."""
    if encoding is not Encoding.matched:
        return message(Type.times, (previous[-4:] or b"0\0\0\0") + _encode(stamps_ns, encoding))
    hits = np.zeros(len(stamps_ns), MATCHED_HIT)
    hits["stamp_ns"], hits["arm"], hits["correlation"] = (
        stamps_ns,
        2,
        round(correlation * _FULL_CORRELATION),
    )
    return message(Type.times, (previous[-4:] or bytes(4)) + hits.tobytes())


def command_of(payload: bytes) -> bytes:
    """The four letters of one that starts or stops a run, or else nothing."""
    word = payload[_HEAD.size : _HEAD.size + 5]
    return word if word in START and type_of(payload) == Type.command else b""


def number_of(answer: bytes) -> int:
    """That of the request which a waveform answers."""
    return int.from_bytes(answer[8:12], "little")


def is_sound(answer: bytes, encoding: Encoding | None) -> bool:
    """Whether a waveform has its block. A few have zeros in its place."""
    start = 24 if encoding is Encoding.matched else 16
    return blocks.head_of(answer[start:]) is not None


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
    stamps = payload[_HEAD.size + len(REQUEST) : -8]
    if not (found := _decode(stamps, (Encoding.text, Encoding.binary))):
        return None
    field = payload[-4:]
    units = read_count(field) if found[1] is Encoding.text else int.from_bytes(field, "little")
    return Request(found[0], int.from_bytes(payload[-8:-4], "little"), units)


def waveform(asked: bytes, block: bytes) -> bytes:
    """A unit's answer to the request `asked`, whose number and count it repeats."""
    return message(Type.waveform, asked[-8:] + block)
