"""The constants of the wire format, and its plain Python side, for senders and consumers."""

import json
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import msgpack

VERSION = 1
MAX_PACKET_BYTES = 1 << 20
MAX_HITS = 20_000
DROPPED_IN_RECORD = 16  # a tag lists all its dropped hits, but a TagRecord has room for this many
MAX_EXTRAS = 8  # of the keys under [extra]
NO_CLOCK_NS = 1_000_000  # an event this close to time zero has no place on a clock

DECISIONS = ("accept", "reject", "error")
ACCEPT, REJECT, ERROR = range(3)
TAG_PREFIX = b"tag."
TOPICS = tuple(TAG_PREFIX + decision.encode() for decision in DECISIONS)
HEARTBEAT, CANDIDATE = b"heartbeat", b"candidate"
SETTINGS = b"settings"  # only in an archive: those behind the digests of its tags
NUMBERED = (*DECISIONS, CANDIDATE.decode())  # the topics that count their messages

Message: TypeAlias = dict[str, Any]


class Tag(dict[str, Any]):
    """A tag whose keys are also attributes."""

    def __getattr__(self, key: str) -> Any:
        try:
            return self[key]
        except KeyError:
            raise AttributeError(f"this tag has no key {key!r}") from None


def pack(message: Mapping[str, Any]) -> bytes:
    payload: bytes = msgpack.packb(message)
    return payload


def unpack(payload: bytes) -> Message | None:
    """The map in a payload, or None if it holds none."""
    try:
        message = msgpack.unpackb(payload, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    return message if isinstance(message, dict) else None


def _finite(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    return value


def to_json(message: Any) -> str:
    """Strict JSON on one line: a number that is not finite becomes null."""
    return json.dumps(_finite(message), allow_nan=False, default=repr)
