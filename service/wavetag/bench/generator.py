"""The process that sends the load, apart from the one that times the replies."""

import gc
import heapq
import itertools
import signal
import time
from collections.abc import Iterable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import NamedTuple

import zmq

from wavetag.bench.ledger import ROWS, Book, Side
from wavetag.bench.load import Due, Load, Schedule
from wavetag.errors import InputError, RunError
from wavetag.net.sender import data_sender, open_sender, wait_for_subscribers
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import end_with_parent, sharpen_timers

_SUBSCRIBE_S, _LONGEST_SLEEP_S = 30.0, 0.1
DATA_BYTES = 160_000  # of each event, for the gate: twenty of GRAND's traces


class Order(NamedTuple):
    sides: Sequence[Side]  # each gets every event, ...
    stagger_ns: int  # ... this long after the one before
    schedule: Schedule | None  # None for a recording's own
    start_ns: int


def _in_turns(events: Iterable[Due], order: Order) -> Iterator[tuple[int, int, int, Due]]:
    """Each step's time, turn and event, with its number. Turn −1 sends nothing. The next event is
    made then, so that this delays no reply on a shared core."""

    def staggered(turn: int, own: Iterable[Due]) -> Iterator[tuple[int, int, int, Due]]:
        start_ns = order.start_ns + int(order.stagger_ns * (turn if turn >= 0 else -1 / 3))
        return ((start_ns + event.due_ns, turn, i, event) for i, event in enumerate(own))

    copies = itertools.tee(events, len(order.sides) + 1)
    return iter(heapq.merge(*map(staggered, itertools.count(-1), copies)))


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
            push = data and data_sender(
                sockets, data, DATA_BYTES, lambda: time.monotonic() > given_up_s
            )
        except (InputError, RunError) as error:
            pipe.send(error)
            return
        given_up_s = 0.0  # from now on, data that the gate does not take is lost
        pipe.send(None)
        clock, sleep, more = time.monotonic_ns, time.sleep, int(zmq.SNDMORE)
        for order in iter(pipe.recv, None):
            seq, events = load.seq, load.events(order.schedule and order.schedule.times_ns())
            wanted = itertools.takewhile(lambda _: not book.must_stop[0], events)
            for due_ns, turn, number, event in _in_turns(wanted, order):
                side, row = order.sides[turn], number % ROWS
                while (early_ns := due_ns - clock()) > 0 and not book.must_stop[0]:
                    sleep(min(early_ns / 1e9, _LONGEST_SLEEP_S))
                if turn < 0:
                    while number - book.settled[0] >= ROWS:
                        sleep(0.001)
                    book.key[row], book.is_shower[row] = event.key, event.is_shower
                    book.written[0] = number + 1
                    continue
                send, sent_ns = senders[side].send, clock()
                book.due_ns[side][row], book.sent_ns[side][row] = min(due_ns, sent_ns), sent_ns
                for packet in event.packets:
                    if topic and side == Side.service:  # a relay takes one frame
                        send(topic, more)
                    send(packet)
                if push and side == Side.service:
                    push(packet)
            load.seq = load.seq if Side.service in order.sides else seq
            pipe.send(None)
