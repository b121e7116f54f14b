"""The tag: its fields, declared once, and its encoding."""

from enum import IntEnum
from typing import NamedTuple

import msgpack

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
from wavetag_kernels.aliases import Integers, Records
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import Buffer, write32
from wavetag_kernels.plane.fit import Flag, PlaneFit, Status

FIT_NUMBERS = PlaneFit._fields[: PlaneFit._fields.index("k_x")]
MAX_TAG_BYTES = 4096 + 18 * MAX_HITS


class Field(IntEnum):
    """The keys of a tag, besides FIT_NUMBERS and those of `constant_fields`."""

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
    # Only in the tag of an event built from hits:
    antenna = 12
    time_ns = 13
    wait_ns = 14


def constant_fields(digest: str, instance: str) -> Message:
    return {"v": VERSION, "config": digest, "instance": instance}


class Verdict(NamedTuple):
    """What a tag says besides the fit."""

    seq: int
    topic_seq: int
    event: int
    event_is_huge: bool
    first_hit_ns: int
    has_hits: bool
    flags: int
    reasons: int
    accept: bool


_KEYS = words(field.name for field in Field)
_NUMBER_KEYS = words(FIT_NUMBERS)
_STATUSES = words(status.name for status in Status)
_FLAGS = words(flag.name for flag in Flag)
_NUMBERS = len(FIT_NUMBERS)
_PAIRS = len(constant_fields("", "")) + _NUMBERS + Field.antenna
_PAIRS_WITH_HITS = _PAIRS + len(Field) - Field.antenna


def write_preamble(out: Buffer, constants: Message) -> int:
    """Write what every tag begins with, once. Returns where the rest starts."""
    pairs = b"".join(msgpack.packb(item) for pair in constants.items() for item in pair)
    preamble = b"\xdf" + _PAIRS.to_bytes(4) + pairs
    out[: len(preamble)] = list(preamble)
    return len(preamble)


@inline
def _key(out: Buffer, at: int, field: Field) -> int:
    return put_word(out, at, _KEYS, field.value)


@kernel
def put_body(
    out: Buffer,
    at: int,
    fit: PlaneFit,
    verdict: Verdict,
    reason_words: Buffer,
    hits: Records,
    dropped: Integers,
) -> int:
    """All but the latency, which `put_latency` adds as late as it can."""
    ok, count = fit.status_code == Status.ok.value, int(fit.hit_count)
    at = put_int(out, _key(out, at, Field.seq), verdict.seq)
    at = put_int(out, _key(out, at, Field.topic_seq), verdict.topic_seq)
    at = _key(out, at, Field.event)
    at = put_wide(out, at, 0xCF if verdict.event_is_huge else 0xD3, verdict.event)
    at = _key(out, at, Field.first_hit_ns)
    at = put_int(out, at, verdict.first_hit_ns) if verdict.has_hits else put_nil(out, at)
    at = put_word(out, _key(out, at, Field.status), _STATUSES, int(fit.status_code))
    at = put_int(out, _key(out, at, Field.n_antennas), count)
    for i in range(_NUMBERS):
        at = put_real(out, put_word(out, at, _NUMBER_KEYS, i), fit[i])
    at = _key(out, at, Field.ndf)
    at = put_int(out, at, count - 3) if ok else put_nil(out, at)
    at = put_array(out, _key(out, at, Field.dropped), len(dropped))
    for row in dropped:
        at = put_int(out, at, hits[row].id)
    at = put_names(out, _key(out, at, Field.flags), _FLAGS, verdict.flags)
    at = put_bool(out, _key(out, at, Field.accept), verdict.accept)
    return put_names(out, _key(out, at, Field.reasons), reason_words, verdict.reasons)


@kernel
def put_hits(out: Buffer, at: int, hits: Records, wait_ns: int) -> int:
    write32(out, 1, _PAIRS_WITH_HITS)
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
    blank = dict.fromkeys([*(field.name for field in Field if field < Field.antenna), *FIT_NUMBERS])
    status = Status.bad_packet.name
    known = {"seq": seq, "topic_seq": topic_seq, "event": event, "status": status, "error": error}
    empty = {"n_antennas": 0, "dropped": [], "flags": [], "accept": False, "reasons": [status]}
    return constants | blank | known | empty
