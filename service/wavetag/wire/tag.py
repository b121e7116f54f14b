"""The encoding of a tag."""

import math
from enum import IntEnum

import msgpack
import numpy as np

from wavetag.software import SOFTWARE
from wavetag.wire.decoded import Hit, Packet
from wavetag.wire.fields import GROUPS, REAL_KEYS, USUAL_KEYS, DroppedHit, TagRecord
from wavetag.wire.format import MAX_HITS, VERSION, Message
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
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.native.memory import Buffer, reals_of
from wavetag_kernels.plane.fit import Flag, Status
from wavetag_kernels.records import Records

MAX_TAG_BYTES = 4096 + 36 * MAX_HITS  # a hit may have two numbers in `dropped`, and two as a hit


class Field(IntEnum):
    """The keys of a tag, besides its real numbers and those of `constant_fields`."""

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
    n_places = 13
    dropped_residual_ns = 14
    neighbour_event = 15
    # Only in the tag of an event built from hits:
    antenna = 16
    time_ns = 17
    wait_ns = 18
    # Only if the packet has one, and if there are shadow cuts:
    run = 19
    marks = 20


def constant_fields(digest: str, instance: str) -> Message:
    return {"v": VERSION, "config": digest, "instance": instance, "software": SOFTWARE}


_KEYS, _REAL_KEYS = words(field.name for field in Field), words(REAL_KEYS)
_STATUSES = words(status.name for status in Status)
_FLAGS = words(flag.name for flag in Flag)
# The usual reals come first. Each group after them is sent only if its first is a number.
_USUAL = len(USUAL_KEYS)
_GROUPS = np.array([(REAL_KEYS.index(keys[0]), REAL_KEYS.index(keys[-1]) + 1) for keys in GROUPS])
_PAIRS = len(constant_fields("", "")) + Field.antenna
_HIT_PAIRS = Field.run - Field.antenna
_BYTES = np.zeros(1, np.uint8)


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
def _put_id(out: Buffer, at: int, bits: int, is_huge: bool) -> int:
    return put_wide(out, at, 0xCF, bits) if is_huge else put_int(out, at, bits)


@inline
def _put_reals(out: Buffer, at: int, tag: TagRecord) -> int:
    reals, pairs = reals_of(tag), _PAIRS + _USUAL
    for i in range(_USUAL):
        at = put_real(out, put_word(out, at, _REAL_KEYS, i), reals[i])
    for group in range(len(_GROUPS)):
        start, stop = _GROUPS[group, 0], _GROUPS[group, 1]
        if not math.isnan(reals[start]):
            for i in range(start, stop):
                at = put_real(out, put_word(out, at, _REAL_KEYS, i), reals[i])
            pairs += stop - start
    out[2] = pairs
    return at


@part(out=_BYTES, reason_words=_BYTES)
def put_body(
    out: Buffer, at: int, tag: TagRecord, dropped: Records[DroppedHit], reason_words: Buffer
) -> int:
    """All but the latency, which `put_latency` adds as late as it can."""
    at = put_int(out, _key(out, at, Field.seq), tag.seq)
    at = put_int(out, _key(out, at, Field.topic_seq), tag.topic_seq)
    at = _put_id(out, _key(out, at, Field.event), tag.event, tag.event_is_huge)
    at = _key(out, at, Field.first_hit_ns)
    at = put_int(out, at, tag.first_hit_ns) if tag.n_antennas else put_nil(out, at)
    at = put_word(out, _key(out, at, Field.status), _STATUSES, tag.status)
    at = put_int(out, _key(out, at, Field.n_antennas), variable(tag.n_antennas))
    at = put_int(out, _key(out, at, Field.n_places), variable(tag.n_places))
    at = _put_reals(out, at, tag)
    at = _key(out, at, Field.ndf)
    at = put_nil(out, at) if tag.status else put_int(out, at, tag.n_antennas - 3)
    at = put_array(out, _key(out, at, Field.dropped), variable(tag.dropped_count))
    for i in range(tag.dropped_count):
        at = put_int(out, at, dropped[i].antenna)
    at = put_array(out, _key(out, at, Field.dropped_residual_ns), variable(tag.dropped_count))
    for i in range(tag.dropped_count):
        at = put_real(out, at, dropped[i].residual_ns)
    at = put_names(out, _key(out, at, Field.flags), _FLAGS, variable(tag.flags))
    at = _key(out, at, Field.source)
    at = put_int(out, at, tag.source) if tag.source else put_nil(out, at)
    at = _key(out, at, Field.neighbour_event)
    if math.isnan(tag.neighbour_age_s):
        at = put_nil(out, at)
    else:
        at = _put_id(out, at, tag.neighbour_event, tag.neighbour_is_huge)
    at = put_bool(out, _key(out, at, Field.accept), tag.accept)
    return put_names(out, _key(out, at, Field.reasons), reason_words, tag.reasons)


@kernel
def put_run(out: Buffer, at: int, run: int) -> int:
    out[2] += 1
    return put_int(out, _key(out, at, Field.run), run)


@kernel
def put_marks(out: Buffer, at: int, marks: int, reason_words: Buffer) -> int:
    out[2] += 1
    return put_names(out, _key(out, at, Field.marks), reason_words, marks)


@kernel
def put_extras(out: Buffer, at: int, tag: TagRecord, packet: Packet) -> int:
    out[2] += packet.extra_count
    for i in range(packet.extra_count):
        at = put_real(out, put_word(out, at, packet.extra_words[:], i), tag.extras[i])
    return at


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
    blank = dict.fromkeys([*(field.name for field in Field if field < Field.antenna), *USUAL_KEYS])
    status = Status.bad_packet.name
    known = {"seq": seq, "topic_seq": topic_seq, "event": event, "status": status, "error": error}
    empty = {"n_antennas": 0, "n_places": 0, "dropped": [], "dropped_residual_ns": [], "flags": []}
    return constants | blank | known | empty | {"accept": False, "reasons": [status]}
