"""Measuring a service that is taking data: by listening to its packets and its tags."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import zmq

from wavetag.bench.harness import QUIET_NS, Target
from wavetag.bench.ledger import ROWS, UNKNOWN, Book, Ledger, Side
from wavetag.bench.results import Samples
from wavetag.errors import InputError, RunError
from wavetag.net.sockets import Socket, Sockets
from wavetag.wire.format import HEARTBEAT, TAG_PREFIX, Message, unpack

_WAKE_MS, _HEARD_S = 100, 5.0
_MOST_EARLY = 1000  # tags that wait for their packet, which can reach us after them


def _name_of(message: Message) -> str:
    run = message.get("run")
    return repr((run if isinstance(run, int) else None, message.get("event")))


def _trim(waiting: dict[str, Any], most: int) -> None:
    """The older half goes."""
    if len(waiting) > most:
        for name in list(itertools.islice(waiting, most // 2)):
            del waiting[name]


def _next(reader: Socket) -> tuple[int, bytes, Message]:
    frames = reader.recv_multipart()
    return time.monotonic_ns(), frames[0], unpack(frames[-1]) or {}


def watch(
    target: Target, topic: str, duration_s: float, samples: Samples, is_over: Callable[[], bool]
) -> Message:
    """A latency is from a packet's arrival here to its tag's. Returns the last tag."""
    with Sockets() as sockets:
        tags = sockets.open(zmq.SUB, target.tags, {zmq.SUBSCRIBE: TAG_PREFIX})
        tags.subscribe(HEARTBEAT)
        tags.poll(int(1000 * _HEARD_S))  # once it is heard, every packet from then on has a tag
        packets = sockets.open(zmq.SUB, target.packets, {zmq.SUBSCRIBE: topic.encode()})
        poller, book = zmq.Poller(), Book()
        for reader in (packets, tags):
            poller.register(reader, zmq.POLLIN)
        stop_ns = (start_ns := time.monotonic_ns()) + int(1e9 * duration_s)
        ledger = Ledger(book, {Side.service: samples}, start_ns)
        numbers, early = dict[str, int](), dict[str, tuple[int, bytes, Message]]()
        while (now_ns := time.monotonic_ns()) < stop_ns + QUIET_NS * (not ledger.is_whole):
            stop_ns = min(stop_ns, now_ns) if is_over() else stop_ns
            for reader, _ in poller.poll(_WAKE_MS):
                at_ns, own_topic, message = heard = _next(reader)
                name = _name_of(message)
                if reader is packets and at_ns < stop_ns and "event" in message:
                    number = numbers[name] = book.written[0]
                    row, book.written[0] = number % ROWS, number + 1
                    book.key[row], book.is_shower[row] = number, UNKNOWN
                    book.due_ns[Side.service][row] = book.sent_ns[Side.service][row] = at_ns
                    if (tag := early.pop(name, None)) and tag[0] > at_ns - QUIET_NS // 100:
                        ledger.note(Side.service, numbers.pop(name), at_ns, *tag[1:])
                elif reader is packets and isinstance(message.get("antenna"), int):
                    raise InputError("--watch needs event packets, and these are of single hits")
                elif reader is tags and name in numbers:
                    ledger.note(Side.service, numbers.pop(name), *heard)
                elif reader is tags and own_topic != HEARTBEAT:
                    early[name] = heard
            _trim(numbers, ROWS // 2)
            _trim(early, _MOST_EARLY)
            ledger.make_room()
        ledger.close()
    if not samples.sent:
        raise RunError(f"no packet came from {target.packets.endpoint}; the DAQ must bind there")
    return ledger.last_tag
