"""A packet's keys, what can be wrong with it, and the sentence for each fault."""

from enum import IntEnum
from typing import Any

from wavetag.wire.format import MAX_HITS, VERSION
from wavetag.wire.reader import (
    MAX_DEPTH,
)
from wavetag_kernels.plane.table import MAX_SIGMA_NS, MIN_SIGMA_NS


class Key(IntEnum):
    event = 0
    seq = 1
    v = 2
    t0_ns = 3
    sent_ns = 4
    time_ns = 5
    antenna = 6
    position_m = 7
    sigma_ns = 8
    amplitude = 9
    arm_amplitudes = 10
    run = 11
    keep = 12


class Fault(IntEnum):
    none = 0
    too_large = 1
    truncated = 2
    malformed = 3
    too_deep = 4
    not_a_map = 5
    trailing = 6
    repeated = 7
    missing = 8
    wrong_type = 9
    ragged_bin = 10
    too_many_hits = 11
    wrong_length = 12
    version = 13
    no_antennas = 14
    times_as_int64 = 15
    times_big_endian = 16
    times_absurd = 17


_EXPECTED = {
    Key.event: "an integer",
    Key.time_ns: "an array of numbers, or a bin of little-endian float64",
    Key.antenna: "an array of integers or a bin of little-endian uint32 (in a hit packet, one id)",
    Key.position_m: "an array of [x, y, z] numbers",
    Key.sigma_ns: f"a number from {MIN_SIGMA_NS:g} to {MAX_SIGMA_NS:g}, or an array of such",
}
_BIN_ADVICE = "Send little-endian float64, or an array."
_SENTENCES = {
    Fault.too_large: "The packet is too large: {size} bytes, over the limit of 1 MiB.",
    Fault.truncated: "The payload is truncated: its MessagePack runs past its {size} bytes.",
    Fault.malformed: "The payload is not valid MessagePack.",
    Fault.too_deep: f"The payload is nested more than {MAX_DEPTH} levels deep.",
    Fault.not_a_map: "The payload is not a MessagePack map.",
    Fault.trailing: "The payload has {number} extra bytes after its MessagePack map.",
    Fault.repeated: "The key {key} appears twice.",
    Fault.missing: "The required key {key} is missing.",
    Fault.wrong_type: "{key} must be {expected}.",
    Fault.ragged_bin: "{key} is a bin of {number} bytes, which is no whole number of values.",
    Fault.too_many_hits: f"{{key}} has {{number}} hits, over the limit of {MAX_HITS}.",
    Fault.wrong_length: "The length of {key} is {number}, but that of time_ns is {count}.",
    Fault.version: f"Format version v = {{number}} is not supported, only version {VERSION}.",
    Fault.no_antennas: "One of the keys antenna and position_m is required.",
    Fault.times_as_int64: f"time_ns seems to be a bin of int64. {_BIN_ADVICE}",
    Fault.times_big_endian: f"time_ns seems to be a bin of big-endian values. {_BIN_ADVICE}",
    Fault.times_absurd: f"time_ns is a bin whose values cannot be times. {_BIN_ADVICE}",
}


def explain(fault: int, packet: Any, size: int) -> str:
    """The sentence for an error tag. It quotes no text from the packet."""
    key = Key(packet["fault_key"])
    return _SENTENCES[Fault(fault)].format(
        size=size,
        key=key.name,
        number=packet["fault_number"],
        count=packet["count"],
        expected=_EXPECTED.get(key, "an integer that fits in int64"),
    )


def too_many_frames(count: int) -> str:
    return f"The message has {count} frames, where a packet has one, or a topic and one."


def run_of(packet: Any) -> int | None:
    return int(packet["number"][Key.run]) if packet["is_read"][Key.run] else None


def event_of(packet: Any) -> int | None:
    """The id of a packet that may be broken, if that much was read."""
    if not packet["is_read"][Key.event]:
        return None
    return int(packet["number"][Key.event]) + 2**64 * bool(packet["event_is_huge"])
