"""The tag: its fields, declared once, and its encoding."""

import math
from enum import IntEnum
from typing import Annotated

import msgpack

from wavetag.wire.decoded import Hit
from wavetag.wire.format import AXIS_KEYS, MAX_DROPPED, MAX_HITS, SKY_KEYS, VERSION, Message
from wavetag.wire.writer import (
    put_array,
    put_bool,
    put_int,
    put_names,
    put_nil,
    put_real,
    put_wide,
    put_word,
    words,
)
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.memory import Buffer
from wavetag_kernels.plane.fit import Flag, PlaneFit, Status
from wavetag_kernels.records import Int8, Int32, Record, Records

NUMBERS = PlaneFit._fields[: PlaneFit._fields.index("k_x")]
GROUPS = {"numbers": NUMBERS, "axis": AXIS_KEYS, "sky": SKY_KEYS}  # by their field of TAG
MAX_TAG_BYTES = 4096 + 18 * MAX_HITS


class Field(IntEnum):
    """The keys of a tag, besides NUMBERS and those of `constant_fields`."""

    seq = 0
    topic_seq = 1
    event = 2
    first_hit_ns = 3
    status = 4
    n_antennas = 5
    ndf = 6
    dropped = 7
    flags = 8
    accept = 9
    reasons = 10
    latency_ns = 11
    source = 12
    # Only in the tag of an event built from hits:
    antenna = 13
    time_ns = 14
    wait_ns = 15


def constant_fields(digest: str, instance: str) -> Message:
    return {"v": VERSION, "config": digest, "instance": instance}


class TagRecord(Record):
    """A tag before it is encoded. `select` returns these as they are."""

    seq: int
    topic_seq: int
    event: int
    first_hit_ns: int
    latency_ns: int
    source: int  # 0 for none
    n_antennas: Int32
    flags: Int32  # bits of Flag
    reasons: Int32  # bits of Reason
    status: Int8
    dropped_count: Int8
    accept: bool
    event_is_huge: bool  # `event` holds the bits of a uint64
    numbers: Annotated[Floats, len(NUMBERS)]  # NaN for nil
    axis: Annotated[Floats, len(AXIS_KEYS)]
    sky: Annotated[Floats, len(SKY_KEYS)]
    dropped: Annotated[Integers, MAX_DROPPED]


TAG = TagRecord.DTYPE
_KEYS = words(field.name for field in Field)
_NUMBER_KEYS = words((*NUMBERS, *AXIS_KEYS, *SKY_KEYS))
_STATUSES = words(status.name for status in Status)
_FLAGS = words(flag.name for flag in Flag)
_NUMBERS, _AXIS = len(NUMBERS), len(AXIS_KEYS)
_PAIRS = len(constant_fields("", "")) + _NUMBERS + Field.antenna
_HIT_PAIRS = len(Field) - Field.antenna


def write_preamble(out: Buffer, constants: Message) -> int:
    """Write what every tag begins with, once. Returns where the rest starts."""
    pairs = b"".join(msgpack.packb(item) for pair in constants.items() for item in pair)
    preamble = b"\xde" + _PAIRS.to_bytes(2) + pairs
    out[: len(preamble)] = list(preamble)
    return len(preamble)


@inline
def _key(out: Buffer, at: int, field: Field) -> int:
    return put_word(out, at, _KEYS, field.value)


@inline
def _put_numbers(out: Buffer, at: int, numbers: Floats, first_key: int) -> int:
    for i in range(len(numbers)):
        at = put_real(out, put_word(out, at, _NUMBER_KEYS, first_key + i), numbers[i])
    return at


@kernel
def put_body(out: Buffer, at: int, tag: TagRecord, reason_words: Buffer) -> int:
    """All but the latency, which `put_latency` adds as late as it can."""
    out[2] = _PAIRS
    at = put_int(out, _key(out, at, Field.seq), tag.seq)
    at = put_int(out, _key(out, at, Field.topic_seq), tag.topic_seq)
    at = _key(out, at, Field.event)
    at = put_wide(out, at, 0xCF, tag.event) if tag.event_is_huge else put_int(out, at, tag.event)
    at = _key(out, at, Field.first_hit_ns)
    at = put_int(out, at, tag.first_hit_ns) if tag.n_antennas else put_nil(out, at)
    at = put_word(out, _key(out, at, Field.status), _STATUSES, tag.status)
    at = put_int(out, _key(out, at, Field.n_antennas), variable(tag.n_antennas))
    at = _put_numbers(out, at, tag.numbers, variable(0))
    if not math.isnan(tag.axis[0]):
        at = _put_numbers(out, at, tag.axis, variable(_NUMBERS))
        out[2] += len(tag.axis)
    if not math.isnan(tag.sky[0]):
        at = _put_numbers(out, at, tag.sky, variable(_NUMBERS + _AXIS))
        out[2] += len(tag.sky)
    at = _key(out, at, Field.ndf)
    at = put_nil(out, at) if tag.status else put_int(out, at, tag.n_antennas - 3)
    at = put_array(out, _key(out, at, Field.dropped), variable(tag.dropped_count))
    for i in range(tag.dropped_count):
        at = put_int(out, at, tag.dropped[i])
    at = put_names(out, _key(out, at, Field.flags), _FLAGS, tag.flags)
    at = _key(out, at, Field.source)
    at = put_int(out, at, tag.source) if tag.source else put_nil(out, at)
    at = put_bool(out, _key(out, at, Field.accept), tag.accept)
    return put_names(out, _key(out, at, Field.reasons), reason_words, tag.reasons)


@kernel
def put_hits(out: Buffer, at: int, hits: Records[Hit], wait_ns: int) -> int:
    out[2] += _HIT_PAIRS
    at = put_array(out, _key(out, at, Field.antenna), len(hits))
    for i in range(len(hits)):
        at = put_int(out, at, hits[i].id)
    at = put_array(out, _key(out, at, Field.time_ns), len(hits))
    for i in range(len(hits)):
        at = put_int(out, at, hits[i].whole_ns + round(hits[i].rest_ns))
    return put_int(out, _key(out, at, Field.wait_ns), wait_ns)


@inline
def put_latency(out: Buffer, at: int, latency_ns: int) -> int:
    return put_int(out, _key(out, at, Field.latency_ns), latency_ns)


def error_tag(
    constants: Message, seq: int, topic_seq: int, event: int | None, error: str
) -> Message:
    """The tag of a packet that cannot be read: the same keys, most of them nil, and `error`."""
    blank = dict.fromkeys([*(field.name for field in Field if field < Field.antenna), *NUMBERS])
    status = Status.bad_packet.name
    known = {"seq": seq, "topic_seq": topic_seq, "event": event, "status": status, "error": error}
    empty = {"n_antennas": 0, "dropped": [], "flags": [], "accept": False, "reasons": [status]}
    return constants | blank | known | empty
