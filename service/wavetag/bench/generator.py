"""The process that sends the load, apart from the one that times the replies."""

import gc
import heapq
import itertools
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import NamedTuple

import zmq

from wavetag.bench.ledger import ROWS, Book, Side
from wavetag.bench.load import Due, Load, Schedule
from wavetag.errors import InputError, RunError
from wavetag.net.sender import data_sender, open_sender, wait_for_subscribers
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag.processes import end_with_parent, sharpen_timers

_SUBSCRIBE_S, _LONGEST_SLEEP_S = 30.0, 0.1
_MOST_AT_ONCE = ROWS // 4  # so that their times are in the book before it settles them
_MORE = int(zmq.SNDMORE)
DATA_BYTES = 160_000  # of each event, for the gate: twenty of GRAND's traces


class Order(NamedTuple):
    sides: Sequence[Side]  # each gets every event, ...
    stagger_ns: int  # ... this long after the one before
    schedule: Schedule | None  # None for a recording's own
    start_ns: int


class _Step(NamedTuple):
    due_ns: int
    turn: int  # at −1 the events are made and none is sent, so that this delays no reply
    first: int  # the number of ...
    events: list[Due]  # ... the first of those that are due together


def _in_turns(events: Iterator[Due], order: Order) -> Iterator[_Step]:
    size = min(order.schedule.at_once if order.schedule else 1, _MOST_AT_ONCE)
    groups = iter(lambda: list(itertools.islice(events, size)), [])

    def staggered(turn: int, own: Iterable[list[Due]]) -> Iterator[_Step]:
        start_ns = order.start_ns + int(order.stagger_ns * (turn if turn >= 0 else -1 / 3))
        return (_Step(start_ns + due[0].due_ns, turn, i * size, due) for i, due in enumerate(own))

    copies = itertools.tee(groups, len(order.sides) + 1)
    return iter(heapq.merge(*map(staggered, itertools.count(-1), copies)))


def _enter(book: Book, step: _Step) -> None:
    for number, event in enumerate(step.events, step.first):
        while number - book.settled[0] >= ROWS:
            time.sleep(0.001)
        book.key[number % ROWS], book.is_shower[number % ROWS] = event.key, event.is_shower
        book.written[0] = number + 1


def _send(
    events: list[Due], sender: Socket, topic: bytes, push: Callable[[bytes], object] | None
) -> list[int]:
    """Returns when each was sent. Nothing else is done meanwhile, so a burst is as dense as
    Python can make it."""
    send, clock, sent_ns = sender.send, time.monotonic_ns, []
    for event in events:
        sent_ns.append(clock())
        for packet in event.packets:
            if topic:
                send(topic, _MORE)
            send(packet)
        if push:
            push(packet)
    return sent_ns


def run_generator(
    pipe: Connection, book: Book, load: Load, links: list[Link], data: Link | None, topic: bytes
) -> None:
    """It answers each `Order` once all is sent. `links` has one for each side but the gate."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()
    sharpen_timers()
    gc.disable()
    with Sockets() as sockets:
        try:
            senders = [open_sender(sockets, link, lossless=False) for link in links]
            for sender in senders:
                sender.linger = 0
                wait_for_subscribers(sender, 1, _SUBSCRIBE_S)
            given_up_s = time.monotonic() + _SUBSCRIBE_S
            push = None
            if data:
                push = data_sender(sockets, data, DATA_BYTES, lambda: time.monotonic() > given_up_s)
        except (InputError, RunError) as error:
            pipe.send(error)
            return
        given_up_s = 0.0  # from now on, data that the gate does not take is lost
        pipe.send(None)
        for order in iter(pipe.recv, None):
            seq, events = load.seq, load.events(order.schedule and order.schedule.times_ns())
            wanted = itertools.takewhile(lambda _: not book.must_stop[0], events)
            for step in _in_turns(wanted, order):
                side = order.sides[step.turn]
                extras = (topic, push) if side == Side.service else (b"", None)
                while (early_ns := step.due_ns - time.monotonic_ns()) > 0 and not book.must_stop[0]:
                    time.sleep(min(early_ns / 1e9, _LONGEST_SLEEP_S))
                if step.turn < 0:
                    _enter(book, step)
                    continue
                times_ns = _send(step.events, senders[side], *extras)
                for number, sent_ns in enumerate(times_ns, step.first):
                    book.due_ns[side][number % ROWS] = min(step.due_ns, sent_ns)
                    book.sent_ns[side][number % ROWS] = sent_ns
            load.seq = load.seq if Side.service in order.sides else seq
            pipe.send(None)
